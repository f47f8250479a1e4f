"""Apache Kafka on loopback, for the fleet's demo, tests and benchmarks.

    python -m feedercast_sim.live.kafka_broker      # fetch it with Maven, into the user's cache

Each broker is one small JVM, which is a KRaft controller too.
"""

import base64
import fcntl
import os
import shutil
import socket
import subprocess
import sys
import tempfile
import time
import uuid
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Self

from feedercast.errors import UserError
from feedercast_sim.live.loopback import HOST, free_ports

VERSION = "4.4.0"
START_S = 180.0

_COPY_JARS = "org.apache.maven.plugins:maven-dependency-plugin:3.8.1:copy-dependencies"
_ARTIFACTS = [
    ("org.apache.kafka", "kafka_2.13", VERSION),
    ("org.slf4j", "slf4j-api", "2.0.17"),
    ("org.slf4j", "slf4j-simple", "2.0.17"),
]
_JVM_FLAGS = ["-Xmx512m", "-XX:TieredStopAtLevel=1", "-XX:+UseSerialGC", "-XX:-UsePerfData"]
_JVM_FLAGS += ["-Dorg.slf4j.simpleLogger.defaultLogLevel=warn"]
_SMALL = {
    "offsets.topic.num.partitions": 2,
    "transaction.state.log.num.partitions": 2,
    "group.initial.rebalance.delay.ms": 0,
    "group.min.session.timeout.ms": 1000,
    "broker.heartbeat.interval.ms": 500,
    "broker.session.timeout.ms": 4000,  # a killed broker can't come back sooner
    "log.cleaner.dedupe.buffer.size": 8 << 20,
    "log.index.size.max.bytes": 1 << 20,
    "num.io.threads": 2,
    "num.network.threads": 1,
}


def install() -> Path:
    """The folder of the broker's jars, which Maven fetches if they are not there yet."""
    _program("java")
    cache = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "feedercast"
    cache.mkdir(parents=True, exist_ok=True)
    jars = cache / f"kafka-{VERSION}"
    with (cache / "kafka.lock").open("w") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        if not jars.exists():
            with tempfile.TemporaryDirectory(dir=cache) as folder:
                _fetch(Path(folder)).rename(jars)
    return jars


def _fetch(folder: Path) -> Path:
    name = "<groupId>{}</groupId><artifactId>{}</artifactId><version>{}</version>".format
    needed = "".join(f"<dependency>{name(*each)}</dependency>" for each in _ARTIFACTS)
    project = f"<modelVersion>4.0.0</modelVersion>{name('feedercast', 'broker', 0)}"
    (folder / "pom.xml").write_text(f"<project>{project}<dependencies>{needed}</dependencies></project>")
    _run([_program("mvn"), "--batch-mode", "--quiet", _COPY_JARS, "-DoutputDirectory=jars"], folder)
    return folder / "jars"


def _program(name: str) -> str:
    if not (path := shutil.which(name)):
        raise UserError(f"Apache Kafka needs Java 17 or newer and Maven, and {name} is not on the path")
    return path


def _run(command: Sequence[str], folder: Path) -> None:
    done = subprocess.run(command, cwd=folder, capture_output=True, text=True, check=False)
    if done.returncode:
        said = (done.stdout + done.stderr).strip()[:1000]
        raise UserError(f"{Path(command[0]).name} failed to set up Apache Kafka: {said}")


class LocalKafka:
    """`with LocalKafka(folder) as kafka:`. A broker keeps its ports and its data across `kill` and `start`.

    `protocols` names its listeners, such as SASL_SSL, and `format_flags` go to Kafka's storage tool.
    """

    def __init__(
        self,
        folder: Path,
        brokers: int = 1,
        settings: Mapping[str, object] | None = None,
        protocols: Sequence[str] = ("PLAINTEXT",),
        format_flags: Sequence[str] = (),
    ) -> None:
        self._java = [_program("java"), *_JVM_FLAGS, "-cp", str(install() / "*")]
        cluster_id = base64.urlsafe_b64encode(uuid.uuid4().bytes).decode().rstrip("=")
        self._format_flags = [f"--cluster-id={cluster_id}", *format_flags]
        self._folders = [folder / f"kafka-{number}" for number in range(brokers)]
        self._processes: dict[int, subprocess.Popen[bytes]] = {}
        self.overrides: Sequence[str] = ()  # as last started with
        names = (*protocols, "CONTROLLER")
        ports = iter(free_ports(brokers * len(names)))
        self._addresses = [{name: (HOST, next(ports)) for name in names} for _ in range(brokers)]
        voters = (f"{number}@{address}" for number, address in enumerate(self.addresses("CONTROLLER")))
        shared = _SMALL | {
            "process.roles": "broker,controller",
            "controller.listener.names": "CONTROLLER",
            "controller.quorum.voters": ",".join(voters),
            "listener.security.protocol.map": "".join(f"{p}:{p}," for p in protocols)
            + "CONTROLLER:PLAINTEXT",
            "offsets.topic.replication.factor": brokers,
            "transaction.state.log.replication.factor": brokers,
            "transaction.state.log.min.isr": brokers // 2 + 1,
            "log.dirs": "data",
        }
        for number, home in enumerate(self._folders):
            listeners = ",".join(f"{name}://{self.addresses(name)[number]}" for name in names)
            own = shared | {"node.id": number, "listeners": listeners} | dict(settings or {})
            home.mkdir(parents=True, exist_ok=True)
            (home / "server.properties").write_text("".join(f"{key}={own[key]}\n" for key in own))

    def addresses(self, protocol: str = "PLAINTEXT") -> list[str]:
        return ["{}:{}".format(*each[protocol]) for each in self._addresses]

    def start(self, *overrides: str) -> None:
        """Start each broker that is not running, with any `key=value` settings, and wait until it listens."""
        for number, home in enumerate(self._folders):
            if number in self._processes:
                continue
            if not (home / "data").exists():
                tool = ["kafka.tools.StorageTool", "format", "--config=server.properties"]
                _run([*self._java, *tool, *self._format_flags], home)
            with (home / "log").open("ab") as log:
                command = [*self._java, "kafka.Kafka", "server.properties"]
                command += [f"--override={each}" for each in overrides]
                self.overrides = overrides
                self._processes[number] = subprocess.Popen(command, cwd=home, stdout=log, stderr=log)
        deadline_s = time.monotonic() + START_S
        for number, process in self._processes.items():
            while not _listens(self._addresses[number]["PLAINTEXT"]):
                if process.poll() is not None or time.monotonic() > deadline_s:
                    said = (self._folders[number] / "log").read_text()[-1000:]
                    raise UserError(f"Apache Kafka did not start: {said}")
                time.sleep(0.1)

    def kill(self, number: int | None = None, wipe: bool = False) -> None:
        """One broker, or all. With `wipe`, it loses its data."""
        numbers = range(len(self._folders)) if number is None else [number]
        for each in numbers:
            if process := self._processes.pop(each, None):
                process.kill()
                process.wait()
            if wipe:
                shutil.rmtree(self._folders[each] / "data")

    def __enter__(self) -> Self:
        try:
            self.start()
        except BaseException:
            self.kill()
            raise
        return self

    def __exit__(self, *_: object) -> None:
        self.kill()


def _listens(address: tuple[str, int]) -> bool:
    with socket.socket() as probe:
        return probe.connect_ex(address) == 0


if __name__ == "__main__":
    try:
        print(f"Apache Kafka {VERSION} is in {install()}")
    except UserError as error:
        sys.exit(str(error))
