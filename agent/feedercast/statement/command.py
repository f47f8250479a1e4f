"""`feedercast statement`: what one site or many delivered in a month, as a report and a CSV."""

import time
from argparse import ArgumentParser, ArgumentTypeError, Namespace
from datetime import date
from pathlib import Path

from feedercast.errors import UserError
from feedercast.files import replacing
from feedercast.gateway.page.wording import counted, for_terminal, percent
from feedercast.slots import YEARS, slot_at
from feedercast.statement import report
from feedercast.statement.exports import SiteExports, find_exports
from feedercast.statement.figures import SiteMonth, site_month

PAGE, TABLE = "statement.html", "statement.csv"


def add_arguments(parser: ArgumentParser) -> None:
    parser.add_argument(
        "exports", metavar="EXPORT", type=Path, nargs="+", help="a folder from `export`, or a folder of them"
    )
    parser.add_argument(
        "--month", metavar="YYYY-MM", type=_month, required=True, help="of each site's own calendar"
    )
    parser.add_argument("--out", metavar="DIR", type=Path, default=Path("statement"), help="where to write")


def main(args: Namespace) -> None:
    sites = [site_month(site, _slots_of(site, args.month)) for site in find_exports(args.exports)]
    if not any(site.has_records for site in sites):
        raise UserError(f"--month: the exports have no record of any asset in {args.month:%B %Y}")
    with replacing(args.out / PAGE) as page, replacing(args.out / TABLE) as table:
        page.write_text(report.as_html(sites, args.month), encoding="utf-8")
        table.write_text(report.as_csv(sites), encoding="utf-8")
    print(*map(for_terminal, _summary(sites, args.month)), sep="\n")
    print(f"Wrote {args.out / PAGE} and {args.out / TABLE}")


def _slots_of(site: SiteExports, month: date) -> range:
    """A month that is not over is stated as far as it has gone."""
    whole = site.days.period_of("month", site.days.start_of(month))
    if not (slots := range(whole.start, min(whole.stop, slot_at(time.time())))):
        raise UserError(f"--month: {month:%B %Y} has not begun at {site.id!r}")
    return slots


def _summary(sites: list[SiteMonth], month: date) -> list[str]:
    total = report.total(sites)
    avoided, remaining, unmeasured = (
        report.number_or_dash(total[name]) for name in ("avoided_kwh", "remaining_kwh", "unmeasured_hours")
    )
    return [
        f"{month:%B %Y}, {counted(len(sites), 'site')}",
        f"  Overload avoided  {avoided} kWh; {remaining} kWh remained",
        f"  Orders met        {total['orders_met']} of {total['orders_due']}",
        f"  Availability      {percent(total['availability'])}",
        f"  Not measured      {unmeasured} hours",
    ]


def _month(text: str) -> date:
    year, _, number_in_year = text.partition("-")
    try:
        month = date(int(year), int(number_in_year), 1)
    except (ValueError, OverflowError):
        month = date.min
    if month.year not in YEARS:
        raise ArgumentTypeError(f"{text!r} is not a month such as 2025-03")
    return month
