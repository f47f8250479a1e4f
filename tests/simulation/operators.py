"""The operator, who pauses, resumes, imports and edits by the real commands and topics."""

import json
from dataclasses import replace

from feedercast.slots import STEP_S, iso_time
from tests.simulation.broker import Packet
from tests.simulation.case import HOUR_S, IN

LOOK_S = 300  # how often the operator looks at the status
IMPORTED_S = 6 * HOUR_S


class Operator:
    def __init__(self, config_path, timeline, broker, active, plant, gateway, invariants):
        self._config_path, self._timeline, self._broker, self._active = config_path, timeline, broker, active
        self._plant, self._gateway, self._invariants = plant, gateway, invariants
        self._site, self._pauses = plant.site, 0
        self._last_resume, self.is_watching = None, True
        timeline.every(LOOK_S, 77, self._look)

    def pause(self, way):
        self._pauses += 1
        reason = f"job {self._pauses} of today"
        self._timeline.note(f"the operator pauses by {way}, for {reason}")
        if way == "cli":
            self._pause_without_broker(reason)
        else:
            packet = self._packet(way, paused=True, reason=reason)
            self._invariants.pause_ordered(reason, packet)
            self._broker.publish(packet)

    def pause_asset(self, asset):
        """It stands until the operator next looks."""
        self._timeline.note(f"the operator pauses {asset}")
        self._broker.publish(self._packet("mqtt", paused=True, asset=asset))

    def _pause_without_broker(self, reason):
        if self._site.is_fleet:
            if self._gateway.pause(reason):
                self._invariants.pause_ordered(reason, self._gateway.kafka.unread[-1][1])
            return
        order = self._invariants.pause_ordered(reason)
        if said := self._gateway.pause(reason):
            self._invariants.pause_stored(
                order, is_confirmed="is paused" in said or not self._gateway.is_running
            )

    def resume(self, way):
        """One that could not be given leaves the pause in force, until the operator next looks."""
        if not (self._broker.is_up if way != "cli" else "disk_full" not in self._active):
            return
        self._timeline.note(f"the operator resumes by {way}")
        is_sure = self._gateway.is_linked or (way == "cli" and not self._invariants.is_pause_on_its_way)
        self._invariants.resume_ordered(is_sure, is_stored="disk_full" not in self._active)
        self._broker.retained.pop(f"{IN}pause", None)  # or a retained pause would return at each connection
        if way == "cli":
            self._gateway.resume()
        else:
            self._last_resume = self._packet("timed", paused=False)
            self._broker.publish(self._packet(way, paused=False))

    def repeat_old_resume(self):
        """As a bridge between brokers might. With no earlier resume, it is one from before the run."""
        body = json.dumps({"paused": False, "time": iso_time(self._timeline.start_s - HOUR_S)})
        self._broker.publish(self._last_resume or Packet(f"{IN}pause", body.encode()))

    def edit(self, changes, down_s):
        """With no time down, it is a reload."""
        self._site = replace(self._site, **changes)
        self._config_path.write_text(self._site.toml())
        if down_s:
            self._gateway.stop(down_s)
        else:
            self._gateway.reload()

    def import_recent(self, replacing=False):
        """The true load of the last few hours, and one older half-hour with a value that is new."""
        now_s = int(self._timeline.now_s) // STEP_S * STEP_S
        loads_kw = {
            start_s: self._plant.mean_load_kw(start_s, start_s + STEP_S)
            for start_s in [now_s - 5 * 24 * HOUR_S, *range(now_s - IMPORTED_S, now_s, STEP_S)]
        }
        loads_kw[min(loads_kw)] += self._timeline.now_s % 1000 / 1000 + 0.1
        path = write_tidy(self._config_path.with_name("import.csv"), self._site, loads_kw)
        if self._gateway.import_file(path, replacing) is not None:
            self._invariants.imported(loads_kw, replacing)

    def _look(self, _):
        """A resume may have been refused or lost, and a battery that ran backwards needs one once mended."""
        is_waiting = self._invariants.is_pause_ordered or self._invariants.conditions & {
            "paused",
            "battery_reversed",
        }
        if is_waiting and self.is_watching and not self._active.keys() & {"pause", "battery_opposite"}:
            self.resume("cli")

    def _packet(self, way, **body):
        if way == "timed":
            body["time"] = iso_time(self._timeline.now_s)
        return Packet(f"{IN}pause", json.dumps(body).encode(), retain=way == "retained")


def write_tidy(path, site, loads_kw):
    """`loads_kw` is by the start of each half-hour."""
    rows = [["time", *site.shares]]
    rows += [
        [iso_time(at_s), *(f"{share * kw:.2f}" for share in site.shares.values())]
        for at_s, kw in loads_kw.items()
    ]
    path.write_text("".join(",".join(row) + "\n" for row in rows))
    return path
