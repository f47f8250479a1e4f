"""What the agent's thread and the threads of the assets' loops tell each other."""

from collections.abc import Callable

from feedercast.conditions import Condition
from feedercast.config import LONE_ID, Config
from feedercast.devices.newest import Measured
from feedercast.equipment.monitor import SOUND
from feedercast.events import DriverFaults
from feedercast.outputs import Cap, Command, Intraday, Publication
from feedercast.verdict import Verdict


def driven_assets(config: Config) -> list[str]:
    """Those that the gateway writes to. In shadow mode no loop even connects."""
    sinks = config.sinks()
    return [each.id for each in config.assets if each.id in sinks and not each.shadow]


class ActiveCommand:
    """Each gate's last command since the start. The agent sets them, and the loops' threads read them.

    Every entry is by asset, and is only ever replaced whole, so no lock is needed.
    """

    def __init__(self, config: Config, is_agent_stuck: Callable[[], bool] = lambda: False) -> None:
        driven = driven_assets(config)
        self.lowest_load_kw: dict[str, float] = {}  # the lowest quantile of its node's forecast, for an hour
        self._nodes, self._is_agent_stuck = {each.id: each.node for each in config.assets}, is_agent_stuck
        self._commands: dict[str, Command | Cap | None] = {}
        self.found_before: dict[str, DriverFaults] = {}  # the start; each loop takes its copy
        # The other way: the loops set these.
        self.setpoints_kw: dict[str, Measured] = {}  # what each has last asked for
        self._found: dict[str, tuple[tuple[Condition, ...], Verdict]] = dict.fromkeys(driven, ((), SOUND))

    def get(self, asset: str = LONE_ID) -> Command | Cap | None:
        """None after a stop, and while the agent is stuck, as a pause would then go unheard."""
        return None if self._is_agent_stuck() else self._commands.get(asset)

    def follow(self, publication: Publication) -> None:
        if isinstance(publication, Command | Cap):
            self._commands[publication.asset] = (
                None if publication.is_stop or publication.shadow else publication
            )
        elif isinstance(publication, Intraday):
            for asset in (name for name, node in self._nodes.items() if node == publication.node):
                self.lowest_load_kw[asset] = float(publication.quantiles_kw[:2, 0].min())

    def report(self, asset: str, faults: tuple[Condition, ...], verdict: Verdict = SOUND) -> None:
        is_lone = len(self._nodes) == 1
        self._found[asset] = faults if is_lone else tuple(each.of_asset(asset) for each in faults), verdict

    @property
    def faults(self) -> tuple[Condition, ...]:
        return tuple(each for faults, _ in list(self._found.values()) for each in faults)

    @property
    def verdicts(self) -> tuple[Verdict, ...]:
        """Of the monitors that have found something."""
        return tuple(verdict for _, verdict in list(self._found.values()) if verdict.finding)
