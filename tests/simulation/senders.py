"""Those who send a site anything but measurements and pauses: the control room, and outside services."""

import json
import random

from feedercast.slots import STEP_S, iso_time
from tests.simulation.broker import Packet
from tests.simulation.case import DAY_S, HISTORY_DAYS, HOUR_S, IN, NODE, RATING_KW
from tests.simulation.plant import ORIGIN_S, sunshine

SERIES_EVERY_S, SERIES_STEPS = 6 * HOUR_S, 60
OIL_EVERY_S = 900


class Senders:
    def __init__(self, case, timeline, broker, active, plant):
        self._timeline, self._broker, self._active, self._plant = timeline, broker, active, plant
        self._services, self._rng = case.site.services, random.Random(case.seed)
        self._sunshine = sunshine(HISTORY_DAYS + 4, case.seed)
        self._send_series(case.start_s, retain=True)
        timeline.every(SERIES_EVERY_S, 1000, self._send_series)
        self._top_oil_c = 30.0
        if case.site.rating_form == "oil_sensor":
            timeline.every(OIL_EVERY_S, 200, self._send_top_oil)

    def order(self, order):
        body, start_s = {"id": order.name}, self._timeline.now_s // 60 * 60 + order.after_s
        figures = {key: kw for key in ("import_kw", "export_kw") if (kw := getattr(order, key)) is not None}
        if figures:
            span = {"from": iso_time(start_s), "to": iso_time(start_s + order.lasts_s)}
            body |= {"node": order.node, **span, **figures}
        self._broker.publish(Packet(f"{IN}limit", json.dumps(body).encode(), retain=order.is_retained))

    def _send_top_oil(self, time_s):
        """Of a transformer that is cooler than the agent's model has it."""
        if "services_lost" not in self._active:
            settled_c = 10 + 45 * (self._plant.load_kw / RATING_KW) ** 2
            self._top_oil_c += (settled_c - self._top_oil_c) * OIL_EVERY_S / (3 * HOUR_S)
            body = {"time": iso_time(time_s), "temperature_c": round(self._top_oil_c, 1)}
            self._broker.publish(Packet(f"{IN}top_oil/{NODE}", json.dumps(body).encode()))

    def _send_series(self, time_s, retain=False):
        if "services_lost" in self._active:
            return
        first_s = int(time_s) // STEP_S * STEP_S
        starts_s = range(first_s, first_s + SERIES_STEPS * STEP_S, STEP_S)
        for topic in self._services:
            body = {"times": list(map(iso_time, starts_s)), **self._values(topic, starts_s)}
            self._broker.publish(Packet(IN + topic, json.dumps(body).encode(), retain=retain))

    def _values(self, topic, starts_s):
        """The forecasts are the truth with noise, so they are better than any real one."""
        noise = self._rng.gauss
        if topic == "weather":
            return {
                "temperature_c": [round(noise(5, 2), 1) for _ in starts_s],
                "irradiance_wm2": [round(500 * self._sunshine[(s - ORIGIN_S) // STEP_S]) for s in starts_s],
            }
        if topic == "price":
            usual = [0.4 if 16 * HOUR_S <= s % DAY_S < 21 * HOUR_S else 0.05 for s in starts_s]
            return {"import_per_kwh": [round(noise(each, 0.04), 3) for each in usual]}
        return {"kw": [round(noise(self._plant.mean_load_kw(s, s + STEP_S), 15), 1) for s in starts_s]}
