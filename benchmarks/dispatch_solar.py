"""Import saved at 300 solar homes under setpoint control, by how the forecast is corrected.

python -m benchmarks.dispatch_solar --data DIR

After Stephen et al. (2020), section V: three summer months, a battery of twice the
panels' power kept between 20% and 90%, and a round trip of 75%. Here one forecast covers net load,
and every variant re-plans each half-hour from the battery's true charge.
"""

import argparse
from dataclasses import dataclass
from datetime import date

import numpy as np

from benchmarks.dispatch_trial import Trial, case_of, forecasts
from benchmarks.results.tables import table
from feedercast.forecast import Forecaster
from feedercast.forecast.distribution import Z_VALUES, load_at
from feedercast.outputs import LEVELS
from feedercast.slots import DAY_STEPS, STEP_HOURS, Floats
from feedercast_sim.data_folder import add_data_flag
from feedercast_sim.policies.foresight import perfect_foresight
from feedercast_sim.policies.goal import goal_of
from feedercast_sim.simulation.case import Case

SPAN = ("net", "Australia/Sydney", date(2012, 12, 1), date(2013, 2, 28))
BATTERY = {
    "capacity_kwh": 800,  # the panels peak near 400 kW
    "power_kw": 200,
    "soc_min": 0.2,
    "round_trip_efficiency": 0.75,
    "objective": "self_consumption",
    "control": "setpoint",
}
ERROR_DAYS = 60
TAPER_STEPS = 24  # sixty days can't fill a 48 × 48 covariance, so distant half-hours are loosened


@dataclass
class Marginals:
    """Quantiles as a forecast. The expected import depends on no more than these."""

    quantiles_kw: Floats

    def scenarios(self, count: int, steps: int, rng: np.random.Generator) -> Floats:
        return load_at(self.quantiles_kw[:steps], rng.standard_normal((steps, count))).T


def gaussian(quantiles_kw: Floats, errors_kw: Floats, past_errors_kw: Floats) -> Floats:
    """Today's errors in kW as one multivariate normal, conditioned on those seen so far."""
    now, lag = len(errors_kw), np.abs(np.subtract.outer(*[np.arange(DAY_STEPS)] * 2))
    covariance = np.cov(past_errors_kw.T) * np.exp(-lag / TAPER_STEPS)
    gain = np.linalg.solve(covariance[:now, :now], covariance[:now, now:]).T
    deviation_kw = np.sqrt((covariance[now:, now:] - gain @ covariance[:now, now:]).diagonal())
    mean_kw = _median(quantiles_kw[now:DAY_STEPS]) + gain @ errors_kw
    return np.vstack([mean_kw[:, None] + deviation_kw[:, None] * Z_VALUES, quantiles_kw[DAY_STEPS:]])


def _median(quantiles_kw: Floats) -> Floats:
    return quantiles_kw[:, len(LEVELS) // 2]


def variants(forecaster: Forecaster, past_errors_kw: list[Floats]) -> dict[str, Floats]:
    quantiles_kw, now = forecaster.run.quantiles_kw, forecaster.slot - forecaster.midnight
    seen_kw = forecaster.today_kw[:now]
    errors_kw = seen_kw - _median(quantiles_kw[:now])
    return {
        "no correction": quantiles_kw[now:],
        "Gaussian correction": gaussian(quantiles_kw, errors_kw, np.array(past_errors_kw[-ERROR_DAYS:])),
        "copula correction": forecaster.intraday_model.state(seen_kw, DAY_STEPS).corrected_kw,
        "copula and nowcast, the default": forecaster.intraday(DAY_STEPS).quantiles_kw,
    }


def import_saved_kwh(case: Case) -> dict[str, float]:
    """By each variant, and by perfect foresight."""
    node = case.battery.node
    trials: dict[str, Trial] = {}
    past_errors_kw: list[Floats] = []
    for forecaster in forecasts(case):
        if forecaster.slot in case.played:
            for name, quantiles_kw in variants(forecaster, past_errors_kw).items():
                trials[name] = trials.get(name) or Trial(case)
                trials[name].step(forecaster.slot, Marginals(quantiles_kw[:DAY_STEPS]))
        if forecaster.run and forecaster.slot == forecaster.midnight + DAY_STEPS - 1:
            # Kept for use from the coming midnight, by when all of it has been read.
            today_kw = case.load_kw(node, range(forecaster.midnight, forecaster.slot + 1))
            past_errors_kw.append(today_kw - _median(forecaster.run.quantiles_kw[:DAY_STEPS]))

    load_kw = case.load_kw(node, case.played)
    traces = {name: trial.battery.trace for name, trial in trials.items()}
    traces["perfect foresight"] = perfect_foresight(case, goal_of(case))
    return {
        name: STEP_HOURS * np.nansum(load_kw.clip(0) - (load_kw + trace.battery_kw).clip(0))
        for name, trace in traces.items()
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    add_data_flag(parser)
    path = parser.parse_args().data / "data/ausgrid-solar-homes/load.csv.gz"
    saved_kwh = import_saved_kwh(case_of(path, *SPAN, **BATTERY))
    best_kwh = saved_kwh["perfect foresight"]
    rows = [[name, f"{kwh:,.0f}", f"{100 * kwh / best_kwh:.1f}"] for name, kwh in saved_kwh.items()]
    print(table(["forecast"], ["import saved, kWh", "% of perfect foresight"], rows))


if __name__ == "__main__":
    main()
