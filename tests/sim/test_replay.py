import json
from dataclasses import replace
from datetime import date

import numpy as np
import pandas as pd
import pytest

from feedercast.config import NodeConfig
from feedercast.events import PointForecast
from feedercast_sim.node_groups import independent_groups
from feedercast_sim.replay.files import text_cell
from feedercast_sim.scoring.point import own_forecast_kw
from tests.sim.cases import SITE_TOML, battery, case_of, feeder_load, feedercast, save, table

QUANTILES = ["q01", *(f"q{level:02d}" for level in range(5, 100, 5)), "q99"]
FORECAST_FILES = ["day_ahead.csv", "intraday.csv", "peaks.csv"]
LOAD_KW = feeder_load(30, first=date(2025, 3, 2))  # the clocks go forward on the 30th


def replay_with_battery(load_kw, folder, settings=""):
    (folder / "site.toml").write_text(SITE_TOML + settings)
    span = ["--from", "2025-03-29", "--to", "2025-03-30"]
    file = save(load_kw, folder / "load.csv")
    assert feedercast("replay", file, "--config", folder / "site.toml", *span, "--out", folder) == 0
    return folder


@pytest.fixture(scope="module")
def out(tmp_path_factory):
    return replay_with_battery(LOAD_KW, tmp_path_factory.mktemp("replay"))


def test_the_files_have_their_columns_and_cover_the_span(out):
    day_ahead, intraday, peaks, dispatch = (table(out / name) for name in [*FORECAST_FILES, "dispatch.csv"])
    assert list(day_ahead) == ["node", "issued", "time", *QUANTILES, "p_peak"]
    assert list(intraday) == ["node", "issued", "time", *QUANTILES]
    assert list(peaks) == ["node", "issued", *QUANTILES]
    assert (
        ",".join(dispatch)
        == "policy,time,load_kw,command_kw,grid_limit_kw,grid_floor_kw,battery_kw,soc,grid_kw"
    )
    assert list(peaks.issued) == ["2025-03-29T00:00:00Z", "2025-03-30T00:00:00Z"]
    assert day_ahead.groupby("issued").size().min() >= 48 + 46
    assert list(intraday.groupby("issued").size()) == [4] * (48 + 46)
    policies = ["no_battery", "rule", "feedercast", "perfect_foresight"]
    assert dispatch.groupby("policy").size().to_dict() == dict.fromkeys(policies, 48 + 46)


def test_the_summary_agrees_with_scores_worked_out_from_the_files(out):
    rows = table(out / "day_ahead.csv").drop_duplicates("time", keep="last").head(48 + 46)
    actual_kw = LOAD_KW.feeder[pd.to_datetime(rows.time)].to_numpy()
    pinball_kw = [
        np.where(actual_kw > rows[name], level, level - 1) * (actual_kw - rows[name])
        for name, level in zip(QUANTILES[1:-1], np.arange(1, 20) / 20, strict=True)
    ]
    summary = json.loads((out / "summary.json").read_text())
    expected = 200 * np.mean(pinball_kw) / actual_kw.mean()
    assert summary["forecast"]["feedercast"]["day_ahead"] == pytest.approx(expected, abs=1e-3)

    dispatch = table(out / "dispatch.csv")
    peaks_kw = dispatch.groupby(["policy", dispatch.time.str[:10]]).grid_kw.max().groupby("policy").mean()
    scored_kw = {policy: scores["mean_peak_kw"] for policy, scores in summary["dispatch"].items()}
    assert scored_kw == pytest.approx(peaks_kw.to_dict(), abs=1e-3)
    assert scored_kw["perfect_foresight"] <= scored_kw["feedercast"] < scored_kw["no_battery"]


def test_changing_the_future_changes_nothing_issued_before_it(out, tmp_path):
    cut = "2025-03-30T00:00:00Z"
    changed_kw = LOAD_KW.copy()
    changed_kw.loc[cut:, "feeder"] = 1.3 * changed_kw.feeder[cut:].to_numpy()[::-1]
    replay_with_battery(changed_kw, tmp_path)
    for name in FORECAST_FILES:
        before, after = table(out / name), table(tmp_path / name)
        pd.testing.assert_frame_equal(
            before[before.issued <= cut], after[after.issued <= cut], check_exact=True
        )
    assert not table(out / "intraday.csv").equals(table(tmp_path / "intraday.csv"))

    before, after = (
        table(folder / "dispatch.csv").query("policy == 'feedercast'").set_index("time")
        for folder in (out, tmp_path)
    )
    command = ["command_kw", "grid_limit_kw", "grid_floor_kw"]
    pd.testing.assert_frame_equal(before.loc[:cut, command], after.loc[:cut, command], check_exact=True)
    assert before.battery_kw[:cut].abs().max() > 1
    assert not before[command].equals(after[command])


def test_a_metered_battery_in_shadow_mode_replays_like_any_other(out, tmp_path):
    replay_with_battery(LOAD_KW, tmp_path, "metered = true\nshadow = true\n")
    for name in ["intraday.csv", "dispatch.csv"]:
        pd.testing.assert_frame_equal(table(out / name), table(tmp_path / name), atol=0.01)


def test_history_teaches_what_playing_it_would_and_so_do_parallel_nodes(tmp_path):
    load_kw = feeder_load(9).assign(other=feeder_load(9, seed=1).feeder)
    load_kw.iloc[100:130, 0] = load_kw.iloc[400:403, 1] = np.nan
    file = save(load_kw, tmp_path / "load.csv.gz")
    assert feedercast("replay", file, "--jobs", 1, "--out", tmp_path / "all") == 0
    assert feedercast("replay", file, "--jobs", 2, "--from", "2025-01-13", "--out", tmp_path / "end") == 0
    for name in FORECAST_FILES:
        played = table(tmp_path / "all" / name).query("issued >= '2025-01-13'").reset_index(drop=True)
        assert set(played.node) == {"feeder", "other"}
        pd.testing.assert_frame_equal(played, table(tmp_path / "end" / name))
    assert {path.name for path in (tmp_path / "end").iterdir()} == {
        *FORECAST_FILES,
        "summary.json",
        "nodes.csv",
        "report.html",
    }


@pytest.mark.parametrize(
    "load_kw",
    [feeder_load(1).head(3), feeder_load(4) * 0, feeder_load(4).assign(other=np.nan)],
    ids=["tiny", "zero", "dead"],
)
def test_a_score_that_cannot_be_had_is_null(load_kw, tmp_path):
    file = save(load_kw, tmp_path / "load.csv")
    assert feedercast("replay", file, "--jobs", 1, "--out", tmp_path) == 0
    *_, scores = json.loads((tmp_path / "summary.json").read_text())["nodes"].values()
    assert scores["feedercast"]["day_ahead"] is None


def test_the_stub_of_a_last_day_has_no_peak_to_score(tmp_path):
    scores = []
    for steps in (4 * 48, 4 * 48 + 2):
        file = save(feeder_load(5).head(steps), tmp_path / "load.csv")
        assert feedercast("replay", file, "--from", "2025-01-09", "--out", tmp_path) == 0
        scores.append(json.loads((tmp_path / "summary.json").read_text())["forecast"]["feedercast"])
    assert scores[0]["peak_time"] == scores[1]["peak_time"] > 0


@pytest.mark.parametrize(
    ("flags", "named"),
    [
        (["--from", "2026-01-01"], "--from leaves nothing"),
        (["--to", "0001-01-01"], "--to leaves nothing"),
        (["--from", "2025-01-07", "--to", "2025-01-06"], "is after --to"),
        (["--timezone", "Mars/Olympus"], "Mars/Olympus"),
        (["--config", "site.toml"], "no readings for the node 'feeder'"),
        (["--out", "load.csv"], "--out load.csv"),
    ],
)
def test_a_mistake_gets_one_line_that_names_it(flags, named, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    save(feeder_load(2).rename(columns={"feeder": "other"}), "load.csv")
    (tmp_path / "site.toml").write_text(SITE_TOML)
    assert feedercast("replay", "load.csv", *flags) == 2
    [line] = capsys.readouterr().err.splitlines()
    assert named in line


def test_sums_and_the_battery_keep_nodes_together():
    nodes = (*map(NodeConfig, ["a", "b", "c", "d", "feeder"]), NodeConfig("ab", sum_of=("a", "b")))
    case = case_of(feeder_load(1).assign(a=1, b=1, c=1, d=1), battery(upstream=("d",)), nodes=nodes)
    assert list(map(set, independent_groups(case.config))) == [{"feeder", "d"}, {"a", "b", "ab"}, {"c"}]


@pytest.mark.parametrize(
    ("name", "cell"),
    [
        ("feeder_a", "feeder_a"),
        ("Elm Rd - 2", "Elm Rd - 2"),
        ("-12", "-12"),
        ("<script>", "<script>"),
        ('a,"b"', '"a,""b"""'),
        ("=1+1", "'=1+1"),
        (" @SUM(A1)", "' @SUM(A1)"),
        ("-1+2", "'-1+2"),
    ],
)
def test_only_a_name_that_a_spreadsheet_would_run_is_changed(name, cell):
    assert text_cell(name) == cell


def test_a_short_file_says_that_its_scores_mean_little(out, tmp_path, capsys):
    assert feedercast("replay", save(LOAD_KW.head(48), tmp_path / "day.csv"), "--out", tmp_path) == 0
    assert "these scores say little" in capsys.readouterr().out
    assert "these scores say little" in (tmp_path / "report.html").read_text()
    assert "these scores say little" not in (out / "report.html").read_text()


def test_the_users_forecast_is_scored_as_given_as_corrected_and_beside_ours_alone(tmp_path):
    load_kw = feeder_load(24)
    own_kw = load_kw + np.where(np.arange(len(load_kw)) % 2, 10, 30)[:, None]
    replay = ["replay", save(load_kw, tmp_path / "load.csv"), "--from", "2025-01-28", "--out"]
    assert feedercast(*replay, tmp_path / "alone") == 0
    assert feedercast(*replay, tmp_path / "aided", "--forecast", save(own_kw, tmp_path / "own.csv")) == 0
    alone, aided = (
        json.loads((tmp_path / name / "summary.json").read_text())["point"] for name in ("alone", "aided")
    )
    assert list(aided) == ["own", "own_corrected", "feedercast", "baseline"]
    assert [aided["own"][name] for name in ("mae_kw", "rmse_kw", "bias_kw")] == pytest.approx(
        [20, 500**0.5, 20], abs=1e-3
    )
    assert aided["feedercast"] == alone["feedercast"]
    assert aided["own_corrected"]["mae_kw"] < aided["feedercast"]["mae_kw"]
    rows = table(tmp_path / "aided" / "day_ahead.csv").drop_duplicates("time", keep="last").head(96)
    errors_kw = rows.q50.to_numpy() - load_kw.feeder.tail(96)
    assert aided["own_corrected"]["mae_kw"] == pytest.approx(errors_kw.abs().mean(), abs=1e-3)


def test_a_forecast_issued_after_midnight_is_not_scored_as_a_day_ahead_one():
    case = case_of(feeder_load(2), first=date(2025, 1, 7))
    slots = tuple(case.scored)
    issues = {slots[0] + late: [PointForecast("feeder", slots, (float(late),) * 48)] for late in (1, -1, -9)}
    assert set(own_forecast_kw(replace(case, covariates=issues), "feeder")) == {-1}
