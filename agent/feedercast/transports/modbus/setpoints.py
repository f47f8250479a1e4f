"""Writes an inverter's setpoint, in such a way that the battery stops if the writes do.

Modbus has no last will, so only the device's own reversion timer or watchdog can stop it after a kill.
Renewing either keeps alive whatever setpoint the device holds. So after a start, and after anything has
gone wrong, nothing else is written until the device has taken a zero and shown it. For a curtailable asset,
its safe cap stands wherever this module says zero.
"""

import logging
import time
from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping
from contextlib import suppress

from feedercast.config.devices import SinkConfig, towards_zero
from feedercast.transports.modbus.connection import NoAnswerError, RefusedError
from feedercast.transports.modbus.controls import (
    Controls,
    Scale,
    SetpointRegisters,
    find_controls,
    find_setpoint,
    target_of,
)
from feedercast.transports.modbus.device import Device, Readout
from feedercast.transports.modbus.registers import DeviceError, Register

log = logging.getLogger(__name__)

TOLERANCE = 0.01  # of the battery's power: a device may round a setpoint to its own step
SETTLE_S = 0.25  # some devices show a write only after their next cycle
RETRY_S = 1
HOLD_S = 15  # at zero, before a direction that was refused is tried again
MAX_HEARTBEAT = 32_767  # it fits every type
RENEWAL_SHARE = 2 / 3  # of the timer, which is the most that may pass between two renewals
COUNTDOWN_SLACK_S = 3  # a countdown this close to the whole time has just been restarted
SETTING_WRITES_AN_HOUR = 6  # to one register, if the device or another client keeps changing it back


class _StoppedError(Exception):
    """A stop has come while a setpoint was being sent, so the rest of its requests are left out."""


class ModbusSetpoints:
    """A `SetpointSink`. `write` only leaves the newest setpoint, for the line's thread to `send`."""

    def __init__(
        self,
        sink: SinkConfig,
        device: Device,
        is_blocked: Callable[[], bool],
        wake: Callable[[], None],
    ) -> None:
        self.device, self._sink = device, sink
        self._is_pending = self._is_stop_pending = self._is_sending = False
        self.refusal: str | None = None
        self.silence: str | None = None  # some devices answer reads, and ignore writes
        self._mapping, self._target = sink.mapping, target_of(sink.mapping)
        self._power_kw, self._safe_kw = sink.power_kw, sink.safe_kw
        self._is_blocked, self._wake = is_blocked, wake
        self._tolerance = TOLERANCE * abs(self._number(sink.power_kw))
        self._wanted_kw: float | None = None
        self._controls: Controls | None = None  # while the device is known to be armed
        self._could_not_arm = False  # though it has shown a zero, so nothing is urgent
        self._held: dict[Register, float] = {}  # the powers, as last read or written
        self._beats = 0
        self._sending_kw = sink.safe_kw
        self.tried_s = self._renewed_s = 0.0
        self._refused_s: dict[bool, float] = {}  # by whether it was a charge
        self._set_s: dict[Register, list[float]] = defaultdict(list)  # when each setting was written
        self._last_number = 0.0
        self._told: str | None = None

    def write(self, battery_kw: float) -> None:
        was_kw, self._wanted_kw = self._wanted_kw, battery_kw
        self._is_pending = True
        if was_kw not in (None, self._safe_kw) and battery_kw == self._safe_kw:
            self._is_stop_pending = True
        self._wake()

    def differs(self, battery_kw: float) -> bool:
        return self._wanted_kw is None or self._number(battery_kw) != self._number(self._wanted_kw)

    def is_due(self, now_s: float) -> bool:
        """Until the device shows a zero it is tried each second. A new stop waits for nothing."""
        waited_s = abs(now_s - self.tried_s)
        if self._could_not_arm:
            is_owed = waited_s >= HOLD_S
        else:
            is_unarmed = self._controls is None and self._wanted_kw is not None
            is_owed = self._is_pending or (is_unarmed and waited_s >= RETRY_S)
        return self._is_stop_pending or (is_owed and not self.device.requests.is_resting(now_s))

    def put_stop_first(self) -> None:
        """Call it before every request on the line, to whichever device."""
        if self._sending_kw != self._safe_kw and (self._is_stop_pending or self._is_blocked()):
            raise _StoppedError
        if self._is_stop_pending and not self._is_sending:
            self.send()

    def send(self) -> None:
        is_stop, self._is_sending = self._is_stop_pending, True
        self._is_pending = self._is_stop_pending = self._could_not_arm = False
        self.tried_s = now_s = time.time()
        self._refused_s = {way: at_s for way, at_s in self._refused_s.items() if abs(now_s - at_s) < HOLD_S}
        try:
            self._send(is_stop)
        except _StoppedError:
            self._is_stop_pending = True
            self._wake()
        except NoAnswerError as error:
            self._controls, self._could_not_arm, self.silence = None, False, str(error)
        except DeviceError as error:
            self._refused(str(error), now_s)
        else:
            self.silence, self.refusal = None, self.refusal if self._refused_s else None
        finally:
            self._is_sending, self._sending_kw = False, self._safe_kw

    def finish(self) -> None:
        """The zero that ends the agent's control. Even a silent device is tried."""
        if self._wanted_kw is None:
            return
        self._is_sending = True
        try:
            self._zero(self._located())
        except DeviceError as error:
            log.error(
                "Modbus %s %s, so the last zero is unconfirmed and it may run on", self.device.name, error
            )

    def _send(self, is_stop: bool) -> None:
        setpoint = self._located()
        if self._controls and is_stop:  # ahead of the reads below, which a slow device would make it wait for
            self._zero(setpoint)
        controls, scale = self._armed(setpoint)
        self._sending_kw = self._allowed_kw()  # only now: a pause may have come while it connected and armed
        number = self._number(self._sending_kw)
        if self._target.is_unsigned and number * self._last_number < 0:
            self._zero(setpoint)  # or the new power would run the old way until the direction was written
        self._last_number = number
        powers = setpoint.powers_for(number, scale, self._held)
        for register, value in powers.items():
            self._write_power(register, value, scale.exponent)
        codes = self._write_codes(setpoint, number)
        watched = [each for each in (controls.timer, controls.countdown) if each]
        self._renew(controls, self._verify(powers, self._tolerance * scale.per_number, codes, watched))

    def _located(self) -> SetpointRegisters:
        """It reads nothing from a device that is armed, unless that has to be discovered anew."""
        self.device.requests.open()
        if self._controls and self._controls.setpoint.is_in_place(self.device):
            return self._controls.setpoint
        self._controls = None
        setpoint = find_setpoint(self.device, self._mapping)
        if setpoint.opposite:
            with suppress(RefusedError):  # it must still be sent its zero
                self._note_powers(setpoint, self.device.read(setpoint.powers))
        return setpoint

    def _armed(self, setpoint: SetpointRegisters) -> tuple[Controls, Scale]:
        """A restart of the device can change its mode or scale, and so the meaning of a setpoint."""
        if controls := self._controls:
            readout = self.device.read(controls.state)
            if not controls.differing(readout):
                self._note_powers(setpoint, readout)
                return controls, controls.scale(readout)
        self._controls = None
        self._zero(setpoint)
        self._could_not_arm = True
        controls = find_controls(self.device, self._mapping, setpoint)
        if not controls.stops_alone:
            raise DeviceError(
                f"is not driven: if the agent died, {controls.if_agent_dies(self._sink)}; see own_watchdog"
            )
        readout = self.device.read(controls.state)
        scale = controls.scale(readout)
        self._arm(controls, controls.differing(readout))
        self._controls, self._could_not_arm = controls, False
        return controls, scale

    def _allowed_kw(self) -> float:
        """The interlock's last gate."""
        if self._wanted_kw is None or self._is_blocked() or (self._wanted_kw > 0) in self._refused_s:
            return self._safe_kw
        return self._wanted_kw

    def _refused(self, problem: str, now_s: float) -> None:
        """The device may have kept an earlier setpoint."""
        if problem != self.refusal:
            log.error("Modbus %s %s, so it is sent zero", self.device.name, problem)
        controls, self._controls = self._controls, None
        self.silence, self.refusal = None, problem
        if self._sending_kw != self._safe_kw:
            self._refused_s[self._sending_kw > 0], self._sending_kw = now_s, self._safe_kw
        if controls:
            with suppress(DeviceError):  # `send` goes on trying
                self._zero(controls.setpoint)

    def _zero(self, setpoint: SetpointRegisters) -> None:
        """The codes come only after the power, since they may put into force whatever the device holds."""
        refusals, number = [], self._number(self._safe_kw)
        powers = setpoint.powers_for(number, Scale(), self._held)
        for register, value in powers.items():
            try:
                self._write_power(register, value)
            except RefusedError as error:  # the other phases must still be stopped
                refusals.append(error)
        if refusals and not self._target.read_back:
            raise refusals[0]
        self._verify(powers, 0.0 if setpoint.is_percent else self._tolerance, {})
        self._verify({}, 0, self._write_codes(setpoint, number))
        self._last_number = number

    def _arm(self, controls: Controls, differing: dict[Register, float]) -> None:
        """The switch for remote control comes last, when the timer is known to be set."""
        self._write_settings({key: value for key, value in differing.items() if key != controls.enable})
        if controls.timer:
            self._restart_timer(controls)
        self._write_settings({key: value for key, value in differing.items() if key == controls.enable})
        if (outcome := controls.if_agent_dies(self._sink)) != self._told:
            self._told = outcome
            log.info("Modbus %s takes setpoints. If the agent dies, %s", self.device.name, outcome)

    def _write_settings(self, settings: Mapping[Register, float]) -> None:
        """They may be kept in flash, which wears out."""
        now_s = time.time()
        for register, value in settings.items():
            lately = self._set_s[register] = [
                at_s for at_s in self._set_s[register] if abs(now_s - at_s) < 3600
            ]
            if len(lately) >= SETTING_WRITES_AN_HOUR:
                raise DeviceError(f"keeps changing {register.name} back")
            self.device.write(register, value)
            lately.append(now_s)
        self._require_kept({register: (value, value) for register, value in settings.items()})

    def _write_power(self, register: Register, value: float, exponent: int = 0) -> None:
        self.device.write(register, value, exponent)
        self._held[register] = value

    def _write_codes(self, setpoint: SetpointRegisters, number: float) -> dict[Register, float]:
        """Returns those that can be read back."""
        direction = setpoint.direction_for(number)
        for register, value in (direction | setpoint.constants).items():
            self.device.write(register, value)
        return direction

    def _renew(self, controls: Controls, readout: Readout | None) -> None:
        """Only a setpoint that the device has kept is kept alive."""
        if controls.timer and self._needs_restart(controls, readout):
            self._restart_timer(controls)
        if controls.heartbeat:
            self._beats = self._beats % MAX_HEARTBEAT + 1
            self.device.write(controls.heartbeat, self._beats)

    def _needs_restart(self, controls: Controls, readout: Readout | None) -> bool:
        """The timer is written as seldom as is safe, and never if the setpoint is seen to restart it."""
        assert controls.timer
        timer_s = self._target.timer_s(self._mapping.repeat_seconds)
        if readout and not readout.is_within(controls.timer, 1, controls.timer_value):
            return True
        countdown = controls.countdown
        if readout and countdown and readout.is_within(countdown, timer_s - COUNTDOWN_SLACK_S, timer_s):
            self._renewed_s = time.time()
        return abs(time.time() - self._renewed_s) + self._mapping.repeat_seconds >= RENEWAL_SHARE * timer_s

    def _restart_timer(self, controls: Controls) -> None:
        assert controls.timer
        self.device.write(controls.timer, controls.timer_value)
        if self._target.read_back:
            self._require_kept({controls.timer: (1, controls.timer_value)})  # it may count down in place
        self._renewed_s = time.time()

    def _verify(
        self,
        powers: Mapping[Register, float],
        slack: float,
        codes: Mapping[Register, float],
        watched: Iterable[Register] = (),
    ) -> Readout | None:
        """Read back a setpoint, if the device allows that, together with the `watched` registers."""
        if not self._target.read_back:
            return None
        expected = {register: (value - slack, value + slack) for register, value in powers.items()}
        return self._require_kept(expected | {key: (value, value) for key, value in codes.items()}, watched)

    def _require_kept(
        self, expected: Mapping[Register, tuple[float, float]], watched: Iterable[Register] = ()
    ) -> Readout:
        for delay_s in (0, SETTLE_S):
            time.sleep(delay_s)
            readout = self.device.read([*expected, *watched])
            wrong = [each for each, bounds in expected.items() if not readout.is_within(each, *bounds)]
            if not wrong:
                return readout
        raise DeviceError(f"does not keep what is written to {wrong[0].name}")

    def _note_powers(self, setpoint: SetpointRegisters, readout: Readout) -> None:
        if setpoint.opposite:
            self._held = {each: readout.value(each) for each in setpoint.powers if readout.has_value(each)}

    def _number(self, battery_kw: float) -> float:
        is_float = "float" in (self._target.modbus.type or "")
        number = self._mapping.number(battery_kw, self._power_kw)
        return towards_zero(number, self._mapping.decimal_places if is_float else 0)
