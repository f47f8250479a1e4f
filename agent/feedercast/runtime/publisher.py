"""Puts a site's outputs in the commit, and shows each to the metrics and the driver."""

import logging
import math

from msgspec.structs import replace

from feedercast import __version__
from feedercast.messages import Message
from feedercast.monitoring.telemetry import PERIOD_S, telemetry
from feedercast.outputs import (
    Alarm,
    DayAhead,
    Intraday,
    Lingering,
    OrderReply,
    Publication,
    Status,
    cut_short,
)
from feedercast.runtime.host import Host
from feedercast.runtime.kept_forecasts import ForecastKeeper
from feedercast.runtime.orders import AcceptedOrders
from feedercast.runtime.store import BufferedStore

log = logging.getLogger(__name__)


class Publisher:
    """Commands are the gates' to publish, so of those it only takes `note`."""

    def __init__(self, store: BufferedStore, host: Host, orders: AcceptedOrders) -> None:
        self._store, self._host, self._orders = store, host, orders
        self._latest = host.metrics.sites[store.site_id]
        self._forecasts = ForecastKeeper(store)
        self._telemetry_s = -math.inf
        self.status = store.load_if_sound("status", Status)  # as last published

    def note(self, output: Publication) -> None:
        self._host.metrics.produced(self._store.site_id, output)
        self._host.on_output(output)

    def publish(self, output: Publication) -> None:
        self.note(output)
        match output:
            case Intraday() if (steps := self._host.intraday_steps) is not None:
                if not steps:
                    return
                output = cut_short(output, steps)
            case Status():
                self.status = output
                self._store.save("status", output)
                output = replace(output, version=__version__, config_hash=self._latest.config_hash)
            case DayAhead():
                self._forecasts.keep(output, self._latest.limits.days)
            case OrderReply():
                self._orders.note(output)
            case Alarm(_, found, raised):
                level, verb = (logging.WARNING, "raised") if raised else (logging.INFO, "cleared")
                log.log(level, "Alarm %s %s at %r: %s", found.name, verb, self._store.site_id, found.reason)
        self._store.publish(output)

    def status_as_of(self, slot: int) -> Status | None:
        """A status from a clock that was fast must not keep an alarm raised until that time comes."""
        status = self.status
        if status is None or status.issued <= slot:
            return status
        return replace(status, lingering=tuple(Lingering(each, 0) for each, _ in status.lingering))

    def telemetry_if_due(self) -> Message | None:
        now_s = self._host.wall()
        if 0 <= now_s - self._telemetry_s < PERIOD_S:
            return None
        self._telemetry_s = now_s
        try:
            return telemetry(self._latest.view(now_s))
        except Exception:  # it changes nothing, so control goes on
            log.exception("The telemetry of %r met a bug in feedercast", self._store.site_id)
            return None

    def save(self) -> None:
        self._forecasts.save()
