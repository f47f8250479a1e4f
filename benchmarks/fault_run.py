"""Play synthetic readings to the real agent through Mosquitto while killing it, then check that it is as
if nothing had happened.

    python -m benchmarks.fault_run --kills 200 --seed 1

The seed fixes the faults, their order and their delays; where each lands is up to the scheduler.
"""

import argparse
import random
import sys
import tempfile
import time
from contextlib import redirect_stdout
from pathlib import Path

from benchmarks import FOUND_A_FAULT
from benchmarks.results.tables import table
from feedercast.gateway.storage.store import Store
from feedercast.slots import DAY_STEPS, iso_slot
from tests.broker import Broker, Client
from tests.gateway.cable import Cable
from tests.gateway.rig import BATTERY, OUT, START, Rig, inputs, send
from tests.runtime.support import Runner

NODES = ("a", "b")
FIRST = START + 29 * DAY_STEPS - 6  # shortly before a midnight
STEPS_A_FAULT = 4
KINDS = ("day_ahead/a", "day_ahead/b", "intraday/a", "intraday/b", "/dispatch")


class Run:
    def __init__(self, rig, broker, cable, client, seed):
        self.rig, self.broker, self.cable, self.client = rig, broker, cable, client
        self.random = random.Random(seed)
        self.slot = FIRST
        began_s = time.monotonic()
        rig.start()
        rig.wait_for(lambda: client.payloads("status"))
        self.start_s = time.monotonic() - began_s  # delays scale with it, to suit a slow or busy machine

    def play(self, steps):
        """Each message is with the broker when this returns."""
        send(self.client, inputs(range(self.slot, self.slot + steps), NODES, battery=True))
        self.slot += steps

    def await_command(self, slot):
        wanted = f"/dispatch/{iso_slot(slot)}".encode()

        def has_come():
            return any(wanted in each.payload[:99] for each in reversed(self.client.messages[-200:]))

        self.rig.wait_for(has_come, f"the command for {iso_slot(slot)}")

    def get_busy(self):
        """Return at a random moment in the agent's work: solving, committing, acknowledging or sending."""
        self.play(1)
        self.await_command(self.slot)
        self.play(STEPS_A_FAULT - 1)
        time.sleep(self.random.uniform(0, 0.25) * self.start_s)

    def kill_at_work(self):
        self.get_busy()
        self.rig.kill()
        self.rig.start(wait=False)

    def kill_at_any_time(self):
        """After another kill, this lands in the start or the recovery."""
        self.play(STEPS_A_FAULT)
        time.sleep(self.random.uniform(0.3, 1.3) * self.start_s)
        self.rig.kill()
        self.rig.start(wait=False)

    def restart_broker(self):
        self.get_busy()
        self.broker.stop()
        self.broker.start()

    def drop_connection(self):
        self.get_busy()
        self.cable.cut()

    def outcome(self):
        self.await_command(self.slot)
        self.rig.kill()
        with Store(self.rig.config) as store:
            recovered = Runner(self.rig.config, store).runner
            recovered.load()
        parts = recovered.site.restore(recovered.site.save()).save()  # a load turns an int into its float
        del parts["config"]  # each run has its own folder and ports
        sent = {(each["id"], str(each)) for kind in KINDS for each in self.client.payloads(kind)}
        return {
            "stored half-hours": self.rig.query("SELECT * FROM half_hours"),
            "commands and responses on record": self.rig.query(
                """SELECT slot, kind, body FROM records
                WHERE kind NOT IN ('alarm', 'meter', 'asset') ORDER BY 1, 2, 3"""  # alarms depend on the link
            ),
            # A reading that the broker sends twice is recorded twice, and readers keep the later record.
            "distinct records of what was delivered": self.rig.query(
                """SELECT DISTINCT slot, kind, json_remove(body, '$.states_s') FROM records
                WHERE kind IN ('meter', 'asset') ORDER BY 1, 2, 3"""  # availability depends on the link too
            ),
            "forecasts and commands published": sent,
            "parts of the final state, byte for byte": parts,
        }


def run(folder, faults, seed, disturbed):
    with (
        Broker(folder) as broker,
        Cable(broker.port) as cable,
        Client(broker.port, OUT + "#") as client,
        Rig(folder / "site", cable.port, nodes=NODES, tables=BATTERY) as rig,
    ):
        with redirect_stdout(sys.stderr):
            rig.import_history(range(START, FIRST))
        playing = Run(rig, broker, cable, client, seed)
        for fault in faults:
            if disturbed:
                fault(playing)
            else:
                playing.play(STEPS_A_FAULT)
        playing.play(1)
        outcome = playing.outcome()
        assert "Traceback" not in rig.log(), rig.log()
        assert "Rebuilding" not in rig.log(), rig.log()
        return outcome


def differences(folder, kills, seed):
    """The ways in which the disturbed run ends unlike the calm one."""
    faults = [Run.kill_at_any_time] * (kills // 3) + [Run.kill_at_work] * (kills - kills // 3)
    breaks = max(1, kills // 5)
    faults += [Run.restart_broker, Run.drop_connection] * breaks
    random.Random(seed).shuffle(faults)
    calm, disturbed = (
        run(folder / name, faults, seed, name == "disturbed") for name in ("calm", "disturbed")
    )
    different = [name for name in calm if calm[name] != disturbed[name]]
    print(f"There were {kills} kills, {breaks} restarts of the broker and {breaks} dropped connections.\n")
    rows = [[name, f"{len(each):,}", "**no**" if name in different else "yes"] for name, each in calm.items()]
    print(table(["at the end"], ["number", "equal in both runs"], rows))
    return different


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--kills", type=int, default=200)
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--keep", type=Path, metavar="DIR", help="leave the stores and logs here")
    args = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        if differences(args.keep or Path(scratch), args.kills, args.seed):
            sys.exit(FOUND_A_FAULT)
