"""The networks of section 4. Each fold carries on from the last one's weights, for a tenth of the epochs."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from feedercast.slots import DAY_STEPS, Floats, Ints
from feedercast_sim.studies.method import Feeder, Fold, Prediction, half_hours
from feedercast_sim.studies.multiresolution.inputs import Inputs
from feedercast_sim.studies.multiresolution.layers import Network
from feedercast_sim.studies.scores import where_known


class Training(NamedTuple):
    epochs: int
    batch: int
    rate: float


HALF_HOURLY, DAILY = Training(30, 256, 5e-3), Training(150, 64, 3e-3)


def curve_network(feeder: Feeder, folds: Sequence[Fold]) -> Prediction:
    """Section 4.1: a dense network forecasts every half-hour."""
    inputs = Inputs.of(feeder, folds[0].train)
    folds = [Fold(half_hours(train), half_hours(test)) for train, test in folds]
    season = (values.repeat(DAY_STEPS) for values in inputs.season)
    numbers = (*season, *(table.ravel() for table in (*inputs.temperatures, inputs.yesterday)))
    plain = np.column_stack(
        [
            np.eye(7)[inputs.weekday.repeat(DAY_STEPS)],
            np.tile(np.eye(DAY_STEPS), (len(inputs.load), 1)),
            *(_standard(values, folds[0].train) for values in numbers),
        ]
    )
    load_kw = _regress(plain, [], feeder.load_kw.ravel(), folds, HALF_HOURLY)
    return Prediction(load_kw=load_kw.reshape(-1, DAY_STEPS))


def dense_network(feeder: Feeder, folds: Sequence[Fold]) -> Prediction:
    """Section 4.2: daily summaries in, the peak out."""
    inputs = Inputs.of(feeder, folds[0].train)
    return _peak(feeder, folds, [*inputs.season, inputs.last_peak, inputs.last_step, *inputs.extremes()], [])


def convolutional_network(feeder: Feeder, folds: Sequence[Fold]) -> Prediction:
    """Section 4.3: the calendar and whole curves in, the peak out."""
    inputs = Inputs.of(feeder, folds[0].train)
    return _peak(feeder, folds, inputs.season, [*inputs.temperatures, inputs.yesterday])


def _peak(feeder: Feeder, folds: Sequence[Fold], numbers: list[Floats], curves: list[Floats]) -> Prediction:
    """One network for the size. Another for the time, with an output for 'not before' each half-hour."""
    train = folds[0].train
    plain = np.column_stack([np.eye(7)[feeder.weekday], *(_standard(values, train) for values in numbers)])
    curves = [_standard(table, train) for table in curves]
    step = feeder.peak_step[:, None]
    not_before = _rolled(plain, curves, where_known(np.arange(DAY_STEPS) <= step, step), folds, DAILY)
    return Prediction(
        peak_kw=_regress(plain, curves, feeder.peak_kw, folds, DAILY),
        peak_step=where_known((not_before[:, 1:] > 0.5).cumprod(axis=1).sum(axis=1), not_before[:, 0]),
    )


def _regress(
    plain: Floats, curves: list[Floats], y: Floats, folds: Sequence[Fold], training: Training
) -> Floats:
    """The output is linear, where the paper's is rectified, since a feeder may export."""
    centre, spread = _moments(y, folds[0].train)
    return centre + spread * _rolled(plain, curves, (y[:, None] - centre) / spread, folds, training)[:, 0]


def _rolled(
    plain: Floats, curves: list[Floats], targets: Floats, folds: Sequence[Fold], training: Training
) -> Floats:
    network = Network(plain, curves, targets.shape[1], ordinal=targets.shape[1] > 1)
    whole = np.isfinite(sum(table.sum(axis=1) for table in (plain, targets, *curves)))
    epochs, parts = training.epochs, []
    for train, test in folds:
        if len(rows := train[whole[train]]):
            network.train(targets, rows, epochs, training.batch, training.rate)
            epochs = training.epochs // 10
        parts.append(network.predict(test) * (1 if len(rows) else np.nan))
    return np.concatenate(parts)


def _standard(values: Floats, train: Ints) -> Floats:
    centre, spread = _moments(values, train)
    return (values - centre) / spread


def _moments(values: Floats, train: Ints) -> tuple[float, float]:
    known = pd.Series(values[train].ravel())
    return known.mean(), known.std() or 1.0
