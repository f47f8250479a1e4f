"""Whether a file can join what the state has kept. It is checked whole, before any of it is committed."""

import time
from collections.abc import Iterator

import numpy as np

from feedercast.errors import UserError
from feedercast.slots import HOUR_S, STEP_S, WEEK_STEPS
from feedercast_sim.planning.meters import Meter
from feedercast_sim.planning.network import BATCH_NODES, Network
from feedercast_sim.planning.state import State
from feedercast_sim.report.words import moment

_FEWEST_SUSPECT = 12  # changed readings; a file with fewer is taken as a correction
_NEAR_STEPS = 3 * WEEK_STEPS  # a wrong month or year, or a day that is read as a month, is further out
_MAX_AHEAD_S = 14 * HOUR_S  # as far as a local time can seem to be, when it is read as UTC


def admit(network: Network, may_replace: bool = False, is_new_layout: bool = False) -> int:
    """Returns how many kept readings the file corrects, and raises if it would spoil them.

    A file with a wrong date differs from the kept readings nearly everywhere, whereas one with corrections
    also has new or unchanged ones. If it falls where none are kept, it lies weeks before the state's end and
    continues no kept readings. One after the end is taken, as its user may have skipped those weeks.
    With `may_replace`, the user says that such a file is right.
    """
    if not (state := network.state):
        return 0
    _refuse_the_future(network)
    given_count = changed_count = repeated_count = 0
    example, is_adjoining = "", False
    for name, older, newer in _meters(network, state):
        change = older.change_of_settings(newer)
        if older.is_covered_by(newer):
            if change:  # the old readings may overhang the new, as after a change of zone
                state.keep_readings(name, newer.load_kw.stop, newer.record())
            repeated_count += older.count_repeated_by(newer)
            continue
        if change and not is_new_layout:
            raise UserError(
                f"the state's readings of {name!r} were read with {change}, so it has taken none of this "
                "file. Give that meter's whole history, or use a new state. If the export has changed and "
                "the kept readings are right, give --new-layout once"
            )
        is_adjoining |= older.is_adjoined_by(newer)
        changed_slots = older.slots_changed_by(newer)
        changed_count += len(changed_slots)
        repeated_count += older.count_repeated_by(newer)
        given_count += int((np.abs(newer.load_kw.values) > 0).sum())  # nights of zero always agree
        if len(changed_slots) and not example:
            example = f"that of {name!r} for {moment(network.days.clock_at(int(changed_slots[0])))}"
    if not may_replace and changed_count >= _FEWEST_SUSPECT and 2 * changed_count > given_count:
        raise UserError(
            f"most of the file's readings differ from those that the state has for the same times, such as "
            f"{example}, so it has taken none of them. Check the dates, and the order of day and month. "
            "If this file is the right one, give --replace"
        )
    if not may_replace and given_count and repeated_count < _FEWEST_SUSPECT and not is_adjoining:
        _refuse_the_far_past(network)
    return changed_count


def _refuse_the_future(network: Network) -> None:
    """Such readings would stay in the state, and pass for real in any gap once their time had come."""
    if (stop := network.file_slots.stop) * STEP_S > time.time() + _MAX_AHEAD_S:
        raise UserError(
            f"the file has a reading for {moment(network.days.clock_at(stop - 1))}, which is in the future, "
            "so the state has taken none of it. Check its dates, and the order of day and month"
        )


def _refuse_the_far_past(network: Network) -> None:
    file, kept_stop = network.file_slots, max(network.kept_stops())
    if kept_stop <= file.stop + _NEAR_STEPS:
        return
    first, stop, kept = (moment(network.days.clock_at(slot)) for slot in (file.start, file.stop, kept_stop))
    raise UserError(
        f"the file runs from {first} to {stop}, but the state ends on {kept}, and has too few of the same "
        "readings to confirm those dates. So it has taken none of them. Check the dates, and the order of "
        "day and month. If they are right, give --replace"
    )


def _meters(network: Network, state: State) -> Iterator[tuple[str, Meter, Meter]]:
    """Each one that the state has: as it is kept, and as the file gives it."""
    kept = state.stops()
    names = [name for name in network.config.metered_ids() if name in kept]
    for start in range(0, len(names), BATCH_NODES):
        for name, newer in network.given(names[start : start + BATCH_NODES]).items():
            if record := state.readings(name):
                yield name, Meter.of_record(record), newer
