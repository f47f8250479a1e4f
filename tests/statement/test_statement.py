"""The month's statement, on synthetic records whose answers are worked by hand, through the real export."""

import csv
from datetime import date

import numpy as np
import pytest
from playwright.sync_api import expect, sync_playwright

from feedercast.cli import main
from feedercast.config import load_config
from feedercast.events import BatteryReport, LimitOrder, Reading
from feedercast.limits import Limits
from feedercast.outputs import OrderReply
from feedercast.runtime import records
from feedercast.runtime.commit import Commit
from feedercast.runtime.export import export
from feedercast.runtime.records import Record, Setup
from feedercast.slots import STEP_S, LocalDays
from tests import needs
from tests.gateway.rig import BATTERY, Rig
from tests.monitoring.test_view import T0, Mapped
from tests.runtime.support import Runner, in_memory
from tests.site import support as site_support

DAYS = LocalDays("Europe/London")
MARCH = DAYS.period_of("month", DAYS.start_of(date(2024, 3, 1)))  # the clocks go forward in it
FIRST = MARCH.start


def half_hour(slot, flow_kw=100, battery_kw=0, covered_s=1800, nodes=("a",), **states_s):
    energy = {
        "in_kwh": max(battery_kw, 0) * covered_s / 3600,
        "out_kwh": max(-battery_kw, 0) * covered_s / 3600,
    }
    which = {"asset": "battery", "kind": "battery", "shadow": False}
    meter = {"meter_kw": flow_kw, "covered_s": 1800, "import_rating_kw": 300, "export_rating_kw": 100}
    return [
        *(
            Record(slot, "meter", meter | {"node": node, "batteries": {"battery": [1, True]}})
            for node in nodes
        ),
        Record(
            slot,
            "asset",
            which | energy | {"covered_s": covered_s, "states_s": states_s or {"available": 1800}},
        ),
    ]


def answer(name, state, first, at, steps=2):
    span_s = first * STEP_S, (first + steps) * STEP_S
    order = LimitOrder(name) if state == "cancelled" else LimitOrder(name, "a", *span_s, import_kw=250)
    return records.of_output(
        OrderReply(at, order, state, excess_kw=12.0 if state == "missed" else None), at * STEP_S, "MQTT"
    )


def exported(folder, found, site="elm", slots=range(1 << 30), tables=BATTERY):
    rig = Rig(folder / "config", tables=tables)
    rig.path.write_text(rig.path.read_text().replace('"elm"', f'"{site}"'))
    config, stored = load_config(rig.path), in_memory(site)
    stored.apply(Commit(records=[(Setup.of(config), each) for each in found]))
    export(stored, config, slots, folder)
    return folder


def stated(tmp_path, *folders, month="2024-03"):
    assert main(["statement", *map(str, folders), "--month", month, "--out", str(tmp_path / "out")]) == 0
    with (tmp_path / "out/statement.csv").open(newline="", encoding="utf-8") as file:
        return {row["site"]: row for row in csv.DictReader(file)}


def figures(row, **expected):
    assert {name: float(row[name]) for name in expected} == pytest.approx(expected, abs=1e-4)


MONTH = [
    *half_hour(FIRST - 1, 290, -40),  # February's
    *half_hour(FIRST, 290, -40),  # load 330: 15 kWh avoided
    *half_hour(FIRST + 1, 320, -40),  # load 360: 20 avoided, and 10 remain
    *half_hour(FIRST + 2, 310, 20),  # load 290: the battery added 5
    *half_hour(FIRST + 3, -100, 30),  # load -130: 15 avoided on export
    *half_hour(FIRST + 4, 290, -40, covered_s=900, available=900, fault=900),  # too little to credit
    *half_hour(FIRST + 5, paused=1800),
    *(each for slot in MARCH[8:] for each in half_hour(slot)),
    answer("early", "accepted", FIRST, FIRST - 100),
    answer("early", "met", FIRST, FIRST + 2),
    answer("moved", "accepted", FIRST + 10, FIRST + 3),
    answer("moved", "accepted", FIRST + 20, FIRST + 4),
    answer("moved", "missed", FIRST + 20, FIRST + 22),
    answer("dropped", "accepted", FIRST + 30, FIRST + 25),
    answer("dropped", "cancelled", 0, FIRST + 26),
    answer("blind", "unknown", FIRST + 6, FIRST + 12),
    answer("<b>last</b>", "accepted", MARCH.stop - 2, MARCH.stop - 9),
    answer("<b>last</b>", "met", MARCH.stop - 2, MARCH.stop),
    records.of_output(
        OrderReply(FIRST, LimitOrder("typo"), "rejected", reason="No."), FIRST * STEP_S, "MQTT"
    ),
    answer("april", "accepted", MARCH.stop + 5, MARCH.stop - 5),
]


def test_only_what_was_measured_is_credited(tmp_path, capsys):
    row = stated(tmp_path, exported(tmp_path / "elm", MONTH))["elm"]
    figures(row, hours=743, overload_avoided_kwh=45, overload_remaining_kwh=15)
    figures(row, overload_avoided_half_hours=2, overload_remaining_half_hours=2)
    figures(
        row,
        orders_met=2,
        orders_missed=1,
        orders_unmeasured=1,
        orders_cancelled=1,
        orders_unjudged=0,
        orders_rejected=1,
    )
    figures(row, energy_in_kwh=25, energy_out_kwh=50, unmeasured_hours=1.25)
    figures(row, availability=741.25 / 743, paused_hours=0.5, fault_hours=0.25, unrecorded_hours=1)
    assert "Orders met        2 of 4" in capsys.readouterr().out


def test_an_order_counts_in_each_month_that_it_was_in_force_though_it_was_withdrawn(tmp_path):
    answers = [
        answer("cleared", "accepted", FIRST - 10, FIRST - 10, steps=4000),
        answer("cleared", "missed", FIRST - 10, FIRST + 5, steps=15),
        answer("cleared", "cancelled", 0, FIRST + 5),
        answer("replaced", "accepted", FIRST + 10, FIRST + 10, steps=100),
        answer("replaced", "accepted", FIRST + 20, FIRST + 20, steps=4000),
        answer("replaced", "met", FIRST + 10, FIRST + 21, steps=10),
        answer("awaits a reading", "accepted", FIRST - 5, FIRST - 5, steps=4000),
        answer("awaits a reading", "cancelled", 0, FIRST - 1),
    ]
    measured = [each for slot in (FIRST - 1, FIRST, MARCH.stop) for each in half_hour(slot)]
    folder = exported(tmp_path / "elm", [*measured, *answers])
    for month, counts in {"02": (0, 1, 1), "03": (1, 1, 1), "04": (0, 0, 1)}.items():
        row = stated(tmp_path, folder, month=f"2024-{month}")["elm"]
        assert tuple(int(row[f"orders_{name}"]) for name in ("met", "missed", "unjudged")) == counts
        assert row["orders_cancelled"] == "0"


def test_an_order_that_its_site_cancelled_as_not_begun_awaits_no_verdict(tmp_path):
    """A site's time lags the records' by up to a tick, and by more after a step of the clock."""
    cancelled = OrderReply(FIRST, LimitOrder("brief"), "cancelled")
    answers = [
        answer("brief", "accepted", FIRST, FIRST, steps=4000),
        records.of_output(cancelled, FIRST * STEP_S + 3, "MQTT"),
    ]
    row = stated(tmp_path, exported(tmp_path / "elm", [*half_hour(FIRST), *answers]))["elm"]
    assert (row["orders_cancelled"], row["orders_unjudged"]) == ("1", "0")


def test_exports_that_overlap_count_nothing_twice(tmp_path):
    whole = stated(tmp_path, exported(tmp_path / "whole", MONTH))
    parts = range(FIRST + 24), range(FIRST + 2, 1 << 30)
    assert (
        stated(tmp_path, *(exported(tmp_path / str(n), MONTH, slots=each) for n, each in enumerate(parts)))
        == whole
    )


def test_an_overload_at_two_nodes_in_line_counts_once(tmp_path):
    folder = exported(tmp_path / "elm", half_hour(FIRST, 290, -40, nodes=("a", "upstream")))
    figures(stated(tmp_path, folder)["elm"], overload_avoided_kwh=15)


def test_an_overload_while_the_battery_is_silent_is_no_all_clear(tmp_path):
    meter, _ = half_hour(FIRST, 340)
    folder = exported(
        tmp_path / "elm", [meter._replace(body=meter.body | {"batteries": {"battery": [1, False]}})]
    )
    figures(stated(tmp_path, folder)["elm"], overload_remaining_kwh=20, overload_remaining_half_hours=1)


def test_a_fleets_folder_states_a_site_that_was_down_and_keeps_text_as_text(tmp_path):
    fleet = tmp_path / "fleet"
    exported(fleet / "1", MONTH)
    exported(fleet / "2", half_hour(FIRST - 9), site="=down")
    exported(fleet / "3", [], site="forecasts-only", tables="")
    rows = stated(tmp_path, fleet)
    figures(rows["'=down"], availability=0, unmeasured_hours=743)
    assert rows["'=down"]["overload_remaining_kwh"] == rows["forecasts-only"]["availability"] == ""
    with sync_playwright() as playwright:
        page = playwright.chromium.launch(executable_path=needs.program("chromium")).new_page(
            viewport={"width": 320, "height": 700}
        )
        page.goto((tmp_path / "out/statement.html").as_uri())
        expect(page.locator(".all")).to_contain_text("49.8%")
        expect(page.locator("#site-2")).to_contain_text("<b>last</b>: met")
        expect(page.locator("#site-2")).to_contain_text("1 Mar 03:00 to 1 Mar 04:00")
        assert page.evaluate("document.documentElement.scrollWidth") <= 320


def test_a_running_sites_export_is_stated_as_far_as_the_month_has_gone(tmp_path, monkeypatch):
    site = Mapped(tmp_path, now_s=T0 - 10)
    site.run(2100, 290, -40)
    export(site.stored, site.runner.config, range(1 << 30), tmp_path / "export")
    monkeypatch.setattr("time.time", lambda: site.now_s)
    row = stated(tmp_path, tmp_path / "export", month="2024-01")["elm"]
    figures(row, hours=18.5, overload_avoided_kwh=15)
    assert float(row["unmeasured_hours"]) == pytest.approx(18, abs=0.01)


def test_a_transformer_is_overloaded_by_its_heat_and_not_by_passing_its_nameplate(tmp_path):
    site = site_support.config(
        [{"id": "a", "rating_kw": 300, "transformer": {}}], battery=site_support.BATTERY
    )
    flows_kw = [100 + step % 5 for step in range(48)] + [400 + step % 3 for step in range(12)]
    rig = Runner(site)
    for slot, flow_kw in enumerate(flows_kw, FIRST):
        rig.send(BatteryReport((slot + 1) * STEP_S, 0.5, 0.0), Reading("a", slot * STEP_S, flow_kw))
    export(rig.stored, site, range(1 << 30), tmp_path / "export")
    transformer = Limits.of(site).transformers["a"]
    heat = transformer.run(np.array(flows_kw, float), transformer.settings.ambient_c)
    too_hot = transformer.is_overloaded(np.array(flows_kw), heat).sum()
    assert 2 < too_hot < 11
    figures(stated(tmp_path, tmp_path / "export")["elm"], overload_remaining_half_hours=too_hot)


@pytest.mark.parametrize(
    ("name", "edit", "said"),
    [
        ("flows.csv", None, "flows.csv: No such file or directory; export again"),
        ("flows.csv", ("2024-03-01T00:30:00Z", "01/03/2024 00:30"), "flows.csv: row 4 can't be read"),
        ("delivery.csv", (",1800,", ",nan,"), "delivery.csv: row"),
        ("delivery.csv", (",", ";"), "delivery.csv: it has no column"),
        ("export.json", None, "not a folder from `feedercast export`"),
        ("export.json", ("Europe/London", "Nowhere"), "not from `feedercast export`"),
    ],
)
def test_a_damaged_export_is_refused_and_nothing_is_written(tmp_path, capsys, name, edit, said):
    path = exported(tmp_path / "elm", MONTH[:20]) / name
    path.write_text(path.read_text().replace(*edit)) if edit else path.unlink()
    assert main(["statement", str(path.parent), "--month", "2024-03", "--out", str(tmp_path / "out")]) == 2
    assert said in capsys.readouterr().err
    assert not (tmp_path / "out").exists()


def test_a_month_with_no_records_is_refused(tmp_path, capsys):
    folder = exported(tmp_path / "elm", MONTH[:20])
    assert main(["statement", str(folder), "--month", "2023-03", "--out", str(tmp_path / "out")]) == 2
    assert "no record of any asset in March 2023" in capsys.readouterr().err
