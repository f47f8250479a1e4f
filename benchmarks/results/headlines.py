"""The README's figures. They are read from the tables of the results page, so the two can't disagree."""

from collections.abc import Iterable

from benchmarks.results.page import section
from benchmarks.results.tables import US, rows_of

LOADS = {
    "london": "sums of London homes",
    "newcastle": "sums of Australian homes",
    "stentaway": "a primary substation",
    "solar": "solar homes",
    "homes": "single homes",
    "dutch": "Dutch transformers",
    "cornwall": "storage heating",
    "staplegrove": "a solar farm",
    "sydney": "zone substations",
    "wind": "wind farms",
    "campus": "cycling plant",
}


def headlines(page: str) -> str:
    def row(name: str, *labels: str) -> list[str]:
        """The cells that follow those labels."""
        rows = rows_of(section(page, name))
        return next(cells[len(labels) :] for cells in rows if tuple(cells[: len(labels)]) == labels)

    def mean_cut(control: str, policy: str) -> str:
        return f"{float(row('peaks', 'the mean daily peak', f'`{control}`', policy)[-1]):.0f}%"

    def against_the_best(name: str) -> str:
        *cases, _ = row(name, "ours over the best other's")
        *ratios, mean = row(name, "`day_ahead`")
        lost = [LOADS[case] for case, ratio in zip(cases, ratios, strict=True) if ratio.startswith("**")]
        average = f"It is {mean.strip('*')} times the best other forecaster's, on average"
        if not lost:
            return average
        return f"{average}. It is higher in {len(lost)} of {len(cases)} cases ({'; '.join(lost)})"

    pairs = zip(row("forecasts", US), row("forecasts", "OpenSTEF"), strict=True)
    under_openstef = [100 * (1 - float(ours) / float(theirs)) for ours, theirs in pairs if theirs]
    cover90 = _span(row("forecasts", "inside the 90% interval"))
    by_loop, by_setpoint = (
        _span(row("overloads", "the overload", control)) for control in ("`grid_limit`", "`setpoint`")
    )
    plain_mb, iec104_mb, large_mb = row("gateway", "peak memory of the agent and its solver, MB")
    results = {
        "day-ahead error ([CRPS](docs/methods.md#scores))": f"{against_the_best('forecasts')}. It is "
        f"{_span(under_openstef)} below OpenSTEF's, in the {len(under_openstef)} cases where that was run",
        "the same, with observed weather": against_the_best("forecasts-weather"),
        "the 90% interval": f"It holds {cover90} of readings",
        "overload removed, beside perfect foresight": f"A local control loop removes {by_loop} as much, "
        f"and setpoints {by_setpoint}",
        "cut in the mean daily peak, beside perfect foresight": f"It is {mean_cut('grid_limit', US)} with a "
        f"local loop, and {mean_cut('setpoint', US)} with setpoints. A rule tuned in hindsight gets "
        f"{mean_cut('grid_limit', 'rule')} and {mean_cut('setpoint', 'rule')}",
        "peak memory, with a battery": f"It is {plain_mb} MB for 8 nodes, or {iec104_mb} MB with IEC 104. "
        f"For 20 nodes and a week's horizon it is {large_mb} MB",
    }
    return "\n".join(
        ["| what | result |", "|---|---|", *(f"| {what} | {text} |" for what, text in results.items())]
    )


def _span(percents: Iterable[str | float]) -> str:
    rounded = [round(float(each)) for each in percents]
    low, high = min(rounded), max(rounded)
    return f"{low}%" if low == high else f"{low} to {high}%"
