"""The flags that say how to read a file. Each sets a key of the layout."""

import argparse
from math import inf
from pathlib import Path
from typing import Any, get_args

from feedercast.arguments import number, positive
from feedercast.config.devices import Unit
from feedercast.errors import UserError
from feedercast_sim.readers.layout import ON_CHANGE, Layout, load_layout

_UNITS: dict[str, Unit] = {unit.lower(): unit for unit in get_args(Unit)}


def layout_of(args: argparse.Namespace) -> Layout:
    """The layout that `--layout` names, if any, edited by the other flags."""
    keys = {key: value for key in Layout.__struct_fields__ if (value := getattr(args, key, None)) is not None}
    for key, value in keys.items():
        if isinstance(value, list):
            keys[key] = dict(value) if key in ("renames", "scales") else tuple(value)
    try:
        flagged = Layout(**keys)
    except ValueError as error:
        raise UserError(f"--{error}") from None
    return load_layout(args.layout).edited(flagged) if getattr(args, "layout", None) else flagged


def add_arguments(parser: argparse.ArgumentParser, *, listed: bool = False) -> None:
    """Every command that reads a file takes these flags, and only `convert` lists them."""
    parser.add_argument("--timezone", metavar="TZ", help="the site's time zone, such as Europe/London")
    group = parser.add_argument_group(
        "reading files",
        "Each flag edits the layout, in any command that reads a file: see docs/files.md."
        if listed
        else "--layout, --unit, --column and the other flags that `feedercast convert --help` lists",
    )

    def add(flag: str, help: str, **settings: Any) -> None:
        group.add_argument(flag, help=help if listed else argparse.SUPPRESS, **settings)

    def add_names(flag: str, key: str, help: str) -> None:
        add(flag, f"{help}; may be repeated", dest=key, action="append", metavar="NAME")

    add("--layout", "read the file by a saved layout", type=Path, metavar="LAYOUT.toml")
    add("--save-layout", "write the layout by which the file was read", type=Path, metavar="LAYOUT.toml")
    add("--encoding", "of text files, such as cp1250")
    add("--sheet", "the one sheet of a workbook to read")
    add("--decimal", "the decimal mark, . or ,", choices=[".", ","], metavar="MARK")
    add(
        "--missing",
        "text or a quality flag that marks a gap; may be repeated",
        action="append",
        metavar="TEXT",
    )

    add_names("--time-column", "time_columns", "the column of times or dates, or of year, month and day")
    add("--dates", "the order of day, month and year", choices=["dmy", "mdy", "ymd"])
    add("--file-timezone", "the zone of times that state none, if it is not the site's", metavar="TZ")
    add("--stamp", "which end of its interval a time names", choices=["start", "end"])
    add("--interval", "of the readings, or `change`", dest="interval_s", type=_interval_s, metavar="MINUTES")
    add(
        "--max-hold",
        "the longest that a value logged on change holds",
        dest="max_hold_hours",
        type=positive,
        metavar="HOURS",
    )
    add("--duplicates", "what to keep of two values for one time", choices=["first", "last", "mean"])

    add_names("--node-column", "node_columns", "a column that names the node, the substation's first")
    add("--name-by-file", "each file or sheet has nodes of its own", action="store_true")
    add("--sum-feeders", "add a node for each substation", action="store_true")
    add(
        "--rename",
        "rename a node; may be repeated",
        dest="renames",
        action="append",
        type=_renaming,
        metavar="OLD=NEW",
    )

    add_names("--column", "columns", "a column or channel of load, all others being left out")
    add_names("--ignore", "ignore", "a column or channel to leave out")
    add_names("--import", "imports", "a column or channel to add")
    add_names("--export", "exports", "a column or channel to subtract")
    add("--tidy", "each column is a node in kW, whatever its name", action="store_true")
    add("--unit", ", ".join(_UNITS.values()), type=_unit)
    add("--cumulative", "whether energy is a running count", action=argparse.BooleanOptionalAction)
    add("--rollover", "where a running count goes back to zero", type=positive, metavar="COUNT")
    add(
        "--scale",
        "multiplies the load; -1 turns its sign; may be repeated",
        dest="scales",
        action="append",
        type=_scale,
        metavar="[NODE=]FACTOR",
    )
    add(
        "--line-voltage",
        "between phases, for three-phase amps",
        dest="line_voltage_v",
        type=positive,
        metavar="V",
    )
    add("--voltage", "from phase to neutral, for amps", dest="voltage_v", type=positive, metavar="V")
    add("--phases", "how many phases carry the stated current", type=int, choices=[1, 2, 3])
    add("--power-factor", "for amps and volt-amperes", type=_power_factor, metavar="PF")


def _power_factor(text: str) -> float:
    if (value := positive(text)) > 1:
        raise argparse.ArgumentTypeError("must be at most 1")
    return value


def _scale(text: str) -> tuple[str, float]:
    node, _, factor = text.rpartition("=")
    if not 0 < abs(number(factor)) < inf:
        raise argparse.ArgumentTypeError(f"{factor!r} is zero or no number")
    return node, float(factor)


def _interval_s(text: str) -> int:
    if text == "change":
        return ON_CHANGE
    if not 1 <= (seconds := 60 * positive(text)) <= 3600:
        raise argparse.ArgumentTypeError(f"{text!r} minutes is not between a second and an hour")
    return round(seconds)


def _unit(text: str) -> Unit:
    if text.lower() not in _UNITS:
        raise argparse.ArgumentTypeError(f"{text!r} is not one of {', '.join(_UNITS.values())}")
    return _UNITS[text.lower()]


def _renaming(text: str) -> tuple[str, str]:
    old, _, new = text.rpartition("=")
    if not (old and new):
        raise argparse.ArgumentTypeError(f"{text!r} is not like OLD=NEW")
    return old, new
