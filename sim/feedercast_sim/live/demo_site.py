"""The demo's site: a few of a file's nodes, a battery to suit them, and their history."""

import re
from datetime import date, timedelta
from pathlib import Path
from typing import cast

import pandas as pd
import tomli_w

from feedercast.config import load_config
from feedercast.errors import UserError
from feedercast_sim.live.loopback import HOST, free_port
from feedercast_sim.readers import Readings
from feedercast_sim.simulation.case import Case, make_case

MAX_NODES = 3
HISTORY_DAYS = 120
_SHORTEST_DAY_STEPS = 46


def write_demo_site(readings: Readings, days: int, mqtt_port: int, folder: Path) -> Case:
    """Write site.toml and history.csv. The battery goes on the node with the highest usual peak."""
    timezone = readings.timezone or "UTC"
    local_days = pd.DatetimeIndex(readings.load_kw.index).tz_convert(timezone).date
    daily = readings.load_kw.abs().groupby(local_days)
    usual_peak_kw = daily.max().median().dropna().nlargest(MAX_NODES)
    if usual_peak_kw.empty or usual_peak_kw.iloc[0] == 0 or daily.ngroups < 2:
        raise UserError("the demo needs a node with some load on at least two days")
    first, last = _days_to_play(daily.count()[usual_peak_kw.index[0]], days)

    nodes = _topic_safe(list(usual_peak_kw.index))
    kept = local_days >= first - timedelta(days=HISTORY_DAYS)
    load_kw = readings.load_kw.loc[kept, list(usual_peak_kw.index)].set_axis(nodes, axis=1)
    history_kw = load_kw.loc[local_days[kept] < first]
    history_kw.to_csv(folder / "history.csv", index_label="time", date_format="%Y-%m-%dT%H:%M:%SZ")

    power_kw = float(f"{usual_peak_kw.iloc[0] / 5:.2g}")
    site = {
        "site": {"id": "demo", "timezone": timezone, "clock": "readings"},
        "nodes": [{"id": node} for node in nodes],
        "battery": {"node": nodes[0], "power_kw": power_kw, "capacity_kwh": round(2.5 * power_kw, 9)},
        "mqtt": {"host": HOST, "port": mqtt_port, "protocol": "3.1.1"},
        "http": {"host": HOST, "port": free_port()},
    }
    (folder / "site.toml").write_text(tomli_w.dumps(site), encoding="utf-8")
    return make_case(load_config(folder / "site.toml"), Readings(load_kw, timezone, ()), first, last)


def _days_to_play(readings_by_day: pd.Series, most_days: int) -> tuple[date, date]:
    """The latest of the stretches with the fewest gaps, which leaves at least half the file as history."""
    half = len(readings_by_day) // 2
    days = min(most_days, half)
    by_last_day = readings_by_day.clip(upper=_SHORTEST_DAY_STEPS).rolling(days).sum()
    last = cast(date, by_last_day.iloc[half + days - 1 :][::-1].idxmax())
    return last - timedelta(days=days - 1), last


def _topic_safe(names: list[str]) -> list[str]:
    ids = [re.sub(r"[/+#\x00-\x1f\x7f-\x9f]", "_", name)[:90] or "_" for name in names]
    return ids if len(set(ids)) == len(ids) else [f"{node}_{number}" for number, node in enumerate(ids, 1)]
