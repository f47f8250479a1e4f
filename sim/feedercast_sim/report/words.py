"""Numbers, names and times as every report and table writes them."""

import sys
from collections.abc import Iterable, Mapping, Sequence
from datetime import date, datetime
from math import isfinite, isnan
from shutil import get_terminal_size
from textwrap import fill
from typing import NamedTuple

from feedercast_sim.scoring.loading import Loading
from feedercast_sim.simulation.basis import Basis

NEEDS_VOLTS = "give --line-voltage and --power-factor"
_NAMED = 3
_MENTIONED_SHARE = 0.005
_WIDTH = 110


class Finding(NamedTuple):
    """One paragraph of the answer with which a report opens."""

    headline: str
    detail: str = ""
    is_warning: bool = False


def print_findings(findings: Iterable[Finding]) -> None:
    """A paragraph each, wrapped only on a terminal so that a log keeps whole lines."""
    width = min(get_terminal_size().columns, _WIDTH) if sys.stdout.isatty() else sys.maxsize
    for finding in findings:
        print(f"\n{fill(f'{finding.headline} {finding.detail}', width, break_on_hyphens=False)}")


def number(value: float) -> str:
    """At least three significant figures, and no exponent."""
    if not isfinite(value):
        return "-"
    if abs(value) < 0.005:
        return "0"
    if abs(value) >= 99.95:
        return f"{value:,.0f}"
    return f"{value:.1f}" if abs(value) >= 9.995 else f"{value:.2f}"


def in_rating_unit(basis: Basis, kw: float) -> str:
    """Such as "412 A"."""
    return f"{number(basis.in_unit(kw))} {basis.unit}"


def basis_note(node: str, basis: Basis) -> str:
    """What the node is judged on, if that is not simply its kW."""
    return " ".join(_basis_sentences(node, basis))


def _basis_sentences(node: str, basis: Basis) -> list[str]:
    sentences = []
    if basis.imbalance:
        phase, above = basis.imbalance
        sentences.append(f"{node} is judged on its worst phase.")
        sentences.append(f"At its peak that was {phase}, {percent(above)} above the mean of the three.")
    if basis.is_measured:
        measure = "amps" if basis.unit == "A" else basis.unit
        sentences.append(f"The rating of {node} is set against its measured {measure}.")
    if not basis.has_kw:
        sentences.append(f"With no voltage or power factor, the kW of {node} are unknown.")
    elif sentences:
        sentences.append("Its kW are those of a balanced load of that size, at the power factor of its peak.")
    return sentences


def hours(value: float) -> str:
    return "-" if isnan(value) else f"{round(value, 2):,g}"


def percent(value: float) -> str:
    """Whole, but never rounded to 100% from either side."""
    if not isfinite(value):
        return "-"
    return f"{value:,.1f}%" if round(value) == 100 and value != 100 else f"{round(value):,}%"


def chance(probability: float) -> str:
    """No forecast is certain."""
    return "<1%" if probability < 0.01 else ">99%" if probability > 0.99 else f"{probability:.0%}"


def counted(count: float, noun: str) -> str:
    return f"{hours(count)} {noun}{'' if count == 1 else 's'}"


def listed(names: Sequence[str], most: int = _NAMED) -> str:
    """Such as "a, b, c and 4 more"."""
    *first, last = names if len(names) <= most + 1 else [*names[:most], f"{len(names) - most} more"]
    return f"{', '.join(first)} and {last}" if first else last


def day_name(day: date) -> str:
    return f"{day:%a} {day.day} {day:%b}"


def moment(time: datetime | None) -> str:
    return f"{day_name(time)} {time:%Y %H:%M}" if time else "-"


def peak_of(node: str, loading: Loading) -> str:
    verb, basis = "exported" if loading.peak_kw < 0 else "carried", loading.basis
    peak = in_rating_unit(basis, abs(loading.peak_kw))
    if basis.imbalance and basis.unit != "A":
        peak = f"the current of a balanced {peak}"
    sentence = f"At its peak, on {moment(loading.peak_time)}, {node} {verb} {peak}"
    if not loading.is_judged:
        return f"{sentence}."
    rating = f"{'nameplate' if loading.heat else 'rating'} of {in_rating_unit(basis, loading.rating_kw)}"
    sentence += f", which is {percent(loading.percent)} of its {rating}."
    if heat := loading.heat:
        sentence += f" Its hot spot reached {celsius(heat.hot_spot_c)}, on {moment(heat.time)}."
    return sentence


def celsius(value: float) -> str:
    return f"{value:,.1f} °C" if isfinite(value) else "-"


def limit_name(loadings: Iterable[Loading]) -> str:
    """What these nodes are overloaded by passing."""
    are_thermal = {bool(each.heat) for each in loadings}
    return "limits" if len(are_thermal) > 1 else "thermal limits" if True in are_thermal else "rating"


def what_was_judged(loadings: Mapping[str, Loading]) -> list[Finding]:
    """Worst phases, measured units and missing weather. The nodes come most important first."""
    found = []
    if noted := [node for node, each in loadings.items() if _basis_sentences(node, each.basis)]:
        headline, *details = _basis_sentences(noted[0], loadings[noted[0]].basis)
        others = f" The like holds for {listed(noted[1:])}: see nodes.csv." if len(noted) > 1 else ""
        found.append(Finding(headline, " ".join(details) + others))
    heats = {node: each.heat for node, each in loadings.items() if each.heat}
    shares = {node: heat.assumed_share for node, heat in heats.items()}
    if lacking := [node for node, share in shares.items() if share >= _MENTIONED_SHARE]:
        ambients_c = sorted({heats[node].assumed_c for node in lacking})
        share = max(shares.values())
        when = "" if share == 1 else f" for the {percent(100 * share)} of the time that has no temperature"
        found.append(
            Finding(
                f"The air is taken to be at {listed([f'{each:g}' for each in ambients_c])} °C{when}.",
                "Give the real temperatures with --weather: 10 K is worth about 8% of the nameplate.",
            )
        )
    return found


def left_out(unjudged: Sequence[str], reason: str, warnings: Sequence[str] = ()) -> list[Finding]:
    """So that no verdict seems to cover a node that it does not."""
    if not unjudged:
        return [Finding("Check the ratings.", " ".join(warnings), True)] if warnings else []
    return [Finding(f"Not judged, {reason}: {listed(unjudged)}.", " ".join(warnings), True)]
