"""The Python API's edge: pandas objects to half-hours, and forecasts back to DataFrames and figures."""

from collections.abc import Iterable, Sequence
from html import escape
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa

from feedercast.errors import UserError
from feedercast.slots import DAY_STEPS, STEP_S
from feedercast_sim.planning.answer import NodeForecast, ranked
from feedercast_sim.planning.backtest import Reliability, Trial
from feedercast_sim.planning.findings import shared_warnings, too_few_for_backtest
from feedercast_sim.planning.series import NO_VALUES, Series
from feedercast_sim.planning.tables import Layout, trial_rows
from feedercast_sim.report.figure import BAND, BLUE, INK, RED

_STEP = pd.Timedelta(seconds=STEP_S)
_EPOCH = pd.Timestamp(0, tz="UTC")
_PLOTTED_PAST = pd.Timedelta(days=7)


class Forecasts(NamedTuple):
    """The files of `feedercast forecast`, with local times. Nodes come in order of risk."""

    forecast: pd.DataFrame  # a row per node and half-hour
    peaks: pd.DataFrame  # a row per node and day
    risk: pd.DataFrame  # a row per node; one that could not be forecast has no figures

    def plot(self, node: str | None = None, load_kw: pd.Series | None = None) -> Any:
        """A Plotly figure of a node's half-hours, by default the riskiest's, after any of its readings."""
        import plotly.graph_objects as go  # slow to import

        node = self.forecast.node.iloc[0] if node is None else str(node)
        if (rows := self.forecast[self.forecast.node == node]).empty:
            raise UserError(f"there is no forecast of {node!r}")
        edge = {"x": rows.time, "mode": "lines", "line_width": 0, "name": "90% interval"}
        figure = go.Figure(
            layout={"title": escape(node), "yaxis_title": "power (kW)", "template": "plotly_white"}
        )
        figure.add_scatter(y=rows.q05, showlegend=False, **edge)
        figure.add_scatter(y=rows.q95, fill="tonexty", fillcolor=BAND, **edge)
        figure.add_scatter(x=rows.time, y=rows.q50, name="forecast", line_color=BLUE)
        if load_kw is not None:
            shown_kw = load_kw[load_kw.index >= rows.time.iloc[0] - _PLOTTED_PAST].tz_convert(rows.time.dt.tz)
            figure.add_scatter(x=shown_kw.index, y=shown_kw, name="load", line_color=INK)
        risk = self.risk[self.risk.node == node].iloc[0]
        rating_kw = risk.rating_kw if risk.direction == "import" else -risk.export_rating_kw
        if np.isfinite(rating_kw):
            figure.add_hline(rating_kw, line={"color": RED, "dash": "dash"}, annotation_text="rating")
        return figure


class Backtest(NamedTuple):
    trials: pd.DataFrame  # `backtest.csv`: a row for each past forecast and rating
    reliability: pd.DataFrame  # for each band of chances, the mean chance given and how often it came true


def as_forecasts(layout: Layout, nodes: Iterable[NodeForecast]) -> Forecasts:
    by_id = {node.answer.id: node for node in nodes}
    answers = ranked(node.answer for node in by_id.values())
    zone = layout.request.days.timezone
    details = [(each, detail) for each in answers if (detail := by_id[each.id].detail)]
    return Forecasts(
        _frame([layout.half_hours(*each) for each in details], zone),
        _frame([layout.days(*each) for each in details], zone),
        _frame([layout.risks(answers, shared_warnings(layout.request))], zone),
    )


def as_backtest(trials: Sequence[Trial], timezone: str, day_count: int) -> Backtest:
    if not trials:
        headline, detail, _ = too_few_for_backtest(day_count)
        raise UserError(f"{headline} {detail}")
    reliability = Reliability()
    reliability.add(trials)
    return Backtest(_frame([trial_rows(trials)], timezone), reliability.table())


def _frame(batches: Sequence[pa.RecordBatch], timezone: str) -> pd.DataFrame:
    frame: pd.DataFrame = pa.Table.from_batches(batches).to_pandas()
    return frame.assign(
        **{str(name): frame[name].dt.tz_convert(timezone) for name in frame.select_dtypes("datetimetz")}
    )


def times_of(slots: range) -> pd.DatetimeIndex:
    return pd.date_range(_EPOCH + slots.start * _STEP, periods=len(slots), freq=_STEP, name="time")


def by_slot(frame: pd.DataFrame, name: str) -> pd.DataFrame:
    """Half-hourly means. A value holds for the frame's usual interval, up to a day."""
    if not isinstance(frame, pd.DataFrame) or frame.empty or frame.columns.map(str).has_duplicates:
        raise UserError(f"{name}: expected a DataFrame with some rows, and columns of different names")
    table = _means(frame).set_axis(frame.columns.map(str), axis=1)
    steps = int(min(pd.Series(np.diff(table.index)).mode().min(), DAY_STEPS)) if len(table) > 1 else 1
    held = pd.concat([table.set_axis(table.index + later) for later in range(steps)])
    return held.loc[~held.index.duplicated()].sort_index()


def as_series(values: pd.Series) -> Series:
    """Half-hourly means, from the first time in the index to the last."""
    if not isinstance(values, pd.Series):
        raise UserError("expected a Series, indexed by times with a time zone")
    means = _means(values.to_frame())[0]
    if means.empty:
        return NO_VALUES
    return Series(int(means.index[0]), means.reindex(range(means.index[0], means.index[-1] + 1)).to_numpy())


def _means(frame: pd.DataFrame) -> pd.DataFrame:
    """By slot, in order."""
    if not isinstance(times := frame.index, pd.DatetimeIndex) or times.tz is None or times.hasnans:
        raise UserError("expected an index of times with a time zone; see `tz_localize`")
    try:
        values = frame.to_numpy(dtype=float, na_value=np.nan)
    except (TypeError, ValueError) as error:
        raise UserError(f"expected columns of numbers: {error}") from None
    finite = pd.DataFrame(np.where(np.isfinite(values), values, np.nan))
    return finite.groupby(np.asarray((times - _EPOCH) // _STEP)).mean()
