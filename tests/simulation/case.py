"""What one run is made of: a site, a span of time and a list of faults."""

import json
from dataclasses import dataclass
from typing import NamedTuple

from feedercast_sim.simulation.plant import IDEAL, Dynamics

MINUTE_S, HOUR_S, DAY_S = 60, 3600, 86_400
MIDNIGHT_S = 1_737_936_000  # Monday 27 January 2025, in London
HISTORY_DAYS = 14

SITE_ID, NODE, UPSTREAM = "sim", "substation", "primary"
IN, OUT = f"feedercast/{SITE_ID}/in/", f"feedercast/{SITE_ID}/out/"
METER_TOPIC, INVERTER_TOPIC, SETPOINT_TOPIC = "meter/", "inverter/state", "inverter/set"
RATING_KW, POWER_KW, CAPACITY_KWH = 330, 40, 100
SOC_MIN, SOC_MAX, ROUND_TRIP = 0.1, 0.9, 0.88
UPSTREAM_SHARE, UPSTREAM_RATING_KW = 2.0, 650
SMALL_BATTERY, SMALL_KW, SMALL_KWH = "small", 1, 2.5
CHARGER, CHARGER_NODE, CHARGER_SHARE = "charger", "hub", 0.002

# The fields of a site that are also keys of its `[battery]`.
BATTERY_FIELDS = """control objective peak_goal metered shadow wear_per_kwh risk reserve_soc
    import_limit_kw export_limit_kw max_charge_kw max_discharge_kw""".split()  # noqa: SIM905
# Each states the same limit in January.
RATING_FORMS = {
    "kw": lambda kw: f"rating_kw = {kw}",
    "kva": lambda kw: f"rating_kva = {kw / 0.8}\npower_factor = 0.8\nexport_rating_kva = 400",
    "amps": lambda kw: f"rating_amps = {kw * 4}\nvoltage_v = 250\nphases = 1\npower_factor = 1",
    "season": lambda kw: f"rating_kw = 250\nseasons = [{{months = [12, 1, 2], rating_kw = {kw}}}]",
    "transformer": lambda kw: f"rating_kw = {kw}\ntransformer = {{max_load_pu = 1.0}}",
    "oil_sensor": lambda kw: f"rating_kw = {kw}\ntransformer = {{max_load_pu = 1.0, has_sensor = true}}",
}
_RATES = 'import_per_kwh = 0.1\nrates = [{hours = "16:00-21:00", import_per_kwh = 0.4}]'
TARIFFS = {
    "rates": _RATES,
    "demand": f'{_RATES}\nexport_per_kwh = 0.05\ndemand_per_kw = 0.3\ndemand_period = "day"',
    "messages": "",
}


@dataclass(frozen=True)
class Site:
    """The config, and how the devices behave when nothing is wrong with them."""

    is_fleet: bool = False
    control: str = "grid_limit"
    objective: str = "peak"
    metered: bool = False
    shadow: bool = False
    has_feeders: bool = False  # the battery's node is the sum of two
    has_upstream: bool = False  # a rated node that carries its load and as much again
    has_small_assets: bool = False  # see `small_assets.py`
    solar_kw: float = 0  # at noon on a clear day
    grace_s: int = 60
    rating_kw: float = RATING_KW
    rating_form: str = "kw"  # how the config states it; a key of `RATING_FORMS`
    import_limit_kw: float | None = None
    export_limit_kw: float | None = None
    max_charge_kw: float = POWER_KW
    max_discharge_kw: float = POWER_KW
    risk: float = 0.05
    peak_goal: str = "lowest"
    reserve_soc: float | None = None
    tariff: str = "rates"  # a key of `TARIFFS`
    battery_keys: tuple[str, ...] = ()  # lines of the config that no invariant needs to know
    forecast_keys: tuple[str, ...] = ()
    services: tuple[str, ...] = ()  # the topics on which series come
    wear_per_kwh: float = 0.0
    excluded_day: int = 0  # of January, or none; an edit that the models depend on
    fast_s: int = 0  # the interval of mapped meters and a mapped inverter; 0 for an outside controller
    dynamics: Dynamics = IDEAL  # of a mapped inverter
    has_phases: bool = False  # a mapped meter gives three
    reading_s: int = 1800
    meter_late_s: int = 2
    report_s: int = 1800
    report_phase_s: int = 0
    battery_late_s: int = 1
    learning_s: float = 0.2  # how long the gateway takes to learn one day of one node

    @property
    def shares(self):
        """Of the load, by metered node."""
        shares = {"north": 0.6, "south": 0.4} if self.has_feeders else {NODE: 1.0}
        if self.has_upstream:
            shares[UPSTREAM] = UPSTREAM_SHARE
        if self.has_small_assets:
            shares[CHARGER_NODE] = CHARGER_SHARE
        return shares

    @property
    def response_s(self):
        """How long the inverter itself takes to stop from full power."""
        return self.dynamics.dead_s + 1 / self.dynamics.ramp_per_s

    def sees_battery(self, node):
        return self.metered and node not in ("south", CHARGER_NODE)

    def as_first_learned(self):
        """With only what its first models depend on, so that sites can share them."""
        return Site(
            is_fleet=self.is_fleet,
            has_feeders=self.has_feeders,
            has_upstream=self.has_upstream,
            has_small_assets=self.has_small_assets,
            solar_kw=self.solar_kw,
        )

    def toml(self, has_battery=True):
        day = f"2025-01-{self.excluded_day:02}"
        exclude = f"exclude = [{{from = {day}, to = {day}}}]" if self.excluded_day else ""
        tables = [f'[site]\nid = "{SITE_ID}"\ntimezone = "Europe/London"\ngrace_seconds = {self.grace_s}']
        tables += ["[forecast]", *self.forecast_keys]
        tables += [f'[[nodes]]\nid = "{NODE}"', RATING_FORMS[self.rating_form](self.rating_kw), exclude]
        if self.has_feeders:
            tables.append('sum_of = ["north", "south"]\n[[nodes]]\nid = "north"\n[[nodes]]\nid = "south"')
        if self.has_upstream:
            tables.append(f'[[nodes]]\nid = "{UPSTREAM}"\nrating_kw = {UPSTREAM_RATING_KW}')
        if self.has_small_assets:
            tables.append(f'[[nodes]]\nid = "{CHARGER_NODE}"')
        return "\n".join([*tables, *(self._battery_tables() if has_battery else [])])

    def _battery_tables(self):
        yield "[[battery]]" if self.has_small_assets else "[battery]"
        yield f'node = "{NODE}"\npower_kw = {POWER_KW}\ncapacity_kwh = {CAPACITY_KWH}'
        for key in BATTERY_FIELDS:
            if (value := getattr(self, key)) is not None:
                yield f"{key} = {json.dumps(value)}"
        yield from self.battery_keys
        yield f"follows_bounds = {json.dumps(self.has_small_assets)}"
        yield from self._upstream_and_tariff(is_metered=self.metered)
        if self.has_small_assets:
            yield from self._small_asset_tables()
        if self.fast_s:
            yield from self._device_tables()

    def _upstream_and_tariff(self, is_metered=False):
        upstream = [UPSTREAM] if self.has_upstream else []
        if self.has_feeders and is_metered:
            upstream.append("north")
        yield f"upstream = {json.dumps(upstream)}"
        if self.objective == "cost":
            yield f"[battery.tariff]\n{TARIFFS[self.tariff]}"

    def _small_asset_tables(self):
        yield f'[[battery]]\nid = "{SMALL_BATTERY}"\nnode = "{NODE}"'
        yield f"power_kw = {SMALL_KW}\ncapacity_kwh = {SMALL_KWH}\nfollows_bounds = true"
        for key in ("control", "objective", "peak_goal"):
            yield f'{key} = "{getattr(self, key)}"'
        yield from self._upstream_and_tariff()
        yield f'[[curtailable]]\nid = "{CHARGER}"\nnode = "{CHARGER_NODE}"\ndirection = "import"'
        yield f'control = "setpoint"\nupstream = ["{NODE}"]'

    def _device_tables(self):
        every = f"interval_seconds = {self.fast_s}"
        for node in self.shares:
            yield f'[[meters]]\nnode = "{node}"\ntopic = "{METER_TOPIC}{node}"\nunit = "kW"\n{every}'
            if self.has_phases:
                yield 'value = ["l1", "l2", "l3"]'
        yield f'[inverter.soc]\ntopic = "{INVERTER_TOPIC}"\nvalue = "soc"\nunit = "fraction"\n{every}'
        yield f'[inverter.power]\ntopic = "{INVERTER_TOPIC}"\nvalue = "kw"\nunit = "kW"\n{every}'
        yield f'[inverter.setpoint]\ntopic = "{SETPOINT_TOPIC}"\nunit = "kW"\nsign = 1'


class Fault(NamedTuple):
    """Or anything else that happens at a moment, such as an order. `seeds.py` lists the kinds."""

    kind: str
    at_s: float  # from the first midnight
    lasts_s: float = 0
    value: object = None


class Order(NamedTuple):
    """With neither figure it cancels the order of that name."""

    name: str
    after_s: float = 0  # from when it is sent until it binds
    lasts_s: float = HOUR_S
    import_kw: float | None = None
    export_kw: float | None = None
    node: str = NODE
    is_retained: bool = False


class Ways(NamedTuple):
    """How an operator pauses, and then resumes: `cli`, `mqtt`, `timed` or `retained`."""

    pause: str
    resume: str = "cli"


@dataclass(frozen=True)
class Case:
    site: Site
    faults: tuple[Fault, ...] = ()
    start_hour: int = 0
    hours: float = 24
    seed: int = 0  # of the load, and of the noise in the devices
    load_scale: float = 1.0
    soc: float = 0.5

    @property
    def start_s(self):
        return MIDNIGHT_S + self.start_hour * HOUR_S

    @property
    def end_s(self):
        return self.start_s + self.hours * HOUR_S
