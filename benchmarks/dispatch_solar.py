"""Import saved at 300 solar homes over a summer, beside perfect foresight.

python -m benchmarks.dispatch_solar --data DIR

The battery is that of Stephen et al. (2020), section V: twice the panels' power, kept between 20% and 90%,
with a round trip of 75%.
"""

import argparse
from datetime import date

import numpy as np

from benchmarks.dispatch_trial import Trial, case_of, run
from benchmarks.results.tables import table
from feedercast.slots import STEP_HOURS
from feedercast_sim.data_folder import add_data_flag
from feedercast_sim.policies.foresight import perfect_foresight
from feedercast_sim.policies.goal import goal_of
from feedercast_sim.simulation.case import Case

SPAN = ("net", "Australia/Sydney", date(2012, 12, 1), date(2013, 2, 28))
BATTERY = {
    "capacity_kwh": 800,  # the panels peak near 400 kW
    "power_kw": 200,
    "soc_min": 0.2,
    "round_trip_efficiency": 0.75,
    "objective": "self_consumption",
    "control": "setpoint",
}


def import_saved_kwh(case: Case) -> dict[str, float]:
    """By the agent, and by perfect foresight."""
    trial = Trial(case)
    run([trial])
    load_kw = case.load_kw(case.battery.node, case.played)
    traces = {"setpoint": trial.battery.trace, "perfect foresight": perfect_foresight(case, goal_of(case))}
    return {
        name: STEP_HOURS * np.nansum(load_kw.clip(0) - (load_kw + trace.battery_kw).clip(0))
        for name, trace in traces.items()
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    add_data_flag(parser)
    path = parser.parse_args().data / "data/ausgrid-solar-homes/load.csv.gz"
    saved_kwh = import_saved_kwh(case_of(path, *SPAN, **BATTERY))
    best_kwh = saved_kwh["perfect foresight"]
    rows = [[name, f"{kwh:,.0f}", f"{100 * kwh / best_kwh:.1f}"] for name, kwh in saved_kwh.items()]
    print(table(["policy"], ["import saved, kWh", "% of perfect foresight"], rows))


if __name__ == "__main__":
    main()
