"""The demo: a broker, the real agent and a simulated feeder, scored from what crossed the broker."""

import time
from dataclasses import replace
from pathlib import Path
from tempfile import TemporaryDirectory

from feedercast.credentials import Credentials
from feedercast_sim.live.agent import import_history, running_agent
from feedercast_sim.live.broker import embedded_broker
from feedercast_sim.live.captured import CapturedOutputs
from feedercast_sim.live.demo_site import write_demo_site
from feedercast_sim.live.loopback import HOST
from feedercast_sim.live.mqtt import MqttTransport
from feedercast_sim.live.player import Player
from feedercast_sim.parallel import progress_bar
from feedercast_sim.readers import Readings
from feedercast_sim.replay.files import forecast_files
from feedercast_sim.replay.recorder import Outcome, Recorder
from feedercast_sim.scoring.record import LEADS
from feedercast_sim.simulation.battery import Trace
from feedercast_sim.simulation.case import Case
from feedercast_sim.simulation.feeder import SimulatedFeeder

BUDGET_S = 35  # a slow machine plays fewer days
PATIENCE_S = 120


def run_demo(readings: Readings, days: int, out: Path) -> tuple[Case, Outcome]:
    deadline_s = time.monotonic() + BUDGET_S
    captured = CapturedOutputs()
    with TemporaryDirectory(prefix="feedercast-") as scratch, embedded_broker() as port:
        site = Path(scratch, "site.toml")
        case = write_demo_site(readings, days, port, site.parent)
        _introduce(case)
        import_history(site, site.with_name("history.csv"))
        feeder = SimulatedFeeder(case)
        with (
            MqttTransport(case.config, Credentials(), PATIENCE_S, topics=("#",)) as transport,
            running_agent(site, out / "agent.log") as check,
        ):
            player = Player(transport, PATIENCE_S, captured.add, check)
            player.await_agent()
            _play(player, feeder, deadline_s)
    played = range(case.played.start, feeder.slot)
    case = replace(case, played=played, scored=played)
    assert feeder.trace is not None
    return case, _score(case, captured, feeder.trace.first(len(played)), out)


def _introduce(case: Case) -> None:
    config, battery = case.config, case.battery
    print(f"Nodes: {', '.join(config.metered_ids())}.")
    print(f"Simulated battery: {battery.power_kw:g} kW, {battery.capacity_kwh:g} kWh, at {battery.node}.")
    print(
        f"Broker: {HOST}:{config.mqtt.port}. Agent, while it runs: http://{HOST}:{config.http.port}/",
        flush=True,
    )


def _play(player: Player, feeder: SimulatedFeeder, deadline_s: float) -> None:
    days, day_started_s = feeder.case.days, time.monotonic()
    with progress_bar(len(feeder.case.played), "half-hour") as bar:
        for slot in player.in_lock_step(feeder):
            bar.update()
            if days.day_of(slot + 1) != days.day_of(slot):
                now_s = time.monotonic()
                if now_s + (now_s - day_started_s) > deadline_s:
                    return
                day_started_s = now_s


def _score(case: Case, captured: CapturedOutputs, trace: Trace, out: Path) -> Outcome:
    with forecast_files(out, case, LEADS) as files:
        recorder = Recorder(case, files)
        for output in captured.outputs.values():
            recorder.take(output)
    return recorder.outcome(trace)
