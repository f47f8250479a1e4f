"""The command that makes the results page, and its scorers."""

import re
import shutil
from dataclasses import replace
from datetime import date
from importlib import import_module

import numpy as np
import pandas as pd
import pytest

from benchmarks import dispatch_solar, dispatch_trial
from benchmarks.results import __main__ as command
from benchmarks.results import (
    assets,
    baseline,
    chronos2,
    forecast_sections,
    hard_days,
    peers,
    sections,
    studies,
    tables,
)
from benchmarks.results.cases import Case, Trial
from benchmarks.results.dispatch_scores import EFFICIENCY, TrialScorer
from benchmarks.results.forecast_scores import LEVELS, Forecasts, crps, rps, score
from benchmarks.results.headlines import headlines
from benchmarks.results.page import section
from benchmarks.results.run import Run
from feedercast import __version__
from feedercast_sim.simulation.synthetic import synthetic_load
from tests import needs
from tests.docs.pages import text

# The clocks go forward on the second day.
CASE = Case("small", "Europe/London", date(2025, 3, 29), date(2025, 4, 3))
TRIAL = Trial("small", CASE, "a", power_kw=30, capacity_kwh=40, rating_kw=140)


@pytest.fixture(scope="module")
def data(tmp_path_factory):
    """Two synthetic nodes. The second exports at times, and has a gap on a scored day."""
    folder = tmp_path_factory.mktemp("data")
    first = date(2025, 3, 10)
    load_kw = pd.DataFrame({"a": synthetic_load(26, first), "b": synthetic_load(26, first, seed=1) - 90})
    load_kw.loc["2025-03-31 08:00":"2025-03-31 13:00", "b"] = np.nan
    CASE.load_file(folder).parent.mkdir(parents=True)
    load_kw.to_csv(CASE.load_file(folder))
    return folder


@pytest.fixture
def outside(monkeypatch):
    """Imports the scorers that come with the public data, which share no code with ours."""
    monkeypatch.syspath_prepend(needs.shared("bench/score.py").parent)
    monkeypatch.setattr("sys.dont_write_bytecode", True)
    return import_module


def outside_case(outside, data, case=CASE):
    return outside("score").Case(case.name, case.load_file(data), case.timezone, case.first, case.last)


def test_forecast_scores_agree_with_the_outside_scorer(outside, data, tmp_path):
    folder = Run(data, tmp_path).replay(CASE, "small")
    ours = score(CASE, CASE.load_kw(data), Forecasts.read(folder))
    assert ours == pytest.approx(outside("score").score(outside_case(outside, data), folder))


def test_dispatch_scores_agree_with_the_outside_scorer(outside, data, tmp_path):
    dispatch_csv = Run(data, tmp_path).dispatch(TRIAL, "grid_limit")
    scorer = TrialScorer(TRIAL, CASE.load_kw(data))
    battery_kw = scorer.battery_kw(dispatch_csv, "feedercast")
    daily, worst = scorer.peak_shares(battery_kw)

    case = outside_case(outside, data)
    trial = outside("dispatch").Trial(case, "a", TRIAL.power_kw, TRIAL.capacity_kwh, case.load()["a"])
    of_limits = outside("protect").shares(trial, TRIAL.rating_kw, "grid_limit", dispatch_csv.parent)
    best_kw = outside("dispatch").perfect(trial)
    of_peaks = [
        100 * trial.peak_cut_kw(battery_kw, days) / trial.peak_cut_kw(best_kw, days) for days in (None, 5)
    ]
    assert 0 < of_limits["overload"] <= 100.01
    assert scorer.overload_share(battery_kw) == pytest.approx(of_limits["overload"], abs=0.01)
    assert [daily, worst] == pytest.approx(of_peaks, abs=0.01)


@pytest.mark.parametrize("site", assets.SITES, ids=lambda each: each.name)
def test_several_assets_scores_agree_with_the_outside_scorer(outside, site, tmp_path, monkeypatch):
    """On the outside scorer's own config and load, for assets that do a part of what is best."""
    site, theirs = replace(site, case=site.case.first_days(8)), outside("assets")
    read, first, _ = theirs.SITES[site.name]
    monkeypatch.setitem(theirs.SITES, site.name, (read, first, str(site.case.last)))
    scorer = assets.SiteScorer(site, site.read_kw(needs.shared("bench").parent))
    best_kw = scorer.best_kw()
    rows = (0.1 * best_kw).rename_axis("time").melt(var_name="asset", value_name="kw", ignore_index=False)
    rows.to_csv(tmp_path / "assets.csv")
    ours = scorer.shares(scorer.powers_kw(tmp_path / "assets.csv"), best_kw)
    assert all(5 < each < 100 for each in ours.values())
    expected = theirs.shares(theirs.Site(site.name), tmp_path)
    assert list(ours.values()) == pytest.approx(list(expected.values()), abs=0.01)


def test_hard_days_agree_with_the_outside_scorer(outside, tmp_path, monkeypatch):
    case = Case("summer", "Australia/Sydney", date(2024, 11, 15), date(2025, 1, 13))
    load_kw = pd.DataFrame({node: synthetic_load(110, date(2024, 10, 1), seed=ord(node)) for node in "abc"})
    load_kw.loc["2024-12-25 02:00":"2024-12-25 05:00", "b"] = np.nan
    hours = load_kw.index[::2]
    temperature_c = pd.Series(np.random.default_rng(0).normal(25, 5, len(hours)), hours, name="temperature_c")
    warmth_k = temperature_c.rolling(24, center=True).mean().reindex(load_kw.index).ffill() - 25
    load_kw = load_kw.mul(1 + 0.1 * warmth_k, axis=0)
    case.load_file(tmp_path).parent.mkdir(parents=True)
    load_kw.to_csv(case.load_file(tmp_path))
    temperature_c.to_csv(case.weather_file(tmp_path))
    forecasts = baseline.forecast(case, load_kw)
    (folder := tmp_path / case.name).mkdir()
    forecasts.day_ahead.to_csv(folder / "day_ahead.csv")
    forecasts.peaks.to_csv(folder / "peaks.csv")

    monkeypatch.setattr(
        outside("hard_days"), "read_cases", lambda _: {case.name: outside_case(outside, tmp_path, case)}
    )
    missed = hard_days.hot_peaks_missed(case, load_kw, temperature_c, forecasts)
    assert 0 < missed.mean() < 1
    assert outside("hard_days").scores(tmp_path, tmp_path) == pytest.approx(
        {
            "christmas": hard_days.christmas_cover90(case, load_kw, forecasts),
            "extreme": 100 * missed.mean(),
            "extreme_days": len(missed),
        }
    )


def test_a_studys_table_shows_published_figures_and_leaves_blanks(tmp_path):
    (file := tmp_path / "results.csv").write_text(
        "table,method,metric,value,published\nerrors,a,rmae,2.04,1.5\nerrors,a,mape,-3,\nerrors,b,rmae,1,\n"
    )
    columns = {metric: studies.Column("errors", metric, 1) for metric in ("rmae", "mape")}
    assert tables.rows_of(studies.Results(file).by_method("ba", columns))[1:] == [
        ["`b`", "1.0", ""],
        ["`a`", "2.0 [1.5]", "−3.0"],
    ]


def test_the_self_consumption_trial_does_not_beat_foresight(data):
    battery = dispatch_solar.BATTERY | {"capacity_kwh": 100, "power_kw": 40}
    case = dispatch_trial.case_of(CASE.load_file(data), "b", CASE.timezone, CASE.first, CASE.first, **battery)
    ours_kwh, best_kwh = dispatch_solar.import_saved_kwh(case).values()
    assert 0 < ours_kwh <= best_kwh + 0.01


def test_scores_that_can_be_worked_by_hand():
    assert crps(np.full((1, len(LEVELS)), 7.0), np.array([10.0])) == pytest.approx([3])
    assert rps(pd.Series([0.5, 0.25, 0.25]), peak_step=1) == 0.5**2 + 0.25**2


def one_spike():
    """A day at 100 kW, with one half-hour at 160, and a battery that can take 20 kW off that."""
    case = replace(CASE, last=CASE.first)
    load_kw = pd.DataFrame({"a": 100.0}, case.days()[0])
    load_kw.iloc[36] = 160
    return TrialScorer(Trial("spike", case, "a", power_kw=20, capacity_kwh=50, rating_kw=130), load_kw)


def test_half_of_the_possible_cut_scores_fifty():
    battery_kw = np.zeros(48)
    battery_kw[[0, 36]] = 10 / EFFICIENCY**2, -10
    assert one_spike().peak_shares(battery_kw) == pytest.approx((50, 50))
    assert one_spike().overload_share(battery_kw) == pytest.approx(50)


def test_a_battery_that_spends_what_it_never_stored_is_not_scored(tmp_path):
    scorer = one_spike()
    rows = pd.DataFrame({"time": scorer.times, "policy": "feedercast", "battery_kw": -1.0})
    rows.to_csv(tmp_path / "dispatch.csv")
    with pytest.raises(ValueError, match="spending only what it stored"):
        scorer.battery_kw(tmp_path / "dispatch.csv", "feedercast")


def test_a_missing_forecast_is_an_error_and_not_a_better_score(data):
    load_kw = CASE.load_kw(data)
    forecasts = baseline.forecast(CASE, load_kw)
    with pytest.raises(ValueError, match="missing"):
        score(CASE, load_kw, forecasts._replace(day_ahead=forecasts.day_ahead.iloc[1:]))


def recent_quantiles(past, covariates):
    """Stands in for a model."""
    return np.tile(np.nanquantile(past[-20:], LEVELS), (len(covariates) - len(past), 1))


@pytest.mark.parametrize(
    "peer",
    [baseline.forecast, lambda case, load_kw: chronos2.forecast(case, load_kw, None, recent_quantiles)],
)
def test_no_peer_sees_the_future(peer, data):
    load_kw = CASE.load_kw(data)
    midnight = CASE.days()[0][0]
    changed_kw = load_kw.mul(np.where(load_kw.index < midnight, 1, 2), axis=0)
    for before, after in zip(peer(CASE, load_kw), peer(CASE, changed_kw), strict=True):
        if before is not None:
            assert before[before.issued <= midnight].equals(after[after.issued <= midnight])
            assert not before.equals(after)


def test_a_lost_case_is_shown_in_bold():
    ours = dict.fromkeys([*tables.ERRORS, "cover90"], 1.0)
    cases = {
        "won": {"feedercast": ours, "peer": dict.fromkeys(ours, 2.0)},
        "lost": {"feedercast": ours, "peer": dict.fromkeys(ours, 2.0), "other": {"day_ahead": 0.8}},
    }
    assert "| `day_ahead` | 0.50 | **1.25** | 0.88 |" in tables.ratio_table(cases)


def test_a_peers_new_scores_replace_its_old_ones_alone(tmp_path):
    file = shutil.copy(peers.FILE, tmp_path)
    before = peers.scores("solar", weather=True)
    peers.record("Chronos-2", "solar", True, {"day_ahead": 1.0}, file)
    assert peers.scores("solar", False, file) == peers.scores("solar", weather=False)
    assert peers.scores("solar", True, file) == before | {"Chronos-2": before["Chronos-2"] | {"day_ahead": 1}}


def test_the_page_has_a_labelled_place_for_each_section():
    marked = re.findall(r"<!-- begin (\S+) -->(.*?)<!-- end \1 -->", text("results.md"), re.DOTALL)
    assert {name for name, _ in marked} == set(sections.SECTIONS), "see SECTIONS in benchmarks/results"
    assert [name for name, body in marked if not re.search(r"release\s\d", body)] == []


def test_the_readmes_figures_are_those_of_the_page():
    assert section(command.README.read_text("utf-8"), "headlines") == headlines(text("results.md")) + "\n"


def test_sections_share_what_was_measured_but_not_a_failure(tmp_path):
    first, second = (Run(tmp_path, tmp_path / name, cache=tmp_path) for name in "ab")
    with pytest.raises(ZeroDivisionError):
        first.once("score", lambda: 1 / 0)
    assert [first.once("score", lambda: 1), second.once("score", lambda: 2)] == [1, 1]


def test_a_section_is_made_again_and_one_that_fails_keeps_its_figures(data, tmp_path, monkeypatch, capsys):
    page = tmp_path / "results.md"
    failing = "<!-- begin peaks -->\nold peaks\n<!-- end peaks -->\n"
    page.write_text(f"{failing}Prose.\n<!-- begin forecasts -->\nold scores\n<!-- end forecasts -->\n")
    monkeypatch.setitem(
        sections.SECTIONS, "forecasts", lambda run: forecast_sections.forecasts(run, cases=[CASE])
    )

    assert command.main(["peaks", "forecasts", "--data", str(data), "--page", str(page)]) == 1
    assert re.search(r"peaks was not measured: .*london\.csv\.gz", capsys.readouterr().err)
    made = page.read_text()
    assert made.startswith(f"{failing}Prose.\n")
    assert "old scores" not in made
    assert re.search(r"\| feedercast \| \d+\.\d\d \|", made)
    assert f"`forecasts`: release {__version__}" in made
