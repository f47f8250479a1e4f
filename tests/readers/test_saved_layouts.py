"""A layout is saved, given again and edited; and at a terminal its doubts are asked."""

import io
import sys

import pytest

from tests import needs
from tests.readers.support import assert_nodes, daily, long, wide

ELM, OAK = daily(96), daily(96, seed=1)


class Terminal(io.StringIO):
    def isatty(self):
        return True


@pytest.fixture
def saved(folder):
    return str(folder.path / "layout.toml")


@pytest.mark.parametrize(
    ("text", "flags"),
    [
        (wide("Time,load,xq", ELM, OAK, spelling="%d/%m/%Y %R"), ["--column", "load", "--unit", "kWh"]),
        (wide("Time,a,Price", ELM, OAK), ["--tidy", "--timezone", "Europe/Paris", "--stamp", "end"]),
        (long("Time,Meter,Way,kW", ("m", "osto", ELM), ("m", "myynti", OAK)), ["--export", "myynti"]),
        (wide("Time,I1,I2,I3", ELM, OAK, ELM), ["--line-voltage", "400", "--power-factor", "0.9"]),
        (wide("Time,a (kW)", -ELM), ["--scale", "b=-1", "--rename", "a=b"]),
    ],
)
def test_a_saved_layout_stands_for_its_flags(folder, saved, text, flags):
    assert folder.values(text, *flags, "--save-layout", saved) == folder.values(text, "--layout", saved)


@pytest.mark.parametrize(
    "name", ["ausgrid-wide", "neso-demanddata", "ssen-lv-feeder", "aemo-nem12", "lcl-long"]
)
def test_a_publishers_layout_is_saved_like_any_other(folder, saved, name):
    path = [needs.shared(f"data/raw-samples/{name}.csv")]
    assert folder.values(path, "--save-layout", saved) == folder.values(path, "--layout", saved)


def test_flags_edit_a_layout_and_a_new_column_is_judged_afresh(folder, saved):
    folder.read(wide("Time,Elm (kW),Oak (kW)", ELM, OAK), "--ignore", "Oak", "--save-layout", saved)
    later = wide("Time,Ash (kW),Elm (kW),Oak (kW)", OAK, ELM, OAK)
    assert_nodes(folder.read(later, "--layout", saved), {"Elm": ELM, "Ash": OAK})
    assert_nodes(folder.read(later, "--layout", saved, "--unit", "kWh", "--ignore", "Ash"), {"Elm": 2 * ELM})
    assert_nodes(folder.read(later, "--layout", saved, "--column", "Oak"), {"Oak": OAK})


def test_a_series_that_is_edited_in_the_layout_outranks_the_flag_that_made_it(folder, saved):
    folder.read(text := wide("Time,a", ELM), "--unit", "kWh", "--save-layout", saved)
    before, _, after = (path := folder.path / "layout.toml").read_text().rpartition('"kWh"')
    path.write_text(f'{before}"MW"{after}')
    assert_nodes(folder.read(text, "--layout", saved), {"a": 1000 * ELM})


def test_a_layout_written_by_hand_says_what_no_heading_does(folder):
    layout = folder.write(
        'series = [{column = "x", node = "farm", unit = "MW"}, {column = "y", node = "farm", sign = -1}]',
        "layout.toml",
    )
    assert_nodes(folder.read(wide("Time,x,y", ELM / 1000, OAK), "--layout", str(layout)), {"farm": ELM - OAK})


@pytest.mark.parametrize(
    ("layout", "complaint"),
    [
        ('stamp = "middle"', "stamp"),
        ("units = 1", "units"),
        ("[", "not valid TOML"),
        ('time_columns = ["x"]', "'x'"),
    ],
)
def test_a_bad_layout_is_refused(folder, layout, complaint):
    assert complaint in folder.refusal(wide("Time,a", ELM), "--layout", str(folder.write(layout, "l.toml")))


def test_at_a_terminal_each_doubt_is_asked(folder, monkeypatch):
    monkeypatch.setattr(sys, "stdin", Terminal("--nonsense\n2\n1\n400\n0.5\n"))
    monkeypatch.setattr(sys, "stderr", Terminal())
    start, nodes = folder.values("Time,a (A)\n01/02/2024 00:00,100")
    assert (start, nodes) == ("2024-01-02 00:00", {"a": [pytest.approx(34.641)]})
    assert "Next time, give --line-voltage 400 --power-factor 0.5" in sys.stderr.getvalue()
    assert "--dates dmy" in folder.refusal("Time,a\n01/02/2024 00:00,100")  # nothing more is typed
