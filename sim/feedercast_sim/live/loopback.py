"""Servers that a demo or a rehearsal runs on this machine."""

import asyncio
import socket
import threading
from collections.abc import Iterator
from concurrent.futures import Future
from contextlib import AbstractAsyncContextManager, ExitStack, contextmanager

HOST = "127.0.0.1"


def free_ports(count: int) -> list[int]:
    with ExitStack() as stack:
        probes = [stack.enter_context(socket.create_server((HOST, 0))) for _ in range(count)]
        return [probe.getsockname()[1] for probe in probes]


def free_port() -> int:
    return free_ports(1)[0]


@contextmanager
def on_a_thread(server: AbstractAsyncContextManager[None]) -> Iterator[None]:
    """Keep an asyncio server open while the block runs. If it can't be opened, its error is raised here."""
    opened: Future[None] = Future()
    stop = threading.Event()

    async def serve() -> None:
        try:
            async with server:
                opened.set_result(None)
                while not stop.is_set():
                    await asyncio.sleep(0.05)
        except Exception as error:
            if opened.done():
                raise
            opened.set_exception(error)

    thread = threading.Thread(target=lambda: asyncio.run(serve()), name="server", daemon=True)
    thread.start()
    try:
        yield opened.result()
    finally:
        stop.set()
        thread.join(5)
