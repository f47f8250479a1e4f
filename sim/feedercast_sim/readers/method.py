"""How each node was read, so that `forecast --state` can tell whether two runs read it alike."""

import hashlib
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import msgspec

from feedercast_sim.readers.layout import Layout, Series

# The keys of a layout that change a reading's value or time, and need no more than comparing.
_PLAIN_FLAGS = {
    "--decimal": "decimal",
    "--time-column": "time_columns",
    "--dates": "dates",
    "--stamp": "stamp",
    "--duplicates": "duplicates",
}
# Likewise, but leaving one of these out is a choice too.
_OPTIONAL_FLAGS = {
    "--missing": "missing",
    "--interval": "interval_s",
    "--max-hold": "max_hold_hours",
    "--rollover": "rollover",
}


class Setting(NamedTuple):
    stated: str  # by the flags, a saved layout or the config
    used: str  # once the file had said the rest; empty if it had no bearing

    def differs_from(self, other: "Setting") -> bool:
        """A flag that only states what was found before is no change, nor is a file that says otherwise."""
        return self.stated != other.stated and self.used != other.used and bool(self.used and other.used)


Settings = Mapping[str, Setting]  # by flag


class Origin(NamedTuple):
    """A node's part of one table."""

    layout: Layout  # complete
    has_zone: bool  # its times state their own
    series: Sequence[Series]


@dataclass(frozen=True)
class Method:
    """The default is that of readings that came as kW, with a zone."""

    stated: Layout = field(default_factory=Layout)
    origins: Mapping[str, Sequence[Origin]] = field(default_factory=dict)  # by node

    def settings(self, node: str) -> Settings:
        """For a node that the file lacks, those that would hold for any node.

        Volts and the power factor are left out, because kept amps and kVA can be converted again.
        """
        if not self.origins:
            return {}
        stated, is_in_file = self.stated, node in self.origins
        origins = self.origins.get(node) or [
            each._replace(series=each.layout.series) for each in next(iter(self.origins.values()))
        ]
        layouts = [each.layout for each in origins]
        loads = [series for each in origins for series in each.series if series.is_load]
        zones = (e.layout.file_timezone or e.layout.timezone or "UTC" for e in origins if not e.has_zone)
        scale = f"{stated.scales.get(node, stated.scales.get('', 1)):.12g}"
        listed = [each for each in loads if each in self._listed]
        columns = (each.label if each.sign > 0 else f"minus {each.label}" for each in loads)
        settings = {
            "--scale": Setting(_words([stated.scales.get("")]), scale),
            "--scale NODE=": Setting(_words([stated.scales.get(node)]), scale if is_in_file else ""),
            "--timezone": Setting(_words([stated.file_timezone or stated.timezone]), _words(zones)),
            "--unit": Setting(
                _words([stated.unit, *(each.unit for each in listed)]), _words(each.unit for each in loads)
            ),
            "--cumulative": Setting(
                _words([stated.cumulative, *(each.cumulative for each in listed)]),
                _words(each.cumulative for each in loads),
            ),
            "--column": Setting(self._choice_of_columns, _words(columns) if is_in_file else ""),
        }
        for flag, key in (_PLAIN_FLAGS | _OPTIONAL_FLAGS).items():
            used = _words(getattr(each, key) for each in layouts)
            unset = "unset" if flag in _OPTIONAL_FLAGS else ""
            settings[flag] = Setting(_words([getattr(stated, key)]), used or unset)
        return settings

    @cached_property
    def _listed(self) -> frozenset[Series]:
        return frozenset(self.stated.series)

    @cached_property
    def _choice_of_columns(self) -> str:
        """A digest, as a layout may list thousands."""
        keys = ("columns", "ignore", "imports", "exports", "tidy", "series")
        return hashlib.sha256(msgspec.json.encode([getattr(self.stated, key) for key in keys])).hexdigest()


def _words(values: Iterable[object]) -> str:
    """The different ones that are set, in order."""
    flat = (each for value in values for each in (value if isinstance(value, tuple) else [value]))
    texts = {f"{each:.12g}" if isinstance(each, float) else str(each) for each in flat if each is not None}
    return ", ".join(sorted(texts))
