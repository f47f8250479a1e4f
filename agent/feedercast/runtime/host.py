"""What a driver lends to its runners."""

from collections.abc import Callable
from typing import NamedTuple

from feedercast.monitoring.metrics import Metrics
from feedercast.outputs import Publication
from feedercast.site import Solve


class Host(NamedTuple):
    solve: Solve
    metrics: Metrics
    wall: Callable[[], float]
    monotonic: Callable[[], float]
    heartbeat: Callable[[], None] = lambda: None  # called often during long work
    on_output: Callable[[Publication], None] = lambda output: None
    intraday_steps: int | None = None  # how far ahead an update is sent; 0 sends none
