"""Takes an agent's outputs, from the core or from a broker, to the replay files and the scores."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from feedercast.outputs import Alarm, Command, DayAhead, Flexibility, Intraday, OrderReply
from feedercast.slots import Floats
from feedercast_sim.replay.files import ForecastFiles
from feedercast_sim.scoring.assets import AssetScores
from feedercast_sim.scoring.digest import NodeDigest, digest
from feedercast_sim.scoring.dispatch import DispatchScores, score_dispatch
from feedercast_sim.scoring.orders import OrderLog, OrderOutcome
from feedercast_sim.scoring.record import NodeRecord
from feedercast_sim.simulation.battery import Trace
from feedercast_sim.simulation.case import Case


@dataclass(frozen=True)
class Outcome:
    nodes: list[NodeDigest]
    dispatch: DispatchScores | None
    orders: Sequence[OrderOutcome] = ()
    assets: AssetScores | None = None

    def by_risk(self) -> list[NodeDigest]:
        return sorted(self.nodes, key=NodeDigest.risk, reverse=True)


class Recorder:
    def __init__(self, case: Case, files: ForecastFiles) -> None:
        self._case = case
        self._files = files
        self._records = {node.id: NodeRecord(case, node.id) for node in case.config.nodes}
        self._planned_soc = np.full(len(case.played), np.nan)
        self._orders = OrderLog()

    def take(self, output: object) -> None:
        if isinstance(output, DayAhead | Intraday) and output.issued in self._case.played:
            self._files.write(output)
            self._records[output.node].add(output)
        elif (
            isinstance(output, Command) and output.issued in self._case.played and self._case.has_lone_battery
        ):
            self._keep_first_plan_of_day(output)
        elif isinstance(output, OrderReply | Flexibility):
            self._orders.add(output)
        elif isinstance(output, Alarm) and output.raised and output.condition.node in self._records:
            self._records[output.condition.node].add(output)

    def outcome(
        self, trace: Trace | None, trial: Trace | None = None, unaided_kw: Mapping[str, Floats] | None = None
    ) -> Outcome:
        nodes = [digest(record, (unaided_kw or {}).get(node)) for node, record in self._records.items()]
        scores = score_dispatch(self._case, trace, self._planned_soc, trial) if trace else None
        return Outcome(nodes, scores, self._orders.outcomes())

    def _keep_first_plan_of_day(self, command: Command) -> None:
        days, start = self._case.days, self._case.played.start
        if np.isnan(self._planned_soc[command.issued - start]):
            tomorrow = days.slots_of(days.day_of(command.issued)).stop
            soc = command.plan.soc[: min(tomorrow, self._case.played.stop) - command.issued]
            self._planned_soc[command.issued - start :][: len(soc)] = soc
