"""What either driver tells Prometheus. No label takes its value from a message."""

import collections
import time
from collections.abc import Callable, Iterable, Iterator

from prometheus_client import (
    CollectorRegistry,
    Counter,
    Gauge,
    Histogram,
    Info,
    Metric,
    ProcessCollector,
    disable_created_metrics,
)
from prometheus_client.core import GaugeMetricFamily
from prometheus_client.registry import Collector

from feedercast import __version__, events, outputs
from feedercast.conditions import EFFECTS, MODES
from feedercast.dispatch.request import Solved, SolveFailed, SolveRequest
from feedercast.monitoring.gauges import SiteSeries
from feedercast.monitoring.latest import Latest
from feedercast.outputs import HalfHour, Publication, Status
from feedercast.site import Site, Solve

# The values of the label `kind`. Dashboards and alerts hold them, so they don't follow a class's name.
INPUT_KINDS: dict[type, str] = {
    events.Reading: "Reading",
    events.Gap: "Gap",
    events.BatteryReport: "BatteryReport",
    events.TopOil: "TopOil",
    events.Prices: "Prices",
    events.Weather: "Weather",
    events.PointForecast: "PointForecast",
    events.Pause: "Pause",
    events.LimitOrder: "LimitOrder",
}
OUTPUT_KINDS: dict[type, str] = {
    outputs.DayAhead: "DayAhead",
    outputs.Intraday: "Intraday",
    outputs.Command: "Command",
    outputs.Cap: "Cap",
    outputs.Status: "Status",
    outputs.Alarm: "Alarm",
    outputs.OrderReply: "OrderReply",
    outputs.Flexibility: "Flexibility",
    outputs.HalfHour: "HalfHour",
}
REJECTIONS = (
    "malformed",
    "invalid",
    "too_large",
    "unknown_topic",
    "unknown_node",
    "unknown_site",
    "future",
    "too_old",
    "conflict",
    "stale_resume",
    "flood",
    "internal_error",
)
_SOLVE_BUCKETS_S = (0.025, 0.05, 0.1, 0.25, 0.5, 1, 2.5, 5, 10, 30, 60)


class Metrics:
    """With `series_per_site`, each site has gauges of its own, and so its newest forecasts are kept."""

    def __init__(self, series_per_site: bool = False) -> None:
        self.sites: dict[str, Latest] = {}  # the HTTP server's threads read it, through copies
        self._series_per_site = series_per_site
        disable_created_metrics()  # type: ignore[no-untyped-call]
        self.registry = registry = CollectorRegistry()
        ProcessCollector(registry=registry)
        Info("feedercast_build", "The release.", registry=registry).info({"version": __version__})
        self._inputs = self._counter("inputs", "Inputs taken.", "kind", INPUT_KINDS.values())
        self._rejected = self._counter("messages_rejected", "Messages dropped.", "kind", REJECTIONS)
        self._outputs = self._counter("outputs", "Outputs made.", "kind", OUTPUT_KINDS.values())
        self._solves = self._counter("solves", "Battery plans attempted.", "result", ("solved", "failed"))
        self._solve_s = Histogram(
            "feedercast_solve_duration_seconds",
            "Time taken to plan the battery.",
            buckets=_SOLVE_BUCKETS_S,
            registry=registry,
        )
        registry.register(_StatusCounts(lambda: filter(None, (each.status for each in self._latest()))))
        if series_per_site:
            registry.register(SiteSeries(self._latest))

    def took(self, site_id: str, event: events.Input) -> None:
        if not isinstance(event, events.LivePower):
            self._inputs.labels(INPUT_KINDS[type(event)]).inc()
        self.sites[site_id].took(event)

    def rejected(self, kind: str) -> None:
        self._rejected.labels(kind).inc()

    def restored(self, source: str) -> None:
        """A site was loaded. Only a fleet counts this."""

    def failed(self) -> None:
        """A site met a bug. Only a fleet counts this."""

    def produced(self, site_id: str, output: Publication | HalfHour) -> None:
        self._outputs.labels(OUTPUT_KINDS[type(output)]).inc()
        if self._series_per_site or not isinstance(output, outputs.DayAhead | outputs.Intraday):
            self.sites[site_id].produced(output)

    def catch_up(self, site: Site) -> None:
        """Call it after a status or an order's answer."""
        latest = self.sites[site.config.site.id]
        latest.catch_up(site.summary())
        if self._series_per_site:
            latest.scores = site.scores()

    def timed_solve(self, solve: Solve, request: SolveRequest) -> Solved | SolveFailed:
        started_s = time.monotonic()
        result = solve(request)
        self._solves.labels("solved" if isinstance(result, Solved) else "failed").inc()
        self._solve_s.observe(time.monotonic() - started_s)
        return result

    def _latest(self) -> list[Latest]:
        return list(self.sites.copy().values())

    def _counter(self, name: str, meaning: str, label: str = "", values: Iterable[str] = ()) -> Counter:
        counter = Counter(f"feedercast_{name}", meaning, [label] if label else [], registry=self.registry)
        for value in values:
            counter.labels(value)  # a series that begins at 1 hides its first event from increase()
        return counter

    def _gauge(self, name: str, meaning: str, *labels: str) -> Gauge:
        return Gauge(f"feedercast_{name}", meaning, labels, registry=self.registry)


class _StatusCounts(Collector):
    def __init__(self, statuses: Callable[[], Iterable[Status]]) -> None:
        self._statuses = statuses

    def collect(self) -> Iterator[Metric]:
        statuses = list(self._statuses())
        in_mode = collections.Counter(status.mode for status in statuses)
        sites = GaugeMetricFamily("feedercast_sites", "Sites in each mode.", labels=["mode"])
        for mode in MODES:
            sites.add_metric([mode], in_mode[mode])
        yield sites

        holding = collections.Counter(found.name for status in statuses for found in status.conditions)
        conditions = GaugeMetricFamily(
            "feedercast_conditions", "Conditions that hold now.", labels=["condition"]
        )
        for name in EFFECTS:
            conditions.add_metric([name], holding[name])
        yield conditions
