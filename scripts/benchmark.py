"""Time for each channel beside the WSR reached, for every method, on the paper's main setting.

Usage: pip install ".[benchmark]" && python scripts/benchmark.py OUT_DIR

Times are taken in turns within one process. Compile time and memory come from a fresh process for each method, with no
compilation cache. The rows of Torch and evosax are left out if those are not installed.
"""

import dataclasses
import functools
import importlib.util
import multiprocessing.pool
import resource
import sys
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import numpy as np
import options
from matplotlib.figure import Figure
from rivals import EvosaxPso, Lbfgs
from timing import SEED, Timer, in_turns, prepare, seconds, solving

import psagml
from psagml.backend.machine import usable_cores
from psagml.channels.scenario import MAIN
from psagml.cli import display
from psagml.files.formats.atomic import make_folder
from psagml.methods.registry import METHODS
from psagml.studies import plots, style
from psagml.studies.table import Row, Table, write_study

CORES = usable_cores()
TORCH, ONE_START = "eager Torch", "structured, 1 × 20"
CONTENDERS = {name: kind() for name, kind in METHODS.items()} | {
    ONE_START: psagml.Structured(starts=1, steps=20),
    EvosaxPso.name: EvosaxPso(),
    Lbfgs.name: Lbfgs(),
}
NEEDED_PACKAGES = {TORCH: "torch", EvosaxPso.name: "evosax"}
GROWTH = 10  # the factor on the elements of the enlarged problem


class Plan(NamedTuple):
    """What is timed, and on which channels."""

    scenario: psagml.Scenario
    channels: int  # in a batch
    few_channels: int  # of those, that are solved one at a time
    labels: tuple[str, ...]
    enlarged: tuple[str, ...]  # those that are also timed with more elements

    def problems(self, growth: int = 1) -> psagml.Problem:
        scenario = dataclasses.replace(self.scenario, elements=growth * self.scenario.elements)
        return psagml.sample_many(jax.random.key(SEED), scenario, self.channels)


FULL = Plan(MAIN, 256, 12, (*CONTENDERS, TORCH), ("psa-gml", "structured"))
QUICK = Plan(options.QUICK_SCENARIO, options.QUICK_CHANNELS, 1, ("random", EvosaxPso.name, TORCH), ("random",))


def is_installed(label: str) -> bool:
    return label not in NEEDED_PACKAGES or importlib.util.find_spec(NEEDED_PACKAGES[label]) is not None


def torch_solvers(plan: Plan) -> list[Callable[[], float]]:
    """For each of the few channels, a call that solves it in Torch and gives its WSR."""
    import torch
    import torch_baseline

    torch.manual_seed(SEED)
    problems = plan.problems()
    channels = [torch_baseline.Channel(problems, index) for index in range(plan.few_channels)]
    return [functools.partial(torch_baseline.solve, channel) for channel in channels]


def peak_mib() -> float:
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (2**20 if sys.platform == "darwin" else 2**10)


def first_run(plan: Plan, label: str) -> Row:
    """The mean WSR, with what only a fresh process can show: the time to compile, and the peak memory."""
    if label == TORCH:
        return {"wsr": np.mean([solve() for solve in torch_solvers(plan)]), "compile_s": 0.0, "peak_mib": peak_mib()}
    solve_batch = solving(plan.problems(), CONTENDERS[label])
    with_compiling = seconds(solve_batch)
    without_compiling = seconds(solve_batch)
    return {"wsr": float(solve_batch().mean()), "compile_s": with_compiling - without_compiling, "peak_mib": peak_mib()}


# Each timer gives milliseconds for one channel.


def batch_timer(plan: Plan, label: str, growth: int = 1) -> Timer:
    solve_batch = solving(plan.problems(growth), CONTENDERS[label])
    return lambda: 1e3 * seconds(solve_batch) / plan.channels


def single_timer(plan: Plan, label: str) -> Timer:
    key, problems = jax.random.key(SEED), plan.problems()
    singles = [psagml.Problem(problems.G[n], problems.H_t[n], problems.H_r[n]) for n in range(plan.few_channels)]
    compiled = jax.jit(lambda problem: psagml.solve(key, problem, CONTENDERS[label]).wsr)

    def solve(problem: psagml.Problem) -> None:
        compiled(problem).block_until_ready()

    return lambda: 1e3 * np.median([seconds(functools.partial(solve, problem)) for problem in singles])


def torch_timer(plan: Plan, threads: int) -> Timer:
    import torch

    def timer() -> float:
        torch.set_num_threads(threads)
        return 1e3 * np.median([seconds(solve) for solve in torch_solvers(plan)])

    return timer


def times_in_turns(plan: Plan) -> dict[tuple[str, str], float]:
    """The milliseconds for each channel, by label and by "batch", "single" or "enlarged"."""
    timers: dict[tuple[str, str], Timer] = {}
    for label in plan.labels:
        if label == TORCH:
            timers |= {(TORCH, f"{threads} threads"): torch_timer(plan, threads) for threads in {1, CORES}}
        else:
            timers |= {(label, "batch"): batch_timer(plan, label), (label, "single"): single_timer(plan, label)}
    timers |= {(label, "enlarged"): batch_timer(plan, label, GROWTH) for label in plan.enlarged}
    times = in_turns(timers)
    if TORCH in plan.labels:
        fastest = min(time for (label, _), time in times.items() if label == TORCH)
        times[TORCH, "batch"] = times[TORCH, "single"] = fastest
    return times


def draw(table: Table, figure: Figure) -> None:
    figure.set_size_inches(1.5 * style.COLUMN_INCHES, 3.2)
    ax, looks = figure.add_subplot(), style.looks(table.column("method"))
    for row in table.rows:
        ax.plot(row["ms_per_channel"], row["wsr"], **looks[row["method"]] | {"linestyle": "none", "markersize": 6})
    ax.set(xscale="log", xlabel=style.label("ms_per_channel"), ylabel=style.label("wsr"))
    ax.margins(0.08, 0.12)
    ax.grid(True, color="0.9", linewidth=0.5)
    plots.label_points(ax, *map(table.column, ("method", "ms_per_channel", "wsr")))


def main(argv: Sequence[str] | None = None) -> None:
    parser = options.parser(__doc__)
    parser.add_argument("out", metavar="OUT_DIR", help="the folder for benchmark.csv, .json, .png and .pdf")
    args = parser.parse_args(argv)
    folder, plan = make_folder(args.out), QUICK if args.quick else FULL
    for label in plan.labels:
        if not is_installed(label):
            print(f"{label} is left out, since {NEEDED_PACKAGES[label]} is not installed")
    plan = plan._replace(labels=tuple(filter(is_installed, plan.labels)))

    if args.quick:  # fresh processes would take longer than all the rest
        pool = multiprocessing.pool.ThreadPool(1)
    else:
        pool = multiprocessing.get_context("spawn").Pool(1, prepare, maxtasksperchild=1)
    with pool:
        times = pool.apply(times_in_turns, [plan])
        first_runs = pool.map(functools.partial(first_run, plan), plan.labels, chunksize=1)

    rows = []
    for label, first in zip(plan.labels, first_runs, strict=True):
        row: Row = {"method": label, "ms_per_channel": times[label, "batch"]}
        if TORCH in plan.labels:
            row["speedup"] = times[TORCH, "batch"] / times[label, "batch"]
        rows.append(row | {"ms_single": times[label, "single"], **first})
    growth = {label: times[label, "enlarged"] / times[label, "batch"] for label in plan.enlarged}
    settings = {"seed": SEED, "realizations": plan.channels, "torch_realizations": plan.few_channels, "cores": CORES}
    settings |= {"backend": jax.default_backend(), "slowdown_with_ten_times_the_elements": growth}
    write_study(folder, "benchmark", Table(rows, settings), draw)
    display.table(list(rows[0]), [[v if isinstance(v, str) else f"{v:.2f}" for v in row.values()] for row in rows])
    for label, ratio in growth.items():
        print(f"{label} takes {ratio:.1f} times as long with {GROWTH} times the elements")


if __name__ == "__main__":
    main()
