"""The `[[curtailable]]` tables."""

from typing import Literal

from feedercast.config.devices import SetpointConfig
from feedercast.config.rating import Direction
from feedercast.config.section import Id, NotNegative, Positive, Section


class CurtailableConfig(Section, frozen=True):
    """Generation or load that obeys a cap. A cap is never negative, whichever way the asset's power flows."""

    id: Id  # its name in topics and files
    node: Id  # the node that meters this asset alone
    direction: Direction  # "export" for generation, and "import" for a load
    # "grid_limit" has a local loop move the cap with the live flow; "setpoint" holds one for the half-hour
    control: Literal["grid_limit", "setpoint"] = "grid_limit"
    power_kw: Positive | None = None  # the most that it generates or draws; a mapped cap needs it
    # the cap in a pause, or once the agent is gone; by default 0, but a mapped cap must state it
    safe_kw: NotNegative | None = None
    shadow: bool = False  # publish its caps only on `out/shadow_cap`, and command nothing
    upstream: tuple[Id, ...] = ()  # nodes with their own meters that its power also flows through
    # where to write the cap; without it, something must follow `out/cap`
    setpoint: SetpointConfig | None = None

    def __post_init__(self) -> None:
        for key in ("power_kw", "safe_kw"):
            if self.setpoint and getattr(self, key) is None:
                raise ValueError(f"{key}: missing, and needed where the gateway writes the cap")
        if self.power_kw is not None and (self.safe_kw or 0) > self.power_kw:
            raise ValueError(f"safe_kw: {self.safe_kw} is above power_kw, {self.power_kw}")

    @property
    def sign(self) -> int:
        """Of its own power in a node's flow."""
        return 1 if self.direction == "import" else -1
