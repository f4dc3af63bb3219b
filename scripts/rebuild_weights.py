"""Train the weights that ship in the package, from fixed seeds.

Usage: python scripts/rebuild_weights.py [NAME ...]

`swarm` is the schedule of the swarm's coefficients. It comes before `psa-gml-plus`, whose episodes start from it.
"""

import dataclasses
import sys
import time
from typing import Any

import jax
import learn_swarm
import numpy as np

from psagml.backend.machine import configure_jax
from psagml.channels.scenario import INTERFERENCE_LIMITED, MAIN
from psagml.files.weights import Weights, read_weights, write_weights
from psagml.methods.base import SHIPPED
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
SWARM, KNOTS, GENERATIONS = SHIPPED / "swarm.safetensors", 5, 100
TRAINED_SYSTEMS = ("limits", "harvest", "active", "noma", "extra-beams")
SYSTEMS_TRAINING: dict[str, Any] = {"meta_steps": 16_000, "batch_size": 4, "learning_rate": 0.007}


def show(report: Report) -> None:
    if report.validated:
        print(f"  step {report.step:5d}: held-out value {report.wsr:.4f}, {report.gain:+.2%}", flush=True)


def write_swarm(knots: np.ndarray) -> None:
    schedule = dict(zip(Coefficients._fields, knots.astype(float).round(3).T, strict=True))
    record = {"seed": learn_swarm.SEED, "generations": GENERATIONS, "iterations": learn_swarm.ITERATIONS}
    write_weights(SWARM, Weights("swarm", schedule, record), {})


def untrained_lstm(key: jax.Array) -> Structured:
    params = load_method(LSTM_WEIGHTS).init_params(jax.random.fold_in(key, 0))
    return Structured(weights=Weights(Structured.network, params, {}))


def mixed_systems(key: jax.Array) -> list[Problem]:
    """Typical problems of five kinds, with the noise 15 dB lower to 5 dB higher."""
    batches = [sample_many(jax.random.fold_in(key, n), CASES[kind], 512) for n, kind in enumerate(TRAINED_SYSTEMS)]
    factors = np.logspace(-1.5, 0.5, 512)
    return [dataclasses.replace(batch, noise_power=batch.noise_power * factors) for batch in batches]


def rebuild(name: str) -> None:
    if name == "swarm":
        return write_swarm(learn_swarm.learn(KNOTS, GENERATIONS))
    data_key, key = jax.random.split(jax.random.key(SEED + SHIPPED_NAMES.index(name)))
    if name == "structured":
        method = train(key, Structured(), Mixture(data_key, 320), meta_steps=60, batch_size=8, report=show)
    elif name == LSTM_WEIGHTS:
        method = train(key, untrained_lstm(key), Mixture(data_key, 2048), meta_steps=3000, batch_size=8, report=show)
    elif name == "psa-gml-plus":
        untrained = PsaGmlPlus(**read_weights(SWARM)[0].params)
        method = train(key, untrained, Mixture(data_key, 320), meta_steps=600, batch_size=8, report=show)
    elif name == SYSTEMS_WEIGHTS:
        method = train(key, PsaGmlPlus(), mixed_systems(data_key), report=show, **SYSTEMS_TRAINING)
    elif name == "psa-gml":
        method = train(key, PsaGml(), [MAIN, INTERFERENCE_LIMITED], meta_steps=12_000, batch_size=8, report=show)
    else:
        scenario = MAIN if name == "psa-gml-main" else INTERFERENCE_LIMITED
        method = train(key, PsaGml(), scenario, meta_steps=8000, batch_size=8, report=show)
    save_method(SHIPPED / f"{name}.safetensors", method)


if __name__ == "__main__":
    configure_jax()
    for name in sys.argv[1:] or ("swarm", *SHIPPED_NAMES):
        print(name, flush=True)
        started = time.perf_counter()
        rebuild(name)
        print(f"  {time.perf_counter() - started:.0f} s", flush=True)
