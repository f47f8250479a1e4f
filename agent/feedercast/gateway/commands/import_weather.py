"""The weather that `feedercast import` stores with the load: from `--weather`, or else from the provider."""

from argparse import ArgumentParser, Namespace
from collections.abc import Callable
from pathlib import Path

from feedercast.config import Config
from feedercast.errors import UserError
from feedercast.events import Weather
from feedercast.gateway.tidy import read_tidy
from feedercast.runtime.commit import Covariate
from feedercast.runtime.journal import to_covariates
from feedercast.services.past_weather import fetch_past_weather
from feedercast.services.weather_table import weather_of_table
from feedercast.slots import LocalDays, iso_slot

Known = Callable[[int, int], list[Covariate]]  # what is stored between two slots


def add_arguments(parser: ArgumentParser) -> None:
    parser.add_argument(
        "--weather", metavar="FILE", type=Path, help="of the same days; by default, `[weather]`'s is fetched"
    )
    parser.set_defaults(read_weather=_read_tidy)


def _read_tidy(path: Path, _timezone: str, _near: range) -> list[Weather]:
    with read_tidy(path) as table:
        return weather_of_table(table.nodes, table.rows(), path)


def new_weather(args: Namespace, config: Config, load_slots: range, known: Known) -> list[Covariate]:
    """For the load's whole days.

    A stored value stays, as a model learned from it as a real forecast; unless a file is to replace it.
    """
    days = LocalDays(config.site.timezone)
    if not (slots := range(load_slots.start, days.start_of(days.day_of(load_slots.stop)))):
        return []
    stored = {(each.slot, each.name) for each in known(slots.start, slots.stop) if not each.node}
    if args.weather:
        if args.replace:
            stored.clear()
        events = args.read_weather(args.weather, config.site.timezone, slots)
    elif lacking := set(slots) - {slot for slot, _ in stored}:
        events, notes = fetch_past_weather(config, args.config, range(min(lacking), max(lacking) + 1))
        for note in notes:
            print(note)
    else:
        return []
    found = [each for event in events for each in to_covariates(event, slots)]
    if args.weather and not found:
        span = f"from {iso_slot(slots.start)} until {iso_slot(slots.stop)}"
        raise UserError(f"{args.weather}: it has no weather for the load's days, {span}")
    new = sorted(each for each in found if (each.slot, each.name) not in stored)
    if found:
        print(f"Weather: {len({each.slot for each in new})} half-hours are new.")
    return new
