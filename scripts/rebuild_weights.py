"""Train the weights that ship in the package, from fixed seeds.

Usage: python scripts/rebuild_weights.py [NAME ...] [--out DIR]

`swarm` is the schedule of the swarm's coefficients. It comes before `psa-gml-plus`, whose episodes start from it.
"""

import dataclasses
import time
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import jax
import learn_swarm
import numpy as np
import options

from psagml.backend.machine import configure_jax
from psagml.channels.scenario import INTERFERENCE_LIMITED, MAIN
from psagml.files.formats.atomic import make_folder
from psagml.files.weights import Weights, read_weights, write_weights
from psagml.methods.base import SHIPPED, Learned
from psagml.methods.dual_uplink.method import LSTM_WEIGHTS, Structured
from psagml.methods.paper import PsaGml, PsaGmlPlus
from psagml.methods.paper.plus import SYSTEMS_WEIGHTS
from psagml.methods.registry import SHIPPED_NAMES, load_method, save_method
from psagml.model.problem import Problem
from psagml.optim.swarm import Coefficients
from psagml.runner.sources import sample_many
from psagml.systems.typical import CASES
from psagml.training import Report, train
from psagml.training.mixture import Mixture

SEED = 20_000  # far from the seeds that users evaluate with
SWARM, KNOTS, GENERATIONS = "swarm", 5, 100
TRAINED_SYSTEMS = ("limits", "harvest", "active", "noma", "extra-beams")


class Recipe(NamedTuple):
    """The arguments of one call of `train`."""

    method: Learned
    data: object
    meta_steps: int
    batch_size: int = 8
    learning_rate: float | None = None


def show(report: Report) -> None:
    if report.validated:
        print(f"  step {report.step:5d}: held-out value {report.wsr:.4f}, {report.gain:+.2%}", flush=True)


def rebuild_swarm(folder: Path, is_quick: bool) -> None:
    generations, sizes = (1, learn_swarm.QUICK) if is_quick else (GENERATIONS, learn_swarm.Sizes())
    knots = learn_swarm.learn(KNOTS, generations, sizes)
    schedule = dict(zip(Coefficients._fields, knots.astype(float).round(3).T, strict=True))
    record = {"seed": learn_swarm.SEED, "generations": generations, "iterations": learn_swarm.ITERATIONS}
    write_weights(folder / f"{SWARM}.safetensors", Weights(SWARM, schedule, record), {})


def untrained_lstm(key: jax.Array) -> Structured:
    params = load_method(LSTM_WEIGHTS).init_params(jax.random.fold_in(key, 0))
    return Structured(weights=Weights(Structured.network, params, {}))


def mixed_systems(key: jax.Array) -> list[Problem]:
    """Typical problems of five kinds, with the noise 15 dB lower to 5 dB higher."""
    batches = [sample_many(jax.random.fold_in(key, n), CASES[kind], 512) for n, kind in enumerate(TRAINED_SYSTEMS)]
    factors = np.logspace(-1.5, 0.5, 512)
    return [dataclasses.replace(batch, noise_power=batch.noise_power * factors) for batch in batches]


def recipe_of(name: str, key: jax.Array, data_key: jax.Array, folder: Path) -> Recipe:
    if name == "structured":
        return Recipe(Structured(), Mixture(data_key, 320), meta_steps=60)
    if name == LSTM_WEIGHTS:
        return Recipe(untrained_lstm(key), Mixture(data_key, 2048), meta_steps=3000)
    if name == "psa-gml-plus":
        rebuilt = folder / f"{SWARM}.safetensors"
        schedule, _ = read_weights(rebuilt if rebuilt.exists() else SHIPPED / rebuilt.name)
        return Recipe(PsaGmlPlus(**schedule.params), Mixture(data_key, 320), meta_steps=600)
    if name == SYSTEMS_WEIGHTS:
        return Recipe(PsaGmlPlus(), mixed_systems(data_key), meta_steps=16_000, batch_size=4, learning_rate=0.007)
    if name == "psa-gml":
        return Recipe(PsaGml(), [MAIN, INTERFERENCE_LIMITED], meta_steps=12_000)
    return Recipe(PsaGml(), MAIN if name == "psa-gml-main" else INTERFERENCE_LIMITED, meta_steps=8000)


def rebuild_method(name: str, folder: Path, is_quick: bool) -> None:
    data_key, key = jax.random.split(jax.random.key(SEED + SHIPPED_NAMES.index(name)))
    recipe = recipe_of(name, key, data_key, folder)
    if is_quick:
        recipe = recipe._replace(data=sample_many(data_key, options.QUICK_SCENARIO, 10), meta_steps=1, batch_size=2)
    settings = {setting: getattr(recipe, setting) for setting in ("meta_steps", "batch_size", "learning_rate")}
    save_method(folder / f"{name}.safetensors", train(key, recipe.method, recipe.data, report=show, **settings))


def main(argv: Sequence[str] | None = None) -> None:
    names = (SWARM, *SHIPPED_NAMES)
    parser = options.parser(__doc__, names)
    parser.add_argument("--out", metavar="DIR", help="the folder for the weights [the package's own]")
    args = parser.parse_args(argv)
    if args.quick and args.out is None:
        parser.error("--quick needs --out, so that its weights do not replace the shipped ones")
    folder = make_folder(args.out or SHIPPED)
    for name in args.parts or names:
        print(name, flush=True)
        started = time.perf_counter()
        if name == SWARM:
            rebuild_swarm(folder, args.quick)
        else:
            rebuild_method(name, folder, args.quick)
        print(f"  {time.perf_counter() - started:.0f} s", flush=True)


if __name__ == "__main__":
    configure_jax()
    main()
