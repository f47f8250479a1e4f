"""A step test in words: what was measured, and what to change in the config."""

import math
from collections.abc import Iterator
from typing import NamedTuple

from feedercast.config.devices import SetpointConfig
from feedercast.devices.step_test.measures import Gain, Measures, measure
from feedercast.devices.step_test.procedure import Outcome
from feedercast.devices.step_test.recording import Channel, Recording

SCALE_TOLERANCE = 0.1
METER_TOLERANCE = 0.15  # it also has the losses, and the load's own changes
MOST_ERROR = 0.15  # of a meter's gain, beyond which 0 can't be told from 1


class Report(NamedTuple):
    measured: list[str]
    changes: list[str]  # and checks: the battery passes only if there are none


def report(recording: Recording, outcome: Outcome, settle_s: float) -> Report:
    setpoint = recording.inverter.setpoint
    assert setpoint
    measured: list[str] = []
    changes: list[str] = []
    if outcome.stopped_because:
        changes.append(f"The test was stopped, because {outcome.stopped_because}.")
    elif not outcome.has_moved:
        changes.append(
            "The battery did not move. Check that the inverter is under remote control and has no fault, "
            "and check the address and the unit of [inverter.setpoint] and [inverter.power]."
        )
    if outcome.has_run_away:
        changes.append(
            "The power ran to over three times the first step, so no more were taken. "
            "Check unit and scale in [inverter.setpoint] and [inverter.power]."
        )
    elif outcome.has_moved and not outcome.stopped_because:
        measures = measure(recording, outcome.edges, settle_s)
        measured += _measured(recording, measures)
        changes += [
            *_signs(recording, setpoint, measures),
            *_scales(recording, setpoint, measures),
            *_meters(recording, measures),
        ]
        changes += _response(setpoint, measures)
    if outcome.silent_s is not None:
        watchdog, change = _watchdog(setpoint, outcome.silent_s, outcome.has_reverted)
        measured.append(watchdog)
        if change:
            changes.append(change)
    return Report(measured, [*changes, *(f"Not tested: {each}." for each in outcome.untested)])


def _measured(recording: Recording, measures: Measures) -> Iterator[str]:
    timing, gain = measures.timing, measures.power.value
    yield f"sign: the power moves {'with' if gain > 0 else 'against'} the setpoint"
    ways = (
        f"{abs(each):.2f} when asked to {'charge' if way > 0 else 'discharge'}"
        for way, each in sorted(measures.power_by_direction.items(), reverse=True)
    )
    yield f"scale: {', '.join(ways)}"
    yield f"dead time: {timing.dead_s:.1f} s, until the first report of a move"
    yield f"ramp: {'' if timing.is_ramp_resolved else 'at least '}{timing.ramp_kw_per_s:.1f} kW a second"
    parts = [each for each in measures.channels if each.signal in recording.inverter.power_parts]
    if len(parts) > 1:
        yield f"the inverter's phases: {_shares(parts, measures)} of its power"
    for node, seen in measures.nodes.items():
        share, error = round(100 * seen.value / gain), round(200 * seen.error / abs(gain))
        line = f"the meter of {node}: sees {share}% of the power, give or take {error}%"
        parts = [each for each in measures.channels if each.signal in recording.meters[node]]
        yield f"{line}; its parts see {_shares(parts, measures)}" if len(parts) > 1 else line
    for node in sorted(recording.shares.keys() - recording.meters.keys()):
        yield f"the meter of {node}: not tested, as it is not a fast one"


def _shares(channels: list[Channel], measures: Measures) -> str:
    return ", ".join(
        f"{round(100 * measures.channels[each].value / measures.power.value)}%" for each in channels
    )


def _witness(recording: Recording, measures: Measures) -> Gain | None:
    """The meter of the battery's node, if it clearly moved with the steps, and so shows the true power."""
    gain = measures.nodes.get(recording.battery.node)
    least = METER_TOLERANCE * min(abs(measures.power.value), 1)
    return gain if gain and abs(gain.value) > least + 4 * gain.error else None


def _signs(recording: Recording, setpoint: SetpointConfig, measures: Measures) -> Iterator[str]:
    power, meter, node = measures.power.value, _witness(recording, measures), recording.battery.node
    turn_setpoint = f"Set sign = {-setpoint.sign} in [inverter.setpoint]."
    turn_power = f"Set sign = {-recording.inverter.power_parts[0].sign} in [inverter.power]."
    if meter is None:
        if power < 0:
            yield (
                "The setpoint or the power has the wrong sign, and no meter shows which. Watch the battery's "
                f"own display. If it does as it is asked: {turn_power} If not: {turn_setpoint}"
            )
    elif meter.value < 0 < power and measures.rest_kw[node] < 0:
        yield (
            f"The meter of {node} reads export, and moves against the battery. Unless the node really was "
            "exporting, turn that meter's sign. If it was, turn those of the setpoint and the power."
        )
    else:
        if meter.value < 0:
            yield turn_setpoint
        if meter.value * power < 0:
            yield turn_power


def _scales(recording: Recording, setpoint: SetpointConfig, measures: Measures) -> Iterator[str]:
    power, meter = abs(measures.power.value), _witness(recording, measures)
    gains = [abs(each) for each in measures.power_by_direction.values()]
    if max(gains) - min(gains) > SCALE_TOLERANCE * max(gains):
        yield "It gave less in one direction. Look for a limit in the inverter, and map it or state it."
    elif abs(power - 1) <= SCALE_TOLERANCE:
        return
    elif meter and Gain(abs(meter.value), meter.error).may_be(1, METER_TOLERANCE):
        yield f"The power reads {power:.2g} times the truth. Divide scale in [inverter.power] by that."
    else:
        yield (
            f"It gave {power:.2g} times its setpoint. Unless it is derated, mend the unit in "
            f"[inverter.setpoint], or set scale = {setpoint.scale * power:.2g} there."
        )


def _meters(recording: Recording, measures: Measures) -> Iterator[str]:
    battery, power, sees = recording.battery, abs(measures.power.value), {}
    for node, seen in measures.nodes.items():
        share = recording.shares[node]
        of_setpoint = Gain(abs(seen.value) / share, seen.error / share)
        of_power = Gain(of_setpoint.value / power, of_setpoint.error / power)
        if min(of_power.error, of_setpoint.error) > MOST_ERROR:
            yield f"The load of {node} moved too much to tell whether its meter sees the battery. Try again."
        elif of_power.may_be(1, METER_TOLERANCE) or of_setpoint.may_be(1, METER_TOLERANCE):
            sees[node] = True
        elif of_power.may_be(0, METER_TOLERANCE):
            sees[node] = False
        else:
            yield (
                f"The meter of {node} sees {of_power.value * share:.0%} of the battery, not {share:.0%} "
                "or none. Check its scale, each phase's current transformer, and the battery's node."
            )
    if len(set(sees.values())) > 1:
        blind = ", ".join(node for node, each in sees.items() if not each)
        yield f"Some meters see the battery, but not that of {blind}. Check its node and its upstream."
    elif sees and battery.metered not in sees.values():
        yield f"Set metered = {str(not battery.metered).lower()} in [battery]."


def _response(setpoint: SetpointConfig, measures: Measures) -> Iterator[str]:
    needed_s = math.ceil(1.5 * measures.timing.dead_s)
    if needed_s > setpoint.response_seconds:
        yield f"Set response_seconds = {min(needed_s, 120)} in [inverter.setpoint]."


def _watchdog(setpoint: SetpointConfig, silent_s: float, has_reverted: bool) -> tuple[str, str | None]:
    if has_reverted:
        change = None if setpoint.ends_with_agent else "Set own_watchdog = true in [inverter.setpoint]."
        return f"watchdog: the battery stopped by itself {silent_s:.0f} s after the writes did", change
    return (
        f"watchdog: the battery was still running {silent_s:.0f} s after the writes had stopped",
        "If its link failed, the battery would keep its setpoint. Turn on the inverter's watchdog, or map "
        "its timer. One that any read restarts can be tested only by pulling its cable.",
    )
