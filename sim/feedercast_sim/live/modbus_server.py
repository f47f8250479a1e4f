"""Serves registers over Modbus TCP, or RTU over TCP: pymodbus, on a thread, on loopback."""

import ipaddress
import logging
from collections.abc import AsyncIterator, Iterator, Mapping
from contextlib import asynccontextmanager, contextmanager
from typing import Any

from pymodbus import FramerType
from pymodbus.constants import ExcCodes
from pymodbus.server import ModbusTcpServer
from pymodbus.simulator import DataType, SimData, SimDevice

from feedercast.errors import UserError
from feedercast.transports.modbus.config import Table
from feedercast_sim.live.loopback import on_a_thread

Endpoint = tuple[str, int]
READ_INPUT = 4  # the function code


class RegisterBank:
    """One device's registers. Like most real ones, it refuses a request that touches any that it lacks."""

    def __init__(self) -> None:
        self.words: dict[Table, dict[int, int]] = {"holding": {}, "input": {}}
        self.is_rtu = False  # behind a serial server that passes RTU frames on as they are

    def read(self, table: Table, addresses: range) -> list[int] | ExcCodes:
        words = self.words[table]
        return (
            [words[each] for each in addresses]
            if words.keys() >= set(addresses)
            else ExcCodes.ILLEGAL_ADDRESS
        )

    def write(self, addresses: range, values: list[int]) -> ExcCodes | None:
        if not self.words["holding"].keys() >= set(addresses):
            return ExcCodes.ILLEGAL_ADDRESS
        self.words["holding"].update(zip(addresses, values, strict=True))
        return None


def as_device(device_id: int, bank: RegisterBank) -> SimDevice:
    """pymodbus keeps registers of its own, into which the bank's are copied as they are read."""

    async def answer(code: int, first: int, address: int, count: int, kept: list[int], values: Any) -> Any:
        addresses = range(address, address + count)
        if values:
            return bank.write(addresses, values)
        found = bank.read("input" if code == READ_INPUT else "holding", addresses)
        if isinstance(found, ExcCodes):
            return found
        kept[address - first : address - first + count] = found
        return None

    known = [address for words in bank.words.values() for address in words]
    block = SimData(min(known), count=max(known) - min(known) + 1, datatype=DataType.REGISTERS)
    return SimDevice(device_id, block, action=answer)


@contextmanager
def serving(banks: Mapping[Endpoint, Mapping[int, RegisterBank]]) -> Iterator[None]:
    """The banks at each host and port are given by device id."""
    for host, _ in banks:
        if not _is_loopback(host):
            raise UserError(f'modbus.host: {host} is not this machine; rehearse with host = "127.0.0.1"')
    logging.getLogger("pymodbus").setLevel(logging.CRITICAL)
    with on_a_thread(_servers(banks)):
        yield


@asynccontextmanager
async def _servers(banks: Mapping[Endpoint, Mapping[int, RegisterBank]]) -> AsyncIterator[None]:
    servers = []
    try:
        for (host, port), by_id in banks.items():
            is_rtu = any(bank.is_rtu for bank in by_id.values())
            server = ModbusTcpServer(
                [as_device(*each) for each in by_id.items()],
                framer=FramerType.RTU if is_rtu else FramerType.SOCKET,
                address=(host, port),
            )
            if not await server.listen():
                raise UserError(f"modbus.port: can't listen at {host}:{port}; choose a free port above 1023")
            servers.append(server)
        yield
    finally:
        for server in servers:
            await server.shutdown()  # type: ignore[no-untyped-call]


def _is_loopback(host: str) -> bool:
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host == "localhost"
