"""The answer of `feedercast size`: in tables and in files."""

from collections.abc import Sequence
from math import isnan, nan
from pathlib import Path
from typing import NamedTuple

import pandas as pd

from feedercast_sim.replay.files import write_table
from feedercast_sim.replay.folder import drafted
from feedercast_sim.report import tables
from feedercast_sim.report.size import Recommended, SizeTables, write_report
from feedercast_sim.report.words import (
    hours,
    in_rating_unit,
    left_out,
    listed,
    number,
    percent,
    print_findings,
)
from feedercast_sim.sizing import handover
from feedercast_sim.sizing.findings import answer, growth_words, multiples_words, size_words, with_growth
from feedercast_sim.sizing.need import Size
from feedercast_sim.sizing.study import NodeStudy, Question, Sizing, holds_to_percent
from feedercast_sim.sizing.tender import Window
from feedercast_sim.sizing.trials import Trial, with_size

_PRINTED_WINDOWS = 12
_TRIAL_COLUMNS = {
    "max_peak_kw": "peak left (kW)",
    "overload_hours": "overload (hours)",
    "overload_kwh": "overload (kWh)",
    "holds_to_growth_percent": "growth held at best (%)",
}
_SIZES_COLUMNS = [
    "power_kw",
    "capacity_kwh",
    "max_peak_kw",
    "overload_hours",
    "overload_kwh",
    "could_hold",
    "node",
    "growth_percent",
    "suffices",
    "holds_to_growth_percent",
    "profile_multiples",
    "replayed_whole",
]
_FLEXIBILITY_COLUMNS = ["node", "growth_percent", "profile_multiples", *Window._fields, "unit", "reduction"]


class Context(NamedTuple):
    """What was asked, beside the question."""

    unjudged: Sequence[str]
    warnings: Sequence[str]  # about the ratings
    notes: Sequence[str]
    replay_flags: Sequence[str]  # those that a replay needs, to play what was tried


def present(nodes: Sequence[NodeStudy], question: Question, context: Context, out: Path) -> None:
    findings = [
        *answer(nodes, question),
        *left_out(context.unjudged, "for lack of a rating or of readings", context.warnings),
    ]
    pairs = [(node, sizing) for node in nodes for sizing in node.sizings]
    searched = [(node, sizing, _trial_rows(node, sizing)) for node, sizing in pairs if sizing.trials]
    shown = SizeTables(
        _summary_table(nodes, question),
        _flexibility_table(pairs),
        {_heading(node, sizing): _trial_table(sizing, rows) for node, sizing, rows in searched},
    )
    with drafted(out, *handover.FILES) as folder:
        recommended, facts = list[Recommended](), []
        for node, sizing in pairs:
            facts.append(_facts(node, sizing) | {"config": None})
            if sizing.found and sizing.best:
                name, case = f"battery-{len(recommended) + 1}", with_size(sizing.found.case, sizing.best.size)
                handover.write(case, folder / name)
                title = f"{size_words(sizing.best.size)} at {node.id}, {with_growth(sizing.growth)}"
                command = handover.command(out / name, context.replay_flags)
                recommended.append(Recommended(title, handover.config_text(case), command))
                facts[-1]["config"] = f"{name}/site.toml"
        trial_rows = [row for *_, rows in searched for row in rows]
        write_table(pd.DataFrame(trial_rows, columns=_SIZES_COLUMNS), folder / "sizes.csv")
        write_table(pd.DataFrame(facts), folder / "nodes.csv")
        write_table(
            pd.DataFrame(_flexibility_rows(pairs), columns=_FLEXIBILITY_COLUMNS), folder / "flexibility.csv"
        )
        write_report(nodes, question, findings, shown, recommended, context.notes, folder / "report.html")

    _print_tables(nodes, shown)
    for each in recommended:
        print(f"\n# The config for {each.title}. To replay it:\n# {each.command}\n{each.config.rstrip()}")
    print_findings(findings)
    print(f"\nReport: {(out / 'report.html').absolute()}")


def _print_tables(nodes: Sequence[NodeStudy], shown: SizeTables) -> None:
    for heading, table in shown.trials.items():
        print(f"\n{heading}\n{table.to_string()}")
    if shown.trials:
        print(tables.resolution_note(nodes[0].case))
    if len(nodes) > 1:
        print(f"\n{shown.summary.to_string()}")
    if len(shown.flexibility):
        print("\nThe flexibility that would do in place of a battery:")
        print(shown.flexibility.head(_PRINTED_WINDOWS).to_string())
        if len(shown.flexibility) > _PRINTED_WINDOWS:
            print("The other rows are in flexibility.csv.")


def _summary_table(nodes: Sequence[NodeStudy], question: Question) -> pd.DataFrame:
    rows = [_summary_row(node, question) for node in nodes]
    return tables.without_blanks(pd.DataFrame(rows, [node.id for node in nodes]))


def _summary_row(node: NodeStudy, question: Question) -> dict[str, str]:
    loading, doubt = node.loading, "≤ " if node.unseen else ""
    headroom = "already" if loading.is_overloaded else doubt + growth_words(node.headroom_percent)
    room = deferred = cyclic_rating = life_days = "-"
    if not isnan(node.most_multiples):
        room = doubt + multiples_words(node.most_multiples)
    if question.names_a_battery and loading.basis.has_kw:
        deferred = f"{growth_words(node.deferred_percent)} ({size_words(node.battery, ', ')})"
    if loading.heat:
        cyclic_rating = in_rating_unit(loading.basis, node.cyclic_rating_kw)
        life_days = number(tables.DAYS_PER_YEAR * loading.heat.ageing_rate)
    return {
        "peak, of rating": percent(loading.percent),
        "overloaded at growth": headroom,
        "room, in profiles": room,
        **{f"needs {with_growth(each.growth)}": _need(node, each) for each in node.sizings},
        "with your battery, at best": deferred,
        "cyclic rating": cyclic_rating,
        "life used a year (days)": life_days,
        **tables.heat_and_phase(loading),
        "not seen": ", ".join(each.name for each in node.unseen) or "-",
    }


def _need(node: NodeStudy, sizing: Sizing) -> str:
    if sizing.found and sizing.best:
        size = size_words(sizing.best.size, ", ")
        if sizing.found.smaller_may_do:
            return f"held by {size} on the days seen" if node.unseen else f"held by {size}"
        return f"at least {size}" if node.unseen else size
    if sizing.least:
        return "at least {} kW, {} kWh".format(*map(number, sizing.least))
    if sizing.loading.is_overloaded:
        return "more than a battery" if sizing.hopeless_from else "a battery"
    return "unknown" if node.unseen else "nothing"


def _facts(node: NodeStudy, sizing: Sizing) -> dict[str, object]:
    loading, none = sizing.loading, Size(nan, nan)
    if loading.is_overloaded:
        verdict = "no_battery_suffices" if sizing.hopeless_from else "battery"
    else:
        verdict = "unknown" if node.unseen else "no_battery_needed"
    facts = {
        "node": node.id,
        "growth_percent": sizing.growth.percent,
        "verdict": verdict,
        "unseen": " and ".join(each.name for each in node.unseen),
        "peak_flow_kw": loading.peak_kw,
        "rating_kw": loading.rating_kw,
        "percent_of_rating": loading.percent,
        "overload_hours": loading.overload_hours,
        "overload_kwh": loading.overload_kwh,
        **{f"least_{name}": value for name, value in (sizing.least or none)._asdict().items()},
        **(sizing.best.size if sizing.best else none)._asdict(),
        "reaches_rating_at_growth_percent": node.headroom_percent,
        **{f"deferring_{name}": value for name, value in node.battery._asdict().items()},
        "deferred_to_growth_percent": node.deferred_percent,
        "profile_multiples": sizing.growth.multiples,
        "reaches_rating_at_profile_multiples": node.most_multiples,
        **tables.loading_facts(loading),
        "cyclic_rating": loading.basis.in_unit(node.cyclic_rating_kw),
        "cyclic_rating_kw": node.cyclic_rating_kw,
    }
    return tables.without_nominal_kw(facts, loading.basis)


def _flexibility_rows(pairs: Sequence[tuple[NodeStudy, Sizing]]) -> list[dict[str, object]]:
    rows = []
    for node, sizing in pairs:
        basis, (growth_percent, multiples) = sizing.loading.basis, sizing.growth
        for window in sizing.flexibility:
            row = {"node": node.id, "growth_percent": growth_percent, "profile_multiples": multiples}
            row |= window._asdict() | {"unit": basis.unit, "reduction": basis.in_unit(window.power_kw)}
            rows.append(tables.without_nominal_kw(row, basis))
    return rows


def _flexibility_table(pairs: Sequence[tuple[NodeStudy, Sizing]]) -> pd.DataFrame:
    names, rows = [], []
    for node, sizing in pairs:
        basis, growth = sizing.loading.basis, with_growth(sizing.growth).removeprefix("with ")
        for window in sizing.flexibility:
            names.append(node.id)
            cut = f"{number(window.power_kw)} kW" if basis.has_kw else in_rating_unit(basis, window.power_kw)
            rows.append(
                {
                    "growth": growth if len(node.sizings) > 1 else "-",
                    "months": window.months,
                    "days": window.days,
                    "window": window.window,
                    "cut": cut,
                    "in": window.direction,
                    "kWh an event": number(window.event_kwh) if basis.has_kw else "-",
                    "events a year": number(window.events_per_year),
                    "hours a year": number(window.hours_per_year),
                    "hours on call": number(window.available_hours_per_year),
                }
            )
    return tables.without_blanks(pd.DataFrame(rows, names))


def _trial_rows(node: NodeStudy, sizing: Sizing) -> list[dict[str, object]]:
    def row(trial: Trial) -> dict[str, object]:
        loadings = [run.loading for run in trial.runs]
        return {
            "node": node.id,
            "growth_percent": sizing.growth.percent,
            "profile_multiples": sizing.growth.multiples,
            **trial.size._asdict(),
            "suffices": trial.suffices,
            "max_peak_kw": max(loadings, key=lambda each: each.percent).peak_kw,
            "overload_hours": sum(each.overload_hours for each in loadings),
            "overload_kwh": sum(each.overload_kwh for each in loadings),
            "holds_to_growth_percent": nan if node.loading.heat else holds_to_percent(node.case, trial.size),
            "could_hold": trial.could_hold,
            "replayed_whole": bool(trial.whole),
        }

    return list(map(row, sizing.trials))


def _trial_table(sizing: Sizing, rows: list[dict[str, object]]) -> pd.DataFrame:
    table = pd.DataFrame(rows, [size_words(trial.size, ", ") for trial in sizing.trials])
    words = table[list(_TRIAL_COLUMNS)].map(number).assign(overload_hours=table.overload_hours.map(hours))
    words.insert(0, "suffices", ["yes" if each else "no" for each in table.suffices])
    words.insert(
        1, "tried on", ["the whole file" if each else "the hardest days" for each in table.replayed_whole]
    )
    return tables.without_blanks(words.rename(columns=_TRIAL_COLUMNS))


def _heading(node: NodeStudy, sizing: Sizing) -> str:
    assert sizing.found
    weeks = (week.dates(week.scored) for week in sizing.found.weeks)
    spans = [f"{dates[0]} to {dates[-1]}" if len(dates) > 1 else str(dates[0]) for dates in weeks]
    return f"{node.id} {with_growth(sizing.growth)}. The hardest days are {listed(spans, len(spans))}."
