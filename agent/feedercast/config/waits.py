"""How long a site waits for things. The core takes these numbers, and never asks which clock it is on."""

from msgspec import Struct

from feedercast.slots import STEP_S


class Waits(Struct, frozen=True):
    grace_s: float  # for a half-hour's measurements, after its end
    overdue_s: float = 120  # past its usual time, a battery's report is missing and not merely slow
    routine_plan_s: float = 0  # before a plan within the half-hour that is not urgent
    least_gap_s: float = 2  # between two plans
    urgent_gap_s: float = 10  # the longest that a resume or an order waits after the last plan
    resolution_s: int = 1  # a command can change only at multiples of it


# For time that stands still between boundaries: what is urgent is done at once, and the rest at the next one.
STEPPED = Waits(
    grace_s=0, overdue_s=0, routine_plan_s=STEP_S, least_gap_s=0, urgent_gap_s=0, resolution_s=STEP_S
)
