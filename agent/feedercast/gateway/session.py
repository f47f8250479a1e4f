"""The agent's session at the broker: what it subscribes to, and its last will."""

from contextlib import suppress

import msgspec

from feedercast.config import Config
from feedercast.credentials import Credentials
from feedercast.gateway.storage.database import StoreError
from feedercast.gateway.storage.store import Store
from feedercast.messages import Message
from feedercast.runtime.commit import Commit
from feedercast.runtime.decoder import Decoder
from feedercast.transports.mqtt.interface import Session


def outputs_prefix(site_id: str) -> str:
    return f"feedercast/{site_id}/out/"


def agent_session(config: Config, credentials: Credentials, store: Store) -> Session:
    client_id = config.client_id
    topics = Decoder(config).subscriptions()
    return Session(
        config.mqtt, credentials, client_id, topics, last_will(config), former_topics(store, topics)
    )


def last_will(config: Config) -> Message:
    message_id = f"{config.site.id}/status/offline"
    status = {"online": False, "mode": "safe", "reason": "The agent is offline."}
    payload = msgspec.json.encode({"schema": 1, "id": message_id, **status})
    return Message(f"{outputs_prefix(config.site.id)}status", payload, message_id, retained=True)


def former_topics(store: Store, current: dict[str, int]) -> list[str]:
    """Note the topics in use, and return the earlier ones, which the broker's session may still have."""
    try:
        earlier = set(msgspec.json.decode(store.fact("subscriptions") or b"[]", type=list[str]))
    except (msgspec.DecodeError, UnicodeDecodeError, TypeError):  # damaged, which costs some stray messages
        earlier = set()
    if not earlier.issuperset(current):
        with suppress(StoreError):  # a full disk must not keep the agent from starting
            store.apply(Commit(facts={"subscriptions": msgspec.json.encode(sorted({*earlier, *current}))}))
    return sorted(earlier.difference(current))
