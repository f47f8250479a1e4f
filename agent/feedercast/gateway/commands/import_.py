"""`feedercast import`: give the agent history to learn from, or correct what it has."""

import time
from argparse import ArgumentParser, Namespace
from collections.abc import Iterable, Iterator
from functools import partial
from pathlib import Path

import numpy as np

from feedercast.config import Config, load_config
from feedercast.errors import UserError
from feedercast.gateway.commands import import_weather
from feedercast.gateway.load_table import LoadTable
from feedercast.gateway.storage.store import Store, StoreReader, store_path
from feedercast.gateway.tidy import read_tidy
from feedercast.runtime.commit import Covariate
from feedercast.runtime.history_merge import ImportReport, NodeReport
from feedercast.slots import Floats, iso_slot, slot_at

Rows = Iterable[tuple[int, Floats]]


def add_arguments(parser: ArgumentParser, kinds: str = "tidy CSV, plain or gzip") -> None:
    parser.add_argument("config", metavar="SITE.toml", type=Path, help="or a fleet's file")
    parser.add_argument("files", metavar="FILE", type=Path, nargs="+", help=kinds)
    parser.add_argument(
        "--replace", action="store_true", help="also overwrite what the agent measured, and the weather"
    )
    import_weather.add_arguments(parser)
    parser.set_defaults(read_into=_read_into)


def main(args: Namespace) -> None:
    config = load_config(args.config)
    # Every file is read before any is stored, so a bad one leaves the store as it was.
    with LoadTable(config.metered_ids()) as history:
        args.read_into(history, args, config)
        weather = import_weather.new_weather(args, config, history.span(), partial(_stored_weather, config))
        store_history(history, weather, config, args.replace)


def _stored_weather(config: Config, start: int, stop: int) -> list[Covariate]:
    if not store_path(config).exists():
        return []
    with StoreReader(config) as store:
        return store.covariates(start, stop)


def _read_into(history: LoadTable, args: Namespace, config: Config) -> None:
    for path in args.files:
        with read_tidy(path) as table:
            add_tidy(history, table, config, path)


def add_tidy(history: LoadTable, table: LoadTable, config: Config, path: Path) -> None:
    for note in table.notes:
        print(f"{path}: {note}")
    add_usable(history, table.nodes, table.rows(), config, path)


def add_usable(history: LoadTable, columns: list[str], rows: Rows, config: Config, path: Path) -> None:
    """Keep the past of the site's metered nodes, and say what is left out. The rows are in time order."""
    metered, has_readings = set(history.nodes), np.zeros(len(columns), bool)
    positions = np.array([columns.index(node) if node in columns else -1 for node in history.nodes])
    now, last = slot_at(time.time()) if config.site.clock == "wall" else np.inf, -1
    for slot, load_kw in rows:
        has_readings |= ~np.isnan(load_kw)
        ours_kw = np.where(positions >= 0, load_kw[positions], np.nan)
        if not np.isnan(ours_kw).all():
            last = slot
            if slot < now:
                history.put(slot, ours_kw)
    found = {columns[at] for at in np.flatnonzero(has_readings)}
    if not found:
        raise UserError(f"{path}: it has no readings")
    if not found & metered:
        raise UserError(
            f"{path}: no column is named for a metered node; it has {_names(found)}, not {_names(metered)}"
        )
    if found - metered:
        print(f"{path}: left out {_names(found - metered)}: not metered nodes of this site")
    if last > now:
        raise UserError(f"{path}: the row for {iso_slot(last)} is in the future, by this machine's clock")
    if last == now:
        print(f"{path}: left out {iso_slot(last)}: that half-hour has not ended")


def store_history(history: LoadTable, weather: list[Covariate], config: Config, replace: bool) -> None:
    with Store(config) as store:
        report = store.add_history(history.half_hours(), replace, weather)
    for node in history.nodes:
        print(*describe(node, report.nodes[node], replace), sep="\n")
    print(summary(report, replace))


def describe(node: str, report: NodeReport, replace: bool) -> Iterator[str]:
    span = f", {iso_slot(report.first)} to {iso_slot(report.last)}" if report.count else ""
    yield f"{node}: {report.count} half-hours{span}"
    for slot, file_kw, measured_kw in report.examples:
        verb = "replaces" if replace else "differs from"
        yield f"  {iso_slot(slot)}: {file_kw:.12g} kW {verb} the measured {measured_kw:.12g} kW"
    if more := report.differing - len(report.examples):
        yield f"  and {more} more, up to {iso_slot(report.last_differing)}"


def summary(report: ImportReport, replace: bool, verb: str = "Stored") -> str:
    counts = f"{verb} {report.stored} values; {report.known} were known already."
    if not (differing := sum(node.differing for node in report.nodes.values())):
        return counts
    if replace:
        return f"{counts} {differing} replaced what the agent had measured."
    return f"{counts} {differing} differ from what the agent measured, and need --replace to be stored."


def _names(names: set[str]) -> str:
    shown = ", ".join(repr(name[:100]) for name in sorted(names)[:8])
    return shown + (f" and {len(names) - 8} more" if len(names) > 8 else "")
