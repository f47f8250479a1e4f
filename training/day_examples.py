"""Examples for the day network, made by the code that the agent runs, for several series at once."""

from collections import defaultdict

import numpy as np

from feedercast.forecast.batch import rows_of
from feedercast.forecast.calendar import CalendarDay
from feedercast.forecast.neural.day_ahead import DayAheadModel
from feedercast.forecast.neural.day_features import day_inputs
from feedercast.forecast.neural.weather_effects import TEMPERATURE
from training.corpus import Series, weather_forecasts
from training.examples import WARM_UP_DAYS, example_of, joined, some_of, weighed

SERIES_AT_ONCE = 20
LENGTHS_DAYS = (15, 30, 45, 60, 80, 100, 100, 120, 150, 170, 220, 450, 600)
LEADS_DAYS, LEAD_SHARES = (0, 1, 2, 4, 6, 12), (0.82, 0.1, 0.025, 0.022, 0.021, 0.012)
# Of a longer series, only about this many ordinary days are taken. Hard days are all taken, and count more.
MOST_DAYS, HARD_DAY_WEIGHT = 200, 2
HOTTEST_SHARE, HOT_C = 0.05, 22  # a hard day's mean temperature is beyond both


def day_examples(series, weather_by_lead, leads, chances, rng):
    """Learn the series day by day, and after each forecast the day that is `leads` later.

    `chances` is [with weather and without, series, days]: that a day is taken if it is forecast. Gives a
    set of examples for each of the first two axes, in which `day` says which day each one is of.
    """
    calendar = _table([np.array(each.days, np.int32) for each in series], len(leads), "edge")
    loads_kw = _table([each.load_kw for each in series], len(leads))
    model, found = DayAheadModel.start(len(series)), defaultdict(list)

    def fits_of(index, lead):
        coming = weather_by_lead[lead][:, index : index + lead + 1]
        return model.fits(CalendarDay.of(calendar[:, index + lead]), model.weather_windows(coming)[:, -1])

    for index, lead in enumerate(leads):
        today, target = fits_of(index, 0), index + lead
        if target < len(leads):
            fits = fits_of(index, lead) if lead else today
            is_usable = (model.history.count > 0) & (np.isnan(loads_kw[:, target]).sum(axis=1) <= 4)
            is_aided = fits.aided.has_weather if fits.aided else np.zeros(len(series), bool)
            is_taken = is_usable & (rng.random(chances.shape[:2]) < chances[..., target])
            tracks = (fits, is_taken[0] & is_aided), (fits._replace(aided=None), is_taken[1])
            for track, (each, is_row) in enumerate(tracks):
                if len(rows := np.flatnonzero(is_row)):
                    labels = {"series": rows, "day": np.full(len(rows), target)}
                    found[track].append(_examples(model, each, rows, loads_kw[rows, target]) | labels)
        model = model.learn(today.day, loads_kw[:, index], today.lesson())
    return [_by_series(joined(found[track]), len(series)) for track in range(2)]


def _examples(model, fits, rows, actual_kw):
    parts = (rows_of(part, rows) for part in (fits, model.special_days, model.extremes))
    features, centre_kw, scale_kw, _ = day_inputs(*parts)
    row_kw = np.column_stack([actual_kw, np.nanmax(actual_kw, axis=1)])
    return example_of(features, centre_kw, scale_kw, row_kw) | {
        "peak_step": np.int32(np.nanargmax(actual_kw, axis=1))
    }


def _by_series(examples, count):
    series = examples.pop("series", None)
    return [some_of(examples, series == row) for row in range(count)]


def _table(tables, days, mode="constant"):
    """Series that end early are continued with NaN, or with their last day."""
    more = {"constant_values": np.nan} if mode == "constant" else {}
    return np.array(
        [np.pad(each, [(0, days - len(each))] + [(0, 0)] * (each.ndim - 1), mode, **more) for each in tables]
    )


def draw_day_examples(corpus, rng, most):
    """For some random series of one length, each one's kind and examples: about `most` in all."""
    days = min(rng.choice(LENGTHS_DAYS), max(most // 3, 10))
    drawn = [corpus.draw(rng, days) for _ in range(min(SERIES_AT_ONCE, max(2 * most // days, 3)))]
    found = []
    for lacks_weather in (True, False):  # apart, as weather takes most of the time
        if group := [each for each in drawn if np.isnan(each[1].weather).all() == lacks_weather]:
            kinds, series = zip(*group, strict=True)
            found += zip(kinds, _drawn_examples(rng, series, days, 1 if lacks_weather else 0.5), strict=True)
    return found


def _drawn_examples(rng, series, days, share_without_weather):
    forecasts = zip(*(weather_forecasts(rng, each.weather, LEADS_DAYS) for each in series), strict=True)
    weather = {
        lead: np.float32(_table(tables, days)) for lead, tables in zip(LEADS_DAYS, forecasts, strict=True)
    }
    is_special = _table(
        [np.array([day.holiday and day.occasion > 0 for day in each.days]) for each in series], days, "edge"
    )
    # By the forecast, which is an input: choosing days by what they turned out to be would bias the network.
    daily_c = np.nan_to_num(weather[0][:, :, TEMPERATURE].mean(axis=-1))
    is_hot = daily_c > np.maximum(np.quantile(daily_c, 1 - HOTTEST_SHARE, axis=1, keepdims=True), HOT_C)
    is_hard = np.array([is_special | is_hot, is_special])
    usual = min(MOST_DAYS / days, 1)
    chances = np.where(is_hard, 1, np.array([usual, usual * share_without_weather])[:, None, None])
    tracks = day_examples(series, weather, rng.choice(LEADS_DAYS, days, p=LEAD_SHARES), chances, rng)
    for row, both in enumerate(zip(*tracks, strict=True)):
        sets = [weighed(each) for each in both]
        for examples, is_hard_day in zip(sets, is_hard[:, row], strict=True):
            if examples:
                examples["weight"][is_hard_day[examples.pop("day")]] *= HARD_DAY_WEIGHT
        yield joined(sets)


def held_out_day_examples(source):
    """Each series after its first weeks, a day ahead. Weather is as observed."""
    series = [Series(source.timezone, source.days, load_kw, source.weather) for load_kw in source.loads_kw]
    days = len(source.days)
    weather = np.float32([source.weather] * len(series))
    chances = np.broadcast_to(np.arange(days) > WARM_UP_DAYS, (2, len(series), days))
    tracks = day_examples(series, {0: weather}, [0] * days, chances, np.random.default_rng(0))
    levels_kw = [
        np.abs(load_kw[~np.isnan(load_kw)]).mean() if np.isfinite(load_kw).any() else 1
        for load_kw in source.loads_kw
    ]
    return {
        name: joined(map(weighed, sets, levels_kw))
        for name, sets in zip(("with weather", "without weather"), tracks, strict=True)
    }
