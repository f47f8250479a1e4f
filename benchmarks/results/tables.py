"""Scores as Markdown."""

import math
from collections.abc import Iterable, Sequence
from statistics import fmean

US = "feedercast"
ERRORS = ("day_ahead", "next_2h", "peak_size", "peak_time", "at_peak")
COVERAGES = {  # each with its label and decimals
    "cover90": ("inside the 90% interval", 0),
    "christmas": ("the same, on Christmas Day", 0),
    "over99": ("over the 99% quantile", 1),
}

Scores = dict[str, dict[str, float]]  # by forecaster, and then by score


def table(labels: Sequence[str], columns: Iterable[str], rows: Iterable[Sequence[str]]) -> str:
    """The labels are aligned left, and the columns of figures right."""
    columns = list(columns)
    lines = ["| " + " | ".join(row) + " |" for row in [[*labels, *columns], *rows]]
    lines.insert(1, "|---" * len(labels) + "|--:" * len(columns) + "|")
    return "\n".join(lines)


def rows_of(markdown: str) -> list[list[str]]:
    """The cells of each table's rows, headings included."""
    lines = [line for line in markdown.splitlines() if line.startswith("| ")]
    return [[cell.strip() for cell in line.split("|")[1:-1]] for line in lines]


def ratio_table(cases: dict[str, Scores]) -> str:
    rows = []
    for score in ERRORS:
        ratios = [over_best_peer(scores, score) for scores in cases.values()]
        rows.append([f"`{score}`", *map(ratio_cell, [*ratios, fmean(ratios)])])
    return table(["ours over the best other's"], [*cases, "mean"], rows)


def day_ahead_table(cases: dict[str, Scores]) -> str:
    forecasters = dict.fromkeys(name for scores in cases.values() for name in scores)
    rows = [
        [name, *(f"{scores[name]['day_ahead']:.2f}" if name in scores else "" for scores in cases.values())]
        for name in forecasters
    ]
    return table(["`day_ahead`, % of mean load"], cases, rows)


def coverage_table(cases: dict[str, Scores]) -> str:
    rows = []
    for score, (label, decimals) in COVERAGES.items():
        values = [scores[US].get(score) for scores in cases.values()]
        if known := [value for value in values if value is not None]:
            cells = ["" if value is None else f"{value:.{decimals}f}" for value in [*values, fmean(known)]]
            rows.append([label, *cells])
    return table(["% of readings"], [*cases, "mean"], rows)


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
