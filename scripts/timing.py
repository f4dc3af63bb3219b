"""How the benchmarks take times."""

import time
import warnings
from collections.abc import Callable, Hashable, Mapping
from typing import Any, TypeVar

import jax
import numpy as np

import psagml
from psagml.backend.machine import use_every_core
from psagml.methods.base import Method
from psagml.methods.registry import is_built_in
from psagml.runner.chunks import ChunkSolver
from psagml.runner.sources import Stored

SEED, ROUNDS = 0, 3
Timer = Callable[[], float]
Label = TypeVar("Label", bound=Hashable)


def prepare() -> None:
    """Use every core, and no cache on disk, so that a first run shows the time to compile."""
    use_every_core()
    jax.config.update("jax_enable_compilation_cache", False)
    warnings.filterwarnings("ignore", ".*iteration limit")


def seconds(work: Callable[[], Any]) -> float:
    started = time.perf_counter()
    work()
    return time.perf_counter() - started


def in_turns(timers: Mapping[Label, Timer]) -> dict[Label, float]:
    """The median of several rounds over all the timers, so that the machine's drift falls on each alike."""
    for timer in timers.values():  # the first call compiles
        timer()
    rounds = [[timer() for timer in timers.values()] for _ in range(ROUNDS)]
    return dict(zip(timers, np.median(rounds, 0).tolist(), strict=True))


def solving(problems: psagml.Problem, method: Method, **options: Any) -> Callable[[], np.ndarray]:
    """A call that gives each problem's value, and compiles only the first time."""
    key = jax.random.key(SEED)
    if is_built_in(method):
        return lambda: psagml.solve_many(key, problems, method, **options).value
    # `solve_many` would compile a rival again on every call, as it does all code that is not its own.
    indices = np.arange(len(problems))
    solver, batch = ChunkSolver(key, method, False, len(indices)), Stored(problems).take(indices)
    return lambda: solver(indices, batch)["value"]
