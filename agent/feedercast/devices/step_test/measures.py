"""Gains, dead time and ramp, from the edges of a step test."""

import math
from statistics import median
from typing import NamedTuple

import numpy as np

from feedercast.devices.step_test.procedure import Edge
from feedercast.devices.step_test.recording import Channel, Recording, Trace


class Gain(NamedTuple):
    """A signal's change for each kW of setpoint: the median over the edges, and its standard error."""

    value: float
    error: float

    def may_be(self, value: float, tolerance: float) -> bool:
        return abs(self.value - value) <= tolerance + 2 * self.error


class Timing(NamedTuple):
    dead_s: float  # until the report of a move arrives
    ramp_kw_per_s: float
    is_ramp_resolved: bool  # or else it is at least that fast


class Measures(NamedTuple):
    power: Gain
    power_by_direction: dict[int, float]
    nodes: dict[str, Gain]
    rest_kw: dict[str, float]  # by node, before the first step
    channels: dict[Channel, Gain]
    timing: Timing


def measure(recording: Recording, edges: list[Edge], settle_s: float) -> Measures:
    """The small first steps count only if there were no others."""
    largest_kw = max(abs(each.to_kw - each.from_kw) for each in edges)
    first, edges = edges[0], [each for each in edges if abs(each.to_kw - each.from_kw) >= largest_kw / 3]

    def ratios(traces: list[Trace]) -> list[float]:
        return [
            sum(_change_kw(trace, edge, settle_s) for trace in traces) / (edge.to_kw - edge.from_kw)
            for edge in edges
        ]

    by_node = {
        node: [trace for channel, trace in recording.channels.items() if channel.signal in meters]
        for node, meters in recording.meters.items()
    }
    powers = ratios([recording.power])
    directions = [1 if each.to_kw + each.from_kw > 0 else -1 for each in edges]
    return Measures(
        _gain(powers),
        {
            way: median(r for r, each in zip(powers, directions, strict=True) if each == way)
            for way in set(directions)
        },
        {node: _gain(ratios(traces)) for node, traces in by_node.items()},
        {
            node: sum(_level_kw(trace, first.start_s, settle_s) for trace in traces)
            for node, traces in by_node.items()
        },
        {channel: _gain(ratios([trace])) for channel, trace in recording.channels.items()},
        _timing(recording.power, [each for each in edges if each.to_kw] or edges, settle_s),
    )


def _change_kw(trace: Trace, edge: Edge, settle_s: float) -> float:
    return _level_kw(trace, edge.end_s, settle_s) - _level_kw(trace, edge.start_s, settle_s)


def _level_kw(trace: Trace, until_s: float, settle_s: float) -> float:
    return trace.mean_kw(until_s - settle_s, until_s)


def _gain(ratios: list[float]) -> Gain:
    """For normal errors, the error of a median of n is 1.25 * 1.48 times the median deviation, over √n."""
    middle = median(ratios)
    return Gain(middle, 1.85 * median(abs(each - middle) for each in ratios) / math.sqrt(len(ratios)))


def _timing(power: Trace, edges: list[Edge], settle_s: float) -> Timing:
    """A straight line through the times at which an edge is 20% and 80% done gives both."""
    deads_s, ramps, is_resolved = [], [], False
    all_s = np.array(power.times_s)
    for edge in edges:
        change_kw, before_kw = _change_kw(power, edge, settle_s), _level_kw(power, edge.start_s, settle_s)
        first = max(int(np.searchsorted(all_s, edge.start_s)) - 1, 0)
        last = int(np.searchsorted(all_s, edge.end_s, "right"))
        if not change_kw or last - first < 2:
            continue
        done = np.maximum.accumulate((np.array(power.values_kw[first:last]) - before_kw) / change_kw)
        early_s, late_s = np.interp([0.2, 0.8], done, all_s[first:last] - edge.start_s)
        ramp_s = max((late_s - early_s) / 0.6, 1e-3)
        deads_s.append(max(early_s - 0.2 * ramp_s, 0.0))
        ramps.append(abs(change_kw) / ramp_s)
        is_resolved |= ((done > 0.1) & (done < 0.9)).sum() >= 2
    return Timing(float(median(deads_s or [0])), float(median(ramps or [0])), bool(is_resolved))
