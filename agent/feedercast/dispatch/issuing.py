"""What the commands of every kind of asset share: when they count as issued, and when one is no news."""

import math
from collections.abc import Iterable

from msgspec.structs import replace

from feedercast.dispatch.inputs import DispatchInputs
from feedercast.outputs import Bound, Cap, Command, Rank

DEADBAND = 0.02  # of an asset's power: a smaller change within a half-hour is not sent
EASING_DEADBAND = 0.1  # likewise, for less relief of an overload
SHARE_DEADBAND = 0.05


def delay_s(inputs: DispatchInputs, last: Command | Cap | None, overrun_s: int) -> int:
    """A half-hour's routine command is issued at its boundary, and any other when it is made."""
    is_first = last is not None and last.issued < inputs.slot
    is_routine = is_first and inputs.elapsed_s <= overrun_s and not inputs.must_send
    return 0 if is_routine else math.ceil(inputs.elapsed_s)


def is_alike(new: Command | Cap, old: Command | Cap, deadband_kw: float) -> bool:
    if new.issued != old.issued or new.mode != old.mode or new.expires_s < old.expires_s:
        return False
    if _places(new.bounds) != _places(old.bounds):
        return False
    is_near = _are_near(_figures_kw(new), _figures_kw(old), deadband_kw)
    return is_near and _are_near(_shares(new.bounds), _shares(old.bounds), SHARE_DEADBAND)


def eases_relief(change_kw: float, inputs: DispatchInputs, power_kw: float) -> bool:
    """Whether a change only gives a lasting overload a little less relief, as noise in the load would."""
    overloads_kw = [each.live_kw for each in inputs.nodes.values() if each.is_overloaded and each.live_kw]
    is_less = bool(overloads_kw) and all(kw * change_kw > 0 for kw in overloads_kw)
    return is_less and abs(change_kw) < EASING_DEADBAND * power_kw


def limits_of(command: Command) -> Command:
    """Without what it asks for its objective."""
    bounds = tuple(each for each in command.bounds if each.rank != "objective")
    return replace(command, battery_kw=0.0, bounds=bounds)


def _figures_kw(command: Command | Cap) -> list[float | None]:
    bounds_kw = [kw for each in command.bounds for kw in (each.limit_kw, each.floor_kw)]
    if isinstance(command, Cap):
        return [command.cap_kw, *bounds_kw]
    return [command.battery_kw, command.grid_limit_kw, command.grid_floor_kw, *bounds_kw]


def _places(bounds: Iterable[Bound]) -> list[tuple[str, Rank]]:
    return [(each.node, each.rank) for each in bounds]


def _shares(bounds: Iterable[Bound]) -> list[float | None]:
    return [share for each in bounds for share in (each.charge_share, each.discharge_share)]


def _are_near(new: list[float | None], old: list[float | None], deadband: float) -> bool:
    return all(
        a == b or (a is not None and b is not None and abs(a - b) < deadband)
        for a, b in zip(new, old, strict=True)
    )
