"""A column is load only on evidence, and doubt stops the reading. All values are synthetic."""

import shlex

import numpy as np
import pytest

from tests.gateway.rig import START, Rig
from tests.readers.support import assert_nodes, by_name, daily, long, table, times, wide

ELM, OAK = daily(96), daily(96, seed=1)
NOISE = np.random.default_rng(2).uniform(20, 60, 96).round(1)
DRIFT = np.linspace(30, 50, 96).round(3) + np.arange(96) % 2  # persists, as weather does
ACCOUNT = 73_204_518


@by_name(
    {
        "an account number": (wide("Tid,Konto,Mätt", ACCOUNT, ELM), {"Mätt": ELM}),
        "a meter that is replaced": (wide("Time,x,a", [880_011] * 50 + [880_012] * 46, ELM), {"a": ELM}),
        "an id with no header": (wide("", ELM, ACCOUNT), {"load": ELM}),
        "an id in a tidy file": (wide("time,account_no,a", ACCOUNT, ELM, spelling="%FT%RZ"), {"a": ELM}),
        "the numbers of rows": (wide("Time,n,a", range(96), ELM), {"a": ELM}),
        "a setting": (wide("Time,Step,Load", 30, ELM), {"Load": ELM}),
        "a setting beside a unit": (wide("Time,Step,Antal,Enhet", 30, ELM, "kW"), {"Antal": ELM}),
        "a limit": (wide("Time,P (kW),Agreed power (kW)", ELM, 40), {"P": ELM}),
        "weather and prices": (wide("Time,a,windSpeed,Spotpreis,LMP", ELM, DRIFT, OAK, OAK), {"a": ELM}),
        "a price per kWh": (wide("Time,Rate (p/kWh),EUR/MWh,a (kWh)", OAK, OAK, ELM / 2), {"a": ELM}),
        "a forecast": (wide("Time,Load forecast [MW] - DE,a [MW]", OAK, ELM / 1000), {"a": ELM}),
        "a calendar": (
            wide("time,a,holiday,hour", ELM, 0, np.arange(96) // 2 % 24, spelling="%FT%RZ"),
            {"a": ELM},
        ),
        "gas": (wide("Time,Electricity (kWh),Gas (kWh)", ELM / 2, OAK), {"Electricity": ELM}),
        "figures made from the load": (
            wide("Time,a (kW),Utilisation,Headroom (kW)", ELM, 2 * ELM, 50 - ELM),
            {"a": ELM},
        ),
        "temperatures": (wide("Time,a,Dry bulb,Tamb,Top oil", ELM, DRIFT, DRIFT, OAK), {"a": ELM}),
        "money": (wide("Time,Load,Amount ($)", ELM, ELM / 4), {"Load": ELM}),
        "other powers, in words": (
            wide("Time,Active power,Apparent power,Potencia reactiva,Blindleistung", ELM, OAK, OAK, OAK),
            {"Active power": ELM},
        ),
        "compound words": (wide("Tid,a,Utetemp,Elpris,Zählernr", ELM, DRIFT, OAK, 4711), {"a": ELM}),
        "a feeder's voltage": (wide("Time,Elm 11 kV,Feeder 11 kV", ELM, OAK), {"Elm 11 kV": ELM}),
        "an id for each node": (
            long("Time,Name,Pt,Load", ("a", 7, ELM), ("b", 8, OAK)),
            {"a": ELM, "b": OAK},
        ),
        "other fields": (
            long("Time,_value,_field", (ELM * 1000, "p_w"), (NOISE, "xq"), (230, "voltage")),
            {"p": ELM},
        ),
    }
)
def test_what_is_not_load_is_left_out_and_named(folder, text, expected):
    readings = folder.read(text)
    assert_nodes(readings, expected)
    assert any(line.startswith(("Not nodes", "Kept beside")) for line in readings.understood)


@pytest.mark.parametrize(
    "columns",
    [
        {"Feeder P": ELM, "Feeder Q": OAK, "Feeder R": ELM, "Feeder S": OAK},
        {"F1": ELM, "F2": OAK, "Q1": OAK},
        {"Elm": ELM, "Spare": 0},
        {"Snow Hill": ELM, "Power Lane": OAK, "Export Road": OAK, "Turbines": DRIFT},
        {"Elm": NOISE, "Oak": NOISE[::-1]},
        {"Cloud Nine": ELM, "Load Bank": DRIFT, "Equality": OAK, "House No 4": ELM},
        {"Import": ELM},
        {"4711": ELM, "4712": OAK},
        {"tap_lane_2": OAK, "Oak 33/11 kV": OAK},
    ],
    ids=lambda columns: ",".join(columns),
)
def test_nodes_need_no_unit(folder, columns):
    assert_nodes(folder.read(wide(",".join(["When", *columns]), *columns.values())), columns)


def test_numbers_of_any_heading_may_name_the_nodes_and_one_may_be_idle(folder):
    text = long("Zeit,Anlage,Wert", (4711, 0), (4712, OAK))
    assert_nodes(folder.read(text), {"4711": 0, "4712": OAK})


@pytest.mark.parametrize(
    ("first", "second", "values"),
    [
        ("load", "xq", DRIFT),
        ("Total load", "Oak", OAK),
        ("Elm", "Current Lane", OAK),
        ("Elm", "Frekvens", 50 + OAK / 100),
        ("Elm", "Brytare", np.arange(96) // 40 % 2),
        ("power", "transformer_kW", np.full(96, 45)),
    ],
)
def test_doubt_shows_the_candidates_and_each_answer_settles_it(folder, first, second, values):
    text = wide(f"Time,{first},{second}", ELM, values)
    question = folder.question(text)
    assert f"{second!r} ({values[0]:.10g}" in str(question)
    without, both = (folder.read(text, *shlex.split(answer)) for answer in question.answers)
    assert_nodes(without, {first: ELM})
    assert_nodes(both, {first: ELM, second.removesuffix("_kW"): values})


@pytest.mark.parametrize("spelling", ["%F %R", "%FT%RZ"])
def test_a_name_in_the_ratings_is_a_node(folder, spelling):
    nodes = {"Temp Supply School": ELM, "Current Lane": OAK, "Price Close": ELM, "Lark Price": OAK}
    ratings = folder.write("\n".join(["node,rating_kw", *(f"{node},300" for node in nodes)]), "ratings.csv")
    text = wide(",".join(["time", *nodes, "Price"]), *nodes.values(), DRIFT, spelling=spelling)
    assert_nodes(folder.read(text, "--rating", str(ratings)), nodes)


def test_demand_that_is_written_negative_is_a_question(folder):
    text = wide("Time,MVAr,MW", OAK / 3000, -ELM / 1000)
    assert folder.question(text).answers == ("--scale -1", "--scale 1")
    assert_nodes(folder.read(text, "--scale", "-1"), {"load": ELM})
    assert_nodes(folder.read(text, "--scale", "1"), {"load": -ELM})
    assert "(--scale)" in folder.read(wide("time,a", -ELM, spelling="%FT%RZ")).understood[-1]
    text = wide("Time,a (kW),b (kW),solar (kW)", ELM, -OAK, -np.roll(ELM, -14))
    assert folder.question(text).answers[0] == "--scale b=-1"
    assert_nodes(folder.read(text, "--scale", "b=-1"), {"a": ELM, "b": OAK, "solar": -np.roll(ELM, -14)})


def test_a_column_that_the_user_or_the_config_names_is_load(folder):
    text = wide("Time,Load,price", ELM, 123_456, start="2024-01-01")
    assert folder.values(text, "--column", "price")[1] == {"price": [123_456] * 96}
    rig = Rig(folder.path / "site")
    rig.path.write_text(rig.path.read_text().replace('"a"', '"price"'))
    assert rig.cli("import", folder.write(text.replace("123456", "7"))) == 0
    assert rig.history("price")[START] == 7


@by_name(
    {
        "in a cell of words": (
            wide("Time,Reading,Kind", ELM / 2, "Active interval (kWh)"),
            "Reading",
        ),
        "in a column of any name": (wide("Time,a,Dim", ELM * 1000, "W"), "a"),
        "in a preamble's table": ("Point,Pas,Unité\n42,30,W\n" + wide("Horodate,a", ELM * 1000), "a"),
        "after a colon": ("Enhet: W\n" + wide("Time,a", ELM * 1000), "a"),
        "in a comment": ('# {"unit": "W"}\n' + wide("Time,a", ELM * 1000), "a"),
        "as a market's code": (wide("Time,a,Unit", ELM / 1000, "MAW"), "a"),
        "as energy per hour": (wide("Time,a (kWh/h)", ELM), "a"),
        "in Cyrillic": (wide("Time,a (кВт·ч)", ELM / 2), "a"),
        "with no space before it": (wide("Time,使用量kWh", ELM / 2), "使用量"),
        "but not in a flat's number": (wide("Time,a,Unit", ELM, "3B"), "a"),
        "spelled out": ("Readings in kilowatt-hours\n" + wide("Time,a", ELM / 2), "a"),
        "in a footer": (wide("Time,a", ELM / 2) + "All values in kWh\n", "a"),
        "in a node's name": (wide("Time,Name,Value", "elm.MW", ELM / 1000), "elm"),
        "or a rating": (wide("Time,a,Plant", ELM, "2 MW dryer"), "a"),
        "or an address": (wide("Time,a,Address", ELM, "3 King St W"), "a"),
        "or the wind": (wide("Time,a,Direction", ELM, ["W", "SW"] * 48), "a"),
        "or a price": ("Rate,21 p/kWh\nSize,500,kVA\n" + wide("Time,a", ELM), "a"),
        "with a remark under the header": (wide("Zeit,a (kWh)\nZählpunkt: X1,", ELM / 2), "a"),
    }
)
def test_a_unit_is_found_wherever_it_is_stated(folder, text, expected):
    assert_nodes(folder.read(text), {expected: ELM})


@pytest.mark.parametrize(
    ("text", "advice"),
    [
        (wide("Time,a", ELM * 1e6), "--unit W"),
        (wide("Time,Konto", ACCOUNT), "--unit W"),
        (wide("Time,Usage", ELM), "--unit kWh"),
        (wide("Time,Energy used", ELM), "--unit"),
        (wide("Time,a (kWh)", 8412.7), "--cumulative"),
        (wide("Time,Load GW", ELM), "--unit"),
        (wide("Time,a,UoM", ELM, "MJ"), "'MJ' is no unit"),
        (wide("Time,a (x1000 kW)", ELM), "--scale"),
    ],
    ids=lambda value: value[:16],
)
def test_a_result_that_makes_no_sense_stops_it(folder, text, advice):
    assert advice in folder.refusal(text)


def test_a_result_that_is_merely_odd_is_pointed_out(folder):
    readings = folder.read(wide("Time,a (kWh),b (kWh),c (kWh)", 0.5, [*ELM[:-1], 480], OAK))
    assert [line for line in readings.understood if line.startswith("Check")] == [
        "Check: the load never changes in 'a'",
        "Check: the peak is far above nearly all other values in 'b'",
    ]
    assert readings.load_kw["a"].eq(1).all()


@pytest.mark.parametrize("text", [wide("Time,a,Multiplier", ELM, 40), "CT ratio: 40\n" + wide("Time,a", ELM)])
def test_a_stated_multiplier_is_asked_about(folder, text):
    assert "multiplier of 40" in folder.question(text).doubt
    assert_nodes(folder.read(text, "--scale", "1"), {"a": ELM})
    assert_nodes(folder.read(text, "--scale", "40"), {"a": 40 * ELM})


def test_energy_over_whole_hours_needs_no_unit(folder):
    assert folder.values(table("Time,Energy used", times("2024-01-15", 2, 60), [3, 4]))[1] == {
        "Energy used": [3, 3, 4, 4]
    }


@pytest.mark.parametrize("heading", ["Ort", "Tag"])
def test_a_rated_name_in_the_rows_does_not_make_its_other_columns_load(folder, heading):
    text = long(f"Time,{heading},Load,Temperature", ("Elm", ELM, DRIFT), ("Current Lane", OAK, DRIFT))
    readings = folder.read(text, "--rating", "Elm=30", "--rating", "Current Lane=30")
    assert_nodes(readings, {"Elm": ELM, "Current Lane": OAK})


def test_a_temperature_under_an_unknown_heading_is_a_question(folder):
    rng, moments = np.random.default_rng(0), times("2024-01-15", 14 * 48)
    air_c = (
        4 + 3 * np.sin(np.arange(len(moments)) * np.pi / 24) + rng.normal(0, 0.2, len(moments)).cumsum()
    ).round(1)
    homes_kw = rng.gamma(9, 2, (2, len(moments))).round(1)
    text = table("Aika,Koivu,Mänty,Ulkoilma", moments, *homes_kw, air_c)
    question = folder.question(text)
    assert "these are load: 'Ulkoilma'" in question.doubt
    assert list(folder.read(text, *shlex.split(question.answers[0])).load_kw) == ["Koivu", "Mänty"]
    # A load of many MW is as smooth, and so are all the loads of a model's making.
    assert len(folder.read(text, "--unit", "MW").all_nodes) == 3
    assert len(folder.read(table("Aika,Koivu,Mänty", moments, air_c + 20, air_c + 25)).all_nodes) == 2
