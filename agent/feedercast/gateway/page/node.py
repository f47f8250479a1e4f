"""A node's card: its load against its forecast and its limits, and when it will peak."""

from collections.abc import Iterator
from datetime import date
from typing import NamedTuple

import numpy as np

from feedercast.config import NodeConfig
from feedercast.gateway.page.charts import Chart, Series, round_ticks, series
from feedercast.gateway.page.listings import Row
from feedercast.gateway.page.node_series import COLUMN, Excess, NodeSeries
from feedercast.gateway.page.wording import Figure, Now, chance, coverage_note, kw, number
from feedercast.limits import SIGNS
from feedercast.monitoring.view import SiteView
from feedercast.slots import STEP_S, Floats

_NEAR_SHARE = 0.5  # of a limit: the axis takes it in once the flow comes this far


class DayRow(NamedTuple):
    day: date
    peak: str
    spread: str
    time: str
    risk: str


class NodeCard:
    kind = "node"

    def __init__(self, view: SiteView, node: NodeConfig, found: NodeSeries, now: Now) -> None:
        self._view, self._seen, self._series, self._now = view, view.nodes[node.id], found, now
        self.title = node.id
        self.subtitle = f"sum of {', '.join(node.sum_of)}" if node.sum_of else ""
        self._day = now.days.slots_of(now.period.day)
        self._day_kw = {slot: each for slot, each in found.load_kw.items() if slot in self._day}
        self._without = ", without the battery" if found.has_battery else ""

    def figures(self) -> list[Figure]:
        if self._now.period.kind == "day":
            return [*self._measured_day(), *self._forecast_day(), *self._excess()]
        if self._now.period.kind == "ahead":
            return list(self._limits())
        return [
            *self._flow(),
            self._load(),
            *self._peak(),
            *self._limits(),
            *self._heat(),
            *self._excess(),
            *self._risk(),
        ]

    def notes(self) -> list[str]:
        if self._now.period.kind == "day":
            has_forecast = self._now.period.day in self._series.outlooks()
            return [] if has_forecast else ["There is no forecast for this day."]
        if self._seen.day_ahead:
            return []
        if any(each.condition.name == "relearning" for each in self._view.conditions):
            return ["The forecast comes when the stored history has been learned."]
        return ["The first forecast comes at the midnight after the first reading."]

    def charts(self) -> list[Chart]:
        levels = self._series.levels()
        if not levels[50]:
            return [self._load_chart(levels)] if self._series.read_kw else []
        return [self._load_chart(levels), self._peak_chart()]

    def days(self) -> list[DayRow]:
        """Each day of the horizon. Today's peak and risk are the latest, and the others midnight's."""
        period, peak, rows = self._now.period, self._seen.peak, []
        if period.kind == "day":
            return []
        for day, peak_kw, peak_slot, risk in self._series.outlooks().values():
            time = f"{self._now.local(peak_slot * STEP_S):%H:%M}"
            if day == period.day and peak:
                peak_kw, risk, time = peak.quantiles_kw, self._seen.p_overload_today, self._peak_time()
            if day > period.day or (day == period.day and period.kind == "ahead"):
                rows.append(
                    DayRow(
                        day,
                        kw(peak_kw[COLUMN[50]]),
                        _spread(peak_kw),
                        time,
                        "" if risk is None else chance(risk),
                    )
                )
        return rows

    def overloads(self) -> Iterator[Row]:
        """Under the half-hours that had them. An alarm comes only as the first has ended."""
        for slots, _, worst_kw in self._series.excesses(self._carried_kw, self._now.period.slots):
            span = self._now.span(slots.start * STEP_S, slots.stop * STEP_S)
            text = f"{self.title} was past its rating, by up to {kw(worst_kw)}."
            yield Row(slots.start * STEP_S, span, "overload", text, is_bad=True)

    # Figures of the present

    def _flow(self) -> Iterator[Figure]:
        """Only from a meter that reports within the half-hour."""
        if (flow := self._seen.flow_kw) and flow.span_s < STEP_S:
            is_rejected = self._seen.is_rejected
            figure = self._now.figure("Flow", kw(flow.value), flow, "rejected, " if is_rejected else "")
            yield figure._replace(is_bad=figure.is_bad or is_rejected)

    def _load(self) -> Figure:
        """The agent's own copy counts too, as the store may be failing, or hold nothing so recent."""
        loads_kw, seen = dict(self._series.read_kw), self._seen.half_hour
        if seen and seen.flag != "battery_unknown":
            loads_kw[seen.slot] = seen.load_kw
        if not loads_kw:
            return Figure("Load", "–", "no whole half-hour yet")
        slot = max(loads_kw)
        is_rejected = self._seen.is_rejected or not self._series.is_believed(loads_kw[slot])
        note = self._now.half_hour(slot) + self._without
        if is_rejected:
            note += ", rejected"
        note += self._caveat(slot)
        return Figure("Load", kw(loads_kw[slot]), note, is_bad=is_rejected)

    def _peak(self) -> Iterator[Figure]:
        if peak := self._seen.peak:
            yield Figure("Peak today", kw(peak.quantiles_kw[COLUMN[50]]), _spread(peak.quantiles_kw))
            note = (
                f"{chance(peak.chance)} chance"
                if peak.slot
                else f"{chance(1 - peak.chance)} chance of a higher one"
            )
            yield Figure("Peak time", self._peak_time(), note)

    def _peak_time(self) -> str:
        assert self._seen.peak
        slot = self._seen.peak.slot or max(self._day_kw, key=self._day_kw.__getitem__, default=None)
        return self._clock(slot) if slot else "Earlier"

    def _limits(self) -> Iterator[Figure]:
        """The ratings, and any connection limit or order that is tighter now."""
        now = range(self._now.slot, self._now.slot + 1)
        ratings = self._seen.import_rating_kw, self._seen.export_rating_kw
        tightest = np.ravel(self._series.tighter_limits(now))
        standing = np.ravel(self._series.tighter_limits(now, with_orders=False))
        if ratings[0] and ratings[0] == ratings[1]:
            note = "continuous; it is judged by its heat" if self._seen.transformer else "import or export"
            yield Figure("Rating", kw(ratings[0]), note)
        for direction, rating_kw, limit_kw, standing_kw in zip(
            SIGNS, ratings, tightest, standing, strict=True
        ):
            if rating_kw and ratings[0] != ratings[1]:
                yield Figure(f"{direction.capitalize()} rating", kw(rating_kw))
            if limit_kw < np.inf:
                source = "by order" if limit_kw < standing_kw else "of the connection"
                yield Figure(f"{direction.capitalize()} limit", kw(limit_kw), source)

    def _heat(self) -> Iterator[Figure]:
        heat, transformer = self._seen.heat, self._seen.transformer
        if heat and heat.hot_spot_now_c is not None and transformer:
            limit_c = transformer.settings.max_hot_spot_c
            note = f"estimated; limit {limit_c:g} °C"
            if heat.assumed_steps:
                note += ", with no weather"
            yield Figure(
                "Hot spot", f"{heat.hot_spot_now_c:.0f} °C", note, is_bad=heat.hot_spot_now_c > limit_c
            )
        if heat and heat.sensor_c is not None and transformer:
            note = f"measured; corrects the model by {heat.correction_k:+.0f} K"
            is_hot = heat.sensor_c > transformer.settings.max_top_oil_c
            yield Figure("Top oil", f"{heat.sensor_c:.0f} °C", note, is_bad=is_hot)

    def _risk(self) -> Iterator[Figure]:
        if (risk := self._seen.p_overload_today) is not None:
            yield Figure("Overload risk", chance(risk), "rest of today" + self._without)

    # Figures of one day

    def _measured_day(self) -> Iterator[Figure]:
        if not (closed := [slot for slot in self._day if slot < self._now.slot]):
            return
        if day_kw := self._day_kw:
            highest, lowest = max(day_kw, key=day_kw.__getitem__), min(day_kw, key=day_kw.__getitem__)
            yield Figure("Peak", kw(day_kw[highest]), f"at {self._clock(highest)}{self._without}")
            if day_kw[lowest] < 0:
                yield Figure("Most export", kw(-day_kw[lowest]), f"at {self._clock(lowest)}{self._without}")
        if flows_kw := self._series.flow_kw:
            highest = max(flows_kw, key=flows_kw.__getitem__)
            yield Figure("Peak flow", kw(flows_kw[highest]), f"at {self._clock(highest)}, with the battery")
        count = round(sum(map(self._series.coverage, day_kw)), 1)
        yield Figure("Measured", f"{count:g} of {len(closed)}", "half-hours", is_bad=count < len(closed))

    def _forecast_day(self) -> Iterator[Figure]:
        if outlook := self._series.outlooks().get(self._now.period.day):
            yield Figure("Forecast peak", kw(outlook.peak_kw[COLUMN[50]]), _spread(outlook.peak_kw))
            yield Figure("Forecast time", self._clock(outlook.peak_slot), "the likeliest")
            if outlook.p_overload is not None:
                yield Figure(
                    "Overload risk", chance(outlook.p_overload), "as forecast at midnight" + self._without
                )

    def _excess(self) -> Iterator[Figure]:
        """What the node carried is told apart from what the battery spared it."""
        if passed := self._worst_excess(self._carried_kw):
            yield Figure(
                "Over its rating", f"by {kw(passed.worst_kw)}", f"at {self._clock(passed.worst_slot)}", True
            )
        elif passed := self._worst_excess(self._series.load_kw):
            battery = (
                "held by the battery" if passed.worst_slot in self._series.flow_kw else "without the battery"
            )
            yield Figure(
                "Load over rating",
                f"by {kw(passed.worst_kw)}",
                f"at {self._clock(passed.worst_slot)}, {battery}",
            )

    # Charts

    def _load_chart(self, levels: dict[int, dict[int, float]]) -> Chart:
        found, slots = self._series, self._now.period.slots
        flows_kw = [
            each
            for values_kw in (found.load_kw, found.flow_kw, levels[5], levels[95])
            for each in values_kw.values()
        ]
        ratings, limits = (
            [series(self._now, slots.start, sign * bounds.towards(sign)) for sign in SIGNS.values()]
            for bounds in (found.ratings(slots), found.tighter_limits(slots))
        )
        near_kw = [each for each in ratings[1].values() if min(flows_kw, default=0) < _NEAR_SHARE * each]
        ticks = round_ticks(
            [*flows_kw, *ratings[0].values(), *near_kw, *limits[0].values(), *limits[1].values()]
        )
        chart = Chart(
            "Load without the battery, kW" if found.has_battery else "Load, kW", "tall", self._now, ticks
        )
        chart.notes = {slot: note for slot in slots if (note := self._note(slot, levels))}
        chart.band("outer", "90%", levels[5], levels[95])
        chart.band("inner", "50%", levels[25], levels[75])
        chart.line("median", "forecast", levels[50])
        if any(flow_kw != found.load_kw.get(slot) for slot, flow_kw in found.flow_kw.items()):
            chart.line("flow", "with the battery", found.flow_kw)
        chart.line("actual", "measured", found.load_kw)
        rejected_kw = {slot: each for slot, each in found.read_kw.items() if slot not in found.load_kw}
        chart.bars("rejected", "rejected reading", rejected_kw)
        for rating_kw, limit_kw in zip(ratings, limits, strict=True):
            chart.stairs("rating", "rating", rating_kw)
            chart.stairs("limit", "limit or order", limit_kw)
        return chart

    def _note(self, slot: int, levels: dict[int, dict[int, float]]) -> str:
        found, parts = self._series, []
        if slot in found.read_kw:
            parts.append(f"{'measured' if slot in found.load_kw else 'rejected'} {kw(found.read_kw[slot])}")
            parts[-1] += self._caveat(slot)
        if slot in found.flow_kw:
            parts.append(f"{kw(found.flow_kw[slot])} with the battery")
        if slot in levels[50]:
            low, high = number(levels[5][slot]), number(levels[95][slot])
            parts.append(f"forecast {kw(levels[50][slot])} ({low} to {high})")
        return ", ".join(parts)

    def _peak_chart(self) -> Chart:
        percent = self._series.peak_percent()
        ticks = [0, round_ticks(percent.values())[-1]]
        chart = Chart("Chance of holding the day's peak, %", "strip", self._now, ticks)
        chart.notes = {slot: chance(each / 100) for slot, each in percent.items()}
        chart.bars("chance", "", percent)
        return chart

    @property
    def _carried_kw(self) -> Series:
        return self._series.flow_kw if self._series.has_battery else self._series.load_kw

    def _worst_excess(self, values_kw: Series) -> Excess | None:
        return max(self._series.excesses(values_kw, self._day), key=lambda each: each.worst_kw, default=None)

    def _caveat(self, slot: int) -> str:
        if slot in self._series.capped:
            return " (with an estimate of what was curtailed)"
        return coverage_note(self._series.coverage(slot))

    def _clock(self, slot: int) -> str:
        return self._now.when(slot * STEP_S)


def _spread(peak_kw: Floats) -> str:
    low_kw, high_kw = peak_kw[COLUMN[5]], peak_kw[COLUMN[95]]
    return "measured" if low_kw == high_kw else f"90%: {number(low_kw)} to {number(high_kw)}"
