"""Types of the command line's arguments that several commands share."""

from argparse import ArgumentTypeError
from datetime import date

FIRST_DAY, LAST_DAY = date(1970, 1, 1), date(9000, 1, 1)


def local_date(text: str) -> date:
    """One that is too far off to have half-hours stands for the first day or the last."""
    try:
        return min(max(date.fromisoformat(text), FIRST_DAY), LAST_DAY)
    except ValueError:
        raise ArgumentTypeError(f"{text!r} is not a date such as 2024-03-01") from None
