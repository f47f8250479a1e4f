"""Whether midnight's forecasts keep their coverage on days that are known beforehand to be hard.

The days are chosen by the calendar or the temperature. Choosing by the load would fail even a true forecast.
"""

from dataclasses import replace
from datetime import date

import pandas as pd

from benchmarks.results.cases import Case
from benchmarks.results.forecast_scores import Forecasts, cover90, readings_in, with_forecast

HOT_SHARE = 0.05


def christmas_cover90(case: Case, load_kw: pd.DataFrame, forecasts: Forecasts) -> float | None:
    """None if the case scores no Christmas Day."""
    days = (date(year, 12, 25) for year in range(case.first.year, case.last.year + 1))
    spans = [replace(case, first=day, last=day).days()[0] for day in days if case.first <= day <= case.last]
    return cover90(with_forecast(readings_in(spans, load_kw), forecasts.day_ahead)) if spans else None


def hot_peaks_missed(
    case: Case, load_kw: pd.DataFrame, temperature_c: pd.Series, forecasts: Forecasts
) -> pd.Series:
    """Whether each node's peak was over the 95% quantile, on each of the days of highest mean temperature."""
    days = case.days()
    mean_c = pd.Series([temperature_c.reindex(day).mean() for day in days])
    hottest = [days[number] for number in mean_c.nlargest(round(HOT_SHARE * len(days))).index]
    peaks = readings_in(hottest, load_kw).groupby(["node", "issued"]).load_kw.max().reset_index()
    rows = with_forecast(peaks, forecasts.peaks)
    return rows.load_kw > rows.q95
