"""Is each fault of the equipment named rightly and soon, and is sound equipment left alone?

    python -m benchmarks.equipment --data FOLDER

The real loop, tracker and monitor run against the simulated plant, under simple commands in the place of a
plan. With no FOLDER, which holds `fast-keele-substations` and `fast-uk-homes`, every load is synthetic.
Seeds under 62,000 were used in development, so the default is to start above them.
"""

import argparse
import sys
from collections import Counter, defaultdict
from contextlib import suppress
from pathlib import Path

from benchmarks.equipment import trials
from feedercast.slots import STEP_S

INTERVALS_S = (1, 2, 5, 10)
TARGETS_S = dict.fromkeys(INTERVALS_S, 60) | {STEP_S: 2 * STEP_S}
# A day costs in proportion to its samples, and the longest interval leaves the most doubt, so most have that.
DAY_INTERVALS_S = [each for rare in (5, 2, 5, 5, 1, 5, 5, 2, 5, 5) for each in [rare] + [10] * 24]


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--data", type=Path, metavar="FOLDER")
    parser.add_argument("--faults", type=int, default=200, help="for each interval, and for reports")
    parser.add_argument("--days", type=int, default=500, help="on fast signals, and again on reports")
    parser.add_argument("--seed", type=int, default=62_000, help="the first")
    args = parser.parse_args()
    if args.faults:
        print_faults(args)
    if args.days:
        print_days(args)


def print_faults(args):
    outcomes = defaultdict(list)
    for column, interval_s in enumerate(TARGETS_S):
        for seed in range(args.seed + column * args.faults, args.seed + (column + 1) * args.faults):
            if interval_s == STEP_S:
                outcome = trials.reported_fault(seed, args.data)
            else:
                outcome = trials.fast_fault(seed, args.data, interval_s)
            outcomes[outcome.kind, interval_s].append(outcome)
            outcomes["all", interval_s].append(outcome)
    print("| fault |", " | ".join(f"every {each} s" for each in INTERVALS_S), "| half-hourly |")
    print("|---|" + "--:|" * (len(INTERVALS_S) + 1))
    for kind in (*trials.FAST_FAULTS, "all"):
        cells = (_cell(outcomes[kind, each], TARGETS_S[each]) for each in TARGETS_S)
        print(f"| {kind.replace('_', ' ')} |", " | ".join(cells), "|", flush=True)
    missed = [each for each in outcomes["all", STEP_S] if not _is_in_time(each, TARGETS_S[STEP_S])]
    ran_out, alarmed = sum(each.ran_out for each in missed), sum(bool(each.named) for each in missed)
    print(
        f"\nOf the {len(missed)} that were missed on reports, {ran_out} had filled or emptied the battery in "
        f"their first half-hour, and {alarmed} raised an alarm late or under another name.\n"
    )


def _is_in_time(outcome, target_s):
    return outcome.after_s is not None and outcome.after_s <= target_s


def _cell(outcomes, target_s):
    """Named in time, named later, and of how many."""
    named = sum(each.after_s is not None for each in outcomes)
    in_time = sum(_is_in_time(each, target_s) for each in outcomes)
    return f"{in_time} + {named - in_time} of {len(outcomes)}" if outcomes else ""


def print_days(args):
    days = defaultdict(list)
    with suppress(KeyboardInterrupt):  # the days so far are still a fair sample
        run_days(args, days)
    print_table(days)


def run_days(args, days):
    for index, seed in enumerate(range(args.seed, args.seed + args.days)):
        fast = trials.sound_day(seed, args.data, DAY_INTERVALS_S[index % len(DAY_INTERVALS_S)])
        for day in (fast, trials.reported_day(seed, args.data)):
            days[day.interval_s].append(day)
            if day.findings or index % 25 == 24:
                print(f"seed {seed}: {day}", file=sys.stderr, flush=True)


def print_table(days):
    print("| signals | days | of measured load | false alarms | of which stopped it | time under a step |")
    print("|---|--:|--:|--:|--:|--:|")
    for interval_s, each in sorted(days.items()):
        alarms, stops = (sum((getattr(day, key) for day in each), Counter()) for key in ("findings", "stops"))
        measured = sum(day.load != "synthetic" for day in each)
        probed = sum(day.probed_s for day in each) / len(each) / 86_400
        name = "half-hourly" if interval_s == STEP_S else f"every {interval_s} s"
        print(f"| {name} | {len(each)} | {measured} | {alarms.total()} | {stops.total()} | {probed:.1%} |")


if __name__ == "__main__":
    main()
