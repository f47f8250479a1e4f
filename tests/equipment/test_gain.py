"""The likelihood of a meter's gain."""

import itertools

import numpy as np
import pytest
from scipy import stats

from feedercast.equipment import gain
from feedercast.equipment.gain import Record, lead


def recorded(meters, powers, interval_s=10):
    record = Record(interval_s)
    for meter, power in zip(meters, powers, strict=True):
        record.add(interval_s, meter, power, power)
    return record


def test_the_forward_algorithm_sums_over_every_path():
    meters, powers = [3.0, 3.21, 3.52, 3.49], [0.0, 0.5, 0.5, 0.1]
    brackets = list(zip([0.0, *powers[:-1]], powers, strict=True))
    expected = 0.0
    for scale, switching in zip(gain.SCALES.ravel(), gain.SWITCHING.ravel(), strict=True):
        for path in map(list, itertools.product(range(len(gain.PLACES)), repeat=len(meters))):
            earlier, later = np.transpose(brackets)
            moves = np.diff(earlier + (later - earlier) * gain.PLACES[path])
            blurs = ((later - earlier) * gain.BLURS[path]) ** 2
            scales = np.sqrt(scale**2 + blurs[1:] + blurs[:-1] + (gain.CALIBRATION * moves) ** 2)
            loads = np.diff(meters) - moves
            densities = (1 - switching) * stats.t.pdf(loads, 3, scale=scales)
            densities += switching * stats.cauchy.pdf(loads, scale=gain.SWITCH)
            expected += gain.CHANCES[path].prod() * densities.prod()
    before, after = recorded(meters, powers).likelihoods(0, 25, np.array([0.0]))
    assert before[1] + after[1] == pytest.approx(np.log(expected), abs=1e-3)


@pytest.mark.parametrize("true_gain", gain.GAINS)
@pytest.mark.parametrize("lag", [-1, 0, 1])
def test_a_few_steps_show_the_gain_whichever_device_samples_first(true_gain, lag):
    powers = np.array([0] * 8 + [0.4, 0, 0] * 3 + [0])
    meters = 3 + np.random.default_rng(0).normal(0, 0.01, len(powers)) + true_gain * np.roll(powers, lag)
    record = recorded(meters, powers)
    assert lead(record.likelihoods(0, record.time_s, record.prompt_lags(0)).before, true_gain) > 4


def test_a_frozen_meter_is_no_evidence():
    record = recorded([3.0] * 8, [0, 0, 0.5, 0, 0, 0.5, 0, 0])
    assert lead(record.likelihoods(0, record.time_s, record.prompt_lags(0)).before, 0) == pytest.approx(0)
