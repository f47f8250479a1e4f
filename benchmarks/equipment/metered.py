"""How soon is a wrong `metered` found on half-hourly reports, and is a right one left alone?

    python -m benchmarks.equipment.metered --data FOLDER

The whole site runs on real load, with each value in the config and a meter that does or does not see the
battery. FOLDER holds `bench/cases`. The `london` and `stentaway` loads were used in development.
"""

import argparse
from dataclasses import replace
from datetime import timedelta
from pathlib import Path

from benchmarks.dispatch_trial import case_of
from benchmarks.results.cases import PEAK_TRIALS
from feedercast.outputs import Status
from feedercast.slots import DAY_STEPS
from feedercast_sim.replay.drive import drive
from feedercast_sim.simulation.feeder import SimulatedFeeder

HISTORY_DAYS = 28
# The config's `metered`, and whether the meter sees the battery.
COLUMNS = {
    "wrongly false": (False, True),
    "wrongly true": (True, False),
    "rightly false": (False, False),
    "rightly true": (True, True),
}


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--data", type=Path, metavar="FOLDER", required=True)
    parser.add_argument("--days", type=int, default=21)
    parser.add_argument("--cases", nargs="+", default=["solar", "sydney", "newcastle"])
    args = parser.parse_args()
    print("| load | control |", " | ".join(COLUMNS), "|")
    print("|---|---|" + "--:|" * len(COLUMNS))
    for trial in (each for each in PEAK_TRIALS if each.name in args.cases):
        for control in ("setpoint", "grid_limit"):
            cells = []
            for values in COLUMNS.values():
                stated, real = (case(trial, args.data, args.days, control=control, metered=v) for v in values)
                cells.append("none" if (days := days_to_alarm(stated, real)) is None else f"{days:.0f}")
            print(f"| `{trial.name}` | `{control}` |", " | ".join(cells), "|", flush=True)


def case(trial, data, days, **battery):
    first, sizes = trial.case.first, {"power_kw": trial.power_kw, "capacity_kwh": trial.capacity_kwh}
    span = first, first + timedelta(days=days - 1)
    whole = case_of(trial.case.load_file(data), trial.node, trial.case.timezone, *span, **sizes, **battery)
    origin = whole.played.start - HISTORY_DAYS * DAY_STEPS
    kept_kw = whole.metered_kw[trial.node][origin - whole.origin :]
    return replace(whole, origin=origin, metered_kw={trial.node: kept_kw})


def days_to_alarm(stated, real):
    """The meters are wired as in the `real` case, and the agent has the config of the `stated` one."""
    feeder = SimulatedFeeder(real)
    feeder.case = stated
    for step, outputs in enumerate(drive(feeder, intraday_steps=1)):
        statuses = (each for each in outputs if isinstance(each, Status))
        if any("Set metered" in found.reason for status in statuses for found in status.conditions):
            return step / DAY_STEPS
    return None


if __name__ == "__main__":
    main()
