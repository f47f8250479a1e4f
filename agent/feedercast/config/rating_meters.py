"""A meter of amps and a rating in amps must turn them into kW alike, or an overload goes unseen."""

from collections.abc import Sequence
from math import isclose, sqrt

from feedercast.config.devices import MeterConfig
from feedercast.config.site import NodeConfig

_VOLTS_TOLERANCE = 0.2  # wider than 230 V against 433 V between phases, and far from a factor of √3


def check_amps(meters: Sequence[MeterConfig], nodes: Sequence[NodeConfig]) -> None:
    """A meter's volts are from phase to neutral, for one phase. A rating's are between phases, for three."""
    in_amps = [(index, meter) for index, meter in enumerate(meters) if meter.unit == "A"]
    for node in nodes:
        if not (in_amps and node.voltage_v and "amps" in node.rating_units()):
            continue
        phases = node.sum_of if node.members == "phases" else ()
        is_phase = any(each.members == "phases" and node.id in each.sum_of for each in nodes)
        neutral_v = node.voltage_v / sqrt(node.phases)
        for index, meter in in_amps:
            is_ours = meter.node in (node.id, *phases)
            if is_ours and not isclose(meter.voltage_v or 0, neutral_v, rel_tol=_VOLTS_TOLERANCE):
                raise ValueError(
                    f"meters[{index}].voltage_v: is from phase to neutral, so by the rating of {node.id!r} "
                    f"is {neutral_v:.0f} V; a node's voltage_v is between phases, unless it has phases = 1"
                )
        own = [(index, meter) for index, meter in in_amps if meter.node == node.id]
        metered_phases = sum(each.phases * each.source.added_count for _, each in own)
        if own and not is_phase and metered_phases < node.phases:
            raise ValueError(
                f"meters[{own[0][0]}].phases: the rating of {node.id!r} is for three phases, and its meters "
                "give fewer; say phases = 3 here, or phases = 1 on the node"
            )
