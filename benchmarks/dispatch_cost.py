"""The bill under the objective `cost`, beside perfect foresight.

python -m benchmarks.dispatch_cost --data DIR [stentaway] [london] [agile]

stentaway and london have a three-rate tariff with a monthly demand charge. london is also run with a
controller that is blind to that charge, to show what it costs in energy and what it repays. agile has
Octopus Agile's half-hourly prices of 2023, laid on london's load of the same weekdays in 2013.
"""

import argparse
from collections.abc import Iterator
from dataclasses import replace
from datetime import date
from pathlib import Path
from tempfile import TemporaryDirectory

import pandas as pd

from benchmarks.dispatch_trial import Trial, case_of, run
from benchmarks.results.tables import table
from feedercast.dispatch.tariff import Bill, Rates, bill
from feedercast.slots import Floats
from feedercast_sim.data_folder import add_data_flag
from feedercast_sim.policies.foresight import perfect_foresight
from feedercast_sim.policies.goal import goal_of
from feedercast_sim.simulation.case import Case
from feedercast_sim.simulation.covariates import by_boundary, price_feed

CONTROLS = ("setpoint", "grid_limit")
TARIFF = {
    "import_per_kwh": 0.20,
    "demand_per_kw": 8,
    "rates": [
        {"hours": "23:00-07:00", "import_per_kwh": 0.12},
        {"hours": "16:00-19:00", "days": ["mon", "tue", "wed", "thu", "fri"], "import_per_kwh": 0.35},
    ],
}
TEN_YEARS = pd.Timedelta(weeks=522)


def stentaway(data: Path) -> dict[str, Case]:
    span = ("stentaway", "Europe/London", date(2019, 11, 1), date(2020, 1, 31))
    battery = {"power_kw": 1200, "capacity_kwh": 3000, "objective": "cost", "tariff": TARIFF}
    path = data / "bench/cases/stentaway.csv.gz"
    return {each: case_of(path, *span, control=each, **battery) for each in CONTROLS}


def london(data: Path) -> dict[str, Case]:
    cases = {each: _london(data, 21, control=each, tariff=TARIFF) for each in CONTROLS}
    blind = _london(data, 21, control="setpoint", tariff=TARIFF | {"demand_per_kw": 0})
    return cases | {"setpoint, told of no demand charge": blind}


def agile(data: Path) -> dict[str, Case]:
    prices = pd.read_csv(data / "data/prices-gb-agile-2023/prices.csv.gz", index_col="time", parse_dates=True)
    prices = (
        prices.set_axis(["import_per_kwh", "export_per_kwh"], axis=1).set_axis(prices.index - TEN_YEARS) / 100
    )
    cases = {each: _london(data, 14, control=each) for each in CONTROLS}
    with TemporaryDirectory() as folder:
        prices.to_csv(path := Path(folder, "prices.csv"))
        covariates = by_boundary([price_feed(path, cases["setpoint"])])
    return {name: replace(case, covariates=covariates) for name, case in cases.items()}


def _london(data: Path, days: int, **battery: object) -> Case:
    span = ("substation", "Europe/London", date(2013, 10, 1), date(2013, 10, days))
    path = data / "bench/cases/london.csv.gz"
    return case_of(path, *span, power_kw=10, capacity_kwh=25, objective="cost", **battery)


def compare(label: str, cases: dict[str, Case]) -> Iterator[list[str]]:
    """A row for each trial. All are billed by the first case's tariff."""
    trials, case = {name: Trial(each) for name, each in cases.items()}, next(iter(cases.values()))
    run(list(trials.values()))
    goal, load_kw = goal_of(case), case.load_kw(case.battery.node, case.played)
    prices = Rates(goal.import_per_kwh, goal.export_per_kwh)

    def bill_with(battery_kw: Floats | float) -> Bill:
        return bill(case.battery.tariff, case.days, case.played.start, load_kw + battery_kw, prices)

    before, best = bill_with(0), bill_with(perfect_foresight(case, goal).battery_kw)
    bills = {name: bill_with(trial.battery.trace.battery_kw) for name, trial in trials.items()}
    label = f"`{label}`, with a bill of {before.total:,.0f}"
    for name, after in (bills | {"perfect foresight": best}).items():
        share = (before.total - after.total) / (before.total - best.total)
        energy, demand = before.energy - after.energy, before.demand - after.demand
        yield [label, name, f"{energy:z,.0f}", f"{demand:z,.0f}", f"{100 * share:.1f}"]
        label = ""


def main() -> None:
    makers = {make.__name__: make for make in (stentaway, london, agile)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", metavar="CASE", help=", ".join(makers))
    add_data_flag(parser)
    args = parser.parse_args()
    rows = [row for name in args.names or makers for row in compare(name, makers[name](args.data))]
    print(table(["case", "policy"], ["saved on energy", "saved on demand", "% of perfect foresight"], rows))


if __name__ == "__main__":
    main()
