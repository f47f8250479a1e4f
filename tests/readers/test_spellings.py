"""One small table, saved in the many ways that people save it."""

import gzip
import io
import zipfile
from datetime import date, time, timedelta

import openpyxl
import pandas as pd
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from feedercast.errors import UserError
from tests.readers.support import table, times

MOMENTS = times("2024-03-13 23:00", 4)
LOADS = ["1234.5", "-20.25", "", "7"]
PLAIN = table("When,Café (kW)", MOMENTS, LOADS)
EXPECTED = ("2024-03-13 23:00", {"Café": [1234.5, -20.25, None, 7]})
HEADER, *ROWS = PLAIN.splitlines(keepends=True)


def zipped(**members):
    with zipfile.ZipFile(file := io.BytesIO(), "w") as archive:
        for name, content in members.items():
            archive.writestr(name, content)
    return file.getvalue()


def workbook(*sheets):
    book = openpyxl.Workbook()
    book.active.append(["Notes on this export"])
    for rows in sheets:
        sheet = book.create_sheet()
        for row in rows:
            sheet.append(row)
    book.save(file := io.BytesIO())
    return file.getvalue()


def parquet(index):
    return pd.DataFrame({"Café (kW)": EXPECTED[1]["Café"]}, index).to_parquet()


VALUES = list(zip(MOMENTS.tz_localize(None).to_pydatetime(), EXPECTED[1]["Café"], strict=True))
SAVED = {
    "semicolons and decimal commas": lambda: PLAIN.replace(",", ";").replace(".", ","),
    "tabs": lambda: PLAIN.replace(",", "\t"),
    "UTF-16": lambda: PLAIN.replace(",", "\t").encode("utf-16"),
    "UTF-16 with no mark": lambda: PLAIN.encode("utf-16-le"),
    "Windows-1252": lambda: PLAIN.encode("cp1252"),
    "a byte-order mark and CRLF": lambda: PLAIN.replace("\n", "\r\n").encode("utf-8-sig"),
    "titles": lambda: (
        "Load report\nDate,2024-04-01\nTime zone,UTC\nMeter,12\n\n" + PLAIN.replace("When", "Time")
    ),
    "titles above an unusual header": lambda: "sep=,\nLoad report,\n\n" + PLAIN,
    "a row of units": lambda: "".join(["Time,Café\n,kW\n", *ROWS]),
    "a row of dashes": lambda: "".join([HEADER, ",-\n", *ROWS]),
    "totals and empty rows": lambda: "".join([HEADER, ROWS[0], ",\n  \n", *ROWS[1:], "Total,1221.25\nEnd\n"]),
    "a repeated header": lambda: "".join([HEADER, *ROWS[:2], HEADER, *ROWS[2:]]),
    "unsorted and repeated rows": lambda: "".join([HEADER, *ROWS[::-1], ROWS[1]]),
    "stray spaces and quotes": lambda: PLAIN.replace(",", ' , "').replace("\n", ' "\n'),
    "an index column": lambda: "".join(f"{n or ''},{row}" for n, row in enumerate([HEADER, *ROWS])),
    "thousands commas": lambda: PLAIN.replace("1234.5", '"1,234.5"'),
    "thousands points": lambda: PLAIN.replace(",", ";").replace(".", ",").replace("1234", "1.234"),
    "thousands spaces": lambda: PLAIN.replace("1234", "1\u202f234"),
    "an accountant's minus": lambda: PLAIN.replace("-20.25", "(20.25)"),
    "units in cells": lambda: table("When,Café", MOMENTS, ["1.2345 MW", "−0.02025 MW", "", "7e-3 MW"]),
    "Null": lambda: PLAIN.replace(",\n", ",Null\n"),
    "N/A": lambda: PLAIN.replace(",\n", ",#N/A\n"),
    "a tidy file with a separator at each line's end": lambda: table(
        "time,Café", MOMENTS, LOADS, spelling="%FT%RZ"
    ).replace("\n", ",\n"),
    "gzip": lambda: gzip.compress(PLAIN.encode()),
    "zip": lambda: zipped(a=HEADER + ROWS[0], b=gzip.compress(PLAIN.encode()), readme="Hello"),
    "Excel": lambda: workbook([["Report"], [], ["Time", "Café (kW)"], *VALUES]),
    "Excel with two columns for time": lambda: workbook(
        [["Date", "Time", "Café (kW)"], *([at.date(), at.time(), kw] for at, kw in VALUES)]
    ),
    "Parquet": lambda: parquet(MOMENTS.tz_convert("Asia/Kolkata")),
    "Parquet with no zone": lambda: parquet(MOMENTS.tz_localize(None).rename("when")),
}


@pytest.mark.parametrize("way", SAVED)
def test_files_as_people_save_them(folder, way):
    assert folder.values(SAVED[way]()) == EXPECTED


@pytest.mark.parametrize(
    "spelling",
    [
        *[
            "%d/%m/%Y %H:%M",
            "%m/%d/%Y %I:%M:%S %p",
            "%d.%m.%y %H.%M",
            "%Y/%m/%d %H:%M:%S.000",
            "%d-%b-%y %H:%M",
        ],
        *[
            '"%a, %d %B %Y %H:%M GMT"',
            '"%b %d, %Y %I:%M%p"',
            "%Y%m%dT%H%M%SZ",
            "%Y%m%d%H%M",
            "%d%b%Y:%H:%M:%S",
        ],
        *["%Y-%m-%d %H:%M:%S+0000", "%Y-%m-%d %H:%M UTC"],
        *["%a %b %d %H:%M:%S %Y", "%a %d %b %H:%M:%S UTC %Y", "%a %b %d %I:%M:%S %p UTC %Y"],
    ],
)
def test_the_usual_spellings_of_dates(folder, spelling):
    assert folder.values(table("Timestamp,Café (kW)", MOMENTS, LOADS, spelling=spelling)) == EXPECTED


@pytest.mark.parametrize("form", ["{:%a %b %e %H:%M:%S %Z %Y}", "{:%a %b %e %H:%M:%S %Y %z}"])
def test_a_stamp_with_its_year_last_keeps_its_zone(folder, form):
    moments = times("2023-12-31 22:30", 3, zone="Europe/Paris")  # into a new year, and a day of one digit
    rows = [f"{form.format(at)},{kw}\n" for kw, at in enumerate(moments)]
    assert folder.values("".join(["Time,a\n", *rows])) == ("2023-12-31 22:30", {"a": [0, 1, 2]})


@pytest.mark.parametrize("number", [lambda s: s, lambda s: 1000 * s, lambda s: round(25_569 + s / 86_400, 6)])
def test_unix_time_and_spreadsheet_serials(folder, number):
    rows = [f"{number(int(at.timestamp()))},{kw}\n" for at, kw in zip(MOMENTS, LOADS, strict=True)]
    assert folder.values("".join(["Time,Café (kW)\n", *rows])) == EXPECTED


@pytest.mark.parametrize(
    ("header", "spelling", "zone"),
    [
        ("Date,Time", "%Y%m%d,%H%M", "UTC"),
        ("Date,Time", "%d.%m.%Y,%H.%M", "UTC"),
        ("Time,Date", "%I:%M %p,%d/%m/%Y", "UTC"),
        ("Date,Hour,Minute", "%Y-%m-%d,%H,%M", "UTC"),
        ("Timestamp,UTC offset", "%Y-%m-%d %H:%M,%z", "Asia/Kolkata"),
        ("Timestamp,Time zone", "%Y-%m-%d %H:%M,%Z", "Europe/Paris"),
    ],
)
def test_time_in_several_columns(folder, header, spelling, zone):
    assert (
        folder.values(table(f"{header},Café", MOMENTS.tz_convert(zone), LOADS, spelling=spelling)) == EXPECTED
    )


@pytest.mark.parametrize("midnight", ["24:00", "00:00"])
def test_a_day_that_closes_at_midnight_has_end_stamps(folder, midnight):
    text = f"Date,Time,a\n13/03/2024,23:00,1\n13/03/2024,23:30,2\n13/03/2024,{midnight},3\n14/03/2024,00:30,4"
    assert folder.values(text) == ("2024-03-13 22:30", {"a": [1, 2, 3, 4]})


def test_excel_keeps_24_00_as_a_duration(folder):
    rows = [[date(2024, 3, 13), clock, 1] for clock in (time(23, 30), timedelta(days=1))]
    assert folder.values(workbook([["Date", "Time", "a"], *rows])) == ("2024-03-13 23:00", {"a": [1, 1]})


@pytest.mark.parametrize(
    ("content", "complaint", "flags", "expected"),
    [
        ("Time,a\n01/02/2024 00:00,1", "--dates dmy", ["--dates", "mdy"], ("2024-01-02 00:00", {"a": [1]})),
        ("Time;a\n2024-01-01;1,234", "--decimal", ["--decimal", ","], ("2024-01-01 00:00", {"a": [1.234]})),
        ("Time;a\n2024-01-01;1.234", "--decimal", ["--decimal", ","], ("2024-01-01 00:00", {"a": [1234]})),
        (
            "Time,a\n2024-01-01,1\n2024-01-01,2",
            "two different values for 2024-01-01T00:00:00Z, 1 and 2",
            ["--duplicates", "mean"],
            ("2024-01-01 00:00", {"a": [1.5]}),
        ),
        (
            "Time,a\n2024-01-01 00:00,1\n2024-01-01 00:30,Bad",
            "row 3, column 'a': 'Bad' is no number",
            ["--missing", "Bad"],
            ("2024-01-01 00:00", {"a": [1, None]}),
        ),
        (
            "Time,a (A)\n2024-01-01,100",
            "--phases 1 --power-factor",
            ["--voltage", "230", "--power-factor", "0.9", "--phases", "3"],
            ("2024-01-01 00:00", {"a": [62.1]}),
        ),
    ],
)
def test_what_a_file_cannot_settle_stops_and_names_the_flag(folder, content, complaint, flags, expected):
    assert complaint in folder.refusal(content)
    assert folder.values(content, *flags) == expected


@pytest.mark.parametrize(
    ("content", "complaint"),
    [
        ("", "no readings"),
        ("time,a\n", "no readings"),
        ("time,a\n2024-01-01T00:00Z,", "no readings"),
        ("a,b\n1,2\n3,4", "no column holds dates"),
        (PLAIN.replace("1234.5", "1234,5").replace("-20.25", "-20,25"), "row 2: 3 cells"),
        (PLAIN.replace("-20.25", "-20,25"), "row 3: 3 cells"),
        (PLAIN.replace("-20.25", '"-20,25"'), "is no number"),
        (PLAIN.replace("2024-03-13 23:30", "2024-02-30 23:30"), "row 3, column 'When'"),
        (PLAIN.replace("2024-03-13 23:30", ""), "row 3, column 'When'"),
        (PLAIN.replace("When", "Time").replace("2024-03-13 23:00", "soon"), "row 2, column 'Time'"),
        (PLAIN.replace("2024-03-13 23:30", "2024-03-13 23:30Z"), "states a time zone, unlike"),
        (PLAIN.replace("2024-03-13 23:30", "2124-03-13 23:30"), "decades"),
        (PLAIN.replace("1234.5", "1e12"), "more than any grid"),
        ("Time,a_MW\n,kW\n2024-01-01,1", "the row below says kW"),
        ("time,a,a\n2024-01-01T00:00Z,1,2", "two columns are named 'a'"),
        ("Time,a,a\n2024-01-01,1,2", "two columns are named 'a'"),
        ("Date,a\n2024-01-01,1\n2024-01-02,2", "every 24 hours"),
        ("Timestamp,tz,a\n2024-01-01 01:00,Europe/Paris,1", "--file-timezone"),
        ("time,a\n2024-01-01T00:00Z,1\n2024-01-01T00:30Z,x\n2024-01-01T01:00Z,x", "'x' is no number"),
        ("Time,Voltage\n2024-01-01,230", "--column"),
        (gzip.compress(PLAIN.encode())[:-9], "cut short"),
        (zipped(a=PLAIN)[:-30], "cut short"),
        ('<?xml version="1.0"?>\n<feed/>', "it is XML"),
        ('[{"time": "2024-01-01", "kw": 1}]', "it is JSON"),
        ("100,NEM13,202401010000,A,B\n900", "it is NEM13"),
        (b"PAR1" + bytes(40), "damaged"),
        ("time,a\n" + "9" * (2 << 20), "longer than"),
    ],
    ids=lambda value: str(value)[-30:],
)
def test_a_bad_file_gets_one_line_that_names_the_cause(folder, content, complaint):
    assert complaint in folder.refusal(content)


def test_a_stray_cell_far_from_the_table_is_refused_before_the_sheet_is_loaded(folder):
    book = openpyxl.load_workbook(io.BytesIO(workbook([["Time", "Café (kW)"], *VALUES], [])))
    book.worksheets[2]["XFD6000"] = "x"
    book.save(file := io.BytesIO())
    assert "column XFD and row 6000" in folder.refusal(file.getvalue())
    assert folder.values(file.getvalue(), "--sheet", book.sheetnames[1]) == EXPECTED


CELLS = [
    "",
    "time",
    "Date",
    "kW",
    "feeder",
    "period",
    "unit",
    "2024-03-31",
    "13/03/2024 01:30",
    "01:00",
    "24:00",
]
CELLS += [
    "2024-10-27T01:00Z",
    "2024-10-27 01:30",
    "0",
    "1",
    "2",
    "1,5",
    "-3.5",
    "x",
    "Total",
    "200",
    "300",
    "45000",
    "Import kWh",
    "Export",
    "Status",
    "End",
    "1.8.1",
]


@settings(max_examples=150, suppress_health_check=[HealthCheck.function_scoped_fixture])
@given(st.lists(st.lists(st.sampled_from(CELLS), min_size=1, max_size=4), max_size=6), st.booleans())
def test_any_table_is_read_or_refused_in_words(folder, rows, has_zone):
    try:
        readings = folder.read("\n".join(map(";".join, rows)), *["--timezone", "Europe/London"] * has_zone)
    except UserError:
        return
    assert readings.load_kw.notna().any(axis=None)


def test_a_sheets_long_numbers_are_ids_and_times_in_full(folder):
    rows = [
        [1200000000042.0, 1000.0 * at.timestamp(), kw] for at, (_, kw) in zip(MOMENTS, VALUES, strict=True)
    ]
    found = folder.values(workbook([["MPAN", "Timestamp", "kW"], *rows]))
    assert found == (EXPECTED[0], {"1200000000042": EXPECTED[1]["Café"]})
