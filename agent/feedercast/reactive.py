"""What a battery does to a limit in kVA or amps: it moves real power, and leaves the reactive.

A load P at the power factor cos φ draws Q = P tan φ. With a battery at b the flow is F = P + b, and the
apparent power is S = √(F² + Q²). Limits are kept in kW, as S cos φ, so what counts against one is

    counted = √((F cos φ)² + (P sin φ)²)

That is P while the battery rests. Where the battery raises the flow, F itself counts: the power factor is
stated for the peak, and a small load may have a worse one. Whatever a cap holds back is no part of P.
"""

import math
from typing import NamedTuple

import numpy as np

from feedercast.slots import Floats


class Reactive(NamedTuple):
    """A node's load as its limits see it. Arguments may be arrays."""

    power_factor: float = 1.0
    battery_kw: float = 0.0  # the most that batteries can take off its flow
    signs: frozenset[int] = frozenset((1, -1))  # import (1) and export (-1), unless rated in kW

    def towards(self, sign: int) -> "Reactive":
        """For a limit in that direction. Only `counted_kw` can tell the direction by itself."""
        return self if sign in self.signs else ONLY_REAL

    @property
    def sin_phi(self) -> float:
        return math.sqrt(1 - self.power_factor**2)

    def counted_kw(self, load_kw: Floats | float, battery_kw: Floats | float) -> Floats:
        """It has the sign of the flow."""
        flow_kw = np.asarray(load_kw + battery_kw)
        if self.power_factor == 1:
            return flow_kw
        apparent_kw = np.hypot(self.power_factor * flow_kw, self.sin_phi * load_kw)
        sign = np.sign(np.where(flow_kw, flow_kw, load_kw))
        is_apparent = np.where(sign > 0, 1 in self.signs, -1 in self.signs)
        return np.where(is_apparent & (np.abs(flow_kw) < np.abs(load_kw)), sign * apparent_kw, flow_kw)

    def flow_limit_kw(self, limit_kw: Floats | float, load_kw: Floats | float) -> Floats:
        """The flow at which the limit is reached, for a load that is signed towards it.

        It is 0 where the reactive power alone passes the limit, and the limit itself at an unknown load.
        """
        if self.power_factor == 1:
            return np.asarray(limit_kw)
        real_kw = np.sqrt(np.maximum(limit_kw**2 - (self.sin_phi * load_kw) ** 2, 0)) / self.power_factor
        return np.where(load_kw > limit_kw, np.minimum(real_kw, limit_kw), limit_kw)

    def relieved_limit_kw(self, limit_kw: Floats | float, relief_kw: Floats | float) -> Floats:
        """The same at the load which this much relief just holds: F where counted(F + relief, F) = limit."""
        if self.power_factor == 1:
            return np.asarray(limit_kw)
        sin_phi, relief_kw = self.sin_phi, np.maximum(relief_kw, 0)
        root_kw = np.sqrt(np.maximum(limit_kw**2 - (sin_phi * self.power_factor * relief_kw) ** 2, 0))
        return np.asarray(np.maximum(root_kw - sin_phi**2 * relief_kw, 0))

    def limit_for_others_kw(self, limit_kw: float, relief_kw: float) -> float:
        """The limit that other batteries must hold the load to, if some already give this relief.

        It is exact at the highest load that all of them can hold, and errs on the safe side below that.
        """
        if self.power_factor == 1 or relief_kw <= 0:
            return limit_kw + relief_kw
        lowest_kw = float(self.relieved_limit_kw(limit_kw, self.battery_kw))
        highest_load_kw = min(lowest_kw + self.battery_kw, limit_kw / self.sin_phi)
        return float(self.counted_kw(highest_load_kw, lowest_kw + relief_kw - highest_load_kw))

    def raised_kw(self, limit_kw: Floats | float, load_kw: Floats | float) -> Floats:
        """The load whose excess over the limit is what the assets must take off this one.

        Beyond the batteries' power it is raised no further, since a cap takes off reactive power too.
        """
        if self.power_factor == 1:
            return np.asarray(load_kw)
        finite_kw = np.where(np.isinf(limit_kw), 0.0, limit_kw)  # and a limit of 0 raises nothing
        lowest_kw = self.relieved_limit_kw(finite_kw, self.battery_kw)
        lowered_kw = finite_kw - np.maximum(self.flow_limit_kw(finite_kw, load_kw), lowest_kw)
        return np.asarray(load_kw + lowered_kw)


ONLY_REAL = Reactive()
