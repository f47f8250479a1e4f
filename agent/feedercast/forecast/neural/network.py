"""The small pre-trained networks: one kind for a day ahead, and one for the nowcast.

Both are residual networks with a row per column of the day, or per lead. A row's own median is a learned
weighted sum of simple *base forecasts*, and its other quantiles lie positive steps away, so they never cross.
These are then averaged with simple *distributions*, which bring what smooth steps can't, such as two states.
Each is written once, for an array library `xp`: numpy runs it, and JAX trains it (see training/).
"""

from collections.abc import Mapping
from typing import Any, NamedTuple, Self

import numpy as np

from feedercast.forecast.columns import PEAK
from feedercast.forecast.distribution import MEDIAN, level_indices

Array = Any  # of numpy or JAX
Weights = Mapping[str, Array]
FeatureGroups = dict[str, Array]  # by name, in the order in which the weights expect them
DAY_BLOCKS, NOWCAST_BLOCKS = 3, 2
DAY_MEMBERS = 2  # one alone is a little worse, and its peaks vary much more with its seed
HEIGHTS = level_indices(0.2, 0.5, 0.75, 0.9, 0.95)  # the quantiles that the peak's layers see
MAX_FEATURE = 200.0  # bounds what an absurd reading can do
_LOWEST, _HIGHEST = np.array(-MAX_FEATURE, np.float32), np.array(MAX_FEATURE, np.float32)  # quicker as arrays


class Features(NamedTuple):
    """A network's inputs. They may have a leading axis of nodes."""

    base_forecasts: Array  # [rows, n]: simple forecasts of each row, in scales from its centre
    row_features: Array  # [rows, n]: whatever else is known of each row
    context: Array  # [n]: what holds for all rows
    distributions: Array  # [rows, n, levels]: simple quantile forecasts of each row, in the same units
    groups: tuple[FeatureGroups, ...] = ()  # what the first three were made from

    @classmethod
    def of(
        cls,
        base_kw: FeatureGroups,
        rows: FeatureGroups,
        context: FeatureGroups,
        distributions_kw: Array,
        centre_kw: Array,
        scale_kw: Array,
    ) -> Self:
        """Groups are [n, rows], except [n] in `context`. Distributions are [n, rows, levels]."""
        centre_kw, scale_kw = centre_kw[..., None, :], scale_kw[..., None, :]
        return cls(
            _bounded((np.concatenate([*base_kw.values()], axis=-2) - centre_kw) / scale_kw).mT,
            _bounded(np.concatenate([*rows.values()], axis=-2)).mT,
            _bounded(np.concatenate([*context.values()], axis=-1)),
            _bounded((distributions_kw - centre_kw[..., None]) / scale_kw[..., None]).swapaxes(-2, -3),
            (base_kw, rows, context),
        )

    def names(self) -> dict[str, list[str]]:
        """Each input's groups in order, with their sizes, as in `last_7_days[7]`."""
        axis = self.context.ndim - 1
        return {
            kind: [f"{name}[{np.shape(group)[axis]}]" for name, group in groups.items()]
            for kind, groups in zip(self._fields, self.groups, strict=False)
        }


def day_ensemble(weights: Weights, features: Features) -> tuple[Array, Array]:
    """The mean of networks that were trained from different seeds. Each weight has a row for each."""
    members = ({name: each[row] for name, each in weights.items()} for row in range(DAY_MEMBERS))
    quantiles, logits = zip(*(day_network(member, features) for member in members), strict=True)
    return sum(quantiles) / DAY_MEMBERS, sum(logits) / DAY_MEMBERS


def day_network(weights: Weights, features: Features, xp: Any = np) -> tuple[Array, Array]:
    """Quantiles of each column in scales from its centre, and each half-hour's logit hazard of the peak.

    Each block mixes a row with the rows near it on the clock, and with the mean of all. The peak's time is a
    softmax over the half-hours, turned into a hazard (Gilbert et al. 2023, equation 12) and then adjusted.
    The peak's size has the highest of the half-hours' quantiles among its base forecasts.
    """
    state = _embed(weights, features, xp)
    for block in range(DAY_BLOCKS):
        hidden = (
            _layer(weights, f"own{block}", state)
            + _layer(weights, f"near{block}", weights[f"mixing{block}"] @ state)
            + _layer(weights, f"all{block}", state.mean(axis=-2, keepdims=True))
        )
        state = state + _layer(weights, f"out{block}", xp.maximum(hidden, 0))
    clock = state[..., :PEAK, :]
    bases = features.base_forecasts
    simple = features.distributions
    curve = _quantiles(
        weights, _layer(weights, "curve", clock), bases[..., :PEAK, :], simple[..., :PEAK, :, :], xp
    )
    heights = _as_peaks(curve, features.row_features)
    tops = xp.amax(heights, axis=-2, keepdims=True)

    timing = _layer(weights, "timing", clock) + _layer(weights, "heights", _squash(heights - tops, xp))
    odds = xp.exp(timing[..., 0] - xp.amax(timing[..., 0], axis=-1, keepdims=True)) + 1e-6
    logit_hazard = xp.log(odds / (odds @ weights["later"] + 1e-12)) + timing[..., 1]

    hidden = _layer(weights, "peak_own", state[..., PEAK:, :]) + _layer(weights, "tops", _squash(tops, xp))
    peak_bases = xp.concatenate([bases[..., PEAK:, :], 3 * tops], axis=-1)
    peak = _quantiles(
        weights, _layer(weights, "peak", xp.maximum(hidden, 0)), peak_bases, simple[..., PEAK:, :, :], xp
    )
    return xp.concatenate([curve, peak], axis=-2), logit_hazard


def nowcast_network(weights: Weights, features: Features, xp: Any = np) -> Array:
    """Quantiles of each lead, in scales from its centre."""
    state = _embed(weights, features, xp)
    for block in range(NOWCAST_BLOCKS):
        hidden = _layer(weights, f"own{block}", state)
        state = state + _layer(weights, f"out{block}", xp.maximum(hidden, 0))
    return _quantiles(
        weights, _layer(weights, "curve", state), features.base_forecasts, features.distributions, xp
    )


def _bounded(values: Array) -> Array:
    return values.astype(np.float32, copy=False).clip(_LOWEST, _HIGHEST)


def _as_peaks(curve: Array, row_features: Array) -> Array:
    """A few of each half-hour's quantiles, in the peak's scale and from the peak's centre."""
    centre_from_peak = row_features[..., :PEAK, :1]
    scale_over_peak = row_features[..., :PEAK, 1:2]
    return centre_from_peak + scale_over_peak * curve[..., HEIGHTS]


def _embed(weights: Weights, features: Features, xp: Any) -> Array:
    context = xp.maximum(_layer(weights, "context", _squash(features.context, xp)), 0)
    return xp.maximum(
        _layer(weights, "base_forecasts", _squash(features.base_forecasts, xp))
        + _layer(weights, "row_features", _squash(features.row_features, xp))
        + _layer(weights, "shared", context)[..., None, :],
        0,
    )


def _quantiles(weights: Weights, outputs: Array, bases: Array, simple: Array, xp: Any) -> Array:
    """q = (own + sum over k of odds_k Q_k) / (1 + sum of odds), for the simple distributions Q.

    The network's own quantiles lie about its median by positive steps, and by positive shares of each Q's
    spread. The constants make an untrained network start near the centre, with intervals of a sensible width.
    """
    steps, count = 2 * MEDIAN, simple.shape[-2]
    positive = xp.exp(xp.minimum(xp.maximum(outputs[..., : steps + 2 * count] - 2.2, -9), 4))
    shares = positive[..., steps : steps + count]
    odds = positive[..., steps + count :]
    shift = outputs[..., steps + 2 * count]
    of_bases = outputs[..., steps + 2 * count + 1 :]
    median = shift + 0.1 * xp.vecdot(of_bases, bases) - xp.vecdot(shares, simple[..., MEDIAN])
    total = median[..., None] + positive[..., :steps] @ weights["ladder"]
    total += ((shares + odds)[..., None, :] @ simple)[..., 0, :]
    return total / (1 + odds.sum(axis=-1, keepdims=True))


def _layer(weights: Weights, name: str, values: Array) -> Array:
    outputs = values @ weights[name]
    outputs += weights[f"{name}_bias"]
    return outputs


def _squash(values: Array, xp: Any) -> Array:
    """sign(x) log(1 + |x|), so that heavy-tailed inputs stay in the range that training saw."""
    return xp.copysign(xp.log1p(abs(values)), values)
