"""A whole replay. Nodes that don't depend on each other run in parallel, with the same result."""

from dataclasses import dataclass, replace
from pathlib import Path

from feedercast.config import Config
from feedercast.files import draft_folder
from feedercast.slots import DAY_STEPS
from feedercast_sim.node_groups import independent_groups
from feedercast_sim.parallel import Progress, run_all
from feedercast_sim.replay.drive import Delays, drive, drive_late, unaided_medians_kw
from feedercast_sim.replay.files import forecast_files, join_forecast_files
from feedercast_sim.replay.recorder import Outcome, Recorder
from feedercast_sim.scoring.assets import AssetScores
from feedercast_sim.scoring.record import LEADS
from feedercast_sim.simulation.battery import Trace
from feedercast_sim.simulation.case import Case
from feedercast_sim.simulation.feeder import SimulatedFeeder


@dataclass(frozen=True)
class _Part:
    case: Case
    folder: Path
    intraday_steps: int
    trial: Trace | None
    delays: Delays | None
    has_unit: bool


def replay(
    case: Case,
    out: Path,
    intraday_steps: int = LEADS,
    jobs: int = 1,
    trial: Trace | None = None,
    delays: Delays | None = None,
) -> Outcome:
    """Write the forecast files into `out`, and return the scores. A run cut short leaves `out` as it was."""
    nodes = [node.id for node in case.config.nodes]
    has_unit = any(each.is_nominal for each in case.measured.values())
    with draft_folder(out) as scratch:
        parts = []
        for number, group in enumerate(independent_groups(case.config)):
            own_trial = trial if number == 0 else None  # the first group has the assets
            folder = scratch / str(number)
            parts.append(_Part(case.only(set(group)), folder, intraday_steps, own_trial, delays, has_unit))
        effort = _daily_effort(case.config) * (len(case.played) // DAY_STEPS)
        outcomes = run_all(_replay_part, parts, jobs, total=effort, unit="")
        join_forecast_files([part.folder for part in parts], out)
    digests = {node.id: node for outcome in outcomes for node in outcome.nodes}
    return replace(outcomes[0], nodes=[digests[node] for node in nodes])


def _replay_part(part: _Part, progress: Progress) -> Outcome:
    case, feeder = part.case, SimulatedFeeder(part.case)
    steps = max(part.intraday_steps, LEADS)
    half_hours = drive_late(feeder, steps, part.delays) if part.delays else drive(feeder, steps)
    with forecast_files(part.folder, case, part.intraday_steps, part.has_unit) as files:
        recorder = Recorder(case, files)
        for count, outputs in enumerate(half_hours):
            for output in outputs:
                recorder.take(output)
            if count and count % DAY_STEPS == 0:
                progress(_daily_effort(case.config))
    outcome = recorder.outcome(feeder.trace, part.trial, unaided_medians_kw(case))
    if case.config.assets:
        outcome = replace(outcome, assets=AssetScores(case, feeder.assets.added_kw))
    return outcome


def _daily_effort(config: Config) -> int:
    """For the progress bar: planning a battery takes about as long as forecasting 40 nodes."""
    return len(config.nodes) + 40 * len(config.batteries)
