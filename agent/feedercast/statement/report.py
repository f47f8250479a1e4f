"""The statement as a CSV with a row for each site, and as one page with no script and no outside assets."""

import csv
import io
from collections.abc import Sequence
from datetime import date, datetime
from zoneinfo import ZoneInfo

from jinja2 import ChoiceLoader, Environment, PackageLoader, StrictUndefined

from feedercast import __version__
from feedercast.files import spreadsheet_cell
from feedercast.gateway.page.wording import UNAVAILABLE, number, percent
from feedercast.runtime.export import STATES
from feedercast.slots import STEP_HOURS, STEP_S, LocalDays, iso_slot
from feedercast.statement.figures import MIN_COVERAGE, ORDER_STATES, UNRECORDED, Overload, SiteMonth

_DIGITS = 4
_ORDER_WORDS = {"unknown": "unmeasured", "accepted": "unjudged"}
_NO_OVERLOAD = [None] * len(Overload._fields)


def as_csv(sites: Sequence[SiteMonth]) -> str:
    rows = [_row(site) for site in sites]
    writer = csv.writer(text := io.StringIO(), lineterminator="\n")
    writer.writerow(rows[0])
    for row in rows:
        writer.writerow(
            spreadsheet_cell(round(each, _DIGITS) if isinstance(each, float) else each)
            for each in row.values()
        )
    return text.getvalue()


def as_html(sites: Sequence[SiteMonth], month: date) -> str:
    loader = ChoiceLoader([PackageLoader("feedercast.statement"), PackageLoader("feedercast.gateway.page")])
    templates = Environment(
        loader=loader, autoescape=True, undefined=StrictUndefined, trim_blocks=True, lstrip_blocks=True
    )
    templates.filters |= {
        "number": number_or_dash,
        "percent": percent,
        "local": _local,
        "order_state": _order_state,
    }
    return templates.get_template("statement.html").render(
        sites=sites,
        month=month,
        total=total(sites),
        causes={**UNAVAILABLE, UNRECORDED: "with no record"},
        min_coverage=MIN_COVERAGE,
        version=__version__,
    )


def total(sites: Sequence[SiteMonth]) -> dict[str, float | None]:
    """None where no site has the figure. Availability is the mean of all assets'."""
    overloads = [site.overload for site in sites if site.overload]
    shares = [each.availability for site in sites for each in site.assets]
    return {
        "avoided_kwh": sum(each.avoided_kwh for each in overloads) if overloads else None,
        "remaining_kwh": sum(each.remaining_kwh for each in overloads) if overloads else None,
        "availability": sum(shares) / len(shares) if shares else None,
        "unmeasured_hours": sum(site.unmeasured_hours or 0 for site in sites) if shares else None,
        "orders_met": sum(site.order_counts["met"] for site in sites),
        "orders_due": sum(site.orders_due for site in sites),
    }


def _row(site: SiteMonth) -> dict[str, object]:
    """The hours in each state are the mean of its assets'."""
    overload, assets = site.overload or _NO_OVERLOAD, site.assets
    hours = {
        state: sum(each.hours[state] for each in assets) / len(assets) if assets else None
        for state in (*STATES, UNRECORDED)
    }
    return {
        "site": site.id,
        "from": iso_slot(site.slots.start),
        "to": iso_slot(site.slots.stop),
        "hours": len(site.slots) * STEP_HOURS,
        "assets": len(assets),
        **{f"overload_{name}": value for name, value in zip(Overload._fields, overload, strict=True)},
        **{f"orders_{_order_state(state)}": site.order_counts[state] for state in ORDER_STATES},
        "energy_in_kwh": sum(each.energy_in_kwh for each in site.batteries) if site.batteries else None,
        "energy_out_kwh": sum(each.energy_out_kwh for each in site.batteries) if site.batteries else None,
        "availability": site.availability,
        **{f"{state}_hours": value for state, value in hours.items()},
        "unmeasured_hours": site.unmeasured_hours,
    }


def number_or_dash(value: float | None) -> str:
    return "–" if value is None else number(value)


def _order_state(state: str) -> str:
    return _ORDER_WORDS.get(state, state)


def _local(moment: datetime | int, days: LocalDays) -> str:
    """Of a time or a slot."""
    time_s = moment * STEP_S if isinstance(moment, int) else moment.timestamp()
    clock = datetime.fromtimestamp(time_s, ZoneInfo(days.timezone))
    return f"{clock.day}\N{NO-BREAK SPACE}{clock:%b}\N{NO-BREAK SPACE}{clock:%H:%M}"
