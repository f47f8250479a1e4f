"""Outputs read back from the agent's messages, so that a live run is scored as a replay is."""

import json

import numpy as np

from feedercast.messages import parse_command
from feedercast.messages.outbound import LEVEL_KEYS
from feedercast.messages.times import parse_time
from feedercast.outputs import Cap, Command, DayAhead, Intraday
from feedercast.slots import Floats, slot_at


class CapturedOutputs:
    """Each forecast and command once, however often it was delivered."""

    def __init__(self) -> None:
        self.outputs: dict[str, DayAhead | Intraday | Command | Cap] = {}

    def add(self, topic: str, payload: bytes) -> None:
        kind, _, node = topic.partition("/")
        if kind not in ("day_ahead", "intraday", "dispatch"):
            return
        body = json.loads(payload)
        if kind == "dispatch":
            self.outputs[body["id"]] = parse_command(payload)
            return
        issued, quantiles_kw = slot_at(parse_time(body["issued"])), _by_level(body["quantiles"])
        if kind == "intraday":
            self.outputs[body["id"]] = Intraday(node, issued, quantiles_kw)
        else:
            p_peak, peak_kw = np.array(body["p_peak"]), _by_level(body["peak_kw"])
            unpublished_kw = np.full_like(quantiles_kw, np.nan)
            self.outputs[body["id"]] = DayAhead(node, issued, quantiles_kw, p_peak, peak_kw, unpublished_kw)


def _by_level(values_kw: dict[str, object]) -> Floats:
    return np.array([values_kw[level] for level in LEVEL_KEYS], dtype=float).T
