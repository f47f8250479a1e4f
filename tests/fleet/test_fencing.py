"""Fencing, through each way of logging in."""

import asyncio

import pytest

from feedercast.fleet.provision import prepare, require_transactions
from feedercast.fleet.wire import Outgoing
from feedercast.fleet.writer import LostPartitionError, PartitionWriter, send_all
from tests.fleet.kafka import PASSWORD, SCRAM, USER, Client, bearer_token
from tests.fleet.rig import write_fleet
from tests.fleet.test_provision import SITES

LOGINS = {
    "certificate": 'cert_file = "{0}/tls.pem"\nkey_file = "{0}/tls.key"',
    "OAUTHBEARER": 'token_file = "token"\nsasl_mechanism = "OAUTHBEARER"',
    **{
        each: f'username = "{USER}"\npassword_env = "KAFKA_PASSWORD"\nsasl_mechanism = "{each}"'
        for each in ("PLAIN", *SCRAM)
    },
}


@pytest.mark.parametrize("login", LOGINS)
def test_once_a_partition_is_claimed_its_last_owner_writes_nothing(
    tmp_path, broker, tls_folder, monkeypatch, login
):
    monkeypatch.setenv("KAFKA_PASSWORD", PASSWORD)
    (tmp_path / "token").write_text(f"{bearer_token(USER)}\n")
    [address] = broker.addresses("SSL" if login == "certificate" else "SASL_SSL")
    keys = f'tls = true\nca_file = "{tls_folder}/tls.pem"\n{LOGINS[login].format(tls_folder)}'
    cluster, table = write_fleet(tmp_path, address, SITES, "topic_partitions = 1", keys), {}

    def writes(word):
        return [Outgoing(cluster.topics.outputs, b"elm", word)], {b"elm/head": word}

    async def frozen_in_mid_transaction(producer, records):
        monkeypatch.setattr("feedercast.fleet.writer.send_all", send_all)
        await send_all(producer, records[:1])
        client.run(new.fence())
        return await send_all(producer, records[1:])

    async def writer():
        return PartitionWriter(cluster, 0, request_timeout_ms=120_000)

    async def old_owner():
        await prepare(cluster, patience_s=60)
        await require_transactions(cluster)
        await (old := await writer()).fence()
        await old.commit(*writes(b"charge"))
        monkeypatch.setattr("feedercast.fleet.writer.send_all", frozen_in_mid_transaction)
        with pytest.raises(LostPartitionError, match="Fenced"):
            await old.commit([], {b"elm/stale": b"never committed", b"elm/head": b"too late"})
        client.run(new.commit(*writes(b"stop")))
        with pytest.raises(LostPartitionError):
            await old.commit(*writes(b"discharge"))
        old.close()
        spans = {0: range(client.run(new.mark_claim()))}
        await cluster.read(
            cluster.topics.changelog, spans, lambda _, found: table.update(e[1:3] for e, _ in found)
        )

    with Client(cluster.client_options()) as client:
        new = client.run(writer())
        asyncio.run(old_owner())
        sent = client.records(cluster.topics.outputs, "read_uncommitted")
        client.run(new._producer.stop())
    assert [record.value for record in sent] == [b"charge", b"stop"]
    assert {key: value for key, value in table.items() if value} == {
        b"elm/head": b"stop",
        b"/commits/0": b"1",
    }
