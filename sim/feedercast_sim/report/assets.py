"""The part of a replay's report for a site with several assets, or with one that is curtailed."""

from math import isfinite

import numpy as np
import pandas as pd

from feedercast.config import Asset, BatteryConfig
from feedercast.config.rating import Direction
from feedercast_sim.report import figure as draw
from feedercast_sim.report.figure import Figure, Json, axis
from feedercast_sim.report.timeline import Panel
from feedercast_sim.report.words import Finding, hours, number
from feedercast_sim.scoring.assets import AssetScores

MAX_PICTURED = 6

_NAMES = {
    "mean_peak_before_kw": "mean daily peak without (kW)",
    "mean_peak_kw": "with the assets (kW)",
    "overload_before_hours": "overloaded without (hours)",
    "overload_hours": "with the assets (hours)",
    "overload_before_kwh": "overload without (kWh)",
    "overload_kwh": "with the assets (kWh)",
    "discharged_kwh": "discharged (kWh)",
    "cycles": "full cycles",
    "curtailed_kwh": "held back (kWh)",
    "curtailed_percent": "held back (%)",
    "curtailed_hours": "capped (hours)",
}


def asset_tables(scores: AssetScores) -> list[pd.DataFrame]:
    """By node, and by asset."""
    tables = (each.dropna(axis=1, how="all") for each in (scores.by_node(), scores.by_asset()))
    return [each.map(number).rename(columns=_NAMES) for each in tables if not each.empty]


def described(asset: Asset) -> str:
    if isinstance(asset, BatteryConfig):
        size = f"{asset.power_kw:,g} kW and {asset.capacity_kwh:,g} kWh"
        aim = f"the objective {asset.objective} at {asset.served}"
        return f"Battery {asset.id}: {size} at {asset.node}, with {aim} under {asset.control} control."
    what = "load, which comes later if it is held back" if asset.sign > 0 else "generation"
    return f"Curtailable {asset.id}: {what}, at {asset.node} under {asset.control} control."


def asset_findings(scores: AssetScores) -> list[Finding]:
    found, nodes, assets = [], scores.by_node(), scores.by_asset()
    for node, row in nodes.iterrows():
        if row.overload_before_hours > 0 or row.overload_hours > 0:
            left = f"{hours(row.overload_hours)} hours" if row.overload_hours else "none"
            headline = (
                f"At {node} the assets left {left} of {hours(row.overload_before_hours)} hours of overload."
            )
            before, after = number(row.overload_before_kwh), number(row.overload_kwh)
            detail = f"The energy past its limits went from {before} to {after} kWh."
            found.append(Finding(headline, detail, is_warning=row.overload_hours > 0))
    for node in dict.fromkeys(
        each.served for each in scores.case.config.batteries if each.objective == "peak"
    ):
        before_kw, after_kw = nodes.mean_peak_before_kw[node], nodes.mean_peak_kw[node]
        if isfinite(before_kw):
            found.append(
                Finding(
                    f"The mean daily peak at {node} went from {number(before_kw)} to {number(after_kw)} kW.",
                    "",
                )
            )
    for asset in scores.case.config.curtailable:
        kwh, percent, capped_hours = (
            assets[f"curtailed_{unit}"][asset.id] for unit in ("kwh", "percent", "hours")
        )
        verb, whole = ("put off", "load") if asset.sign > 0 else ("lost", "generation")
        detail = (
            f"That is {number(percent)}% of its {whole}, over {hours(capped_hours)} hours." if kwh else ""
        )
        found.append(Finding(f"{asset.id} {verb} {number(kwh)} kWh to its caps.", detail))
    return found


def asset_timeline(scores: AssetScores, node: str, shown: range) -> tuple[list[Json], list[Panel]]:
    """The node's flow with the assets, and a strip for its batteries and one for its caps."""
    case, config, rows = scores.case, scores.case.config, scores.case.rows(shown)
    load_kw, batteries_kw, panels = case.load_kw(node, shown), np.zeros(len(shown)), []
    if (kw := scores.played_kw(node, config.batteries)) is not None:
        batteries_kw = kw[rows]
        panels.append(Panel("batteries<br>(kW)", [draw.bars("batteries (+ charging)", kw[rows], draw.GREEN)]))
    if (kw := scores.played_kw(node, config.curtailable)) is not None:
        load_kw = load_kw + kw[rows]
        panels.append(Panel("caps<br>(kW)", [draw.bars("caps (+ less export)", kw[rows], draw.PURPLE)]))
    flow_kw = case.limits.reactive(node).counted_kw(load_kw, batteries_kw)
    return [draw.line("with the assets", flow_kw, draw.GREEN, width=2.2)] if panels else [], panels


def asset_figures(scores: AssetScores) -> list[Figure]:
    nodes = scores.nodes[:MAX_PICTURED]
    return [_daily_extremes(scores, node, side) for node in nodes for side in _sides(scores, node)]


def _sides(scores: AssetScores, node: str) -> list[Direction]:
    """Each in which the node has any flow."""
    range_kw = scores.daily_range_kw(node)["without"]
    reach_kw: dict[Direction, float] = {"import": range_kw["max"].max(), "export": -range_kw["min"].min()}
    return [side for side, kw in reach_kw.items() if kw > 0]


def _daily_extremes(scores: AssetScores, node: str, side: Direction) -> Figure:
    range_kw, is_export = scores.daily_range_kw(node), side == "export"
    peaks_kw = {
        name: -range_kw[name, "min"] if is_export else range_kw[name, "max"] for name in ("without", "with")
    }
    rating_kw = None if node in scores.case.limits.transformers else scores.case.rating_kw(node, side)
    return Figure(
        f"Daily peaks of {side} at {node}",
        "The highest half-hour of each day.",
        [
            draw.line("without the assets", peaks_kw["without"], draw.GREY),
            draw.line("with them", peaks_kw["with"], draw.GREEN),
        ],
        {
            "xaxis": {"type": "date"},
            "yaxis": axis(f"peak {side} (kW)"),
            "shapes": draw.level("rating", rating_kw),
        },
        draw.daily(range_kw.index),
    )
