"""Solving one chunk of realizations on every local device."""

import functools
import time
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jaxtyping import Array, PRNGKeyArray

from psagml.errors import InputError
from psagml.methods.base import Method, Solver
from psagml.methods.registry import name_of, run_method
from psagml.model import validation
from psagml.model.problem import Problem, Solution
from psagml.runner import devices
from psagml.runner.progress import Arrays
from psagml.runner.sources import for_device

FIELDS = ("W", "v_t", "v_r", "rates", "wsr", "history", "converged", "expected_wsr")
_NEEDS_VALUES = (
    jax.errors.TracerArrayConversionError,
    jax.errors.ConcretizationTypeError,
    jax.errors.TracerIntegerConversionError,
)


def entries(problem: Problem) -> int:
    """Roughly how many complex numbers one realization takes."""
    return problem.elements * problem.antennas + problem.users * (problem.elements + problem.antennas + problem.users)


def chunk_size(problem: Problem, count: int) -> int:
    """Realizations in a chunk: few enough to bound memory and lost work, and even, so that little is padding.

    The number of devices plays no part, so a run can carry on with more or fewer of them.
    """
    most, budget = (256, 2**21) if devices.on_cpu() else (4096, 2**23)
    largest = int(np.clip(budget // entries(problem), 1, most))
    size = -(-count // -(-count // largest))
    return min(devices.round_up(size, 16), largest) if size > 16 else size


def _lanes(method: Solver, problem: Problem, per_device: int) -> int:
    """Realizations under one `vmap`. A CPU is fastest when their working set fits its cache."""
    population = method.population(problem) if isinstance(method, Method) else 1
    working_set = problem.elements * (problem.antennas + 8 * population * problem.users)
    most, budget = (16, 2**17) if devices.on_cpu() else (per_device, 2**27)
    fitting = int(np.clip(budget // working_set, 1, most))
    passes = -(-per_device // 2 ** (fitting.bit_length() - 1))
    return -(-per_device // passes)  # evenly filled, so that little is padding


def _lower(method: Solver, lanes: int, layout: Any, shapes: tuple[Any, ...]) -> jax.stages.Lowered:
    def on_device(key: PRNGKeyArray, indices: Array, problems: Problem) -> Solution:
        def one(pair: tuple[Array, Problem]) -> Solution:
            # The history costs little, and always making it saves a second compilation.
            return run_method(jax.random.fold_in(key, pair[0]), pair[1], method, history=True)

        return jax.lax.map(one, (indices, problems), batch_size=lanes)

    specs = (devices.SHARED, devices.SPLIT, devices.SPLIT)
    spread = jax.shard_map(on_device, mesh=devices.mesh(), in_specs=specs, out_specs=devices.SPLIT, check_vma=False)
    return jax.jit(spread).lower(*layout.unflatten(shapes))


@functools.lru_cache(maxsize=32)
def _compile_once(*arguments: Any) -> jax.stages.Compiled:
    return _lower(*arguments).compile()


class ChunkSolver:
    """Solves chunks of up to `size` realizations, compiling when the first one arrives."""

    def __init__(self, key: PRNGKeyArray, method: Solver, history: bool, size: int) -> None:
        self.key, self.method, self.history, self.size = key, method, history, size
        self.compile_seconds = 0.0
        self._solve: Callable[..., Solution] | None = None

    def _one_by_one(self, key: PRNGKeyArray, indices: Array, problems: Problem) -> Solution:
        """For a function that needs concrete values, such as one written in NumPy."""
        key, indices, problems = jax.device_put((key, indices, problems), jax.local_devices()[0])
        found = [
            run_method(
                jax.random.fold_in(key, index), jax.tree.map(lambda x, n=n: x[n], problems), self.method, self.history
            )
            for n, index in enumerate(indices)
        ]
        return jax.tree.map(lambda *leaves: np.stack(leaves), *found)

    def _prepare(self, arguments: Any, lanes: int) -> Callable[..., Solution]:
        leaves, layout = jax.tree.flatten(arguments)
        shapes = tuple(jax.ShapeDtypeStruct(leaf.shape, leaf.dtype, sharding=leaf.sharding) for leaf in leaves)
        if isinstance(self.method, Method):
            return _compile_once(self.method, lanes, layout, shapes)
        # A user's function is compiled anew for each run: what it closes over may have changed.
        try:
            first, second = (_lower(self.method, lanes, layout, shapes) for _ in range(2))
        except _NEEDS_VALUES:
            return self._one_by_one
        # Two traces differ if it draws from NumPy, and compiling would give that one draw to every realization.
        return first.compile() if first.as_text() == second.as_text() else self._one_by_one

    def __call__(self, indices: np.ndarray, problems: Problem) -> Arrays:
        """The solutions' arrays, and under "seconds" each one's share of the time."""
        started = time.perf_counter()
        per_device = -(-self.size // jax.local_device_count())
        lanes = _lanes(self.method, problems, per_device)
        rows = np.resize(np.arange(len(indices)), devices.round_up(per_device, lanes) * jax.local_device_count())
        batch = (
            indices[rows].astype(np.uint32),
            for_device(problems if len(rows) == len(indices) else validation.take(problems, rows)),
        )
        key = jax.device_put(self.key, devices.sharding(devices.SHARED))
        arguments = (key, *jax.device_put(batch, devices.sharding(devices.SPLIT)))
        if self._solve is None:
            before = time.perf_counter()
            self._solve = self._prepare(arguments, lanes)
            self.compile_seconds = time.perf_counter() - before
            started += self.compile_seconds
        solutions = self._solve(*arguments)
        found = {
            name: np.asarray(value)[: len(indices)]
            for name in FIELDS
            if (value := getattr(solutions, name)) is not None
        }
        if not self.history:
            found.pop("history", None)
        seconds = time.perf_counter() - started
        self._audit(indices, problems, found)
        return found | {"seconds": np.full(len(indices), seconds / len(indices))}

    def _audit(self, indices: np.ndarray, problems: Problem, found: Arrays) -> None:
        """A rate from an infeasible design would be believable and wrong, so none leaves here."""
        name = name_of(self.method)
        if not (finite := np.isfinite(found["wsr"])).all():
            raise InputError(f"{name} gave a design that is not finite for realization {indices[finite.argmin()]}")
        for broken in validation.violations(problems, found["W"], found["v_t"], found["v_r"]):
            raise InputError(
                f"{name} gave a design that breaks {broken.constraint}, by {broken.amount:.3g}, "
                f"for realization {indices[broken.realization]}"
            )
