"""The `[site]` and `[[nodes]]` tables."""

from datetime import date, datetime, time
from itertools import product
from typing import Annotated, Any, Literal
from zoneinfo import ZoneInfo, ZoneInfoNotFoundError

from msgspec import Meta

from feedercast.config.rating import KEYS, Direction, Rated, Season, active_power_kw
from feedercast.config.section import Id, Positive, PowerFactor, Section
from feedercast.config.transformer import TransformerConfig
from feedercast.config.waits import STEPPED, Waits
from feedercast.slots import ONE_DAY, YEARS, slots_touched


class SiteConfig(Section, frozen=True):
    id: Id  # the site's name in topics and metrics
    timezone: str  # an IANA name; days, midnight and holidays are local
    state_dir: str = "state"  # the store's folder
    # "readings" takes the time from the readings, for simulations
    clock: Literal["wall", "readings"] = "wall"
    grace_seconds: Annotated[float, Meta(ge=0, le=900)] = 60  # how long a half-hour waits for its readings

    def __post_init__(self) -> None:
        require_timezone(self.timezone)

    @property
    def waits(self) -> Waits:
        return Waits(self.grace_seconds) if self.clock == "wall" else STEPPED


def require_timezone(name: str) -> None:
    try:
        ZoneInfo(name)
    except (ZoneInfoNotFoundError, ValueError, OSError):
        raise ValueError(f"timezone: {name!r} is no IANA name, such as Europe/London") from None


class Period(Section, frozen=True, rename={"start": "from", "end": "to"}):
    """Times without an offset are local. A date stands for that whole day."""

    start: Any  # a date or a time, without quotes
    end: Any  # likewise; a date is included

    def __post_init__(self) -> None:
        for key, moment in ("from", self.start), ("to", self.end):
            if not isinstance(moment, date) or moment.year not in YEARS:
                raise ValueError(f"{key}: must be like 2025-03-01 or 2025-03-01T14:00:00, without quotes")

    def slots(self, timezone: str) -> range:
        """Every half-hour that the period touches."""
        end = self.end if isinstance(self.end, datetime) else self.end + ONE_DAY
        return slots_touched(_seconds(self.start, timezone), _seconds(end, timezone))


def _seconds(moment: date, timezone: str) -> float:
    clock = moment if isinstance(moment, datetime) else datetime.combine(moment, time())
    return clock.replace(tzinfo=clock.tzinfo or ZoneInfo(timezone)).timestamp()


class NodeConfig(Rated, frozen=True):
    """Read its ratings through `feedercast.limits`, since `rating_kw` is only one way to state them."""

    id: Id  # the name of a feeder, phase or transformer
    sum_of: tuple[Id, ...] = ()  # the nodes that it sums, if it has no meter of its own
    members: Literal["feeders", "phases"] | None = None  # what `sum_of` names; by default, feeders
    exclude: tuple[Period, ...] = ()  # periods to store but not learn from, such as a backfeed
    never_exports: bool = False  # even with the battery; a meter of amps or kVA may then steer the local loop
    # for a rating in kVA or amps: the lowest that the load has near its peak
    power_factor: PowerFactor | None = None
    voltage_v: Positive | None = None  # for a rating in amps; from line to line, on three phases
    phases: Literal[1, 3] = 3  # for a rating in amps
    seasons: Annotated[tuple[Season, ...], Meta(max_length=48)] = ()  # ratings by month; a later one wins
    transformer: TransformerConfig | None = None  # its rating is then a nameplate, and its limits are thermal

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.members == "phases" and len(self.sum_of) != 3:
            raise ValueError('members: "phases" needs a sum_of that names three nodes')
        if self.transformer and self.seasons:
            raise ValueError("seasons: a transformer has one nameplate, and its heat follows the weather")
        if self.transformer and not self.stated("import"):
            raise ValueError(
                "transformer: needs its nameplate as the node's rating, such as rating_kva = 500"
            )
        self.require_kw()

    def require_kw(self) -> None:
        """Every rating can be turned into kW."""
        for table, direction in product((self, *self.seasons), KEYS):
            self._stated_kw(table, direction)
        unit, nameplate_kw = self.transformer, self._stated_kw(self, "import") or 0
        if unit and (unit.fixed_limit_kw or 0) > unit.max_load_pu * nameplate_kw:
            raise ValueError("transformer.fixed_limit_kw: is above max_load_pu times the nameplate")

    def rating_units(self) -> set[str]:
        tables = product((self, *self.seasons), KEYS)
        return {stated[1] for table, direction in tables if (stated := table.stated(direction))}

    @property
    def is_rated(self) -> bool:
        return bool(self.rating_units())

    @property
    def apparent_power_factor(self) -> float:
        """1 unless it has a rating in kVA or amps."""
        return (self.power_factor or 1.0) if self.rating_units() - {"kw"} else 1.0

    def is_apparent(self, direction: Direction) -> bool:
        """Whether a rating in kVA or amps holds for that direction, in any season."""
        stated = (table.stated(direction) for table in (self, *self.seasons))
        is_as_import = direction == "export" and not self.stated(direction)
        return any(each and each[1] != "kw" for each in stated) or (
            is_as_import and self.is_apparent("import")
        )

    def rated_kw(self, direction: Direction, month: int) -> float | None:
        tables = [*(season for season in reversed(self.seasons) if month in season.months), self]
        stated_kw = next(filter(None, (self._stated_kw(table, direction) for table in tables)), None)
        return stated_kw or (self.rated_kw("import", month) if direction == "export" else None)

    def _stated_kw(self, table: Rated, direction: Direction) -> float | None:
        stated = table.stated(direction)
        return active_power_kw(*stated, self.power_factor, self.voltage_v, self.phases) if stated else None
