"""Joins the interlock to the gates: a hold sends a stop, and no working command passes under one."""

from collections.abc import Callable, Iterable

from feedercast.conditions import conditions_of
from feedercast.config import Asset, CurtailableConfig
from feedercast.outputs import Cap, Command
from feedercast.runtime.clock import KeptTime
from feedercast.runtime.gate import LONE, Addressee, Gates
from feedercast.runtime.interlock import Interlock


class Commands:
    def __init__(
        self,
        assets: Iterable[Asset],
        interlock: Interlock,
        gates: Gates,
        time: KeptTime,
        on_sent: Callable[[Command | Cap], None],
    ) -> None:
        self._interlock, self._gates, self._time, self._on_sent = interlock, gates, time, on_sent
        self.configure(assets)
        self._stopped_for = {hold.id for hold in interlock.holds}
        self._owed: set[str] = set()  # assets whose gate has stopped what the site thinks is in force

    def configure(self, assets: Iterable[Asset]) -> None:
        self._assets = tuple(assets)
        self._interlock.assets = [each.id for each in self._assets]

    def passes(self, command: Command | Cap) -> bool:
        """Whether it may leave now. If not, drop it: the site is asked for another when one could."""
        is_barred = not (command.is_stop or self._interlock.may_move(command.asset))
        if is_barred or command.expires_s <= self._time.now_s:
            self._owed.add(command.asset)
            return False
        return True

    def send(self, command: Command | Cap) -> None:
        """One of the site's."""
        if not self.passes(command):
            return
        if not command.is_stop:
            self._owed.discard(command.asset)
        gate = self._gates[Addressee(command.asset, isinstance(command, Cap))]
        self._sent(gate.send(command))

    def stop(self, asset: Asset, reason: str) -> None:
        self._owed.add(asset.id)
        safe_kw = asset.safe_kw or 0.0 if isinstance(asset, CurtailableConfig) else None
        gate = self._gates[Addressee.of(asset)]
        self._sent(gate.stop(reason, asset.shadow, safe_kw))

    def enforce_holds(self) -> None:
        """A new hold sends a stop, as does an old one under which a working command somehow stands."""
        self._stop_those_no_longer_commanded()
        for asset in self._assets:
            own = self._interlock.holds_of(asset.id)
            last = self._gates[Addressee.of(asset)].last
            if own and not ({each.id for each in own} <= self._stopped_for and last and last.is_stop):
                self.stop(asset, " ".join(each.reason for each in conditions_of(own)))
        self._stopped_for = {hold.id for hold in self._interlock.holds}

    def take_need(self) -> bool:
        """Whether the site must now make fresh commands. Call it once all waiting inputs have been read."""
        was_behind = self._interlock.catch_up()
        freed = set(filter(self._interlock.may_move, self._owed))
        self._owed -= freed
        return was_behind or bool(freed)

    def _stop_those_no_longer_commanded(self) -> None:
        commanded = {Addressee.of(each) for each in self._assets if not each.shadow}
        for gate in self._gates:
            if gate.is_working and gate.to not in commanded:
                name = "the battery" if gate.to == LONE else gate.to.asset
                self._sent(gate.stop(f"The config no longer commands {name}.", is_shadow=False))

    def _sent(self, command: Command | Cap | None) -> None:
        if command:
            self._on_sent(command)
