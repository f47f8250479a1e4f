"""`pause`, `resume`, `status` and `check` with a fleet's file, on a real worker and Kafka."""

from feedercast.cli import main
from feedercast.events import Pause
from tests.broker import HOST, free_port, wait_for
from tests.fleet.rig import FleetRig, write_fleet

SITES = """\
sites = [{site.id = "elm", battery.node = "a"}, {site.id = "oak", battery.node = "a"}, {site.id = "ash"}]
[defaults]
site = {timezone = "Europe/London", grace_seconds = 0}
nodes = [{id = "a"}]
battery = {capacity_kwh = 100, power_kw = 40}
"""


def test_a_fleet_is_paused_and_resumed_and_only_a_worker_can_confirm_it(tmp_path, kafka, capsys):
    with FleetRig(tmp_path, kafka, SITES, partitions=2) as rig:

        def run(command, *flags):
            status, lines = main([command, str(rig.path), *flags]), capsys.readouterr().out.splitlines()
            return status, {line.split()[0]: " ".join(line.split()[1:]) for line in lines}

        def holds(site_id):
            statuses = [each for each in rig.sent_by(site_id) if each["topic"] == "status"]
            return [each["reason"] for each in statuses[-1]["holds"]] if statuses else []

        status, said = run("pause", "--reason=no worker", "--wait=1", "--site=elm")
        assert (status, said["elm"]) == (1, "NOT CONFIRMED no answer in 1 s")
        rig.start()
        wait_for(lambda: rig.sent_by("ash"), "the status that shows it to have no asset")
        status, said = run("pause", "--reason=storm", "--wait=200")
        assert (status, said["Confirmed"], said["Left"][-2:]) == (0, "by 2 of 2.", "1.")
        assert [len(holds(name)) for name in ("elm", "oak", "ash")] == [2, 1, 0]
        wait_for(lambda: run("status")[0] == 0, "each site's first half-hour")
        assert run("status")[1]["2"] == "safe, 1 warm_up."

        rig.send([("oak", Pause(True, "cable works"))])
        wait_for(lambda: len(holds("oak")) == 2, "the crew's pause")
        status, said = run("resume")
        assert (status, said["elm"]) == (1, "resumed")
        assert (holds("elm"), holds("oak")) == ([], ["Dispatch is paused: cable works."])
        hold_id = said["oak"].removeprefix("STILL HELD ").partition(":")[0]
        status, said = run("resume", f"--hold={hold_id}")
        assert (status, said["oak"], holds("oak")) == (0, "resumed", [])

        assert not any("config hash is" in line for line in run("check", "--live")[1].values())
        assert not rig.client.values(rig.topics.dead_letters)


def test_a_fleets_file_is_checked_with_no_kafka(tmp_path, capsys):
    path = write_fleet(tmp_path, f"{HOST}:{free_port()}", SITES).fleet.path
    assert main(["check", str(path)]) == 0
    assert capsys.readouterr().out.count("config hash") == 3
    assert main(["pause", str(path)]) == 2
    assert "can't connect" in capsys.readouterr().err
    path.write_text(path.read_text().replace("40}", "-40}"))
    assert main(["check", str(path)]) == 2
    assert "sites[0]: battery.power_kw" in capsys.readouterr().err
