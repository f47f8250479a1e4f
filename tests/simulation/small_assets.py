"""A second battery and a charger, each with an outside controller, which any seed may add to its site.

They are too small to show in the site's flows, so every other invariant stands as it is. They are here for
what each asset has of its own: a gate, holds and reports. `assets.py` tests how large ones share a limit.
"""

import json
from datetime import datetime

from feedercast.slots import STEP_S, iso_time
from tests.simulation.broker import Packet
from tests.simulation.case import (
    CHARGER,
    HOUR_S,
    IN,
    MINUTE_S,
    OUT,
    SMALL_BATTERY,
    SMALL_KW,
    SMALL_KWH,
    SOC_MAX,
    SOC_MIN,
)
from tests.simulation.plant import EFFICIENCY, Command, Controller

TOPICS = {SMALL_BATTERY: f"{OUT}dispatch/{SMALL_BATTERY}", CHARGER: f"{OUT}cap/{CHARGER}"}


class SmallAssets:
    def __init__(self, case, timeline, broker, plant):
        self._timeline, self._broker, self._plant = timeline, broker, plant
        self.controllers = {name: Controller(timeline) for name in TOPICS}
        self._soc, self._powers_kw = case.soc, [0.0]
        broker.listeners.append(self._hear)
        broker.publish(self._report(case.start_s)._replace(retain=True))
        timeline.every(MINUTE_S, 30, self._run_a_minute)
        timeline.every(STEP_S, 0, lambda time_s: timeline.after(1, broker.publish, self._report(time_s)))

    def is_working(self, name):
        command = self.controllers[name].command
        return command is not None and command.mode != "safe"

    def _hear(self, packet):
        for name, topic in TOPICS.items():
            if packet.topic == topic:
                self.controllers[name].take(command_in(packet))

    def _run_a_minute(self, _):
        command = self.controllers[SMALL_BATTERY].command
        asked_kw = command.asked_of_a_loop_kw(self._plant.load_kw) if command else 0.0
        kw_per_soc = SMALL_KWH * HOUR_S / MINUTE_S
        most_kw = min(SMALL_KW, (SOC_MAX - self._soc) * kw_per_soc / EFFICIENCY)
        least_kw = max(-SMALL_KW, (SOC_MIN - self._soc) * kw_per_soc * EFFICIENCY)
        kw = min(max(asked_kw, least_kw), most_kw)
        self._soc += kw * (EFFICIENCY if kw > 0 else 1 / EFFICIENCY) / kw_per_soc
        self._powers_kw.append(kw)

    def _report(self, time_s):
        mean_kw, self._powers_kw = sum(self._powers_kw) / len(self._powers_kw), []
        body = {"time": iso_time(time_s), "soc": round(self._soc, 4), "kw": round(mean_kw, 3)}
        return Packet(f"{IN}battery/{SMALL_BATTERY}", json.dumps(body).encode())


def command_in(packet):
    """A cap has the same times and mode as a battery's command, and only those are judged."""
    body = json.loads(packet.payload)
    if "battery_kw" in body:
        return Command.of(body)
    times = (datetime.fromisoformat(body[key]).timestamp() for key in ("time", "issued", "expires"))
    return Command(body["id"], *times, 0.0, 0.0, 0.0, body["mode"], [])
