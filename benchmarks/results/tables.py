"""Scores as Markdown."""

import math
from collections.abc import Iterable, Sequence
from statistics import fmean

US = "feedercast"
ERRORS = ("day_ahead", "next_2h", "peak_size", "peak_time", "at_peak")

Scores = dict[str, dict[str, float]]  # by forecaster, and then by score


def table(labels: Sequence[str], columns: Iterable[str], rows: Iterable[Sequence[str]]) -> str:
    """The labels are aligned left, and the columns of figures right."""
    columns = list(columns)
    lines = ["| " + " | ".join(row) + " |" for row in [[*labels, *columns], *rows]]
    lines.insert(1, "|---" * len(labels) + "|--:" * len(columns) + "|")
    return "\n".join(lines)


def forecast_tables(cases: dict[str, Scores], christmas: dict[str, float], hot_peaks: Sequence[bool]) -> str:
    """How we stand against the best other forecaster, how honest our intervals are, and everyone's scores.

    `christmas` has that day's `cover90` by case. `hot_peaks` says which were over the 95% quantile.
    """
    ratio_rows = []
    for score in ERRORS:
        ratios = [over_best_peer(scores, score) for scores in cases.values()]
        ratio_rows.append([f"`{score}`", *map(ratio_cell, [*ratios, fmean(ratios)])])

    covers = {"all days": {name: scores[US]["cover90"] for name, scores in cases.items()}}
    if christmas:
        covers["Christmas Day"] = christmas
    cover_rows = [
        [days, *(f"{own[name]:.0f}" if name in own else "" for name in cases), f"{fmean(own.values()):.0f}"]
        for days, own in covers.items()
    ]
    parts = [
        "This is our error divided by the best other forecaster's. **We lose where it is bold.**",
        table(["score"], [*cases, "mean"], ratio_rows),
        "This is the % of readings inside midnight's 90% interval.",
        table([""], [*cases, "mean"], cover_rows),
    ]
    if hot_peaks:
        parts.append(
            f"On the hottest days, {sum(hot_peaks)} of {len(hot_peaks)} peaks were over the 95% quantile."
        )
    return "\n\n".join([*parts, folded("Every forecaster's scores", score_table(cases))])


def score_table(cases: dict[str, Scores]) -> str:
    forecasters = list(dict.fromkeys(name for scores in cases.values() for name in scores if name != US))
    rows = []
    for score in (*ERRORS, "cover90"):
        label = f"`{score}`"
        for name in (*forecasters, US):
            values = [scores.get(name, {}).get(score) for scores in cases.values()]
            if any(value is not None for value in values):
                rows.append([label, name, *("" if value is None else f"{value:.2f}" for value in values)])
                label = ""
    return table(["score", "forecaster"], cases, rows)


def folded(summary: str, body: str) -> str:
    return f"<details><summary>{summary}</summary>\n\n{body}\n\n</details>"


def over_best_peer(scores: Scores, score: str) -> float:
    """NaN if no other forecaster has that score."""
    others = [own[score] for name, own in scores.items() if name != US and score in own]
    return scores[US][score] / min(others, default=math.nan)


def ratio_cell(ratio: float) -> str:
    if math.isnan(ratio):
        return ""
    return f"**{ratio:.2f}**" if ratio > 1 else f"{ratio:.2f}"


def share_table(labels: Sequence[str], shares: dict[tuple[str, ...], dict[str, float]]) -> str:
    """A row for each key, with a figure for each trial and their mean."""
    rows = [
        [*key, *(f"{value:.1f}" for value in [*by_trial.values(), fmean(by_trial.values())])]
        for key, by_trial in shares.items()
    ]
    return table(labels, [*next(iter(shares.values())), "mean"], rows)
