"""Real gateways on one real broker, under the wall clock."""

import json
import signal
import time
from contextlib import ExitStack

import pytest

from feedercast.cli import main
from feedercast.slots import iso_time
from tests.broker import Broker, Client, free_port, wait_for
from tests.gateway.rig import BATTERY, Rig

ONLINE = {"online": True, "mode": "normal", "reason": "", "conditions": [], "holds": []}


def write_list(folder, port, sites, mqtt=""):
    path = folder / "gateways.toml"
    path.write_text(f"sites = {json.dumps(sites)}\n[mqtt]\nport = {port}\n{mqtt}")
    return path


@pytest.fixture
def run(capsys):
    """The exit status, and each line of the output by its first word."""

    def command(*words):
        capsys.readouterr()
        status, (out, err) = main(list(map(str, words))), capsys.readouterr()
        return status, {line.split()[0]: " ".join(line.split()[1:]) for line in (out + err).splitlines()}

    return command


def test_gateways_are_paused_and_resumed_together_and_each_that_has_not_confirmed_is_named(tmp_path, run):
    with ExitStack() as stack:
        broker = stack.enter_context(Broker(tmp_path))
        client = stack.enter_context(Client(broker.port, "feedercast/+/out/#"))
        elm, oak = (
            stack.enter_context(Rig(tmp_path / name, broker.port, clock="wall", tables=BATTERY))
            for name in ("elm", "oak")
        )
        oak.path.write_text(oak.path.read_text().replace('"elm"', '"oak"'))
        elm.start(wait=False), oak.start(wait=False)
        path = write_list(tmp_path, broker.port, ["elm/site.toml", "oak"])

        def holds(site_id):
            statuses = client.payloads(f"{site_id}/out/status")
            return [each["reason"] for each in statuses[-1]["holds"]] if statuses else None

        wait_for(lambda: holds("elm") == holds("oak") == [], "both agents")
        status, said = run("pause", path, "--reason", "storm")
        assert (status, said["Confirmed"]) == (0, "by 2 of 2.")
        wait_for(lambda: "storm" in str(holds("elm")) and "storm" in str(holds("oak")))
        hold_id = client.payloads("elm/out/status")[-1]["holds"][0]["id"]
        assert said["elm"] == f"paused by the hold {hold_id}"
        status, said = run("status", path)
        assert (status, said["2"]) == (0, "safe.")
        assert hold_id in said["elm"]

        # A crew's own pause outlasts the control room's resume.
        assert elm.cli("pause", "--reason", "cable works") == 0
        status, said = run("resume", path)
        assert (status, said["oak"]) == (1, "resumed")
        assert said["elm"].startswith("STILL HELD")
        wait_for(lambda: (holds("elm"), holds("oak")) == (["Dispatch is paused: cable works."], []))
        status, said = run("resume", path, "--all-holds")
        assert (status, said["elm"], said["oak"]) == (0, "resumed", "not paused")

        assert "config hash is" not in run("check", path, "--live")[1]["elm"]
        elm.path.write_text(elm.path.read_text().replace("300", "250"))
        status, said = run("check", path, "--live", "--site=elm")
        assert (status, "oak" in said) == (1, False)
        assert said["elm"].startswith("CHECK its config hash is")

        # The control room's copy of a file is older than the site's battery.
        stale = Rig(tmp_path / "copy", broker.port, clock="wall")
        status, said = run("pause", stale_list := write_list(stale.folder, broker.port, [stale.path.name]))
        assert (status, said["elm"].split()[0]) == (0, "paused")
        assert run("resume", stale_list)[1]["elm"] == "resumed"

        # A frozen agent's retained status says that it is online, and paused for the same reason.
        assert run("pause", path, "--reason", "storm")[0] == 0
        oak.process.send_signal(signal.SIGSTOP)
        status, said = run("pause", path, "--reason", "storm", "--wait=2", "--site=oak")
        assert (status, said["oak"].partition(";")[0]) == (1, "NOT CONFIRMED no answer in 2 s")
        oak.kill()
        wait_for(lambda: not client.payloads("oak/out/status")[-1]["online"])
        status, said = run("resume", path)
        assert (status, said["elm"]) == (1, "resumed")
        assert said["oak"] == "NOT CONFIRMED offline: The agent is offline."


def test_one_asset_is_paused_and_resumed_and_the_rest_of_its_site_is_left_alone(tmp_path, run):
    two = "".join(
        BATTERY.replace("[battery]", f'[[battery]]\nid = "{name}"\nfollows_bounds = true')
        for name in ("north", "south")
    )
    with Broker(tmp_path) as broker, Rig(tmp_path / "elm", broker.port, clock="wall", tables=two) as elm:
        elm.start()
        by_file = write_list(tmp_path, broker.port, ["elm/site.toml"])
        status, said = run("pause", by_file, "--asset=nrth")
        assert (status, "no 'nrth' at elm" in said["feedercast:"]) == (2, True)
        for name in ("north", "south"):
            status, said = run("pause", by_file, "--asset", name)
            assert (status, said["elm"].endswith(f"of {name} alone")) == (0, True)
        status, said = run("resume", by_file, "--asset=north")
        assert (status, said["elm"].split()[0]) == (0, "resumed")
        assert ("north" in said["elm"], "Dispatch of south is paused" in said["elm"]) == (False, True)

        # Where only the site's id is known, a mistyped asset holds it all, and the same id frees it.
        by_id = write_list(tmp_path, broker.port, ["elm"])
        assert "of the whole site" in run("pause", by_id, "--asset=nrth")[1]["elm"]
        status, said = run("resume", by_id, "--asset=south")
        assert (status, said["elm"].startswith("STILL HELD")) == (1, True)
        assert run("resume", by_id, "--asset=nrth")[1]["elm"] == "resumed"


def test_a_status_that_is_old_missing_or_unreadable_is_never_taken_for_a_sound_site(tmp_path, run):
    with Broker(tmp_path) as broker, Client(broker.port) as client:
        retained = {
            "elm": ONLINE | {"issued": iso_time(time.time())},
            "old": ONLINE | {"issued": iso_time(time.time() - 7200)},
            "bad": "[1, 2",
            "gone": {"online": False, "mode": "safe", "reason": "\x1b[2J"},
            "unlisted": ONLINE,
        }
        for name, payload in retained.items():
            client.publish(f"feedercast/{name}/out/status", payload, retain=True)
        path = write_list(tmp_path, broker.port, ["elm", "old", "bad", "gone", "new"])
        status, said = run("status", path)
    assert (status, said["elm"], said["4"]) == (1, "normal", "unknown, 1 normal.")
    assert said["old"].startswith("UNKNOWN silent")
    assert said["bad"] == said["new"] == "UNKNOWN no status"
    assert said["gone"] == r"UNKNOWN offline: \x1b[2J"
    assert said["Not"].endswith("left out: unlisted.")


def test_a_pause_that_the_broker_refuses_is_reported_with_its_cause(tmp_path, run):
    (tmp_path / "acl").write_text("topic read feedercast/#\n")
    with Broker(tmp_path, f"allow_anonymous true\nacl_file {tmp_path / 'acl'}") as broker:
        status, said = run("pause", write_list(tmp_path, broker.port, ["elm"]), "--wait=1")
    assert (status, said["elm"]) == (1, "NOT CONFIRMED the broker has not taken the message: Not authorized")


@pytest.mark.parametrize(
    ("sites", "words", "cause"),
    [
        (["elm"], ["pause"], "no link to the broker"),
        (["elm"], ["pause", "--site=oak"], "has no site 'oak'"),
        (["elm"], ["pause", "--reason", "x" * 181], "at most 180"),
        (["elm"], ["status", "--wait=0"], "--wait: must be above 0"),
        (["elm"], ["status", "--day=2025-03-01"], "--day: it does not apply"),
        (["elm"], ["resume", "--hold=a", "--all-holds"], "not both"),
        (["elm", "elm"], ["check"], "sites[1]: 'elm' is listed twice"),
        (["elm/#"], ["check"], "is no site's id"),
        (["absent.toml"], ["check"], "absent.toml: No such file"),
        ([], ["check"], "sites: expected"),
        (["elm"], ["run"], "it lists many sites"),
    ],
)
def test_a_mistake_gets_one_line_that_names_it(tmp_path, run, sites, words, cause):
    status, said = run(words[0], write_list(tmp_path, free_port(), sites), *words[1:])
    assert (status, list(said)) == (2, ["feedercast:"])
    assert cause in said["feedercast:"]


def test_a_site_is_not_paused_in_place_of_another(tmp_path, run):
    status, said = run("pause", Rig(tmp_path, tables=BATTERY).path, "--site=oak")
    assert status == 2
    assert "is one site's file" in said["feedercast:"]
