"""What is known of a day in advance: its weekday, the holidays around it, and its clock."""

import zlib
from collections import Counter
from collections.abc import Mapping
from datetime import date, datetime, time, timedelta
from functools import lru_cache
from importlib.resources import files
from typing import Any, NamedTuple, Self
from zoneinfo import ZoneInfo

from feedercast.config.forecast import ForecastConfig, has_holidays
from feedercast.forecast.batch import Array
from feedercast.slots import STEP_S

MONDAY, FRIDAY, SATURDAY, SUNDAY = 0, 4, 5, 6
LISTED = -1  # the one occasion of all the days in `holidays`, as a closure's dates differ from year to year
_NEARBY_DAYS = 4  # on each side: people take the days around a holiday off too
# Old names that the time zone database links to another country's zone, because their clocks agree.
_OWN_ZONES = {
    "Africa/Asmera": "Africa/Asmara",
    "Africa/Timbuktu": "Africa/Bamako",
    "America/Coral_Harbour": "America/Atikokan",
    "America/Virgin": "America/St_Thomas",
    "Atlantic/Jan_Mayen": "Arctic/Longyearbyen",
    "Iceland": "Atlantic/Reykjavik",
    "Pacific/Ponape": "Pacific/Pohnpei",
    "Pacific/Truk": "Pacific/Chuuk",
    "Pacific/Yap": "Pacific/Chuuk",
}
_PLACELESS = {"CET", "EET", "EST", "HST", "MET", "MST", "WET"}  # linked to a city, but naming only a clock


class CalendarDay(NamedTuple):
    """Each field is an integer for one day, or an array of them for many."""

    ordinal: Any
    weekday: Any  # Monday is 0, and a holiday counts as a Sunday
    kind: Any  # 0 for a working day, 1 for a Saturday, 2 for a Sunday
    holiday: Any
    holidays_nearby: Any
    year_end: Any  # from 1 on Christmas Eve to 9 on New Year's Day, and otherwise 0
    utc_offset_steps: Any  # at noon
    occasion: Any  # the same for a holiday, or a day of the year's end, in every year; 0 on an ordinary day

    @classmethod
    def of(cls, table: Array) -> Self:
        """From days along the leading axes, whose fields are along the last."""
        return cls(*[table[..., field] for field in range(len(cls._fields))])

    def as_ordinary(self) -> Self:
        """One day, as if there were no holidays."""
        weekday = date.fromordinal(self.ordinal).weekday()
        kind = max(weekday - FRIDAY, 0)
        return self._replace(weekday=weekday, kind=kind, holiday=0, holidays_nearby=0, year_end=0, occasion=0)


@lru_cache(maxsize=512)
def describe(day: date, timezone: str, settings: ForecastConfig) -> CalendarDay:
    place = (settings.country, settings.region) if settings.country is not None else place_of(timezone)
    nearby = [day + timedelta(days) for days in range(-_NEARBY_DAYS, _NEARBY_DAYS + 1)]
    off = [other in settings.holidays or other in public_holidays(*place, other.year) for other in nearby]
    offset = datetime.combine(day, time(12), ZoneInfo(timezone)).utcoffset() or timedelta()
    weekday = SUNDAY if off[_NEARBY_DAYS] else day.weekday()
    year_end = 9 if (day.month, day.day) == (1, 1) else max(day.day - 23, 0) if day.month == 12 else 0
    return CalendarDay(
        ordinal=day.toordinal(),
        weekday=weekday,
        kind=max(weekday - FRIDAY, 0),
        holiday=off[_NEARBY_DAYS],
        holidays_nearby=sum(off),
        year_end=year_end,
        utc_offset_steps=round(offset.total_seconds() / STEP_S),
        occasion=LISTED if day in settings.holidays else year_end or _public_occasion(place, day),
    )


def _public_occasion(place: tuple[str, str | None], day: date) -> int:
    """By its name, as Easter and many others move."""
    name = public_holidays(*place, day.year).get(day)
    return zlib.crc32(name.encode()) >> 1 if name else 0


@lru_cache(maxsize=256)
def public_holidays(country: str, region: str | None, year: int) -> Mapping[date, str]:
    """Their names by date. Without a region, the national holidays and those that most regions keep."""
    if not country:
        return {}
    import holidays  # slow to import, so only on demand

    def named(subdivision: str | None) -> holidays.HolidayBase:
        return holidays.country_holidays(country, subdivision, year, language="en_US")  # whatever the locale

    calendar = named(region or None)
    regional = [] if region else [dict(named(name)) for name in calendar.subdivisions]
    votes = Counter([day for names in regional for day in names])
    shared = {
        day: name for names in regional for day, name in names.items() if 2 * votes[day] > len(regional)
    }
    return shared | dict(calendar)


@lru_cache(maxsize=256)
def place_of(timezone: str) -> tuple[str, str | None]:
    """The zone's country, or "" if it has none, and its region if the time zone database names one.

    An alias, such as `US/Eastern`, has the place of the zone that it stands for.
    """
    import holidays

    places = {row[2]: row for row in _tzdata_rows("zone.tab", "\t")}
    links = {row[2]: row[1] for row in _tzdata_rows("tzdata.zi", " ") if row[0] == "L"} | _OWN_ZONES
    row = places.get(timezone) or places.get(links.get(timezone, ""))
    if not row or timezone in _PLACELESS or not has_holidays(row[0]):
        return "", None
    area = row[-1].removesuffix(" (most areas)")
    return row[0], holidays.country_holidays(row[0]).subdivisions_aliases.get(area)


def _tzdata_rows(name: str, separator: str) -> list[list[str]]:
    text = files("tzdata").joinpath("zoneinfo", name).read_text(encoding="utf-8")
    return [line.split(separator) for line in text.splitlines() if not line.startswith("#")]
