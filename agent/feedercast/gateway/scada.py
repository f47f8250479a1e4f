"""The outstation's place in a gateway: it is loaded only if configured, and its commands wait here."""

import time
from collections import deque
from concurrent.futures import Future
from contextlib import AbstractContextManager, nullcontext
from importlib.util import find_spec
from pathlib import Path
from typing import NamedTuple

from feedercast.config import Config
from feedercast.devices.mapping import RawMessage
from feedercast.errors import missing_extra
from feedercast.events import LimitOrder, Pause
from feedercast.messages import render_input
from feedercast.monitoring.latest import Latest
from feedercast.runtime.decoder import inputs_prefix
from feedercast.runtime.interlock import Origin
from feedercast.runtime.runner import SiteRunner


class MasterCommand(NamedTuple):
    event: Pause | LimitOrder
    origin: Origin
    answer: Future[str | None]  # why it was refused


class MasterCommands:
    """From the outstation's thread to the agent's."""

    def __init__(self) -> None:
        self._pauses: deque[MasterCommand] = deque()  # and resumes
        self._orders: deque[MasterCommand] = deque()
        self._taken: list[tuple[Future[str | None], str | None]] = []
        self.has_unsaved_order = False  # unlike a broker, a master will not send it again after a restart

    def ask(self, event: Pause | LimitOrder, origin: Origin) -> Future[str | None]:
        command = MasterCommand(event, origin, Future())
        (self._pauses if isinstance(event, Pause) else self._orders).append(command)
        return command.answer

    def pass_to(self, runner: SiteRunner, with_orders: bool) -> bool:
        """As the messages that MQTT would have brought. Returns whether there were any."""
        while waiting := self._pauses or (self._orders if with_orders else None):
            event, origin, answer = waiting.popleft()
            is_awaited = answer.set_running_or_notify_cancel()  # or its master was told that it failed
            if is_awaited or (isinstance(event, Pause) and event.paused):
                topic, payload = render_input(event)
                message = RawMessage(
                    inputs_prefix(runner.config.site.id) + topic, payload, False, time.time()
                )
                refusals = runner.take(message, origin)
                self.has_unsaved_order |= isinstance(event, LimitOrder) and not refusals
                self._taken.append((answer, str(refusals[0]) if refusals else None))
        return bool(self._taken)

    def answer(self) -> None:
        """Once what was passed on has been committed."""
        for answer, refusal in self._taken:
            if not answer.cancelled():
                answer.set_result(refusal)
        self._taken.clear()


def require_extra(config: Config, path: Path) -> None:
    if config.iec104 and not (find_spec("hat") and find_spec("hat.drivers")):
        raise missing_extra(f"{path}: iec104: it", "hat-drivers", "iec104")


def outstation(config: Config, latest: Latest, commands: MasterCommands) -> AbstractContextManager[None]:
    if config.iec104 is None:
        return nullcontext()
    from feedercast.iec104.outstation import serving

    return serving(config.iec104, latest, commands.ask)
