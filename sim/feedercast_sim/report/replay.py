"""A replay's report."""

from collections.abc import Sequence
from pathlib import Path

from feedercast_sim.replay.recorder import Outcome
from feedercast_sim.report import MAX_PICTURED_NODES, tables, write_page
from feedercast_sim.report.assets import asset_figures, asset_tables
from feedercast_sim.report.battery_figures import battery_figures
from feedercast_sim.report.findings import answer, quality
from feedercast_sim.report.node_figures import node_pictures
from feedercast_sim.report.site_figures import site_figures
from feedercast_sim.report.timeline import calendar, days_that_fit
from feedercast_sim.simulation.case import Case

_PEAK_NODE_DAYS = 25_000  # in the charts that have a point a day, to keep the file small


def write_report(
    case: Case, outcome: Outcome, notes: Sequence[str], path: Path, warnings: Sequence[str] = ()
) -> None:
    nodes = outcome.by_risk()
    on_path = [node.id for node in case.config.battery_path()] if outcome.dispatch else case.config.carrying()
    assets = None if outcome.dispatch else outcome.assets
    pictured = sorted(nodes, key=lambda node: node.id not in on_path)[:MAX_PICTURED_NODES]
    counts = days_that_fit(len(pictured), len(case.dates(case.played)))
    write_page(
        "report/replay.html",
        path,
        case=case,
        played=case.dates(case.played),
        scored=case.dates(case.scored),
        notes=notes,
        findings=answer(outcome, warnings),
        quality=quality(outcome.nodes),
        nodes=nodes,
        pictured=[node.id for node in pictured],
        dispatch=outcome.dispatch,
        tables=tables,
        asset_tables=asset_tables(assets) if assets else [],
        figures={
            "calendar": calendar(case, case.played),
            "nodes": [
                node_pictures(
                    case,
                    node,
                    outcome.dispatch if node.id in on_path else None,
                    assets,
                    timeline_days=count,
                    peak_days=_PEAK_NODE_DAYS // len(pictured),
                )
                for node, count in zip(pictured, counts, strict=True)
            ],
            "site": site_figures(nodes),
            "battery": battery_figures(outcome.dispatch) if outcome.dispatch else [],
            "assets": asset_figures(assets) if assets else [],
        },
    )
