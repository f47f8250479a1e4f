"""A site described on the command line."""

import argparse

import numpy as np
import pytest

from feedercast.arguments import battery_size
from feedercast.config import NodeConfig
from feedercast.errors import UserError
from feedercast_sim.commands import flags
from feedercast_sim.readers import Measured
from feedercast_sim.readers.ratings import rated
from feedercast_sim.simulation.basis import with_measurements
from tests.sim.cases import battery, case_of, feeder_load

NODES = ["a", "Café=2", "007"]


def parsed(*words):
    parser = argparse.ArgumentParser()
    flags.add_nodes(parser)
    flags.add_battery(parser)
    return parser.parse_args(words)


@pytest.mark.parametrize("text", ["40kW,100kWh", "100 kWh / 40 kW", "0.04MW:0.1mwh", "40,100", "40x100"])
def test_a_battery_size_in_the_usual_spellings(text):
    assert battery_size(text) == {"power_kw": 40, "capacity_kwh": 100}


@pytest.mark.parametrize("text", ["40", "40kW,100kW", "100kWh,40", "-40,100", "40kVA,100kWh"])
def test_half_a_battery_size_is_refused(text):
    with pytest.raises(argparse.ArgumentTypeError):
        battery_size(text)


def ratings_kw(given, nodes, direction="import", month=1):
    nodes = rated([NodeConfig(node) for node in nodes], given)
    nodes = [with_measurements(node, np.empty(0), Measured()) for node in nodes]
    return {node.id: kw for node in nodes if (kw := node.rated_kw(direction, month))}


@pytest.mark.parametrize(
    ("text", "kw"),
    [
        ("315kVA,pf0.95", 299.25),
        ("450 A,400 V,pf0.9", 280.59),
        ("100A,230V,1ph,pf1", 23),
        ("1MVA pf.8", 800),
    ],
)
def test_a_rating_in_kva_or_amps(text, kw):
    assert ratings_kw([text], ["a"]) == {"a": pytest.approx(kw, abs=0.01)}


def test_ratings_by_direction_and_season_in_flags_and_in_a_file(tmp_path):
    (tmp_path / "r.csv").write_text(
        "node,rating_kva,export_rating_kw,power_factor,months\na,500,,0.8,nov-feb\na,375,100,0.8,\n"
    )
    for given in ["300", "a=400,nov-feb", "100,export"], [str(tmp_path / "r.csv")]:
        asked = [("import", 2), ("import", 3), ("import", 11), ("export", 1)]
        assert [ratings_kw(given, ["a"], *each)["a"] for each in asked] == [400, 300, 400, 100]
    assert ratings_kw(["400,jan", "300"], ["a"]) == {"a": 300}


def test_ratings_at_different_power_factors_each_keep_their_own():
    given = ["100kVA,pf0.9", "100kVA,pf0.8,export", "200kVA,jan"]
    asked = [("import", 2), ("export", 2), ("import", 1)]
    assert [ratings_kw(given, ["a"], *each)["a"] for each in asked] == [90, 80, 180]


def test_a_later_rating_wins():
    assert ratings_kw(["300", "Café=2=0.5MW"], NODES) == {"a": 300, "Café=2": 500, "007": 300}


@pytest.mark.parametrize(
    "data",
    [
        "node,rating_kw\na,\nCafé=2,12.5\n007,300\nelsewhere,1\n".encode(),
        "Café=2,12.5\n007,300".encode("utf-8-sig"),
        "Our ratings\r\n\r\nRating (MW);Town;Node\r\n0,0125;Ely;Café=2\r\n0,3;Ely; 007 \r\n".encode("cp1252"),
        "Feeder\tkW\nCafé=2\t12.5\n007\t300 kW\n".encode("utf-16"),
    ],
)
def test_a_file_of_ratings_as_people_save_it(data, tmp_path):
    (tmp_path / "ratings.csv").write_bytes(data)
    assert ratings_kw([str(tmp_path / "ratings.csv")], NODES) == {"Café=2": 12.5, "007": 300}


@pytest.mark.parametrize(
    ("text", "file", "named"),
    [
        ("0", "", "no rating in kW"),
        ("300kVA", "", "power factor"),
        ("400A,pf0.9", "", "needs the voltage"),
        ("1,500", "", "no rating in kW"),
        ("300kVA,pf95", "", "no rating in kW"),
        ("b=300", "", "no node 'b'"),
        ("2024.csv", "", "no such file"),
        ("r.csv", "node,rating_kva\na,300", "power factor"),
        ("r.csv", "node,rating\na,300\na,200", "row 3: 'a' has two"),
        ("r.csv", "node,rating\na,lots", "row 2: 'lots'"),
        ("r.csv", "node,rating\nb,300", "rates none"),
    ],
)
def test_a_doubtful_rating_is_refused(text, file, named, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "r.csv").write_text(file)
    with pytest.raises(UserError, match=named):
        ratings_kw([text], NODES)


def test_a_chosen_node_brings_its_feeders_and_only_its_own_battery():
    nodes = (*map(NodeConfig, ["a", "b", "feeder"]), NodeConfig("ab", sum_of=("a", "b")))
    config = case_of(feeder_load(1).assign(a=1, b=1), battery(), nodes=nodes).config
    chosen = flags.with_nodes(config, parsed("--node", "ab"))
    assert ([node.id for node in chosen.nodes], chosen.battery) == (["a", "b", "ab"], None)
    assert flags.with_nodes(config, parsed("--node", "a,feeder")).battery == config.battery
    with pytest.raises(UserError, match="nearest are 'feeder'"):
        flags.with_nodes(config, parsed("--node", "feder"))


def test_the_battery_goes_on_the_most_loaded_node():
    load_kw, args = feeder_load(1).assign(**{"small/1": 50}), parsed("--battery", "40,100")
    assert flags.batteries_of(case_of(load_kw), args)[0].node == "feeder"
    nodes = (NodeConfig("feeder", rating_kw=1000), NodeConfig("small/1", rating_kw=55))
    assert flags.batteries_of(case_of(load_kw, nodes=nodes), args)[0].node == "small/1"
