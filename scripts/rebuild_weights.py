"""Train the weights that ship in the package, from fixed seeds.

Usage: python scripts/rebuild_weights.py [NAME ...]
"""

import sys
import time

import jax

from psagml.cli.machine import configure_jax
from psagml.methods.base import SHIPPED
from psagml.methods.paper import PsaGml
from psagml.methods.registry import SHIPPED_NAMES, save_method
from psagml.methods.structured import Structured
from psagml.model.scenario import INTERFERENCE_LIMITED, MAIN
from psagml.runner.mixture import mixed_problems
from psagml.runner.training import Report, train

SEED = 20_000  # far from the seeds that users evaluate with


def show(report: Report) -> None:
    if report.validated:
        print(f"  step {report.step:5d}: held-out WSR {report.wsr:.4f}, {report.gain:+.2%}", flush=True)


def rebuild(name: str) -> None:
    data_key, key = jax.random.split(jax.random.key(SEED + SHIPPED_NAMES.index(name)))
    if name == "structured":
        method = train(key, Structured(), mixed_problems(data_key, 2048), meta_steps=3000, batch_size=8, report=show)
    elif name == "psa-gml":
        method = train(key, PsaGml(), [MAIN, INTERFERENCE_LIMITED], meta_steps=12_000, batch_size=8, report=show)
    else:
        scenario = MAIN if name == "psa-gml-main" else INTERFERENCE_LIMITED
        method = train(key, PsaGml(), scenario, meta_steps=8000, batch_size=8, report=show)
    save_method(SHIPPED / f"{name}.safetensors", method)


if __name__ == "__main__":
    configure_jax()
    for name in sys.argv[1:] or SHIPPED_NAMES:
        print(name, flush=True)
        started = time.perf_counter()
        rebuild(name)
        print(f"  {time.perf_counter() - started:.0f} s", flush=True)
