"""The demo's broker: amqtt, on a thread, on loopback. It is not fit for a gateway."""

import logging
from collections.abc import AsyncIterator, Iterator
from contextlib import asynccontextmanager, contextmanager

from amqtt.broker import Broker

from feedercast_sim.live.loopback import HOST, free_port, on_a_thread


@contextmanager
def embedded_broker() -> Iterator[int]:
    """Yields its port."""
    for name in ("amqtt", "transitions", "asyncio"):  # they log each client that leaves as a fault
        logging.getLogger(name).setLevel(logging.CRITICAL)
    port = free_port()
    with on_a_thread(_broker(port)):
        yield port


@asynccontextmanager
async def _broker(port: int) -> AsyncIterator[None]:
    broker = Broker(
        {
            "listeners": {"default": {"type": "tcp", "bind": f"{HOST}:{port}"}},
            "plugins": {"amqtt.plugins.authentication.AnonymousAuthPlugin": {"allow_anonymous": True}},
        }
    )
    await broker.start()
    yield
    await broker.shutdown()
