"""The child of `SolverProcess`: it answers requests until its parent's pipe closes.

It imports little of the agent, as whatever both processes load counts twice towards a gateway's memory.
"""

import os
import sys
import threading
from queue import SimpleQueue
from types import ModuleType
from typing import IO

import msgspec

from feedercast import snapshot
from feedercast.dispatch.request import SolveRequest

LENGTH_BYTES = 4
MAX_FRAME_BYTES = 1 << 22


def write_frame(pipe: IO[bytes], data: bytes) -> None:
    pipe.write(len(data).to_bytes(LENGTH_BYTES) + data)
    pipe.flush()


def read_frame(pipe: IO[bytes]) -> bytes:
    """The next frame; empty once the other end has gone."""
    length = min(int.from_bytes(pipe.read(LENGTH_BYTES)), MAX_FRAME_BYTES)
    frame = pipe.read(length)
    return frame if len(frame) == length else b""


def _listen(requests: SimpleQueue[bytes]) -> None:
    """Runs beside the solver, so that even a hung one ends with its parent."""
    while frame := read_frame(sys.stdin.buffer):
        requests.put(frame)
    os._exit(0)


def main() -> None:
    answers = os.fdopen(os.dup(sys.stdout.fileno()), "wb")
    os.dup2(sys.stderr.fileno(), sys.stdout.fileno())  # whatever a library prints stays out of the answers
    requests: SimpleQueue[bytes] = SimpleQueue()
    threading.Thread(target=_listen, args=[requests], daemon=True).start()

    # Pyomo imports this only for the sake of SciPy under pytest, and it would take 4 MB of a gateway.
    sys.modules["numpy.testing"] = ModuleType("numpy.testing")
    from feedercast.solver.model import Solver  # slow, so the parent is watched first

    solver = Solver()
    while True:
        result = solver.solve(snapshot.load(requests.get(), SolveRequest))
        try:
            write_frame(answers, msgspec.json.encode(result))
        except BrokenPipeError:  # the parent died during the solve
            os._exit(0)


if __name__ == "__main__":
    main()
