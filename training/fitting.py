"""Initial weights, losses, scores and the optimiser, in JAX and Optax."""

import logging
from dataclasses import dataclass
from functools import partial
from itertools import chain
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import lax

from feedercast.forecast.columns import NARROW, PEAK, WIDE
from feedercast.forecast.distribution import MEDIAN
from feedercast.forecast.neural.network import (
    DAY_BLOCKS,
    HEIGHTS,
    NOWCAST_BLOCKS,
    Features,
    day_ensemble,
    day_network,
    nowcast_network,
)
from feedercast.outputs import LEVELS
from training.examples import INPUTS

DAY_WIDTH, NOWCAST_WIDTH = 88, 96
# Without strong decay, and the day networks without dropout, they memorise the real sets' days.
RATE, DECAY = 0.003, 0.3
DAY_DROPOUT = {"context": 0.2, **dict.fromkeys(["shared", "peak", "out0", "out1", "out2"], 0.05)}  # of inputs
FIXED = ("ladder", "later")
_EMPHASIS = np.array([3.0] + [1.0] * (len(LEVELS) - 2) + [3.0])  # the outer levels' losses are small

log = logging.getLogger(__name__)


def day_weights(rng, examples, width=DAY_WIDTH):
    outputs = _output_count(examples)
    shapes = _input_shapes(examples, width) | {
        "timing": (width, 2, 0.1),
        "curve": (width, outputs, 0.05),
        "peak": (width, outputs + len(HEIGHTS), 0.05),
        "peak_own": (width, width, 0.7),
        "tops": (len(HEIGHTS), width, 0.7),
        "heights": (len(HEIGHTS), 2, 0.1),
    }
    others = {"later": np.tril(np.ones((PEAK, PEAK)), -1)}
    for block in range(DAY_BLOCKS):
        shapes |= {f"{name}{block}": (width, width, 0.6) for name in ("own", "near", "all", "out")}
        others[f"mixing{block}"] = (WIDE if block == 1 else NARROW).T
    return _layers(rng, shapes) | others


def nowcast_weights(rng, examples, width=NOWCAST_WIDTH):
    shapes = _input_shapes(examples, width)
    shapes["curve"] = (width, _output_count(examples), 0.05)
    for block in range(NOWCAST_BLOCKS):
        shapes |= {f"{name}{block}": (width, width, 0.7) for name in ("own", "out")}
    return _layers(rng, shapes)


def _output_count(examples):
    return len(LEVELS) + 2 * examples["distributions"].shape[-2] + examples["base_forecasts"].shape[-1]


def _input_shapes(examples, width):
    return {
        "context": (examples["context"].shape[-1], width, 1),
        "shared": (width, width, 0.5),
        "base_forecasts": (examples["base_forecasts"].shape[-1], width, 0.7),
        "row_features": (examples["row_features"].shape[-1], width, 0.7),
    }


def _layers(rng, shapes):
    """Random weights for `{name: (inputs, outputs, gain)}`, and the ladder that sums steps to quantiles."""
    weights = {}
    for name, (inputs, outputs, gain) in shapes.items():
        weights[name] = gain * rng.standard_normal((inputs, outputs)) / inputs**0.5
        weights[f"{name}_bias"] = np.zeros(outputs)
    step, level = np.arange(2 * MEDIAN)[:, None], np.arange(len(LEVELS))
    ladder = 1.0 * (step < level) - (step < MEDIAN)
    return weights | {"ladder": ladder * _EMPHASIS[[0, *range(1, 2 * MEDIAN - 1), -1], None]}


def _features(batch):
    return Features(*(batch[name].astype(np.float32) for name in INPUTS))


def _pinball(quantiles, batch, xp):
    """Twice the weighted pinball loss of each row and level; 0 where the target is a gap."""
    error = xp.nan_to_num(batch["target"]).clip(-300, 300)[..., None] - quantiles
    return 2 * error * (LEVELS - (error < 0)) * (batch["weight"] * ~xp.isnan(batch["target"]))[..., None]


def _ranked_probability_score(logits, peak_step, xp):
    """Of the peak's time. A day that has not peaked before its last half-hour does so then."""
    survival = xp.exp(-xp.logaddexp(0, logits[:, :-1]).cumsum(axis=1))
    return ((survival - (np.arange(PEAK - 1) < peak_step[:, None])) ** 2).sum(axis=1)


def day_loss(weights, batch):
    """CRPS of the curve and of the peak's size; likelihood and ranked probability score of its time."""
    quantiles, logits = day_network(weights, _features(batch), jnp)
    loss = _pinball(quantiles, batch, jnp) @ _EMPHASIS / len(LEVELS)
    step, peak_step = np.arange(PEAK - 1), batch["peak_step"][:, None]
    surprise = optax.sigmoid_binary_cross_entropy(logits[:, :-1], step == peak_step) * (step <= peak_step)
    timing = surprise.sum(axis=1) + 0.4 * _ranked_probability_score(logits, batch["peak_step"], jnp)
    return loss[:, :PEAK].mean() + 0.3 * loss[:, PEAK].mean() + 0.04 * timing.mean()


def nowcast_loss(weights, batch):
    loss = _pinball(nowcast_network(weights, _features(batch), jnp), batch, jnp) @ _EMPHASIS / len(LEVELS)
    return (loss * np.linspace(1.4, 0.6, loss.shape[1])).mean()  # dispatch leans most on the first leads


def day_scores(weights, examples):
    """As docs/methods.md defines them, computed by numpy as on a gateway."""
    quantiles, logits = day_ensemble(weights, _features(examples))
    crps = _pinball(quantiles, examples, np)[..., 1:-1].mean(axis=-1)
    target = examples["target"]
    seen = ~np.isnan(target)
    inside = (quantiles[..., 1] <= target) & (target <= quantiles[..., -2])
    return {
        "day_ahead": crps[:, :PEAK][seen[:, :PEAK]].mean(),
        "peak_size": crps[:, PEAK].mean(),
        "peak_time": _ranked_probability_score(logits, examples["peak_step"], np).mean(),
        "cover90": 100 * inside[:, :PEAK][seen[:, :PEAK]].mean(),
    }


def nowcast_scores(weights, examples):
    crps = _pinball(nowcast_network(weights, _features(examples)), examples, np)[..., 1:-1].mean(axis=-1)
    return {"next_2h": crps[:, :4][~np.isnan(examples["target"][:, :4])].mean()}


class Schedule(NamedTuple):
    """Examples are made as training goes. Each step draws its batch from the latest of them."""

    block_size: int  # the examples that come at a time
    blocks: int
    held_blocks: int
    steps_per_block: int
    batch_size: int

    @classmethod
    def of(cls, examples, held_share, passes, batch_size):
        block_size = min(4096, max(examples // 8, 8))
        blocks = max(examples // block_size, 2)
        batch_size = min(batch_size, block_size)
        return cls(
            block_size,
            blocks,
            max(round(held_share * blocks), 1),
            passes * block_size // batch_size,
            batch_size,
        )

    @property
    def steps(self):
        return self.blocks * self.steps_per_block


def fit(rng, initial_weights, loss, blocks, schedule, members=1, dropout=()):
    """Weights with a row for each member. Each has its own start, and draws its own batches.

    Training starts once half of the examples that can be held have come, and ends as long after the last.
    """
    first, size = next(blocks), schedule.block_size
    starts = [initial_weights(rng, first) for _ in range(members)]
    weights = {name: np.float32([each[name] for each in starts]) for name in starts[0]}
    fixed = {name: weights.pop(name) for name in FIXED if name in weights}
    optimiser = _optimiser({name: each[0] for name, each in weights.items()}, schedule.steps)

    @partial(jax.jit, donate_argnums=0)
    def hold(held, block, place):
        return {name: lax.dynamic_update_slice_in_dim(held[name], block[name], place, 0) for name in held}

    @jax.jit
    @partial(jax.vmap, in_axes=(0, 0, 0, 0, None))
    def train(weights, state, fixed, batches, held):
        def step(carried, rows):
            batch = {name: each[rows] for name, each in held.items()}
            key = jax.random.key(rows[0])
            value, gradients = jax.value_and_grad(
                lambda free: loss(_dropping(free, dropout, key) | fixed, batch)
            )(carried[0])
            changes, state = optimiser.update(gradients, carried[1], carried[0])
            return (optax.apply_updates(carried[0], changes), state), value

        return lax.scan(step, (weights, state), batches)

    state, values = jax.jit(jax.vmap(optimiser.init))(weights), []
    held = {
        name: jnp.zeros((schedule.held_blocks * size, *each.shape[1:]), each.dtype)
        for name, each in first.items()
    }
    blocks, waiting = chain([first], blocks), schedule.held_blocks // 2
    for number in range(schedule.blocks + waiting):
        if number < schedule.blocks:
            held = hold(held, next(blocks), number % schedule.held_blocks * size)
        if number >= waiting:
            count = min(number + 1, schedule.held_blocks) * size
            batches = rng.integers(count, size=(members, schedule.steps_per_block, schedule.batch_size))
            (weights, state), block_values = train(weights, state, fixed, batches, held)
            values.append(block_values)
            if len(values) % 50 == 0:
                log.info("block %d of %d: loss %.4f", len(values), schedule.blocks, np.mean(values[-50:]))
    if not np.isfinite(values).all():
        raise SystemExit("the loss is not finite; nothing was written")
    return {name: np.asarray(each).astype(np.float16) for name, each in (weights | fixed).items()}


@dataclass
class _Dropout:
    """Stands in for a layer's matrix, and drops some of each example's inputs to it, in all rows alike."""

    matrix: jax.Array
    share: float
    key: jax.Array

    def __rmatmul__(self, inputs):
        is_kept = (
            jax.random.uniform(self.key, (len(inputs), *[1] * (inputs.ndim - 2), inputs.shape[-1]))
            >= self.share
        )
        return inputs * is_kept / (1 - self.share) @ self.matrix


def _dropping(weights, shares, key):
    keys = dict(zip(shares, jax.random.split(key, len(shares)), strict=True))
    return weights | {name: _Dropout(weights[name], shares[name], keys[name]) for name in shares}


def _optimiser(weights, steps):
    """Muon for the dense layers and Adam for the rest, with a rate that rises briefly and falls to zero."""
    is_dense = {name: f"{name}_bias" in weights and min(each.shape) > 8 for name, each in weights.items()}

    def pace(step):
        return RATE * jnp.minimum((step + 1) / min(200, steps), 1 - step / steps)

    rules = {
        True: optax.contrib.muon(pace, weight_decay=DECAY),
        False: optax.adam(lambda step: pace(step) / 4),
    }
    return optax.chain(optax.clip_by_global_norm(1.0), optax.partition(rules, is_dense))
