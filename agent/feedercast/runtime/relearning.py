"""Learn some nodes' stored history again, a day at a time, while the site goes on with the models it has."""

from collections.abc import Iterator
from contextlib import suppress

from feedercast.errors import BadMessageError
from feedercast.messages.times import MAX_SERIES_DAYS
from feedercast.runtime.journal import to_events
from feedercast.runtime.store import BufferedStore
from feedercast.site import Site
from feedercast.slots import DAY_STEPS, ONE_DAY, LocalDays

RECENT_STEPS = 35 * DAY_STEPS  # enough to forecast well, and to know the month's peak
BATCH_NODES = 8  # that are learned together, since each has two models meanwhile


def relearn(site: Site, history: BufferedStore, recent_first: bool) -> Iterator[bool]:
    """Yields between days: True if the site has just adopted models.

    With `recent_first`, a node with no good model gets one from its last weeks, the assets' first.
    """
    if recent_first:
        cold, path = site.history.lacking_models(), site.config.dispatched_ids()
        for nodes in (*_in_batches(site, cold & path), *_in_batches(site, cold - path)):
            yield from _learn(site, history, nodes, start=site.slot - RECENT_STEPS)
    for nodes in _in_batches(site, site.history.relearning):
        yield from _learn(site, history, nodes, start=0)


def _in_batches(site: Site, nodes: set[str]) -> list[set[str]]:
    ordered = [each.id for each in site.config.feeders_first() if each.id in nodes]
    return [set(ordered[at : at + BATCH_NODES]) for at in range(0, len(ordered), BATCH_NODES)]


def _learn(site: Site, history: BufferedStore, nodes: set[str], start: int) -> Iterator[bool]:
    """Each day is learned with the covariates that the forecast at its end was made with."""
    learner, days, is_whole = Site(site.config), LocalDays(site.config.site.timezone), start == 0
    needed = site.config.with_feeders(nodes)  # a sum is left out where one of their meters was faulty
    recent = site.slot - RECENT_STEPS, site.slot
    battery_kw = {each.id: history.battery_kw(each.id, *recent) for each in site.config.batteries}
    while first := next(iter(history.half_hours(start, site.slot)), None):
        yield False
        day = days.day_of(first.slot)
        _take_covariates(learner, history, *(days.start_of(day + ahead * ONE_DAY) for ahead in (1, 3)))
        start = min(days.slots_of(day).stop, site.slot)
        rows = [row for row in history.half_hours(first.slot, start) if row.node in needed]
        learner.history.learn(rows, battery_kw=battery_kw)
        learner.intervals.readings.clear()  # they are kept for late readings, which only the site gets
    now = site.slot
    _take_covariates(learner, history, now, now + (MAX_SERIES_DAYS + 1) * DAY_STEPS)
    site.history.adopt(learner.history, nodes, is_whole)
    yield True


def _take_covariates(learner: Site, history: BufferedStore, start: int, stop: int) -> None:
    for event in to_events(history.covariates(start, stop)):
        with suppress(BadMessageError):  # a removed node's stay stored
            learner.handle(event)
