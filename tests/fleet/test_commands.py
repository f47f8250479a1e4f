"""The commands around a worker: `import`, `export` and `bridge`."""

import asyncio
import csv
import signal
import socket
import subprocess
import sys
import time
from contextlib import ExitStack, contextmanager
from types import SimpleNamespace

import pytest

from feedercast.cli import main
from feedercast.config.gateway import HttpConfig
from feedercast.errors import UserError
from feedercast.events import Pause
from feedercast.fleet.command import _serve_http
from feedercast.fleet.faust_adapter import workers_group
from feedercast.fleet.metrics import FleetMetrics
from feedercast.slots import DAY_STEPS, iso_slot, slot_at
from tests.broker import HOST, Broker, Client, free_port, wait_for
from tests.fleet.rig import FleetRig, write_fleet
from tests.gateway.rig import tidy_values, write_tidy
from tests.site.support import START

SITES = """\
sites = [{site.id = "elm", battery.node = "a"}, {site.id = ".."}]
[defaults]
site = {timezone = "Europe/London", grace_seconds = 0}
nodes = [{id = "a"}]
battery = {capacity_kwh = 100, power_kw = 40, solver_deadline_seconds = 200}
"""
METER = 'topic = "oak/kw", unit = "W", interval_seconds = 1800, stamp = "start", value = "w", time = "t"'
OAK = f'{{site.id = "oak", meters = [{{node = "a", {METER}}}]}}'


@contextmanager
def bridge(path):
    with subprocess.Popen([sys.executable, "-m", "feedercast", "bridge", path]) as process:
        try:
            yield process
        finally:
            process.kill()


async def offsets_of_workers(rig):
    return await rig.cluster.group_offsets(workers_group(rig.cluster), range(rig.partitions))


def rows_of(path):
    return list(csv.DictReader(path.read_text().splitlines()))


def test_a_fleet_imports_takes_a_new_site_speaks_mqtt_and_exports(tmp_path, kafka, capsys):
    now, out = slot_at(time.time()), tmp_path / "out"
    file = write_tidy(tmp_path / "past.csv", range(now - 3 * DAY_STEPS, now), ["elm/a", ".."])
    with (
        Broker(tmp_path) as mqtt,
        Client(mqtt.port, "feedercast/+/out/#") as client,
        FleetRig(tmp_path, kafka, f"{SITES}[mqtt]\nport = {mqtt.port}", partitions=2) as rig,
    ):

        def commands():
            return client.payloads("elm/out/dispatch")

        with bridge(rig.path) as process:
            assert main(["import", str(rig.path), str(file)]) == 0
            assert f"elm: Sent {3 * DAY_STEPS} values; 0 were known" in capsys.readouterr().out
            wait_for(lambda: "-bridge" in mqtt.log(), "the bridge to connect")
            worker = rig.start()
            wait_for(lambda: client.payloads("elm/out/day_ahead/a"), "a forecast from the history")
            time.sleep(2)  # the battery has not reported, so its command is a stop already, as below
            client.publish("feedercast/elm/in/pause", {"paused": True, "reason": "cable works"})
            wait_for(lambda: any("cable works" in each["reason"] for each in commands()), "the stop")
            sent = {each["id"]: each for each in rig.sent_by("elm")}
            assert all(sent[each["id"]] == each | {"topic": "dispatch"} for each in commands())

            rig.path.write_text(rig.path.read_text().replace("sites = [", f"sites = [{OAK}, "))
            wait_for(lambda: client.payloads("oak/out/status"), "the new site")
            process.send_signal(signal.SIGTERM)
            assert process.wait(60) == 0

        # While the bridge is away, a reading waits at one broker, and a command and its stop at the other.
        client.publish("oak/kw", {"w": 5000, "t": iso_slot(now - 1)})
        rig.send([("elm", Pause(False))])
        wait_for(
            lambda: "cable" not in [e for e in rig.sent_by("elm") if e["topic"] == "dispatch"][-1]["reason"]
        )
        time.sleep(2)  # that command is itself a stop, and the gate sends no other within its second
        rig.send([("elm", Pause(True, "a fire"))])
        wait_for(lambda: "a fire" in str(rig.sent_by("elm")), "the second stop")
        with bridge(rig.path):
            wait_for(lambda: "a fire" in commands()[-1]["reason"], "the second stop on MQTT")
            assert "cable works" in commands()[-2]["reason"]
            wait_for(lambda: worker.metric("feedercast_inputs_total", kind="Reading"), "the mapped reading")
            wait_for(lambda: not worker.metric("feedercast_fleet_consumer_lag_messages"), "its commit")
        assert worker.stop() == 0
        assert any(asyncio.run(offsets_of_workers(rig)).values())  # by which the bridge sees a pause taken

        assert main(["export", str(rig.path), f"--out={out}"]) == 0
        assert [(each.slot, each.load_kw) for each in tidy_values(out / "oak/load.csv")] == [(now - 1, 5.0)]
        for name, column in (("elm", "elm/a"), ("%2E.", "..")):
            given = [(each.slot, each.load_kw) for each in tidy_values(file) if each.node == column]
            assert [(each.slot, each.load_kw) for each in tidy_values(out / name / "load.csv")] == given
        assert "a fire" in rows_of(out / "elm/commands.csv")[-1]["reason"]
        assert main(["import", str(rig.path), str(out / "elm/load.csv"), "--site=elm"]) == 0
        assert f"elm: Sent 0 values; {3 * DAY_STEPS} were known" in capsys.readouterr().out
        assert not rig.client.values(rig.topics.dead_letters)


def test_a_worker_does_not_start_if_the_port_that_it_was_given_is_taken():
    with socket.create_server((HOST, 0)) as taken, ExitStack() as stack:
        settings, worker = HttpConfig(port=taken.getsockname()[1]), SimpleNamespace(faults=list)
        with pytest.raises(UserError, match=r"can't listen on "):
            _serve_http(stack, settings, None, FleetMetrics(), worker)


@pytest.mark.parametrize(
    ("words", "said"),
    [
        (["import", "fleet.toml", "load.csv"], "it has 'a', not '..', '../a', 'elm', 'elm/a'"),
        (["import", "fleet.toml", "load.csv", "--site=ash"], "has no site 'ash'"),
        (["import", "fleet.toml", "load.csv", "--site=elm"], "can't connect"),
        (["export", "fleet.toml", "--out=out"], "can't connect"),
        (["export", "site.toml", "--out=out", "--site=elm"], "is not a fleet's file"),
    ],
)
def test_a_mistake_gets_one_line_that_names_it(tmp_path, capsys, monkeypatch, words, said):
    monkeypatch.chdir(tmp_path)
    write_fleet(tmp_path, f"{HOST}:{free_port()}", SITES)
    write_tidy(tmp_path / "load.csv", range(START, START + 4))
    (tmp_path / "site.toml").touch()
    assert main(words) == 2
    [line] = capsys.readouterr().err.splitlines()
    assert said in line
