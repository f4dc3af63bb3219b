"""Solving one chunk of realizations: on the devices, and then scored and audited in float64."""

import dataclasses
import time
from collections.abc import Callable

import jax
import numpy as np
from jaxtyping import PRNGKeyArray

from psagml.backend import devices
from psagml.backend.compiler import Compiling
from psagml.errors import InputError
from psagml.forms import side_by_side
from psagml.methods.base import Method, Solver
from psagml.methods.registry import name_of
from psagml.model.design import Design
from psagml.model.fields import arrays
from psagml.model.problem import Problem
from psagml.model.solution import Solution
from psagml.runner import programs
from psagml.runner.padding import Size, padded, trimmed
from psagml.runner.progress import Arrays
from psagml.runner.sources import for_device
from psagml.scoring import validation
from psagml.scoring.evaluation import evaluate_batch


def _lanes(method: Solver, problem: Problem, per_device: int) -> int:
    """Realizations under one `vmap`. A CPU is fastest when their working set fits its cache."""
    population = method.population(problem) if isinstance(method, Method) else 1
    working_set = problem.elements * (problem.antennas + 8 * population * problem.rows)
    if side_by_side():
        most = max(2**27 // working_set, 1)
    else:
        most = 2 ** (int(np.clip(2**17 // working_set, 1, 16)).bit_length() - 1)
    passes = -(-per_device // most)
    return -(-per_device // passes)  # evenly filled, so that little is padding


def scored(problems: Problem, found: Arrays) -> Arrays:
    """The arrays of a chunk, with whatever score they lack computed from the design."""
    design = Solution.of(found)
    scores = arrays(evaluate_batch(problems, design.W, design.v_t, design.v_r, design.variables))
    real = np.result_type(np.float32, found["W"].real)
    return {name: value.astype(real) if value.dtype == float else value for name, value in scores.items()} | found


def _audit(name: str, indices: np.ndarray, problems: Problem, found: Arrays) -> None:
    """A rate from an infeasible design would be believable and wrong, so none leaves here."""
    if not (finite := np.isfinite(found["wsr"])).all():
        raise InputError(f"{name} gave a design that is not finite for realization {indices[finite.argmin()]}")
    if (undefined := np.isnan(found["value"])).any():
        raise InputError(f"the objective is NaN at the design for realization {indices[undefined.argmax()]}")
    for broken in validation.violations(problems, found["W"], found["v_t"], found["v_r"], Solution.of(found).variables):
        raise InputError(
            f"{name} gave a design that breaks {broken.constraint}, by {broken.amount:.3g}, "
            f"for realization {indices[broken.realization]}"
        )


@dataclasses.dataclass
class ChunkSolver:
    """Solves chunks of up to `size` realizations, compiling when the first one arrives.

    If it `tracks`, a chunk is a time series on one device, which carries on from a given design.
    """

    key: PRNGKeyArray
    method: Solver
    history: bool
    size: int
    tracks: bool = False
    quick_compile: bool = False
    padding: Size | None = None  # the size at which the devices solve
    brief: bool = False  # whether the run is so short that it pays to solve a fifth more slowly, and compile sooner

    def __post_init__(self) -> None:
        self.quick_compile |= isinstance(self.method, Method) and self.method.quick_compile
        self.compile_seconds = self.finished_at = 0.0
        self.program: Callable[..., Solution] | None = None

    def _plan(self, problems: Problem) -> programs.Plan:
        options = self.quick_compile, self.brief or getattr(self.method, "older_emitters", False)
        if self.tracks:
            return programs.Plan(self.method, 1, self.size, 0, *options)
        used = min(self.size, jax.local_device_count())  # a device with no work gets no copy
        per_device = -(-self.size // used)
        lanes = _lanes(self.method, problems, per_device)
        return programs.Plan(self.method, used, devices.round_up(per_device, lanes), lanes, *options)

    def _for_device(self, problems: Problem) -> Problem:
        return for_device(problems) if self.padding is None else padded(for_device(problems), self.padding)

    def begin_compiling(self, problems: Problem) -> Compiling:
        """For chunks like this one, of any length."""
        example = self._for_device(validation.take(problems, np.arange(1)))
        self.plan = self._plan(example)
        return programs.compiling(self.plan, self.key, example)

    def begin(self, indices: np.ndarray, problems: Problem, start: Design | None = None) -> Callable[[], Arrays]:
        """Set the devices to work. The result waits for them, and gives what calling the solver does."""
        if self.program is None:
            self.program, self.compile_seconds = self.begin_compiling(problems).collect()
        started, plan = time.perf_counter(), self.plan
        rows = np.resize(np.arange(len(indices)), plan.devices * plan.per_device)
        batch = self._for_device(problems if len(rows) == len(indices) else validation.take(problems, rows))
        solutions = self.program(*programs.placed(plan, self.key, indices[rows].astype(np.uint32), batch, start))

        def finish() -> Arrays:
            found = {name: np.asarray(value)[: len(indices)] for name, value in arrays(solutions).items()}
            if not self.history:
                found.pop("history", None)
            found = scored(problems, found if self.padding is None else trimmed(found, problems, self.padding))
            _audit(name_of(self.method), indices, problems, found)
            # Where chunks overlap, each moment counts once.
            since, self.finished_at = max(started, self.finished_at), time.perf_counter()
            return found | {"seconds": np.full(len(indices), (self.finished_at - since) / len(indices))}

        return finish

    def __call__(self, indices: np.ndarray, problems: Problem, start: Design | None = None) -> Arrays:
        """The solutions' arrays, and under "seconds" each one's share of the time."""
        return self.begin(indices, problems, start)()
