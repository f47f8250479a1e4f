"""A recommended battery as a config and a file of load, which `feedercast replay` plays as it was tried."""

import re
import shlex
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import msgspec
import pandas as pd
import tomli_w

from feedercast.config.section import Section
from feedercast_sim.simulation.case import Case

FILES = ("battery-*/site.toml", "battery-*/load.csv")
# These are written even at their defaults, since the size rests on them.
_STATED = ("soc_min", "soc_max", "round_trip_efficiency", "objective", "peak_goal", "control", "risk")


def config_text(case: Case) -> str:
    """Of a battery, its node and any above that. It is in shadow mode, which a replay ignores."""
    config = case.config
    battery = _changed(case.battery) | {name: getattr(case.battery, name) for name in _STATED}
    battery |= {"node": _as_id(case.battery.node), "shadow": True}
    if case.battery.upstream:
        battery["upstream"] = list(map(_as_id, case.battery.upstream))
    tables = [
        ("site", {"id": _as_id(config.site.id), "timezone": config.site.timezone}),
        *(("nodes", _changed(node) | {"id": _as_id(node.id)}) for node in config.nodes),
        ("forecast", _changed(config.forecast)),
        ("battery", battery),
    ]
    text = "\n".join(tomli_w.dumps({name: table}) for name, table in tables if table)
    return text.replace("\n[nodes]\n", "\n[[nodes]]\n")  # as a list, tomli_w would write them inline


def write(case: Case, folder: Path) -> None:
    """The load is that which counts against the rating, with its growth and without what was excluded."""
    slots = range(case.origin, case.played.stop)
    table = pd.DataFrame({_as_id(node): case.fine_load_kw(node, slots).ravel() for node in case.metered_kw})
    interval = pd.Timedelta(minutes=30) * len(slots) / len(table)
    table.index = pd.date_range(case.times(slots[:1])[0], periods=len(table), freq=interval).tz_convert("UTC")
    folder.mkdir()
    (folder / "site.toml").write_text(config_text(case), encoding="utf-8")
    table.to_csv(
        folder / "load.csv", index_label="time", date_format="%Y-%m-%dT%H:%M:%SZ", lineterminator="\n"
    )


def command(folder: Path, flags: Sequence[str]) -> str:
    words = ["replay", folder / "load.csv", "--tidy", "--config", folder / "site.toml", *flags]
    return shlex.join(["feedercast", *map(str, words)])


def _changed(section: Section) -> dict[str, Any]:
    """The keys that differ from their defaults."""
    values = ((field, getattr(section, field.name)) for field in msgspec.structs.fields(section))
    return {field.encode_name: _plain(value) for field, value in values if value != field.default}


def _plain(value: object) -> object:
    if isinstance(value, Section):
        return _changed(value)
    return list(map(_plain, value)) if isinstance(value, tuple) else value


def _as_id(name: str) -> str:
    """A file may give a name that no topic could have, or that a spreadsheet would run."""
    return re.sub(r"[/+#\x00-\x1f\x7f-\x9f]|^\s*[=@-](?!\d+$)", "_", name)[:100]
