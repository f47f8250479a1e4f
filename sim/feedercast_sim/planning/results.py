"""The end of `feedercast forecast`: its files, its report and what it prints."""

from collections.abc import Iterable, Sequence
from contextlib import ExitStack, suppress
from pathlib import Path
from tempfile import TemporaryFile
from typing import get_args

from feedercast.config import Config
from feedercast_sim.planning.answer import Answer, ranked
from feedercast_sim.planning.backtest import Reliability
from feedercast_sim.planning.files import Format, Spool, write_batches
from feedercast_sim.planning.findings import (
    Findings,
    backtest_finding,
    backtest_table,
    day_table,
    findings,
    ranking,
    shared_warnings,
)
from feedercast_sim.planning.run import Outcome, Request
from feedercast_sim.planning.tables import Layout, trial_rows
from feedercast_sim.replay.folder import drafted
from feedercast_sim.report import MAX_PICTURED_NODES
from feedercast_sim.report.forecast import Pictured, write_report
from feedercast_sim.report.words import Finding, day_name, moment, print_findings

TABLES = ("forecast", "peaks", "backtest", "risk")
_PRINTED_NODES = 10
_RISK_ROWS = 500  # made at a time


def replaced_tables(out: Path, form: Format) -> list[str]:
    """Those that a run writes or removes: its own, and an earlier run's in another format."""
    forms = [form]
    with suppress(OSError):  # writing there will fail too, and say why
        forms += [each for each in get_args(Format) if each != form and (out / f"risk.{each}").is_file()]
    return [f"{name}.{each}" for each in forms for name in TABLES]


class Results:
    """Takes the nodes as they come. Their rows wait on disk, and only the most urgent are kept for charts."""

    def __init__(self, config: Config, request: Request, out: Path, form: Format) -> None:
        self._config, self._request, self._out, self._form = config, request, out, form
        self._answers: list[Answer] = []
        self._pictured: list[Pictured] = []
        self._reliability = Reliability()
        self._findings = Findings([], [])

    def write(
        self,
        outcomes: Iterable[Outcome],
        about_ratings: Sequence[str],
        more: Sequence[Finding],
        notes: Sequence[str],
    ) -> None:
        """All the files, or none."""
        request = self._request
        with drafted(self._out, *replaced_tables(self._out, self._form)) as folder:
            self._write_tables(outcomes, folder)
            self._keep_most_urgent()
            self._findings = findings(request, self._answers, about_ratings)
            self._findings.caveats.extend(more)
            if request.backtest_days:
                self._findings.caveats.append(backtest_finding(self._reliability, request.backtest_days))
            page = self._answers, self._pictured, self._findings, backtest_table(self._reliability), notes
            write_report(self._config, request, *page, folder / "report.html")

    def print(self) -> None:
        request, nodes = self._request, self._answers
        first = moment(request.days.clock_at(request.coming.start))
        last = day_name(request.dates[-1])
        print(f"\nFrom {first} to the end of {last}, in {request.days.timezone} time:")
        print(ranking(nodes[:_PRINTED_NODES]).to_string())
        if len(nodes) > _PRINTED_NODES:
            print(f"risk.{self._form} has the other {len(nodes) - _PRINTED_NODES:,}.")
        if len(nodes) == 1:
            print(f"\n{day_table(request, nodes[0], self._pictured[0].detail).to_string()}")
        print_findings([*self._findings.verdict, *self._findings.caveats])
        if self._reliability.sums:
            print(f"\n{backtest_table(self._reliability).to_string()}")
        print(f"\nReport: {(self._out / 'report.html').absolute()}")

    def _write_tables(self, outcomes: Iterable[Outcome], folder: Path) -> None:
        layout = Layout.of(self._config, self._request)
        *paths, risks = (folder / f"{name}.{self._form}" for name in TABLES)
        with ExitStack() as stack:
            spools = [Spool(stack.enter_context(TemporaryFile(dir=folder))) for _ in paths]
            for outcome in outcomes:
                self._take(outcome, layout, *spools)
            self._answers = nodes = ranked(self._answers)
            for path, spool in zip(paths, spools, strict=True):
                write_batches(spool.of(node.id for node in nodes), path)
        warnings = shared_warnings(self._request)
        starts = range(0, len(nodes), _RISK_ROWS)
        write_batches((layout.risks(nodes[at : at + _RISK_ROWS], warnings) for at in starts), risks)

    def _take(self, outcome: Outcome, layout: Layout, half_hours: Spool, days: Spool, trials: Spool) -> None:
        node, (answer, detail) = outcome.node, outcome.forecast
        self._answers.append(answer)
        if outcome.trials:
            trials.add(node.id, trial_rows(outcome.trials))
            self._reliability.add(outcome.trials)
        if detail:
            half_hours.add(node.id, layout.half_hours(answer, detail))
            days.add(node.id, layout.days(answer, detail))
            self._pictured.append(Pictured.of(node, answer, detail, self._request))
        if len(self._pictured) >= 2 * MAX_PICTURED_NODES:
            self._keep_most_urgent()

    def _keep_most_urgent(self) -> None:
        self._pictured.sort(key=lambda each: each.answer.rank(), reverse=True)
        del self._pictured[MAX_PICTURED_NODES:]
