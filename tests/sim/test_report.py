"""The report, in a real browser."""

import csv
import json
from contextlib import contextmanager
from dataclasses import replace
from datetime import date

import numpy as np
import pandas as pd
import pytest

from feedercast.config import NodeConfig
from feedercast.outputs import LEVELS, DayAhead
from feedercast_sim.replay.recorder import Outcome
from feedercast_sim.report import timeline
from feedercast_sim.report.findings import answer
from feedercast_sim.report.node_figures import daily_peak_traces
from feedercast_sim.report.replay import write_report
from feedercast_sim.scoring.digest import digest
from feedercast_sim.scoring.dispatch import score_dispatch
from feedercast_sim.scoring.record import NodeRecord
from feedercast_sim.simulation.battery import SimulatedBattery, Trace
from tests import needs
from tests.sim.cases import battery, case_of, feeder_load, feedercast, save

HOSTILE = ["</script><script>alert(1)</script>", "<img src=x onerror=alert(1)>", "=1+1"]
LOAD_KW = feeder_load(17, first=date(2025, 10, 10))
LOAD_KW = LOAD_KW.assign(
    **{name: LOAD_KW.feeder * share for name, share in zip(HOSTILE, [0.8, 1.2, 0.5], strict=True)}
)


@pytest.fixture(scope="module")
def browser():
    from playwright.sync_api import sync_playwright

    with sync_playwright() as playwright:
        chromium = playwright.chromium.launch(
            executable_path=needs.program("chromium"), args=["--disable-gpu"]
        )
        yield chromium
        chromium.close()


@contextmanager
def opened(browser, path, width=1100):
    """Fails on any script error, dialog or request."""
    page, faults = browser.new_context(offline=True, viewport={"width": width, "height": 800}).new_page(), []
    page.set_default_timeout(240_000)
    page.on("pageerror", faults.append)
    page.on("dialog", lambda dialog: (faults.append(dialog.message), dialog.dismiss()))
    page.on("console", lambda message: message.type == "error" and faults.append(message.text))
    page.on("request", lambda request: request.url.startswith("http") and faults.append(request.url))
    page.goto(path.as_uri())
    yield page
    page.context.close()
    assert faults == []


def plotted(page):
    """The timeline's values, by the name of each line."""
    return dict(page.locator("#timeline-plot").evaluate("plot => plot.data.map(({name, y}) => [name, y])"))


@pytest.fixture(scope="module")
def out(tmp_path_factory):
    folder, load_kw = tmp_path_factory.mktemp("report"), LOAD_KW.copy()
    load_kw.iloc[-80:-70, 1] = np.nan
    flags = [
        "--timezone",
        "Europe/London",
        "--from",
        "2025-10-25",
        "--rating",
        170,
        "--battery",
        "40kW,100kWh",
    ]
    assert feedercast("replay", save(load_kw, folder / "load.csv"), *flags, "--jobs", 1, "--out", folder) == 0
    return folder


def test_on_a_phone_it_opens_with_the_answer_and_shows_any_day(browser, out):
    summary = json.loads((out / "summary.json").read_text())
    with opened(browser, out / "report.html", width=390) as page:
        first, second, *others = page.locator("#findings li").all_inner_texts()
        assert f"rated nodes passed their rating: {HOSTILE[1]}" in first
        assert second.startswith(f"With the battery, overload at {HOSTILE[1]} went from")
        assert others[0].startswith("The battery can't help feeder")
        assert "bill" not in "".join(others)  # no tariff was given
        assert f"{abs(summary['intervals']['day_ahead_skill']['value']):.1f}%" in page.inner_text("#quality")
        assert page.locator("#ranking tbody th").all_inner_texts() == [
            HOSTILE[1],
            "feeder",
            HOSTILE[0],
            "=1+1",
        ]
        assert page.locator("img, script").count() == 3
        assert page.evaluate("document.documentElement.scrollWidth") <= 390
        assert not page.locator("#ranking .sideways").is_visible()  # no figure is cut off
        assert page.locator("figure").count() == 10
        for figure in page.locator("figure").all():
            assert figure.locator(".js-line, .point").count(), figure.inner_text()

        page.select_option("#span", "1")
        page.fill("#date", "2025-10-25")
        page.click("#later")  # to the day when the clocks go back
        lines, day = plotted(page), slice("2025-10-25 23:00Z", "2025-10-26 23:30Z")
        dispatch = pd.read_csv(out / "dispatch.csv", index_col="time", parse_dates=True)
        ours = dispatch[dispatch.policy == "feedercast"][day]
        assert len(lines["forecast"]) == 50
        for name, column in {
            "load": "load_kw",
            "with the battery": "grid_kw",
            "battery (+ charging)": "battery_kw",
        }.items():
            assert lines[name] == pytest.approx(list(ours[column]), abs=0.01)
        axis = page.locator("#timeline-plot").evaluate("plot => plot.layout.xaxis")
        evening = axis["tickvals"][axis["ticktext"].index("18:00")] - axis["range"][0]
        assert ours.index[evening] == pd.Timestamp("2025-10-26 18:00", tz="Europe/London")
        page.hover("#timeline-plot .nsewdrag >> nth=0", force=True)
        page.get_by_text("Sun 26 Oct 2025 1").wait_for()

        page.get_by_role("link", name="=1+1").first.click()
        page.goto("about:blank")
        page.go_back()
        load_kw = LOAD_KW[page.input_value("#node")]["2025-10-24 23:00Z":]
        assert max(plotted(page)["load"]) == pytest.approx(load_kw.max(), abs=0.01)


def test_no_cell_is_a_formula_and_other_names_are_unchanged(out):
    for name in ("day_ahead.csv", "intraday.csv", "peaks.csv", "nodes.csv"):
        with (out / name).open(newline="") as file:
            assert {row["node"] for row in csv.DictReader(file)} == {"feeder", *HOSTILE[:2], "'=1+1"}


def test_a_hundred_nodes_over_two_years_fit_in_10_mb_and_are_ranked_by_risk(browser, tmp_path):
    load_kw = feeder_load(730)
    load_kw.iloc[::500] = np.nan
    case = case_of(load_kw, first=date(2025, 2, 1), nodes=(NodeConfig("feeder", rating_kw=240),))
    record = NodeRecord(case, "feeder")
    for day in case.dates(case.scored):
        quantiles_kw = np.tile(70 + 150 * LEVELS, (100, 1))
        record.add(
            DayAhead(
                "feeder",
                case.days.start_of(day),
                quantiles_kw,
                np.full(100, 1 / 48),
                200 + 50 * LEVELS,
                quantiles_kw,
            )
        )
    node, risks = digest(record), np.random.default_rng(0).permutation(100)
    loading = replace(node.loading, overload_days=1, overload_hours=1)
    nodes = [
        replace(node, id=f"node {risk}", loading=loading, days=node.days.assign(p_overload=(1 + risk) / 100))
        for risk in risks
    ]
    settings = tuple(NodeConfig(each.id, rating_kw=240) for each in nodes)
    case = case_of(
        pd.DataFrame({each.id: load_kw.feeder for each in nodes}), first=date(2025, 2, 1), nodes=settings
    )
    write_report(case, Outcome(nodes, None), [], tmp_path / "report.html")

    assert (tmp_path / "report.html").stat().st_size < 10_000_000
    with opened(browser, tmp_path / "report.html") as page:
        assert (page.get_attribute("#date", "min"), page.get_attribute("#date", "max")) == (
            "2025-02-01",
            "2027-01-05",
        )
        page.locator("#ranking").get_by_text("Show all 100 rows").click()
        assert page.locator("#ranking tbody th").all_inner_texts() == [
            f"node {risk}" for risk in range(99, -1, -1)
        ]
        page.get_by_role("link", name="node 3", exact=True).click()
        assert page.input_value("#node") == "node 3"
        assert "Run it with --node" in page.inner_text("#node-note")
        assert page.locator("#node-figures .js-plotly-plot").count() == 3


@pytest.mark.parametrize(
    ("command", "line"), [(["forecast", "--days", 3], "forecast"), (["size", "--weeks", 0], "export rating")]
)
def test_the_planners_reports_are_drawn_and_keep_names_as_text(command, line, browser, tmp_path):
    file = save(-LOAD_KW[HOSTILE[:2]].head(300), tmp_path / "load.csv")
    assert feedercast(*command, file, "--rating", 170, "--jobs", 1, "--out", tmp_path) == 0
    with opened(browser, tmp_path / "report.html", width=390) as page:
        assert HOSTILE[1] in page.inner_text("#findings")
        assert page.locator("img, script").count() == 3
        assert page.evaluate("document.documentElement.scrollWidth") <= 390
        assert plotted(page)[line][-1] < 0


def test_the_forecasts_first_screen_on_a_phone_says_when_and_by_how_much(browser, tmp_path):
    load_kw = pd.DataFrame({"a_substation_with_a_long_name": LOAD_KW.feeder, "b": 0.9 * LOAD_KW.feeder})
    file = save(load_kw.head(48 * 12), tmp_path / "load.csv")
    assert feedercast("forecast", file, "--days", 7, "--rating", 100, "--jobs", 1, "--out", tmp_path) == 0
    with opened(browser, tmp_path / "report.html", width=390) as page:
        for label in "when", "excess (kW)", "hours":
            box = page.locator(f'#ranking td[data-label="{label}"]').first.bounding_box()
            assert box["x"] + box["width"] <= 390
            assert box["y"] + box["height"] <= 800
        assert not page.locator(".overflows").count()
        assert page.input_value("#date") == pd.read_csv(tmp_path / "risk.csv").riskiest_date[0]


def opening(case, dispatch=None):
    nodes = [digest(NodeRecord(case, node.id)) for node in case.config.nodes]
    return " ".join(f"{each.headline} {each.detail}" for each in answer(Outcome(nodes, dispatch)))


def flat_load(days, **loads_kw):
    return pd.DataFrame(loads_kw, feeder_load(days).index, dtype=float)


def test_an_overload_that_only_the_files_own_interval_shows_is_one():
    load_kw = flat_load(2, feeder=40)
    fine_kw = load_kw.resample("10min").ffill()
    fine_kw.iloc[200] = 50.5
    case = case_of(load_kw, nodes=(NodeConfig("feeder", rating_kw=45),), fine_kw=fine_kw)
    assert "feeder passed its rating on 1 day, for 0.17 hours" in opening(case)
    assert "carried 50.5 kW" in opening(case)


def test_an_overload_by_export_in_the_warm_up_leads_the_ranking():
    load_kw = flat_load(30, busy=420, solar=107)
    load_kw.loc["2025-01-08 12:00Z", "solar"] = -500
    said = opening(case_of(load_kw, nodes=tuple(NodeConfig(node, rating_kw=426) for node in load_kw)))
    assert said.startswith("1 of 2 rated nodes passed their rating: solar.")
    assert "solar exported 500 kW, which is 117% of its rating of 426 kW" in said


def test_a_battery_is_scored_on_the_transformer_above_it_too():
    load_kw = flat_load(2, feeder=50, other=100)
    load_kw.loc["2025-01-07 18:00Z":"2025-01-07 18:30Z", "other"] = 180
    nodes = (*map(NodeConfig, load_kw), NodeConfig("tx", sum_of=("feeder", "other"), rating_kw=200))
    case = case_of(load_kw, battery(), first=date(2025, 1, 6), nodes=nodes)
    idle = SimulatedBattery(case.battery, case.fine_load_kw("feeder", case.played)).trace
    scores = score_dispatch(case, idle, idle.soc)
    left_kwh = {"no_battery": 30, "rule": 0, "feedercast": 30, "perfect_foresight": 0}
    assert scores.table.overload_kwh.to_dict() == pytest.approx(left_kwh)
    assert "overload at tx went from 1 to 1 hour." in opening(case, scores)


def test_a_misspelt_node_in_the_ratings_is_named_in_the_opening(tmp_path, capsys):
    (tmp_path / "ratings.csv").write_text("node,rating_kw\nElm Rd,900\nOak Lnae,10\n")
    file = save(
        feeder_load(2).assign(other=lambda each: each.feeder + 1).set_axis(["Elm Rd", "Oak Lane"], axis=1),
        tmp_path / "load.csv",
    )
    assert (
        feedercast("replay", file, "--rating", tmp_path / "ratings.csv", "--jobs", 1, "--out", tmp_path) == 0
    )
    [warning] = [line for line in capsys.readouterr().out.splitlines() if line.startswith("Not judged")]
    assert warning.endswith(
        "Oak Lane. ratings.csv rates nodes that have no readings: 'Oak Lnae' (is it 'Oak Lane'?)."
    )
    assert "Oak Lnae" in (tmp_path / "report.html").read_text().partition("</ul>")[0]


def test_the_day_chart_keeps_to_its_dates_and_remembers_its_lines_and_its_day(browser, out):
    with opened(browser, out / "report.html") as page:
        page.select_option("#span", "1")
        page.fill("#date", "2031-01-01")
        page.press("#date", "Enter")
        assert page.input_value("#date") == "2025-10-26"
        page.locator("#timeline-legend").get_by_text("forecast", exact=True).click()
        page.click("#earlier")
        hidden = "plot => plot.data.filter(({visible}) => visible === false).map(({name}) => name)"
        assert page.locator("#timeline-plot").evaluate(hidden) == ["forecast"]
        page.select_option("#node", "feeder")
        page.fill("#date", "2025-10-26")
        page.reload()
        shown = [page.input_value(each) for each in ("#node", "#date", "#span")]
        assert shown == ["feeder", "2025-10-26", "1"]


def test_a_battery_at_a_node_that_exports_is_scored_on_its_export():
    load_kw = flat_load(2, feeder=50)
    load_kw.loc["2025-01-07 12:00Z":"2025-01-07 12:30Z"] = -230
    nodes = (NodeConfig("feeder", rating_kw=200),)
    case = case_of(load_kw, battery(peak_goal="rating"), first=date(2025, 1, 6), nodes=nodes)
    idle = SimulatedBattery(case.battery, case.fine_load_kw("feeder", case.played)).trace
    scores = score_dispatch(case, idle, idle.soc)
    assert list(scores.daily_peak_kw.no_battery) == [0, 230]
    assert "The highest half-hour of export went from 230 to 230 kW." in opening(case, scores)


def test_a_day_that_was_read_only_in_part_is_not_drawn_as_a_low_peak():
    case = case_of(feeder_load(3)[:-30])
    whole, in_part = daily_peak_traces(case, "feeder", case.played)
    assert (whole["name"], in_part["name"]) == ("peak", "peak, of part of a day")
    assert in_part["marker"]["symbol"] == "circle-open"


def test_the_flow_with_the_battery_is_drawn_with_the_reactive_power_that_is_left(monkeypatch):
    node = NodeConfig("feeder", rating_kva=200, power_factor=0.8)
    case = case_of(feeder_load(1) * 0 + 180, battery(), nodes=(node,))
    trace = Trace(np.zeros((48, 3)), np.full((48, 1), -30.0), np.zeros(48))
    monkeypatch.setattr(timeline.draw, "packed", lambda values: values)
    drawn_kw = timeline.with_battery(case, "feeder", case.played, trace)["y"]
    np.testing.assert_allclose(drawn_kw / 0.8, np.hypot(150, 135))
