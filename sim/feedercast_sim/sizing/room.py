"""How much more a node could carry with no battery, and with one."""

from math import inf

import numpy as np

from feedercast.limits import SIGNS, Bounds
from feedercast.slots import Floats
from feedercast.thermal import Transformer
from feedercast_sim.scoring.heating import Heating
from feedercast_sim.simulation.case import Case
from feedercast_sim.sizing.allowances import for_battery
from feedercast_sim.sizing.need import BISECTIONS, IdealControl, Size, most

_THERMAL_BISECTIONS = 10  # each runs a thermostat through the file


def most_multiples(case: Case, base_kw: Floats, each_kw: Floats) -> float:
    """The largest m for which `base_kw` + m `each_kw` never overloads the case's one node, or else 0.

    Both have a row per played half-hour. It is infinite if `each_kw` flows only where there is no rating.
    """
    [node] = case.metered_kw
    if not (transformer := case.limits.transformers.get(node)):
        return _within(case.limits.ratings(node, case.played), base_kw, each_kw)
    by_current = _within(_limits_on_current(transformer, case), base_kw, each_kw)
    heating = Heating.of(case, node, case.played)

    def holds(multiples: float) -> bool:
        return not heating.under(base_kw + multiples * each_kw).is_overloaded.any()

    if not holds(0):
        return 0.0
    return by_current if by_current == inf else most(holds, 0, by_current)


def _within(ratings: Bounds, base_kw: Floats, each_kw: Floats) -> float:
    rooms_kw = {sign: ratings.towards(sign)[:, None] - sign * base_kw for sign in SIGNS.values()}
    if any((room_kw < 0).any() for room_kw in rooms_kw.values()):
        return 0.0
    multiples = [
        room_kw / np.where(sign * each_kw > 0, sign * each_kw, np.nan) for sign, room_kw in rooms_kw.items()
    ]
    return float(np.fmin.reduce(multiples, axis=None, initial=inf))


def most_factor_held(case: Case, size: Size) -> float:
    """The most that the load could be multiplied by, for this battery to hold it under ideal control."""
    node = case.battery.node
    fine_kw, transformer = case.fine_load_kw(node, case.played), case.limits.transformers.get(node)
    ratings = _limits_on_current(transformer, case) if transformer else case.limits.ratings(node, case.played)
    with_power = Bounds(ratings.import_kw + size.power_kw, ratings.export_kw + size.power_kw)

    def holds(factor: float) -> bool:
        return IdealControl.of(for_battery(case.scaled(factor))).holds(size)

    unaided, highest = most_multiples(case, 0 * fine_kw, fine_kw), _within(with_power, 0 * fine_kw, fine_kw)
    if holds(highest):
        return highest
    return most(holds, unaided, highest, _THERMAL_BISECTIONS if transformer else BISECTIONS)


def _limits_on_current(transformer: Transformer, case: Case) -> Bounds:
    return Bounds(*(np.full(len(case.played), transformer.most_kw(sign)) for sign in SIGNS.values()))
