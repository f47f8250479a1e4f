"""Makers' battery inverters, each with the quirks that the sources in configs/devices/ report.

They are laid out by hand, and know nothing of the example that is run against them. None is a copy of real
firmware. Each starts under its own control, with stale numbers in its registers.
"""

import math
import time
from collections import Counter

from tests.modbus.wire import (
    BUSY,
    ILLEGAL_ADDRESS,
    ILLEGAL_FUNCTION,
    ILLEGAL_VALUE,
    SILENCE,
    WireDevice,
)

OWN_CONTROL_W = -700  # what self-consumption would have the battery do
SOC_PERCENT = 64


class Inverter(WireDevice):
    """Power is in W, positive when charging."""

    device_id, most_clients, is_low_word_first = 1, 8, False
    stored = ()  # the addresses of settings that are kept in flash

    def __init__(self):
        super().__init__(self._quirk, self.is_low_word_first)
        self.flash_writes, self.ran_w = Counter(), []  # the power after each write
        self.ends_s = math.inf

    def power_w(self):
        with self.lock:
            if time.time() >= self.ends_s:
                self.ends_s = math.inf
                self.time_out()
            return self.running_w()

    def read(self, request):
        self.show(self.power_w())
        return super().read(request)

    def write(self, request):
        self.power_w()
        if refusal := super().write(request):
            return refusal
        self.flash_writes.update(set(request.addresses) & set(self.stored))
        self.written(request.addresses.start)
        self.ran_w.append(self.running_w())
        return None

    def start_timer(self, seconds):
        self.ends_s = time.time() + (seconds or math.inf)

    def fill(self, first, last):
        self.words.update(dict.fromkeys(range(first, last + 1), 0))

    def misbehave(self, request):
        return None

    def written(self, address):
        pass

    def _quirk(self, request):
        return self.misbehave(request) if request.device_id == self.device_id else SILENCE


class SunSpecInverter(Inverter):
    def lay_out(self, lengths):
        """Returns each model's address. Every point starts at zero."""
        starts, address = {}, 40_002
        self.put(40_000, "I", 0x53756E53)
        for model, length in [*lengths.items(), (0xFFFF, 0)]:
            self.fill(address, address + 1 + length)
            self.words[address], self.words[address + 1], starts[model] = model, length, address
            address += 2 + length
        return starts


class Fronius(SunSpecInverter):
    """A GEN24. It refuses a pair of rates that no power satisfies, and any request restarts its timer."""

    def __init__(self):
        super().__init__()
        starts = self.lay_out({1: 65, 113: 60, 160: 88, 124: 24})
        storage, self._modules = starts[124], starts[160]
        self.base, self._mode, self._timer, self._from_grid = (storage + each for each in (2, 5, 15, 17))
        self._out, self._in = storage + 12, storage + 13
        self.stored = self._mode, self._timer, self._from_grid
        self.words |= {self.base: 10_240, storage + 8: 100 * SOC_PERCENT, self._modules + 8: 4}
        for address, value in [(storage + 22, -2), (storage + 25, -2)]:
            self.put(address, "h", value)
        self.put(self._out, "h", -5000)
        self.put(self._in, "h", 10_000)

    def running_w(self):
        if self.words[self._mode] != 3:
            return OWN_CONTROL_W
        out_w, in_w = (self.get(each, "h") / 10_000 * self.words[self.base] for each in (self._out, self._in))
        return min(max(OWN_CONTROL_W, -out_w), in_w, math.inf if self.words[self._from_grid] else 0)

    def misbehave(self, request):
        self.power_w()
        self.start_timer(self.words[self._timer])

    def write(self, request):
        after = self.words | dict(zip(request.addresses, request.words, strict=True))
        rates = [(after[each] ^ 0x8000) - 0x8000 for each in (self._out, self._in)]
        return ILLEGAL_VALUE if sum(rates) < 0 or max(map(abs, rates)) > 10_000 else super().write(request)

    def written(self, address):
        self.start_timer(self.words[self._timer])

    def time_out(self):
        self.words[self._mode] = 0

    def show(self, power_w):
        exponent = -1 if abs(power_w) < 6500 else 0
        for module, watts in [(1, 3000), (2, 2000), (3, max(power_w, 0)), (4, max(-power_w, 0))]:
            self.put(self._modules + 10 + 20 * (module - 1) + 11, "H", round(watts / 10**exponent))
        self.put(self._modules + 4, "h", exponent)


class PercentInverter(SunSpecInverter):
    """Model 704 with `WSetPct` and no `WSet`. Its `WMax` is set below its rating."""

    def __init__(self, restarts_on_setpoint=True):
        super().__init__()
        starts = self.lay_out({1: 66, 701: 153, 702: 50, 704: 65, 713: 7})
        self._power, control = starts[701] + 10, starts[704]
        self._enable, self._mode, self._percent, self._reverts_to = (control + n for n in (22, 23, 28, 29))
        self._stays_enabled, self.timer, self._remaining = (control + each for each in (30, 31, 33))
        self.stored = self._enable, self._mode, self._reverts_to, self._stays_enabled, self.timer
        self._restarting = {self.timer, self._enable} | ({self._percent} if restarts_on_setpoint else set())
        self.words |= {starts[702] + 2: 12_000, starts[702] + 26: 10_000, starts[713] + 4: SOC_PERCENT}
        self.words |= {self._mode: 1, self._percent: 500, self._reverts_to: 300}
        self.words |= dict.fromkeys([control + 24, control + 26, control + 55], 0x8000)
        self.put(control + 56, "h", -1)

    def running_w(self):
        is_enabled = (self.words[self._enable], self.words[self._mode]) == (1, 0)
        return -self.get(self._percent, "h") / 1000 * 10_000 if is_enabled else OWN_CONTROL_W

    def written(self, address):
        if address in self._restarting:
            self.start_timer(self.get(self.timer, "I"))

    def time_out(self):
        self.words[self._percent] = self.words[self._reverts_to]
        self.words[self._enable] = self.words[self._stays_enabled]

    def show(self, power_w):
        self.put(self._power, "h", round(-power_w))
        self.put(self._remaining, "I", 0 if self.ends_s == math.inf else int(self.ends_s - time.time()))


class Sma(Inverter):
    """A Sunny Island, with its time-out set to 60 s. Its setpoint and the switch for it can't be read."""

    device_id = 3

    def __init__(self):
        super().__init__()
        self.put(40_149, "i", -4000)
        self.put(40_151, "I", 803)
        self.put(30_845, "I", SOC_PERCENT)

    def running_w(self):
        return -self.get(40_149, "i") if self.get(40_151, "I") == 802 else OWN_CONTROL_W

    def misbehave(self, request):
        if request.function == 6:
            return ILLEGAL_FUNCTION
        return ILLEGAL_ADDRESS if not request.words and request.addresses.start >= 40_000 else None

    def written(self, address):
        self.start_timer(60)

    def time_out(self):
        self.put(40_151, "I", 803)

    def show(self, power_w):
        self.put(30_775, "i", round(-power_w))


class SolarEdge(Inverter):
    """It takes one client. When a command's time is up, it falls back to its default mode."""

    most_clients, is_low_word_first = 1, True
    stored = 0xE004, 0xE005, 0xE00A

    def __init__(self):
        super().__init__()
        self.fill(0xE004, 0xE011)
        self.fill(0xE174, 0xE185)
        self.words |= {0xE004: 1, 0xE00A: 7, 0xE00D: 3, 0xE00B: 3600}
        for address, value in [(0xE00E, 5000), (0xE010, 5000), (0xE184, SOC_PERCENT)]:
            self.put(address, "f", value)

    def running_w(self):
        if self.words[0xE004] != 4:
            return OWN_CONTROL_W
        charge_w = self.get(0xE00E, "f") if self.words[0xE005] == 1 else 0
        return {0: 0, 3: charge_w, 4: -self.get(0xE010, "f")}.get(self.words[0xE00D], OWN_CONTROL_W)

    def written(self, address):
        if address == 0xE00D:
            self.start_timer(self.get(0xE00B, "I"))

    def time_out(self):
        self.words[0xE00D] = self.words[0xE00A]

    def show(self, power_w):
        self.put(0xE174, "f", power_w)


class Huawei(Inverter):
    """A LUNA2000 behind a dongle, which needs quiet after connecting and between requests, and is often busy.

    Its command 0 is not idle, but a return to its own control.
    """

    stored = 47_087, 47_246

    def __init__(self, quiet_s=1.2, pause_s=0.05):
        super().__init__()
        self._quiet_s, self._pause_s, self._requests = quiet_s, pause_s, 0
        self.fill(37_760, 37_766)
        self.words |= {37_760: 10 * SOC_PERCENT, 47_083: 600, 47_087: 0, 47_100: 0, 47_246: 1}
        self.put(47_247, "I", 5000)
        self.put(47_249, "I", 5000)

    def running_w(self):
        charge_w = self.get(47_247, "I") if self.words[47_087] else 0
        return {1: charge_w, 2: -self.get(47_249, "I")}.get(self.words[47_100], OWN_CONTROL_W)

    def misbehave(self, request):
        if request.connected_s < self._quiet_s or request.paused_s < self._pause_s:
            return SILENCE
        self._requests += 1
        return BUSY if self._requests % 7 == 0 else None

    def written(self, address):
        if address == 47_100:
            self.start_timer(60 * self.words[47_083] if self.words[47_246] == 0 else 0)

    def time_out(self):
        self.words[47_100] = 0

    def show(self, power_w):
        self.put(37_765, "i", round(power_w))


class Sungrow(Inverter):
    """An SH hybrid. Its heartbeat counts down in place, takes only function 6, and ends the external mode."""

    is_low_word_first = True
    stored = (13_049,)

    def __init__(self):
        super().__init__()
        self.words |= {13_022: 10 * SOC_PERCENT, 13_049: 0, 13_050: 0xAA, 13_051: 5000, 13_079: 0}

    def running_w(self):
        direction = {0xAA: 1, 0xBB: -1, 0xCC: 0}[self.words[13_050]]
        return direction * self.words[13_051] if self.words[13_049] in (2, 3) else OWN_CONTROL_W

    def misbehave(self, request):
        return ILLEGAL_ADDRESS if request.function == 16 and 13_079 in request.addresses else None

    def written(self, address):
        if address == 13_079:
            self.start_timer(self.words[13_079])

    def time_out(self):
        if self.words[13_049] == 3:
            self.words[13_049] = 0

    def show(self, power_w):
        self.put(5213, "i", round(-power_w))
        self.words[13_079] = 0 if self.ends_s == math.inf else math.ceil(self.ends_s - time.time())
