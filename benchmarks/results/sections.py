"""What makes each section of the page."""

import os
import shlex
import subprocess
import sys
from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path

from benchmarks.results import assets, baseline, hard_days, heat, peers, studies, tables
from benchmarks.results.cases import (
    AIR_CONDITIONED,
    CASES,
    OVERLOAD_TRIALS,
    PEAK_TRIALS,
    ROUND_TRIP_EFFICIENCY,
    SOC_MAX,
    SOC_MIN,
    WITH_WEATHER,
    Case,
    Trial,
    read_series,
)
from benchmarks.results.dispatch_scores import TrialScorer
from benchmarks.results.forecast_scores import Forecasts, score
from feedercast_sim.data_folder import VARIABLE

ROOT = Path(__file__).parents[2]
CONTROLS = ("grid_limit", "setpoint")

NODE = """\
[site]
id = "benchmark"
timezone = "{trial.case.timezone}"

[[nodes]]
id = "{trial.node}"
"""
BATTERY = """
[battery]
node = "{trial.node}"
power_kw = {trial.power_kw}
capacity_kwh = {trial.capacity_kwh}
soc_min = {soc_min}
soc_max = {soc_max}
round_trip_efficiency = {efficiency}
metered = false
"""


@dataclass(frozen=True)
class Run:
    data: Path
    out: Path  # an empty folder for the section's files
    only: Sequence[str] = ()  # names of cases or trials; by default, all

    def wants(self, name: str, case: Case, weather: bool) -> bool:
        return (name in self.only or not self.only) and (case.name in WITH_WEATHER or not weather)

    def python(self, *words: object) -> str:
        """What it prints. A failure raises `CalledProcessError`."""
        environment = os.environ | {VARIABLE: str(self.data), "PYTHONPATH": str(ROOT)}
        command = [sys.executable, *map(str, words)]
        return subprocess.check_output(command, cwd=ROOT, env=environment, text=True)

    def replay(self, case: Case, name: str, weather: bool, *flags: object) -> Path:
        folder = self.out / name
        flags += ("--timezone", case.timezone, "--from", case.first, "--to", case.last, "--jobs", 1)
        if weather:
            flags += ("--weather", case.weather_file(self.data))
        self.python("-m", "feedercast", "replay", case.load_file(self.data), *flags, "--out", folder)
        return folder

    def dispatch(self, trial: Trial, control: str, weather: bool, delay_s: int = 0) -> Path:
        config = self.out / f"{trial.name}.toml"
        config.write_text(site_text(trial))
        flags = ["--config", config, "--control", control]
        if trial.rating_kw:
            flags += ["--rating", trial.rating_kw]
        if delay_s:
            flags += ["--meter-delay", delay_s, "--battery-delay", delay_s]
        return self.replay(trial.case, f"{trial.name}-{control}", weather, *flags) / "dispatch.csv"

    def stand_by(self, unit: heat.Unit, control: str) -> Path:
        """With a battery that does nothing but keep the transformer within its temperatures."""
        trial, config = unit.trial, self.out / f"{unit.trial.name}.toml"
        config.write_text(site_text(trial, unit.node_keys) + 'peak_goal = "rating"\n')
        flags = "--config", config, "--control", control
        return self.replay(trial.case, f"{trial.name}-{control}", True, *flags) / "dispatch.csv"


def site_text(trial: Trial, node_keys: str = "") -> str:
    battery = BATTERY.format(trial=trial, soc_min=SOC_MIN, soc_max=SOC_MAX, efficiency=ROUND_TRIP_EFFICIENCY)
    return NODE.format(trial=trial) + node_keys + battery


def forecasts(run: Run, weather: bool = False, cases: Sequence[Case] = tuple(CASES.values())) -> str:
    scores, christmas, hot_peaks = {}, {}, []
    for case in cases:
        if not run.wants(case.name, case, weather):
            continue
        load_kw = case.load_kw(run.data)
        ours = Forecasts.read(run.replay(case, case.name, weather))
        scores[case.name] = {
            "seasonal baseline": score(case, load_kw, baseline.forecast(case, load_kw)),
            **peers.scores(case.name, weather),
            tables.US: score(case, load_kw, ours),
        }
        if (cover90 := hard_days.christmas_cover90(case, load_kw, ours)) is not None:
            christmas[case.name] = cover90
        if weather and case.name in AIR_CONDITIONED:
            temperature_c = read_series(case.weather_file(run.data)).temperature_c
            hot_peaks.extend(hard_days.hot_peaks_missed(case, load_kw, temperature_c, ours))
    return tables.forecast_tables(scores, christmas, hot_peaks) if scores else ""


def peaks(
    run: Run,
    delay_s: int = 0,
    trials: Sequence[Trial] = PEAK_TRIALS,
    controls: Sequence[str] = CONTROLS,
) -> str:
    # The rule suffers no delay, so it is shown once.
    policies = [tables.US] if delay_s else [tables.US, "rule"]
    daily, worst = defaultdict(dict), defaultdict(dict)
    for trial in trials:
        if not run.wants(trial.name, trial.case, weather=False):
            continue
        scorer = TrialScorer(trial, trial.case.load_kw(run.data))
        for control in controls:
            dispatch_csv = run.dispatch(trial, control, weather=False, delay_s=delay_s)
            for policy in policies:
                of_daily, of_worst = scorer.peak_shares(scorer.battery_kw(dispatch_csv, policy, delay_s > 0))
                daily["the mean daily peak", f"`{control}`", policy][trial.name] = of_daily
                worst["the five highest peaks", f"`{control}`", policy][trial.name] = of_worst
    return tables.share_table(["cut in", "control", "policy"], daily | worst) if daily else ""


def overloads(run: Run, trials: Sequence[Trial] = OVERLOAD_TRIALS) -> str:
    removed, daily = defaultdict(dict), defaultdict(dict)
    for trial in trials:
        if not run.wants(trial.name, trial.case, weather=False):
            continue
        scorer = TrialScorer(trial, trial.case.load_kw(run.data))
        for control in CONTROLS:
            battery_kw = scorer.battery_kw(run.dispatch(trial, control, weather=False), tables.US)
            removed["the overload", f"`{control}`"][trial.name] = scorer.overload_share(battery_kw)
            daily["the mean daily peak, meanwhile", f"`{control}`"][trial.name], _ = scorer.peak_shares(
                battery_kw
            )
    return tables.share_table(["cut in", "control"], removed | daily) if removed else ""


def several_assets(run: Run, sites: Sequence[assets.Site] = assets.SITES) -> str:
    rows = []
    for site in (each for each in sites if run.wants(each.name, each.case, weather=False)):
        (metered_kw := site.read_kw(run.data)).to_csv(readings := run.out / f"{site.name}.csv")
        scorer, by_control = assets.SiteScorer(site, metered_kw), []
        best_kw = scorer.best_kw()
        for control in CONTROLS:
            (config := run.out / f"{site.name}.toml").write_text(site.config(control))
            folder, days = (
                run.out / f"{site.name}-{control}",
                ["--from", site.case.first, "--to", site.case.last],
            )
            run.python("-m", "feedercast", "replay", readings, *days, "--config", config, "--out", folder)
            by_control.append(scorer.shares(scorer.powers_kw(folder / "assets.csv"), best_kw))
        rows += [
            [f"`{site.name}`", cut, *(f"{each[cut]:.1f}" for each in by_control)] for cut in by_control[0]
        ]
    return tables.table(["site", "cut in"], (f"`{each}`" for each in CONTROLS), rows) if rows else ""


def hot_spots(run: Run) -> str:
    rows = []
    for unit in heat.UNITS:
        trial = unit.trial
        if run.wants(trial.name, trial.case, weather=True):
            (config := run.out / f"{trial.name}.toml").write_text(NODE.format(trial=trial) + unit.node_keys)
            folder = run.replay(trial.case, trial.name, True, "--config", config)
            scores = heat.HeatScorer(unit, run.data).forecast_scores(folder / "hot_spot.csv")
            rows.append([trial.name, *(f"{each:.1f}" for each in scores)])
    names = ["CRPS (K)", "CRPS of the last 28 days (K)", "inside the 90% interval (%)"]
    return tables.table(["case"], names, rows) if rows else ""


def overheating(run: Run) -> str:
    """A weak battery has a quarter of the power, so that it must cool the transformer ahead of a peak."""
    cells = defaultdict(dict)
    for unit in heat.UNITS:
        trial = unit.trial
        if not run.wants(trial.name, trial.case, weather=True):
            continue
        for battery, sized, controls in (
            ("full", unit, CONTROLS),
            ("weak", unit.with_power(0.25), CONTROLS[:1]),
        ):
            scorer, ours = heat.HeatScorer(sized, run.data), {}
            for control in controls:
                dispatch_csv = run.stand_by(sized, control)
                ours[control] = scorer.outcome(scorer.dispatch.battery_kw(dispatch_csv, tables.US))
            fixed = scorer.best_fixed_limit(ours["grid_limit"].removed_percent)
            outcomes = {f"{tables.US}, `{control}`": each for control, each in ours.items()}
            outcomes |= {"a thermostat": scorer.thermostat(), "the best fixed limit": fixed}
            for policy, (removed_percent, energy_ratio) in outcomes.items():
                cells[battery, policy][trial.name] = f"{removed_percent:.1f} ({energy_ratio:.2f})"
            if battery == "full":
                saved = 1 - ours["grid_limit"].energy_ratio / fixed.energy_ratio
                cells[battery, "cycling saved on that limit"][trial.name] = f"{saved:.0%}"
    rows = [[*labels, *by_trial.values()] for labels, by_trial in cells.items()]
    return tables.table(["battery", "policy"], next(iter(cells.values())), rows) if cells else ""


def printed(command: str, run: Run) -> str:
    """What another benchmark prints, without the lines that say where it wrote its files."""
    if run.only:
        return ""
    output = run.python(*(word.format(out=run.out, data=run.data) for word in shlex.split(command)))
    text = "\n".join(line for line in output.splitlines() if str(run.out) not in line).strip("\n")
    return text if "|---" in text else f"```\n{text}\n```"


def study(name: str, run: Run) -> str:
    if run.only:
        return ""
    run.python("-m", "feedercast", "study", name, "--jobs", 1, "--out", run.out)
    return studies.TABLES[name](studies.Results(run.out / "results.csv"))


def benchmark(command: str) -> Callable[[Run], str]:
    return partial(printed, f"benchmarks/{command}")


# Each gives Markdown, or nothing if it has none of the cases that the run is confined to.
SECTIONS: dict[str, Callable[[Run], str]] = {
    "forecasts": forecasts,
    "forecasts-weather": partial(forecasts, weather=True),
    "stages": benchmark("forecast_stages.py"),
    "weather-errors": benchmark("forecast_stages.py --weather degraded"),
    "week-ahead": benchmark("week_ahead.py"),
    "hot-spots": hot_spots,
    "overloads": overloads,
    "assets": several_assets,
    "overheating": overheating,
    "peaks": peaks,
    "peaks-late": partial(peaks, delay_s=20 * 60, controls=["grid_limit"]),
    "minutes": benchmark("dispatch_fast.py"),
    "bill": benchmark("dispatch_cost.py"),
    "self-consumption": benchmark("dispatch_solar.py"),
    "commands": partial(printed, "-m benchmarks.commands --data {data}"),
    "gateway": benchmark("endurance.py"),
    "forecast-speed": benchmark("forecast_speed.py 2"),
    "network": benchmark("network.py"),
    "dispatch-speed": benchmark("dispatch_speed.py"),
    "replay-speed": benchmark("replay_cost.py 1 3"),
    "read-speed": benchmark("read_files.py"),
    "fleet-scale": benchmark("fleet_scale.py --nodes 500"),
    "fleet-day": benchmark("fleet_scale.py --nodes 100 --half-hours 44"),
    "fleet-relearning": benchmark("fleet_relearning.py --sites 20"),
    "gateway-faults": benchmark("fault_run.py --kills 50 --seed 1"),
    "fleet-faults": benchmark("fleet_faults.py --faults 10 --seed 1"),
    "simulation": benchmark("simulation.py --days 1000"),
    "equipment-faults": partial(printed, "-m benchmarks.equipment --data {data}/data --days 0"),
    "equipment-days": partial(printed, "-m benchmarks.equipment --data {data}/data --faults 0"),
    "equipment-metered": partial(printed, "-m benchmarks.equipment.metered --data {data}"),
    **{f"study-{name}": partial(study, name) for name in studies.TABLES},
    "gam-speed": benchmark("gam_speed.py"),
}
