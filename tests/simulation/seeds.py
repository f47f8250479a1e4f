"""How one seed chooses a site, its inputs and its faults."""

import random
from dataclasses import replace

from feedercast_sim.simulation.plant import TYPICAL
from tests.simulation.case import (
    CHARGER,
    DAY_S,
    HOUR_S,
    NODE,
    POWER_KW,
    RATING_FORMS,
    RATING_KW,
    SMALL_BATTERY,
    SOC_MAX,
    SOC_MIN,
    TARIFFS,
    UPSTREAM,
    UPSTREAM_SHARE,
    Case,
    Fault,
    Order,
    Site,
    Ways,
)

BATTERY_KEYS = [
    "charge_curve = [[0.7, 40], [0.9, 10]]",
    'fallback = "idle"',
    "fallback_hours = 1",
    "end_value_per_kwh = 0.01",
    "solver_deadline_seconds = 60",
]
FORECAST_KEYS = [
    "fusion = false",
    "horizon_days = 3",
    'country = "GB"\nregion = "SCT"',
    "holidays = [2025-01-28]",
]


def random_case(seed):
    """Faults come in storms, so that they overlap, and so that there is calm in which to recover."""
    rng = random.Random(seed)
    site = _random_site(rng)
    if site.fast_s == 1:
        start_hour, hours, storms = 16, 1.5, [(16.1, 1, 6)]
    elif site.fast_s:
        start_hour, hours, storms = 16, 8, [(rng.uniform(16.1, 17), 2, 10)]
    else:
        start_hour, hours = 0, 48
        storms = [(rng.uniform(0.1, 6), 3, 8), (rng.uniform(14, 19), 3, 10), (rng.uniform(21, 23), 2, 4)]
    return _case_with_storms(rng, seed, site, start_hour, hours, storms)


def stormy_case(seed):
    """One dense storm and its recovery. For the same CPU, many more faults overlap than in a whole case."""
    rng = random.Random(seed)
    site = _random_site(rng)
    if site.fast_s:
        hours = site.fast_s / 4
        return _case_with_storms(rng, seed, site, 16, hours, [(16.1, hours / 2, 8)])
    start_hour = rng.choice([2, 15, 23])
    return _case_with_storms(rng, seed, site, start_hour, 9, [(start_hour + 0.4, rng.uniform(1, 3), 18)])


def _case_with_storms(rng, seed, site, start_hour, hours, storms):
    """Each storm is its first hour, its length and its number of faults."""
    faults = [
        _random_fault(rng, site, _random_moment_s(rng, hour * HOUR_S, length * HOUR_S))
        for hour, length, count in storms
        for _ in range(count)
    ]
    if rng.random() < 0.5:
        faults += [_random_order(rng, site, start_hour, hours) for _ in range(rng.randint(1, 5))]
    if not (site.fast_s or site.shadow) and rng.random() < 0.25:
        site = replace(site, has_small_assets=True)
        faults += [
            Fault("pause_asset", _random_moment_s(rng, hour * HOUR_S, length * HOUR_S), value=asset)
            for (hour, length, _), asset in zip(storms, [SMALL_BATTERY, CHARGER], strict=False)
        ]
    faults.sort(key=lambda fault: fault.at_s)
    scale, soc = round(rng.uniform(0.92, 1.08), 2), round(rng.uniform(SOC_MIN, SOC_MAX), 2)
    return Case(site, tuple(faults), start_hour, hours, seed, scale, soc)


def _random_site(rng):
    fast_s = rng.choices([0, 10, 1], [93, 5, 2])[0]
    objective = rng.choice(["peak", "peak", "peak", "cost", "self_consumption"])
    report_s, report_phase_s = rng.choice([(1800, 0), (1800, 0), (1800, 0), (1800, 420), (300, 0)])
    habits = {
        "reading_s": rng.choice([1800, 1800, 600]),
        "meter_late_s": rng.choice([2] * 12 + [45, 120, 300, 1200]),
        "battery_late_s": rng.choice([1] * 12 + [45, 120, 300, 1200]),
        "report_s": report_s,
        "report_phase_s": report_phase_s,
    }
    site = Site(
        control=rng.choice(["grid_limit", "grid_limit", "setpoint"]),
        is_fleet=not fast_s and rng.random() < 0.25,
        objective=objective,
        metered=rng.random() < 0.4,
        shadow=rng.random() < 0.04,
        has_feeders=rng.random() < 0.15,
        grace_s=rng.choice([60, 60, 60, 10, 360, 900]),
        fast_s=fast_s,
        **({} if fast_s else habits),
        **_random_options(rng, objective),
    )
    is_real = fast_s and site.grace_s == 60  # half of them
    return replace(site, dynamics=TYPICAL, has_phases=True) if is_real else site


def _random_options(rng, objective):
    def sometimes(chance, *values):
        return rng.choice(values) if rng.random() < chance else None

    def some_of(values, chance):
        return tuple(each for each in values if rng.random() < chance)

    tariff = rng.choice(list(TARIFFS))
    services = some_of(["weather", f"forecast/{NODE}"], 0.2)
    reserve_soc = sometimes(0.25, 0.3, 0.6, SOC_MAX)
    reserve_hours = some_of(['reserve_hours = "17:00-06:00"'], 0.5) if reserve_soc else ()
    options = {
        "has_upstream": sometimes(0.15, True),
        "solar_kw": sometimes(0.7 if objective == "self_consumption" else 0.2, 150, 400),
        "rating_form": sometimes(0.3, *RATING_FORMS),
        "import_limit_kw": sometimes(0.1, 300, 320),
        "export_limit_kw": sometimes(0.15, 0, 150),
        "max_charge_kw": sometimes(0.15, POWER_KW / 2),
        "max_discharge_kw": sometimes(0.15, POWER_KW / 2),
        "risk": sometimes(0.2, 0.01, 0.2),
        "peak_goal": sometimes(0.2 * (objective == "peak"), "rating"),
        "reserve_soc": reserve_soc,
        "tariff": tariff,
        "battery_keys": some_of(BATTERY_KEYS, 0.12) + reserve_hours,
        "forecast_keys": some_of(FORECAST_KEYS, 0.06),
        "services": services + ("price",) * (objective == "cost" and tariff == "messages"),
    }
    return {key: value for key, value in options.items() if value is not None}


def _random_order(rng, site, start_hour, hours):
    """There are few names, so that some replace or cancel others."""
    node = rng.choice([NODE, UPSTREAM]) if site.has_upstream else NODE
    scale = UPSTREAM_SHARE if node == UPSTREAM else 1
    figures = rng.choices(
        [(scale * rng.choice([120, 200, 280, 310]), None), (None, rng.choice([0, 100])), (None, None)],
        [6, 2, 1],
    )[0]
    after_s, lasts_s = (
        rng.choice([0, 700, HOUR_S, 6 * HOUR_S]),
        rng.choice([1800, 5000, 3 * HOUR_S, 2 * DAY_S]),
    )
    at_s = _random_moment_s(rng, start_hour * HOUR_S, min(hours, 22) * HOUR_S / 2)
    order = Order(rng.choice("abc"), after_s, lasts_s, *figures, node, is_retained=rng.random() < 0.2)
    return Fault("order", at_s + 10, value=order)


def _random_moment_s(rng, first_s, length_s):
    """A third fall just around a boundary, when the agent is busiest."""
    time_s = first_s + rng.uniform(0, length_s)
    if rng.random() < 1 / 3:
        time_s += -time_s % 1800 + rng.choice([rng.uniform(-3, 4), rng.uniform(0, 60)])
    return round(time_s, 1)


def _random_fault(rng, site, at_s):
    brief_s = round(rng.choice([rng.uniform(1, 30), rng.uniform(30, 600), rng.uniform(600, 3600)]))
    long_s = rng.randint(1800, 2 * HOUR_S)  # so that it meets a half-hourly message
    ways = ["cli", "cli", "mqtt", "timed", "retained"]
    edits = [
        {"rating_kw": rng.choice([320, 325, RATING_KW])},
        {"grace_s": rng.choice([10, 60, 360])},
        {"wear_per_kwh": rng.choice([0.0, 0.01])},
        {"excluded_day": rng.randint(15, 20)},
    ]
    error_s = rng.choice([-1, 1]) * rng.choice([20, 600, 3 * HOUR_S, 365 * DAY_S])
    choices = [
        (4, "pause", brief_s, Ways(rng.choice(ways), rng.choice(ways))),
        (1, "old_resume", 0, None),
        (4, "kill", rng.choice([1, brief_s]), rng.choice([0, rng.randint(1, 12)])),
        (2, "edit", rng.choice([0, 2]), rng.choices(edits, [3, 2, 2, 1])[0]),
        (1, "import", 0, None),
        (1, "upgrade", 5, None),
        (2, "disk_full", brief_s, None),
        (1, "solver_slow", long_s, None),
        (1, "broker_down", brief_s, None),
        (1, "broker_wiped", brief_s, None),
        (1, "link_down", brief_s, None),
        (2, "clock_jump", brief_s, error_s),
        (1, "meter_turned", long_s, None),
        (1, "meter_frozen", long_s, None),
        (1, rng.choice(["battery_opposite", "battery_ignoring"]), long_s, None),
        (0.5, "standby_drain", long_s, 0.1),
    ]
    if site.services:
        choices.append((1, "services_lost", long_s, None))
    if not site.is_fleet:
        choices.append((1, "manual_setpoint", brief_s, rng.choice([-POWER_KW, 0, POWER_KW])))
    if site.fast_s:
        choices += [
            (2, rng.choice(["meter_lost", "battery_lost"]), brief_s, None),
            (2, "meter_lagging", brief_s, 4 * site.fast_s),
            (1, "battery_frozen", brief_s, None),
        ]
    else:
        mishaps = [
            ("late", rng.choice([90, 600, 2400])),
            ("lost", None),
            ("repeated", 40),
            ("reordered", None),
        ]
        mishap, value = rng.choice(mishaps)
        choices += [
            (6, f"{rng.choice(['meter', 'battery'])}_{mishap}", long_s, value),
            (0.5, "meter_corrected", 1800, 0.8),
            (0.5, "meter_gap", long_s, None),
            (0.5, "battery_derated", long_s, POWER_KW / 4),
        ]
    _, kind, lasts_s, value = rng.choices(choices, [weight for weight, *_ in choices])[0]
    return Fault(kind, at_s, lasts_s, value)
