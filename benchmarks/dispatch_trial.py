"""What the dispatch benchmarks share: a controller and a simulated battery, stepped through a file."""

import math
from collections.abc import Iterator, Sequence
from datetime import date
from pathlib import Path
from statistics import fmean

import pandas as pd

from feedercast.config import Config
from feedercast.config.section import convert
from feedercast.dispatch.controller import Controller
from feedercast.dispatch.inputs import DispatchInputs, LoadForecast, NodeInputs, Report
from feedercast.dispatch.loop import setpoint_of
from feedercast.dispatch.request import SolveRequest
from feedercast.events import BatteryReport
from feedercast.forecast import Forecaster
from feedercast.slots import DAY_STEPS, STEP_S, LocalDays, slot_at
from feedercast.solver.model import Solver
from feedercast_sim.simulation.battery import BatteryCommand, SimulatedBattery
from feedercast_sim.simulation.case import Case

HISTORY_DAYS = 120


def case_of(path: Path, node: str, timezone: str, first: date, last: date, **battery: object) -> Case:
    site = {"site": {"id": "benchmark", "timezone": timezone}, "nodes": [{"id": node}]}
    config = convert(site | {"battery": {"node": node, **battery}}, Config, "benchmark")
    days = LocalDays(timezone)
    load_kw = pd.read_csv(path, index_col="time", parse_dates=True)[node].asfreq("30min")
    played = range(days.start_of(first), days.slots_of(last).stop)
    origin = slot_at(load_kw.index[0].timestamp())
    return Case(config, origin, played, played, {node: load_kw.to_numpy(float)})


def forecasts(case: Case) -> Iterator[Forecaster]:
    """The node's forecaster at each boundary, from the start of its history to the end of the case."""
    slots = range(max(case.origin, case.played.start - HISTORY_DAYS * DAY_STEPS), case.played.stop)
    forecaster = Forecaster.start(case.config.forecast, case.days, slots.start)
    for load_kw in case.load_kw(case.battery.node, slots):
        yield forecaster
        forecaster.observe(float(load_kw))


def run(trials: Sequence["Trial"]) -> None:
    """Trials of one load share each forecast."""
    case = trials[0].case
    for forecaster in forecasts(case):
        forecast = forecaster.intraday() if forecaster.slot in case.played else None
        for trial in trials:
            trial.step(forecaster.slot, forecast)


class Trial:
    def __init__(self, case: Case) -> None:
        self.case, self.solve = case, Solver().solve
        self.controller = Controller.start(case.config)
        self.battery = SimulatedBattery(case.battery, case.fine_load_kw(case.battery.node, case.played))

    def step(self, slot: int, forecast: LoadForecast | None) -> None:
        """Command and run one half-hour. History only tells the controller of past peaks."""
        case, battery_kw = self.case, math.nan
        last_kw, load_kw = case.load_kw(case.battery.node, range(slot - 1, slot + 1)).tolist()
        for prices in case.covariates.get(slot, ()):
            self.controller.take_prices(prices, slot)
        name, report = case.battery.id, BatteryReport(slot * STEP_S, self.battery.soc, 0.0)
        if slot in case.played:
            fresh_kw = None if math.isnan(last_kw) else last_kw
            nodes = {case.battery.node: NodeInputs(case.config.nodes[0], forecast, fresh_kw, fresh_kw)}
            found = self.controller.plan(DispatchInputs(slot, nodes, case.limits, {name: Report(report)}))
            [command] = (
                self.controller.command(self.solve(found)) if isinstance(found, SolveRequest) else found
            )
            battery_kw = fmean(self.battery.run(BatteryCommand(*setpoint_of(command))))
        self.controller.advance_to(slot)
        self.controller.observe(slot, {case.battery.node: load_kw}, {name: battery_kw}, {})
