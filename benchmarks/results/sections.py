"""What makes each section of the page."""

import shlex
import subprocess
from collections import defaultdict
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path

from benchmarks import FOUND_A_FAULT
from benchmarks.results import assets, heat, studies, tables
from benchmarks.results.cases import OVERLOAD_TRIALS, PEAK_TRIALS, Trial
from benchmarks.results.dispatch_scores import TrialScorer
from benchmarks.results.forecast_sections import WEATHER_CASES, forecasts, weather_errors
from benchmarks.results.run import NODE, Run, site_text

CONTROLS = ("grid_limit", "setpoint")


def peaks(run: Run, trials: Sequence[Trial] = PEAK_TRIALS) -> str:
    daily, worst = defaultdict(dict), defaultdict(dict)
    for trial in trials:
        if not run.wants(trial.name):
            continue
        scorer = TrialScorer(trial, trial.case.load_kw(run.data))
        for control in CONTROLS:
            dispatch_csv = run.dispatch(trial, control)
            for policy in (tables.US, "rule"):
                of_daily, of_worst = scorer.peak_shares(scorer.battery_kw(dispatch_csv, policy))
                daily["the mean daily peak", f"`{control}`", policy][trial.name] = of_daily
                worst["the five highest peaks", f"`{control}`", policy][trial.name] = of_worst
    return tables.share_table(["cut in", "control", "policy"], daily | worst) if daily else ""


def overloads(run: Run, trials: Sequence[Trial] = OVERLOAD_TRIALS) -> str:
    removed, daily = defaultdict(dict), defaultdict(dict)
    for trial in trials:
        if not run.wants(trial.name):
            continue
        scorer = TrialScorer(trial, trial.case.load_kw(run.data))
        for control in CONTROLS:
            battery_kw = scorer.battery_kw(run.dispatch(trial, control), tables.US)
            removed["the overload", f"`{control}`"][trial.name] = scorer.overload_share(battery_kw)
            of_daily, _ = scorer.peak_shares(battery_kw)
            daily["the mean daily peak, meanwhile", f"`{control}`"][trial.name] = of_daily
    return tables.share_table(["cut in", "control"], removed | daily) if removed else ""


def several_assets(run: Run, sites: Sequence[assets.Site] = assets.SITES) -> str:
    rows = []
    for site in sites:
        if not run.wants(site.name):
            continue
        metered_kw, readings = site.read_kw(run.data), run.out / f"{site.name}.csv"
        metered_kw.to_csv(readings)
        scorer, by_control = assets.SiteScorer(site, metered_kw), []
        best_kw = scorer.best_kw()
        for control in CONTROLS:
            config = run.config(site.name, site.config(control))
            folder = run.replay(site.case, f"{site.name}-{control}", "--config", config, readings=readings)
            by_control.append(scorer.shares(scorer.powers_kw(folder / "assets.csv"), best_kw))
        rows += [
            [f"`{site.name}`", cut, *(f"{each[cut]:.1f}" for each in by_control)] for cut in by_control[0]
        ]
    return tables.table(["site", "cut in"], (f"`{each}`" for each in CONTROLS), rows) if rows else ""


def hot_spots(run: Run) -> str:
    rows = []
    for unit in heat.UNITS:
        trial = unit.trial
        if run.wants(trial.name):
            config = run.config(trial.name, NODE.format(trial=trial) + unit.node_keys)
            weather = trial.case.weather_file(run.data)
            folder = run.replay(trial.case, trial.name, "--config", config, "--weather", weather)
            scores = heat.HeatScorer(unit, run.data).forecast_scores(folder / "hot_spot.csv")
            rows.append([trial.name, *(f"{each:.1f}" for each in scores)])
    names = ["CRPS (K)", "CRPS of the last 28 days (K)", "inside the 90% interval (%)"]
    return tables.table(["case"], names, rows) if rows else ""


def stand_by(run: Run, unit: heat.Unit, control: str) -> Path:
    """With a battery that does nothing but keep the transformer within its temperatures."""
    trial = unit.trial
    config = run.config(trial.name, site_text(trial, unit.node_keys) + 'peak_goal = "rating"\n')
    flags = "--config", config, "--control", control, "--weather", trial.case.weather_file(run.data)
    return run.replay(trial.case, f"{trial.name}-{control}", *flags) / "dispatch.csv"


def overheating(run: Run) -> str:
    """A weak battery has a quarter of the power, so that it must cool the transformer ahead of a peak."""
    cells = defaultdict(dict)
    for unit in heat.UNITS:
        trial = unit.trial
        if not run.wants(trial.name):
            continue
        for battery, sized, controls in (
            ("full", unit, CONTROLS),
            ("weak", unit.with_power(0.25), CONTROLS[:1]),
        ):
            scorer, ours = heat.HeatScorer(sized, run.data), {}
            for control in controls:
                dispatch_csv = stand_by(run, sized, control)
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
    """The Markdown that another benchmark prints."""
    if run.only:
        return ""
    words = [word.format(data=run.data) for word in shlex.split(command)]
    try:
        return run.python("-m", *words).strip()
    except subprocess.CalledProcessError as error:
        # A run under faults exits with an error if it finds one, and the page must then say so.
        if error.returncode == FOUND_A_FAULT:
            return error.output.strip()
        raise


def benchmark(command: str) -> Callable[[Run], str]:
    return partial(printed, f"benchmarks.{command}")


def study(name: str, run: Run) -> str:
    if run.only:
        return ""
    run.python("-m", "feedercast", "study", name, "--jobs", 1, "--out", run.out)
    return studies.TABLES[name](studies.Results(run.out / "results.csv"))


# Each gives Markdown, or nothing if it has none of the cases that the run is confined to.
SECTIONS: dict[str, Callable[[Run], str]] = {
    "forecasts": forecasts,
    "forecasts-weather": partial(forecasts, weather="observed", cases=WEATHER_CASES),
    "weather-errors": weather_errors,
    "week-ahead": benchmark("week_ahead"),
    "hot-spots": hot_spots,
    "overloads": overloads,
    "assets": several_assets,
    "overheating": overheating,
    "peaks": peaks,
    "minutes": benchmark("dispatch_fast"),
    "bill": benchmark("dispatch_cost"),
    "self-consumption": benchmark("dispatch_solar"),
    "commands": benchmark("commands"),
    "gateway": benchmark("endurance"),
    "forecast-speed": benchmark("forecast_speed"),
    "dispatch-speed": benchmark("dispatch_speed"),
    "network": benchmark("network"),
    "read-speed": benchmark("read_files"),
    "fleet": benchmark("fleet_scale"),
    "gateway-faults": benchmark("fault_run --kills 50"),
    "fleet-faults": benchmark("fleet_faults --faults 10"),
    "simulation": benchmark("simulation --first-seed 7200 --days 1000"),
    "equipment-faults": benchmark("equipment --data {data}/data --days 0"),
    "equipment-days": benchmark("equipment --data {data}/data --faults 0"),
    "equipment-metered": benchmark("equipment.metered --data {data}"),
    **{f"study-{name}": partial(study, name) for name in studies.TABLES},
}
