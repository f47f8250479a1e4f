"""A battery's objective as prices, so that one loss scores every policy and one programme finds the best."""

from dataclasses import dataclass, replace
from math import inf

import numpy as np
import pandas as pd

from feedercast.dispatch.tariff import Rates, rates
from feedercast.errors import UserError
from feedercast.events import Prices
from feedercast.slots import DAY_STEPS, STEP_HOURS, Floats, Ints
from feedercast_sim.simulation.case import Case


@dataclass(frozen=True)
class Goal:
    """Arrays have a value per played half-hour."""

    import_per_kwh: Floats
    export_per_kwh: Floats
    period: Ints  # numbers the days or months whose peaks are priced
    peak_set_kw: Floats  # what each one's period pays for in any case
    ceiling_kw: Floats  # the tightest limit on import, at the battery's node or upstream
    floor_kw: Floats  # likewise for export, and negative
    peak_per_kw: float = 0.0
    wear_per_kwh: float = 0.0  # delivered
    overload_per_kwh: float = 0.0

    def loss(self, load_kw: Floats, battery_kw: Floats, rows: slice) -> float:
        """Gaps cost nothing, and part of a period pays for its whole peak."""
        grid_kw = (load_kw + battery_kw)[rows]
        per_hour = (
            grid_kw * np.where(grid_kw > 0, self.import_per_kwh[rows], self.export_per_kwh[rows])
            + self.overload_per_kwh
            * np.abs(grid_kw - grid_kw.clip(self.floor_kw[rows], self.ceiling_kw[rows]))
            - self.wear_per_kwh * battery_kw[rows].clip(max=0)
        )
        peaks_kw = pd.Series(np.maximum(grid_kw, self.peak_set_kw[rows])).groupby(self.period[rows]).max()
        return float(STEP_HOURS * np.nansum(per_hour) + self.peak_per_kw * peaks_kw.sum())


def goal_of(case: Case) -> Goal:
    settings, free = case.battery, _free(case)
    if settings.objective == "self_consumption":
        return replace(free, import_per_kwh=np.ones(len(case.played)))
    if settings.objective == "peak" and settings.peak_goal == "lowest":
        return replace(free, peak_per_kw=1)
    if settings.objective == "peak":
        return replace(free, overload_per_kwh=1)
    if bill := bill_of(case):
        return bill
    raise UserError('objective = "cost" needs import prices: a [battery.tariff] in the config, or --prices')


def bill_of(case: Case) -> Goal | None:
    """The goal whose loss is money, if the user has given a price."""
    settings, tariff, prices = case.battery, case.battery.tariff, _prices(case)
    if np.isnan(prices.import_per_kwh).all():
        return None
    free, times = _free(case), case.times(case.played)
    period = free.period if tariff.demand_period == "day" else np.asarray(12 * times.year + times.month)
    # A month that is scored in part has its peak so far, as the agent knows.
    period_start = case.days.period_of(tariff.demand_period, case.scored.start).start
    earlier_kw = case.load_kw(settings.node, range(period_start, case.scored.start))
    return replace(
        free,
        import_per_kwh=_filled(prices.import_per_kwh),
        export_per_kwh=prices.export_per_kwh,
        period=period,
        peak_per_kw=tariff.demand_per_kw,
        peak_set_kw=np.where(period == period[case.scored_rows.start], np.nanmax(earlier_kw, initial=0), 0.0),
        wear_per_kwh=settings.wear_per_kwh,
    )


def _free(case: Case) -> Goal:
    ceiling_kw, export_kw = case.at_battery(case.limits.bounds, case.played)
    no_price, no_peak_kw = np.zeros(len(case.played)), np.full(len(case.played), -inf)
    return Goal(no_price, no_price, case.day_numbers(case.played), no_peak_kw, ceiling_kw, -export_kw)


def _prices(case: Case) -> Rates:
    """The tariff's rates, overwritten by the last word of the price file."""
    prices = rates(case.battery.tariff, case.days, case.played)
    for _, event in case.covariates_of(Prices):
        rows = np.array(event.slots) - case.played.start
        inside = (rows >= 0) & (rows < len(case.played))
        for ours, given in zip(prices, (event.import_per_kwh, event.export_per_kwh), strict=True):
            if given is not None:
                ours[rows[inside]] = np.array(given)[inside]
    return prices


def _filled(prices: Floats) -> Floats:
    """A missing price is that of the latest day with one at that time, or else the mean."""
    latest = pd.Series(prices).groupby(np.arange(len(prices)) % DAY_STEPS).ffill()
    return np.asarray(latest.fillna(np.nanmean(prices)), float)
