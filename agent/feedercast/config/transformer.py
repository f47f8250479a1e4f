"""The `[nodes.transformer]` table."""

from typing import Annotated, Literal

from msgspec import Meta

from feedercast.config.section import Positive, Section

LEAST_OIL_C, MOST_OIL_C = -60, 200  # a reading beyond these is a fault of its sensor
MOST_MARGIN_K = 30

Limit = Annotated[float, Meta(ge=40, le=200)]
Rise = Annotated[float, Meta(ge=1, le=100)]
Exponent = Annotated[float, Meta(ge=0.5, le=2)]
Minutes = Annotated[float, Meta(ge=1, le=600)]
Constant = Annotated[float, Meta(ge=0.1, le=3)]


class TransformerConfig(Section, frozen=True):
    """The defaults are IEC 60076-7's, for an ONAN distribution transformer under normal cyclic loading."""

    max_hot_spot_c: Limit = 120.0  # past any of these three limits it is overloaded
    max_top_oil_c: Limit = 105.0  # at the top of the tank
    max_load_pu: Annotated[float, Meta(ge=0.5, le=3)] = 1.5  # the current, in times the nameplate's
    enclosure_k: Annotated[float, Meta(ge=0, le=40)] = 0.0  # added to the outside temperature
    ambient_c: Annotated[float, Meta(ge=-50, le=60)] = 30.0  # outside, when there is no temperature
    # how far under its two temperatures the assets keep it
    margin_k: Annotated[float, Meta(ge=0.1, le=MOST_MARGIN_K)] = 0.1
    # a flow for the assets to keep it to; without this, they keep it within its temperatures
    fixed_limit_kw: Positive | None = None
    has_sensor: bool = False  # its top oil is sent on `in/top_oil/<node>`; not needed with `[[top_oil]]`
    # the most by which a sound sensor may lower the top oil's estimate; it may always raise it
    sensor_trust_k: Annotated[float, Meta(ge=0, le=40)] = 0.0
    paper: Literal["ordinary", "upgraded"] = "ordinary"  # the insulation, for the loss of life
    top_oil_rise_k: Rise = 55.0  # over the ambient, at rated load
    hot_spot_rise_k: Rise = 23.0  # over the top oil, at rated load, with the hot-spot factor
    loss_ratio: Annotated[float, Meta(ge=1, le=1000)] = 5.0  # load loss over no-load loss
    oil_exponent: Exponent = 0.8  # the standard's x
    winding_exponent: Exponent = 1.6  # the standard's y
    oil_minutes: Minutes = 180.0  # the oil's time constant
    winding_minutes: Minutes = 4.0  # the winding's time constant
    k11: Constant = 1.0  # the standard's; 0.5 for a power transformer
    k21: Annotated[float, Meta(ge=1, le=3)] = 1.0  # likewise; 2 for a power transformer
    k22: Constant = 2.0  # likewise

    def __post_init__(self) -> None:
        unloaded_rise_k = self.top_oil_rise_k / (1 + self.loss_ratio) ** self.oil_exponent
        unloaded_c = self.ambient_c + self.enclosure_k + unloaded_rise_k
        for key in ("max_hot_spot_c", "max_top_oil_c"):
            if getattr(self, key) <= unloaded_c + 1 + self.margin_k:
                raise ValueError(f"{key}: with no load at all, it reaches {unloaded_c:.0f} °C at ambient_c")
