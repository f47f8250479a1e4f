"""Whether the state of charge moves with the energy that the inverter reports."""

from dataclasses import dataclass, field

from feedercast.config import BatteryConfig
from feedercast.equipment.observation import TOLERANCE, Observation

COARSEST_SOC_STEP = 0.1  # assumed until a finer one is seen
LEAST_SOC_SLACK = 0.05
MAX_RECALIBRATION = 0.25  # a battery management system may correct its estimate by this much at once
ENERGY_ERROR = 0.35  # of the energy moved: an aged battery holds less than its nameplate
BALANCE_SOC, BALANCE_S = 0.3, 3600  # an energy balance is closed after this much charge, or time
HOLD_S = 300  # at zero, before a doubted charge is tried again


@dataclass
class EnergyBalance:
    """Fractions of the battery's capacity, since the balance was opened."""

    reported: float = 0.0  # the change in the state of charge
    expected: float = 0.0  # the same, from the measured power
    throughput: float = 0.0
    age_s: float = 0.0
    opposed: int = 0  # how many times the charge has moved against the power; once may be a recalibration


@dataclass
class ChargeBalance:
    """Coulomb counting: Δsoc = η P Δt / capacity when charging, and P Δt / (η capacity) when discharging."""

    battery: BatteryConfig
    delay_s: float
    soc: float | None = None
    step: float = COARSEST_SOC_STEP
    unseen: float = 0.0  # the change that is expected since the value last changed
    balance: EnergyBalance = field(default_factory=EnergyBalance)
    is_counting: bool = False  # both signals were fresh at the last turn
    is_frozen: bool = False
    is_reversed: bool = False
    disagrees: bool = False  # until a balance closes without error
    hold_s: float = 0.0

    @property
    def slack(self) -> float:
        unreported = self.battery.power_kw * self.delay_s / 3600 / self.battery.capacity_kwh
        return max(LEAST_SOC_SLACK, 1.5 * self.step) + unreported

    def bars(self, battery_kw: float) -> bool:
        """A frozen charge may be moved back, which shows whether it has come alive."""
        return self.hold_s > 0 or (abs(self.unseen) > self.slack and battery_kw * self.unseen > 0)

    def update(self, seen: Observation) -> None:
        self.hold_s = max(self.hold_s - seen.elapsed_s, 0.0)
        was_counting, self.is_counting = self.is_counting, None not in (seen.soc, seen.battery_kw)
        if seen.soc is None or seen.battery_kw is None:
            return
        change = 0.0 if self.soc is None else seen.soc - self.soc
        self.soc = seen.soc
        expected = self._stored_kw(seen.battery_kw) * seen.elapsed_s / 3600 / self.battery.capacity_kwh
        self.unseen = 0.0 if change else self.unseen + (expected if was_counting else 0.0)
        if self.is_frozen or not was_counting:
            self.balance = EnergyBalance()
        elif (leap := abs(change) - (1 + ENERGY_ERROR) * abs(expected)) > self.slack:
            if leap > MAX_RECALIBRATION + self.slack:
                self.disagrees, self.hold_s = True, HOLD_S
            self.balance = EnergyBalance()
        else:
            self._add(change, expected, seen.elapsed_s)
        self.is_frozen = not change and (self.is_frozen or abs(self.unseen) > self.slack)
        self.step = min(self.step, abs(change) or self.step)

    def _stored_kw(self, battery_kw: float) -> float:
        if abs(battery_kw) < TOLERANCE * self.battery.power_kw:
            return 0.0
        return self.battery.stored_kw(battery_kw)

    def _add(self, change: float, expected: float, elapsed_s: float) -> None:
        balance = self.balance
        balance.reported += change
        balance.expected += expected
        balance.throughput += abs(expected)
        balance.age_s += elapsed_s
        if change * expected < 0:
            balance.opposed += 1
        if abs(balance.reported - balance.expected) > 2 * self.slack + ENERGY_ERROR * balance.throughput:
            is_large = min(abs(balance.reported), abs(balance.expected)) > self.slack
            if is_large and balance.reported * balance.expected < 0:
                if balance.opposed < 2:
                    return
                self.is_reversed = True
            else:
                self.disagrees, self.hold_s = True, HOLD_S
            self.balance = EnergyBalance()
        elif balance.throughput > BALANCE_SOC or balance.age_s > BALANCE_S:
            self.disagrees, self.balance = False, EnergyBalance()
