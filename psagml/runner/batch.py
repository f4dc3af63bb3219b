"""Solving many realizations, chunk by chunk."""

import dataclasses
import warnings
from collections.abc import Callable, Iterator
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import PRNGKeyArray

from psagml.files.atomic import PathLike
from psagml.methods.base import Method, Solver
from psagml.methods.registry import DEFAULT_METHOD, is_built_in, name_of, resolve, settings_of
from psagml.model.problem import Problem, Solution
from psagml.model.scenario import Scenario
from psagml.model.surfaces import Surface
from psagml.runner.chunks import ChunkSolver, chunk_size
from psagml.runner.identity import fingerprint
from psagml.runner.progress import Arrays, Progress, pack, unpack
from psagml.runner.sources import Source, source_of
from psagml.runner.team import Team


@dataclasses.dataclass
class Runner:
    """Who runs the chunks, where finished ones are kept, and who is told."""

    progress: Progress = dataclasses.field(default_factory=Progress)
    team: Team = dataclasses.field(default_factory=Team)
    on_chunk: Callable[[str, int, int], None] = lambda method, done, total: None


class Run(NamedTuple):
    solutions: Solution
    seconds: float  # spent solving, summed over processes and over the sittings of a resumed run
    compile_seconds: float
    resumed: int  # realizations that this process found finished


def check_method(method: Solver, surface: Surface, csi_error: float) -> None:
    if isinstance(method, Method):
        method.check(surface, csi_error)


def _solve_chunks(solver: ChunkSolver, source: Source, starts: list[int], size: int) -> Iterator[tuple[int, Arrays]]:
    """Each start with its solved chunk, taking as many chunks at once as the solver holds."""
    together = solver.size // size
    for position in range(0, len(starts), together):
        group = starts[position : position + together]
        indices = np.concatenate([np.arange(start, min(start + size, source.count)) for start in group])
        solved = solver(indices, source.take(indices))
        for number, start in enumerate(group):
            yield start, {field: array[number * size : (number + 1) * size] for field, array in solved.items()}


def run_batch(key: PRNGKeyArray, source: Source, method: Solver, runner: Runner, history: bool = False) -> Run | None:
    """Solve every realization of the source. In a team, all but process 0 get None."""
    check_method(method, source.first.surface, source.first.csi_error)
    name, team, size = name_of(method), runner.team, chunk_size(source.first, source.count)
    # Nothing identifies what a user's method computes, so its chunks are never kept.
    progress = runner.progress if is_built_in(method) else Progress()
    run = ""
    if progress.folder is not None or team.size > 1:
        work = {"source": source.identity, "count": source.count, "chunk": size}
        run = fingerprint(key, work | {"method": name, "settings": settings_of(method), "history": history})
    team.agree(run)

    starts = range(0, source.count, size)
    chunks: dict[int, Arrays] = {}

    def deliver(start: int, chunk: Arrays) -> None:
        if team.leads:
            chunks[start // size] = chunk
        else:
            team.post(start // size, pack(chunk))
        runner.on_chunk(name, start + len(chunk["wsr"]), source.count)

    runner.on_chunk(name, 0, source.count)
    unsolved, resumed = [], 0
    for start in starts[team.rank :: team.size]:
        if (chunk := progress.load(run, str(start))) is None:
            unsolved.append(start)
        else:
            resumed += len(chunk["wsr"])
            deliver(start, chunk)
    # A large problem's chunk is too short to occupy every device, so several are solved at once.
    together = int(np.clip(jax.local_device_count() // size, 1, max(len(unsolved), 1)))
    solver = ChunkSolver(key, method, history, together * size)
    for start, chunk in _solve_chunks(solver, source, unsolved, size):
        progress.save(run, str(start), chunk)
        deliver(start, chunk)
    if not team.leads:
        return None
    ordered = [chunks.get(number) or unpack(team.collect(number), "another process") for number in range(len(starts))]
    runner.on_chunk(name, source.count, source.count)
    found = {field: np.concatenate([chunk.pop(field) for chunk in ordered]) for field in list(ordered[0])}
    seconds = float(found.pop("seconds").sum())
    return Run(Solution(**found, method=name), seconds, solver.compile_seconds, resumed)


def limit_notice(solutions: Solution) -> str | None:
    """What to tell the user if some runs stopped at the iteration limit."""
    if solutions.converged is None or np.all(solutions.converged):
        return None
    stopped, total = np.size(solutions.converged) - np.sum(solutions.converged), np.size(solutions.converged)
    where = f"{stopped} of {total} realizations"
    return f"{solutions.method} hit its iteration limit before its tolerance on {where}; more steps may gain"


def solve_many(
    key: PRNGKeyArray,
    problems: Problem | Scenario,
    method: str | Solver = DEFAULT_METHOD,
    *,
    realizations: int | None = None,
    history: bool = False,
    progress_dir: PathLike | None = None,
) -> Solution:
    """Solve a batch, outside `jit`: check the input, work in chunks on every device, and return NumPy arrays.

    Realization i is solved with `jax.random.fold_in(key, i)`, whatever the chunks and devices. A design that is not
    finite or not feasible is an error.

    Args:
        key: A JAX random key.
        problems: Channels with a leading batch axis; an array without one is shared. Or a scenario to draw from.
        method: As for `solve`.
        realizations: With a scenario, how many channels to draw. They are made chunk by chunk.
        history: Keep the WSR after each step.
        progress_dir: A folder in which the same call, if interrupted, finds its finished chunks.
    """
    solver, source = resolve(method), source_of(key, problems, realizations)
    with Progress(progress_dir) as progress:
        run = run_batch(key, source, solver, Runner(progress), history)
    assert run is not None
    if notice := limit_notice(run.solutions):
        warnings.warn(notice, stacklevel=2)
    return run.solutions
