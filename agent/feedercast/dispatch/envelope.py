"""What may a battery do now? Its envelope: the power that each priority leaves to those below it.

The priorities are physics, ratings, orders and the reserve. The plan, its refinement and the guard all read
them here, and the name of the one that binds is the command's reason.

A limit also has a claim on later half-hours. In each one t of a scenario, the limits allow a range of power,
lowest[t] <= b <= highest[t]. No policy keeps more energy than the one that runs at highest[t], nor more room
than the one at lowest[t]. So with stored(b) the energy that a half-hour at b adds, they can be held from the
end of t - 1 only if

    least[t-1] = clip(least[t] - stored(highest[t]), 0, usable)  <=  energy
    most[t-1]  = clip(most[t] - stored(lowest[t]), 0, usable)    >=  energy

Neither policy needs foresight, so a local loop can do what these bounds assume.
"""

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from feedercast.dispatch.battery import Battery
from feedercast.dispatch.constraints import Constraint
from feedercast.dispatch.loop import reconciled
from feedercast.dispatch.tuning import TUNING
from feedercast.outputs import Margin
from feedercast.slots import DAY_STEPS, STEP_HOURS, Floats

LEAST_HOURS = 1 / 12  # a need at the half-hour's end is not met by a burst in its last minutes


class Range(NamedTuple):
    """Of power, with what sets each end, in an operator's words."""

    lowest_kw: float = -math.inf
    highest_kw: float = math.inf
    below: str = ""
    above: str = ""

    def clip(self, kw: float) -> float:
        return min(max(kw, self.lowest_kw), self.highest_kw)

    def within(self, lowest_kw: float = -math.inf, highest_kw: float = math.inf, name: str = "") -> "Range":
        """As far as it can be, since what came before has priority."""
        lowest_kw, highest_kw = self.clip(lowest_kw), self.clip(max(highest_kw, lowest_kw))
        below = name if lowest_kw > self.lowest_kw else self.below
        return Range(lowest_kw, highest_kw, below, name if highest_kw < self.highest_kw else self.above)

    def towards(self, sign: int, most_kw: float, name: str = "") -> "Range":
        """With at most so much charging (`sign` 1) or discharging (-1)."""
        return self.within(highest_kw=most_kw, name=name) if sign > 0 else self.within(-most_kw, name=name)

    def forced_kw(self, sign: int) -> float:
        """The charging or discharging that it calls for; negative if it leaves some the other way."""
        return self.lowest_kw if sign > 0 else -self.highest_kw


class Backup(NamedTuple):
    """The relief that is asked of a battery that can't be counted on."""

    after_kw: float  # of overload, which the others can relieve
    share: float  # of the rest


class Duty(NamedTuple):
    """A battery's part in a constraint. Each share is its kW for each kW of room at the node."""

    limit: Constraint
    share: float  # over the horizon, by the sizes of the batteries that the node carries
    charge_share: float  # now, by what each of them can do in this half-hour
    discharge_share: float
    is_seen: bool  # by a local loop, which holds it as the load comes
    backup: Backup | None = None

    def most_kw(self, room_kw: float) -> float:
        """The power towards the limit that this much room allows. It is negative in an overload."""
        if math.isinf(room_kw):
            return room_kw
        if self.backup and room_kw < 0:
            return self.backup.share * min(room_kw + self.backup.after_kw, 0.0)
        return room_kw * (self.charge_share if self.limit.sign * room_kw > 0 else self.discharge_share)


class Need(NamedTuple):
    """The bounds on energy above, in the stressed scenarios."""

    lowest_kw: Floats  # [scenarios]: the range of power in this half-hour
    highest_kw: Floats
    least_kwh: Floats  # [steps, scenarios], at each half-hour's end
    most_kwh: Floats

    def but_for(self, chance: float) -> tuple[Floats, Floats]:
        """[steps]. Where both can't be had, the level at which as many scenarios lack charge as lack room."""
        least_kwh, most_kwh = -np.sort(-self.least_kwh), np.sort(self.most_kwh)
        count = most_kwh.shape[1]
        ranks = np.clip((least_kwh > most_kwh).sum(axis=1), int(chance * count), count - 1)
        least_kwh, most_kwh = (kwh[np.arange(len(kwh)), ranks] for kwh in (least_kwh, most_kwh))
        return np.minimum(least_kwh, most_kwh), most_kwh


@dataclass(frozen=True)
class Envelope:
    battery: Battery  # now
    duties: Sequence[Duty]  # ratings first
    hours: float = STEP_HOURS  # that are left of this half-hour
    reserve_kwh: Floats | None = None  # at each half-hour's end
    is_barred: bool = False  # from charging at all, as while a meter is faulty

    @property
    def risk(self) -> float:
        return self.battery.settings.risk

    @cached_property
    def in_reach(self) -> list[Duty]:
        """Those that could bind in any scenario."""
        power_kw = self.battery.settings.power_kw
        return [each for each in self.duties if each.share * each.limit.least_room_kw < power_kw]

    @cached_property
    def _ratings(self) -> list[Duty]:
        return [each for each in self.in_reach if each.limit.rank == "rating"]

    @cached_property
    def need(self) -> Need:
        """Of all the limits."""
        return _need(self.battery, self.in_reach)

    @cached_property
    def rating_need(self) -> Need:
        has_orders = len(self._ratings) < len(self.in_reach)
        return _need(self.battery, self._ratings) if has_orders else self.need

    @cached_property
    def kept_kwh(self) -> tuple[Floats, Floats]:
        """[steps]: the least and the most charge that leave the limits what they may need."""
        least_kwh, most_kwh = self.need.but_for(TUNING.uncovered_share * self.risk)
        if self.rating_need is self.need:
            return least_kwh, most_kwh
        return least_kwh.clip(*self.rating_kwh), most_kwh.clip(*self.rating_kwh)

    @cached_property
    def rating_kwh(self) -> tuple[Floats, Floats]:
        """The same for the ratings alone. An order gives way to these, so they cover no more than `risk`."""
        return self.rating_need.but_for(self.risk)

    @cached_property
    def ready(self) -> Range:
        """The powers that end this half-hour with the charge and the room that the limits may need."""
        return self._ending_within(*self.kept_kwh)

    @cached_property
    def spare_kwh(self) -> float:
        """What lies above the reserve, counting on a refill at full power for one that is still to come."""
        battery = self.battery
        if self.reserve_kwh is None:
            return math.inf
        refill_kwh = np.arange(DAY_STEPS) * battery.max_charge_kw * battery.efficiency_in * STEP_HOURS
        return battery.energy_kwh - float((self.reserve_kwh - refill_kwh).max())

    @cached_property
    def allowed(self) -> Range:
        """The guard's range: within physics, harmless at the outermost load, and against a live overload.

        Where a loop sees a node, its bound does that, so the battery may go as far as the limits need.
        An order gives way to what the ratings need.
        """
        lowest_kw, highest_kw = (self.battery.reachable_kw(sign * math.inf, self.hours) for sign in (-1, 1))
        allowed = Range(lowest_kw, highest_kw)
        if self.is_barred:
            allowed = allowed.within(highest_kw=0.0)
        for rank in ("rating", "order"):
            duties = [each for each in self.duties if each.limit.rank == rank]
            for duty in duties:
                limit, most_kw = duty.limit, duty.most_kw(duty.limit.safe_kw())
                if duty.is_seen and limit.outermost_kw[0] < math.inf:
                    most_kw = max(most_kw, self.ready.forced_kw(limit.sign))
                allowed = allowed.towards(limit.sign, self._for_ratings_kw(duty, most_kw), limit.in_words())
            for duty in duties:
                limit = duty.limit
                if not duty.is_seen and limit.live_kw > limit.present_kw:
                    most_kw = self._for_ratings_kw(duty, duty.most_kw(limit.present_kw - limit.live_kw))
                    allowed = allowed.towards(limit.sign, most_kw, limit.in_words())
        return allowed

    def later_kw(self, sign: int) -> Floats:
        """[steps]: the charging or discharging that the guard can be counted on to allow in each half-hour.

        A plan that counted on more would put off its recharging to a time at which it is then refused.
        Orders count only if there is no rating to which they might have to give way.
        """
        most_kw = np.full(
            DAY_STEPS, self.battery.max_charge_kw if sign > 0 else self.battery.max_discharge_kw
        )
        for duty in self._ratings or self.in_reach:
            if duty.limit.sign == sign and not duty.is_seen:
                most_kw = np.minimum(most_kw, duty.share * duty.limit.safe_room_kw)
        return most_kw

    def unseen_room_kw(self, sign: int) -> float:
        """The charging or discharging that fits at every node that no loop sees."""
        unseen = (each for each in self.duties if each.limit.sign == sign and not each.is_seen)
        return min((each.most_kw(each.limit.safe_kw()) for each in unseen), default=math.inf)

    def free(self) -> tuple[Margin, Margin]:
        """What a further order could have now, to lower import and to lower export."""
        battery, need, (least_kwh, most_kwh) = self.battery, self.need, self.kept_kwh
        rank = int(TUNING.uncovered_share * self.risk * len(need.lowest_kw))
        lowest_kw = float(np.sort(need.lowest_kw)[-1 - rank])
        highest_kw = float(np.sort(need.highest_kw)[rank])
        kept_kwh = max(float(least_kwh[0]), 0.0 if self.reserve_kwh is None else float(self.reserve_kwh[0]))
        after_kwh = battery.energy_kwh + float(stored_kwh(battery, np.array(min(highest_kw, 0))))
        out_kwh = max(after_kwh - kept_kwh, 0) * battery.efficiency_out
        after_kwh = battery.energy_kwh + float(stored_kwh(battery, np.array(max(lowest_kw, 0))))
        in_kwh = max(float(most_kwh[0]) - after_kwh, 0) / battery.efficiency_in
        out_kw = min(battery.max_discharge_kw + min(highest_kw, 0), -lowest_kw, out_kwh / STEP_HOURS)
        in_kw = min(battery.reachable_kw(math.inf) - max(lowest_kw, 0), highest_kw, in_kwh / STEP_HOURS)
        return Margin(max(0.0, out_kw), out_kwh), Margin(max(0.0, in_kw), in_kwh)

    def power_to_kw(self, energy_kwh: float) -> float:
        """That ends this half-hour with so much in store."""
        battery = self.battery
        stored_kw = (energy_kwh - battery.energy_kwh) / max(self.hours, LEAST_HOURS)
        return stored_kw / battery.efficiency_in if stored_kw > 0 else stored_kw * battery.efficiency_out

    def _ending_within(self, least_kwh: Floats, most_kwh: Floats) -> Range:
        return Range(
            self.power_to_kw(float(least_kwh[0])) if least_kwh[0] > 0 else -math.inf,
            self.power_to_kw(float(most_kwh[0])) if most_kwh[0] < self.battery.usable_kwh else math.inf,
        )

    def _for_ratings_kw(self, duty: Duty, most_kw: float) -> float:
        """An order's bound on power, raised to what the ratings call for in that direction."""
        if duty.limit.rank == "rating":
            return most_kw
        sign = duty.limit.sign
        opposed = (each for each in self._ratings if each.limit.sign != sign)
        reliefs_kw = (-each.most_kw(float(each.limit.room_kw(self.risk)[0])) for each in opposed)
        return max(most_kw, self._ending_within(*self.rating_kwh).forced_kw(sign), *reliefs_kw)


def stored_kwh(battery: Battery, wanted_kw: Floats, hours: float = STEP_HOURS) -> Floats:
    """What so long adds to the store, within the battery's power but whatever it holds."""
    power_kw = wanted_kw.clip(-battery.max_discharge_kw, battery.max_charge_kw)
    return np.asarray(hours * np.minimum(power_kw * battery.efficiency_in, power_kw / battery.efficiency_out))


def power_ranges_kw(
    duties: Iterable[Duty], room_kw: Callable[[Constraint], Floats], shape: tuple[int, ...]
) -> tuple[Floats, Floats]:
    """The lowest and the highest power that these limits allow, given each one's room. Ratings come first."""
    by_rank = {rank: {sign: np.full(shape, math.inf) for sign in (-1, 1)} for rank in ("order", "rating")}
    for duty in duties:
        most_kw = by_rank[duty.limit.rank]
        most_kw[duty.limit.sign] = np.minimum(most_kw[duty.limit.sign], duty.share * room_kw(duty.limit))
    ordered_kw, rated_kw = (reconciled(-each[-1], each[1]) for each in by_rank.values())
    return ordered_kw[0].clip(*rated_kw), ordered_kw[1].clip(*rated_kw)


def _need(battery: Battery, duties: Sequence[Duty]) -> Need:
    """A charge curve slows the gain as the need nears the top."""
    count = len(duties[0].limit.stressed_kw) if duties else 1
    usable_kwh, taper = battery.usable_kwh, battery.taper()
    lowest_kw, highest_kw = power_ranges_kw(
        duties, lambda limit: (limit.limit_kw[:DAY_STEPS] - limit.stressed_kw).T, (DAY_STEPS, count)
    )
    gain_kwh = stored_kwh(battery, np.stack([highest_kw, lowest_kw], axis=1))
    bounds_kwh = np.empty_like(gain_kwh)
    bounds_kwh[:] = [[0.0], [usable_kwh]]
    is_bound = (highest_kw < 0).any(axis=1) | (lowest_kw > 0).any(axis=1)
    for step in range(int(np.flatnonzero(is_bound).max(initial=0)), 0, -1):
        if taper:
            accepted_kwh = stored_kwh(battery, taper[0] - taper[1] * bounds_kwh[step, 0])
            gain_kwh[step, 0] = np.minimum(gain_kwh[step, 0], accepted_kwh)
        bounds_kwh[step - 1] = np.minimum(np.maximum(bounds_kwh[step] - gain_kwh[step], 0), usable_kwh)
    return Need(lowest_kw[0], highest_kw[0], bounds_kwh[:, 0], bounds_kwh[:, 1])
