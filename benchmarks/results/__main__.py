"""Measure the figures of docs/results.md, and put them in the page.

    python -m benchmarks.results --data DIR                          # every section, which takes hours
    python -m benchmarks.results --data DIR forecasts peaks          # these sections
    python -m benchmarks.results --data DIR forecasts --only wind    # one case; it only prints

The page is saved after each section. One that fails keeps its old figures, and the others go on.
"""

import argparse
import math
import os
import re
import subprocess
import sys
import tempfile
from collections.abc import Sequence
from pathlib import Path

from benchmarks.results.assets import SITES
from benchmarks.results.cases import CASES, OVERLOAD_TRIALS
from benchmarks.results.sections import ROOT, SECTIONS, Run
from feedercast import __version__
from feedercast_sim.data_folder import add_data_flag

PAGE = ROOT / "docs/results.md"


def with_section(page: str, name: str, body: str, cpu_s: float) -> str:
    """The page, with what stands between the section's two marks replaced."""
    marked = re.search(f"<!-- begin {name} -->\n(.*?)<!-- end {name} -->", page, re.DOTALL)
    if not marked:
        raise ValueError(f"the page has no marks for the section {name}")
    command = f"python -m benchmarks.results {name}"
    label = f"Measured on release {__version__}, by `{command}`, in {math.ceil(cpu_s / 60)} min of CPU."
    return f"{page[: marked.start(1)]}{body}\n\n{label}\n{page[marked.end(1) :]}"


def spent_cpu_s() -> float:
    """By this process, and by those that it has waited for."""
    times = os.times()
    return times.user + times.system + times.children_user + times.children_system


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
    with tempfile.TemporaryDirectory() as scratch:
        for name in args.sections or SECTIONS:
            out = Path(args.keep or scratch, name).absolute()
            out.mkdir(parents=True, exist_ok=True)
            before_s = spent_cpu_s()
            try:
                body = SECTIONS[name](Run(args.data.absolute(), out, args.only))
            except (OSError, ValueError, subprocess.CalledProcessError) as error:
                printed = getattr(error, "output", "")
                failures.append(f"{name} was not measured: {error}\n{printed}".strip())
                continue
            print(f"{name}\n\n{body or 'It has none of those cases.'}\n", flush=True)
            if not args.only:
                page = with_section(args.page.read_text("utf-8"), name, body, spent_cpu_s() - before_s)
                args.page.write_text(page, "utf-8")
    for failure in failures:
        print(failure, file=sys.stderr)
    return 1 if failures else 0


if __name__ == "__main__":
    sys.exit(main())
