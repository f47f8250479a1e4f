"""What a section needs to measure its figures: the data, a folder, and the product's commands."""

import fcntl
import json
import os
import subprocess
import sys
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from benchmarks.results.cases import ROUND_TRIP_EFFICIENCY, SOC_MAX, SOC_MIN, Case, Trial
from feedercast_sim.data_folder import VARIABLE

ROOT = Path(__file__).parents[2]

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
    cache: Path | None = None  # a folder that all the sections of one run share

    def wants(self, name: str) -> bool:
        return name in self.only or not self.only

    def once(self, name: str, measure: Callable[[], Any]) -> Any:
        """What `measure` gives, as JSON would. Another section that asks for this name waits, and gets it."""
        with ((self.cache or self.out) / f"{name}.json").open("a+") as file:
            fcntl.flock(file, fcntl.LOCK_EX)
            file.seek(0)
            if not (text := file.read()):
                text = json.dumps(measure())
                file.write(text)
        return json.loads(text)

    def python(self, *words: object) -> str:
        """What it prints. A failure raises `CalledProcessError`."""
        environment = os.environ | {VARIABLE: str(self.data), "PYTHONPATH": str(ROOT)}
        command = [sys.executable, *map(str, words)]
        return subprocess.check_output(command, cwd=ROOT, env=environment, text=True)

    def replay(self, case: Case, name: str, *flags: object, readings: Path | None = None) -> Path:
        """Of the case's days, and by default of its load."""
        folder, readings = self.out / name, readings or case.load_file(self.data)
        flags += ("--timezone", case.timezone, "--from", case.first, "--to", case.last, "--jobs", 1)
        self.python("-m", "feedercast", "replay", readings, *flags, "--out", folder)
        return folder

    def config(self, name: str, text: str) -> Path:
        path = self.out / f"{name}.toml"
        path.write_text(text)
        return path

    def dispatch(self, trial: Trial, control: str) -> Path:
        flags = ["--config", self.config(trial.name, site_text(trial)), "--control", control]
        if trial.rating_kw:
            flags += ["--rating", trial.rating_kw]
        return self.replay(trial.case, f"{trial.name}-{control}", *flags) / "dispatch.csv"


def site_text(trial: Trial, node_keys: str = "") -> str:
    battery = BATTERY.format(trial=trial, soc_min=SOC_MIN, soc_max=SOC_MAX, efficiency=ROUND_TRIP_EFFICIENCY)
    return NODE.format(trial=trial) + node_keys + battery
