"""The forecasts as the tables that the command writes and the Python API returns: see docs/analyse.md."""

from collections.abc import Sequence
from dataclasses import dataclass
from datetime import datetime
from functools import cached_property
from typing import Self

import numpy as np
import pyarrow as pa

from feedercast.config import Config
from feedercast.limits import SIGNS
from feedercast.outputs import QUANTILE_NAMES
from feedercast.slots import STEP_S, Floats
from feedercast_sim.planning.answer import SHOWN, Answer, Detail
from feedercast_sim.planning.backtest import Trial
from feedercast_sim.planning.run import Request
from feedercast_sim.report.tables import without_nominal_kw

_TIME = pa.timestamp("us", "UTC")
_TEXT_COLUMNS = ("node", "direction", "set_aside", "warnings", "unit", "worst_phase")
_TYPES = {
    **dict.fromkeys(_TEXT_COLUMNS, pa.string()),
    **dict.fromkeys(("last_reading", "riskiest_time", "passed_time"), _TIME),
    "riskiest_date": pa.date32(),
}


@dataclass(frozen=True)
class Layout:
    """All nodes have the same columns, which depend on how any of them is rated."""

    request: Request
    is_rated: bool
    is_thermal: bool
    has_units: bool  # other than kW

    @classmethod
    def of(cls, config: Config, request: Request) -> Self:
        units = set[str]().union(*(node.rating_units() for node in config.nodes))
        return cls(request, bool(units), any(node.transformer for node in config.nodes), bool(units - {"kw"}))

    def half_hours(self, node: Answer, detail: Detail) -> pa.RecordBatch:
        columns = _quantiles(node, detail.quantiles_kw)
        blank = np.full(len(detail.p_peak), np.nan)
        columns["p_peak"] = detail.p_peak
        if self.is_rated:
            columns["p_overload"] = detail.risk.p_each if detail.risk else blank
        if self.is_thermal:
            columns |= _three("hot_spot_{}_c", detail.heat.each_c.T if detail.heat else [blank] * 3)
            for way, spare_kw in zip(
                SIGNS, detail.heat.spare if detail.heat else (blank, blank), strict=True
            ):
                columns[f"spare_{way}"] = spare_kw / _kw_per_unit(node)
        return self._batch(node, "time", self._times, columns)

    def days(self, node: Answer, detail: Detail) -> pa.RecordBatch:
        columns = _quantiles(node, detail.peaks_kw)
        blank = np.full(len(detail.peaks_kw), np.nan)
        if self.is_rated:
            columns["p_overload"] = detail.risk.p_daily if detail.risk else blank
        columns |= _three("export_{}", detail.exports_kw[:, SHOWN].T / _kw_per_unit(node))
        if self.is_thermal:
            columns |= _three("hot_spot_{}_c", detail.heat.daily_c.T if detail.heat else [blank] * 3)
        return self._batch(node, "date", pa.array(self.request.dates), columns)

    def risks(self, answers: Sequence[Answer], warnings: Sequence[str]) -> pa.RecordBatch:
        """`warnings` hold for every node."""
        rows = [without_nominal_kw(self._risk_row(answer, warnings), answer.basis) for answer in answers]
        return pa.record_batch(
            {
                name: pa.array([row[name] for row in rows], _TYPES.get(name, pa.float64()), from_pandas=True)
                for name in rows[0]
            }
        )

    def _risk_row(self, node: Answer, warnings: Sequence[str]) -> dict[str, object]:
        riskiest: datetime | None = node.riskiest_time if node.is_judged else None
        sentences = [*(each.sentence for each in node.caveats), *(warnings if node.is_forecast else ())]
        return {
            "node": node.id,
            "rating_kw": node.rating_kw,
            "p_overload": node.p_overload,
            "export_rating_kw": node.export_rating_kw,
            "p_export_overload": node.p_export_overload,
            "riskiest_date": riskiest and riskiest.date(),
            **_three("peak_{}_kw", node.peak_kw),
            "last_reading": node.last_reading,
            "direction": node.direction if node.is_forecast else None,
            "riskiest_time": riskiest,
            "excess_kw": node.excess_kw,
            "overload_hours": node.overload_hours,
            **_three("export_peak_{}_kw", node.export_kw),
            **(_three("hot_spot_{}_c", node.hot_spot_c) if self.is_thermal else {}),
            **node.basis.columns(rating=node.limit_kw, peak=node.flow_kw[1], excess=node.excess_kw),
            "passed_time": node.passed and node.passed.time,
            "passed_kw": node.passed and node.passed.flow_kw,
            "set_aside_hours": node.set_aside.hours,
            "set_aside": node.set_aside.words or None,
            "warnings": " ".join(sentences) or None,
        }

    def _batch(self, node: Answer, key: str, when: pa.Array, columns: dict[str, Floats]) -> pa.RecordBatch:
        count = len(when)
        figures = {name: pa.array(values, pa.float64(), from_pandas=True) for name, values in columns.items()}
        if self.has_units:
            figures["unit"] = pa.repeat("kW" if node.basis.has_kw else node.basis.unit, count)
        return pa.record_batch({"node": pa.repeat(node.id, count), key: when, **figures})

    @cached_property
    def _times(self) -> pa.Array:
        return _times_of(self.request.coming)


def trial_rows(trials: Sequence[Trial]) -> pa.RecordBatch:
    columns = dict(zip(Trial._fields, zip(*trials, strict=True), strict=True))
    arrays = {name: pa.array(values, from_pandas=True) for name, values in columns.items()}
    blanks = {name: each.cast(pa.float64()) for name, each in arrays.items() if each.null_count == len(each)}
    return pa.record_batch(arrays | blanks | {"issued": _times_of(columns["issued"])})


def _times_of(slots: Sequence[int]) -> pa.Array:
    return pa.array(np.array(slots) * STEP_S * 10**6, _TIME)


def _three(pattern: str, values: "Floats | Sequence[Floats] | Sequence[float]") -> dict[str, Floats]:
    return dict(zip((pattern.format(QUANTILE_NAMES[level]) for level in SHOWN), values, strict=True))  # type: ignore[arg-type]


def _kw_per_unit(node: Answer) -> float:
    """Half-hours and days are in kW, unless the node's kW rest on no real voltage or power factor."""
    return 1.0 if node.basis.has_kw else node.basis.kw_per_unit


def _quantiles(node: Answer, quantiles_kw: Floats) -> dict[str, Floats]:
    return dict(zip(QUANTILE_NAMES, quantiles_kw.T / _kw_per_unit(node), strict=True))
