"""Real programs and real data. Without them a test skips on a user's machine, and fails in CI."""

import os
import shutil
from pathlib import Path

import pytest

from feedercast_sim.data_folder import VARIABLE

ROOT = Path(__file__).parent.parent
DATA = Path(os.environ.get(VARIABLE) or ROOT.parent / "shared").absolute()


def absent(what):
    if os.environ.get("CI"):
        pytest.fail(f"CI lacks {what}")
    pytest.skip(f"needs {what}")


def program(name):
    """The path of a program. Servers are often in sbin, which is not on a user's path."""
    search = os.pathsep.join([os.environ.get("PATH", ""), "/usr/sbin", "/usr/local/sbin"])
    return shutil.which(name, path=search) or absent(f"the program {name}")


def shared(relative):
    """A path in the folder of public data."""
    path = DATA / relative
    return (
        path
        if path.exists()
        else absent(f"{relative} in the folder that {VARIABLE} names (benchmarks/README.md)")
    )
