"""The end of a replay or a demo: its last files, the report, and the table on the terminal."""

import json
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import pandas as pd

from feedercast import __version__
from feedercast.slots import DAY_STEPS
from feedercast_sim.replay.files import write_assets, write_dispatch, write_orders, write_table
from feedercast_sim.replay.folder import drafted
from feedercast_sim.replay.recorder import Outcome
from feedercast_sim.report import tables
from feedercast_sim.report.assets import asset_tables
from feedercast_sim.report.findings import answer
from feedercast_sim.report.replay import write_report
from feedercast_sim.report.words import print_findings
from feedercast_sim.scoring.assets import AssetScores
from feedercast_sim.scoring.site import coverage, site_means, site_point_scores, skill
from feedercast_sim.simulation.case import Case

OPTIONAL_FILES = ("dispatch.csv", "assets.csv", "orders.csv", "hot_spot.csv")
FAIR_HISTORY_DAYS = 13  # two weeks, less a first day that is not whole
_SHORT_HISTORY = (
    "Under two weeks of readings come before the scored days. The first forecast needs one day, and the "
    "baseline is poor until it has several like days, so these scores say little."
)


def present(
    case: Case, outcome: Outcome, notes: Sequence[str], out: Path, warnings: Sequence[str] = ()
) -> None:
    """For a run on a broker, whose forecast files are already in `out`."""
    with drafted(out, *OPTIONAL_FILES) as folder:
        write_results(case, outcome, notes, folder, warnings)
    print_results(case, outcome, out, warnings)


def write_results(
    case: Case, outcome: Outcome, notes: Sequence[str], folder: Path, warnings: Sequence[str]
) -> None:
    """`warnings` are about the ratings."""
    notes = [*notes, *_caveats(case)]
    if not case.limits.transformers:
        (folder / "hot_spot.csv").unlink(missing_ok=True)  # it has only its header
    if outcome.dispatch:
        write_dispatch(outcome.dispatch, folder / "dispatch.csv")
    if outcome.assets:
        write_assets(outcome.assets, folder / "assets.csv")
    write_orders(outcome.orders, folder / "orders.csv")
    facts = [{"node": node.id} | tables.node_facts(case, node) for node in outcome.by_risk()]
    write_table(pd.DataFrame(facts), folder / "nodes.csv")
    (folder / "summary.json").write_text(
        json.dumps(_summary(case, outcome, [*notes, *warnings]), indent=2) + "\n", encoding="utf-8"
    )
    write_report(case, outcome, notes, folder / "report.html", warnings)


def _caveats(case: Case) -> list[str]:
    return [_SHORT_HISTORY] if case.scored.start - case.origin < FAIR_HISTORY_DAYS * DAY_STEPS else []


def print_results(case: Case, outcome: Outcome, out: Path, warnings: Sequence[str]) -> None:
    dates = case.dates(case.scored)
    print(f"\nForecasts, {dates[0]} to {dates[-1]}. Errors are CRPS in % of mean load; lower is better.")
    print(tables.forecast_table(outcome.nodes).to_string(), *_caveats(case), sep="\n")
    if tables.has_own(outcome.nodes):
        print("", tables.point_table(outcome.nodes).to_string(), tables.point_note(outcome.nodes), sep="\n")
    if outcome.dispatch:
        print(f"\n{tables.battery_heading(case)}")
        print(tables.dispatch_table(outcome.dispatch).to_string())
        print(tables.resolution_note(outcome.dispatch.case))
    elif outcome.assets:
        print(*(f"\n{each.to_string()}" for each in asset_tables(outcome.assets)), sep="\n")
    print_findings(answer(outcome, warnings))
    print(f"\nReport: {(out / 'report.html').absolute()}")


def _summary(case: Case, outcome: Outcome, notes: Sequence[str]) -> dict[str, Any]:
    dates = case.dates(case.scored)
    estimates = {f"{score}_skill": skill(outcome.nodes, score) for score in ("day_ahead", "next_2h")}
    estimates["cover90"] = coverage(outcome.nodes)
    return {
        "schema": 1,
        "version": __version__,
        "timezone": case.config.site.timezone,
        "from": str(dates[0]),
        "to": str(dates[-1]),
        "notes": [*notes, *case.covariate_notes],
        "forecast": _plain(site_means(outcome.nodes)),
        "intervals": _plain(pd.DataFrame(estimates, ["value", "low", "high"])),
        "nodes": {node.id: _plain(site_means([node])) for node in outcome.nodes},
        "point": _plain(site_point_scores(outcome.nodes).T),
        "point_by_node": {node.id: _plain(node.point_scores.T) for node in outcome.nodes},
        "dispatch": _plain(outcome.dispatch.table.T) if outcome.dispatch else None,
        **(_of_assets(outcome.assets) if outcome.assets and not outcome.dispatch else {}),
    }


def _of_assets(scores: AssetScores) -> dict[str, Any]:
    return {"assets": _plain(scores.by_asset().T), "nodes_with_assets": _plain(scores.by_node().T)}


def _plain(table: pd.DataFrame) -> Any:
    """By column, then row. A score that can't be had is null."""
    return json.loads(table.to_json(double_precision=4))
