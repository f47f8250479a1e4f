"""The load that counts against a node's rating: that of its worst phase, and in the rating's own unit.

It is given as the kW of a balanced load with the same current, at the power factor of the node's peak. A
battery acts on that as it does on the load itself, so whatever follows needs to know of no phases.
"""

from dataclasses import replace
from math import sqrt

import numpy as np
from msgspec.structs import replace as replace_keys

from feedercast.config import NodeConfig
from feedercast.config.assets import PHASE_SHARE, A
from feedercast.config.battery import TariffConfig
from feedercast.config.devices import metered_under
from feedercast.config.rating import KEYS, UNITS, Rated
from feedercast.events import Prices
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
    elif settings.sum_of and (summed_kw := _summed_phase_kw(case, node)) is not None:
        alone = replace(alone, measured={node: Measured(summed_kw)})
    for feeder in by_id.values():
        if feeder.members == "phases" and node in feeder.sum_of:
            alone = alone.with_node(_as_phase(alone.node(node), feeder))
    return _with_counted_load(alone, node, phases)


def _summed_phase_kw(case: Case, node: str) -> Floats | None:
    """Of a sum, if the file has any of its feeders by phase. The others are taken to be balanced."""
    loads_kw = {name: case.metered_kw[name] for name in metered_under(node, case.config.nodes)}
    each_kw = {name: _by_phase_kw(kw, case.measured.get(name, Measured())) for name, kw in loads_kw.items()}
    if all(kw is None for kw in each_kw.values()):
        return None
    total_kw = np.zeros(3)
    for name, kw in each_kw.items():
        balanced_kw = loads_kw[name][:, None]
        total_kw = total_kw + (balanced_kw if kw is None else np.where(np.isnan(kw), balanced_kw, kw))
    return PHASE_SHARE * total_kw


def judged_site(case: Case) -> Case:
    """For a replay. A node whose real kW are needed too keeps them, and hands its rating to a twin."""
    counted = case
    for node in case.measured:
        counted = _with_counted_load(counted, node, PHASES)
    twinned = {
        node
        for node in _needed_in_real_kw(case) & case.measured.keys()
        if not np.allclose(case.metered_kw[node], counted.metered_kw[node], equal_nan=True)
    }
    for total in (each for each in case.config.nodes if each.sum_of and each.members != "phases"):
        if (alone := judged_alone(case, total.id)).basis(total.id).imbalance:
            twinned.add(total.id)
            counted = replace(
                counted,
                metered_kw=counted.metered_kw | alone.metered_kw,
                fine_kw=counted.fine_kw | alone.fine_kw,
                bases=counted.bases | alone.bases,
            )
    for feeder in case.config.nodes:
        if feeder.members == "phases" and twinned.intersection(feeder.sum_of):
            twinned |= {feeder.id, *feeder.sum_of}  # so that each twin has its third of a battery
    case = _with_twins(case, counted, twinned) if twinned else counted
    feeders = (node.id for node in case.config.nodes if node.members == "phases")
    return replace(case, bases=case.bases | {node: judged_alone(case, node).basis(node) for node in feeders})


def _needed_in_real_kw(case: Case) -> set[str]:
    """By a sum, a cap, a bill, or a limit that is no rating."""
    config, has_prices = case.config, any(case.covariates_of(Prices))
    nodes = {member for node in config.nodes for member in node.sum_of}
    nodes |= {each.node for each in config.curtailable}
    for each in config.batteries:
        if each.objective != "peak" or has_prices or each.tariff != TariffConfig():
            nodes |= {each.node, each.served}
    limits = (each for of_node in case.limits.by_node.values() for each in of_node)
    return nodes | {each.node for each in limits if each.source != "rating"}


def _with_twins(real: Case, counted: Case, nodes: set[str]) -> Case:
    """A twin has the load that counts, and carries the same assets as its node."""
    config = real.config
    twinned = [node for node in config.nodes if node.id in nodes]
    twins = {node.id: _twin_name(node.id, counted.basis(node.id)) for node in twinned}

    def with_twins_upstream(asset: A) -> A:
        carrying = (node for node, share in config.shares(asset).items() if share == 1 and node in twins)
        return replace_keys(asset, upstream=(*asset.upstream, *map(twins.__getitem__, carrying)))

    def both_kw(real_kw: dict[str, Floats], counted_kw: dict[str, Floats]) -> dict[str, Floats]:
        own_kw = {node: kw if node in twins else counted_kw[node] for node, kw in real_kw.items()}
        return own_kw | {twins[node]: kw for node, kw in counted_kw.items() if node in twins}

    def twin_of(node: NodeConfig) -> NodeConfig:
        phases = tuple(twins[each] for each in node.sum_of) if node.members == "phases" else ()
        return replace_keys(node, id=twins[node.id], sum_of=phases)

    kept = (_unrated(node) if node.id in twins else node for node in config.nodes)
    bases = {node: real.basis(node) for node in twins} | {twins[node]: counted.basis(node) for node in twins}
    return replace(
        counted,
        config=replace_keys(
            config,
            nodes=(*kept, *map(twin_of, twinned)),
            batteries=tuple(
                replace_keys(with_twins_upstream(each), follows_bounds=True) for each in config.batteries
            ),
            curtailable=tuple(map(with_twins_upstream, config.curtailable)),
        ),
        metered_kw=both_kw(real.metered_kw, counted.metered_kw),
        fine_kw=both_kw(real.fine_kw, counted.fine_kw),
        bases=counted.bases | bases,
        twins=twins,
    )


def _twin_name(node: str, basis: Basis) -> str:
    return f"{node} (worst phase)" if basis.imbalance else f"{node} (in {basis.unit})"


def _unrated(node: NodeConfig) -> NodeConfig:
    ratings = {f"{key}_{unit}": None for key in KEYS.values() for unit in UNITS}
    return replace_keys(node, seasons=(), transformer=None, **ratings)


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
