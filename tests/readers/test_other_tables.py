"""Weather, prices, ratings and orders, saved in the ways that load may be."""

import csv
import gzip
import io
from datetime import date, datetime

import openpyxl
import pandas as pd
import pytest

from feedercast.config import NodeConfig
from feedercast.errors import UserError
from feedercast_sim.readers.ratings import rated
from feedercast_sim.simulation.covariates import price_feed, weather_feed
from feedercast_sim.simulation.orders import read_orders
from tests.sim.cases import battery, case_of, feeder_load

CASE = case_of(feeder_load(3), battery(), first=date(2025, 1, 7))
TEN, ELEVEN = (datetime.fromisoformat(f"2025-01-07 {hour}:00") for hour in (10, 11))
TABLES = {
    "weather": (
        [["time", "temperature_c", "wind_speed_ms"], [TEN, -1.5, 3], [ELEVEN, 2.25, 4]],
        lambda path: weather_feed(path, CASE).events,
    ),
    "prices": (
        [["time", "import_per_kwh"], [TEN, 0.15], [ELEVEN, -0.05]],
        lambda path: price_feed(path, CASE).events,
    ),
    "ratings": (
        [["node", "rating_kva", "power_factor"], ["Café", 1250.5, 0.95], ["007", 300, 0.9]],
        lambda path: rated([NodeConfig("Café"), NodeConfig("007")], [str(path)]),
    ),
    "orders": (
        [["id", "from", "to", "import_kw"], ["a", TEN, ELEVEN, 80.5]],
        lambda path: read_orders(path, CASE),
    ),
}


def text(rows, delimiter=",", spelling="%Y-%m-%d %H:%M", decimal="."):
    def cell(value):
        if isinstance(value, datetime):
            return f"{value:{spelling}}"
        return str(value).replace(".", decimal) if isinstance(value, float) else value

    csv.writer(file := io.StringIO(), delimiter=delimiter).writerows(map(cell, row) for row in rows)
    return file.getvalue()


def workbook(rows):
    book = openpyxl.Workbook()
    for row in [["From the planning office"], [], *rows]:
        book.active.append(row)
    book.save(file := io.BytesIO())
    return file.getvalue()


FORMS = {
    "capitals and spaces": lambda rows: text([[f" {each.title()} " for each in rows[0]], *rows[1:]]),
    "semicolons and commas": lambda rows: text(rows, ";", "%d.%m.%Y %H:%M", ",").encode("cp1252"),
    "tabs in UTF-16": lambda rows: text(rows, "\t").encode("utf-16"),
    "day first": lambda rows: text(rows, spelling="%d/%m/%Y %H:%M"),
    "month first": lambda rows: text(rows, spelling="%m/%d/%Y %I:%M %p"),
    "lines around it": lambda rows: f"Station: Hill Top\nHeight: 80 m\n\n{text(rows)}\n,,\nEnd of report\n",
    "gzip": lambda rows: gzip.compress(text(rows).encode()),
    "Excel": workbook,
    "Parquet": lambda rows: pd.DataFrame(rows[1:], columns=rows[0]).to_parquet(),
}


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("table", TABLES)
def test_any_table_in_any_form(folder, table, form):
    rows, read = TABLES[table]
    expected = read(folder.write(text(rows)))
    assert expected
    assert read(folder.write(FORMS[form](rows))) == expected


@pytest.mark.parametrize("table", ["weather", "prices", "orders"])
def test_a_table_in_a_folder(folder, table):
    rows, read = TABLES[table]
    expected = read(folder.write(text(rows)))
    assert read(folder.path) == expected


@pytest.mark.parametrize(
    "written",
    [
        "Date,Time,Air temperature (°C),Wind speed (m/s)\n2025-01-07,10:00,-1.5,3\n2025-01-07,11:00,2.25,4",
        "Year,Month,Day,Hour,Minute,Temp,Wind\n,,,,,°C,m/s\n2025,1,7,10,0,-1.5,3\n2025,1,7,11,0,2.25,4",
        "Period end,temperature_c,wind_speed_ms\n2025-01-07 11:00,-1.5,3\n2025-01-07 12:00,2.25,4",
    ],
)
def test_weather_in_other_layouts(folder, written):
    rows, read = TABLES["weather"]
    assert read(folder.write(written)) == read(folder.write(text(rows)))


@pytest.mark.parametrize(
    "written",
    [
        "Substation,Firm capacity (kVA),Rated voltage,PF\nElm\xa0Road,500,,0.9",
        "Node,Rating,PF\n,kVA,\nElm Road,500,0.9",
        "All figures in kVA\nNode,Rating,PF\nElm Road,500,0.9",
    ],
)
def test_a_ratings_unit_is_found_wherever_it_is_stated(folder, written):
    [node] = rated([NodeConfig("Elm Road")], [str(folder.write(written))])
    assert (node.rating_kva, node.power_factor, node.rating_kw) == (500, 0.9, None)


def test_figures_under_an_unknown_heading_are_not_taken_for_kw(folder):
    with pytest.raises(UserError, match="'Size kVA' heads no ratings"):
        rated([NodeConfig("a")], [str(folder.write("Name,Size kVA\na,500"))])


def test_orders_may_have_units_remarks_and_a_total(folder):
    rows, read = TABLES["orders"]
    more = [[*rows[0], "Remarks"], ["", "", "", "kW", ""], [*rows[1], "storm"], ["Total", "", "", 80.5, ""]]
    assert read(folder.write(text(more))) == read(folder.write(text(rows)))
