"""What a file of readings says, on a regular grid of half-hours."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import ClassVar

import pandas as pd

from feedercast.slots import Floats
from feedercast_sim.readers.method import Method


@dataclass(frozen=True)
class Measured:
    """What a file has of a node beside its kW. NaN is a gap.

    Each array has a row for each half-hour. It has three columns, for L1, L2 and L3, where the file has
    the phases, and otherwise one.
    """

    ARRAYS: ClassVar = ("phase_kw", "current_a", "apparent_kva", "line_voltage_v")

    phase_kw: Floats | None = None  # always three columns
    current_a: Floats | None = None  # in each phase, even if there is one column
    apparent_kva: Floats | None = None  # the sum of its columns is the node's
    line_voltage_v: Floats | None = None  # line to line; √3 times what was measured to neutral
    kw_per_amp: float | None = None  # if the load was made from amps: the kW of one amp in every phase
    kw_per_kva: float | None = None  # if it was made from kVA
    is_nominal: bool = False  # no volts or power factor were known, so only the amps or kVA mean anything

    def with_rows(self, pick: Callable[[Floats], Floats]) -> "Measured":
        given = {name: values for name in self.ARRAYS if (values := getattr(self, name)) is not None}
        return replace(self, **{name: pick(values) for name, values in given.items()})  # type: ignore[arg-type]

    def scaled(self, factor: float) -> "Measured":
        """For a load that has grown by this factor, at the same voltage."""
        return replace(self.with_rows(lambda values: factor * values), line_voltage_v=self.line_voltage_v)


@dataclass(frozen=True)
class Readings:
    """Frames have a column of average kW per node, and a regular index of UTC starts. NaN is a gap."""

    load_kw: pd.DataFrame  # half-hourly
    timezone: str | None  # as given, or as the file implies
    understood: tuple[str, ...]  # lines for the user to check
    fine_kw: pd.DataFrame | None = None  # at the file's own interval, if that is finer
    measured: Mapping[str, Measured] = field(default_factory=dict)  # with the rows of `load_kw`
    all_nodes: tuple[str, ...] = ()  # in the file, of which `--node` may have chosen some
    method: Method = field(default_factory=Method)

    def of_nodes(self, nodes: Sequence[str]) -> "Readings":
        fine_kw = None if self.fine_kw is None else self.fine_kw[list(nodes)]
        return replace(self, load_kw=self.load_kw[list(nodes)], fine_kw=fine_kw)
