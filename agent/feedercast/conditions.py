"""Every fault and risk that a site can have, with its mode, whether it is an alarm, and what to check."""

from collections.abc import Iterable
from typing import Literal, NamedTuple

from msgspec import Struct

Mode = Literal["normal", "warm_up", "degraded", "safe"]
MODES: tuple[Mode, ...] = ("normal", "warm_up", "degraded", "safe")  # best to worst


class Effect(NamedTuple):
    mode: Mode
    alarm: bool
    advice: str  # what an operator should check or do
    linger_steps: int = 0  # for which its alarm stays raised after it ends, so that one episode raises one
    holds: Literal["no", "while_it_lasts", "until_resumed"] = "no"  # the interlock


def _alarm(mode: Mode, advice: str, linger_steps: int = 0) -> Effect:
    return Effect(mode, True, advice, linger_steps)


def _hold(advice: str) -> Effect:
    return Effect("safe", True, advice, holds="while_it_lasts")


def _latch(advice: str, alarm: bool = True) -> Effect:
    return Effect("safe", alarm, advice, holds="until_resumed")


def _notice(mode: Mode, advice: str) -> Effect:
    return Effect(mode, False, advice)


# The comment above each entry is its meaning in docs/reference.md.
EFFECTS = {
    # the clock is not set, has gone back, has just leapt a day or more, or is behind the readings
    "clock_wrong": _hold("Check the gateway's time with `timedatectl`, and then the meters' clocks."),
    # the store can't be written; control goes on from memory, and the broker keeps the messages
    "store_failed": _alarm("degraded", "Free space on the disk, or check its health."),
    # the store is a restored backup, which lacks any pause or order that came after it was made
    "store_restored": _latch("Send again any later pause or order, then run `feedercast resume SITE.toml`."),
    # the stored holds or orders can't be read
    "store_damaged": _latch(
        "Check the disk, send any pause or order again, then use `feedercast resume SITE.toml`."
    ),
    # the site has met a bug in feedercast, and has not yet recovered
    "site_failed": _hold("Report the traceback in the log. The agent keeps trying."),
    # a pause might not reach the agent, as the broker refuses its inputs or has a backlog of them
    "pauses_unheard": _hold("It ends once a backlog is read. Or mend the subscription or the store."),
    # the broker refused a subscription, or granted it at a QoS that loses messages
    "subscription_refused": _alarm(
        "degraded", "Check the broker's ACL and its greatest QoS. The agent retries."
    ),
    # the gateway has had no link to its broker for 15 seconds
    "broker_unreachable": _alarm(
        "degraded", "Check that the broker is running, the network to it, and `[mqtt]` in the config."
    ),
    # within the last hour, an MQTT 5 broker refused the newest message on a topic
    "publish_refused": _alarm(
        "degraded", "Check the broker's ACL for `out/#`, and its limits on size and rate."
    ),
    # in the last hour the agent found that the broker had forgotten it, and any messages that waited for it
    "session_lost": _alarm(
        "normal",
        "Send again any pause or order of that time. Get its readings by `feedercast import SITE.toml FILE`.",
    ),
    # an edited config could not be reloaded, so the old one is still in force
    "config_refused": _alarm(
        "normal", "Correct the config until `feedercast check SITE.toml` passes, and reload it."
    ),
    # a node has had no usable reading for an hour, or none by the end of its first whole half-hour
    "load_stale": _alarm(
        "degraded", "Check the meter's power and link. `feedercast check SITE.toml --live` shows what comes."
    ),
    # a meter is stuck, dead or giving impossible values, or its sign has turned
    "meter_fault": _alarm(
        "degraded", "Check the meter, its current transformers, and its unit and sign in the config."
    ),
    # the config excludes a node's present readings
    "excluded": _notice("degraded", "If the load is back to normal, end the node's `exclude` and reload."),
    # the battery's reports have stopped, or never began
    "battery_stale": _alarm(
        "degraded",
        "Check the battery's controller and link. `feedercast check SITE.toml --live` shows what comes.",
    ),
    # the prices that the plan needs have run out
    "prices_stale": _alarm("degraded", "Check the source of prices, and the log for refused messages."),
    # the last request for weather or a feed failed
    "service_failed": _notice(
        "normal", "Check the gateway's internet link, and the address and key. The agent keeps trying."
    ),
    # the config has a source of weather, and what last came from it has run out
    "weather_stale": _alarm("normal", "Check the source of weather. Forecasts go on without it meanwhile."),
    # for 10 s a Modbus device has not answered, or has had no value for a mapped register
    "modbus_fault": _alarm(
        "degraded", "Check the device's power and cable, and its address and registers in the config."
    ),
    # a signal of the inverter's fast loop is stale, frozen, lagging or turned, or `metered` is wrong
    "signal_fault": _alarm(
        "degraded", "Compare `feedercast check SITE.toml --live` with each device's own display."
    ),
    # a transformer's top-oil sensor is silent, frozen, out of the oil, or far above the model
    "top_oil_fault": _alarm(
        "normal", "Check the sensor, its unit and scale, and the transformer's cooling.", linger_steps=4
    ),
    # a node has too little history
    "warming_up": _notice(
        "warm_up", "Wait while it learns, or load past readings with `feedercast import SITE.toml FILE`."
    ),
    # models are learning their history again; forecasts and control go on meanwhile
    "relearning": _notice("normal", "Nothing needs doing. It ends by itself."),
    # a node's load has moved to a new level
    "level_shift": _alarm(
        "normal",
        "Check for switching, a new connection or a changed meter. If it is temporary, `exclude` it.",
    ),
    # the 90% interval has lately held under 78% or over 99% of the readings
    "calibration_drift": _alarm("normal", "Check the meter, and whether the node's customers have changed."),
    # a node's flow passed its rating in the last half-hour, or by 1% for 15 seconds on a fast meter
    "overload": _alarm(
        "normal", "Check the meter and the battery. If the flow is real, move or shed load.", linger_steps=4
    ),
    # without the battery, an overload today is 25% likely; it clears below 10%
    "overload_risk": _alarm(
        "normal", "Check that any battery is ready for the peak, or plan to move load.", linger_steps=12
    ),
    # an operator has paused dispatch
    "paused": _latch(
        "When it is safe for the battery to run, use `feedercast resume SITE.toml`.", alarm=False
    ),
    # `feedercast commission` is testing the batteries, in the agent's place
    "commissioning": Effect(
        "safe", False, "It ends with the test. Then start the agent.", holds="while_it_lasts"
    ),
    # an operator has given a battery a setpoint in place of its plan
    "manual_setpoint": _notice("degraded", "Wait, or end it with `feedercast setpoint SITE.toml --end`."),
    # a resume was refused because it may be older than the pause; send it again
    "resume_refused": _alarm("normal", "Check the sender's clock, and that it does not retain its messages."),
    # the battery did the opposite of its commands; it stays idle until an operator resumes
    "battery_reversed": _latch(
        "Check the inverter's wiring and each `sign` in the config, then use `feedercast resume SITE.toml`."
    ),
    # an inverter on Modbus refused a write or did not keep it, so it is sent zero
    "setpoint_refused": _alarm(
        "degraded", "Check that the inverter allows remote control, and that nothing else commands it."
    ),
    # the agent knows too little to command the battery
    "battery_held_idle": _notice("safe", "It ends when there is a forecast, and any fault here is mended."),
    # the battery is tripped, blocked, stuck, weak or wrongly scaled; the reason says which
    "battery_not_following": _alarm(
        "degraded", "Check that the inverter is under remote control, and has no fault or derating."
    ),
    # no plan came in time, so a fallback commands the battery
    "solver_failed": _alarm(
        "degraded", "Check the log and the gateway's processor load, or raise `solver_deadline_seconds`."
    ),
    # the battery can't keep a node within a rating, a connection's limit or an order
    "limit_out_of_reach": _alarm(
        "normal", "Plan to move or shed load at that time, or revise the order.", linger_steps=12
    ),
    # after an edit, an order stands at a node through which no asset's power flows
    "order_stranded": _alarm("normal", "Cancel the order and tell its sender, or undo the edit."),
    # the battery can't reach its reserve in time
    "reserve_out_of_reach": _alarm(
        "normal",
        "Check for a derating or a limit that holds back charging, or lower `reserve_soc`.",
        linger_steps=12,
    ),
}

# While one of these holds, the battery may not be doing as it is commanded.
DISOBEDIENCE = "battery_not_following", "signal_fault", "modbus_fault", "setpoint_refused"


class Condition(Struct, frozen=True):
    """Something that holds now. `name` is a key of `EFFECTS`; `reason` is for an operator to read."""

    name: str
    reason: str
    node: str | None = None
    asset: str | None = None  # only where a site has several

    @property
    def effect(self) -> Effect:
        return EFFECTS[self.name]

    def of_asset(self, asset: str) -> "Condition":
        return Condition(self.name, f"{asset}: {self.reason}", self.node, asset)


class Hold(Struct, frozen=True):
    """One reason why an asset may not be commanded. `kind` is a key of `EFFECTS`."""

    id: str
    kind: str
    reason: str
    since_s: float
    asset: str | None = None  # None holds them all

    @property
    def awaits_resume(self) -> bool:
        return EFFECTS[self.kind].holds == "until_resumed"


def conditions_of(holds: Iterable[Hold]) -> tuple[Condition, ...]:
    """One for each kind and asset, with all its reasons."""
    reasons: dict[tuple[str, str | None], list[str]] = {}
    for hold in holds:
        reasons.setdefault((hold.kind, hold.asset), []).append(hold.reason)
    return tuple(
        Condition(kind, " ".join(dict.fromkeys(each)), asset=asset) for (kind, asset), each in reasons.items()
    )


def site_mode(found: Condition) -> Mode:
    """With one asset of several stopped, the others carry on."""
    return "degraded" if found.asset and found.effect.mode == "safe" else found.effect.mode


def worst_site_mode(conditions: Iterable[Condition]) -> Mode:
    return max(map(site_mode, conditions), key=MODES.index, default="normal")


def worst_mode(conditions: Iterable[Condition]) -> Mode:
    return max((condition.effect.mode for condition in conditions), key=MODES.index, default="normal")
