"""The replay drivers: a simulated feeder wired straight to the core, with punctual messages or late ones."""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from heapq import heappop, heappush
from itertools import count
from math import inf
from typing import NamedTuple

import numpy as np
from msgspec import structs

from feedercast.dispatch.request import Solved, SolveFailed, SolveRequest
from feedercast.errors import BadMessageError
from feedercast.events import BatteryReport, Gap, PointForecast, Reading, SiteInput, Tick
from feedercast.outputs import Cap, Command, DayAhead, Intraday
from feedercast.runtime.clock import ReadingsClock
from feedercast.site import Output, Site, Solve, handle_and_solve
from feedercast.slots import STEP_S, Floats
from feedercast_sim.scoring.losses import Q50
from feedercast_sim.simulation.case import Case, Covariate
from feedercast_sim.simulation.feeder import SimulatedFeeder


class Delays(NamedTuple):
    """How long after the end of each half-hour its messages arrive."""

    meter_s: float
    battery_s: float


def drive(feeder: SimulatedFeeder, intraday_steps: int | None) -> Iterator[list[Output]]:
    """Start as a gateway does after an import. Yields the start's outputs, then each half-hour's."""
    case = feeder.case
    site = Site(case.config, intraday_steps)
    _learn_history(site, case)
    yield site.announce()
    solve, clock = _solver(case), ReadingsClock()
    while not feeder.finished:
        yield _deliver(feeder.advance(), site, solve, feeder, clock)


def drive_late(feeder: SimulatedFeeder, intraday_steps: int | None, delays: Delays) -> Iterator[list[Output]]:
    """As `drive`, but by the wall clock's rules. Time skips to the next moment at which the site may act."""
    case = feeder.case
    live = structs.replace(case.config, site=structs.replace(case.config.site, clock="wall"))
    site = Site(live, intraday_steps)
    _learn_history(site, case)
    yield []
    solve = _solver(case)
    in_transit: list[tuple[float, int, SiteInput]] = []  # a heap, by arrival and then in the order sent
    numbers, now_s = count(), float(feeder.slot * STEP_S)
    last_issued: dict[tuple[type, str], int] = {}
    while not feeder.finished:
        outputs: list[Output] = []
        grace_ends_s, end_s = now_s + case.config.site.grace_seconds, now_s + STEP_S
        while now_s < end_s:
            events: list[SiteInput] = [Tick(now_s)]
            while in_transit and in_transit[0][0] <= now_s:
                events.append(heappop(in_transit)[2])
            outputs += _deliver(events, site, solve, feeder)
            moments_s = [end_s, grace_ends_s, site.next_tick_s(), in_transit[0][0] if in_transit else None]
            now_s = min(each for each in moments_s if each is not None and each > now_s)
            for event in feeder.run_until(now_s):
                if isinstance(event, Reading | Gap | BatteryReport):
                    delay_s = delays.battery_s if isinstance(event, BatteryReport) else delays.meter_s
                    heappush(in_transit, (now_s + delay_s, next(numbers), event))
                else:  # a covariate, which is known by the boundary
                    outputs += _deliver([event], site, solve, feeder)
        yield list(_without_updates(outputs, last_issued))


def _deliver(
    events: Sequence[SiteInput],
    site: Site,
    solve: Solve,
    feeder: SimulatedFeeder,
    clock: ReadingsClock | None = None,
) -> list[Output]:
    """With no `clock`, the ticks are among the events."""
    outputs: list[Output] = []
    for event in events:
        with suppress(BadMessageError):  # a gateway drops it too
            with_ticks = clock.events_for(event, site) if clock else [event]
            for each in with_ticks:
                outputs += handle_and_solve(site, each, solve)
    for output in outputs:
        if isinstance(output, Command | Cap):
            feeder.obey(output)
    return outputs


def _without_updates(outputs: list[Output], last_issued: dict[tuple[type, str], int]) -> Iterator[Output]:
    """A late reading may update a forecast, when some of its time has passed. Only the first is scored."""
    for output in outputs:
        if isinstance(output, DayAhead | Intraday):
            if last_issued.get((type(output), output.node)) == output.issued:
                continue
            last_issued[type(output), output.node] = output.issued
        yield output


def unaided_medians_kw(case: Case) -> dict[str, Floats]:
    """Each scored half-hour's day-ahead median without the user's own forecast; {} if there is none."""
    covariates: dict[int, list[Covariate]] = {
        known: [event for event in events if not isinstance(event, PointForecast)]
        for known, events in case.covariates.items()
    }
    if covariates == case.covariates:
        return {}
    case = replace(case.with_battery(None), covariates=covariates)
    site, learned, scored = Site(case.config, intraday_steps=1), case.origin, case.scored
    medians_kw = {node.id: np.full(len(scored), np.nan) for node in case.config.nodes}
    for day in (day for day in map(case.days.slots_of, case.dates(scored)) if day.start in scored):
        _learn(site, case, range(learned, day.start))
        learned = day.start
        for output in site.announce():
            if isinstance(output, DayAhead) and output.issued == day.start:
                today_kw = medians_kw[output.node][day.start - scored.start : day.stop - scored.start]
                today_kw[:] = output.quantiles_kw[: len(today_kw), Q50]
    return medians_kw


def _learn_history(site: Site, case: Case) -> None:
    _learn(site, case, range(case.origin, case.played.start))


def _learn(site: Site, case: Case, slots: range) -> None:
    """Covariates arrive as they will in play: just before the last reading ahead of their boundary."""
    learned, earliest = slots.start, slots.start + 1 if slots.start > case.origin else -inf
    for known in sorted(known for known in case.covariates if earliest <= known <= slots.stop):
        if known - 1 > learned:
            site.history.learn(case.history(range(learned, known - 1)), until=known - 1)
            learned = known - 1
        for event in case.covariates[known]:
            site.handle(event)
    if slots.stop > learned:
        site.history.learn(case.history(range(learned, slots.stop)), until=slots.stop)


def _solver(case: Case) -> Solve:
    if not case.config.batteries:
        return _no_solver
    from feedercast.solver.model import Solver  # Pyomo takes a second to import

    return Solver().solve


def _no_solver(request: SolveRequest) -> Solved | SolveFailed:
    raise AssertionError("a site with no battery asked for a plan")
