"""What the cards of all kinds of asset share: what it did, and whether it could be counted on."""

from collections import Counter
from collections.abc import Iterator

from feedercast.config import LONE_ID
from feedercast.gateway.page.charts import Chart
from feedercast.gateway.page.past import Past
from feedercast.gateway.page.wording import (
    UNAVAILABLE,
    Figure,
    Now,
    coverage_note,
    duration,
    kw,
    kwh,
    percent,
)
from feedercast.monitoring.view import SiteView
from feedercast.runtime.metering import AVAILABLE
from feedercast.slots import STEP_S


class AssetCard:
    def __init__(self, view: SiteView, name: str, past: Past, now: Now) -> None:
        self.title = "Battery" if name == LONE_ID else name
        self._view, self._asset, self._now = view, view.assets[name], now
        self._recorded = past.commands.get(name, {})
        self._delivered = {
            slot: each.assets[name] for slot, each in past.deliveries.items() if name in each.assets
        }
        self._done_kw = {
            slot: each.power_kw for slot, each in self._delivered.items() if each.power_kw is not None
        }
        newest = self._asset.newest_command
        self._newest = newest if newest and now.time_s < newest.expires_s else None
        self._is_sent = bool(newest and self._asset.command is newest)

    def notes(self) -> list[str]:
        if self._now.period.kind != "now":
            return []
        notes, command = [], self._asset.command
        if command:
            notes.append(command.reason)
        if command and self._asset.unavailable == "fault":
            notes.append("While the faults above last, it may not be doing what its command asks.")
        if self._newest and not self._is_sent:
            made = self._now.when(self._newest.issued_s)
            notes.append(f"The command made at {made} has not been delivered, so it does not have that one.")
        return notes

    def days(self) -> list[None]:
        return []

    def _availability(self) -> Iterator[Figure]:
        if not self._asset.is_shadow:
            why = self._asset.unavailable
            yield Figure("Available", "No" if why else "Yes", UNAVAILABLE[why] if why else "", why == "fault")

    def _day_figures(self, energy_in: str, energy_out: str) -> Iterator[Figure]:
        """Of the half-hours that have closed."""
        closed_s = STEP_S * sum(slot < self._now.slot for slot in self._now.period.slots)
        if not (closed_s and (rows := self._delivered.values())):
            return
        if covered := sum(each.coverage for each in rows) * STEP_S / closed_s:
            note = f"as measured{coverage_note(covered)}"
            yield Figure(energy_in, kwh(sum(each.energy_in_kwh or 0 for each in rows)), note)
            yield Figure(energy_out, kwh(sum(each.energy_out_kwh or 0 for each in rows)), note)
        states_s = sum((Counter(each.states_s) for each in rows), Counter[str]())
        causes = [
            f"{text} for {duration(states_s[why])}" for why, text in UNAVAILABLE.items() if states_s[why]
        ]
        if (unrecorded_s := closed_s - states_s.total()) > len(rows):  # each is rounded to a second
            causes.append(f"no record of {duration(unrecorded_s)}")
        yield Figure("Available", percent(states_s[AVAILABLE] / closed_s), "; ".join(causes))

    def _done_note(self, slot: int) -> str:
        coverage = self._delivered[slot].coverage if slot in self._delivered else 1
        return f"measured {kw(self._done_kw[slot])}{coverage_note(coverage)}" if slot in self._done_kw else ""

    def _unavailable_chart(self) -> list[Chart]:
        """Only if a bar would show. Shadow mode has none."""
        chart, minutes = Chart("Unavailable, minutes", "strip", self._now, [0, 30]), {}
        for slot, each in self._delivered.items():
            causes_s = {text: each.states_s[why] for why, text in UNAVAILABLE.items() if why in each.states_s}
            if causes_s and not each.shadow:
                minutes[slot] = sum(causes_s.values()) / 60
                chart.notes[slot] = ", ".join(
                    f"{text} for {duration(length_s)}" for text, length_s in causes_s.items()
                )
        chart.bars("rejected", "", minutes)
        return [chart] if max(minutes.values(), default=0) >= 1 else []
