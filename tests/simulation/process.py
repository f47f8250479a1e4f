"""A driver as a simulated process: it takes turns on the timeline, and can be stopped or killed."""

import logging
import time
from contextlib import ExitStack, contextmanager
from unittest.mock import patch

from feedercast.dispatch import situation
from feedercast.dispatch.tuning import Tuning
from feedercast.errors import UserError
from feedercast.runtime import journal
from feedercast.site.history import History
from feedercast.site.issuer import ForecastIssuer
from feedercast.slots import STEP_S
from tests.runtime.support import solver
from tests.simulation.timeline import Timer

SHORTEST_SKIP_S, LONGEST_SKIP_S = 0.2, 60  # between the turns of a process to which nothing is happening
SOLVE_S, SLOW_SOLVE_S = 0.3, 25
SAMPLE_WAIT_S = 2  # so that a fast meter's samples share a turn
SCENARIOS = 200  # for each plan: drawing more would double the cost of a run
RESTART_S = 5  # as systemd would, after an exit


class Killed(BaseException):
    """Like SIGKILL, it passes every `except Exception`."""


class Process:
    """A real one turns several times a second. This one does so only just after something has happened, and
    then at doubling intervals. So it may act late, by as long again, but never early.

    A subclass has `_open`, `_serve`, `_while_solving` and `_is_busy`, and what the invariants use.
    """

    def __init__(self, config_path, timeline, broker, active, learning_s):
        self.is_running, self.config = False, None
        self.on_start = self.on_end = lambda: None
        self.on_bug = lambda text: None
        self.on_arrival = self.on_stored = lambda packet: None  # at the process, and by it
        self._config_path, self._timeline, self._broker, self._active = config_path, timeline, broker, active
        self._learning_s, self._timer = learning_s, Timer(timeline, self._turn)
        self._open_files = ExitStack()
        self._is_in_call = self._is_blocked = self._is_stopping = self._owes_reload = False
        self._loses_models = False
        self._steps_to_live = None  # of input and output, until a kill
        self._down_s = RESTART_S
        self._stirred_s = timeline.now_s

    @contextmanager
    def simulated_machine(self):
        """Put the clocks and the cost of learning under the timeline's control."""
        learn, issue_day_ahead, encode = History.learn, ForecastIssuer.day_ahead, journal.encode

        def slow_learn(*args, **options):
            self._sleep(self._learning_s * len(self.config.nodes))
            return learn(*args, **options)

        def slow_day_ahead(*args):
            if forecasts := issue_day_ahead(*args):
                self._sleep(SOLVE_S * len(forecasts))
            return forecasts

        def checked_encode(event):
            """Or only a kill at the right moment would show it."""
            row = encode(event)
            assert journal.decode(row) == event, f"the journal changes {event}"
            return row

        with (
            patch.object(journal, "encode", checked_encode),
            patch.multiple(time, time=self._timeline.wall_s, monotonic=self._timeline.monotonic_s),
            patch.object(time, "sleep", self._sleep),
            patch.object(History, "learn", slow_learn),
            patch.object(ForecastIssuer, "day_ahead", slow_day_ahead),
            patch.object(situation, "TUNING", Tuning(SCENARIOS, SCENARIOS)),
            _logging_to(self._log),
        ):
            try:
                yield
            finally:
                self._open_files.close()

    def start(self):
        if not (self.is_running or self._is_in_call):
            self._timeline.note("the agent starts")
            self._call(self._start)

    def stop(self, down_s):
        """As SIGTERM does."""
        if self.is_running:
            self._is_stopping, self._down_s = True, down_s
            self.wake()

    def upgrade(self, down_s):
        """It stops, and comes back unable to read its models."""
        self._loses_models = True
        self.stop(down_s)

    def reload(self):
        """As SIGHUP does."""
        self._owes_reload = True
        self.wake()

    def kill(self, down_s, steps):
        """At once, or at one of its next few commits, acknowledgements and sends."""
        if self.is_running:
            self._steps_to_live, self._down_s = steps, down_s
            if not steps:
                self._call(self._io)

    def wake(self, is_routine=False):
        if not is_routine:
            self._stirred_s = self._timeline.now_s
        self._timer.no_later_than(self._timeline.now_s + SAMPLE_WAIT_S * is_routine)

    def _start(self):
        self.is_running, self._owes_reload = True, False
        if self._loses_models and "disk_full" not in self._active:
            self._loses_models = False
            self.lose_models()
        self.on_start()
        self._open()
        self.wake()

    def _turn(self):
        if self.is_running:
            self._call(self._serve)
        if not self.is_running:
            return
        now_s, wall_s = self._timeline.now_s, self._timeline.wall_s()
        if self._is_busy() or self._is_stopping or wall_s % STEP_S < SHORTEST_SKIP_S:
            self._stirred_s = now_s
        waits_s = [(moment_s - wall_s) % STEP_S + 0.01 for moment_s in (0, self.config.site.grace_seconds)]
        skip_s = min(max(now_s - self._stirred_s, SHORTEST_SKIP_S), LONGEST_SKIP_S, *waits_s)
        self._timer.no_later_than(now_s + skip_s)

    def _call(self, work):
        """Run the process's thread, unless it is blocked further up the stack."""
        if self._is_in_call:
            return
        self._is_in_call, ending = True, None
        try:
            work()
        except Killed:
            ending = "is killed"
        except SystemExit:
            ending = "stops"
        except UserError as error:
            if "disk_full" not in self._active:
                self.on_bug(f"the agent exits: {error}")
            ending = "exits with an error"
        self._is_in_call = False
        if ending:
            self._end(ending)

    def _end(self, how):
        self._timeline.note(f"the agent {how}")
        self._timeline.after(self._down_s, self.start)
        self._open_files.close()
        self.is_running, self._steps_to_live = False, None
        self._is_stopping, self._down_s = False, RESTART_S
        self.on_end()

    def _io(self):
        """A point at which the thread may die."""
        if self._steps_to_live is not None and self._is_in_call and not self._is_blocked:
            self._steps_to_live -= 1
            if self._steps_to_live < 0:
                raise Killed

    def _sleep(self, seconds):
        was_blocked, self._is_blocked = self._is_blocked, self._is_in_call
        self._timeline.run_until(self._timeline.now_s + seconds)
        self._is_blocked = was_blocked
        self._io()

    def _solve(self, request, _deadline_s=None):
        for seconds in [1] * SLOW_SOLVE_S if "solver_slow" in self._active else [SOLVE_S]:
            self._sleep(seconds)
            self._while_solving()
        return solver().solve(request)

    def _log(self, record):
        text = record.getMessage().replace(str(self._config_path.parent), "")
        if record.exc_info:
            self.on_bug(f"{text}: {record.exc_info[1].__cause__ or record.exc_info[1]!r}")
        elif not text.startswith("Alarm"):
            self._timeline.note(f"log: {text[:150]}")


@contextmanager
def _logging_to(take):
    logger, handler = logging.getLogger("feedercast"), logging.Handler(logging.WARNING)
    handler.emit = take
    with patch.multiple(logger, handlers=[handler], propagate=False):
        yield
