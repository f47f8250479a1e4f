"""A battery's card: the command that it really has, what it is doing, and the plan."""

from collections.abc import Iterator

from feedercast.config import BatteryConfig
from feedercast.dispatch.loop import is_bounded
from feedercast.gateway.page.asset import AssetCard
from feedercast.gateway.page.charts import Chart, Series, round_ticks, series
from feedercast.gateway.page.past import Past
from feedercast.gateway.page.wording import Figure, Now, kw, kwh
from feedercast.monitoring.view import SiteView
from feedercast.outputs import Command, Plan

_SHADOW = "Shadow mode: the command and the plan are for a virtual battery. Nothing obeys them."


class BatteryCard(AssetCard):
    kind = "battery"

    def __init__(self, view: SiteView, settings: BatteryConfig, past: Past, now: Now) -> None:
        super().__init__(view, settings.id, past, now)
        self.subtitle = f"{kw(settings.power_kw)}, {settings.capacity_kwh:g} kWh, on {settings.node}"
        self._settings, slots = settings, now.period.slots
        reports = {
            slot: each.body for slot, each in past.reports.get(settings.id, {}).items() if slot in slots
        }
        self._soc = {slot: body["soc"] for slot, body in reports.items()}
        # The first release kept only reports, and named no asset in them.
        self._done_kw |= {slot: body["battery_kw"] for slot, body in reports.items() if "asset" not in body}

    def figures(self) -> list[Figure]:
        if self._now.period.kind == "day":
            return list(self._day_figures("Charged", "Discharged"))
        if self._now.period.kind == "ahead":
            return []
        return [*self._availability(), *self._command(), *self._measured(), *self._flexibility()]

    def notes(self) -> list[str]:
        is_day = self._now.period.kind == "day"
        is_virtual = self._was_virtual if is_day else self._settings.shadow
        return [_SHADOW, *super().notes()] if is_virtual else super().notes()

    def charts(self) -> list[Chart]:
        now, command, power_kw = self._now, self._newest, self._settings.power_kw
        first, plan = 0, Plan()
        if isinstance(command, Command) and self._is_sent:
            first, plan = command.issued, command.plan
        is_virtual = self._was_virtual or (self._settings.shadow and bool(plan.soc))
        planned, done = ("virtual battery", "real battery") if is_virtual else ("planned", "measured")

        planned_kw = {**self._virtual("planned_kw"), **series(now, first, plan.battery_kw)}
        power = Chart("Power, kW: charging is up", "tall", now, round_ticks([-power_kw, power_kw]))
        for slot in sorted({*planned_kw, *self._done_kw}):
            expected = f"{planned} {kw(planned_kw[slot])}" if slot in planned_kw else ""
            power.notes[slot] = ", ".join(filter(None, [self._done_note(slot), expected]))
        power.bars("done", done, self._done_kw)
        power.bars("planned", planned, planned_kw)

        planned_soc = {**self._virtual("planned_soc"), **series(now, first, plan.soc)}
        charge = Chart("State of charge, %", "strip", now, [0, 100])
        charge.notes = {slot: f"{soc:.0%} at its end" for slot, soc in {**planned_soc, **self._soc}.items()}
        for style, name, soc in ("actual", done, self._soc), ("plan", planned, planned_soc):
            charge.line(style, name, {slot: 100 * each for slot, each in soc.items()})
        return [power, charge, *self._unavailable_chart()] if power.marks else []

    @property
    def _was_virtual(self) -> bool:
        return any(
            each.body["shadow"] for slot, each in self._recorded.items() if slot in self._now.period.slots
        )

    def _virtual(self, key: str) -> Series:
        """What the virtual battery did is what each half-hour's last command planned."""
        bodies = {slot: each.body for slot, each in self._recorded.items() if slot in self._now.period.slots}
        return {slot: body[key] for slot, body in bodies.items() if body["shadow"] and key in body}

    def _command(self) -> Iterator[Figure]:
        name = "Virtual command" if self._settings.shadow else "Command"
        if not isinstance(command := self._asset.command, Command):
            yield Figure(name, "None", "the battery should idle", is_bad=bool(self._newest))
            return
        until = f"until {self._now.when(command.expires_s)}"
        if not is_bounded(command):
            action = _direction(command.battery_kw, "Charge", "Discharge")
            yield Figure(
                name, action or "Idle", f"{kw(abs(command.battery_kw))}, {until}" if action else until
            )
        else:
            yield Figure(name, "Hold limits", until)
            yield Figure("Planned", kw(self._asset.planned_kw or 0), "mean of this half-hour")
        if (setpoint_kw := self._view.fresh(self._asset.setpoint_kw)) is not None and not command.is_stop:
            yield Figure(
                "Setpoint", kw(setpoint_kw), _direction(setpoint_kw, "to charge, ", "to discharge, ") + "now"
            )
        limit_kw, floor_kw = _levels_kw(command, self._settings.served)
        if limit_kw is not None:
            yield Figure("Grid limit", kw(limit_kw), "discharges above it")
        if floor_kw is not None:
            yield Figure("Grid floor", kw(floor_kw), "charges below it")
        if command.shadow and command.plan.soc:
            yield Figure("Virtual charge", f"{command.plan.soc[0]:.0%}", "as this half-hour ends")

    def _measured(self) -> Iterator[Figure]:
        soc, power, is_shadow = self._asset.soc, self._asset.power_kw, self._settings.shadow
        charge_name, power_name = ("Real charge", "Real power") if is_shadow else ("State of charge", "Power")
        if soc:
            yield self._now.figure(charge_name, f"{soc.value:.0%}", soc)
        elif not is_shadow:
            yield Figure(charge_name, "–", "no report yet")
        if power:
            yield self._now.figure(
                power_name, kw(power.value), power, _direction(power.value, "charging, ", "discharging, ")
            )

    def _flexibility(self) -> Iterator[Figure]:
        """It is the site's, so only the first real battery's card has it."""
        real = [each for each in self._view.assets.values() if each.kind == "battery" and not each.is_shadow]
        if (free := self._view.flexibility) and real[0] is self._asset:
            for direction, margin in ("import", free.less_import), ("export", free.less_export):
                note = kwh(margin.energy_kwh) + (", in all batteries" if len(real) > 1 else "")
                yield Figure(f"Free to cut {direction}", kw(margin.power_kw), note)


def _levels_kw(command: Command, node: str) -> tuple[float | None, float | None]:
    """The limit and the floor that it holds. Beside `bounds`, its own two only restate its share of them."""
    if not command.bounds:
        return command.grid_limit_kw, command.grid_floor_kw
    here = [each for each in command.bounds if each.node == node]
    limits_kw = [each.limit_kw for each in here if each.limit_kw is not None and each.discharge_share]
    floors_kw = [each.floor_kw for each in here if each.floor_kw is not None and each.charge_share]
    return min(limits_kw, default=None), max(floors_kw, default=None)


def _direction(power_kw: float, charging: str, discharging: str) -> str:
    if round(power_kw, 2) == 0:
        return ""
    return charging if power_kw > 0 else discharging
