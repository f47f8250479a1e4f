"""The steps of the test, in order. It reads no clock, and writes nothing: it only says what to ask for.

Nothing about the equipment is taken on trust. The first step is small, and fits the headroom whichever way
the battery turns out to move. Later ones are corrected for what that showed. A step ends at once if the
battery runs far beyond it, and the whole test does if a limit is passed or a signal is lost.
"""

import math
from collections.abc import Callable, Generator
from dataclasses import dataclass, field
from typing import NamedTuple

from feedercast.devices.step_test.recording import Recording
from feedercast.equipment.observation import MAX_LAG_S, Range

# Shares of the battery's power.
FIRST_STEPS = (0.08, 0.25)  # the second is for an inverter that ignores the first
FULL_STEP = 0.5
BLIND_STEP = 0.25  # where a limit has no fast meter
MOVED, STEADY = 0.015, 0.01
RUNAWAY = 3  # times the step

HEADROOM_SHARE = 0.8  # that a step may take
SOC_MARGIN = 0.02
ROUNDS = 2  # of a step each way and back
SIGNALS_S = 30  # for every signal to come
LONGEST_STEP_S = 420  # at the slowest ramp, 10% a minute, after the longest dead time
WATCHDOG_SLACK_S = 20

Steps = Generator[float | None, None, None]  # each setpoint in turn; None asks for nothing to be written


class StoppedError(Exception):
    """The test can't go on. The text says why, as a clause."""


class Edge(NamedTuple):
    start_s: float
    end_s: float  # when the battery and the meters had settled
    from_kw: float  # setpoints
    to_kw: float


@dataclass
class Outcome:
    edges: list[Edge] = field(default_factory=list)
    has_moved: bool = False
    has_run_away: bool = False  # from the first step, so there were no more
    untested: list[str] = field(default_factory=list)  # each a clause
    silent_s: float | None = None  # for how long nothing was written
    has_reverted: bool = False
    stopped_because: str | None = None


class Procedure:
    """`limits` gives the least and the most that a node may carry now. `watchdog_s` is what is expected.

    Where a node has no fast meter, `unseen_load` gives the load to allow for, or None if that is not known.
    """

    def __init__(
        self,
        recording: Recording,
        limits: Callable[[str], Range],
        unseen_load: Callable[[str], Range | None],
        watchdog_s: float,
        say: Callable[[str], None],
    ) -> None:
        self.outcome, self.is_over = Outcome(), False
        self._recording, self._limits, self._watchdog_s, self._say = recording, limits, watchdog_s, say
        self._power_kw, self._now_s, self._setpoint_kw = recording.battery.power_kw, 0.0, 0.0
        self._unseen_load = unseen_load
        self._gain = 1.0  # of the power against the setpoint, as first measured
        self._steps = self._all_steps()

    @property
    def settle_s(self) -> float:
        """The span over which a level is measured."""
        return max(4, 2 * self._recording.interval_s)

    def setpoint_kw(self, now_s: float) -> float | None:
        """Call it at every turn. It is 0 once the test is over."""
        self._now_s = now_s
        try:
            return next(self._steps)
        except StoppedError as error:
            self.stop(str(error))
        except StopIteration:
            self.is_over = True
        return 0.0

    def stop(self, because: str) -> None:
        if not self.is_over:
            self.outcome.stopped_because, self.is_over = because, True
            self._steps.close()

    def _all_steps(self) -> Steps:
        yield from self._await_signals()
        yield from self._first_step()
        if not self.outcome.has_moved or self.outcome.has_run_away:
            return
        for direction in (1, -1) * ROUNDS:
            if size_kw := self._size_kw(direction, FULL_STEP):
                self._say(f"{'Charging' if direction > 0 else 'Discharging'} at {size_kw:.1f} kW")
                yield from self._step_to(direction * size_kw / self._gain)
                yield from self._step_to(0.0)
            elif (clause := _no_room(direction)) not in self.outcome.untested:
                self.outcome.untested.append(clause)
        yield from self._fall_silent()

    def _await_signals(self) -> Steps:
        recording, until_s = self._recording, self._now_s + SIGNALS_S + 3 * self._recording.interval_s
        while (self._missing() or self._unknown_nodes()) and self._now_s < until_s:
            yield 0.0
        self._say("Measuring the battery at rest")
        yield from self._hold(0.0, self._now_s, expects_move=False)
        if abs(rest_kw := recording.power.values_kw[-1]) > FIRST_STEPS[0] * self._power_kw:
            raise StoppedError(f"the battery runs at {rest_kw:+.1f} kW under a setpoint of 0")

    def _first_step(self) -> Steps:
        power, direction = self._recording.power, -1 if self._can_move(-1) else 1
        for share in FIRST_STEPS:
            size_kw = min(share * self._power_kw, self._headroom_kw(1), self._headroom_kw(-1))
            if size_kw < FIRST_STEPS[0] * self._power_kw or not self._can_move(direction):
                raise StoppedError(
                    "the limits leave too little room for a step both ways; try at a quieter time"
                )
            self._say(f"Asking for {direction * size_kw:+.1f} kW, to find the sign and the scale")
            rest_kw = power.values_kw[-1]
            yield from self._step_to(direction * size_kw)
            moved_kw = power.values_kw[-1] - rest_kw
            self.outcome.has_moved = abs(moved_kw) >= MOVED * self._power_kw
            if self.outcome.has_moved:
                self._gain = moved_kw / (direction * size_kw)
                self.outcome.has_run_away = abs(self._gain) > RUNAWAY
            yield from self._step_to(0.0, expects_move=self.outcome.has_moved)
            if self.outcome.has_moved:
                # Too little power may be the reading's fault, so no setpoint is raised for it.
                self._gain = math.copysign(max(abs(self._gain), 1), self._gain)
                return
            self.outcome.edges.clear()

    def _fall_silent(self) -> Steps:
        direction = max((-1, 1), key=lambda each: self._size_kw(each, BLIND_STEP))
        if not (size_kw := self._size_kw(direction, BLIND_STEP)):
            self.outcome.untested.append("the watchdog, for want of room")
            return
        power = self._recording.power
        rest_kw = power.values_kw[-1]
        yield from self._step_to(direction * size_kw / self._gain)
        self._say(f"Writing nothing, to see whether the inverter stops within {self._watchdog_s:.0f} s")
        start_s, running_kw = self._now_s, power.values_kw[-1]
        while self._now_s - start_s < self._watchdog_s + WATCHDOG_SLACK_S + self.settle_s:
            self._check_safety()
            if abs(power.values_kw[-1] - rest_kw) < abs(running_kw - rest_kw) / 4:
                self.outcome.has_reverted = True
                break
            yield None
        self.outcome.silent_s = self._now_s - start_s
        yield from self._hold(0.0, self._now_s, expects_move=not self.outcome.has_reverted)

    # One step

    def _step_to(self, setpoint_kw: float, expects_move: bool = True) -> Steps:
        start_s, from_kw = self._now_s, self._setpoint_kw
        yield from self._hold(setpoint_kw, start_s, expects_move)
        self.outcome.edges.append(Edge(start_s, self._now_s, from_kw, setpoint_kw))

    def _hold(self, setpoint_kw: float, start_s: float, expects_move: bool) -> Steps:
        """Until the power has moved and then kept still, for long enough that the meters have too."""
        self._setpoint_kw = setpoint_kw
        self._recording.setpoints.add(start_s, setpoint_kw)
        self._check_safety()
        power, still_s = self._recording.power, 2 * self.settle_s
        before_kw = power.values_kw[-1]
        while (age_s := self._now_s - start_s) < LONGEST_STEP_S:
            self._check_safety()
            if setpoint_kw and abs(power.values_kw[-1]) > RUNAWAY * abs(setpoint_kw * self._gain):
                return
            recent_kw = power.between(self._now_s - still_s, self._now_s)
            moved_kw = abs(power.values_kw[-1] - before_kw)
            is_still = max(recent_kw) - min(recent_kw) <= STEADY * self._power_kw + moved_kw / 50
            has_moved = moved_kw >= MOVED * self._power_kw
            if (
                is_still
                and age_s >= still_s
                and (has_moved or not expects_move or age_s > MAX_LAG_S + still_s)
            ):
                return
            yield setpoint_kw
        raise StoppedError(f"the battery's power did not settle within {LONGEST_STEP_S} s")

    # What is safe

    def _missing(self) -> list[str]:
        recording = self._recording
        needed = (*recording.flows, recording.inverter.soc)
        return [each.source.name for each in needed if not recording.latest.parts([each], self._now_s)]

    def _unknown_nodes(self) -> list[str]:
        """Those with a limit whose load is not known at all."""
        limited = (node for node in self._recording.shares if self._limits(node) != Range())
        return [node for node in limited if self._flow(node) is None and node not in self._recording.meters]

    def _flow(self, node: str) -> Range | None:
        recording = self._recording
        if node not in recording.meters:
            return self._unseen_load(node)
        flow_kw = recording.total_kw(recording.meters[node], self._now_s)
        return None if flow_kw is None else Range(flow_kw, flow_kw)

    def _check_safety(self) -> None:
        if missing := self._missing():
            raise StoppedError(f"no fresh value comes from {missing[0]}; try `feedercast check --live`")
        if unknown := self._unknown_nodes():
            raise StoppedError(
                f"the headroom at {unknown[0]} is not known, as it has no sound reading from the last hour; "
                f"let the agent take one, or measure the load and pass --load {unknown[0]}=KW"
            )
        if not self._setpoint_kw:
            return
        for node, share in self._recording.shares.items():
            flows_kw, limits = self._flow(node) or (), self._limits(node)
            is_seen = node in self._recording.meters
            step_kw = 0.0 if is_seen else share * self._setpoint_kw * self._gain
            for flow_kw in (kw + step_kw for kw in flows_kw if not limits.holds(kw + step_kw)):
                reading = f"{node} {'read' if is_seen else 'could reach'} {flow_kw:.1f} kW"
                raise StoppedError(f"{reading}, past its limit of {limits.nearest_kw(flow_kw):g} kW")

    def _can_move(self, direction: int) -> bool:
        recording = self._recording
        soc = recording.latest.values[recording.inverter.soc].value
        return recording.battery.has_room(direction, soc + direction * SOC_MARGIN)

    def _headroom_kw(self, direction: int) -> float:
        """A meter may be turned, so any export might be import."""
        recording, rooms_kw = self._recording, [math.inf]
        for node, share in recording.shares.items():
            limits = self._limits(node)
            limit_kw = limits.high_kw if direction > 0 else -limits.low_kw
            if limit_kw == math.inf:
                continue
            flow = self._flow(node) or Range()
            used_kw = max(map(abs, flow)) if direction > 0 else -flow.low_kw
            rooms_kw.append(HEADROOM_SHARE * (limit_kw - used_kw) / share)
            if node not in recording.meters:
                rooms_kw.append(BLIND_STEP * self._power_kw)
        return min(rooms_kw)

    def _size_kw(self, direction: int, share: float) -> float:
        """0 if there is no room for a step that could be measured."""
        recording = self._recording
        derated_kw = None
        if limit := recording.inverter.limit(direction):
            derated_kw = recording.latest.limit_kw(limit, self._now_s) or 0.0
        # If the power moves against the setpoint, it is not yet known which of the two is true.
        ways = (direction,) if self._gain > 0 else (1, -1)
        rooms_kw = [self._headroom_kw(each) if self._can_move(each) else 0.0 for each in ways]
        size_kw = min(share * self._power_kw, *rooms_kw, recording.battery.most_kw(direction, derated_kw))
        return size_kw if size_kw >= FIRST_STEPS[0] * self._power_kw else 0.0


def _no_room(direction: int) -> str:
    return f"{'charging' if direction > 0 else 'discharging'}, as the charge or a limit left no room"
