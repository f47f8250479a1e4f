"""The constants of dispatch that were found by trial on real feeders. The rest follow from a method."""

from msgspec import Struct


class Tuning(Struct, frozen=True):
    scenarios: int = 400  # two in the finest bin of a peak's cost
    setpoint_scenarios: int = 1000  # setpoints against a peak rest on small chances, which need more draws
    # Ratings are passed on the days that a forecast gets most wrong, so for keeping charge and room its
    # errors are taken to be this much larger. Below 1.3, overload was lost that could have been removed.
    stress: float = 1.4
    uncovered_share: float = 0.6  # of `risk`: the share of those scenarios that may be left short
    missed_share: float = 1.5  # of `risk`: of the energy spent on an objective, what a limit may miss later
    # A load above its forecast tends to stay there, so later decisions let this much of the error through.
    followed_share: float = 0.8
    worst_day_weight: float = 2.0  # more gains little on the worst days, and costs the ordinary ones
    planned_chance: float = 0.5  # of the scenarios: a loop's plan keeps what the limits need in the rest
    missed_per_kwh: float = 5.0  # in kW of peak: the cost of charge that a limit needs and does not find
    cooling_chance: float = 0.2  # a transformer is cooled ahead if this share of its scenarios need it,
    least_cooling_kept: float = 0.2  # but not so early that less than this of the cooling would be left
    covered_chance: float = 0.75  # with less, the risk that is left would raise an alarm with no battery


TUNING = Tuning()
