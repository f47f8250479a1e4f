"""Past weather comes in with imported load, from a file or from the provider."""

import pytest

from feedercast.cli import COMMANDS, Subcommand
from feedercast.events import Weather
from feedercast.gateway.storage.store import Store
from feedercast.slots import DAY_STEPS, STEP_S, iso_slot
from tests.gateway.rig import START, inputs, write_tidy
from tests.gateway.test_store import forecast_of, play
from tests.services.stand_in import StandIn, open_meteo, reply

END = START + 20 * DAY_STEPS


def temperature_c(slot):
    return slot // DAY_STEPS % 9


def run_import(rig, *words, slots=range(START, END + 5)):
    return rig.cli("import", write_tidy(rig.folder / "load.csv", slots, rig.nodes), *words)


def weather_file(rig, slots):
    rows = (f"{iso_slot(slot)},{temperature_c(slot)}\n" for slot in slots)
    (rig.folder / "weather.csv").write_text("time,temperature_c\n" + "".join(rows))
    return rig.folder / "weather.csv"


def stored(rig):
    return dict(rig.query("SELECT slot, value FROM signals WHERE name = 'temperature_c'"))


@pytest.mark.parametrize("is_plain", [True, False])
def test_a_file_gives_the_weather_of_the_loads_whole_days(offline, monkeypatch, is_plain):
    if is_plain:
        monkeypatch.setitem(COMMANDS, "import", Subcommand(COMMANDS["import"].plain_module, ""))
    assert run_import(offline, "--weather", weather_file(offline, range(START - 10, END + 100, 2))) == 0
    assert stored(offline) == {slot: temperature_c(slot) for slot in range(START, END)}


def test_it_is_learned_and_replaces_no_forecast_that_came_live(offline):
    ahead = tuple(range(END - DAY_STEPS, END + 3 * DAY_STEPS))
    live = Weather(ahead, temperature_c=(20.0,) * len(ahead))
    play(
        offline, [*inputs(range(START, END - 2 * DAY_STEPS)), live, *inputs(range(END - 2 * DAY_STEPS, END))]
    )
    before = forecast_of(offline)
    assert (
        run_import(offline, "--weather", weather_file(offline, range(START, END)), slots=range(START, END))
        == 0
    )
    assert (stored(offline)[START], stored(offline)[END - 1]) == (temperature_c(START), 20)
    with Store(offline.config) as store:
        assert [each.nodes for each in store.requests().values()] == [()]
    offline.query("DELETE FROM snapshot")
    assert forecast_of(offline) != before


def test_replace_corrects_weather_that_was_imported_wrongly(offline):
    path = weather_file(offline, range(START, END))
    right = path.read_text()
    path.write_text(right.replace(",0\n", ",32\n"))
    assert run_import(offline, "--weather", path) == 0
    path.write_text(right)
    assert run_import(offline, "--weather", path) == 0
    assert 32 in stored(offline).values()
    assert run_import(offline, "--weather", path, "--replace") == 0
    assert stored(offline) == {slot: temperature_c(slot) for slot in range(START, END)}


def test_weather_of_other_days_is_an_error_and_nothing_is_stored(offline, capsys):
    assert run_import(offline, "--weather", weather_file(offline, range(END + 100, END + 200))) == 2
    assert "no weather for the load's days" in capsys.readouterr().err
    assert not offline.store_path.exists()


def test_the_provider_is_asked_only_for_what_is_lacking_and_its_failure_stops_no_import(offline, capsys):
    with StandIn(reply(status=404)) as service:
        place = f'provider = "open-meteo"\nlatitude = 51.5\nlongitude = -0.1\nurl = "{service.url}"'
        offline.configure("wall", tables=f"[weather]\n{place}\n")
        assert run_import(offline) == 0
        assert "No past weather was fetched" in capsys.readouterr().out
        assert len(offline.history()) == END + 5 - START
        service.answer = reply(open_meteo(START * STEP_S, 24 * 22))
        assert run_import(offline) == 0
        assert stored(offline).keys() == set(range(START, END))
        asked = len(service.asked)
        assert run_import(offline) == 0
        assert len(service.asked) == asked
