"""While the clock is wrong, a sample can't be dated. But the alarm for an overload needs no date."""

from collections.abc import Iterator
from contextlib import suppress
from typing import NamedTuple

from feedercast.config import Config
from feedercast.devices.mapping import MappedInputs
from feedercast.devices.protocols import SampleSource, TakeSample
from feedercast.errors import BadMessageError
from feedercast.events import LivePower


class UndatedMeters:
    """It has a mapping of its own, so that a time which is only a guess reaches no reading."""

    def __init__(self, config: Config) -> None:
        self._config = config
        self._devices: MappedInputs | None = None

    def live_power(self, source: SampleSource, now_s: float) -> Iterator[LivePower]:
        """Every sample of the source is taken to be from `now_s`."""
        self._devices = self._devices or MappedInputs(self._config)
        with suppress(BadMessageError):  # a faulty signal is counted once the clock is right
            for event in self._devices.read(_Redated(source, now_s)):
                if isinstance(event, LivePower):
                    yield event


class _Redated(NamedTuple):
    source: SampleSource
    arrived_s: float

    @property
    def origin(self) -> str:
        return self.source.origin

    def deliver(self, take: TakeSample) -> None:
        self.source.deliver(
            lambda signal, sample: take(signal, sample._replace(time_s=round(self.arrived_s)))
        )
