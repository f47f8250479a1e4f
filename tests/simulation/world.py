"""One run: the gateway, the broker, the plant and the operator on one timeline, with the faults injected."""

import tempfile
from contextlib import contextmanager
from functools import cache
from pathlib import Path

from feedercast.slots import STEP_S
from tests.simulation.broker import Broker
from tests.simulation.case import HOUR_S, MIDNIGHT_S
from tests.simulation.fleet import Worker
from tests.simulation.gateway import Gateway
from tests.simulation.invariants import Invariants
from tests.simulation.operators import Operator, write_tidy
from tests.simulation.plant import ORIGIN_S, Devices, Plant, history_kw
from tests.simulation.senders import Senders
from tests.simulation.small_assets import SmallAssets
from tests.simulation.timeline import Timeline

FIRST_START_S = 5  # past the hour
STORE = Path("state", "feedercast.db")


def simulate(case):
    """Returns the world as it ends. The same case always gives the same one."""
    with running(case) as world:
        world.timeline.run_until(case.end_s)
        world.invariants.check_readings()
    return world


@contextmanager
def running(case):
    """The world at its start, for a test that passes the time itself."""
    learned = _learned_state(case.site.as_first_learned(), case.start_s)
    with _scratch_folder() as folder:
        world = World(case, Path(folder), learned)
        with world.gateway.simulated_machine():
            yield world


class World:
    def __init__(self, case, folder, learned):
        self.case, self.folder, config_path = case, folder, folder / "site.toml"
        config_path.write_text(case.site.toml())
        self._faults = []  # that have begun and not ended
        self._active = {}  # the latest of each kind; every part of the world reads it
        self.timeline, self.broker = Timeline(case.start_s + FIRST_START_S), Broker()
        shared = self.timeline, self.broker, self._active
        self.plant = Plant(case, *shared)
        self.gateway = (Worker if case.site.is_fleet else Gateway)(config_path, *shared, case.site.learning_s)
        if case.site.is_fleet:
            self.gateway.kafka.table.update(learned)
        else:
            (folder / STORE).parent.mkdir()
            (folder / STORE).write_bytes(learned)
        small = (
            SmallAssets(case, self.timeline, self.broker, self.plant) if case.site.has_small_assets else None
        )
        self.invariants = Invariants(case.site, *shared, self.plant, self.gateway, small)
        self.devices = Devices(case, *shared, self.plant)
        self.senders = Senders(case, *shared, self.plant)
        self.operator = Operator(config_path, *shared, self.plant, self.gateway, self.invariants)
        self.timeline.before_passing = self._pass_to
        for fault in case.faults:
            self.timeline.at(MIDNIGHT_S + fault.at_s, self.begin, fault)
        self.timeline.after(0, self.gateway.start)

    @property
    def breaches(self):
        return list(self.invariants.breaches.values())

    def report(self):
        """The site, the breaches, and what led up to the first."""
        first = self.breaches[0]
        lines = [str(self.case.site), *map(str, self.breaches), "Before the first:", *first.trace]
        return "\n".join(lines)

    def _pass_to(self, time_s):
        self.invariants.check_until(time_s)
        self.plant.run_until(time_s)

    def begin(self, fault):
        value = "" if fault.value is None else f": {fault.value}"
        self.timeline.note(f"FAULT {fault.kind} for {fault.lasts_s:g} s{value}")
        self.invariants.disturbed(fault.kind)
        match fault.kind:
            case "kill":
                self.gateway.kill(fault.lasts_s, fault.value or 0)
            case "upgrade":
                self.gateway.upgrade(fault.lasts_s)
            case "order":
                self.senders.order(fault.value)
            case "edit":
                self.operator.edit(fault.value, fault.lasts_s)
            case "import":
                self.operator.import_recent(replacing=fault.value == "replace")
            case "old_resume":
                self.operator.repeat_old_resume()
            case "pause_asset":
                self.operator.pause_asset(fault.value)
            case "resume":
                self.operator.resume(fault.value)
            case _:
                self._begin_lasting(fault)

    def _begin_lasting(self, fault):
        self._faults.append(fault)
        self.timeline.after(fault.lasts_s, self._end, fault)
        self._apply()
        if fault.kind == "pause":
            self.operator.pause(fault.value.pause)
        elif fault.kind == "manual_setpoint":
            self.gateway.set_manually(fault.value, fault.lasts_s)
        elif fault.kind == "broker_wiped":
            self.broker.forget()
            self.invariants.mode = None
            self.invariants.forget_lost_pauses()

    def _end(self, fault):
        self.timeline.note(f"END of {fault.kind}")
        self._faults.remove(fault)
        self._apply()
        if fault.kind == "pause" and "pause" not in self._active:
            self.operator.resume(fault.value.resume)
        elif fault.kind == "meter_corrected":
            self.timeline.after(HOUR_S, self.begin, fault._replace(kind="import", lasts_s=0, value="replace"))

    def _apply(self):
        active = self._active
        active.clear()
        active.update({fault.kind: fault for fault in self._faults})
        error_s = active["clock_jump"].value if "clock_jump" in active else 0
        if error_s != self.timeline.clock_error_s:
            self.timeline.clock_error_s = error_s
            self.gateway.wake()
        self.broker.set_state(
            active.keys().isdisjoint({"broker_down", "broker_wiped"}), "link_down" not in active
        )
        self.timeline.after(2, self.devices.send_unsent)
        self.timeline.after(1, self.gateway.wake)  # as it tries a failed store again each second


@cache
def _learned_state(site, start_s):
    """The store or the table of a site that has learned the shared history, and has had no battery yet."""
    timeline = Timeline(start_s)
    with _scratch_folder() as folder:
        config_path = Path(folder, "site.toml")
        config_path.write_text(site.toml(has_battery=False))
        loads_kw = dict(zip(range(ORIGIN_S, start_s, STEP_S), history_kw(site.solar_kw), strict=False))
        process = (Worker if site.is_fleet else Gateway)(config_path, timeline, Broker(), {}, 0)
        with process.simulated_machine():
            process.import_file(write_tidy(Path(folder, "history.csv"), site, loads_kw), replacing=False)
            process.start()
            timeline.run_until(start_s + 1)
            while process._is_busy():
                process._call(process._serve)
            process.stop(down_s=HOUR_S)
            timeline.run_until(start_s + FIRST_START_S)
        return process.kafka.table if site.is_fleet else Path(folder, STORE).read_bytes()


def _scratch_folder():
    """In memory if the system allows, since the store syncs every commit."""
    return tempfile.TemporaryDirectory(dir="/dev/shm" if Path("/dev/shm").is_dir() else None)
