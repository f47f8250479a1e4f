"""CPU time of a half-hour's dispatch, scenarios included.

python -m benchmarks.dispatch_speed --data DIR
"""

import argparse
import time
from collections.abc import Iterator
from datetime import date
from pathlib import Path

import numpy as np

from benchmarks.results.cases import CASES
from benchmarks.results.tables import table
from feedercast.config import Config
from feedercast.config.section import convert
from feedercast.dispatch.controller import Controller
from feedercast.dispatch.inputs import DispatchInputs, LoadForecast, NodeInputs, Report
from feedercast.events import BatteryReport
from feedercast.forecast import Forecaster
from feedercast.slots import DAY_STEPS, STEP_S, LocalDays, slot_at
from feedercast.solver.model import Solver
from feedercast_sim.data_folder import add_data_flag
from feedercast_sim.simulation.assets import SimulatedAssets
from feedercast_sim.simulation.case import Case

LONDON, FIRST_DAY, PLAYED_DAYS, HISTORY_DAYS = CASES["london"], date(2013, 10, 1), 2, 120

ONE = {"node": "substation", "power_kw": 10, "capacity_kwh": 25, "metered": False}
TARIFF = {
    "import_per_kwh": 0.2,
    "demand_per_kw": 8,
    "rates": [{"hours": "00:00-07:00", "import_per_kwh": 0.1}],
}
COSTED = {
    "objective": "cost",
    "tariff": TARIFF,
    "import_limit_kw": 45,
    "export_limit_kw": 0,
    "reserve_soc": 0.2,
}
RATED_NODES = [
    {"id": "feeder_a"},
    {"id": "feeder_b", "rating_kw": 25},
    {"id": "substation", "sum_of": ["feeder_a", "feeder_b"], "rating_kw": 38},
]
CAP = {"id": "hub", "node": "feeder_a", "direction": "import"}


def lone(**settings: object) -> dict[str, object]:
    return {"nodes": [{"id": "substation"}], "battery": ONE | settings}


def several(*nodes: str, **settings: object) -> dict[str, object]:
    """A battery on each of these nodes, no two of one size."""
    sizes = ({"id": f"b{kw}", "power_kw": kw, "capacity_kwh": 2 * kw + 1} for kw in range(1, len(nodes) + 1))
    batteries = [
        ONE | {"node": node, "serves": "substation"} | size | settings
        for node, size in zip(nodes, sizes, strict=True)
    ]
    return {"nodes": RATED_NODES, "battery": batteries}


FOUR = ("feeder_a", "feeder_a", "feeder_b", "feeder_b")
SITES = {
    "one battery: peak, `setpoint`": lone(control="setpoint"),
    "one battery: peak, `grid_limit`": lone(),
    "one battery: cost, `grid_limit`, with limits and a reserve": lone(**COSTED),
    "four batteries, two ratings: peak, `setpoint`": several(*FOUR, control="setpoint"),
    "four batteries, two ratings: peak, `grid_limit`": several(*FOUR),
    "three batteries and a cap, likewise": several("feeder_b", "feeder_b", "substation")
    | {"curtailable": [CAP]},
}


class Trial:
    """A site's controller and its simulated assets. It times only the decisions."""

    def __init__(self, case: Case) -> None:
        self.case, self.solver = case, Solver()
        self.times_ms: list[float] = []
        self.controller, self.assets = Controller.start(case.config), SimulatedAssets(case)

    def step(self, slot: int, forecasts: dict[str, LoadForecast]) -> None:
        case, added_kw = self.case, {}
        loads_kw = {each.id: case.load_kw(each.id, range(slot - 1, slot + 1)) for each in case.config.nodes}
        if forecasts:
            nodes = {
                node.id: NodeInputs(node, forecasts[node.id], *[float(loads_kw[node.id][0])] * 2)
                for node in case.config.nodes
            }
            reports = {
                name: Report(BatteryReport(slot * STEP_S, each.soc, 0.0, asset=name))
                for name, each in self.assets.batteries.items()
            }
            start_s = time.process_time()
            request = self.controller.plan(DispatchInputs(slot, nodes, case.limits, reports))
            commands = self.controller.command(self.solver.solve(request))
            self.times_ms.append(1000 * (time.process_time() - start_s))
            self.assets.run({each.asset: each for each in commands})
            added_kw = {
                name: kw[slot - case.played.start].mean() for name, kw in self.assets.added_kw.items()
            }
        self.controller.observe(slot, {node: float(kw[1]) for node, kw in loads_kw.items()}, added_kw, {})


def cases(data: Path) -> dict[str, Case]:
    load_kw, start = LONDON.load_kw(data), LocalDays(LONDON.timezone).start_of(FIRST_DAY)
    origin, played = slot_at(load_kw.index[0].timestamp()), range(start, start + PLAYED_DAYS * DAY_STEPS)
    found = {}
    for name, tables in SITES.items():
        config = convert({"site": {"id": "s", "timezone": LONDON.timezone}} | tables, Config, name)
        metered_kw = {node: load_kw[node].to_numpy(float) for node in config.metered_ids()}
        found[name] = Case(config, origin, played, played, metered_kw)
    return found


def forecasts(case: Case) -> Iterator[tuple[int, dict[str, LoadForecast]]]:
    """By node, at each boundary. There are none in the history."""
    slots = range(case.played.start - HISTORY_DAYS * DAY_STEPS, case.played.stop)
    loads_kw = {each.id: case.load_kw(each.id, slots) for each in case.config.nodes}
    models = {node: Forecaster.start(case.config.forecast, case.days, slots.start) for node in loads_kw}
    for slot in slots:
        yield slot, {node: each.intraday() for node, each in models.items() if slot in case.played}
        for node, model in models.items():
            model.observe(float(loads_kw[node][slot - slots.start]))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    add_data_flag(parser)
    by_name = cases(parser.parse_args().data)
    trials = {name: Trial(case) for name, case in by_name.items()}
    widest = max(by_name.values(), key=lambda each: len(each.config.nodes))
    for slot, by_node in forecasts(widest):
        for trial in trials.values():
            trial.step(slot, by_node)
    rows = [
        [name, f"{np.median(each.times_ms):.1f}", f"{max(each.times_ms):.1f}"]
        for name, each in trials.items()
    ]
    print(table(["CPU for a plan, ms"], ["median", "worst"], rows))


if __name__ == "__main__":
    main()
