"""A node's amps, kVA and volts: kept beside its load, and turned into kW where the file has no real power."""

from dataclasses import dataclass, replace
from math import isclose, sqrt

import numpy as np

from feedercast.config import NodeConfig
from feedercast.slots import Floats
from feedercast_sim.readers.layout import Layout
from feedercast_sim.readers.questions import QuestionError
from feedercast_sim.readers.readings import Measured

_ROOT_3 = sqrt(3)
_NOMINAL_V = 400 / _ROOT_3
# Networks are known by these voltages between phases (IEC 60038, and British and American practice).
_LINE_VOLTAGES_V = {380, 400, 415, 433, 480, 690, 3300, 4160, 6600, 10_000, 11_000, 12_470, 13_800, 15_000}
_LINE_VOLTAGES_V |= {20_000, 22_000, 33_000, 66_000, 110_000, 132_000}


@dataclass(frozen=True)
class Supply:
    """What is known of one node's volts, phases and power factor: from the flags, or else from its rating."""

    layout: Layout
    node: NodeConfig | None
    where: str  # for messages

    def line_voltage_v(self, volts: Floats | None) -> Floats | None:
        """Measured volts, between phases. None if they could be that or to neutral."""
        if volts is None or not (volts > 0).any():
            return None
        usual_v = float(np.median(volts[volts > 0]))
        stated_v = self._stated_neutral_v()
        likely_v = [_ROOT_3 * stated_v] if stated_v else [400, 480, 208]
        for line_v in likely_v:
            for factor in (_ROOT_3, 1):
                if isclose(factor * usual_v, line_v, rel_tol=0.12):
                    return factor * volts
        return None

    def from_kva(self, measured: Measured) -> tuple[Measured, Floats | float]:
        """With the kW that each kVA stands for."""
        assert measured.apparent_kva is not None
        known = self._power_factor("kva")
        kw = measured.apparent_kva * (known or 1)
        phase_kw = kw if kw.shape[1] == 3 else None
        return replace(measured, phase_kw=phase_kw, kw_per_kva=known or 1, is_nominal=not known), known or 1

    def from_amps(self, measured: Measured) -> tuple[Measured, Floats | float]:
        """With the kW that each amp of the columns' sum stands for: P = V I cos φ in each phase."""
        assert measured.current_a is not None
        columns, line_v = measured.current_a.shape[1], measured.line_voltage_v
        usual_v = (
            self._stated_neutral_v() if line_v is None else float(np.median(line_v[line_v > 0])) / _ROOT_3
        )
        if not usual_v and not self._is_rated_in("amps"):
            ways = ["--line-voltage <volts>"]
            if columns == 1:
                ways.append("--voltage <volts> --phases 1")
            more = "" if self.layout.power_factor else " --power-factor <factor>"
            raise QuestionError(f"{self.where} is in amps, with no volts", *(way + more for way in ways))
        phases, power_factor = 3 if columns == 3 else self._phases(), self._power_factor("amps")
        given_v = 0 if self.layout.line_voltage_v else self.layout.voltage_v or 0
        if phases == 3 and given_v in _LINE_VOLTAGES_V:
            doubt = f"{self.where}: --voltage is to neutral, but {given_v:g} V is usual between phases"
            raise QuestionError(doubt, *(f"--line-voltage {given_v * each:.0f}" for each in (1, _ROOT_3)))
        usual_kw = (usual_v or _NOMINAL_V) * (power_factor or 1) / 1000
        kw_per_amp = np.full(len(measured.current_a), usual_kw)
        if line_v is not None and usual_v:
            kw_per_amp *= np.where(line_v > 0, line_v / _ROOT_3 / usual_v, 1).mean(axis=1)
        phase_kw = measured.current_a * kw_per_amp[:, None] if columns == 3 else None
        is_nominal = not (usual_v and power_factor)
        measured = replace(measured, phase_kw=phase_kw, kw_per_amp=phases * usual_kw, is_nominal=is_nominal)
        return measured, kw_per_amp * phases / columns

    def _is_rated_in(self, unit: str) -> bool:
        return self.node is not None and self.node.rating_units() == {unit}

    def _stated_neutral_v(self) -> float | None:
        if self.layout.line_voltage_v:
            return self.layout.line_voltage_v / _ROOT_3
        if self.layout.voltage_v or not (self.node and self.node.voltage_v):
            return self.layout.voltage_v
        return self.node.voltage_v / sqrt(self.node.phases)

    def _power_factor(self, unit: str) -> float | None:
        """None only against a rating in the load's own unit, where it would cancel out."""
        power_factor = self.layout.power_factor or (self.node.power_factor if self.node else None)
        if not power_factor and not self._is_rated_in(unit):
            raise QuestionError(f"{self.where} has no real power", "--power-factor <factor>")
        return power_factor

    def _phases(self) -> int:
        layout, node = self.layout, self.node
        if layout.phases or layout.line_voltage_v:
            return layout.phases or 3
        if node and not layout.voltage_v and (node.voltage_v or self._is_rated_in("amps")):
            return node.phases
        is_line = layout.voltage_v in _LINE_VOLTAGES_V
        doubt = f"{self.where} is one column of amps, which may flow in each of three phases or in one"
        raise QuestionError(
            doubt, f"--line-voltage {layout.voltage_v:g}" if is_line else "--phases 3", "--phases 1"
        )
