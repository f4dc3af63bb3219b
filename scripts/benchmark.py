"""Time for each channel beside the WSR reached, for every method, on the paper's main setting.

Usage: pip install ".[benchmark]" && python scripts/benchmark.py OUT_DIR

Each row is measured in a fresh process with no compilation cache, so its compile time and memory are its own.
"""

import dataclasses
import functools
import multiprocessing
import os
import resource
import sys
import time
import warnings
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from matplotlib.figure import Figure

import psagml
from psagml.cli import display
from psagml.files.atomic import make_folder
from psagml.methods import paper_coordinates
from psagml.methods.registry import METHODS
from psagml.model.link import Link
from psagml.studies import style
from psagml.studies.table import Row, Table, write_study

SEED, CHANNELS, TORCH_CHANNELS, REPEATS = 0, 256, 12, 5
CORES = os.cpu_count() or 1
TORCH = "eager Torch"


@dataclasses.dataclass(frozen=True, kw_only=True)
class EvosaxPso(psagml.Pso):
    """evosax's swarm on our fitness and box, through our runner. It draws r1 and r2 once for each particle."""

    name = "evosax PSO"

    def search(self, key: jax.Array, link: Link) -> tuple[jax.Array, jax.Array]:
        from evosax.algorithms import PSO

        upper, loss = paper_coordinates.box(link), jax.vmap(lambda x: -paper_coordinates.fitness(link, x))
        swarm = PSO(self.particles, upper)
        pulls = {"inertia_coeff": self.inertia, "cognitive_coeff": self.cognitive, "social_coeff": self.social}
        params = swarm.default_params.replace(**pulls)

        def iterate(state: Any, key: jax.Array) -> tuple[Any, jax.Array]:
            population, state = swarm.ask(key, state, params)
            population = jnp.clip(population, 0, upper)
            state, _ = swarm.tell(key, population, loss(population), state, params)
            return state, -state.best_fitness

        keys = jax.random.split(key, self.iterations + 1)
        first = upper * jax.random.uniform(keys[0], (self.particles, len(upper)))
        state, history = jax.lax.scan(iterate, swarm.init(keys[0], first, loss(first), params), keys[1:])
        return state.best_solution, history


CONTENDERS = {name: kind() for name, kind in METHODS.items()} | {
    "structured, 1 × 20": psagml.Structured(starts=1, steps=20),
    EvosaxPso.name: EvosaxPso(),
}
# Close races are run in turns within one process, so that the machine's drift cancels.
RACES = {
    "pso over evosax PSO": [("pso", 32), (EvosaxPso.name, 32)],
    "psa-gml over structured": [("psa-gml", 32), ("structured", 32)],
    "structured, N = 320 over N = 32": [("structured", 320), ("structured", 32)],
    "psa-gml, N = 320 over N = 32": [("psa-gml", 320), ("psa-gml", 32)],
}


def seconds(work: Callable[[], Any]) -> float:
    started = time.perf_counter()
    work()
    return time.perf_counter() - started


def channels(elements: int = 32) -> psagml.Problem:
    return psagml.sample_many(jax.random.key(SEED), psagml.Scenario(elements=elements), CHANNELS)


def batch(label: str, elements: int = 32) -> Callable[[], psagml.Solution]:
    return functools.partial(psagml.solve_many, jax.random.key(SEED), channels(elements), CONTENDERS[label])


def peak_mib() -> float:
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (2**20 if sys.platform == "darwin" else 2**10)


def measure(label: str) -> Row:
    many = batch(label)
    cold, warm = seconds(many), np.median([seconds(many) for _ in range(REPEATS)])
    row = {"method": label, "wsr": float(many().wsr.mean()), "ms_per_channel": 1e3 * warm / CHANNELS}
    row |= {"compile_s": cold - warm, "peak_mib": peak_mib()}
    key, problems = jax.random.key(SEED), channels()
    singles = [psagml.Problem(*arrays) for arrays in zip(problems.G[:32], problems.H_t, problems.H_r, strict=False)]
    times = [seconds(lambda p=p: psagml.solve(key, p, CONTENDERS[label]).wsr.block_until_ready()) for p in singles]
    return row | {"ms_single": 1e3 * np.median(times[1:])}


def measure_torch(threads: int) -> Row:
    import torch
    import torch_baseline

    torch.set_num_threads(threads)
    torch.manual_seed(SEED)
    problems, values = channels(), []
    work = (torch_baseline.Channel(problems, index) for index in range(TORCH_CHANNELS))
    times = [seconds(lambda channel=channel: values.append(torch_baseline.solve(channel))) for channel in work]
    ms = 1e3 * np.median(times[1:])
    row = {"method": TORCH, "wsr": np.mean(values), "ms_per_channel": ms}
    return row | {"compile_s": 0.0, "peak_mib": peak_mib(), "ms_single": ms}


def race(name: str) -> float:
    first, second = (batch(*entry) for entry in RACES[name])
    return float(np.median([seconds(first) / seconds(second) for _ in range(1 + REPEATS)][1:]))


def prepare() -> None:
    jax.config.update("jax_num_cpu_devices", CORES)
    jax.config.update("jax_enable_compilation_cache", False)
    warnings.filterwarnings("ignore", ".*iteration limit")


def draw(table: Table, figure: Figure) -> None:
    ax, looks = figure.add_subplot(), style.looks(table.column("method"))
    for row in table.rows:
        ax.plot(row["ms_per_channel"], row["wsr"], **looks[row["method"]] | {"linestyle": "none", "markersize": 6})
    ax.set(xscale="log", xlabel=style.label("ms_per_channel"), ylabel=style.label("wsr"))
    ax.grid(True, color="0.9", linewidth=0.5)
    figure.legend(loc="outside upper center", ncols=3, frameon=False, fontsize="small")


def main(out: str) -> None:
    folder = make_folder(out)
    with multiprocessing.get_context("spawn").Pool(1, prepare, maxtasksperchild=1) as pool:
        yardstick = min(pool.map(measure_torch, sorted({1, CORES}), 1), key=lambda row: row["ms_per_channel"])
        rows = [*pool.map(measure, CONTENDERS, 1), yardstick]
        races = dict(zip(RACES, pool.map(race, RACES, 1), strict=True))
    rows = [row | {"speedup": yardstick["ms_per_channel"] / row["ms_per_channel"]} for row in rows]
    settings = {"seed": SEED, "realizations": CHANNELS, "torch_realizations": TORCH_CHANNELS, "cores": CORES}
    write_study(folder, "benchmark", Table(rows, settings | {"backend": jax.default_backend(), "races": races}), draw)
    display.table(list(rows[0]), [[v if isinstance(v, str) else f"{v:.2f}" for v in row.values()] for row in rows])
    for name, ratio in races.items():
        print(f"time of {name}: {ratio:.2f}")


if __name__ == "__main__":
    main(sys.argv[1]) if len(sys.argv) == 2 else sys.exit(__doc__)
