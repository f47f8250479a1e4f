import os
import resource
import subprocess
import sys
from pathlib import Path

import pandas as pd
import pytest

from feedercast.errors import UserError
from feedercast.files import replacing


@pytest.fixture
def convert(tmp_path):
    times = pd.date_range("2024-03-01", periods=480, freq="30min", tz="UTC", name="time")
    pd.DataFrame({"feeder": range(480, 0, -1)}, times).to_csv(tmp_path / "in.csv")
    return [sys.executable, "-m", "feedercast", "convert", tmp_path / "in.csv", "--out", tmp_path / "out.csv"]


def test_a_write_that_fails_leaves_the_earlier_file_and_one_line(convert, tmp_path):
    (tmp_path / "out.csv").write_text("earlier")
    done = subprocess.run(
        convert,
        capture_output=True,
        text=True,
        preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (4096, 4096)),
    )
    assert (done.returncode, done.stderr) == (2, f"feedercast: {tmp_path / 'out.csv'}: File too large\n")
    assert (tmp_path / "out.csv").read_text() == "earlier"
    assert sorted(path.name for path in tmp_path.iterdir()) == ["in.csv", "out.csv"]


def test_a_closed_pipe_is_quiet_and_the_file_is_still_written(convert, tmp_path):
    reading_end, writing_end = os.pipe()
    os.close(reading_end)
    done = subprocess.run(convert, stdout=writing_end, stderr=subprocess.PIPE)
    os.close(writing_end)
    assert (done.returncode, done.stderr) == (141, b"")
    assert len(pd.read_csv(tmp_path / "out.csv")) == 480


def test_a_link_and_its_targets_permissions_are_kept(tmp_path):
    target, link = tmp_path / "target", tmp_path / "link"
    target.touch(mode=0o600)
    link.symlink_to(target)
    with replacing(link) as draft:
        draft.write_text("new")
    assert (link.is_symlink(), target.read_text(), target.stat().st_mode & 0o777) == (True, "new", 0o600)


def test_a_folder_is_not_replaced(tmp_path):
    with pytest.raises(UserError, match="Is a directory"), replacing(tmp_path) as draft:
        draft.write_text("new")


def test_a_killed_writers_draft_goes_with_the_next_but_no_other_folder_does(tmp_path):
    (theirs := tmp_path / ".draft-notes").mkdir()
    code = (
        "import pathlib, sys\nfrom feedercast.files import replacing\n"
        "with replacing(pathlib.Path(sys.argv[1])) as draft:\n"
        "    draft.write_text('half')\n    print(flush=True)\n    input()"
    )
    command = [sys.executable, "-c", code, tmp_path / "a.csv"]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as writer:
        writer.stdout.readline()
        with replacing(tmp_path / "b.csv") as draft:
            draft.write_text("whole")
        assert len(list(tmp_path.glob(".draft-*/files/a.csv"))) == 1
        writer.kill()
    with replacing(tmp_path / "b.csv") as draft:
        draft.write_text("whole")
    assert set(tmp_path.iterdir()) == {theirs, tmp_path / "b.csv"}


def test_a_draft_that_its_writer_is_removing_is_not_given_a_new_lock(tmp_path, monkeypatch):
    (theirs := tmp_path / ".draft-ending").mkdir()
    with monkeypatch.context() as patch:
        patch.setattr(Path, "iterdir", lambda folder: [folder / "lock", folder / "files"])  # a moment before
        with replacing(tmp_path / "a.csv") as draft:
            draft.write_text("whole")
    assert not list(theirs.iterdir())
