"""Requests to one device: their timing, their repeats, and how long it is left when it is silent."""

import math
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import partial
from typing import TypeVar

from feedercast.transports.modbus import patience
from feedercast.transports.modbus.config import ModbusLink, Table
from feedercast.transports.modbus.connection import (
    BUSY_CODES,
    DEVICE_FAILURE,
    ILLEGAL_FUNCTION,
    WRITE_MANY,
    WRITE_ONE,
    Connection,
    NoAnswerError,
    RefusedError,
)

FIRST_RETRY_S, LONGEST_RETRY_S = 1.0, 5.0
BUSY_WAITS_S = 0.1, 0.2, 0.4, 0.8
WAIT_SLICE_S = 0.02

Reply = TypeVar("Reply")


class Requests:
    """`before_request` lets a stop go ahead of whatever is waiting for the line."""

    def __init__(self, link: ModbusLink, connection: Connection, before_request: Callable[[], None]) -> None:
        self.silence: str | None = None  # what became of the last request, if it had no answer
        self._link, self._connection, self._before_request = link, connection, before_request
        self._failed_s = self._retry_s = 0.0
        self._timeout, self._late = patience.Timeout(link), patience.LateReplies()
        self._read_pause, self._write_pause = patience.Pause(), patience.Pause()
        self._functions: dict[int, list[int]] = {}  # for a write to each address, in the order to try them
        self._written: set[int] = set()
        connection.quiet.device_ids.add(link.device_id)

    def is_resting(self, now_s: float) -> bool:
        return self.silence is not None and 0 <= now_s - self._failed_s < self._retry_s

    @property
    def openings(self) -> int:
        """How often the connection has been made. A device may have restarted between two."""
        return self._connection.openings

    def open(self) -> None:
        """It waits out the quiet time, so that a setpoint which is chosen afterwards does not age in it."""
        with self._noting_silence():
            self._connection.open()
            self._wait(lambda: self._connection.ready_s)

    def read(self, table: Table, addresses: range) -> dict[int, int]:
        if self._late.could_mislead(table, addresses, time.monotonic()):
            if self._late.over_s == math.inf:
                with suppress(RefusedError):
                    self._read(table, addresses)  # only to hear that it answers again
            self._wait(lambda: self._late.over_s)
        return self._read(table, addresses)

    def write(self, address: int, words: list[int]) -> None:
        """For one register, some devices take only function 16 and some only 6, with any refusal or none."""
        possible = [WRITE_MANY, WRITE_ONE] if len(words) == 1 else [WRITE_MANY]
        functions = self._functions.setdefault(address, possible)
        refusals = []
        for function in tuple(functions):
            try:
                request = partial(self._connection.write, self._link.device_id, function, address, words)
                self._ask(request, self._write_pause)
            except RefusedError as error:
                refusals.append(error)
                functions.reverse()
            except NoAnswerError:
                if address not in self._written:
                    functions.reverse()
                raise
            else:
                self._written.add(address)
                return
        raise min(refusals, key=lambda each: each.code == ILLEGAL_FUNCTION)

    def _read(self, table: Table, addresses: range) -> dict[int, int]:
        try:
            return self._ask(
                partial(self._connection.read, self._link.device_id, table, addresses), self._read_pause
            )
        except NoAnswerError:
            if self._link.is_rtu:
                self._late.note_silence(table, addresses)
            raise
        finally:
            if self.silence is None:
                self._late.note_answer(table, addresses, time.monotonic())

    def _ask(self, request: Callable[[float], Reply], pause: patience.Pause) -> Reply:
        """A busy device is asked again. So, once, is one that reports a failure, as some do when busy."""
        with self._noting_silence():
            for tries, wait_s in enumerate((0.0, *BUSY_WAITS_S)):
                try:
                    reply = self._ask_once(request, pause, wait_s)
                except RefusedError as error:
                    if error.code not in BUSY_CODES and (error.code != DEVICE_FAILURE or tries):
                        self.silence = None
                        raise
                else:
                    self.silence = None
                    return reply
            raise NoAnswerError("stays busy")

    def _ask_once(self, request: Callable[[float], Reply], pause: patience.Pause, wait_s: float) -> Reply:
        connection, was_silent = self._connection, self.silence is not None
        if connection.quiet.seconds:
            self._read_pause.suspect()
        pause_s = max(wait_s, pause.seconds, self._read_pause.seconds)
        if was_silent:
            pause_s = max(pause_s, patience.RETRY_PAUSE_S)
        self._before_request()
        connection.open()
        self._wait(lambda: max(connection.ready_s, connection.replied_s + pause_s))
        sent_s = time.monotonic()
        paused_s = sent_s - connection.replied_s
        try:
            return request(self._timeout.seconds)
        except NoAnswerError:
            self._timeout.note_silence()
            if not was_silent:
                pause.note(paused_s, was_answered=False)
            raise
        finally:
            if connection.replied_s >= sent_s:
                self._timeout.note_answer(connection.replied_s - sent_s)
                pause.note(paused_s, was_answered=True)

    def _wait(self, until_s: Callable[[], float]) -> None:
        """By the monotonic clock. A stop that is sent meanwhile may move the end."""
        while (left_s := until_s() - time.monotonic()) > 0:
            if left_s == math.inf:
                raise NoAnswerError(self.silence or "does not answer")
            time.sleep(min(left_s, WAIT_SLICE_S))
            self._before_request()

    @contextmanager
    def _noting_silence(self) -> Iterator[None]:
        try:
            yield
        except NoAnswerError as error:
            self._retry_s = min(2 * self._retry_s, LONGEST_RETRY_S) if self.silence else FIRST_RETRY_S
            self.silence, self._failed_s = str(error), time.time()
            raise
