"""What a real broker does to a worker: codecs, compaction, a restart, and the loss of its data."""

import asyncio
import shutil
import time

import pytest
from aiokafka import AIOKafkaProducer

from feedercast.cli import main
from feedercast.events import Pause
from feedercast.fleet.provision import prepare
from tests.broker import wait_for
from tests.fleet.cases import in_order, inputs
from tests.fleet.faults import EAGER_COMPACTION, SITES
from tests.fleet.kafka import Client
from tests.fleet.rig import FleetRig, value_of
from tests.site.support import START

NO_TRANSACTIONS = "transaction.state.log.replication.factor=3"  # Kafka's default, which one broker can't meet


def send_with(rig, site_id, events, **options):
    """With a `transactional_id`, the transaction is aborted."""

    async def send():
        async with AIOKafkaProducer(**rig.cluster.client_options(), **options) as producer:
            if "transactional_id" in options:
                await producer.begin_transaction()
            for event in events:
                await producer.send(rig.topics.inputs, value_of(event) + b" " * 200, site_id.encode())
            await producer.flush()
            if "transactional_id" in options:
                await producer.abort_transaction()

    asyncio.run(send())


@pytest.mark.timeout(900)
def test_a_changelog_that_was_restored_or_lost_holds_its_batteries_until_a_resume(tmp_path, kafka):
    with FleetRig(tmp_path, kafka, SITES, 1) as rig:
        ash, slots, changelog = rig.fleet.sites["ash"], iter(range(START, START + 99)), rig.topics.changelog

        def holds_after(*events):
            slot = next(slots)  # and the readings that a restore has lost
            rig.send(("ash", each) for each in (*events, *inputs(ash, range(START, slot + 1))))
            rig.await_status("ash", slot + 1)
            return [each for each in rig.sent_by("ash") if each["topic"] == "status"][-1]["holds"]

        async def delete_changelog():
            async with rig.cluster.admin() as admin:
                await admin.delete_topics([changelog])
                while changelog in await admin.list_topics():
                    await asyncio.sleep(0.1)

        def start_on(records):
            assert worker.stop() == 0
            shutil.rmtree(worker.state_dir)
            asyncio.run(delete_changelog())
            asyncio.run(prepare(rig.cluster, patience_s=60))
            with Client(rig.cluster.client_options()) as client:
                client.send(changelog, records)
            return rig.start()

        worker = rig.start()
        assert holds_after() == []
        backup = [(each.key, each.value) for each in rig.client.records(changelog)]
        rig.client.forget(changelog)
        assert [each["kind"] for each in holds_after(Pause(True, "cable works"))] == ["paused"]

        worker = start_on(backup)
        [hold] = holds_after()
        assert hold["kind"] == "store_restored"
        assert holds_after(Pause(False, hold=hold["id"])) == []
        assert worker.stop() == 0
        worker = rig.start()
        assert holds_after() == []

        worker = start_on([])
        assert [each["kind"] for each in holds_after()] == ["store_restored"]
        assert "Traceback" not in worker.log()


@pytest.mark.timeout(900)
def test_a_site_outlasts_every_codec_a_restart_and_compaction_but_not_an_empty_broker(
    tmp_path, broker, capsys, monkeypatch
):
    with FleetRig(tmp_path, broker.addresses()[0], SITES, 1, changelog=EAGER_COMPACTION) as rig:
        ash, sent, slots = rig.fleet.sites["ash"], [], iter(range(START + 44, START + 200))

        def play(*before, **options):
            sent.extend(events := [*before, *inputs(ash, [slot := next(slots)])])
            send_with(rig, "ash", events, **options)
            rig.await_status("ash", slot + 1)

        worker = rig.start()
        for codec in ("gzip", "snappy", "lz4", "zstd"):
            play(compression_type=codec)
        play(Pause(True, "cable works"))
        send_with(rig, "ash", [Pause(False)], transactional_id=f"{rig.topics.inputs}-aborted")
        play()

        broker.kill()
        broker.start()
        play()

        def is_compacted():
            """Down to the markers of the first transactions, which leave empty batches."""
            play()
            time.sleep(0.5)
            first = rig.client.records(rig.topics.changelog)[0]
            rig.client.forget(rig.topics.changelog)
            return first.offset > 0

        wait_for(is_compacted, "the log cleaner", timeout_s=200)
        assert worker.stop() == 0
        shutil.rmtree(worker.state_dir)
        worker = rig.start()
        play()
        assert worker.metric("feedercast_fleet_restores_total", source="snapshot") == 1
        assert rig.sent_by("ash") == list(in_order(ash, sent))
        rig.client.close()

        broker.kill(wipe=True)
        broker.start(NO_TRANSACTIONS)  # which saves the next test a restart
        assert worker.process.wait(240) == 2
        assert "Kafka has lost the fleet's state" in worker.log().splitlines()[-1]
        assert "Traceback" not in worker.log()
        monkeypatch.setattr("feedercast.monitoring.logs.set_up_logging", lambda _: None)
        assert main(["fleet", str(rig.path), f"--state-dir={worker.state_dir}"]) == 2
        assert "Kafka has lost the fleet's state" in capsys.readouterr().err


@pytest.mark.timeout(600)
def test_a_cluster_without_transactions_is_refused(tmp_path, shared_broker):
    broker = shared_broker
    if broker.overrides != (NO_TRANSACTIONS,):
        broker.kill(wipe=True)
        broker.start(NO_TRANSACTIONS)
    with FleetRig(tmp_path, broker.addresses()[0], SITES, 1) as rig:
        rig.client.send(rig.topics.changelog, [(b"gone/head", b"state")])
        worker = rig.start()
        assert worker.process.wait(240) == 2
        assert f"has 1 broker(s), but {NO_TRANSACTIONS}" in worker.log().splitlines()[-1]
