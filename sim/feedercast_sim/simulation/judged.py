"""The load that counts against a node's rating: that of its worst phase, and in the rating's own unit.

It is given as the kW of a balanced load with the same current, at the power factor of the node's peak. A
battery acts on that as it does on the load itself, so whatever follows needs to know of no phases.
"""

from dataclasses import replace
from math import sqrt

import numpy as np
from msgspec.structs import replace as replace_keys

from feedercast.config import NodeConfig
from feedercast.config.assets import PHASE_SHARE
from feedercast.config.rating import KEYS, Rated
from feedercast.slots import Floats
from feedercast_sim.readers import Measured
from feedercast_sim.readers.layout import PHASES
from feedercast_sim.simulation.basis import Basis, Imbalance, apparent_kva
from feedercast_sim.simulation.case import Case


def judged_alone(case: Case, node: str) -> Case:
    """As `Case.alone`, with the load that counts. A node with no rating keeps its own."""
    by_id = {each.id: each for each in case.config.nodes}
    settings, alone = by_id[node], case.alone(node)
    phases: tuple[str, ...] = PHASES
    if settings.members == "phases":
        rows = range(case.origin, case.origin + len(alone.metered_kw[node]))
        phase_kw = np.column_stack([case.load_kw(phase, rows) for phase in settings.sum_of])
        alone, phases = replace(alone, measured={node: Measured(phase_kw)}), settings.sum_of
    for feeder in by_id.values():
        if feeder.members == "phases" and node in feeder.sum_of:
            alone = alone.with_node(_as_phase(alone.node(node), feeder))
    return _with_counted_load(alone, node, phases)


def judged_site(case: Case) -> Case:
    """For a replay. Where a sum or a bill needs a node's own kW, its rating is lowered in their place."""
    summed = {member for node in case.config.nodes for member in node.sum_of}
    billed = {each.served for each in case.config.batteries if each.objective != "peak"}
    billed |= {each.node for each in case.config.curtailable}
    for node in list(case.measured):
        judged = _with_counted_load(case, node, PHASES)
        if node in summed | billed and judged is not case:
            own_kw, counted_kw = (np.abs(each.metered_kw[node]) for each in (case, judged))
            peak = np.nanargmax(counted_kw)
            factor, basis = min(own_kw[peak] / counted_kw[peak], 1), judged.basis(node)
            if basis.unit != "kW":  # so that its rating is still answered with its own figure
                basis = replace(basis, kw_per_unit=factor * basis.kw_per_unit)
            judged = replace(
                case.with_node(_times(case.node(node), factor)), bases=case.bases | {node: basis}
            )
        case = judged
    feeders = (node.id for node in case.config.nodes if node.members == "phases")
    return replace(case, bases=case.bases | {node: judged_alone(case, node).basis(node) for node in feeders})


def _with_counted_load(case: Case, node: str, phases: tuple[str, ...]) -> Case:
    settings, load_kw, measured = case.node(node), case.metered_kw[node], case.measured.get(node, Measured())
    basis = case.basis(node)
    in_unit_kw = _in_unit_kw(settings, basis, measured)
    each_kw = _by_phase_kw(load_kw, measured) if in_unit_kw is None else in_unit_kw
    if each_kw is None or not settings.is_rated:
        return case
    if measured.phase_kw is not None:
        each_kw = np.copysign(each_kw, measured.phase_kw if each_kw.shape[1] == 3 else load_kw[:, None])
    else:
        each_kw = np.copysign(each_kw, load_kw[:, None])
    sizes_kw = np.nan_to_num(np.abs(each_kw))
    if not sizes_kw.any():
        return case
    worst = sizes_kw.argmax(axis=1)
    counted_kw = each_kw[np.arange(len(worst)), worst]
    # With a phase missing, the others may still show an overload, but never an all-clear.
    is_whole = np.isfinite(each_kw).all(axis=1) & np.isfinite(load_kw)
    is_over = np.abs(counted_kw) > np.fmax(np.abs(load_kw), case.rating_kw(node) or 0)
    counted_kw = np.where(is_whole | is_over, counted_kw, load_kw)

    imbalance = None
    if each_kw.shape[1] == 3:
        peak = np.where(is_whole, sizes_kw.max(axis=1), 0).argmax()
        percent = 100 * (sizes_kw[peak].max() / (sizes_kw[peak].mean() or np.nan) - 1)
        imbalance = Imbalance(phases[worst[peak]], float(percent))
    is_made = bool(measured.kw_per_amp or measured.kw_per_kva)
    fine_kw = {node: case.fine_kw[node] + (counted_kw - load_kw)[:, None]} if case.fine_kw else {}
    return replace(
        case,
        metered_kw=case.metered_kw | {node: counted_kw},
        fine_kw=case.fine_kw | fine_kw,
        bases=case.bases
        | {node: replace(basis, imbalance=imbalance, is_measured=in_unit_kw is not None and not is_made)},
    )


def _in_unit_kw(node: NodeConfig, basis: Basis, measured: Measured) -> Floats | None:
    """From the file's own amps or kVA, for a rating in those. Each column is as if every phase were so."""
    if basis.unit == "A" and measured.current_a is not None:
        return basis.kw_per_unit * measured.current_a
    if basis.unit != "kW" and node.power_factor and (kva := apparent_kva(node, measured)) is not None:
        return np.asarray(node.power_factor * kva.shape[1] * kva)
    return None


def _by_phase_kw(load_kw: Floats, measured: Measured) -> Floats | None:
    """Likewise, from whatever the file has by phase."""
    if measured.phase_kw is not None:
        return 3 * measured.phase_kw
    for each in measured.current_a, measured.apparent_kva:
        if each is not None and each.shape[1] == 3:
            mean = np.abs(each).mean(axis=1, keepdims=True)
            return np.asarray(load_kw[:, None] * each / np.where(mean > 0, mean, np.nan))
    return None


def _as_phase(phase: NodeConfig, feeder: NodeConfig) -> NodeConfig:
    """With the rating that `Limits` gives it: its own, or else a third of its feeder's."""
    rated = phase if phase.is_rated else replace_keys(feeder, id=phase.id, sum_of=(), members=None)
    if rated.rating_amps and rated.voltage_v and rated.phases == 3:
        return replace_keys(rated, phases=1, voltage_v=rated.voltage_v / sqrt(3))
    return rated if rated is phase else _times(rated, PHASE_SHARE)


def _times(node: NodeConfig, factor: float) -> NodeConfig:
    def figures(table: Rated) -> dict[str, float]:
        stated = ((key, table.stated(direction)) for direction, key in KEYS.items())
        return {f"{key}_{each[1]}": factor * each[0] for key, each in stated if each}

    seasons = tuple(replace_keys(season, **figures(season)) for season in node.seasons)
    transformer = node.transformer and replace_keys(node.transformer, fixed_limit_kw=None)
    return replace_keys(node, seasons=seasons, transformer=transformer, **figures(node))
