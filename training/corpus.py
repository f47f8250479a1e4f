"""Random series to train on: real and synthetic load, varied at each draw, with its weather."""

from datetime import date
from typing import NamedTuple

import numpy as np

from feedercast.forecast.calendar import CalendarDay
from feedercast.forecast.neural.weather_effects import IRRADIANCE, TEMPERATURE, WIND
from training import plant, synthetic
from training.sources import calendar
from training.synthetic import World, log_uniform
from training.weather_errors import GROWTH_PER_DAY, as_forecast, wander


class Kind(NamedTuple):
    share: float  # of the series, whatever the size of its source
    p_solar: float  # that solar generation is added to a series
    p_weather: float  # that a series which has weather comes with it
    p_closures: float = 0.03


# `Corpus` has a method for each.
KINDS = {
    "real_home": Kind(0.135, 0.08, 0.2),
    "real_feeder": Kind(0.135, 0.15, 0.4),
    "zone": Kind(0.12, 0.25, 0.85),
    "mixed_years": Kind(0.045, 0.2, 0),
    "dutch": Kind(0.05, 0.2, 0.7),
    "solar_homes": Kind(0.035, 0, 0.7),
    "campus": Kind(0.035, 0.1, 0.3, 0.4),
    "business": Kind(0.035, 0.1, 0.3, 0.35),
    "national": Kind(0.045, 0.15, 0.5),
    "synthetic_home": Kind(0.05, 0.08, 0.1),
    "synthetic_feeder": Kind(0.04, 0.15, 0.25),
    "synthetic_district": Kind(0.11, 0.4, 0.6),
    "synthetic_workplace": Kind(0.03, 0.15, 0.2, 0.7),
    "with_plant": Kind(0.085, 0.08, 0.15, 0.1),
    "with_wind_farm": Kind(0.05, 0.35, 0.75),
}
WIND_ERROR_MS = 1.2  # the standard deviation of a forecast on its day of issue; our assumption


class Series(NamedTuple):
    timezone: str
    days: list[CalendarDay]
    load_kw: np.ndarray  # [days, 48]
    weather: np.ndarray  # [days, kinds, 48], NaN where there is none
    listed: tuple[date, ...] = ()  # the closures of which the forecaster is told


class Corpus:
    def __init__(self, sources):
        self.sources = sources

    def draw(self, rng, count):
        """A kind, and up to `count` days of it with faults. The weather is observed, partial or absent."""
        kind = str(rng.choice(list(KINDS), p=[each.share for each in KINDS.values()]))
        series = getattr(self, f"_{kind}")(rng, count)
        if rng.random() < KINDS[kind].p_closures:
            series = _with_closures(rng, series)
        load, weather = series.load_kw, series.weather.copy()
        # The real sets have few holidays and heatwaves, which the network must not take for all there are.
        if not kind.startswith(("synthetic", "with")) and rng.random() < 0.65:
            load = plant.with_occasions(rng, load, series.days, 0.1)
        if not kind.startswith("with") and rng.random() < 0.4:
            load = plant.with_heat(rng, load, weather[:, TEMPERATURE])
        if rng.random() < KINDS[kind].p_solar:
            if np.isnan(weather[:, IRRADIANCE]).mean() > 0.5:
                weather[:, IRRADIANCE] = World(rng, series.days).weather[:, IRRADIANCE]
            size_kw = log_uniform(rng, 0.15, 5) * np.nanmean(np.abs(load))
            load = load - size_kw * synthetic.solar_output(rng, weather[:, IRRADIANCE])
        if kind != "with_wind_farm":  # wind that says nothing of the load comes with much of the weather
            weather[:, WIND] = synthetic.wind_speed_ms(rng, load.shape) if rng.random() < 0.25 else np.nan
        weather = _as_supplied(rng, weather) if rng.random() < KINDS[kind].p_weather else weather * np.nan
        return kind, series._replace(load_kw=synthetic.disturb(rng, load), weather=weather)

    def _span(self, rng, name, count, turn):
        """A mostly complete stretch of one real series, moved along the clock by `turn` half-hours."""
        source = self.sources[name]
        while True:
            load = source.loads_kw[rng.integers(len(source.loads_kw))]
            known = np.flatnonzero(~np.isnan(load).all(axis=1))
            first = known[rng.integers(max(len(known) - count, 1))] if len(known) else 0
            span = slice(first, min(first + count, known.max(initial=0) + 1))
            if np.mean(np.abs(load[span]) > 0) > 0.6:
                weather = np.stack([np.roll(source.weather[span, kind], turn) for kind in range(3)], axis=1)
                return Series(source.timezone, source.days[span], np.roll(load[span], turn), weather)

    def _metered(self, rng, name, count):
        series = self._span(rng, name, count, rng.integers(-3, 4))
        load = series.load_kw
        if rng.random() < 0.3:  # as a smaller place would be
            load = synthetic.roughen(rng, load, log_uniform(rng, 0.005, 0.05))
        return series._replace(load_kw=load)

    def _zone(self, rng, count):
        return self._metered(rng, "zones", count)

    def _mixed_years(self, rng, count):
        """A sum of zones from different times. All share their days, which the network would memorise."""
        source, series = self.sources["zones"], self._zone(rng, count)
        total = series.load_kw / np.nanmean(series.load_kw)
        count = len(series.days)
        for _ in range(rng.integers(1, 3)):
            shift = 364 * rng.integers(1, 4) + 7 * rng.integers(-5, 6)
            days = (series.days[0].ordinal - source.days[0].ordinal + shift + np.arange(count)) % (4 * 364)
            days -= 14 * np.array([source.days[day].occasion != 0 for day in days])
            other = source.loads_kw[rng.integers(len(source.loads_kw)), days]
            if np.mean(other > 0) > 0.95:
                total = total + rng.uniform(0.4, 1.2) * other / np.nanmean(other)
        return series._replace(load_kw=total)

    def _dutch(self, rng, count):
        return self._metered(rng, "dutch", count)

    def _solar_homes(self, rng, count):
        series = self._metered(rng, "solar_homes", count)
        return series._replace(load_kw=series.load_kw + rng.uniform(0, 1.5) * np.nanstd(series.load_kw))

    def _campus(self, rng, count):
        return self._metered(rng, "campus", count)

    def _business(self, rng, count):
        return self._metered(rng, "businesses", count)

    def _real_home(self, rng, count):
        series = self._span(rng, "homes", count, _turn(rng))
        load = series.load_kw ** rng.uniform(0.7, 1.1)
        world = World(rng, series.days)
        extra = rng.choice(4, p=[0.45, 0.27, 0.13, 0.15])
        if extra == 1:
            load = synthetic.change_habits(rng, load)
        elif extra == 2:
            load = load + log_uniform(rng, 0.3, 3) * world.timer()
        elif extra == 3:
            load = rng.uniform(0.2, 1) * load + synthetic.home(world)
        return series._replace(load_kw=load)

    def _real_feeder(self, rng, count):
        """A sum of homes. Those moved by whole weeks no longer share the weather, as in a milder place."""
        source = self.sources["homes"]
        first = rng.integers(170, len(source.days) - count)
        moved, total = rng.choice([0, 0, 0.5, 1]), np.zeros((count, 48))
        wanted = round(log_uniform(rng, 3, 60))
        for index in np.concatenate([rng.permutation(len(source.loads_kw)) for _ in range(3)]):
            weeks = rng.integers(-5, 6) if rng.random() < moved else 0
            load = np.roll(source.loads_kw[index], 336 * weeks + rng.integers(-1, 2))[first : first + count]
            if wanted and np.isnan(load).mean() < 0.05:
                total += rng.uniform(0.5, 1.5) * np.where(np.isnan(load), np.nanmean(load), load)
                wanted -= 1
        days = source.days[first : first + count]
        total = np.roll(total, _turn(rng))
        weather = source.weather[first : first + count]
        if rng.random() < 0.35:
            world = World(rng, days)
            other, weather = synthetic.district(world), world.weather
            total += log_uniform(rng, 0.3, 4) * total.mean() * other / other.mean()
        return Series(source.timezone, days, total, weather)

    def _national(self, rng, count):
        """Great Britain's demand, with more or less embedded generation, and a smaller place's noise."""
        source = self.sources["national"]
        first = rng.integers(len(source.days) - count)
        source = source.part(days=slice(first, first + count))
        demand, solar, wind = source.loads_kw
        load = demand + solar + wind
        load = (load / np.nanmean(load)) ** rng.uniform(1, 2)
        load = synthetic.roughen(rng, load, log_uniform(rng, 0.002, 0.04))
        for output, most in ((solar, 0.6), (wind, 0.3)):
            load -= rng.choice([0, rng.uniform(0, most)]) * output / (np.nanmax(output) + 1)
        return Series(source.timezone, source.days, load, source.weather)

    def _synthetic(self, rng, count, make):
        source = self.sources[rng.choice(["national", "national", "homes"])]  # for its calendar
        first = rng.integers(len(source.days) - count)
        world = World(rng, source.days[first : first + count])
        days = source.days[first : first + count]
        return Series(source.timezone, days, plant.with_occasions(rng, make(world), days, 0.2), world.weather)

    def _synthetic_home(self, rng, count):
        series = self._synthetic(rng, count, synthetic.home)
        changed_kw = synthetic.change_habits(rng, series.load_kw)
        return series._replace(load_kw=changed_kw) if rng.random() < 0.6 else series

    def _synthetic_feeder(self, rng, count):
        def feeder(world):
            load = sum(synthetic.home(world) for _ in range(round(log_uniform(rng, 3, 40))))
            return load * np.exp(rng.uniform(0, 0.06) * wander(rng, world.shape, 40))

        return self._synthetic(rng, count, feeder)

    def _synthetic_district(self, rng, count):
        def district(world):
            load = synthetic.district(world)
            if rng.random() < 0.35:
                load = synthetic.with_storage_heating(world, load)
            return synthetic.roughen(rng, load, log_uniform(rng, 0.008, 0.06))

        return self._synthetic(rng, count, district)

    def _synthetic_workplace(self, rng, count):
        def workplace(world):
            return synthetic.roughen(rng, plant.workplace(world), log_uniform(rng, 0.01, 0.08))

        return self._synthetic(rng, count, workplace)

    def _with_plant(self, rng, count):
        """A site's load with one machine or a few, which may dwarf it. Some are generators."""
        sites = [
            self._synthetic_workplace,
            self._campus,
            self._business,
            self._synthetic_district,
            self._dutch,
        ]
        series = sites[rng.choice(len(sites), p=[0.35, 0.2, 0.2, 0.15, 0.1])](rng, count)
        if rng.random() < 0.35:
            series = _with_closures(rng, series)
        world = World(rng, series.days)
        load = series.load_kw / np.nanmean(np.abs(series.load_kw))
        load = load * (rng.random() > 0.08)
        for _ in range(rng.choice([1, 1, 1, 2, 3])):
            machine = rng.choice([plant.cycling, plant.two_state, plant.occasional], p=[0.55, 0.3, 0.15])
            size = log_uniform(rng, 0.1, 4 if rng.random() < 0.85 else 40)
            load = load + size * machine(world) * (-1 if rng.random() < 0.1 else 1)
        return series._replace(load_kw=load)

    def _with_wind_farm(self, rng, count):
        series = [self._zone, self._synthetic_district, self._dutch][rng.choice(3, p=[0.45, 0.45, 0.1])](
            rng, count
        )
        world = World(rng, series.days)
        load = series.load_kw / np.nanmean(np.abs(series.load_kw))
        if rng.random() < 0.25:
            load = load + rng.normal(0, 0.6) * plant.two_state(world)
        weather = series.weather.copy()
        weather[:, WIND] = world.wind_speed_ms * rng.uniform(0.6, 1.2)  # it may be from another height
        return series._replace(
            load_kw=load - log_uniform(rng, 0.15, 20) * plant.wind_farm(world), weather=weather
        )


def _with_closures(rng, series):
    """The forecaster is told of some sites' closures. A few of those make no difference to the load."""
    is_closed = plant.closures(rng, series.days)
    first = date.fromordinal(series.days[0].ordinal)
    load = plant.closed(rng, series.load_kw, is_closed)
    if rng.random() < 0.55:
        return series._replace(load_kw=load)
    listed = tuple(
        date.fromordinal(day.ordinal) for day, is_in in zip(series.days, is_closed, strict=True) if is_in
    )
    days = calendar(first, len(series.days), series.timezone, listed)
    return series._replace(days=days, load_kw=load if rng.random() < 0.9 else series.load_kw, listed=listed)


def _turn(rng):
    """Half-hours by which to move a home's load along the clock."""
    return rng.integers(-4, 5) if rng.random() < 0.8 else rng.integers(-16, 17)


def _as_supplied(rng, weather):
    """From a station that is biased, and may lack a quantity, start late, stop, or be the wrong one."""
    weather = weather.copy()
    weather[:, TEMPERATURE] += rng.normal(0, 1.5)
    weather[:, IRRADIANCE] *= rng.uniform(0.8, 1.15)
    if rng.random() < 0.04:
        weather = weather[rng.permutation(len(weather))]
    for kind, p_lacking in {IRRADIANCE: 0.2, TEMPERATURE: 0.08, WIND: 0.05}.items():
        if rng.random() < p_lacking and not np.isnan(np.delete(weather, kind, axis=1)).all():
            weather[:, kind] = np.nan
    if rng.random() < 0.1:
        weather[: rng.integers(len(weather))] = np.nan
    weather[synthetic.spells(rng, len(weather), 150, 3)] = np.nan
    for day in rng.integers(len(weather), size=rng.poisson(len(weather) / 40)):
        weather[day, :, rng.integers(12, 48) :] = np.nan
    return weather


def weather_forecasts(rng, observed, days_ahead):
    """The weather as forecast so many days ahead, by a provider of random quality, often by the hour."""
    size = rng.choice([0.1, 0.3, 0.6, 1, 1, 1.5])
    hourly = rng.random() < 0.6
    if np.isnan(observed).all():
        return [observed for _ in days_ahead]
    forecasts = [observed.copy() for _ in days_ahead]
    for forecast, ahead in zip(forecasts, days_ahead, strict=True):
        forecast[:, :WIND] = as_forecast(rng, observed[:, :WIND], ahead, size)
        error_ms = WIND_ERROR_MS * size * (1 + GROWTH_PER_DAY * ahead) * wander(rng, (len(observed), 48), 16)
        forecast[:, WIND] = np.abs(observed[:, WIND] + error_ms)
    return [each[..., ::2].repeat(2, axis=-1) if hourly else each for each in forecasts]
