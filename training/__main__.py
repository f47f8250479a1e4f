"""Train the forecaster's networks, and write their weights and manifest into a folder.

The nowcast learns to refine the day-ahead network in that folder, so it is trained second. Each network has
its own seeds, so training them one at a time gives the same weights. docs/methods.md has the details.
"""

import argparse
import hashlib
import json
import logging
import time
from collections import Counter
from functools import partial
from importlib.metadata import version
from pathlib import Path

import numpy as np

from feedercast.forecast.neural import day_ahead, nowcast, weights
from feedercast.forecast.neural.network import DAY_MEMBERS
from feedercast_sim.data_folder import add_data_flag
from feedercast_sim.parallel import available_cores
from training import fitting
from training.day_examples import draw_day_examples, held_out_day_examples
from training.nowcast_examples import draw_nowcast_examples, held_out_nowcast_examples
from training.sources import Sources
from training.workers import Workers

DAY_EXAMPLES, NOWCAST_EXAMPLES = 1_100_000, 2_000_000

log = logging.getLogger("training")


def train_day(workers, held_out, size, _out):
    schedule = fitting.Schedule.of(round(DAY_EXAMPLES * size), held_share=0.2, passes=2, batch_size=256)
    validation = workers.each(held_out_day_examples, held_out)
    counts = Counter()
    blocks = workers.blocks(draw_day_examples, 1, schedule.block_size, counts)
    trained = fitting.fit(
        np.random.default_rng(2),
        fitting.day_weights,
        fitting.day_loss,
        blocks,
        schedule,
        DAY_MEMBERS,
        fitting.DAY_DROPOUT,
    )
    entry = {"features": day_ahead.feature_names(), "examples": counts, "steps": schedule.steps}
    return trained, entry | validate(trained, validation, fitting.day_scores)


def train_nowcast(workers, held_out, size, out):
    day_weights = weights.load("day", day_ahead.feature_names(), out)
    schedule = fitting.Schedule.of(round(NOWCAST_EXAMPLES * size), held_share=0.5, passes=4, batch_size=512)
    validation = workers.each(partial(held_out_nowcast_examples, day_weights), held_out)
    counts = Counter()
    blocks = workers.blocks(partial(draw_nowcast_examples, day_weights), 3, schedule.block_size, counts)
    trained = fitting.fit(
        np.random.default_rng(4), fitting.nowcast_weights, fitting.nowcast_loss, blocks, schedule
    )
    trained = {name: each[0] for name, each in trained.items()}
    entry = {"features": nowcast.feature_names(), "examples": counts, "steps": schedule.steps}
    return trained, entry | validate(trained, validation, fitting.nowcast_scores)


def validate(trained, validation, score):
    """Scores on the held-out sources, which decide nothing here."""
    trained = {name: np.float32(each) for name, each in trained.items()}
    scores = {}
    for name, future in validation.items():
        for track, examples in future.result().items():
            if examples:
                found = score(trained, examples)
                scores[f"{name}, {track}"] = {key: round(float(value), 3) for key, value in found.items()}
                log.info("%s, %s: %s", name, track, scores[f"{name}, {track}"])
    return {"validation": scores}


def write(out, network, trained, entry):
    path = out / f"{network}.npz"
    np.savez_compressed(path, **trained)
    manifest = {"day": weights.read_manifest(out)["day"]} if network == "nowcast" else {}
    manifest[network] = {"sha256": hashlib.sha256(path.read_bytes()).hexdigest(), **entry}
    (out / weights.MANIFEST).write_text(json.dumps(manifest, indent=1) + "\n")


def main():
    trainers = {"day": train_day, "nowcast": train_nowcast}
    parser = argparse.ArgumentParser(prog="python -m training", description=__doc__)
    parser.add_argument("--out", type=Path, required=True, help="the folder to write")
    parser.add_argument("--only", choices=trainers, help="train just this network")
    parser.add_argument("--size", type=float, default=1.0, help="share of the usual examples and steps")
    parser.add_argument("--jobs", type=int, default=available_cores(), help="processes that make examples")
    add_data_flag(parser)
    args = parser.parse_args()
    if args.only == "nowcast" and not (args.out / weights.MANIFEST).exists():
        parser.error(f"{args.out} has no day-ahead network yet")
    logging.basicConfig(format="%(asctime)s %(message)s", datefmt="%X")
    log.setLevel(logging.INFO)
    try:
        sources = Sources(args.data / "data")
    except FileNotFoundError as error:
        parser.error(f"{error.filename} is missing; see benchmarks/README.md")
    args.out.mkdir(parents=True, exist_ok=True)
    trial = {"dutch": sources.held_out["dutch"].part(slice(1), slice(64))}  # one short series
    versions = {name: version(name) for name in ("numpy", "scipy", "holidays", "jax", "optax")}
    for network in [args.only] if args.only else trainers:
        began_s = time.monotonic()
        with Workers(sources.training, args.jobs) as workers:
            held_out = sources.held_out if args.size >= 0.1 else trial
            trained, entry = trainers[network](workers, held_out, args.size, args.out)
        write(
            args.out,
            network,
            trained,
            entry | {"size": args.size, "data": sources.hashes, "versions": versions},
        )
        log.info("trained %s in %.1f minutes", network, (time.monotonic() - began_s) / 60)


if __name__ == "__main__":
    main()
