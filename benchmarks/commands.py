"""CPU time of every command and Python call, on a small and a large input. Start-up is included.

    python -m benchmarks.commands --data DIR [--size small] [GROUP ...]

Each command is a fresh process, and its time includes that of its children. The source is compiled to
bytecode first, as an installed package is.
"""

import argparse
import compileall
import json
import os
import shlex
import subprocess
import sys
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from datetime import date, timedelta
from itertools import product
from pathlib import Path
from tempfile import TemporaryDirectory

import pandas as pd

import feedercast
import feedercast_sim
from benchmarks.results.tables import table
from feedercast_sim.data_folder import add_data_flag
from feedercast_sim.live.broker import embedded_broker
from feedercast_sim.live.loopback import free_port

ROOT = Path(__file__).parents[1]
TIMEZONE = "Europe/Berlin"
LAST_DAY = date(2016, 12, 18)
QUICK_S = 1
PATIENCE_S = 1200  # for the agent to learn its history


@dataclass(frozen=True)
class Size:
    nodes: int
    weeks: int  # of readings
    played_days: int  # the last of those, in a replay
    live_days: int  # likewise, on a broker
    export: str  # a file in the data folder, for `convert`


SIZES = {
    "small": Size(1, 8, 7, 1, "raw-samples/lcl-long.csv"),
    "large": Size(8, 48, 14, 3, "fast-uk-homes/fast.csv.gz"),
}

SITE = """\
[site]
id = "bench"
timezone = "{timezone}"
clock = "readings"

{nodes}
[battery]
node = "{battery_node}"
power_kw = 15
capacity_kwh = 40

[mqtt]
port = {mqtt_port}
protocol = "3.1.1"

[http]
port = {http_port}
"""


@dataclass
class Bench:
    """One size's files, in a folder of their own, and the times that have been taken there."""

    size: Size
    data: Path
    folder: Path
    nodes: list[str] = field(default_factory=list)
    cpu_s: dict[str, float] = field(default_factory=dict)

    def write_load(self) -> None:
        """The load, the part before the live days, and ratings that it just passes on the played days."""
        self.folder.mkdir(parents=True, exist_ok=True)
        load_kw = pd.read_csv(self.data / "simbench-commercial/load.csv.gz", index_col=0, parse_dates=True)
        load_kw = load_kw.iloc[:, : self.size.nodes].tz_convert(TIMEZONE)
        load_kw = load_kw.loc[str(self.first_day(7 * self.size.weeks)) : str(LAST_DAY)]
        self.nodes = list(load_kw.columns)
        load_kw.to_csv(self.folder / "load.csv")
        load_kw.loc[: str(self.first_day(self.size.live_days + 1))].to_csv(self.folder / "history.csv")
        played_kw = load_kw.loc[str(self.first_day(self.size.played_days)) :]
        ratings_kw = (0.95 * played_kw.max()).round(1).rename("rating_kw")
        ratings_kw.to_csv(self.folder / "ratings.csv", index_label="node")

    def cell(self, row: str) -> str:
        return f"{self.cpu_s[row]:.2f}" if row in self.cpu_s else ""

    def first_day(self, days: int) -> date:
        return LAST_DAY - timedelta(days=days - 1)

    @contextmanager
    def running(self, name: str, *words: str) -> Iterator[subprocess.Popen]:
        """Python, with these arguments. Leaving the block waits for it to end, and takes its time."""
        with (self.folder / f"{name}.log").open("w+") as log:
            process = subprocess.Popen([sys.executable, *words], stdout=log, stderr=log, cwd=self.folder)
            try:
                yield process
            except BaseException:
                process.kill()
                raise
            _, status, usage = os.wait4(process.pid, 0)
            process.returncode = os.waitstatus_to_exitcode(status)
            if process.returncode:
                log.seek(0)
                sys.exit(f"{name} failed:\n{log.read()[-2000:]}")
        self.cpu_s[name] = usage.ru_utime + usage.ru_stime

    def command(self, name: str, arguments: str = "", of: str = "") -> None:
        """`name` is the start of the command, and heads its row."""
        row = f"`{name}` of {of}" if of else f"`{name}`"
        with self.running(row, "-m", "feedercast", *shlex.split(f"{name} {arguments}")):
            pass


def files(bench: Bench) -> None:
    bench.command("convert", f"{shlex.quote(str(bench.data / bench.size.export))} --out tidy.csv")
    workbook = pd.read_csv(bench.folder / "load.csv", index_col=0)
    workbook.index = pd.to_datetime(workbook.index, utc=True).tz_convert(None)
    workbook.to_excel(bench.folder / "load.xlsx")
    bench.command("convert", "load.xlsx --out tidy.csv", of="a workbook")


def planning(bench: Bench) -> None:
    given = f"load.csv --timezone {TIMEZONE} --rating ratings.csv --jobs 1"
    bench.command("forecast", f"{given} --days 7")
    bench.command("forecast --thermal", f"{given} --days 7")
    bench.command("forecast --backtest", given)
    bench.command("size --weeks 0", given)
    span = f"--from {bench.first_day(bench.size.played_days)}"
    bench.command("size", f"{given} {span} --node {bench.nodes[0]}")


def replays(bench: Bench) -> None:
    given = f"load.csv --timezone {TIMEZONE} --rating ratings.csv --jobs 1"
    given += f" --from {bench.first_day(bench.size.played_days)}"
    bench.command("replay", given)
    bench.command("replay --battery 15kW,40kWh", f"{given} --node {bench.nodes[0]}")


def demo(bench: Bench) -> None:
    bench.command("demo", f"--days {bench.size.live_days}")


def study(bench: Bench) -> None:
    if bench.size is SIZES["large"]:  # no study can be made of a few weeks
        bench.command("study copula --quick", f"--data load.csv --timezone {TIMEZONE} --jobs 1")


def gateway(bench: Bench) -> None:
    """A site's life: history is imported, the agent learns it and runs, and its records are stated."""
    bench.command("init", f"new.toml --timezone {TIMEZONE} " + " ".join(f"--node {n}" for n in bench.nodes))
    with embedded_broker() as mqtt_port:
        site = SITE.format(
            timezone=TIMEZONE,
            nodes="".join(f'[[nodes]]\nid = "{node}"\nrating_kw = 100\n' for node in bench.nodes),
            battery_node=bench.nodes[0],
            mqtt_port=mqtt_port,
            http_port=free_port(),
        )
        (bench.folder / "site.toml").write_text(site)
        (bench.folder / "outstation.toml").write_text(f"{site}\n[iec104]\n")
        bench.command("check", "site.toml")
        bench.command("points", "outstation.toml")
        bench.command("import", "site.toml history.csv")
        with bench.running("`run`, with its learning", "-m", "feedercast", "run", "site.toml") as agent:
            span = f"--from {bench.first_day(bench.size.live_days)}"
            bench.command("simulate", f"site.toml load.csv {span} --patience {PATIENCE_S}")
            bench.command("status", "site.toml")
            bench.command("pause", "site.toml")
            bench.command("resume", "site.toml")
            bench.command("backup", "site.toml --out copy.sqlite")
            agent.terminate()
    bench.command("export", "site.toml --out exported")
    bench.command("statement", f"exported --month {LAST_DAY:%Y-%m} --out statement")


def python(bench: Bench) -> None:
    with bench.running("calls", str(ROOT / "benchmarks/python_calls.py"), TIMEZONE):
        pass
    del bench.cpu_s["calls"]
    bench.cpu_s |= json.loads((bench.folder / "calls.log").read_text())


GROUPS: dict[str, Callable[[Bench], None]] = {
    each.__name__: each for each in (files, planning, replays, demo, study, gateway, python)
}


def summary(rows: Iterable[str], benches: dict[str, Bench]) -> str:
    """A table of the slower ones, and a list of the rest."""
    slow, quick = [], []
    for row in rows:
        if all(bench.cpu_s.get(row, 0) < QUICK_S for bench in benches.values()):
            quick.append(row)
        else:
            slow.append([row, *(bench.cell(row) for bench in benches.values())])
    return f"{table(['CPU, s'], benches, slow)}\n\nThese all take under {QUICK_S} s: {'; '.join(quick)}."


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("groups", nargs="*", metavar="GROUP", help=f"default: {' '.join(GROUPS)}")
    parser.add_argument("--size", choices=SIZES, action="append", help="default: both")
    parser.add_argument("--keep", type=Path, metavar="DIR", help="leave the files here")
    add_data_flag(parser)
    args = parser.parse_args()
    if unknown := set(args.groups) - set(GROUPS):
        parser.error(f"{', '.join(sorted(unknown))}: choose from {', '.join(GROUPS)}")

    for package in (feedercast, feedercast_sim):
        compileall.compile_dir(package.__path__[0], quiet=1)
    os.environ["OPENBLAS_NUM_THREADS"] = "1"  # as the commands set it for themselves
    rows: dict[str, None] = {}  # in the order of the groups
    with TemporaryDirectory() as scratch:
        top, data = Path(args.keep or scratch).absolute(), args.data.absolute() / "data"
        benches = {name: Bench(SIZES[name], data, top / name) for name in args.size or SIZES}
        for bench in benches.values():
            bench.write_load()
        for group, bench in product(args.groups or GROUPS, benches.values()):
            GROUPS[group](bench)
            rows |= dict.fromkeys(bench.cpu_s)
    print(summary(rows, benches))


if __name__ == "__main__":
    main()
