"""The replay's CSV files. Forecasts are written as they are issued, so a long replay holds none of them."""

import re
import shutil
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from datetime import datetime
from math import isnan
from pathlib import Path
from typing import TextIO

import msgspec
import numpy as np
import pandas as pd

from feedercast.files import spreadsheet_cell
from feedercast.outputs import QUANTILE_NAMES, DayAhead, Intraday
from feedercast.slots import Floats, iso_slot, iso_time
from feedercast_sim.scoring.assets import AssetScores
from feedercast_sim.scoring.dispatch import DispatchScores
from feedercast_sim.scoring.orders import OrderOutcome
from feedercast_sim.simulation.basis import Basis
from feedercast_sim.simulation.case import Case

_QUANTILES = ",".join(QUANTILE_NAMES)
_HEADERS = {
    "day_ahead.csv": f"node,issued,time,{_QUANTILES},p_peak",
    "intraday.csv": f"node,issued,time,{_QUANTILES}",
    "peaks.csv": f"node,issued,{_QUANTILES}",
    "hot_spot.csv": f"node,issued,{_QUANTILES}",
}


def text_cell(text: str) -> str:
    """Quoted as CSV needs, for rows that are formatted without a `csv.writer`."""
    text = str(spreadsheet_cell(text))
    return '"' + text.replace('"', '""') + '"' if re.search(r'[",;\t\r\n]', text) else text


class ForecastFiles:
    def __init__(
        self, files: Sequence[TextIO], bases: Mapping[str, Basis], intraday_steps: int, has_unit: bool
    ) -> None:
        self._day_ahead, self._intraday, self._peaks, self._hot_spot = files
        self._intraday_steps = intraday_steps
        self._nodes = {}
        for node, basis in bases.items():
            written = Basis() if basis.has_kw else basis
            self._nodes[node] = text_cell(node), written.kw_per_unit, f",{written.unit}" if has_unit else ""

    def write(self, forecast: DayAhead | Intraday) -> None:
        cell, kw_per_unit, unit = self._nodes[forecast.node]
        head = f"{cell},{iso_slot(forecast.issued)}"
        if isinstance(forecast, Intraday):
            values = (forecast.quantiles_kw[: self._intraday_steps] / kw_per_unit).round(3)
            self._intraday.write(_rows(head, forecast.issued, values, unit))
        else:
            values = np.column_stack(
                [(forecast.quantiles_kw / kw_per_unit).round(3), forecast.p_peak.round(6)]
            )
            self._day_ahead.write(_rows(head, forecast.issued, values, unit))
            self._peaks.write(f"{head},{_figures(forecast.peak_kw / kw_per_unit)}{unit}\n")
            if forecast.heat:
                self._hot_spot.write(f"{head},{_figures(forecast.heat.highest_c)}\n")


def _rows(head: str, issued: int, values: Floats, tail: str) -> str:
    rows = enumerate(values.tolist(), issued)
    return "".join([f"{head},{iso_slot(slot)},{_cells(row)}{tail}\n" for slot, row in rows])


def _figures(values: Floats) -> str:
    return _cells(values.round(3).tolist())


def _cells(numbers: list[float]) -> str:
    """A JSON array without its brackets: msgspec writes numbers faster than Python formats them."""
    return msgspec.json.encode(numbers)[1:-1].decode()


@contextmanager
def forecast_files(
    folder: Path, case: Case, intraday_steps: int, has_unit: bool = False
) -> Iterator[ForecastFiles]:
    """A node whose kW are unknown is written in its rating's unit, and all then need `has_unit`."""
    folder.mkdir(exist_ok=True)
    with ExitStack() as stack:
        files = [
            stack.enter_context((folder / name).open("w", encoding="utf-8", newline="")) for name in _HEADERS
        ]
        for file, (name, header) in zip(files, _HEADERS.items(), strict=True):
            file.write(f"{header},unit\n" if has_unit and name != "hot_spot.csv" else f"{header}\n")
        bases = {node.id: case.basis(node.id) for node in case.config.nodes}
        yield ForecastFiles(files, bases, intraday_steps, has_unit)


def join_forecast_files(parts: Sequence[Path], folder: Path) -> None:
    """Move the files of several folders into one set."""
    for name in _HEADERS:
        with (parts[0] / name).open("ab") as joined:
            for part in parts[1:]:
                with (part / name).open("rb") as rows:
                    rows.readline()
                    shutil.copyfileobj(rows, joined)
                (part / name).unlink()
        (parts[0] / name).replace(folder / name)


def decimals_of(column: str) -> int:
    """Figures keep three, and chances six."""
    return 6 if column.startswith("p_") else 3


def write_table(table: pd.DataFrame, path: Path) -> None:
    """Its columns, but not its index. Times are in UTC."""

    def cell(name: str, value: object) -> str:
        if isinstance(value, float):
            return "" if isnan(value) else str(round(value, decimals_of(name)) + 0.0)
        if value is None or value is pd.NaT:
            return ""
        if isinstance(value, datetime):
            return iso_time(value.timestamp())
        return text_cell(str(value)) if isinstance(value, str) else str(value)

    rows = (list(map(cell, table.columns, row)) for row in table.itertuples(index=False))
    lines = (f"{','.join(row)}\n" for row in [list(table.columns), *rows])
    path.write_text("".join(lines), encoding="utf-8", newline="")


def write_orders(orders: Sequence[OrderOutcome], path: Path) -> None:
    rows = [
        {"id": order.id, "node": order.node, "from": iso_time(order.start_s), "to": iso_time(order.end_s)}
        | {"import_kw": order.import_kw, "export_kw": order.export_kw, "p_met": p_met, "state": reply.state}
        | {"excess_kw": reply.excess_kw, "excess_kwh": reply.excess_kwh}
        for order, p_met, reply in orders
    ]
    if rows:
        write_table(pd.DataFrame(rows), path)


def write_assets(scores: AssetScores, path: Path) -> None:
    """What each asset added to the flow, in each half-hour."""
    times = [iso_slot(slot) for slot in scores.case.played]
    with path.open("w", encoding="utf-8", newline="") as file:
        file.write("time,asset,kw\n")
        for name, added_kw in scores.added_kw.items():
            rows = zip(times, (added_kw.mean(axis=1).round(6) + 0.0).tolist(), strict=True)
            file.writelines(f"{time},{text_cell(name)},{kw}\n" for time, kw in rows)


def write_dispatch(scores: DispatchScores, path: Path) -> None:
    case = scores.case
    times = [iso_slot(slot) for slot in case.played]
    load_kw = case.load_kw(case.battery.node, case.played)
    with path.open("w", encoding="utf-8", newline="") as file:
        for policy, trace in scores.traces.items():
            command_kw, limit_kw, floor_kw = np.where(np.isinf(trace.commands), np.nan, trace.commands).T
            columns = {
                "load_kw": load_kw,
                "command_kw": command_kw,
                "grid_limit_kw": limit_kw,
                "grid_floor_kw": floor_kw,
                "battery_kw": trace.battery_kw,
                "soc": trace.soc,
                "grid_kw": load_kw + trace.battery_kw,
            }
            rounded = {name: values.round(6) + 0.0 for name, values in columns.items()}  # + 0.0: no "-0.0"
            rows = pd.DataFrame({"policy": policy, "time": times, **rounded})
            rows.to_csv(file, index=False, header=not file.tell(), lineterminator="\n")
