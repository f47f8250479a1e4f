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
from collections import Counter
from itertools import count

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
    return bool(failed)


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
    runs, failed, days, faults, breached = 0, 0, 0, Counter(), Counter()
    for name, case in cases(args):
        try:
            world = simulate(case)
        except Exception as error:
            error.add_note(f"in the run of {name}")
            raise
        runs, failed, days = runs + 1, failed + bool(world.breaches), days + case.hours / 24
        faults.update(fault.kind for fault in case.faults)
        breached.update({breach.invariant for breach in world.breaches})
        if runs % 25 == 0:
            print(
                f"up to {name}: {days:.0f} site-days, {faults.total()} faults, {failed} runs failed",
                flush=True,
            )
        if world.breaches:
            lines = [world.report()] if args.names else world.breaches
            print(f"{name}:", *lines, sep="\n  ", flush=True)
    print(f"{runs} runs, {days:.1f} site-days, {faults.total()} faults, {time.process_time():.0f} s of CPU")
    print("Faults:", ", ".join(f"{number} {kind}" for kind, number in faults.most_common()))
    print(f"{failed} runs had a breach.", ", ".join(f"{name}: {number}" for name, number in breached.items()))
    return bool(failed)


if __name__ == "__main__":
    sys.exit(main())
