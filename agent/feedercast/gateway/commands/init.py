"""`feedercast init`: write a config that works as it is, and commands nothing."""

import json
import os
import shlex
import textwrap
import tomllib
from argparse import ArgumentParser, Namespace
from contextlib import suppress
from pathlib import Path

from feedercast.arguments import battery_size
from feedercast.config import Config
from feedercast.config.rating_text import parse_rating
from feedercast.config.section import convert
from feedercast.config.services import PROVIDERS
from feedercast.config.site import require_timezone
from feedercast.errors import UserError

_SITE = """\
[site]
id = {site}
timezone = {timezone}  # days, midnight and holidays are local
state_dir = "state"  # relative to this file

# A node's meter publishes {{"time": "2024-03-01T17:00:00Z", "kw": 212.4}}
# to feedercast/<site>/in/load/<node>.
{nodes}
# For a meter with a topic and payload of its own (docs/connect.md):
# [[meters]]
# node = {first}
# topic = "meters/1/status"
# value = "power"
# unit = "W"
# interval_seconds = 5

{assets}
{weather}
[mqtt]
host = {host}
port = {port}

[http]
host = "127.0.0.1"
port = 9108  # /metrics, /healthz, /
"""
_BATTERY = """\
{head}
node = {top}
capacity_kwh = {capacity_kwh}{placeholder}
power_kw = {power_kw}{placeholder}
objective = "peak"  # or "self_consumption", "cost"
control = "grid_limit"  # needs a fast local loop; "setpoint" holds one power for the half-hour
metered = false  # true: the node's readings include the battery's own power
shadow = true  # plans and scores, but commands nothing. Read docs/safety.md before you make it false
"""
_CURTAILABLE = """\
[[curtailable]]  # its caps go out on feedercast/<site>/out/cap/<id>
id = {node}
node = {node}  # meters this asset alone
direction = "{direction}"  # "export" for generation, and "import" for a load
control = "grid_limit"  # needs a fast local loop; "setpoint" holds one cap for the half-hour
safe_kw = 0  # its cap in a pause, or once the agent is gone
shadow = true  # publishes its caps, but commands nothing. Read docs/safety.md before you make it false
"""
_WEATHER = """\
[weather]  # fetched from the internet each hour (docs/connect.md)
provider = {provider}
latitude = {latitude}
longitude = {longitude}
"""
_OPEN_METEO_TERMS = "Open-Meteo's free service is not for commercial use, which needs api_key_file or url."
_SUM = "substation"


def add_arguments(parser: ArgumentParser) -> None:
    parser.add_argument("config", metavar="SITE.toml", type=Path, nargs="?", default=Path("site.toml"))
    parser.add_argument("--site", default="my-site", help="the site's id, as used in topics")
    parser.add_argument("--timezone", metavar="TZ", help="an IANA name (default: this machine's)")
    parser.add_argument("--node", action="append", help=f"a metered node; several are summed as `{_SUM}`")
    parser.add_argument("--rating", help="of the node that has the battery: 300, or 315kVA,pf0.95")
    parser.add_argument(
        "--battery",
        type=battery_size,
        action="append",
        metavar="SIZE",
        help="such as 40kW,100kWh; may be repeated",
    )
    for flag, what in ("--generation", "generation"), ("--load", "a load"):
        parser.add_argument(
            flag,
            action="append",
            default=[],
            metavar="NODE",
            help=f"a node that meters only {what} that can be capped",
        )
    parser.add_argument("--latitude", type=float, help="in degrees north, to fetch the weather")
    parser.add_argument("--longitude", type=float, help="in degrees east, likewise")
    parser.add_argument("--provider", choices=PROVIDERS, help="of the weather (default: open-meteo)")
    parser.add_argument("--contact", help="your email or web address, which MET Norway asks for")
    parser.add_argument("--host", default="127.0.0.1", help="the MQTT broker's")
    parser.add_argument("--port", type=int, default=1883, help="the MQTT broker's")


def main(args: Namespace) -> None:
    path = args.config / "site.toml" if args.config.is_dir() else args.config
    text = _render(args)
    try:
        config = convert(tomllib.loads(text), Config, "the flags make no valid config")
        path.parent.mkdir(parents=True, exist_ok=True)
        with path.open("x", encoding="utf-8") as file:
            file.write(text)
    except tomllib.TOMLDecodeError as error:
        raise UserError("a flag holds a character that no config can") from error
    except FileExistsError as error:
        raise UserError(f"{error.filename} exists already, and is left as it is") from error
    except OSError as error:
        raise UserError(f"{path}: {error.strerror}") from error
    name = shlex.quote(str(path))
    print(f"Wrote {path}: site {config.site.id}, time zone {config.site.timezone}, in shadow mode.")
    if config.weather:
        terms = f" {_OPEN_METEO_TERMS}" if config.weather.provider == "open-meteo" else ""
        print(f"The agent will send the coordinates to {config.weather.credit.name} for its weather.{terms}")
    print(f"Edit it, then run:\n  feedercast check {name} --live\n  feedercast run {name}")


def _render(args: Namespace) -> str:
    feeders = args.node or ["feeder_a"]
    feeders += [each for each in (*args.generation, *args.load) if each not in feeders]
    tables = [f"[[nodes]]\nid = {_quoted(feeder)}\n" for feeder in feeders]
    if len(feeders) > 1:
        tables.append(f'[[nodes]]\nid = "{_SUM}"\nsum_of = [{", ".join(map(_quoted, feeders))}]\n')
    rating = "# rating_kw = 300" if args.rating is None else f"rating_kw = {_rating_kw(args.rating):.12g}"
    tables[-1] += f"{rating}  # gives overload alarms, and limits charging\n"
    return _SITE.format(
        site=_quoted(args.site),
        timezone=_quoted(args.timezone or _machine_timezone()),
        nodes="\n".join(tables),
        first=_quoted(feeders[0]),
        assets=_assets(args, _SUM if len(feeders) > 1 else feeders[0]),
        weather=_weather(args),
        host=_quoted(args.host),
        port=args.port,
    )


def _assets(args: Namespace, top: str) -> str:
    """With no flag for any, it has a battery of a size to be filled in."""
    capped = dict.fromkeys(args.generation, "export") | dict.fromkeys(args.load, "import")
    sizes, tables = args.battery or ([] if capped else [battery_size("40kW,100kWh")]), []
    for number, size in enumerate(sizes, 1):
        lone = (
            "[battery]  # leave this table out, and the agent only forecasts" if not capped else "[battery]"
        )
        tables.append(
            _BATTERY.format(
                head=f'[[battery]]\nid = "battery_{number}"' if len(sizes) > 1 else lone,
                top=_quoted(top),
                capacity_kwh=f"{size['capacity_kwh']:.12g}",
                power_kw=f"{size['power_kw']:.12g}",
                placeholder="" if args.battery else "  # a placeholder: put your battery's here",
            )
        )
    tables += [_CURTAILABLE.format(node=_quoted(node), direction=way) for node, way in capped.items()]
    return "\n".join(tables)


def _weather(args: Namespace) -> str:
    if all(flag is None for flag in (args.latitude, args.longitude, args.provider, args.contact)):
        example = _WEATHER.format(provider='"open-meteo"', latitude=51.5, longitude=-0.12)
        return textwrap.indent(example, "# ")
    if args.latitude is None or args.longitude is None:
        raise UserError("the weather needs both --latitude and --longitude")
    provider = args.provider or "open-meteo"
    table = _WEATHER.format(provider=_quoted(provider), latitude=args.latitude, longitude=args.longitude)
    if args.contact is not None:
        table += f"contact = {_quoted(args.contact)}\n"
    if provider == "open-meteo":
        table += f'# {_OPEN_METEO_TERMS}\n# api_key_file = "open-meteo-key"\n'
    return table


def _rating_kw(text: str) -> float:
    rating = parse_rating(text, "--rating")
    if rating.months or rating.direction == "export":
        raise UserError("--rating: give the main one here, and add those for export or a season to the file")
    return rating.kw("--rating")


def _quoted(text: str) -> str:
    """A JSON string is also a TOML one."""
    return json.dumps(text.encode(errors="replace").decode(), ensure_ascii=False)


def _machine_timezone() -> str:
    for name in (os.environ.get("TZ", ""), str(Path("/etc/localtime").resolve()).partition("zoneinfo/")[2]):
        with suppress(ValueError):
            require_timezone(name)
            return name
    return "UTC"
