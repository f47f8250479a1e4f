"""A trial: what a deployed agent commanded and its battery did, from the folder of `feedercast export`."""

from dataclasses import dataclass
from datetime import date
from math import inf
from pathlib import Path
from typing import Any

import msgspec
import numpy as np
import pandas as pd

from feedercast.config import Config, config_from_json
from feedercast.errors import UserError
from feedercast.slots import STEP_S, LocalDays
from feedercast_sim.policies.rule import follow
from feedercast_sim.readers.records import read_records
from feedercast_sim.simulation.battery import BatteryCommand, Trace
from feedercast_sim.simulation.case import Case

_SCHEMA = 1
_COMMAND_COLUMNS = {"command_kw": 0.0, "grid_limit_kw": inf, "grid_floor_kw": -inf}  # and what a blank means
_REPLAYED_TABLES = ("site", "nodes", "forecast", "battery", "curtailable")
_FOLLOWING = 0.1  # of the battery's power


class _Setup(msgspec.Struct):
    version: str
    config: dict[str, Any]


class _Manifest(msgspec.Struct):
    schema: int
    setups: list[_Setup] = []


@dataclass(frozen=True)
class Trial:
    """Each table is indexed by slot."""

    load_file: Path
    config: Config  # the last in force
    versions: list[str]  # of each setup, oldest first
    commands: pd.DataFrame  # the last issued for each half-hour
    reports: pd.DataFrame  # by the half-hour that each describes
    alarms: pd.DataFrame
    pauses: pd.DataFrame

    @property
    def first_day(self) -> date | None:
        """The day of the first command."""
        days = LocalDays(self.config.site.timezone)
        return days.day_of(int(self.commands.index[0])) if len(self.commands) else None

    def trace(self, case: Case) -> Trace | None:
        """As the battery reported, and 0 kW where it did not. Shadow commands go to a simulated battery."""
        if not case.config.battery or self.commands.empty:
            return None
        commands, reports = self.commands.reindex(case.played), self.reports.reindex(case.played)
        rows_kw = commands[list(_COMMAND_COLUMNS)].fillna(_COMMAND_COLUMNS).to_numpy(float)
        simulated = follow(case, [BatteryCommand(*row) for row in rows_kw.tolist()])
        is_shadow = (commands.shadow.ffill().bfill() == "true").to_numpy()
        fine_kw = np.where(
            is_shadow[:, None], simulated.fine_kw, reports.battery_kw.fillna(0).to_numpy()[:, None]
        )
        return Trace(rows_kw, fine_kw, np.where(is_shadow, simulated.soc, reports.soc))

    def notes(self, case: Case) -> list[str]:
        commands, alarms, pauses = (
            rows[rows.index.isin(case.played)] for rows in (self.commands, self.alarms, self.pauses)
        )
        versions = ", ".join(dict.fromkeys(self.versions))
        raised = _counts(alarms.name[alarms.raised == "true"])
        notes = [
            f"The trial ran feedercast {versions}, in {len(self.versions)} setup(s). "
            "Its forecasts are made again by this replay.",
            f"Alarms raised: {raised or 'none'}. Pauses: {(pauses.paused == 'true').sum()}.",
        ]
        if case.has_lone_battery and len(commands):
            modes = _counts(commands["mode"])
            notes.append(f"{len(commands)} of {len(case.played)} half-hours had a command: {modes}.")
            notes += self._response_notes(case, commands)
        elif case.config.assets and not case.has_lone_battery:
            notes.append("Its assets are simulated here. `feedercast statement` gives what they really did.")
        return notes

    def _response_notes(self, case: Case, commands: pd.DataFrame) -> list[str]:
        notes, real = [], commands[commands.shadow != "true"]
        if shadows := len(commands) - len(real):
            notes.append(f"{shadows} were in shadow mode: a simulated battery follows those.")
        if len(real):
            rows_kw = real[list(_COMMAND_COLUMNS)].fillna(_COMMAND_COLUMNS).to_numpy(float).tolist()
            load_kw = case.load_kw(case.battery.node, case.played)[real.index - case.played.start]
            wanted_kw = [BatteryCommand(*row).wanted_kw(kw) for row, kw in zip(rows_kw, load_kw, strict=True)]
            power_kw = case.battery.power_kw
            miss_kw = (
                self.reports.battery_kw.reindex(real.index) - np.clip(wanted_kw, -power_kw, power_kw)
            ).abs()
            notes.append(
                f"The battery was more than {_FOLLOWING * power_kw:g} kW from its command in "
                f"{(miss_kw > _FOLLOWING * power_kw).sum()} half-hours, full or empty ones included. "
                f"It did not report in {miss_kw.isna().sum()}, which count as 0 kW."
            )
        return notes


def read_trial(folder: Path) -> Trial:
    manifest = _manifest(folder / "export.json")
    commands = _records(folder / "commands.csv", "time", list(_COMMAND_COLUMNS), ["issued", "mode", "shadow"])
    commands = commands.sort_values("issued", kind="stable")
    reports = _records(folder / "battery.csv", "reported", ["soc", "battery_kw"], [], offset_s=-STEP_S // 2)
    tables = {name: table for name, table in manifest.setups[-1].config.items() if name in _REPLAYED_TABLES}
    return Trial(
        folder / "load.csv",
        config_from_json(msgspec.json.encode(tables), folder / "export.json"),
        [setup.version for setup in manifest.setups],
        _latest(commands),
        _latest(reports),
        alarms=_records(folder / "alarms.csv", "time", [], ["name", "raised"]),
        pauses=_records(folder / "pauses.csv", "time", [], ["paused"]),
    )


def _manifest(path: Path) -> _Manifest:
    try:
        manifest = msgspec.json.decode(path.read_bytes(), type=_Manifest)
    except OSError as error:
        raise UserError(f"{path}: {error.strerror}") from error
    except msgspec.DecodeError as error:
        raise UserError(f"{path}: not from `feedercast export`: {error}") from error
    if manifest.schema > _SCHEMA:
        raise UserError(f"{path}: it is from a later release of feedercast; upgrade to read it")
    if not manifest.setups:
        raise UserError(f"{path}: the agent never ran, so there is no trial; replay the folder's load.csv")
    return manifest


def _records(path: Path, time: str, numeric: list[str], text: list[str], offset_s: int = 0) -> pd.DataFrame:
    if not (found := read_records(path, time.__eq__)):
        raise UserError(f"{path}: expected a column named {time}")
    records, rows = found[0], found[0].rows()
    places = [records.place(name) for name in (time, *numeric)]
    values = np.vstack([records.seconds(places[:1], "UTC"), records.numbers(places[1:])])
    for place, name, column in zip(places, (time, *numeric), values, strict=True):
        texts = records.texts(place)
        for row in (row for row in rows if np.isnan(column[row]) and (texts[row] or name == time)):
            records.batch.refuse(row, place, name, "is no time" if name == time else "is no number")
    table = pd.DataFrame(
        {name: records.texts(records.place(name)) for name in text}
        | dict(zip(numeric, values[1:], strict=True))
    )
    return table.iloc[rows].set_index((values[0, rows].astype(np.int64) + offset_s) // STEP_S)


def _latest(rows: pd.DataFrame) -> pd.DataFrame:
    return rows.loc[~rows.index.duplicated(keep="last")].sort_index()


def _counts(names: pd.Series) -> str:
    return ", ".join(f"{count} {str(name).replace('_', ' ')}" for name, count in names.value_counts().items())
