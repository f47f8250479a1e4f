"""Synthetic load, weather and faults. Every series is a table in kW, with a row per day and 48 columns."""

import numpy as np
from scipy.signal import lfilter

from training.weather_errors import wander

HOURS = (np.arange(48) + 0.5) / 2


def log_uniform(rng, low, high):
    return float(np.exp(rng.uniform(np.log(low), np.log(high))))


def bump(hour, width):
    """A bell on the clock face. `hour` may be a column, with a value per day."""
    return np.exp(-0.5 * (((HOURS - hour + 12) % 24 - 12) / width) ** 2)


def spells(rng, count, every, lasting):
    """True during spells that come about `every` days apart and last about `lasting`."""
    inside, day = np.zeros(count, bool), int(rng.exponential(every))
    while day < count:
        length = 1 + int(lasting * rng.lognormal(-0.5, 1))
        inside[day : day + length] = True
        day += length + 1 + int(rng.exponential(every))
    return inside


class World:
    """A run of days with the sun and the weather that all loads of one series share."""

    def __init__(self, rng, days):
        self.rng, self.count, self.shape = rng, len(days), (len(days), 48)
        self.weekday = np.array([day.weekday for day in days])
        self.rest = np.array([(day.kind > 0) or 0.5 * day.year_end for day in days], float)[:, None]
        offsets = np.array([day.utc_offset_steps for day in days])[:, None] / 2
        self.summer_time = offsets - offsets.min()
        south = days[0].utc_offset_steps > 12
        season = np.cos(2 * np.pi * (np.array([[day.ordinal] for day in days]) / 365.2425 - 0.47))
        season = -season if south else season

        latitude = np.radians(rng.uniform(25, 56))
        tilt = np.radians(23.4) * season
        angle = np.radians(15 * (HOURS - rng.uniform(11.7, 12.6) - self.summer_time))
        self.sun = np.sin(latitude) * np.sin(tilt) + np.cos(latitude) * np.cos(tilt) * np.cos(angle)
        cloud = (
            wander(rng, self.shape, rng.uniform(25, 70))
            + rng.uniform(0.3, 0.8) * self._smooth(rng.uniform(3, 8))
            + log_uniform(rng, 0.03, 0.4) * wander(rng, self.shape, 1)
        )
        clear = 0.1 + 0.9 / (1 + np.exp(rng.uniform(1.2, 2.2) * cloud - rng.uniform(0, 2)))
        self.irradiance = np.maximum(self.sun, 0) ** rng.uniform(1.1, 1.6) * clear
        self.dark = 1 / (1 + np.exp(np.minimum(rng.uniform(10, 25) * self.sun * clear, 30)))
        self.temperature_c = (
            rng.uniform(9, 19)
            + rng.uniform(4, 9) * np.roll(season, 20)
            + rng.uniform(2, 3.5) * self._smooth(rng.uniform(60, 200))
            + rng.uniform(0, 6) * self._hot_days(season)
            + rng.uniform(4, 9) * (bump(15, 4) * clear - 0.3)
        )
        self.wind_speed_ms = wind_speed_ms(rng, self.shape)

    @property
    def weather(self):
        """[days, 3, 48] of temperature in °C, irradiance in W/m² and wind speed in m/s."""
        return np.stack([self.temperature_c, 1050 * self.irradiance, self.wind_speed_ms], axis=1)

    def _smooth(self, memory):
        rough = wander(self.rng, self.shape, memory).ravel()
        return lfilter([0.35], [1, -0.65], rough).reshape(self.shape)

    def _hot_days(self, season):
        """Bursts of summer heat that last a day or two, and break during the night."""
        heat = np.maximum(wander(self.rng, season.shape, 0.8) + 0.6 * season - 1, 0)
        hourly = np.roll(np.repeat(heat, 48), self.rng.integers(2, 10))
        return lfilter([0.25], [1, -0.75], hourly).reshape(self.shape) * (0.8 + 1.2 * bump(15, 5))

    def drift(self, memory_days):
        return wander(self.rng, (self.count, 1), memory_days)

    def routine(self, sharpest_hours):
        """Activity through the day, later on days of rest, with habits that drift."""
        rng = self.rng
        wake = rng.normal(7.3, 0.8) + self.rest * rng.uniform(0.3, 2.2)
        total = rng.uniform(0.1, 1) * bump(wake, rng.uniform(sharpest_hours, 1.5))
        total = total + (rng.uniform(0, 0.6) + self.rest * rng.uniform(0, 0.4)) * bump(13, 3.2)
        total = total + rng.uniform(0.4, 1.2) * bump(rng.normal(18.5, 1), rng.uniform(sharpest_hours, 2.2))
        total = total + rng.uniform(0.1, 0.7) * bump(rng.normal(21.3, 0.8), rng.uniform(1, 2))
        for _ in range(3):
            size = rng.exponential(0.12) * np.exp(
                0.6 * self.drift(30) + 0.6 * rng.normal(size=(7, 1))[self.weekday]
            )
            total = total + size * bump(rng.normal(15, 5), rng.uniform(sharpest_hours, 2))
        return total

    def timer(self):
        """A storage heater, water tank or charger: on at a fixed time, for as long as it needs."""
        rng = self.rng
        start = rng.choice([rng.normal(0.5, 1.5), rng.uniform(0, 24)]) + self.summer_time * rng.integers(2)
        start = start + rng.choice([0, 0, 0.3, 1]) * rng.standard_normal((self.count, 1))
        cold = np.maximum(17 - self.temperature_c.mean(axis=1, keepdims=True), 0) / 8
        need = rng.choice([0, 1]) * (cold - 1) + 1
        hours = log_uniform(rng, 0.5, 5) * need * np.exp(rng.uniform(0.05, 0.5) * self.drift(1))
        on = ~spells(rng, self.count, log_uniform(rng, 3, 300), log_uniform(rng, 1, 20))
        return np.clip(2 * (hours - (HOURS - start) % 24), 0, 1) * on[:, None]


def home(world):
    """A standing load, a fridge, lights and appliances while someone is in, and perhaps heating."""
    rng, shape = world.rng, world.shape
    away = spells(rng, world.count, log_uniform(rng, 8, 200), log_uniform(rng, 1, 10))
    present = np.roll(np.repeat(~away, 48), rng.integers(16, 40)).reshape(shape)
    mood = rng.uniform(0.2, 0.8) * wander(rng, shape, rng.uniform(3, 14)) + rng.uniform(
        0, 0.35
    ) * world.drift(20)
    routine = world.routine(0.4).ravel()
    late = rng.uniform(0.3, 2) * wander(rng, routine.shape, 20)
    routine = np.interp(np.arange(routine.size) + late, np.arange(routine.size), routine).reshape(shape)
    activity = present * (routine + 0.01) * np.exp(mood)

    load = log_uniform(rng, 0.02, 0.25) * np.exp(
        rng.uniform(0, 0.25) * wander(rng, shape, log_uniform(rng, 50, 2000))
    )
    phase = np.cumsum(rng.normal(rng.uniform(1, 3), 0.3, load.size)).reshape(shape)
    load += log_uniform(rng, 0.01, 0.06) * (1 + np.sin(phase))
    load += log_uniform(rng, 0.05, 0.6) * np.tanh(2 * activity) * (0.5 + rng.uniform(0, 1) * world.dark)
    for _ in range(3):
        starts = (rng.random(shape) < log_uniform(rng, 0.02, 0.3) * activity) * rng.gamma(3, 1 / 3, shape)
        cycle = log_uniform(rng, 0.2, 2) * np.append(1, rng.uniform(0.1, 1, rng.integers(0, 4)))
        load += lfilter(cycle, [1], starts.ravel()).reshape(shape)
    if rng.random() < 0.3:
        wanted = (rng.uniform(10, 17) - world.temperature_c) / 4 + 2 * activity + wander(rng, shape, 10) - 2
        load += log_uniform(rng, 0.4, 3) * present * np.clip(wanted, 0, 1.5) * rng.uniform(0.7, 1, shape)
    if rng.random() < 0.2:
        load += log_uniform(rng, 0.7, 6) * world.timer()
    return load


def district(world):
    """The smooth load of hundreds or thousands of customers."""
    rng = world.rng
    activity = world.routine(0.9)
    load = rng.uniform(0.3, 0.9) + activity * (1 + rng.uniform(0.1, 0.8) * world.dark)
    opens, closes = rng.normal(7.5, 1), rng.normal(17.5, 1.5)
    hours = 1 / (1 + np.exp(2 * (opens - HOURS))) / (1 + np.exp(1.5 * (HOURS - closes)))
    working = np.append(rng.normal(1, 0.03, 5), np.sort(rng.uniform(0, 0.8, 2))[::-1])[world.weekday, None]
    load += log_uniform(rng, 0.03, 2.5) * hours * working
    felt_c = lfilter([0.06], [1, -0.94], world.temperature_c.ravel() - 14).reshape(world.shape) + 14
    felt_c = (felt_c + world.temperature_c) / 2
    load += log_uniform(rng, 0.01, 0.08) * np.logaddexp(0, 15 - felt_c) * (0.4 + activity)
    load += log_uniform(rng, 0.005, 0.2) * np.logaddexp(0, felt_c - 22) * (0.3 + bump(17, 4))
    if rng.random() < 0.5:
        cold = np.maximum(20 - felt_c, 2) / 10
        load += (
            rng.exponential(0.2)
            * cold
            * bump(rng.normal(1, 1) + world.summer_time * rng.integers(2), rng.uniform(0.5, 1.5))
        )
    return load


def with_storage_heating(world, load):
    """Heaters that switch on together at night. In the cold, their peak rivals the evening's."""
    rng = world.rng
    outside_c = lfilter([0.03], [1, -0.97], world.temperature_c.ravel() - 12).reshape(world.shape) + 12
    cold = np.logaddexp(0, np.quantile(outside_c, 0.8) + rng.uniform(0, 6) - outside_c)
    cold /= np.quantile(cold, 0.7)
    first = rng.normal(0.3, 0.8) + world.summer_time * rng.integers(2)
    heating = 0
    for delay in np.append(0, rng.uniform(0, 2.5, rng.integers(3))):
        since = (HOURS - first - delay) % 24
        lasting = rng.uniform(1.5, 4) * (0.4 + 0.6 * cold)
        heating += (
            rng.uniform(0.3, 1) * np.minimum(2 * since, 1) * np.exp(-((since / lasting) ** 2)) * (since < 7)
        )
    heating = heating / heating.max() * (0.25 + 0.75 * cold)
    rival = np.median(load.max(axis=1) - load[:, :6].mean(axis=1)) + 0.05 * load.mean()
    return load + rng.uniform(0.7, 1.5) * rival * heating


def solar_output(rng, irradiance):
    """From 0 to about 1. Many roofs smooth the clouds, and one farm has clouds of its own and a limit."""
    sun = np.maximum(np.where(np.isnan(irradiance), np.nanmean(irradiance, axis=0), irradiance), 0)
    sun = (sun + np.roll(sun, rng.integers(-1, 2))) / (2 * sun.max())
    clear = np.array([sun[max(day - 10, 0) : day + 11].max(axis=0) for day in range(len(sun))]) + 1e-6
    broken = 4 * sun * (1 - sun / clear)  # most under a half-clouded sky
    local = log_uniform(rng, 0.03, 0.35) * broken * wander(rng, sun.shape, log_uniform(rng, 0.7, 4))
    output = np.clip(sun + local, 0.2 * sun, 1.05 * clear) ** rng.uniform(0.85, 1.3)
    return np.minimum(output, rng.uniform(0.7, 1.3))


def wind_speed_ms(rng, shape):
    """At a turbine's hub. The size of a random vector has about the Weibull distribution of real wind."""
    memory = rng.uniform(50, 150)
    east, north = (lfilter([0.25], [1, -0.75], wander(rng, shape, memory).ravel()) for _ in range(2))
    season = np.exp(0.15 * wander(rng, east.shape, 2000))
    return (rng.uniform(3.8, 6.5) * season * np.hypot(east + rng.uniform(0, 1), north) + 0.5).reshape(shape)


def change_habit(rng, load, start, size_kw):
    """A spell in which a home's standing load is another: an appliance left on, or a heater."""
    flat = load.ravel().copy()
    spell = flat[start : start + int(48 * log_uniform(rng, 0.3, 60))]
    ripple = log_uniform(rng, 0.01, 0.3) * wander(rng, spell.shape, log_uniform(rng, 0.5, 30))
    spell += log_uniform(rng, 0.05, 5) * size_kw * np.exp(ripple)
    return flat.reshape(load.shape)


def change_habits(rng, load):
    size_kw = np.nanmean(load)
    for start in rng.integers(load.size, size=rng.poisson(len(load) / log_uniform(rng, 25, 400))):
        load = change_habit(rng, load, start, size_kw)
    return load


def roughen(rng, load, size):
    """Multiply by noise on several time scales, whose strength itself drifts."""
    noise = sum(rng.uniform(0.1, 1) * wander(rng, load.shape, memory) for memory in (0.5, 3, 15, 200))
    noise = noise + rng.uniform(0, 1.5) * wander(rng, load.shape, 12) * bump(rng.normal(13, 2), 4)
    return load * np.exp(
        size * noise * np.exp(rng.uniform(0.15, 0.45) * wander(rng, load.shape, log_uniform(rng, 40, 400)))
    )


def disturb(rng, load):
    """What happens in the field: lasting shifts, false zeros, spikes and gaps."""
    flat = load.ravel().copy()

    def moments(every_days):
        return rng.integers(flat.size, size=rng.poisson(len(load) / every_days))

    for start in moments(350):
        length = flat.size if rng.random() < 0.8 else int(48 * log_uniform(rng, 0.5, 20))
        flat[start : start + length] *= np.exp(rng.choice([-1, 1]) * rng.uniform(0.1, 0.55))
    for start in moments(500):
        flat[start : start + int(log_uniform(rng, 1, 40))] = 0
    for start in moments(500):
        flat[start : start + rng.integers(1, 3)] *= log_uniform(rng, 1.5, 6)
    for start in moments(120):
        flat[start : start + int(log_uniform(rng, 1, 200))] = np.nan
    flat[: rng.choice([0, rng.integers(48)])] = np.nan
    return flat.reshape(load.shape)
