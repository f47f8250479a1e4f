"""One site, from a reading to a command. `Site._on_boundary` is the whole pipeline, in order.

Between boundaries, whatever would change the command asks for a new plan, and `_replan` runs the same stages.
"""

import math
from collections.abc import Callable, Mapping, Sequence

from msgspec.structs import replace

from feedercast.conditions import DISOBEDIENCE, Condition, Hold, conditions_of
from feedercast.config import Config
from feedercast.dispatch.controller import Controller
from feedercast.dispatch.inputs import DispatchInputs, Report
from feedercast.dispatch.request import Solved, SolveFailed, SolveRequest
from feedercast.dispatch.unit import HANDOVER_S
from feedercast.errors import BadMessageError
from feedercast.events import (
    Announce,
    BatteryReport,
    DriverFaults,
    Gap,
    Holds,
    LimitOrder,
    LivePower,
    Manual,
    PointForecast,
    Prices,
    Reading,
    SiteInput,
    Tick,
    TopOil,
    Weather,
)
from feedercast.forecast.metrics import Scores
from feedercast.ingest.intervals import ClosedInterval, Measurement, slot_of
from feedercast.limits import Limits
from feedercast.outputs import Cap, Command, Flexibility, HalfHour, OrderReply, Publication, Status
from feedercast.site import overloads
from feedercast.site.history import History
from feedercast.site.issuer import ForecastIssuer
from feedercast.site.models import Forecasts, Models
from feedercast.site.orders import Judging
from feedercast.site.state import State
from feedercast.site.status import StatusReporter, Summary, summary, with_weather
from feedercast.slots import STEP_S

Event = SiteInput | Solved | SolveFailed
Output = Publication | HalfHour | Condition | SolveRequest  # a `Condition` asks the interlock for a hold
Solve = Callable[[SolveRequest], Solved | SolveFailed]

GATHER_S = 2  # after one late measurement, for the others of its half-hour
NEXT_TICK_S = 0.01  # a plan for a live overload waits for it, so that it holds up no sample and no alarm
LIVE_S = 60  # for how long a fast meter's value stands for the present


class Site:
    """A driver passes each event to `handle`, and answers a `SolveRequest` before any other event."""

    def __init__(self, config: Config, intraday_steps: int | None = None, state: State | None = None) -> None:
        self.config = config
        state = self._state = state or State.start(config)
        self.schedule, self.intervals = state.schedule, state.intervals  # others only read them
        self._progress, self._controller = state.progress, state.controller
        self._models = Models(config, state.nodes, intraday_steps)
        self._issuer = ForecastIssuer(config, state.nodes, intraday_steps)
        self._limits, self._orders = Limits.of(config), state.progress.orders
        self._carrying, self._batteries = (
            config.carrying(),
            state.controller.batteries if state.controller else {},
        )
        self._power_kw = sum(each.power_kw or 0.0 for each in config.batteries or config.curtailable)
        self.history, self.reporter = History(state, self._models), StatusReporter(state, self._limits)

    def handle(self, event: Event) -> list[Output]:
        """Raises `BadMessageError` for an event that it refuses."""
        return self.take(event) + self.advance()

    def take(self, event: Event) -> list[Output]:
        """The event's own effect. Call `advance` next, for whatever that has made due."""
        match event:
            case Reading() | Gap() | BatteryReport():
                return self._measure(event)
            case TopOil():
                self._models.take_top_oil(event)
            case Tick():
                self.schedule.tick(event, self.intervals)
            case Solved() | SolveFailed():
                return self._conclude(self._require_assets().command(event))
            case Prices() | Weather() | PointForecast():
                return self._take_series(event)
            case LimitOrder():
                return [*self._take_order(event)]
            case LivePower():
                return self._watch(event)
            case Holds() | DriverFaults() | Manual():
                return self._take_standing(event)
            case Announce():
                return self.announce()
        return []

    def _take_standing(self, event: Holds | DriverFaults | Manual) -> list[Output]:
        """The runner tells the site all that stands of each kind, whenever that changes."""
        if isinstance(event, Holds):
            return self._take_holds(event.holds, event.not_before_s)
        if isinstance(event, DriverFaults):
            return self._take_driver_faults(event)
        self._progress.manual = event.setpoints
        self.schedule.request_urgent_plan()
        return []

    def _on_boundary(self, slot: int) -> list[Output]:
        self.schedule.issued = slot
        half_hours = self.history.close_until(slot)  # ingest
        self._models.learn_until(slot)  # validate and learn; at midnight, the day-ahead run
        day_ahead = self._issuer.day_ahead(slot)  # fusion, once a day
        forecasts = self._models.forecast(slot)  # the copula and the nowcast, once for each node
        intraday = self._issuer.intraday(slot, forecasts)
        forecasts = self._models.for_dispatch(forecasts)
        return [*half_hours, *day_ahead, *intraday, *self._dispatch(slot, forecasts)]

    def _replan(self, slot: int) -> list[Output]:
        self.schedule.note_replan()
        self._models.learn_until(slot)
        day_ahead = self._issuer.day_ahead(slot)
        forecasts = self._models.forecast(slot)
        intraday = self._issuer.intraday(slot, forecasts, only=self.schedule.revised)
        forecasts = self._models.for_dispatch(forecasts)
        return [*day_ahead, *intraday, *self._dispatch(slot, forecasts)]

    def _dispatch(self, slot: int, forecasts: Forecasts) -> list[Output]:
        """A request, which the command and the status follow with its result; or those two at once."""
        asked_holds = self._ask_for_holds()
        inputs = self._dispatch_inputs(slot, forecasts)
        self.schedule.note_plan()
        decided = self._controller.plan(inputs) if self._controller else []
        return [*asked_holds, *([decided] if isinstance(decided, SolveRequest) else self._conclude(decided))]

    def _conclude(self, commands: Sequence[Command | Cap]) -> list[Output]:
        verdicts = self._orders.conclude(self.slot, self.schedule.settled_slot, self._judging())
        sent: list[Output] = [*commands, *self._flexibility()] if commands else []
        return [*sent, *verdicts, *self.reporter.assess()]

    def advance(self) -> list[Output]:
        """Close what is due and issue its outputs, stopping wherever a plan must be solved first."""
        outputs: list[Output] = []
        while not (outputs and isinstance(outputs[-1], SolveRequest)):
            boundary = self.schedule.boundary(self.intervals, hurry_s=self._handover_s())
            if self.schedule.needs_outputs(boundary):
                outputs += self._on_boundary(boundary)
                continue
            outputs += self.history.close_until(boundary)
            if not self.schedule.replan_is_due():
                break
            outputs += self._replan(boundary)
        return outputs

    def announce(self) -> list[Output]:
        """What a subscriber should find after a start: the current forecasts and the status."""
        slot, intraday = self.slot, []
        self._models.learn_until(slot)
        if self.schedule.is_current:
            self._issuer.day_ahead(slot)
            intraday = self._issuer.intraday(slot, self._models.forecast(slot))
        return [*self._issuer.sent_day_ahead(), *intraday, *self.reporter.assess()]

    def ignores(self, event: SiteInput) -> bool:
        """Whether the event would change nothing, so that a driver need not store it."""
        match event:
            case LivePower():
                return not (
                    self._progress.overloads or self._needs_live_load() or self._overloads_after(event)
                )
            case TopOil():
                return self._models.has_top_oil_as_new(event)
            case DriverFaults():
                return event == self.driver_faults
            case Holds():
                return event.holds == self._progress.holds
            case Manual():
                return event.setpoints == self._progress.manual
        return False

    # Time

    @property
    def slot(self) -> int:
        """The first half-hour that is not closed yet; 0 until the site has been told the time."""
        return self.schedule.slot

    def next_tick_s(self) -> float:
        """When the site will next act unprompted, so that a simulation can skip to that moment."""
        schedule = self.schedule
        close_s = schedule.close_time_s(self.slot, self.intervals)
        times_s = (
            close_s,
            schedule.plan_due_s,
            schedule.report_due_s,
            schedule.order_due_s,
            self._handover_s(),
        )
        return min((time_s for time_s in times_s if time_s > schedule.now_s), default=math.inf)

    def _handover_s(self) -> float:
        """When to give up waiting for measurements, if a command in force ends with its half-hour."""
        end_s = (self.slot + 1) * STEP_S
        if any(
            each.issued == self.slot and each.expires_s <= end_s + HANDOVER_S
            for each in self.commands.values()
        ):
            return end_s + HANDOVER_S / 3
        return math.inf

    # Measurements

    def check(self, measurement: Measurement) -> None:
        """Raises `BadMessageError` for one that can never be taken."""
        self.intervals.check(measurement)

    def _measure(self, measurement: Measurement) -> list[Output]:
        """Returns the closed half-hours that a late measurement has changed."""
        self.check(measurement)
        last = slot_of(measurement)
        # A report between boundaries also tells of the half-hour before its own.
        is_between = isinstance(measurement, BatteryReport) and measurement.time_s % STEP_S != 0
        first = max(last - 1 if is_between else last, self.intervals.oldest)
        before = {slot: self.intervals.half_hours(slot) for slot in range(first, min(last + 1, self.slot))}
        is_news = not self.intervals.has_had(measurement)
        self.intervals.add(measurement)
        if is_news:
            self.schedule.arrivals.note(measurement, self.intervals, self.schedule.ticked_s)
        amended = [row for slot in before for row in self._amend(self.history.close(slot), before[slot])]
        if isinstance(measurement, BatteryReport):
            self._note_report(measurement)
        return [*amended, *self._ask_for_holds()]

    def _amend(self, interval: ClosedInterval, before: Mapping[str, HalfHour]) -> list[HalfHour]:
        changed = [row for row in interval.rows.values() if row != before.get(row.node)]
        self._models.record(interval._replace(gaps=()), changed)
        findings = [each.tracker.findings for each in self._batteries.values()]
        self.history.show_dispatch(interval, interval.added_kw)
        newest = self._models.newest_of(changed)
        is_news = bool(newest) or findings != [each.tracker.findings for each in self._batteries.values()]
        if is_news:
            self.schedule.revised |= newest
            is_last = interval.slot + 1 == self.slot and self.intervals.all_in(interval.slot)
            self.schedule.request_plan(wait_s=0 if is_last else GATHER_S)
        return changed

    def _note_report(self, report: BatteryReport) -> None:
        newest = self.intervals.newest_reports(self.slot, self.schedule.now_s)
        if report == newest.get(report.asset):
            self.schedule.expect_reports(newest.values())
            if self._batteries[report.asset].is_surprised_by(report):
                self.schedule.request_plan()

    def _take_series(self, event: Prices | Weather | PointForecast) -> list[Output]:
        if isinstance(event, Prices):
            if self._require_assets().take_prices(event, self.slot):
                self.schedule.request_plan()
            return []
        self._models.take_covariates(event)
        if isinstance(event, PointForecast):
            return []
        self._progress.weather = with_weather(self._progress.weather, event, self.schedule.now_s)
        return [*self.reporter.reassess()] if self.status and event.received_s else []

    def _watch(self, event: LivePower) -> list[Output]:
        """Raise or clear the alarm, and plan again while an overload lasts and once its cause has gone."""
        before, after = self._progress.overloads, self._overloads_after(event)
        self._progress.overloads, self._progress.live = after, event
        if any(overloads.calls_for_plan(before, after, node) for node in self._carrying) and self._can_act():
            self.schedule.request_plan(wait_s=NEXT_TICK_S)
        return [*self.reporter.reassess()] if overloads.alarms(before) != overloads.alarms(after) else []

    def _can_act(self) -> bool:
        """On a live overload. A battery that becomes available gets a new plan at once."""
        is_available = any(each.tracker.verdict.is_available for each in self._batteries.values())
        return self._trusts_live_load() and (is_available or bool(self.config.curtailable))

    def _trusts_live_load(self) -> bool:
        """A turned meter shows an overload as well as any, but no plan may go by its sign."""
        return all(each.finding != "meter_turned" for each in self._progress.verdicts)

    def _overloads_after(self, event: LivePower) -> dict[str, overloads.LiveOverload]:
        flows_kw, power_kw = self._live_flows_kw(event), sum(each.power_kw for each in self.config.batteries)
        return overloads.watch(self._progress.overloads, self._limits, flows_kw, event.time_s, power_kw)

    def _live_flows_kw(self, event: LivePower) -> dict[str, tuple[float, float]]:
        def batteries_kw(read_kw: Mapping[str, float]) -> dict[str, float]:
            expected_kw = {
                name: each.power_now_kw(read_kw, event.time_s) for name, each in self._batteries.items()
            }
            return expected_kw | event.battery_kw

        faulty = {each.asset for each in self._progress.driver_faults if each.name in DISOBEDIENCE}
        doubted = {name for name in self._batteries.keys() - event.battery_kw.keys() if faulty & {None, name}}
        return overloads.live_flows_kw(self.config, event, batteries_kw, doubted)

    def _take_driver_faults(self, event: DriverFaults) -> list[Output]:
        """What is offered changes with a verdict, so a new plan and its command go out."""
        self._progress.driver_faults, self._progress.verdicts = event.conditions, event.verdicts
        for battery in self._batteries.values():
            if battery.tracker.take_verdicts(event.verdicts):
                self.schedule.request_urgent_plan()
        return [*self.reporter.reassess()]

    # Orders

    def _take_order(self, order: LimitOrder) -> list[OrderReply]:
        """It is answered at once, and a new plan prepares for it."""
        controller, slot, schedule = self._require_assets(), self.slot, self.schedule
        now_s = int(min(schedule.now_s, schedule.settled_s))
        *verdicts, answer = self._orders.take(order, now_s, slot, self._carrying, self._judging())
        schedule.request_urgent_plan()
        if answer.state == "accepted" and schedule.is_current:
            self._models.learn_until(slot)
            inputs = self._dispatch_inputs(slot, self._models.forecast(slot))
            chance, is_load_alone = controller.order_chance(order, inputs)
            p_met = self._orders.unless_missed(order.id, chance, self._power_kw)
            answer = replace(answer, p_met=p_met, is_load_alone=is_load_alone)
        return [*verdicts, answer]

    def _judging(self) -> Judging:
        has_loops = all(each.control == "grid_limit" for each in self.config.assets)
        return Judging(self._power_kw, binds_own_time=has_loops and self.schedule.waits.resolution_s < STEP_S)

    def _needs_live_load(self) -> bool:
        return bool(self._progress.manual) or self._has_present_order()

    def _has_present_order(self) -> bool:
        return any(self.slot in each.order.slots for each in self._orders.by_id.values())

    def _flexibility(self) -> list[Flexibility]:
        """None until there has been a command."""
        found, orders = self._controller and self._controller.flexibility, self._orders
        if not found:
            return []
        p_met = {
            name: orders.unless_missed(name, found.p_met.get(name), self._power_kw) for name in orders.by_id
        }
        return [replace(found, p_met=p_met)]

    # Holds. The interlock owns them, and the gate stops the assets. The site only plans accordingly.

    def _take_holds(self, holds: tuple[Hold, ...], not_before_s: float) -> list[Output]:
        before, self._progress.holds = self._progress.holds, holds
        resumed = {each.asset for each in before if each.awaits_resume and each not in holds}
        for name, battery in self._batteries.items():
            if resumed & {None, name}:
                battery.tracker.trust_again()
        held = {each.asset for each in holds}
        if not holds or any(not held & {None, each.id} for each in self.config.assets):
            self.schedule.request_urgent_plan(not_before_s)
        if holds and self._controller and any(each.sent for each in self._controller.assets.values()):
            self._controller.halt(conditions_of(holds), self.schedule.now_s)
            return [*self._flexibility(), *self.reporter.reassess()]
        return [*self.reporter.reassess()]

    def _ask_for_holds(self) -> list[Condition]:
        """Until the interlock answers with its own, a hold with no id stands in."""
        found, now_s = self._controller.take_faults_to_hold() if self._controller else [], self.schedule.now_s
        self._progress.holds += tuple(Hold("", each.name, each.reason, now_s, each.asset) for each in found)
        return found

    # Dispatch

    @property
    def commands(self) -> dict[str, Command]:
        """The last of each battery, by its id."""
        return {name: each.sent for name, each in self._batteries.items() if each.sent}

    def _dispatch_inputs(self, slot: int, forecasts: Forecasts) -> DispatchInputs:
        schedule, now_s, live = self.schedule, self.schedule.now_s, self._progress.live
        overloaded_kw = {
            node: each.load_kw
            for node, each in self._progress.overloads.items()
            if each.is_confirmed and each.load_kw is not None and abs(each.time_s - now_s) < LIVE_S
        }
        live_kw = {}
        if not self._trusts_live_load():
            overloaded_kw = {}
        elif live and abs(live.time_s - now_s) < LIVE_S and (overloaded_kw or self._needs_live_load()):
            live_kw = {node: load_kw for node, (load_kw, _) in self._live_flows_kw(live).items()}
        orders = tuple(
            each.order.widened(schedule.waits.resolution_s) for each in self._orders.by_id.values()
        )
        newest = self.intervals.newest_reports(slot, now_s)
        schedule.expect_reports(newest.values())
        schedule.expect_orders(orders)
        return DispatchInputs(
            slot,
            self._models.dispatch_inputs(
                slot, forecasts, self._state.usual_lag_steps, live_kw | overloaded_kw, overloaded_kw
            ),
            self._limits,
            {name: Report(newest.get(name), schedule.max_report_age_s(name)) for name in self._batteries},
            holds=conditions_of(self._progress.holds),
            elapsed_s=now_s - slot * STEP_S,
            must_send=schedule.is_urgent,
            orders=orders,
            manual={each.asset: each for each in self._progress.manual if now_s < each.until_s},
        )

    def _require_assets(self) -> Controller:
        if not self._controller:
            raise BadMessageError("unknown_topic", "the config has no battery, and nothing curtailable")
        return self._controller

    # For displays

    @property
    def status(self) -> Status | None:
        return self._progress.status

    @property
    def driver_faults(self) -> DriverFaults:
        """As the driver last gave them."""
        return DriverFaults(self._progress.driver_faults, self._progress.verdicts)

    def summary(self) -> Summary:
        return summary(self._state, next(iter(self._flexibility()), None))

    def has_rejected(self, node: str, slot: int) -> bool:
        """Whether validation blames its meter, or a feeder's, for that half-hour."""
        aside = self._state.nodes[node].model.validator.set_aside.get(slot)
        return aside is not None and aside.cause != "excluded"

    def ratings_kw(self, node: str, slot: int) -> tuple[float | None, float | None]:
        return self._models.ratings_kw(node, slot)

    def scores(self) -> dict[str, Scores]:
        """How each node's day-ahead forecasts of the last weeks turned out."""
        return {node.id: node.model.scorecard.scores() for node in self._state.nodes.values()}

    # Snapshots and config edits. Neither is an event, so a driver saves a snapshot after an edit.

    @classmethod
    def restore(cls, parts: Mapping[str, bytes]) -> "Site":
        """Under the config that it was saved with. Raises `UnreadableSnapshotError`."""
        state = State.load(parts)
        return cls(state.config, state=state)

    def save(self) -> dict[str, bytes]:
        return self._state.save()

    def reconfigured(self, config: Config) -> "Site":
        """The site that carries on under an edited config."""
        return Site(config, state=self._state.reconfigured(config))


def handle_and_solve(site: Site, event: Event, solve: Solve) -> list[Output]:
    """Handle an event to its end, answering each `SolveRequest` with `solve`."""
    return solve_all(site, site.handle(event), solve)


def solve_all(site: Site, outputs: list[Output], solve: Solve) -> list[Output]:
    while outputs and isinstance(request := outputs[-1], SolveRequest):
        outputs[-1:] = site.handle(solve(request))
    return outputs
