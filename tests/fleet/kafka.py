"""Apache Kafka on loopback, and a client of it.

Set FEEDERCAST_TEST_KAFKA=host:port to use a cluster of your own, for all that need not stop a broker.
"""

import asyncio
import json
import os
import subprocess
import threading
import time
from base64 import urlsafe_b64encode
from contextlib import contextmanager

from aiokafka import AIOKafkaConsumer, AIOKafkaProducer, TopicPartition

from feedercast.errors import UserError
from feedercast_sim.live.kafka_broker import LocalKafka, install
from feedercast_sim.live.loopback import HOST
from tests import needs

OWN_CLUSTER = os.environ.get("FEEDERCAST_TEST_KAFKA")
USER, PASSWORD = "worker", "open-sesame"
SCRAM = ("SCRAM-SHA-256", "SCRAM-SHA-512")


def local_kafka(folder, **options):
    try:
        install()
    except UserError as error:
        needs.absent(f"a broker. {error}")
    return LocalKafka(folder, **options)


def bearer_token(user, lifetime_s=3600):
    """An unsigned JSON web token, which Kafka's validator for development takes."""
    parts = {"alg": "none"}, {"sub": user, "exp": round(time.time() + lifetime_s)}
    return "".join(urlsafe_b64encode(json.dumps(each).encode()).decode().rstrip("=") + "." for each in parts)


def secured_kafka(folder):
    """One broker that also has a listener for logins, and one for client certificates.

    It and its clients all use `folder/tls.pem` and `folder/tls.key`. ACLs bind any user but `USER`.
    """
    certificate, key, both = (folder / f"tls.{suffix}" for suffix in ("pem", "key", "both"))
    command = [needs.program("openssl"), "req", "-x509", "-newkey", "rsa:2048", "-nodes", "-subj", "/CN=test"]
    command += ["-addext", f"subjectAltName=IP:{HOST}", "-out", certificate, "-keyout", key]
    subprocess.run(command, check=True, capture_output=True)
    both.write_text(key.read_text() + certificate.read_text())
    jaas, modules = "listener.name.sasl_ssl.{}.sasl.jaas.config".format, "org.apache.kafka.common.security"
    settings = {
        "ssl.keystore.type": "PEM",
        "ssl.keystore.location": both,
        "ssl.truststore.type": "PEM",
        "ssl.truststore.location": certificate,
        "ssl.client.auth": "required",
        "sasl.enabled.mechanisms": ",".join(["PLAIN", "OAUTHBEARER", *SCRAM]),
        jaas("plain"): f'{modules}.plain.PlainLoginModule required user_{USER}="{PASSWORD}";',
        **{jaas(each.lower()): f"{modules}.scram.ScramLoginModule required;" for each in SCRAM},
        jaas("oauthbearer"): f"{modules}.oauthbearer.OAuthBearerLoginModule required "
        'unsecuredLoginStringClaim_sub="broker";',
        "authorizer.class.name": "org.apache.kafka.metadata.authorizer.StandardAuthorizer",
        "super.users": f"User:ANONYMOUS;User:CN=test;User:{USER}",
        "log.cleaner.backoff.ms": 500,
    }
    flags = [f"--add-scram={each}=[name={USER},password={PASSWORD}]" for each in SCRAM]
    protocols = ("PLAINTEXT", "SASL_SSL", "SSL")
    return local_kafka(folder, settings=settings, protocols=protocols, format_flags=flags)


@contextmanager
def broker(folder):
    """Yields its address."""
    if OWN_CLUSTER:
        yield OWN_CLUSTER
    else:
        with local_kafka(folder) as kafka:
            yield kafka.addresses()[0]


class Client:
    """Its topics must exist."""

    def __init__(self, options):
        self._options, self._loop = options, asyncio.new_event_loop()
        self._thread = threading.Thread(target=self._loop.run_forever, daemon=True)
        self._read = {}

    def run(self, coroutine):
        return asyncio.run_coroutine_threadsafe(coroutine, self._loop).result(600)

    def send(self, topic, records, partition=None):
        """Pairs of a key and a value."""

        async def send():
            sent = [await self._producer.send(topic, value, key, partition) for key, value in records]
            await asyncio.gather(*sent)

        self.run(send())

    def records(self, topic, isolation_level="read_committed"):
        """All that the topic holds now, each partition's in order."""
        return self.run(self._catch_up(topic, isolation_level))

    def values(self, topic, isolation_level="read_committed"):
        return [json.loads(record.value) for record in self.records(topic, isolation_level)]

    def forget(self, topic):
        """So that the topic is read afresh."""
        self.run(self._read.pop((topic, "read_committed"))[0].stop())

    async def _catch_up(self, topic, isolation_level):
        partitions = [TopicPartition(topic, number) for number in await self._producer.partitions_for(topic)]
        if (topic, isolation_level) not in self._read:
            options = {"auto_offset_reset": "earliest", "fetch_max_wait_ms": 100}
            consumer = AIOKafkaConsumer(**self._options, **options, isolation_level=isolation_level)
            await consumer.start()
            consumer.assign(partitions)
            self._read[topic, isolation_level] = consumer, []
        consumer, records = self._read[topic, isolation_level]
        for partition, end in (await consumer.end_offsets(partitions)).items():
            while await consumer.position(partition) < end:
                records += (
                    record for batch in (await consumer.getmany(timeout_ms=50)).values() for record in batch
                )
        return list(records)

    async def _start(self):
        self._producer = AIOKafkaProducer(**self._options, enable_idempotence=True)
        await self._producer.start()

    def __enter__(self):
        self._thread.start()
        self.run(self._start())
        return self

    def close(self):
        for client in (self._producer, *(consumer for consumer, _ in self._read.values())):
            self.run(client.stop())

    def __exit__(self, *_):
        self.close()
        self._loop.call_soon_threadsafe(self._loop.stop)
        self._thread.join()
        self._loop.close()
