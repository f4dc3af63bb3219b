"""Time for each channel beside the WSR reached, for every method, on the paper's main setting.

Usage: pip install ".[benchmark]" && python scripts/benchmark.py OUT_DIR

Times are taken in turns within one process. Compile time and memory come from a fresh process for each method, with no
compilation cache.
"""

import functools
import multiprocessing
import resource
import sys
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from matplotlib.figure import Figure
from rivals import EvosaxPso, Lbfgs
from timing import SEED, Timer, in_turns, prepare, seconds, solving

import psagml
from psagml.backend.machine import usable_cores
from psagml.cli import display
from psagml.files.formats.atomic import make_folder
from psagml.methods.registry import METHODS
from psagml.studies import plots, style
from psagml.studies.table import Row, Table, write_study

CHANNELS, FEW_CHANNELS = 256, 12
CORES = usable_cores()
TORCH = "eager Torch"


CONTENDERS = {name: kind() for name, kind in METHODS.items()} | {
    "structured, 1 × 20": psagml.Structured(starts=1, steps=20),
    EvosaxPso.name: EvosaxPso(),
    Lbfgs.name: Lbfgs(),
}
ENLARGED = ("psa-gml", "structured")  # also timed with ten times the elements


def channels(elements: int = 32) -> psagml.Problem:
    return psagml.sample_many(jax.random.key(SEED), psagml.Scenario(elements=elements), CHANNELS)


def batch(label: str, elements: int = 32) -> Callable[[], np.ndarray]:
    return solving(channels(elements), CONTENDERS[label])


def torch_solvers() -> list[Callable[[], float]]:
    import torch
    import torch_baseline

    torch.manual_seed(SEED)
    problems = channels()
    return [functools.partial(torch_baseline.solve, torch_baseline.Channel(problems, n)) for n in range(FEW_CHANNELS)]


def peak_mib() -> float:
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (2**20 if sys.platform == "darwin" else 2**10)


def first_run(label: str) -> Row:
    """What only a fresh process can show."""
    if label == TORCH:
        return {"wsr": np.mean([solve() for solve in torch_solvers()]), "compile_s": 0.0, "peak_mib": peak_mib()}
    many = batch(label)
    compiling = seconds(many) - seconds(many)
    return {"wsr": float(many().mean()), "compile_s": compiling, "peak_mib": peak_mib()}


def batch_timer(label: str, elements: int = 32) -> Timer:
    many = batch(label, elements)
    return lambda: 1e3 * seconds(many) / CHANNELS


def single_timer(label: str) -> Timer:
    key, problems = jax.random.key(SEED), channels()
    singles = [psagml.Problem(problems.G[n], problems.H_t[n], problems.H_r[n]) for n in range(FEW_CHANNELS)]

    compiled = jax.jit(lambda problem: psagml.solve(key, problem, CONTENDERS[label]).wsr)

    def solve(problem: psagml.Problem) -> None:
        compiled(problem).block_until_ready()

    return lambda: 1e3 * np.median([seconds(functools.partial(solve, problem)) for problem in singles])


def torch_timer(threads: int) -> Timer:
    import torch

    def timer() -> float:
        torch.set_num_threads(threads)
        return 1e3 * np.median([seconds(solve) for solve in torch_solvers()])

    return timer


def times_in_turns() -> dict[tuple[str, Any], float]:
    timers: dict[tuple[str, Any], Timer] = {(TORCH, threads): torch_timer(threads) for threads in {1, CORES}}
    for label in CONTENDERS:
        timers |= {(label, "batch"): batch_timer(label), (label, "single"): single_timer(label)}
    timers |= {(label, "enlarged"): batch_timer(label, 320) for label in ENLARGED}
    return in_turns(timers)


def draw(table: Table, figure: Figure) -> None:
    figure.set_size_inches(1.5 * style.COLUMN_INCHES, 3.2)
    ax, looks = figure.add_subplot(), style.looks(table.column("method"))
    for row in table.rows:
        ax.plot(row["ms_per_channel"], row["wsr"], **looks[row["method"]] | {"linestyle": "none", "markersize": 6})
    ax.set(xscale="log", xlabel=style.label("ms_per_channel"), ylabel=style.label("wsr"))
    ax.margins(0.08, 0.12)
    ax.grid(True, color="0.9", linewidth=0.5)
    plots.label_points(ax, *map(table.column, ("method", "ms_per_channel", "wsr")))


def main(out: str) -> None:
    folder, labels = make_folder(out), [*CONTENDERS, TORCH]
    with multiprocessing.get_context("spawn").Pool(1, prepare, maxtasksperchild=1) as pool:
        times = pool.apply(times_in_turns)
        first_runs = pool.map(first_run, labels, 1)
    yardstick = times[TORCH, "batch"] = times[TORCH, "single"] = min(times[TORCH, 1], times[TORCH, CORES])
    rows = [
        {"method": label, "ms_per_channel": times[label, "batch"], "speedup": yardstick / times[label, "batch"]}
        | {"ms_single": times[label, "single"], **first}
        for label, first in zip(labels, first_runs, strict=True)
    ]
    growth = {label: times[label, "enlarged"] / times[label, "batch"] for label in ENLARGED}
    settings = {"seed": SEED, "realizations": CHANNELS, "torch_realizations": FEW_CHANNELS, "cores": CORES}
    settings |= {"backend": jax.default_backend(), "time_at_320_elements_over_32": growth}
    write_study(folder, "benchmark", Table(rows, settings), draw)
    display.table(list(rows[0]), [[v if isinstance(v, str) else f"{v:.2f}" for v in row.values()] for row in rows])
    for label, ratio in growth.items():
        print(f"{label} takes {ratio:.1f} times as long at N = 320 as at N = 32")


if __name__ == "__main__":
    main(sys.argv[1]) if len(sys.argv) == 2 else sys.exit(__doc__)
