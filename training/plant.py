"""Synthetic load that the time of day does not explain: plant, wind farms, closures and special days.

As in `synthetic.py`, every series is a table with a row per day and 48 columns.
"""

import numpy as np
from scipy.signal import lfilter
from scipy.special import expit

from feedercast.forecast.calendar import SATURDAY
from training.synthetic import HOURS, bump, log_uniform, spells
from training.weather_errors import wander

PARTS = 6  # of a half-hour, as plant switches at any minute


def cycling(world):
    """A chiller, compressor or pump under a thermostat or a level switch, from 0 to about 1."""
    rng, size = world.rng, world.count * 48
    period = log_uniform(rng, 2.1, 14) if rng.random() < 0.65 else log_uniform(rng, 1.2, 150)
    demand = (
        rng.choice([0, 1, 1]) * world.routine(0.9).ravel() + rng.uniform(0, 0.1) * world.temperature_c.ravel()
    )
    demand = demand - demand.mean() + rng.uniform(0, 0.5) * wander(rng, (size,), log_uniform(rng, 30, 1000))
    jitter = log_uniform(rng, 0.02, 0.5) * wander(rng, (size,), period / 2)
    rate = np.exp(jitter + rng.normal(0, 0.25) * demand) / period
    cycles, phase = np.divmod(np.repeat(rate / PARTS, PARTS).cumsum(), 1)
    duty = np.repeat(expit(rng.normal(-0.3, 0.8) + rng.uniform(0, 1.5) * demand), PARTS)
    heights = np.exp(log_uniform(rng, 0.01, 0.3) * rng.standard_normal(int(cycles[-1]) + 1))
    load = (phase < duty) * heights[cycles.astype(int)] * (1 + rng.normal(0, 0.3) * (phase / duty - 0.5))
    lag = rng.choice([0, rng.uniform(0, 0.8)])  # it starts and stops gently
    load = lfilter([1 - lag], [1, -lag], load).reshape(*world.shape, PARTS).mean(axis=-1)
    return load * _in_service(world)


def _in_service(world):
    rng, draw = world.rng, world.rng.random()
    if draw < 0.4:
        return 1
    if draw < 0.55:
        is_open = np.abs(HOURS - rng.normal(13, 2)) < rng.uniform(4, 9)
        return is_open * (world.rest < rng.choice([1, 2]))
    every = 48 * log_uniform(rng, 0.5, 40)
    lasting = 48 * log_uniform(rng, 0.1, 20)
    return ~spells(rng, world.count * 48, every, lasting).reshape(world.shape)


def two_state(world):
    """A furnace, a generator or a charger: off, or on at its own rating. It may prefer some hours."""
    rng, size = world.rng, world.count * 48
    liking = np.ones(world.shape)
    if rng.random() < 0.6:
        liking = (0.02 + bump(rng.uniform(0, 24), log_uniform(rng, 0.3, 5))) * (1 - rng.random() * world.rest)
    hazard = np.append(0, (liking / liking.mean()).cumsum())
    on_steps = log_uniform(rng, 1, 150)
    off_steps = log_uniform(rng, 3, 200)
    on_spread = rng.uniform(0.05, 1)
    off_shape = rng.choice([1, 1, 3, 20])
    change = log_uniform(rng, 0.005, 0.3)
    changes, step = np.zeros(size * PARTS + 1), 0.0
    while step < size:
        start = np.interp(
            hazard[int(step)] + rng.gamma(off_shape, off_steps / off_shape), hazard, np.arange(size + 1)
        )
        start = max(start, step)
        step = min(start + 0.3 + on_steps * rng.lognormal(0, on_spread), size)
        height = np.exp(change * rng.standard_normal())
        changes[int(start * PARTS)] += height
        changes[int(step * PARTS)] -= height
    load = changes[:-1].cumsum().reshape(*world.shape, PARTS).mean(axis=-1).round(9)
    return load * (1 + log_uniform(rng, 0.003, 0.1) * wander(rng, world.shape, log_uniform(rng, 0.3, 10)))


def occasional(world):
    """A job that runs at a set time, but only on some days."""
    rng = world.rng
    start = rng.uniform(0, 24) + rng.choice([0, 0.5]) * rng.standard_normal((world.count, 1))
    running = np.clip(2 * (log_uniform(rng, 0.5, 14) - (HOURS - start) % 24), 0, 1)
    if rng.random() < 0.25:  # a rota
        is_due = np.arange(world.count) % rng.integers(2, 6) == 0
    else:
        odds = rng.normal(0, 1) + rng.choice([0, 3]) * rng.standard_normal(7)[world.weekday]
        is_due = rng.random(world.count) < expit(odds + rng.choice([0, 2]) * world.drift(5)[:, 0])
    return running * is_due[:, None] * (1 + log_uniform(rng, 0.003, 0.1) * rng.standard_normal(world.shape))


def workplace(world):
    """An office, a school or a works: a standing load, and hours of work that differ from day to day."""
    rng, days = world.rng, (world.count, 1)
    loose = log_uniform(rng, 0.05, 1)
    opens = rng.normal(7.5, 1.2) + loose * rng.standard_normal(days)
    closes = rng.normal(17, 2.5) + 1.5 * loose * rng.standard_normal(days)
    hours = expit(rng.uniform(1, 5) * (HOURS - opens)) * expit(rng.uniform(0.7, 4) * (closes - HOURS))
    hours *= 1 - rng.uniform(0, 0.5) * bump(rng.normal(12.5, 0.4), 0.7)
    working = np.append(rng.normal(1, 0.1, 5), np.sort(rng.uniform(0, 1, 2) ** 3)[::-1])[world.weekday, None]
    busy = log_uniform(rng, 0.03, 0.4) * (world.drift(0.5) + world.drift(15) + wander(rng, world.shape, 4))
    busy += rng.normal(0, 0.03) * (world.temperature_c - world.temperature_c.mean())
    standing = np.exp(
        log_uniform(rng, 0.01, 0.15) * (wander(rng, world.shape, 200) + wander(rng, world.shape, 10))
    )
    return standing + log_uniform(rng, 0.3, 8) * hours * working * np.exp(busy)


def wind_farm(world):
    """From 0 to 1. Its own wind differs from the region's, and at times it is curtailed or out of service."""
    rng, shape = world.rng, world.shape
    local = sum(rng.uniform(0.2, 1) * wander(rng, shape, memory) for memory in (1.5, 8, 40))
    daily = 1 + rng.normal(0, 0.06) * np.cos(np.pi * (HOURS - 14) / 12)
    speed_ms = world.wind_speed_ms * daily * np.exp(log_uniform(rng, 0.04, 0.3) * local)
    output = expit((speed_ms - rng.uniform(7, 10.5)) / rng.uniform(1.1, 1.9))
    output = np.maximum(1.06 * output - 0.06, 0) * expit(rng.uniform(22, 28) - speed_ms)
    is_held = spells(rng, output.size, 48 * log_uniform(rng, 5, 200), log_uniform(rng, 4, 100)).reshape(shape)
    return np.where(is_held, np.minimum(output, rng.uniform(0, 0.7)), output)


def closures(rng, days):
    """True on the days of closure. Most are whole weeks, with the weekends on both sides."""
    is_closed = spells(rng, len(days), log_uniform(rng, 30, 150), log_uniform(rng, 2, 30))
    if rng.random() < 0.65:
        since_saturday = (days[0].ordinal - 1 - SATURDAY + np.arange(len(days))) % 7
        is_closed = is_closed[np.maximum(np.arange(len(days)) - since_saturday, 0)]
        is_closed[2:] |= is_closed[:-2].copy()
    return is_closed


def closed(rng, load, is_closed):
    """Most of the load above the standing load stops, at once or over some days."""
    standing = np.nanquantile(load, 0.1)
    lag = rng.choice([0, 0, rng.uniform(0.3, 0.85)])
    share = lfilter([1 - lag], [1, -lag], is_closed)[:, None]
    left = np.minimum(log_uniform(rng, 0.02, 0.7) * np.exp(0.4 * wander(rng, share.shape, 20)), 1)
    quiet = rng.uniform(0.3, 1) ** rng.choice([0.2, 1]) * standing + left * (load - standing)
    return load + share * (quiet - load)


def with_occasions(rng, load, days, largest):
    """Each holiday changes the day's level and shape in its own way, and much the same in every year."""
    load = load.copy()
    occasions = np.array([day.occasion for day in days])
    usual = log_uniform(rng, 0.02, largest)
    for occasion in np.unique(occasions[occasions != 0]):
        rows = np.flatnonzero(occasions == occasion)
        day = days[rows[0]]
        size = usual * rng.gamma(2, 0.5) * (2.5 if day.year_end == 2 else 0.8 if day.holiday else 0.4)
        shape = rng.normal(-0.4, 0.7) + sum(
            rng.normal(0, 1.3) * bump(rng.uniform(7, 24), 2.5) for _ in range(3)
        )
        load[rows] *= np.exp((size * shape * rng.normal(1, 0.25, (len(rows), 1))).clip(-1.5, 0.9))
    return load


def with_heat(rng, load, temperature_c):
    """Cooling that only the hottest days bring on, and which differs from one such day to the next."""
    air_c = np.nan_to_num(temperature_c, nan=15)
    felt_c = (air_c + lfilter([0.1], [1, -0.9], air_c.ravel() - 15).reshape(air_c.shape) + 15) / 2
    knee_c = max(np.quantile(felt_c.max(axis=1), rng.uniform(0.8, 0.99)), rng.uniform(21, 28))
    days = (len(load), 1)
    more = log_uniform(rng, 0.005, 0.07) * np.logaddexp(0, felt_c - knee_c) * rng.lognormal(0, 0.4, days)
    scatter = rng.uniform(0, 0.012) * np.logaddexp(0, felt_c - 24) * rng.standard_normal(days)
    return load * (1 + more) * np.exp(scatter)
