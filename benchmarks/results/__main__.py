"""Measure the figures of docs/results.md, and put them in that page and in the README.

    python -m benchmarks.results --data DIR                          # every section, which takes hours
    python -m benchmarks.results --data DIR forecasts peaks          # these sections, begun in this order
    python -m benchmarks.results --data DIR forecasts --only wind    # one case; it only prints

Each core takes a section, and the pages are saved as each one ends. One that fails keeps its old figures,
and the others go on.
"""

import argparse
import math
import os
import sys
import tempfile
import traceback
from collections.abc import Sequence
from concurrent.futures import ProcessPoolExecutor, as_completed
from pathlib import Path

from benchmarks.results.assets import SITES
from benchmarks.results.cases import CASES, OVERLOAD_TRIALS
from benchmarks.results.headlines import headlines
from benchmarks.results.page import with_section
from benchmarks.results.run import ROOT, Run
from benchmarks.results.sections import SECTIONS
from feedercast import __version__
from feedercast_sim.data_folder import add_data_flag

PAGE, README = ROOT / "docs/results.md", ROOT / "README.md"


def spent_cpu_s() -> float:
    """By this process, and by those that it has waited for."""
    times = os.times()
    return times.user + times.system + times.children_user + times.children_system


def measure(name: str, run: Run) -> str:
    """The section's text, with a line that says how it was made."""
    run.out.mkdir(parents=True, exist_ok=True)
    before_s = spent_cpu_s()
    body = SECTIONS[name](run) or "It has none of those cases."
    minutes = math.ceil((spent_cpu_s() - before_s) / 60)
    return f"{body}\n\n<sub>`{name}`: release {__version__}, {minutes} min of CPU</sub>"


def save(page: Path, name: str, text: str) -> None:
    page.write_text(with_section(page.read_text("utf-8"), name, text), "utf-8")


def parse(argv: Sequence[str] | None) -> argparse.Namespace:
    parser = argparse.ArgumentParser(
        "python -m benchmarks.results",
        description=__doc__,
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    names = [*dict.fromkeys([*CASES, *(trial.name for trial in [*OVERLOAD_TRIALS, *SITES])])]
    parser.add_argument("sections", nargs="*", metavar="SECTION", help=", ".join(SECTIONS))
    parser.add_argument(
        "--only", action="append", default=[], choices=names, metavar="CASE", help="may be repeated"
    )
    parser.add_argument(
        "--jobs", type=int, default=os.cpu_count(), metavar="N", help="sections at once; default: every core"
    )
    parser.add_argument("--keep", type=Path, metavar="DIR", help="leave the replays and reports here")
    parser.add_argument("--page", type=Path, default=PAGE, help="default: docs/results.md")
    add_data_flag(parser)
    args = parser.parse_args(argv)
    if unknown := set(args.sections) - set(SECTIONS):
        parser.error(f"{', '.join(sorted(unknown))}: choose from {', '.join(SECTIONS)}")
    if not args.data.is_dir():
        parser.error(f"--data: {args.data} is no folder")
    return args


def main(argv: Sequence[str] | None = None) -> int:
    args = parse(argv)
    failures = []
    os.environ["OPENBLAS_NUM_THREADS"] = "1"  # for the benchmarks, as the commands set it for themselves
    with tempfile.TemporaryDirectory() as scratch, ProcessPoolExecutor(args.jobs) as pool:
        names = {}
        for name in dict.fromkeys(args.sections or SECTIONS):
            run = Run(
                args.data.absolute(), Path(args.keep or scratch, name).absolute(), args.only, Path(scratch)
            )
            names[pool.submit(measure, name, run)] = name
        try:
            for future in as_completed(names):
                name = names[future]
                if error := future.exception():
                    failures.append(f"{name} was not measured: {error}")
                    traceback.print_exception(error)
                    continue
                print(f"{future.result()}\n", flush=True)
                if not args.only:
                    save(args.page, name, future.result())
                    if args.page == PAGE:
                        save(README, "headlines", headlines(PAGE.read_text("utf-8")))
        finally:
            pool.shutdown(cancel_futures=True)  # after an interrupt, begin no more
    for failure in failures:
        print(failure, file=sys.stderr)
    return 1 if failures else 0


if __name__ == "__main__":
    sys.exit(main())
