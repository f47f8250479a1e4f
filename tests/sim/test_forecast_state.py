"""`feedercast forecast --state`, and a run that is interrupted."""

import shutil
import sqlite3
from contextlib import closing
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from feedercast.errors import UserError
from feedercast_sim.analyst import LoadForecaster, forecast
from feedercast_sim.planning import learning, run
from feedercast_sim.planning.state import FILE_NAME, open_state
from tests.sim.cases import feeder_load, feedercast, save, table

ZONE = "Europe/London"
FORMAT_1 = Path(__file__).with_name("state_format_1")
LOAD_KW = pd.DataFrame({"a": feeder_load(30).feeder, "b": feeder_load(30, seed=1).feeder / 2})
TIMES = pd.date_range(LOAD_KW.index[0], periods=len(LOAD_KW) + 96, freq="30min")
WEATHER = pd.DataFrame({"temperature_c": np.random.default_rng(0).normal(6, 3, 32).repeat(48)}, TIMES)
AMPS = pd.DataFrame({f"L{phase} (A)": share * LOAD_KW.a for phase, share in enumerate([1.7, 1.2, 1.1], 1)})


@pytest.fixture
def learned(monkeypatch):
    """The days that each call taught to each node."""
    days, teach = [], learning.learn_history

    def counting(forecasters, first, loads_kw, *more, **options):
        days.extend((first + loads_kw.shape[1] - each.slot) / 48 for each in forecasters)
        teach(forecasters, first, loads_kw, *more, **options)

    monkeypatch.setattr(learning, "learn_history", counting)
    return days


def assert_same(ours, fresh):
    for one, other in zip(ours, fresh, strict=True):
        pd.testing.assert_frame_equal(one, other, rtol=1e-3, atol=5e-3)


@pytest.mark.parametrize("first", [0, -60], ids=["whole", "newest"])
@pytest.mark.parametrize("weather", [None, WEATHER], ids=["plain", "weather"])
def test_the_next_run_learns_only_the_new_day_and_agrees_with_a_fresh_one(tmp_path, learned, first, weather):
    fresh = forecast(LOAD_KW, ZONE, ratings=200, weather=weather)
    forecast(LOAD_KW[:-40], ZONE, weather=weather, state=tmp_path)
    learned.clear()
    newest = None if weather is None else weather[first and first - 96 :]
    assert_same(forecast(LOAD_KW[first:], ZONE, ratings=200, weather=newest, state=tmp_path), fresh)
    assert sum(learned) == 2


@pytest.mark.parametrize(("days_ago", "most_days"), [(3, 14), (25, 30)])
def test_a_changed_reading_is_learned_again_at_its_node_alone(tmp_path, learned, days_ago, most_days):
    forecast(LOAD_KW, ZONE, state=tmp_path)
    changed_kw = LOAD_KW.copy()
    rows = slice(-48 * days_ago, -48 * (days_ago - 1))
    changed_kw.iloc[rows, 0] *= 1.2
    fresh = forecast(changed_kw, ZONE)
    learned.clear()
    assert_same(forecast(pd.concat([changed_kw[rows], changed_kw[-1:]]), ZONE, state=tmp_path), fresh)
    assert days_ago <= sum(learned) <= most_days


def test_only_a_whole_history_withdraws_readings(tmp_path):
    blanked_kw = LOAD_KW.copy()
    blanked_kw.iloc[-100:-50] = np.nan
    whole = forecast(LOAD_KW, ZONE, state=tmp_path)
    assert_same(forecast(blanked_kw[-200:], ZONE, state=tmp_path), whole)
    assert_same(forecast(blanked_kw, ZONE, state=tmp_path), forecast(blanked_kw, ZONE))


@pytest.mark.parametrize("changes", [{"holidays": ["2025-01-15"]}, {"weather": WEATHER}])
def test_changed_settings_or_weather_are_learned_from_the_kept_readings(tmp_path, changes):
    forecast(LOAD_KW, ZONE, state=tmp_path)
    assert_same(forecast(LOAD_KW[-48:], ZONE, state=tmp_path, **changes), forecast(LOAD_KW, ZONE, **changes))


def test_a_whole_history_withdraws_a_meters_first_and_last_readings(tmp_path):
    blanked_kw = LOAD_KW.copy()
    blanked_kw.iloc[:100, 0] = blanked_kw.iloc[-200:, 0] = np.nan
    forecast(LOAD_KW, ZONE, state=tmp_path)
    assert_same(forecast(blanked_kw, ZONE, state=tmp_path), forecast(blanked_kw, ZONE))


def test_a_history_that_is_longer_than_the_state_keeps_withdraws_readings_too(tmp_path):
    load_kw = feeder_load(425)
    forecast(load_kw[:-48], ZONE, state=tmp_path)
    load_kw.iloc[-100:-50] = np.nan
    forecast(load_kw, ZONE, state=tmp_path)
    with open_state(tmp_path / FILE_NAME) as state:
        kept_kw = state.readings("feeder").series()["load_kw"].values
    np.testing.assert_array_equal(kept_kw[-200:], load_kw.feeder[-200:])


@pytest.mark.parametrize("rows", [slice(-300, -250), slice(-500)], ids=["late", "older history"])
def test_a_file_of_earlier_days_still_gives_the_coming_ones_and_says_so(tmp_path, rows):
    forecast(LOAD_KW.drop(LOAD_KW.index[-300:-280]), ZONE, state=tmp_path)
    known_kw = LOAD_KW if rows.start else LOAD_KW.drop(LOAD_KW.index[-300:-280])
    late, fresh = forecast(LOAD_KW[rows], ZONE, state=tmp_path), forecast(known_kw, ZONE)
    assert late.risk.pop("warnings").str.contains("The forecast starts after the file's end").all()
    assert_same(late, fresh._replace(risk=fresh.risk.drop(columns="warnings")))


def test_a_file_with_a_past_date_is_no_correction_unless_the_user_says_so(tmp_path):
    forecast(LOAD_KW[:-48], ZONE, state=tmp_path)
    before, misdated_kw = (tmp_path / FILE_NAME).read_bytes(), LOAD_KW[-48:].shift(-7, "D")
    with pytest.raises(UserError, match=r"that of 'a' for Tue 28 Jan 2025 .* Check the dates"):
        forecast(misdated_kw, ZONE, state=tmp_path)
    assert (tmp_path / FILE_NAME).read_bytes() == before
    corrected_kw = misdated_kw.combine_first(LOAD_KW[:-48])
    assert_same(
        forecast(misdated_kw, ZONE, state=tmp_path, replace=True)[:2], forecast(corrected_kw, ZONE)[:2]
    )


def test_a_daily_file_may_correct_the_day_before_and_that_is_said(tmp_path, capsys):
    risk_by_command(
        tmp_path,
        (LOAD_KW * np.where(np.arange(30 * 48) < 28 * 48, 1, 0.9)[:, None])[:-48],
        "--state",
        tmp_path,
    )
    risk = risk_by_command(tmp_path, LOAD_KW[-96:], "--state", tmp_path)
    assert "State: the file corrects 96 readings" in capsys.readouterr().out
    assert_same([risk], [risk_by_command(tmp_path, LOAD_KW)])


def test_a_misdated_file_in_a_back_fill_is_pointed_out_whenever_it_moves_the_start(tmp_path):
    forecast(LOAD_KW[:-96], ZONE, state=tmp_path)
    misdated = forecast(LOAD_KW[-96:-48].shift(9, "D"), ZONE, state=tmp_path)
    assert misdated.risk.warnings.str.contains("Check the file's dates. The state ended on Mon 3 Feb").all()
    following = forecast(LOAD_KW[-48:], ZONE, state=tmp_path)
    assert following.risk.warnings.str.contains("an earlier one had readings until Thu 13 Feb").all()


@pytest.mark.parametrize("days", [-365, -27], ids=["a year back", "into a gap"])
def test_a_file_that_is_misdated_to_where_nothing_is_kept_is_refused(tmp_path, days):
    forecast(LOAD_KW[:-48].drop(LOAD_KW.index[48:192]), ZONE, state=tmp_path)
    before = (tmp_path / FILE_NAME).read_bytes()
    with pytest.raises(UserError, match=r"the state ends on Tue 4 Feb 2025 .* give --replace"):
        forecast(LOAD_KW[-48:].shift(days, "D"), ZONE, state=tmp_path)
    assert (tmp_path / FILE_NAME).read_bytes() == before


@pytest.mark.parametrize(
    ("first", "replace"), [(0, False), (48, False), (96, True)], ids=["overlapping", "adjoining", "confirmed"]
)
def test_an_old_gap_can_still_be_filled(tmp_path, first, replace):
    forecast(LOAD_KW.drop(LOAD_KW.index[48:192]), ZONE, state=tmp_path)
    filled = forecast(LOAD_KW[first:144], ZONE, state=tmp_path, replace=replace)
    given_kw = LOAD_KW.drop(LOAD_KW.index[48:first]).drop(LOAD_KW.index[144:192])
    assert_same(filled[:2], forecast(given_kw, ZONE)[:2])


def test_a_month_may_be_skipped_and_given_later(tmp_path):
    forecast(LOAD_KW[:96], ZONE, state=tmp_path)
    skipped = forecast(LOAD_KW[-48:], ZONE, state=tmp_path)
    assert skipped.risk.warnings.str.contains("Check the file's dates").all()
    assert_same(forecast(LOAD_KW[96:-48], ZONE, state=tmp_path)[:2], forecast(LOAD_KW, ZONE)[:2])


def test_a_look_at_the_past_sees_no_later_reading_loses_none_and_says_so(tmp_path, learned):
    whole = forecast(LOAD_KW, ZONE, state=tmp_path)
    flags = [save(LOAD_KW, tmp_path / "load.csv"), "--timezone", ZONE, "--to", "2025-01-24", "--out"]
    assert feedercast("forecast", *flags, tmp_path / "fresh") == 0
    assert feedercast("forecast", *flags, tmp_path, "--state", tmp_path) == 0
    assert_same([table(tmp_path / "forecast.csv")], [table(tmp_path / "fresh/forecast.csv")])
    assert table(tmp_path / "risk.csv").warnings.str.contains("The state is newer").all()
    learned.clear()
    assert_same(forecast(LOAD_KW[-1:], ZONE, state=tmp_path), whole)
    assert not learned


def test_readings_from_the_future_are_not_kept(tmp_path):
    forecast(LOAD_KW[:200], ZONE, state=tmp_path)
    before = (tmp_path / FILE_NAME).read_bytes()
    ahead = pd.date_range(pd.Timestamp.now("UTC").ceil("D"), periods=96, freq="30min")
    with pytest.raises(UserError, match="which is in the future"):
        forecast(LOAD_KW[-96:].set_axis(ahead), ZONE, state=tmp_path)
    assert (tmp_path / FILE_NAME).read_bytes() == before


def test_a_file_with_the_wrong_year_loses_no_history_and_later_runs_still_keep_their_models(
    tmp_path, learned
):
    whole = forecast(LOAD_KW, ZONE)
    forecast(LOAD_KW[:-48], ZONE, state=tmp_path)
    forecast(LOAD_KW[-96:].shift(500, "D"), ZONE, state=tmp_path)
    forecast(LOAD_KW[-96:-48], ZONE, state=tmp_path)
    learned.clear()
    resumed = forecast(LOAD_KW[-96:], ZONE, state=tmp_path)
    assert_same(resumed[:2], whole[:2])
    assert resumed.risk.warnings.str.contains("The state is newer").all()
    assert sum(learned) == 2


def test_one_meters_wrong_year_drops_no_other_from_the_answer(tmp_path):
    forecast(LOAD_KW[:-48], ZONE, state=tmp_path)
    forecast(LOAD_KW[["a"]][-96:].shift(500, "D"), ZONE, state=tmp_path)
    assert set(forecast(LOAD_KW[["a"]][-48:], ZONE, state=tmp_path).risk.node) == {"a", "b"}


def risk_by_command(folder, readings, *flags):
    file = save(readings, folder / "load.csv")
    assert feedercast("forecast", file, "--timezone", ZONE, "--out", folder, *flags) == 0
    return table(folder / "risk.csv")


@pytest.mark.parametrize(
    ("flags", "unit"),
    [(["--rating", "450A"], "A"), (["--rating", 8000, "--line-voltage", 11000, "--power-factor", 0.9], "kW")],
    ids=["same flags", "volts added"],
)
def test_amps_by_phase_are_kept_too(tmp_path, flags, unit):
    risk_by_command(tmp_path, AMPS[:-48], "--rating", "450A", "--state", tmp_path)
    risk = risk_by_command(tmp_path, AMPS[-48:], *flags, "--state", tmp_path)
    assert_same([risk], [risk_by_command(tmp_path, AMPS, *flags)])
    assert (risk.unit[0], risk.worst_phase[0]) == (unit, "L1")


@pytest.mark.parametrize(
    ("rating", "power_factor", "days_learned"), [(300, 0.9, 1), (300, 0.8, 30), ("450A", 0.9, 1)]
)
def test_each_day_keeps_the_volts_that_were_measured_on_it(
    tmp_path, learned, rating, power_factor, days_learned
):
    volts = np.where(np.arange(len(AMPS)) < len(AMPS) - 48, 230, 240)
    readings = AMPS.assign(**{f"L{phase} (V)": volts + phase for phase in (1, 2, 3)})
    flags = ["--rating", rating, "--power-factor"]
    fresh = risk_by_command(tmp_path, readings, *flags, power_factor)
    risk_by_command(tmp_path, readings[:-48], *flags, 0.9, "--state", tmp_path)
    learned.clear()
    assert_same(
        [risk_by_command(tmp_path, readings[-48:], *flags, power_factor, "--state", tmp_path)], [fresh]
    )
    assert sum(learned) == days_learned


@pytest.mark.parametrize(
    ("unit", "before", "after"),
    [
        (
            "A",
            ["--line-voltage", 400, "--power-factor", 0.9],
            ["--line-voltage", 11000, "--power-factor", 0.9],
        ),
        ("A", ["--rating", "450A"], ["--line-voltage", 11000, "--power-factor", 0.9]),
        ("kVA", ["--power-factor", 0.3], ["--power-factor", 0.9]),
    ],
)
def test_a_meter_that_is_absent_follows_new_volts_and_power_factors(tmp_path, unit, before, after):
    readings, after = LOAD_KW[-480:].add_suffix(f" ({unit})"), [*after, "--rating", 60]
    risk_by_command(tmp_path, readings[:-48], *before, "--state", tmp_path)
    risk = risk_by_command(tmp_path, readings.iloc[-48:, :1], *after, "--state", tmp_path)
    readings.iloc[-48:, 1] = np.nan
    assert_same([risk], [risk_by_command(tmp_path, readings, *after)])
    assert (risk.p_overload > 0.99).all()


def test_an_absent_meters_measured_volts_stay_under_a_new_power_factor(tmp_path):
    phases = AMPS.assign(**{f"L{phase} (V)": 240 - LOAD_KW.a / 50 + phase for phase in (1, 2, 3)})[-480:]
    readings = pd.concat([phases.assign(feeder="elm"), phases[:-48].assign(feeder="oak")])
    flags = ["--rating", 200, "--power-factor"]
    risk_by_command(tmp_path, readings[readings.index < phases.index[-48]], *flags, 0.5, "--state", tmp_path)
    fresh = risk_by_command(tmp_path, readings, *flags, 0.9)
    for _ in range(2):
        assert_same([risk_by_command(tmp_path, readings[432:480], *flags, 0.9, "--state", tmp_path)], [fresh])


def test_an_absent_meters_amps_need_volts_for_a_rating_in_kw(tmp_path, capsys):
    risk_by_command(
        tmp_path, LOAD_KW[["b"]][-192:].add_suffix(" (A)"), "--rating", "450A", "--state", tmp_path
    )
    file = save(LOAD_KW[["a"]][-192:], tmp_path / "load.csv")
    assert feedercast("forecast", file, "--rating", 300, "--state", tmp_path, "--out", tmp_path) != 0
    assert "the state's 'b' is in amps, with no volts" in capsys.readouterr().err


def by_local_clock(folder, readings, *flags):
    """The exit status."""
    readings.to_csv(folder / "local.csv", date_format="%d/%m/%Y %H:%M", index_label="time")
    return feedercast("forecast", folder / "local.csv", "--timezone", ZONE, "--out", folder, *flags)


@pytest.mark.parametrize(
    ("flags", "said"),
    [
        (["--scale", 2], "--scale as 1, and it is now 2"),
        (["--scale", "b=2"], "'b' were read with --scale NODE= as 1, and it is now 2"),
        (["--timezone", "Asia/Tokyo"], "--timezone as Europe/London, and it is now Asia/Tokyo"),
        (["--file-timezone", "America/Lima"], "it is now America/Lima"),
        (["--unit", "kWh"], "--unit as kW, and it is now kWh"),
        (["--stamp", "end"], "--stamp as start, and it is now end"),
        (["--missing", "0"], "--missing as unset, and it is now 0"),
    ],
)
def test_a_change_in_how_files_are_read_needs_the_whole_history(tmp_path, capsys, flags, said):
    load_kw, state = LOAD_KW[: 12 * 48], ["--state", tmp_path]
    assert by_local_clock(tmp_path, load_kw[:-48], *state) == 0
    before = (tmp_path / FILE_NAME).read_bytes()
    assert by_local_clock(tmp_path, load_kw[-48:], *state, *flags) != 0
    assert said in capsys.readouterr().err
    assert (tmp_path / FILE_NAME).read_bytes() == before
    for rows in slice(-48), slice(-48, None):
        assert by_local_clock(tmp_path, load_kw[rows], *state, *flags) == 0
    assert by_local_clock(tmp_path, load_kw, *flags, "--out", tmp_path / "fresh") == 0
    assert_same([table(tmp_path / "risk.csv")], [table(tmp_path / "fresh/risk.csv")])


def test_a_new_zone_needs_the_whole_weather_too(tmp_path, capsys):
    file, state = tmp_path / "weather.csv", ["--state", tmp_path]
    flags = ["--weather", file, "--timezone", "Asia/Tokyo"]
    WEATHER.tz_localize(None).to_csv(file, index_label="time")
    assert by_local_clock(tmp_path, LOAD_KW, "--weather", file, *state) == 0
    assert by_local_clock(tmp_path, LOAD_KW, *state) == 0
    WEATHER[-192:].tz_localize(None).to_csv(file, index_label="time")
    assert by_local_clock(tmp_path, LOAD_KW, *flags, *state) != 0
    assert "temperature_c was read with --timezone as Europe/London" in capsys.readouterr().err
    WEATHER.tz_localize(None).to_csv(file, index_label="time")
    assert by_local_clock(tmp_path, LOAD_KW, *flags, *state) == 0
    assert by_local_clock(tmp_path, LOAD_KW, *flags, "--out", tmp_path / "fresh") == 0
    assert_same([table(tmp_path / "forecast.csv")], [table(tmp_path / "fresh/forecast.csv")])


def test_a_meter_that_is_absent_is_not_left_at_an_old_scale(tmp_path, capsys):
    assert by_local_clock(tmp_path, LOAD_KW[:480], "--state", tmp_path) == 0
    assert by_local_clock(tmp_path, LOAD_KW[["a"]][:480], "--state", tmp_path, "--scale", 2) != 0
    assert "'b' were read with --scale as 1" in capsys.readouterr().err


def test_flags_that_read_a_file_as_before_are_no_change(tmp_path):
    state, layout = ["--state", tmp_path, "--scale", "b=2"], tmp_path / "layout.toml"
    assert by_local_clock(tmp_path, LOAD_KW[:480], *state) == 0
    assert by_local_clock(tmp_path, LOAD_KW[480:528], *state, "--dates", "dmy", "--save-layout", layout) == 0
    assert by_local_clock(tmp_path, LOAD_KW[528:576], "--state", tmp_path, "--layout", layout) == 0
    assert by_local_clock(tmp_path, LOAD_KW[["a"]][576:624], "--state", tmp_path, "--unit", "kW") == 0


def test_a_new_export_may_follow_the_old_once_the_user_says_so(tmp_path):
    risk_by_command(tmp_path, LOAD_KW[:-96], "--state", tmp_path)
    flags = ["--state", tmp_path, "--scale", 0.5]
    risk_by_command(tmp_path, 2 * LOAD_KW[-96:-48], *flags, "--new-layout")
    assert_same([risk_by_command(tmp_path, 2 * LOAD_KW[-48:], *flags)], [risk_by_command(tmp_path, LOAD_KW)])


def test_a_meter_that_is_missing_from_todays_file_is_still_judged(tmp_path):
    flags = ["--timezone", ZONE, "--rating", 80, "--state", tmp_path / "state", "--out", tmp_path]
    assert feedercast("forecast", save(LOAD_KW[:-96], tmp_path / "old.csv"), *flags) == 0
    assert feedercast("forecast", save(LOAD_KW[["a"]][-96:], tmp_path / "new.csv"), *flags) == 0
    b = table(tmp_path / "risk.csv").set_index("node").loc["b"]
    assert b.p_overload > 0.5
    assert "Its last sound reading is of Sun 2 Feb" in b.warnings


@pytest.mark.parametrize("has_state", [True, False])
def test_an_interrupted_run_keeps_what_it_has_done(tmp_path, monkeypatch, learned, has_state):
    load_kw = pd.DataFrame({f"n{node}": LOAD_KW.a[-144:] + node for node in range(40)})
    flags = [save(load_kw, tmp_path / "load.csv"), "--jobs", 1, "--out", tmp_path / "out"]
    flags += ["--state", tmp_path / "state"] * has_state
    work = run._forecast_batch

    def interrupted(task):
        if learned:
            raise KeyboardInterrupt
        return work(task)

    with monkeypatch.context() as patch:
        patch.setattr(run, "_forecast_batch", interrupted)
        assert feedercast("forecast", *flags) == 130
    learned.clear()
    assert feedercast("forecast", *flags) == 0
    assert sum(learned) == 3 * 8
    assert len(table(tmp_path / "out/risk.csv")) == 40
    assert {path.suffix for path in (tmp_path / "out").iterdir()} == {".csv", ".html"}


def test_two_processes_give_what_one_does():
    load_kw = pd.DataFrame({f"n{node}": LOAD_KW.a[-144:] + node for node in range(12)})
    assert_same(forecast(load_kw, ZONE, jobs=2), forecast(load_kw, ZONE))


def edit(folder, statement):
    with closing(sqlite3.connect(folder / FILE_NAME)) as database:
        database.executescript(statement)


def test_a_damaged_model_is_learned_again(tmp_path):
    whole = forecast(LOAD_KW, ZONE, state=tmp_path)
    edit(tmp_path, "UPDATE checkpoints SET learner = substr(learner, 1, 500)")
    assert_same(forecast(LOAD_KW[-1:], ZONE, state=tmp_path), whole)


@pytest.mark.parametrize(
    ("statement", "message"),
    [
        ("UPDATE readings SET data = substr(data, 1, 500)", "damaged, in the readings of 'a'"),
        ("PRAGMA user_version = 2", "a later release wrote it"),
        ("PRAGMA application_id = 0", "not a state"),
    ],
)
def test_a_state_that_cannot_be_read_is_refused_and_left_alone(tmp_path, statement, message):
    forecast(LOAD_KW[:200], ZONE, state=tmp_path)
    edit(tmp_path, statement)
    before = (tmp_path / FILE_NAME).read_bytes()
    with pytest.raises(UserError, match=message):
        forecast(LOAD_KW[200:300], ZONE, state=tmp_path)
    assert (tmp_path / FILE_NAME).read_bytes() == before


def test_one_run_has_the_state_at_a_time(tmp_path):
    with open_state(tmp_path / FILE_NAME), pytest.raises(UserError, match="another run is using it"):
        forecast(LOAD_KW, ZONE, state=tmp_path)


def test_format_1_opens_whole(tmp_path):
    """Release 0.2.0 wrote both files from the CSV files beside them. Never write them again."""
    load_kw, weather = (
        pd.read_csv(FORMAT_1 / name, index_col=0, parse_dates=True) for name in ("load.csv", "weather.csv")
    )
    shutil.copy(FORMAT_1 / FILE_NAME, tmp_path)
    resumed = forecast(load_kw[-1:], ZONE, weather=weather[-96:], state=tmp_path)
    assert_same(resumed, forecast(load_kw, ZONE, weather=weather))
    fresh = LoadForecaster(ZONE, horizon_days=3, holidays=["2025-01-08"])
    fresh.inform("temperature_c", weather.temperature_c).update(load_kw.a)
    pd.testing.assert_frame_equal(
        LoadForecaster.load(FORMAT_1 / "saved").intraday(), fresh.intraday(), rtol=1e-4
    )


def test_format_1_opens_whole_with_amps_and_volts_by_phase(tmp_path):
    """Release 0.2.0 wrote it from `phases.csv`, with these flags. Never write it again."""
    readings = pd.read_csv(FORMAT_1 / "phases.csv", index_col=0, parse_dates=True)
    shutil.copy(FORMAT_1 / "phases.sqlite", tmp_path / FILE_NAME)
    flags = ["--rating", "450A", "--power-factor", 0.9]
    resumed = risk_by_command(tmp_path, readings[-4:], *flags, "--state", tmp_path)
    assert_same([resumed], [risk_by_command(tmp_path, readings, *flags)])
    assert resumed.worst_phase[0] == "L1"


def test_format_1_opens_whole_with_how_it_was_read(tmp_path, capsys):
    """Release 0.2.0 wrote it from `load.csv`, with `--scale 2`, and its models were emptied. Never again."""
    load_kw = pd.read_csv(FORMAT_1 / "load.csv", index_col=0, parse_dates=True)
    shutil.copy(FORMAT_1 / "scaled.sqlite", tmp_path / FILE_NAME)
    newest = save(load_kw[-4:], tmp_path / "newest.csv")
    assert feedercast("forecast", newest, "--state", tmp_path, "--out", tmp_path) != 0
    assert "--scale as 2, and it is now 1" in capsys.readouterr().err
    resumed = risk_by_command(tmp_path, load_kw[-4:], "--scale", 2, "--state", tmp_path)
    assert_same([resumed], [risk_by_command(tmp_path, load_kw, "--scale", 2)])
