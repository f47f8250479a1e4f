"""`feedercast check`: say what is wrong with a config, by key, and show its inputs as they are decoded."""

import logging
import secrets
import time
from argparse import ArgumentParser, Namespace
from collections.abc import Iterator
from contextlib import closing, contextmanager, suppress
from pathlib import Path

from feedercast.config import LONE_ID, Config, load_config
from feedercast.config.control import advice
from feedercast.config.digest import config_hash
from feedercast.credentials import Credentials, load_credentials
from feedercast.devices.mapping import RawMessage
from feedercast.devices.protocols import SampleFeed
from feedercast.devices.survey import Survey
from feedercast.errors import UserError
from feedercast.gateway import scada
from feedercast.runtime.decoder import Decoder
from feedercast.services.sources import load_sources
from feedercast.services.survey import ServiceSurvey
from feedercast.transports.drivers import Drivers
from feedercast.transports.mqtt.client import ReconnectingClient
from feedercast.transports.mqtt.interface import Connected, Received, Session
from feedercast.transports.mqtt.requests import ReadRequests
from feedercast.transports.mqtt.topics import TopicMap

MAX_SECONDS = 86_400


def add_arguments(parser: ArgumentParser) -> None:
    parser.add_argument("config", metavar="SITE.toml", type=Path)
    parser.add_argument(
        "--live",
        action="store_true",
        help="listen to the broker, poll the devices, and show the inputs as decoded",
    )
    parser.add_argument("--seconds", type=float, default=30, help="how long to listen (default 30)")


def main(args: Namespace) -> int:
    config = load_config(args.config)
    scada.require_extra(config, args.config)
    credentials = load_credentials(config.mqtt, args.config)
    sources, drivers = load_sources(config, args.config), Drivers.of(config, credentials)
    nodes = ", ".join(node.id for node in config.nodes)
    batteries = [
        f"a battery at {each.node}" if each.id == LONE_ID else f"the battery {each.id} at {each.node}"
        for each in config.batteries
    ]
    battery = ", ".join(
        [
            *(batteries or ["no battery"]),
            *(f"the curtailable {each.id} at {each.node}" for each in config.curtailable),
        ]
    )
    shadow = ", in shadow mode" if any(each.shadow for each in config.assets) else ""
    print(f"{args.config} is valid: site {config.site.id}; nodes {nodes}; {battery}{shadow}")
    print(f"Its config hash is {config_hash(config)}.", *advice(config), sep="\n", flush=True)
    if not args.live:
        return 0
    if not 0 < args.seconds <= MAX_SECONDS:
        raise UserError(f"--seconds: must be above 0 and at most {MAX_SECONDS}")
    survey, services = Survey(config), ServiceSurvey(config, sources)
    feed = drivers.feed([each for each in config.signals() if not each.source.is_brokered])
    setpoint_summary, setpoint_warnings = drivers.inspect()
    with drivers:
        watched_s, link_warnings = _listen(config, credentials, survey, services, feed, args.seconds)
        link_warnings += drivers.silences()
    summary, warnings = services.findings()
    summary = survey.summary() + setpoint_summary + summary
    warnings = link_warnings + survey.warnings(watched_s) + setpoint_warnings + warnings
    print("", f"After {watched_s:.0f} s:", *summary, *(f"Check {each}" for each in warnings), sep="\n")
    return 1 if warnings else 0


@contextmanager
def _quiet_client() -> Iterator[None]:
    """Its warning would say that it keeps trying, where this command stops and gives the cause."""
    log = logging.getLogger(ReconnectingClient.__module__)
    level = log.level
    log.setLevel(logging.ERROR)
    try:
        yield
    finally:
        log.setLevel(level)


def _shown(message: RawMessage, mapped: TopicMap, survey: Survey) -> list[str]:
    if message.topic in mapped:
        return survey.read(mapped.source(message), message.retained)
    return survey.receive(message)


def _listen(
    config: Config,
    credentials: Credentials,
    survey: Survey,
    services: ServiceSurvey,
    feed: SampleFeed,
    seconds: float,
) -> tuple[float, list[str]]:
    """As a visitor: it commands nothing, and takes nothing from a running agent's session.

    Returns how long it listened, and a warning if there was no broker, which not every input needs.
    """
    topics = dict.fromkeys(Decoder(config).subscriptions(), 0)
    session = Session(
        config.mqtt, credentials, f"feedercast-{secrets.token_hex(6)}", topics, None, clean=True
    )
    address = f"{config.mqtt.host}:{config.mqtt.port}"
    has_direct_links = not all(each.is_brokered for each in config.device_parts())
    mapped = TopicMap(config.signals())
    started_s, warnings = time.monotonic(), []
    with _quiet_client(), closing(ReconnectingClient(session)) as client, suppress(KeyboardInterrupt):
        client.start()
        requests = ReadRequests(config, client)
        while time.monotonic() - started_s < seconds:
            requests.send_due()
            lines = [line for poll in feed.take() for line in survey.read(poll)]
            for event in client.poll(0.1):
                if isinstance(event, Connected):
                    lines.append(f"Listening at {address} for {seconds:g} s, or until Ctrl-C.")
                elif isinstance(event, Received) and not services.takes(event.message):
                    lines += _shown(event.message, mapped, survey)
            for line in lines:
                print(line, flush=True)
            if client.has_failed and not has_direct_links:
                break
        if client.has_failed or not client.connected:
            if not (has_direct_links or services.has_requests):
                raise UserError(f"no link to the broker at {address}: {client.fault}")
            warnings.append(f"the broker at {address}: {client.fault or 'its link was lost for a time'}")
    return time.monotonic() - started_s, warnings
