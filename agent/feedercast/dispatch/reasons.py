"""A planned command in an operator's words. Where a limit binds, it is the reason."""

import math

from msgspec.structs import replace

from feedercast.dispatch import loop
from feedercast.dispatch.envelope import Envelope
from feedercast.dispatch.goal import Goal
from feedercast.dispatch.guard import Steering
from feedercast.dispatch.objectives import IDLE_SHARE, Objective
from feedercast.events import ManualSetpoint


def explain(
    steering: Steering, objective: Objective, goal: Goal, envelope: Envelope, expected_kw: float
) -> str:
    """Its bounds are those at the node that the battery serves. They may turn its setpoint round."""
    settings = envelope.battery.settings
    own = (each for each in steering.bounds if each.node == goal.node)
    whole = [replace(each, charge_share=1.0, discharge_share=1.0) for each in own]
    battery_kw, limit_kw, floor_kw = loop.at_own_node(steering.battery_kw, whole, goal.node, {})
    if battery_kw < 0 < expected_kw:
        battery_kw = expected_kw
    if limit_kw == floor_kw == 0:
        return "following the load: storing any surplus and covering any import"
    direction = 0 if abs(battery_kw) < IDLE_SHARE * settings.power_kw else 1 if battery_kw > 0 else -1
    holding, filling = _limit_in_words(limit_kw, goal, envelope), _floor_in_words(floor_kw, goal)
    binding = _binding(direction, envelope)
    is_for_limit = any(
        each.limit.sign < 0 and each.limit.room_kw(envelope.risk)[0] < 0 for each in envelope.in_reach
    )
    if objective.shaves_peak and limit_kw < math.inf and direction >= 0 and not (direction and is_for_limit):
        if not envelope.battery.reachable_kw(math.inf):
            return holding
        if direction or floor_kw == limit_kw:
            holding += ", and recharging with any room below that"
            filling = filling if floor_kw < 0 else ""
        return f"{holding}, and {filling}" if filling else holding
    why = binding or objective.purpose(direction, goal)
    verb = "charging" if direction > 0 else "discharging"
    parts = [f"{verb} {abs(battery_kw):.1f} kW {why}" if direction else f"idle: {why}"]
    if direction < 0 < floor_kw and limit_kw < math.inf:
        return f"keeping import between {floor_kw:.1f} and {limit_kw:.1f} kW, and within that {parts[0]}"
    if (ceiling := _ceiling(battery_kw, direction, envelope)) and ceiling not in why:
        parts.append(f"which is all that keeps {ceiling}")
    limits = (each.limit for each in envelope.duties if each.limit.node == goal.node)
    named_kw = {(each.sign, each.present_kw) for each in limits if each.in_words() in " ".join(parts)}
    if limit_kw < math.inf and (1, limit_kw) not in named_kw:
        parts.append(holding if limit_kw else "covering any import")
    if filling and (-1, -floor_kw) not in named_kw:
        parts.append(filling)
    return ", ".join(parts)


def _limit_in_words(limit_kw: float, goal: Goal, envelope: Envelope) -> str:
    for limit in (each.limit for each in envelope.duties):
        if (limit.node, limit.sign, limit.present_kw) == (goal.node, 1, limit_kw):
            return f"holding {limit.in_words()}"
    where = "" if goal.node == envelope.battery.settings.node else f" at {goal.node}"
    already = "the peak already set, " if limit_kw == goal.peak_so_far_kw else ""
    return f"holding import{where} under {already}{limit_kw:.1f} kW"


def _ceiling(battery_kw: float, direction: int, envelope: Envelope) -> str:
    """The limit, if any, that keeps the battery from going further."""
    allowed = envelope.allowed
    kw, name = (allowed.highest_kw, allowed.above) if direction > 0 else (allowed.lowest_kw, allowed.below)
    return name if direction and math.isclose(battery_kw, kw, rel_tol=1e-6) else ""


def _binding(direction: int, envelope: Envelope) -> str | None:
    """The limit or reserve that forces this half-hour's power, if one does."""
    battery = envelope.battery
    rooms_kw = {each.limit: each.limit.room_kw(envelope.risk) for each in envelope.in_reach}
    for limit, room_kw in rooms_kw.items():
        if direction == -limit.sign and room_kw[0] < 0:
            return f"to keep {limit.in_words()}"
    if envelope.reserve_kwh is not None and direction > 0 and battery.energy_kwh < envelope.reserve_kwh.max():
        return f"towards the {battery.settings.reserve_soc:.0%} reserve"
    for limit, room_kw in rooms_kw.items():
        if direction == limit.sign and room_kw.min() < 0:
            purpose = "to be ready" if direction > 0 else "to make room"
            return f"{purpose} to keep {limit.in_words(int(room_kw.argmin()))}"
    if direction and rooms_kw and envelope.ready.forced_kw(direction) > 0:
        return f"in case {'import' if direction > 0 else 'export'} passes its limit later"
    return None


def _floor_in_words(floor_kw: float, goal: Goal) -> str:
    """Nothing for a floor that is out of reach."""
    if floor_kw > 0:
        return f"recharging while import is under {floor_kw:.1f} kW"
    if floor_kw == 0:
        return "storing any surplus"
    may_export = goal.load_kw[:, 0].min() - goal.battery.max_discharge_kw < floor_kw
    return f"storing any export above {-floor_kw:.1f} kW" if may_export else ""


def sentence(text: str) -> str:
    return f"{text[:1].upper()}{text[1:]}."


def manual_in_words(manual: ManualSetpoint) -> str:
    return f"following a manual setpoint of {manual.battery_kw:+g} kW"
