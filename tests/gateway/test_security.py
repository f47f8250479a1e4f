"""TLS, passwords and the ACL, on Mosquitto with the config that is shipped."""

import getpass
import secrets
import shutil
import signal
import subprocess
from contextlib import contextmanager

import pytest

from feedercast.credentials import load_credentials
from feedercast.gateway.session import last_will
from feedercast.runtime.decoder import Decoder
from feedercast.transports.mqtt.client import ReconnectingClient
from feedercast.transports.mqtt.interface import Session
from tests import needs
from tests.broker import HOST, Broker, Client, free_port, wait_for
from tests.gateway.rig import BATTERY, IN, OUT, START, Rig, inputs, send

SHIPPED = needs.ROOT / "deploy/mosquitto"
USERS = ("feedercast", "meter", "battery", "operator")


def certify(folder, name, *options):
    key = ["-newkey", "ec", "-pkeyopt", "ec_paramgen_curve:P-256", "-nodes", "-keyout", f"{name}.key"]
    command = [needs.program("openssl"), "req", "-x509", *key, "-out", f"{name}.crt", "-subj", f"/CN={name}"]
    subprocess.run([*command, *options], cwd=folder, check=True, capture_output=True)


@pytest.fixture(scope="module")
def broker(tmp_path_factory):
    broker = Broker(tmp_path_factory.mktemp("secure"))
    broker.tls_port, broker.certs = free_port(), broker.folder / "certs"
    broker.certs.mkdir()
    signed = ["-CA", "ca.crt", "-CAkey", "ca.key", "-addext", "basicConstraints=CA:FALSE"]
    certify(broker.certs, "ca", "-addext", "keyUsage=critical,keyCertSign")
    certify(broker.certs, "stranger", "-addext", "keyUsage=critical,keyCertSign,digitalSignature")
    certify(broker.certs, "broker", *signed, "-addext", f"subjectAltName=IP:{HOST}")
    certify(broker.certs, "feedercast", *signed)

    (broker.folder / "passwords").write_text("".join(f"{user}:secret of {user}\n" for user in USERS))
    subprocess.run([needs.program("mosquitto_passwd"), "-U", broker.folder / "passwords"], check=True)
    (broker.folder / "acl").write_text((SHIPPED / "acl").read_text().replace("elm-road", "elm"))
    config = (SHIPPED / "mosquitto.conf").read_text()
    for shipped, here in {
        "/etc/mosquitto": str(broker.folder),
        "/var/lib/mosquitto": str(broker.folder),
        "listener 1883 127.0.0.1": f"listener {broker.port} {HOST}",
        "listener 8883 0.0.0.0": f"listener {broker.tls_port} {HOST}",
    }.items():
        assert shipped in config
        config = config.replace(shipped, here)
    (broker.folder / "mosquitto.conf").write_text(f"user {getpass.getuser()}\n{config}")
    with broker:
        yield broker


def as_user(broker, user, subscription=OUT + "#"):
    return Client(
        broker.port, subscription, user, lambda paho: paho.username_pw_set(user, f"secret of {user}")
    )


def tls(broker, authority="ca", identity="feedercast"):
    settings = f'tls = true\nca_file = "{broker.certs / authority}.crt"\n'
    if identity:
        settings += (
            f'cert_file = "{broker.certs / identity}.crt"\nkey_file = "{broker.certs / identity}.key"\n'
        )
    return settings


@contextmanager
def linking(rig):
    """A link, once its first attempt has ended one way or the other."""
    config = rig.config
    link = ReconnectingClient(
        Session(
            config.mqtt,
            load_credentials(config.mqtt, rig.path),
            "link",
            Decoder(config).subscriptions(),
            last_will(config),
        )
    )
    link.start()
    try:
        wait_for(lambda: link.fault is None or link.has_failed)
        yield link
    finally:
        link.close()


def test_the_digest_of_credentials_changes_with_each_of_them_and_with_nothing_else(tmp_path):
    files = 'ca_file = "ca.crt"\ncert_file = "own.crt"\nkey_file = "own.key"\npassword_file = "password"'
    rig = Rig(tmp_path, mqtt=f'tls = true\nusername = "elm"\n{files}')
    renewals = [
        lambda: certify(tmp_path, "ca"),
        lambda: certify(tmp_path, "own"),
        lambda: (tmp_path / "password").write_text(secrets.token_hex()),
    ]

    def digest():
        return load_credentials(rig.config.mqtt, rig.path).digest

    for renew in renewals:
        renew()
    for renew in renewals:
        before = digest()
        assert digest() == before
        renew()
        assert digest() != before


def test_over_tls_the_agent_commands_and_nobody_else_can(broker, tmp_path):
    with (
        Rig(tmp_path, broker.tls_port, tables=BATTERY, mqtt=tls(broker)) as rig,
        as_user(broker, "battery", OUT + "dispatch") as battery,
        as_user(broker, "meter") as meter,
        as_user(broker, "operator") as operator,
    ):
        rig.start()
        rig.wait_for(lambda: operator.payloads("status"))
        for client in (battery, meter, operator):
            client.publish(OUT + "dispatch", {"battery_kw": 40})
        operator.publish(IN + "pause", {"paused": True, "reason": "by the operator"})
        meter.publish(IN + "pause", {"paused": False})
        send(meter, inputs([START]))
        rig.wait_for(lambda: battery.payloads("dispatch"))
        assert all("by the operator" in command["reason"] for command in battery.payloads("dispatch"))
        assert not meter.messages


def test_an_agent_whose_messages_are_refused_is_unhealthy_and_shows_no_secret(broker, tmp_path):
    with Rig(tmp_path, broker.port, mqtt='username = "meter"\npassword_env = "PASSWORD"') as rig:
        rig.start(wait=False, PASSWORD="secret of meter")
        rig.wait_for(lambda: "out/status: Not authorized" in rig.get("/healthz")[1])
        shown = [rig.log(), rig.get("/metrics")[1], rig.get("/")[1], repr(rig.config)]
        assert "secret of" not in "".join(shown)


@pytest.mark.parametrize("protocol", ["5", "3.1.1"])
@pytest.mark.parametrize(
    ("password", "fault"), [("secret of feedercast\r\n", None), ("wrong", "refused: Not authorized")]
)
def test_a_password_is_read_from_a_file(broker, tmp_path, monkeypatch, protocol, password, fault):
    monkeypatch.setenv("CREDENTIALS_DIRECTORY", str(tmp_path))
    (tmp_path / "password").write_text(password)
    login = 'username = "feedercast"\npassword_file = "$CREDENTIALS_DIRECTORY/password"'
    with linking(Rig(tmp_path / "site", broker.port, mqtt=f'{login}\nprotocol = "{protocol}"')) as link:
        assert link.fault == fault


@pytest.mark.parametrize(
    ("options", "more", "fault"),
    [
        ({"authority": "stranger"}, "", "certificate verify failed"),
        ({}, 'host = "localhost"', "Hostname mismatch"),
        ({"identity": "stranger"}, "", "refused"),
        ({"identity": None}, "", "refused"),
    ],
)
def test_tls_fails_if_either_side_is_not_who_it_should_be(broker, tmp_path, options, more, fault):
    with linking(Rig(tmp_path, broker.tls_port, mqtt=tls(broker, **options) + more)) as link:
        assert fault in link.fault


@pytest.mark.parametrize("port", ["port", "tls_port"])
def test_an_agent_with_no_credentials_is_refused(broker, tmp_path, port):
    with linking(Rig(tmp_path, getattr(broker, port))) as link:
        assert link.fault


def test_a_reload_takes_a_certificate_that_was_renewed_under_the_same_name(broker, tmp_path):
    def install(identity):
        for suffix in ("crt", "key"):
            shutil.copy(broker.certs / f"{identity}.{suffix}", tmp_path / f"own.{suffix}")

    install("stranger")
    settings = tls(broker, identity=None) + 'cert_file = "own.crt"\nkey_file = "own.key"'
    with Rig(tmp_path, broker.tls_port, mqtt=settings).start(wait=False) as rig:
        rig.wait_for(lambda: "refused" in rig.get("/healthz")[1])
        install("feedercast")
        rig.process.send_signal(signal.SIGHUP)
        rig.wait_for(lambda: rig.get("/healthz")[0] == 200)
