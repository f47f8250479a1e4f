"""The solver's child process: real, hung, crashing, babbling, and orphaned."""

import fcntl
import io
import subprocess
import sys
import time
from contextlib import closing

import pytest

from feedercast import snapshot
from feedercast.dispatch.request import SolveFailed
from feedercast.solver.process import SolverProcess
from feedercast.solver.worker import read_frame, write_frame
from tests.dispatch.rig import SOLVER, Rig, day

pytestmark = pytest.mark.slow

WORKER = "from feedercast.solver import worker; worker.main()"
BABBLE = """
import sys
from feedercast.solver.worker import read_frame, write_frame
read_frame(sys.stdin.buffer)
write_frame(sys.stdout.buffer, {!r})
sys.stdin.read()
"""


@pytest.fixture
def plan_request():
    rig = Rig(day(200, {"17:00-20:00": 260}))
    return rig.controller.plan(rig.inputs())


def python(code):
    return [sys.executable, "-c", code]


def wait_for(condition):
    deadline = time.monotonic() + 120
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.05)


def test_a_hang_ends_at_the_deadline_and_the_next_solve_works(plan_request):
    command = python("import time; time.sleep(600)")
    with closing(SolverProcess(0.2, command)) as solver:
        late = SolveFailed(plan_request.slot, "the solver gave no answer within 0.2 s")
        assert solver.solve(plan_request) == late
        command[:] = python(WORKER)  # too late for the child that was started at once, which hangs too
        assert solver.solve(plan_request) == late
        solver.deadline_s = 120
        assert solver.solve(plan_request) == solver.solve(plan_request) == SOLVER.solve(plan_request)


@pytest.mark.parametrize(
    ("command", "reason"),
    [
        (python("raise SystemExit(3)"), "crashed"),
        (python(BABBLE.format(b"\xff\xfe")), "made no sense"),
        (python(BABBLE.format(b'{"type": "Solved", "slot": 1, "battery_kw": []}')), "made no sense"),
        (["/no/such/program"], "could not start"),
    ],
)
def test_any_other_failure_is_an_answer_too(plan_request, command, reason):
    with closing(SolverProcess(120, command)) as solver:
        assert reason in solver.solve(plan_request).reason


def test_a_hung_child_dies_with_its_killed_parent(plan_request, tmp_path):
    lock, stored = tmp_path / "lock", tmp_path / "request"
    stored.write_bytes(snapshot.dump(plan_request))
    child = f"""
import fcntl, time
from feedercast.solver import model as solver
def hang(self, request):
    file = open({str(lock)!r}, "w")
    fcntl.flock(file, fcntl.LOCK_EX)
    print("hung", file=file, flush=True)
    time.sleep(200)
solver.Solver.solve = hang
{WORKER}
"""
    parent = f"""
from feedercast import snapshot
from feedercast.solver.process import SolveRequest, SolverProcess
SolverProcess(200, {python(child)!r}).solve(snapshot.load(open({str(stored)!r}, "rb").read(), SolveRequest))
"""
    with subprocess.Popen(python(parent)) as process:
        try:
            wait_for(lambda: lock.exists() and lock.read_text())
        finally:
            process.kill()

    def is_released():
        with lock.open() as file:
            try:
                fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
            except BlockingIOError:
                return False
            return True

    wait_for(is_released)


def test_a_child_whose_answer_nobody_reads_ends_without_a_traceback(plan_request):
    pipes = dict.fromkeys(["stdin", "stdout", "stderr"], subprocess.PIPE)
    with subprocess.Popen(python(WORKER), **pipes) as child:
        child.stdout.close()
        write_frame(child.stdin, snapshot.dump(plan_request))
        assert (child.stderr.read(), child.wait()) == (b"", 0)


def test_a_frame_that_its_senders_death_cut_short_is_no_frame():
    write_frame(pipe := io.BytesIO(), b"request")
    assert read_frame(io.BytesIO(pipe.getvalue())) == b"request"
    assert read_frame(io.BytesIO(pipe.getvalue()[:-1])) == b""


def test_the_agents_own_process_never_loads_pyomo():
    code = "import sys; import feedercast.gateway.commands.run; print('pyomo' in sys.modules)"
    assert subprocess.check_output(python(code), text=True) == "False\n"
