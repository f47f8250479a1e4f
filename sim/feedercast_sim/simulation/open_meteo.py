"""Open-Meteo's CSV and JSON files, as they are downloaded. The agent's own reader says what they mean."""

import csv
import io
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import pandas as pd

from feedercast.csv_text import decoded, delimiter_of
from feedercast.errors import BadMessageError, UserError
from feedercast.messages.paths import parse_json, to_number, to_time_s
from feedercast.messages.series import require_believable
from feedercast.services.weather import VARIABLE, open_meteo_variables
from feedercast.slots import DAY_S
from feedercast.weather_kinds import WEATHER_KINDS
from feedercast_sim.readers.sources import lone_text

MAX_FILE_BYTES = 64 << 20  # decades of hourly weather

_BEGINNING = re.compile(
    r'\s*([\[{]|"?(location_id\W+)?(latitude\W+longitude|time\W.*(temperature_2m|shortwave_rad|wind_?speed_\d+m)))'
)
_HEADING = re.compile(r"(.*?)\s*(?:\((.*)\))?", re.DOTALL)  # such as `temperature_2m (°C)`
_BLANKS = ("", "nan", "null")
_QUARTER_HOUR_S = 900

Block = tuple[list[str], list[list[str]]]  # a heading row, and the rows under it


def read_open_meteo(path: Path) -> dict[int, pd.DataFrame] | None:
    """Half-hourly means by slot, for each lead time in days; or None if the file is of another kind.

    Several places or weather models are averaged.
    """
    if (text := _text_of(path)) is None:
        return None
    try:
        places = _json_places(text) if text.lstrip()[0] in "[{" else list(_csv_places(text))
        columns: dict[int, dict[str, list[pd.Series]]] = {}
        for variable in (each for place in places or [{}] for each in open_meteo_variables(place)):
            require_believable(variable.quantity, variable.series.values)
            if means := variable.series.half_hourly():
                by_quantity = columns.setdefault(variable.lead_days, {})
                by_quantity.setdefault(variable.quantity, []).append(pd.Series(means))
    except (BadMessageError, csv.Error) as error:
        raise UserError(f"{path}: as a download from Open-Meteo: {error}") from None
    if not columns:
        raise UserError(f"{path}: its weather is all blank")
    return {
        lead_days: pd.DataFrame({name: pd.concat(each, axis=1).mean(axis=1) for name, each in named.items()})
        .sort_index()
        .rename_axis("slot")
        for lead_days, named in columns.items()
    }


def _text_of(path: Path) -> str | None:
    if (source := lone_text(path)) is None:
        return None
    with source.open() as file:
        data = file.read(MAX_FILE_BYTES + 1)
    text = decoded(io.BytesIO(data)).read()
    first_line = text[:4096].lstrip().partition("\n")[0]
    if not _BEGINNING.match(first_line) or any(name in first_line for name in WEATHER_KINDS):
        return None
    if len(data) > MAX_FILE_BYTES:
        raise UserError(
            f"{path}: over the limit of {MAX_FILE_BYTES >> 20} MiB; download fewer days or places"
        )
    return text


def _json_places(text: str) -> list[Any]:
    document = parse_json(text.encode())
    return document if isinstance(document, list) else [document]


def _csv_places(text: str) -> Iterator[dict[str, Any]]:
    """Each in the shape of the JSON. The first block has the places, and each later one has a time step."""
    offsets_s: list[int] = []
    places: dict[int, dict[str, Any]] = {}
    for heading, rows in _blocks(text):
        if "utc_offset_seconds" in heading:
            column = heading.index("utc_offset_seconds")
            offsets_s = [round(to_number(row[column], heading[column])) for row in rows]
        elif "time" in heading:
            by_place: dict[str, list[list[str]]] = {}
            for row in rows:
                by_place.setdefault(row[0] if heading[0] == "location_id" else "", []).append(row)
            for place, own_rows in enumerate(by_place.values()):
                places[place] = _table(heading, own_rows) | places.get(place, {})
    for place, tables in places.items():
        if place >= len(offsets_s):
            raise BadMessageError(
                "invalid", "it lacks its first lines, which give the times' offset from UTC"
            )
        yield tables | {"utc_offset_seconds": offsets_s[place]}


def _blocks(text: str) -> list[Block]:
    """A spreadsheet may have padded the rows, and changed the delimiter and the decimal mark."""
    delimiter = delimiter_of(text.split("\n", 100))
    reader = csv.reader(io.StringIO(text, newline=""), delimiter=delimiter, skipinitialspace=True)
    blocks: list[Block] = []
    for row in reader:
        cells = [cell.strip() for cell in row]
        if not any(cells):
            continue
        if not blocks or cells[0] in ("location_id", "time", "current_weather_time"):
            blocks.append((cells, []))
        elif len(cells) != len(blocks[-1][0]):
            raise BadMessageError("invalid", f"row {reader.line_num} does not have a cell for each heading")
        else:
            blocks[-1][1].append([cell.replace(",", ".") for cell in cells])
    return blocks


def _table(heading: list[str], rows: list[list[str]]) -> dict[str, Any]:
    """Nothing for the present conditions, which are one row, or for days."""
    stamps = [row[heading.index("time")] for row in rows]
    first_s = [to_time_s(stamp, "UTC", 0) for stamp in stamps[:2]]
    if len(rows) < 2 or (step_s := abs(first_s[1] - first_s[0])) >= DAY_S:
        return {}
    columns, units = dict[str, Any](time=stamps), {}
    for title, cells in zip(heading, zip(*rows, strict=True), strict=True):
        if (named := _HEADING.fullmatch(title)) and VARIABLE.fullmatch(named[1]):
            name, units[named[1]] = named[1], named[2]
            columns[name] = [None if cell.lower() in _BLANKS else to_number(cell, name) for cell in cells]
    key = "minutely_15" if step_s == _QUARTER_HOUR_S else "hourly"
    return {key: columns, f"{key}_units": units}
