"""`feedercast forecast`, and the Python API that gives the same tables."""

import re
import subprocess
import sys
from datetime import date

import numpy as np
import pandas as pd
import pytest

from feedercast.config import load_config
from feedercast.errors import UserError
from feedercast.forecast.distribution import mean_kw
from feedercast.outputs import QUANTILE_NAMES, DayAhead, HalfHour
from feedercast.site import Site
from feedercast_sim.analyst import LoadForecaster, forecast
from feedercast_sim.planning import run
from feedercast_sim.replay.folder import drafted
from tests import needs
from tests.sim.cases import feeder_load, feedercast, save, table

ZONE = "Europe/London"
SITE = f'[site]\nid = "elm"\ntimezone = "{ZONE}"\n'
FEEDER_KW = feeder_load(21, first=date(2025, 3, 6)).feeder  # to 26 March; the clocks go forward on the 30th
LOAD_KW = pd.DataFrame(
    {
        "quiet": FEEDER_KW / 2,
        "=busy": FEEDER_KW,
        "solar": 20 - 2 * FEEDER_KW,
        "unrated": FEEDER_KW / 3,
        "gone": FEEDER_KW[:200],
    }
)
RATINGS = {"quiet": 210, "=busy": 210, "solar": ["900", "300,export"], "gone": 210}


@pytest.fixture(scope="module")
def out(tmp_path_factory):
    folder = tmp_path_factory.mktemp("forecast")
    (folder / "ratings.csv").write_text(
        "node,rating_kw,export_rating_kw\nquiet,210,\n=busy,210,\nsolar,900,300\ngone,210,\n"
    )
    later_kw = pd.concat([LOAD_KW, LOAD_KW.tail(100).shift(100, "30min") * 1.5])
    flags = [
        "--days",
        7,
        "--timezone",
        ZONE,
        "--rating",
        folder / "ratings.csv",
        "--to",
        "2025-03-26",
        "--jobs",
        1,
    ]
    assert feedercast("forecast", save(later_kw, folder / "load.csv"), *flags, "--out", folder) == 0
    return folder


def test_the_files_cover_seven_local_days_and_rank_the_nodes(out):
    half_hours, peaks, risk = (table(out / f"{name}.csv") for name in ("forecast", "peaks", "risk"))
    assert list(half_hours) == ["node", "time", *QUANTILE_NAMES, "p_peak", "p_overload"]
    assert list(peaks)[:-3] == ["node", "date", *QUANTILE_NAMES, "p_overload"]
    assert list(risk)[:3] == ["node", "rating_kw", "p_overload"]
    assert list(risk.node) == ["solar", "'=busy", "quiet", "unrated", "gone"]
    assert list(risk.p_overload.isna()) == [False, False, False, True, True]
    assert risk.p_export_overload[0] > 0.99 > risk.p_overload[1] > 0.1 > risk.p_overload[2]
    assert "in the last 14 days: gone" in (out / "report.html").read_text()

    assert list(half_hours.time.iloc[[0, -1]]) == ["2025-03-27T00:00:00Z", "2025-04-02T22:30:00Z"]
    dates = pd.to_datetime(half_hours.time).dt.tz_convert(ZONE).dt.strftime("%Y-%m-%d").rename("date")
    daily, peaks = (
        half_hours.drop(columns="time").groupby(["node", dates]),
        peaks.set_index(["node", "date"]).sort_index(),
    )
    assert list(daily.size()["quiet"]) == [48, 48, 48, 46, 48, 48, 48]
    assert list(daily.p_peak.sum()) == pytest.approx([1] * 28, abs=1e-4)
    assert (np.diff(half_hours[QUANTILE_NAMES]) >= 0).all()
    assert not (daily.max()[list(peaks)[:-3]] > peaks.iloc[:, :-3]).any(axis=None)
    days = peaks.p_overload["'=busy"]
    assert days.max() < risk.p_overload[1] < 1 - (1 - days).prod()  # days go together, but not wholly


def test_python_gives_the_same_and_so_later_readings_had_no_effect(out):
    for name, ours in forecast(LOAD_KW.tz_convert("Asia/Tokyo")[::-1], ZONE, 7, RATINGS)._asdict().items():
        written = table(out / f"{name}.csv").dropna(axis=1, how="all").select_dtypes("number")
        pd.testing.assert_frame_equal(ours[list(written)], written, atol=1e-3, rtol=0)


def test_today_is_what_the_agent_would_publish_at_midnight_and_later():
    agent = LoadForecaster(ZONE).update(FEEDER_KW[:-48])
    ours = forecast(FEEDER_KW[:-48].to_frame(), ZONE, days=1)
    np.testing.assert_allclose(ours.forecast[[*QUANTILE_NAMES, "p_peak"]], agent.day_ahead()[:48], rtol=1e-6)

    hot_kw = FEEDER_KW[:-6] * np.where(np.arange(len(FEEDER_KW) - 6) >= len(FEEDER_KW) - 48, 1.3, 1)
    hot, usual = (
        forecast(kw.to_frame(), ZONE, ratings=hot_kw[-42:].max() - 1) for kw in (hot_kw, FEEDER_KW[:-6])
    )
    np.testing.assert_allclose(
        hot.forecast[QUANTILE_NAMES][:6], agent.update(hot_kw).intraday()[:6], rtol=1e-6
    )
    assert len(hot.forecast) == 6 + 48  # the started day counts
    assert hot.peaks.q01[0] == pytest.approx(hot_kw[-42:].max())  # its peak has been
    assert hot.peaks.p_overload[0] < 0.05  # and is no risk to come
    assert hot.peaks.q50[1] > usual.peaks.q50[1]


def test_the_last_half_hour_of_a_day_can_be_forecast_alone():
    assert len(forecast(FEEDER_KW[:-1].to_frame(), ZONE, days=1, ratings=200).forecast) == 1


def test_a_days_chance_is_that_of_its_peak_passing_the_rating():
    rating_kw = forecast(FEEDER_KW.to_frame(), ZONE, days=3).peaks.q70[2]
    assert forecast(FEEDER_KW.to_frame(), ZONE, 3, rating_kw).peaks.p_overload[2] == pytest.approx(
        0.3, abs=0.003
    )


def test_a_node_at_risk_has_its_hour_its_excess_and_how_long_that_lasts():
    hours = FEEDER_KW.index.hour
    load_kw = (
        100
        + 2 * np.random.default_rng(0).standard_normal(len(hours))
        + 100.0 * ((hours >= 14) & (hours < 17))
    )
    nodes = pd.DataFrame({"over": load_kw, "far_over": 1.5 * load_kw, "fine": load_kw / 2}, FEEDER_KW.index)
    risk = forecast(nodes, ZONE, days=2, ratings=150).risk.set_index("node")
    assert list(risk.index) == ["far_over", "over", "fine"]  # both are certain, so by severity
    assert risk.riskiest_time["over"].hour in (14, 15, 16)
    assert risk.excess_kw["over"] == pytest.approx(53, abs=6)
    assert risk.overload_hours["over"] == 3
    assert risk[["excess_kw", "overload_hours", "passed_kw"]].loc["fine"].isna().all()


def test_fourteen_days_come_as_parquet_with_the_figures_of_the_csv(tmp_path):
    file = save(LOAD_KW.iloc[:, :3], tmp_path / "load.csv")
    for form in "csv", "parquet":
        flags = ["--days", 14, "--rating", 210, "--format", form, "--out", tmp_path / form]
        assert feedercast("forecast", file, *flags) == 0
    for name in "forecast", "peaks", "risk":
        text, typed = (
            table(tmp_path / f"csv/{name}.csv"),
            pd.read_parquet(tmp_path / f"parquet/{name}.parquet"),
        )
        figures = list(typed.select_dtypes("number"))
        assert list(text) == list(typed)
        pd.testing.assert_frame_equal(text[figures], typed[figures], atol=1e-3, rtol=0, check_dtype=False)
        assert "=busy" in set(typed.node)
    assert len(pd.read_parquet(tmp_path / "parquet/peaks.parquet")) == 3 * 14


def test_a_new_format_removes_the_old_tables_but_no_file_of_the_users(tmp_path, capsys):
    file, out = save(FEEDER_KW.to_frame(), tmp_path / "forecast.csv"), tmp_path / "out"
    for form in "csv", "parquet", "csv":
        assert feedercast("forecast", file, "--out", out, "--format", form) == 0
        assert {path.suffix for path in out.iterdir()} == {f".{form}", ".html"}
    assert feedercast("forecast", file, "--out", tmp_path, "--format", "parquet") == 0
    assert file.exists()
    assert feedercast("forecast", file.replace(out / file.name), "--out", out, "--format", "parquet") != 0
    assert "one of the files being read" in capsys.readouterr().err


def test_a_killed_runs_folder_is_removed_and_a_running_ones_is_not(tmp_path):
    script = (
        "import pathlib, sys\nfrom feedercast_sim.replay.folder import drafted\n"
        "with drafted(pathlib.Path(sys.argv[1])):\n    print(flush=True)\n    input()"
    )
    command = [sys.executable, "-c", script, tmp_path]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as other:
        other.stdout.readline()
        with drafted(tmp_path):
            assert len(list(tmp_path.iterdir())) == 2
        other.kill()
    with drafted(tmp_path) as folder:
        (folder / "risk.csv").touch()
    assert [path.name for path in tmp_path.iterdir()] == ["risk.csv"]


def test_the_backtest_is_printed_written_and_not_left_for_the_next_run(tmp_path, capsys):
    flags = [save(feeder_load(30), tmp_path / "load.csv"), "--rating", "260kVA,pf0.9", "--out", tmp_path]
    assert feedercast("forecast", *flags, "--backtest") == 0
    assert "of 2 peaks, each the highest of 7 days" in capsys.readouterr().out
    own = table(tmp_path / "backtest.csv").query("kind == 'own'")
    assert own[["unit", "rating"]].to_numpy().tolist() == [["kVA", 260]] * 2
    assert feedercast("forecast", *flags) == 0
    assert not (tmp_path / "backtest.csv").exists()


def test_a_transformer_is_judged_by_its_heat(tmp_path, capsys):
    times = pd.date_range(FEEDER_KW.index[0], periods=len(FEEDER_KW) + 96, freq="30min")
    nameplate_kw, given = FEEDER_KW.max() / 1.33, {"thermal": True}
    cold, hot = (
        forecast(
            FEEDER_KW.to_frame(), ZONE, 2, nameplate_kw, pd.DataFrame({"temperature_c": c}, times), **given
        )
        for c in (5.0, 65.0)
    )
    assert cold.risk.p_overload[0] < 0.05 < 0.9 < hot.risk.p_overload[0]
    assert hot.risk.hot_spot_q50_c[0] - cold.risk.hot_spot_q50_c[0] == pytest.approx(60, abs=3)
    assert cold.forecast.spare_import.mean() > hot.forecast.spare_import.mean()
    assert cold.peaks.hot_spot_q50_c.max() >= cold.forecast.hot_spot_q50_c.max()
    file = save(FEEDER_KW.to_frame(), tmp_path / "load.csv")
    assert feedercast("forecast", file, "--rating", nameplate_kw, "--thermal", "--out", tmp_path) == 0
    assert "30 °C is used for 100% of the span" in capsys.readouterr().out


def test_phases_are_judged_on_the_worst_and_in_amps(tmp_path, capsys):
    shares = {"L1": 0.56, "L2": 0.22, "L3": 0.22}
    file = save(
        pd.DataFrame({name: share * FEEDER_KW for name, share in shares.items()}), tmp_path / "load.csv"
    )
    rated = 'rating_amps = 385\nvoltage_v = 400\npower_factor = 1\nmembers = "phases"'
    nodes = "".join(f'[[nodes]]\nid = "{name}"\n' for name in shares)
    (tmp_path / "site.toml").write_text(
        f'{SITE}{nodes}[[nodes]]\nid = "way"\nsum_of = {list(shares)}\n{rated}\n'
    )
    assert feedercast("forecast", file, "--config", tmp_path / "site.toml", "--out", tmp_path) == 0
    risk = table(tmp_path / "risk.csv").set_index("node")
    way = risk.loc["way"]
    assert FEEDER_KW.max() < way.rating_kw  # balanced, it would be safe
    assert (way.unit, way.rating, way.worst_phase) == ("A", 385, "L1")
    assert way.p_overload == pytest.approx(risk.p_overload["L1"], abs=0.01)
    assert way.p_overload > 0.95
    assert risk.p_overload["L2"] < 0.01
    assert "rating (A)" in capsys.readouterr().out


def test_sums_agree_with_their_feeders_as_in_the_agent_even_across_a_batch(tmp_path, monkeypatch):
    monkeypatch.setattr(run, "BATCH_NODES", 2)
    load_kw = pd.DataFrame({name: feeder_load(9, seed=seed).feeder for seed, name in enumerate("abcd")})
    file, sums = save(load_kw, tmp_path / "load.csv"), {"ac": ["a", "c"], "acd": ["ac", "d"]}
    nodes = [f'[[nodes]]\nid = "{name}"\nsum_of = {sums.get(name, [])}\n' for name in [*"abcd", *sums]]
    (tmp_path / "site.toml").write_text(SITE + "".join(nodes))
    flags = ["--config", tmp_path / "site.toml", "--days", 3, "--jobs", 1, "--out", tmp_path]
    assert feedercast("forecast", file, *flags) == 0
    rows = table(tmp_path / "forecast.csv").groupby("node")
    quantiles_kw = {name: each[list(QUANTILE_NAMES)].to_numpy() for name, each in rows}
    for total, feeders in sums.items():
        summed_kw = sum(mean_kw(quantiles_kw[name]) for name in feeders)
        np.testing.assert_allclose(mean_kw(quantiles_kw[total]), summed_kw, atol=0.01)

    agent = Site(load_config(tmp_path / "site.toml"))
    first = int(load_kw.index[0].timestamp()) // 1800
    steps = enumerate(load_kw.to_dict("records"), first)
    agent.history.learn(HalfHour(name, slot, kw) for slot, row in steps for name, kw in row.items())
    issued = {each.node: each.quantiles_kw for each in agent.announce() if isinstance(each, DayAhead)}
    for name, ours_kw in quantiles_kw.items():
        np.testing.assert_allclose(ours_kw[:48], issued[name][:48], atol=0.01)


def test_a_cold_day_in_the_weather_raises_that_days_peak():
    load_kw = feeder_load(43)
    daily_c = np.append(np.random.default_rng(1).normal(6, 4, 41), [12, -3])
    weather = pd.DataFrame({"temperature_c": daily_c.repeat(24)}, load_kw.index[::2])
    load_kw = load_kw.mul(1 - 0.03 * (daily_c.repeat(48) - 6), axis=0)[:-96]
    mild_kw, cold_kw = forecast(load_kw, ZONE, weather=weather).peaks.q50
    assert cold_kw > 1.15 * mild_kw


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"days": 15}, "from 1 to 14"),
        ({"timezone": "London"}, "no IANA name"),
        ({"load_kw": FEEDER_KW}, "expected a DataFrame"),
        ({"load_kw": LOAD_KW.tz_localize(None)}, "with a time zone"),
        ({"load_kw": LOAD_KW * np.nan}, "no readings"),
        ({"load_kw": LOAD_KW[:20]}, "pass a local midnight"),
        ({"ratings": {"quite": 5}}, "no column 'quite'"),
        ({"ratings": -5}, "no rating in kW"),
        ({"weather": pd.DataFrame({"temperature_c": 5.0}, LOAD_KW.index)}, "no weather for the days to be"),
    ],
)
def test_mistakes_are_explained(changes, message):
    with pytest.raises(UserError, match=message):
        forecast(**{"load_kw": LOAD_KW, "timezone": ZONE} | changes)


def test_the_example_in_the_docs_runs(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    save(FEEDER_KW[:200].to_frame("elm_road"), "load.csv")
    examples = re.findall(r"```python\n(.*?)```", (needs.ROOT / "docs/analyse.md").read_text(), re.DOTALL)
    [example] = [each for each in examples if "import forecast" in each]
    exec(example, names := {})
    assert len(names["peaks"]) == 7


def test_a_node_at_risk_from_export_is_ranked_and_shown_by_its_export(tmp_path, capsys):
    load_kw = pd.DataFrame({"busy": 2 * FEEDER_KW, "solar": -3 * FEEDER_KW}).tail(200)
    file = save(load_kw.iloc[:-2], tmp_path / "load.csv")
    assert feedercast("forecast", file, "--rating", 50, "--jobs", 1, "--out", tmp_path) == 0
    assert list(table(tmp_path / "risk.csv").node) == ["solar", "busy"]  # both are sure to pass it
    capsys.readouterr()
    assert feedercast("forecast", file, "--node", "solar", "--jobs", 1, "--out", tmp_path) == 0
    today_kw, tomorrow_kw = map(int, re.findall(r"(?m)^\w+ \d+ Mar +(\d+)", capsys.readouterr().out))
    assert today_kw == round(-load_kw.solar.tail(48).min())
    assert tomorrow_kw == pytest.approx(today_kw, rel=0.2)
    assert f">-{tomorrow_kw}<" in (tmp_path / "report.html").read_text()
    assert table(tmp_path / "peaks.csv").export_q50[1] == pytest.approx(tomorrow_kw, abs=0.5)


def test_a_meter_that_has_only_read_zero_gets_no_quiet_all_clear(tmp_path, capsys):
    file = save(pd.DataFrame({"live": FEEDER_KW, "dead": 0.0}).tail(200), tmp_path / "load.csv")
    assert feedercast("forecast", file, "--rating", 900, "--jobs", 1, "--out", tmp_path) == 0
    for text in capsys.readouterr().out, (tmp_path / "report.html").read_text():
        assert "readings are all zero at dead." in text
