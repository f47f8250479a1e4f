"""Weather, prices and other people's forecasts from files, each held back until it would have been known.

A file may say when that was, in an `issued` column. Otherwise its kind decides.
"""

import re
import unicodedata
from collections import defaultdict
from collections.abc import Callable, Iterator
from datetime import date
from functools import reduce
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from feedercast.config.services import PROVIDERS
from feedercast.errors import BadMessageError, UserError
from feedercast.events import PointForecast, Prices, Weather
from feedercast.messages.series import BOUNDS, quantile_names
from feedercast.messages.times import MAX_SERIES_DAYS
from feedercast.services.weather_table import station_means, weather_events
from feedercast.slots import DAY_STEPS, ONE_DAY
from feedercast.weather_kinds import WEATHER_KINDS
from feedercast_sim.readers.layout import letters
from feedercast_sim.readers.questions import listing
from feedercast_sim.readers.series import read_series
from feedercast_sim.simulation.case import Case, Covariate
from feedercast_sim.simulation.open_meteo import read_open_meteo

PRICES_KNOWN_STEPS = 16  # tomorrow's, this long before midnight: after the day-ahead auctions
# Headings without their spaces and punctuation. Each must state its unit.
_SPELLINGS = {
    "temperature_c": r"(?:air|outside|outdoor|ambient)?temp(?:erature)?(?:deg)?(?:c|celsius)",
    "irradiance_wm2": r"(?:global|solar)?(?:irradiance|radiation|ghi)wm2",
    "wind_speed_ms": r"wind(?:speed)?ms",
    "import_per_kwh": r"import(?:price)?(?:gbp|eur|usd)?(?:per)?kwh",
    "export_per_kwh": r"export(?:price)?(?:gbp|eur|usd)?(?:per)?kwh",
}
_QUANTILE_HEADING = re.compile(
    r"(?:(?P<node>.+?)[ _.:-]+)?q(?P<percent>\d+(?:\.\d+)?)(?:[ _]kw)?", re.IGNORECASE
)

Availability = Callable[[date], tuple[int, range]]  # by day: a boundary, and the half-hours known from it


class Feed(NamedTuple):
    events: list[tuple[int, Covariate]]  # each with the boundary by which it is known
    note: str  # what the reader of a report must know
    credit: str = ""  # the note's last sentence, where the provider asks for one


def weather_feed(path: Path, case: Case, series: pd.DataFrame | None = None) -> Feed:
    """From a download of Open-Meteo's, or from a table of our own. `series` is one that is already read."""
    by_lead = read_open_meteo(path) if series is None else None
    if by_lead is None:
        table = _own_weather(path, _read(path, case) if series is None else series)
    else:
        table = _as_issued(by_lead, case)
    horizon = ONE_DAY * case.config.forecast.horizon_days

    def at_midnight(day: date) -> tuple[int, range]:
        return case.days.start_of(day), range(case.days.start_of(day), case.days.start_of(day + horizon))

    events = [
        (known, Weather(slots, **values)) for known, slots, values in _parts(path, table, case, at_midnight)
    ]
    source = (
        "used as issued"
        if _is_dated(table)
        else "with no times of issue: observed weather stands in for forecasts, which flatters the scores"
    )
    credit = ""
    if by_lead is not None:
        name, link = PROVIDERS["open-meteo"]
        given = " and ".join(kind.label for each, kind in WEATHER_KINDS.items() if each in table)
        credit = f" Data on {given} by {name} ({link}), CC BY 4.0."
    return Feed(list(events), f"Weather from {path.name}, {source}.{credit}", credit)


def past_weather(path: Path, timezone: str, near: range) -> list[Weather]:
    """For an import. Of several forecasts of a half-hour, the newest counts."""
    if by_lead := read_open_meteo(path):
        table = reduce(pd.DataFrame.combine_first, (by_lead[lead_days] for lead_days in sorted(by_lead)))
    else:
        table = _own_weather(path, read_series(path, timezone, near).rename(columns=_usual_name))
    newest = table.groupby(level=-1).last()
    known = {name: newest[name].dropna() for name in newest.columns}
    return weather_events({name: dict(zip(each.index, each, strict=True)) for name, each in known.items()})


def _own_weather(path: Path, table: pd.DataFrame) -> pd.DataFrame:
    return pd.DataFrame(station_means(list(table.columns), table.to_numpy(float), path), table.index)


def _as_issued(by_lead: dict[int, pd.DataFrame], case: Case) -> pd.DataFrame:
    """Past forecasts, if there are any, by the midnight at which they were known.

    Today's values must be at least a day old, tomorrow's two days, and so on. The newest such value counts.
    """
    if by_lead.keys() == {0}:
        return by_lead[0]
    parts = []
    for ahead in range(max(by_lead)):
        old_enough = (by_lead[lead_days] for lead_days in sorted(by_lead) if lead_days > ahead)
        newest = reduce(pd.DataFrame.combine_first, old_enough)
        midnights = [case.days.start_of(case.days.day_of(slot) - ahead * ONE_DAY) for slot in newest.index]
        parts.append(newest.set_index([pd.Index(midnights, name="known"), newest.index]))
    return pd.concat(parts).sort_index()


def price_feed(path: Path, case: Case) -> Feed:
    table = _read(path, case).filter(["import_per_kwh", "export_per_kwh"])
    if "import_per_kwh" not in table:
        raise UserError(f"{path}: no column is named import_per_kwh")

    def the_day_before(day: date) -> tuple[int, range]:
        return case.days.start_of(day) - PRICES_KNOWN_STEPS, case.days.slots_of(day)

    parts = _parts(
        path,
        _within(path, table, *BOUNDS["import_per_kwh"]).dropna(subset="import_per_kwh"),
        case,
        the_day_before,
    )
    events = [
        (known, Prices(slots, values["import_per_kwh"], values.get("export_per_kwh")))
        for known, slots, values in parts
    ]
    priced = {slot for _, event in events for slot in event.slots if slot in case.played}
    note = f"Prices from {path.name}, " + (
        "used as issued." if _is_dated(table) else "known from 16:00 the day before."
    )
    if missing := len(case.played) - len(priced):
        note += (
            f" {missing} half-hours have none: they are billed at the tariff, or else as on the day before."
        )
    return Feed(list(events), note)


def forecast_feed(path: Path, case: Case) -> Feed:
    """An undated value stands for a day-ahead forecast. Tomorrow's may know today's load, so waits."""
    table = _read(path, case)
    if not (nodes := _forecast_columns(path, list(table.columns), [node.id for node in case.config.nodes])):
        raise UserError(f"{path}: no column is named for a node, such as {case.config.nodes[0].id!r}")

    def that_midnight(day: date) -> tuple[int, range]:
        return case.days.start_of(day), case.days.slots_of(day)

    events = [
        (known, PointForecast(node, slots, values.pop("load_kw", None), values))
        for node, names in nodes.items()
        for known, slots, values in _parts(
            path, table[list(names)].rename(columns=names), case, that_midnight
        )
    ]
    when = "used as issued" if _is_dated(table) else "each day's known from its own midnight"
    note = f"Forecasts of {len(nodes)} node(s) from {path.name}, {when}."
    used = set().union(*nodes.values())
    if len(nodes) < len(case.config.nodes) and (others := [name for name in table if name not in used]):
        note += f" Columns that match no node are left out: {listing(list(map(str, others)))}."
    return Feed(list(events), note)


def _forecast_columns(path: Path, headings: list[str], nodes: list[str]) -> dict[str, dict[str, str]]:
    """By node, what each of its headings holds: `load_kw`, or a quantile such as `q10_kw`."""
    columns = {node: {node: "load_kw"} for node in nodes if node in headings}
    levels: dict[str, dict[str, float]] = defaultdict(dict)
    for heading in headings:
        if heading not in nodes and (found := _QUANTILE_HEADING.fullmatch(heading)):
            node = found["node"] or (nodes[0] if len(nodes) == 1 else None)
            if node in nodes:
                levels[node][heading] = float(found["percent"]) / 100
    try:
        for node, by_heading in levels.items():
            columns[node] = columns.get(node, {}) | quantile_names(by_heading)
    except BadMessageError as error:
        raise UserError(f"{path}: {error}") from error
    return columns


def _read(path: Path, case: Case) -> pd.DataFrame:
    """With each column under its own name, or its node's, however its heading is spelled."""
    table = read_series(
        path, case.days.timezone, range(case.origin, case.played.stop + MAX_SERIES_DAYS * DAY_STEPS)
    )
    nodes = {node.id for node in case.config.nodes}
    return table.rename(columns=lambda heading: heading if heading in nodes else _usual_name(heading))


def _usual_name(heading: str) -> str:
    spelled = letters(unicodedata.normalize("NFKC", heading))
    for name, pattern in _SPELLINGS.items():
        if found := re.fullmatch(rf"(?:{pattern})(\d*)", spelled):
            return f"{name}_{found[1]}" if found[1] else name
    return heading


def by_boundary(feeds: list[Feed]) -> dict[int, list[Covariate]]:
    covariates = defaultdict(list)
    for feed in feeds:
        for known, event in feed.events:
            covariates[known].append(event)
    return dict(covariates)


def _is_dated(table: pd.DataFrame) -> bool:
    return "known" in table.index.names


def _within(path: Path, table: pd.DataFrame, low: float, high: float) -> pd.DataFrame:
    for name, values in table.items():
        if len(wrong := values[(values < low) | (values > high)]):
            raise UserError(
                f"{path}: {name}: {wrong.iloc[0]:g} is outside {low:g} to {high:g}; check the unit"
            )
    return table


def _parts(
    path: Path, table: pd.DataFrame, case: Case, availability: Availability
) -> list[tuple[int, tuple[int, ...], dict[str, Any]]]:
    """The table as messages would carry it: unbroken runs of half-hours, with no blanks."""
    parts = []
    for known, issue in _issues(table.dropna(how="all"), case, availability):
        if issue.empty:
            continue
        slots, values = issue.index.to_numpy(), issue.to_numpy()
        given = np.isfinite(values)
        breaks = np.flatnonzero((np.diff(slots) != 1) | (given[1:] != given[:-1]).any(axis=1)) + 1
        for rows in np.split(np.arange(len(slots)), breaks):
            columns = zip(issue.columns, values[rows].T.tolist(), given[rows[0]], strict=True)
            runs = {name: tuple(run) for name, run, is_given in columns if is_given}
            parts.append((known, tuple(slots[rows].tolist()), runs))
    if not any(slots[0] < case.played.stop and slots[-1] >= case.played.start for _, slots, _ in parts):
        raise UserError(f"{path}: nothing in it is known in time for the days that are played")
    return parts


def _issues(
    table: pd.DataFrame, case: Case, availability: Availability
) -> Iterator[tuple[int, pd.DataFrame]]:
    reach = MAX_SERIES_DAYS * DAY_STEPS
    if _is_dated(table):
        for known in table.index.unique("known"):
            if case.origin - reach < known < case.played.stop:
                yield known, table.loc[known].loc[known : known + reach - 1]
    else:
        for day in case.dates(range(case.origin, case.played.stop + DAY_STEPS)):
            known, slots = availability(day)
            yield known, table.loc[slots.start : slots.stop - 1]
