"""The real gateway as a simulated process, with its real store and commands."""

import io
import sqlite3
from argparse import ArgumentParser
from contextlib import contextmanager, redirect_stderr, redirect_stdout
from functools import partial
from unittest.mock import patch

from feedercast.config import load_config
from feedercast.errors import UserError
from feedercast.gateway.active_command import driven_assets
from feedercast.gateway.agent import Agent
from feedercast.gateway.commands import import_, pause, resume, setpoint
from feedercast.gateway.commands.run import Setup
from feedercast.gateway.inverter import loops_of
from feedercast.gateway.session import agent_session
from feedercast.gateway.storage.store import Store, StoreReader
from feedercast.transports.drivers import Drivers
from feedercast.transports.mqtt.driver import MqttDriver
from tests.simulation.broker import Client
from tests.simulation.process import Process
from tests.simulation.timeline import Timer


class Gateway(Process):
    def __init__(self, *args):
        super().__init__(*args)
        self.agent, self._loops, self._setup = None, [], None
        self._loop_timer = Timer(self._timeline, self._turn_loop)
        self._broker.on_arrival = lambda packet: self.on_arrival(packet)
        self._broker.on_acknowledged = lambda packet: self.on_stored(packet)

    @property
    def is_linked(self):
        return self.agent is not None and self.agent.client.connected

    @contextmanager
    def simulated_machine(self):
        gateway = self

        class Disk(sqlite3.Connection):
            def __exit__(self, kind, *rest):
                if kind is None:
                    return gateway._commit(self)
                return super().__exit__(kind, *rest)

        with (
            patch.object(sqlite3, "connect", partial(sqlite3.connect, factory=Disk)),
            super().simulated_machine(),
        ):
            yield

    def holds(self, packet):
        """Whether it will be given this packet again."""
        return self._broker.holds(packet)

    def untaken_payloads(self):
        return self._broker.queued_payloads()

    def stored(self):
        return StoreReader(load_config(self._config_path))

    def lose_models(self):
        """While it is down, as an upgrade does."""
        with Store(load_config(self._config_path)) as store:
            store.db.execute("DELETE FROM snapshot")

    # What an operator does without the broker. Each returns what was said, or None if it failed.

    def pause(self, reason):
        return self._run(pause, "--reason", reason)

    def resume(self):
        return self._run(resume)

    def set_manually(self, battery_kw, lasts_s):
        way = "--discharge" if battery_kw < 0 else "--charge"
        return self._run(setpoint, way, abs(battery_kw), "--minutes", lasts_s / 60, "--asset", "battery")

    def import_file(self, path, replacing):
        return self._run(import_, path, *["--replace"] * replacing)

    def _run(self, command, *words):
        self.wake()  # a real agent looks for requests at every turn
        try:
            said = run_command(command, self._config_path, *words)
        except UserError as error:
            self._timeline.note(f"the command fails: {str(error).rpartition(': ')[2]}")
            return None
        last_line = said.strip().splitlines()[-1].replace(str(self._config_path.parent), "")
        self._timeline.note(f"the command says: {last_line[:100]}")
        return said

    def _open(self):
        self._setup = Setup.read(self._config_path)
        self.config, credentials = self._setup.config, self._setup.credentials
        link = self._broker, self._timeline
        store = self._open_files.enter_context(Store(self.config))
        session = agent_session(self.config, credentials, store)
        self.agent = Agent(
            self.config, store, session, lambda each: Client(each, *link, self.wake, self._io), self._solve
        )
        self._open_files.callback(self._close)
        if driven_assets(self.config):
            mqtt = MqttDriver(self.config, credentials, lambda each: Client(each, *link, self._wake_loop))
            drivers = Drivers({"feedercast.transports.mqtt": mqtt})
            self._loops = loops_of(self.config, drivers, self.agent.command)
            self._open_files.enter_context(drivers)
        self.agent.start()

    def _close(self):
        agent, self.agent, self._loops = self.agent, None, []
        agent.close()

    def _serve(self):
        """One pass of the loop in `feedercast run`."""
        if self._owes_reload:
            self._owes_reload, edited = False, Setup.read(self._config_path)
            if edited.connections() == self._setup.connections():
                self._setup, self.config = edited, edited.config
                self.agent.reconfigure(edited.config)
            else:
                self.stop(down_s=0)
        if not self._is_stopping:
            self.agent.turn()
            self._wake_loop()
            return
        self.agent.stop()
        self.agent.run()  # which only commits, now that it has been stopped
        for loop in self._loops:
            loop.close()
        raise SystemExit(0)

    def _is_busy(self):
        return self.agent.has_work

    def _while_solving(self):
        self.agent.while_solving()

    def _wake_loop(self, is_routine=False):
        if self._loops:
            self._loop_timer.no_later_than(self._timeline.now_s)

    def _turn_loop(self):
        """It has a thread of its own, so it also turns while the agent is blocked."""
        for loop in self._loops:
            loop.turn()
            self._loop_timer.no_later_than(self._timeline.now_s + self.config.meters[0].interval_seconds / 4)

    def _commit(self, db):
        try:
            self._io()
            if "disk_full" in self._active:
                error = sqlite3.OperationalError("database or disk is full")
                error.sqlite_errorcode = sqlite3.SQLITE_FULL
                raise error
            db.commit()
        finally:
            db.rollback()
        self._io()


def run_command(command, *words):
    """Returns what it printed."""
    parser = ArgumentParser()
    command.add_arguments(parser)
    with redirect_stdout(io.StringIO()) as said, redirect_stderr(said):
        command.main(parser.parse_args([str(word) for word in words]))
    return said.getvalue()
