"""The list of faults: the conditions of `out/status`, and those that the agent can't publish."""

import math
import shlex
from itertools import groupby
from pathlib import Path
from typing import Literal, NamedTuple, get_args

from feedercast.conditions import EFFECTS, MODES, Condition
from feedercast.config import Config
from feedercast.config.devices import metered_under
from feedercast.gateway.page.wording import Now, words
from feedercast.monitoring.view import ConditionView, SiteView
from feedercast.slots import STEP_S

MAX_REASONS = 3  # of one condition, at different nodes
NOTICED_S = 60  # a link may have been dead for so long before it is found to be

Level = Literal["alarm", "ended", "notice"]  # `ended`: its condition has, but its alarm stays raised
_LEVELS: tuple[Level, ...] = get_args(Level)


class Fault(NamedTuple):
    """One condition, at all the nodes where it holds."""

    name: str
    level: Level
    since: str
    reasons: list[str]
    advice: str


def faults(view: SiteView, config: Config, config_path: Path, now: Now) -> list[Fault]:
    """The gravest first."""
    explained, rows = _caused_by_outage(view, config), _stuck(view, now)
    listed = sorted((each for each in view.conditions if each not in explained), key=_rank)
    for (index, _, name), group in groupby(listed, _rank):
        level, alike = _LEVELS[index], sorted(group, key=lambda each: each.since_s)
        since, reasons = now.since(alike[0].since_s), _reasons(now, alike)
        advice = EFFECTS[name].advice.replace("SITE.toml", shlex.quote(str(config_path)))
        if name == "broker_unreachable" and explained:
            names = ", ".join(dict.fromkeys(words(each.condition.name) for each in explained))
            reasons.append(f"No messages can arrive meanwhile, and that alone explains: {names}.")
        elif level == "notice" and EFFECTS[name].alarm:
            reasons.append("It is no alarm, as the battery is likely to cope or another alarm stands.")
        elif level == "ended":
            clears = now.when(max(each.clears_slot or 0 for each in alike) * STEP_S)
            since = f"began {now.when(alike[0].since_s)}"
            advice = f"It has ended. Its alarm clears at {clears}, unless it comes back."
        rows.append(Fault(words(name), level, since, reasons, advice))
    return rows


def _rank(found: ConditionView) -> tuple[int, int, str]:
    level: Level = "ended" if found.clears_slot is not None else "alarm" if found.is_alarm else "notice"
    return _LEVELS.index(level), -MODES.index(found.condition.effect.mode), found.condition.name


def _stuck(view: SiteView, now: Now) -> list[Fault]:
    if not view.stuck_s:
        return []
    reason = "The agent has stopped taking readings and making commands, so nothing else here is up to date."
    advice = "Look at the log, then restart the agent."
    return [Fault("agent stuck", "alarm", now.since(now.time_s - view.stuck_s), [reason], advice)]


def _reasons(now: Now, alike: list[ConditionView]) -> list[str]:
    """Of one condition at several nodes, the oldest first."""
    first, reasons = now.when(alike[0].since_s), []
    for each, _, since_s, _ in alike[:MAX_REASONS]:
        node = f"At {each.node}, " if each.node and each.node not in each.reason else ""
        began = now.when(since_s)
        later = f" That began at {began}." if began != first else ""
        reasons.append(node + each.reason + later)
    if len(alike) > MAX_REASONS:
        reasons.append(f"And at {len(alike) - MAX_REASONS} more.")
    return reasons


def _caused_by_outage(view: SiteView, config: Config) -> list[ConditionView]:
    """A device that fell silent after its broker was lost is not to blame."""
    outages = (each.since_s for each in view.conditions if each.condition.name == "broker_unreachable")
    lost_s = next(outages, math.inf)
    later = (each for each in view.conditions if each.since_s >= lost_s - NOTICED_S)
    return [each for each in later if _is_silence_on_mqtt(each.condition, config)]


def _is_silence_on_mqtt(condition: Condition, config: Config) -> bool:
    """Whether it says that an input is missing which comes through the broker."""
    inverters = (each for each in config.inverters if condition.asset in (None, each.battery))
    of_inverter = [signal for each in inverters for signal in each.signals]
    match condition.name:
        case "load_stale" if condition.node:
            nodes = set(metered_under(condition.node, config.nodes))
            meters = [meter for meter in config.meters if meter.node in nodes]
            return nodes != {meter.node for meter in meters} or any(
                meter.source.is_brokered for meter in meters
            )
        case "battery_stale":
            return not of_inverter or any(signal.source.is_brokered for signal in of_inverter)
        case "signal_fault":
            return any(signal.source.is_brokered for signal in (*config.meters, *of_inverter))
        case "prices_stale":
            return not any(feed.is_price and feed.url for feed in config.feeds)
    return False
