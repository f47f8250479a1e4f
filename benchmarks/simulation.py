"""The long form of the gateway's deterministic simulation, which `docs/architecture.md` describes.

python -m benchmarks.simulation --days 1000     # seeds from 0, until so many site-days have run
python -m benchmarks.simulation 17 42           # these seeds or scenarios, with a trace of any breach
python -m benchmarks.simulation --storms        # finds more for the same CPU, with less calm between
python -m benchmarks.simulation --scenarios
python -m benchmarks.simulation --assets 20     # so many seeds of a site with several assets
"""

import argparse
import sys
import time
from itertools import count

from benchmarks import FOUND_A_FAULT
from benchmarks.results.tables import table
from tests.simulation import assets
from tests.simulation.scenarios import SCENARIOS
from tests.simulation.seeds import random_case, stormy_case
from tests.simulation.world import simulate


def cases(args):
    case_of = stormy_case if args.storms else random_case
    if args.names or args.scenarios:
        for name in args.names or SCENARIOS:
            yield name, SCENARIOS.get(name) or case_of(int(name))
        return
    hours = 0
    for seed in count(args.first_seed):
        if hours >= 24 * args.days:
            return
        yield seed, (case := case_of(seed))
        hours += case.hours


def run_assets(seeds):
    failed = 0
    for seed in seeds:
        if (world := assets.simulate(assets.random_case(seed))).breaches:
            print(f"{seed}: {world.report()}", flush=True)
            failed += 1
    print(f"{failed} of {len(seeds)} runs had a breach.")
    return FOUND_A_FAULT if failed else 0


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("names", nargs="*", metavar="SEED_OR_SCENARIO")
    parser.add_argument("--scenarios", action="store_true", help="run every directed scenario")
    parser.add_argument("--storms", action="store_true", help="short runs, with faults twice as dense")
    parser.add_argument("--days", type=float, default=1000)
    parser.add_argument("--first-seed", type=int, default=0)
    parser.add_argument("--assets", type=int, metavar="SEEDS", help="run the site with several assets")
    args = parser.parse_args()
    if args.assets:
        return run_assets(range(args.first_seed, args.first_seed + args.assets))
    names, days, faults, rows = [], 0, 0, []
    for name, case in cases(args):
        try:
            world = simulate(case)
        except Exception as error:
            error.add_note(f"in the run of {name}")
            raise
        names.append(name)
        days, faults = days + case.hours / 24, faults + len(case.faults)
        if world.breaches:
            lines = [world.report()] if args.names else world.breaches
            print(f"{name}:", *lines, sep="\n  ", file=sys.stderr, flush=True)
            rows.append([str(name), ", ".join(sorted({breach.invariant for breach in world.breaches}))])
        if len(names) % 25 == 0:
            progress = f"{days:.0f} site-days, {len(rows)} runs failed, {time.process_time():.0f} s of CPU"
            print(f"up to {name}: {progress}", file=sys.stderr, flush=True)
    print(
        f"Seeds {names[0]} to {names[-1]} ran {days:,.0f} site-days with {faults:,} faults, "
        f"and {len(rows)} of the {len(names)} runs broke an "
        "[invariant](architecture.md#deterministic-simulation)."
    )
    if rows:
        print("", table(["seed", "invariant"], [], rows), sep="\n")
    return FOUND_A_FAULT if rows else 0


if __name__ == "__main__":
    sys.exit(main())
