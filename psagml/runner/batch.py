"""Solving many realizations, chunk by chunk."""

import dataclasses
import warnings
from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import PRNGKeyArray

from psagml.files.atomic import PathLike
from psagml.methods.base import Method, Solver
from psagml.methods.registry import DEFAULT_METHOD, name_of, resolve, settings_of
from psagml.model.problem import Problem, Solution
from psagml.model.scenario import Scenario
from psagml.model.surfaces import Surface
from psagml.runner.chunks import ChunkSolver, chunk_size
from psagml.runner.progress import Arrays, Progress, fingerprint, pack, unpack
from psagml.runner.sources import Source, key_words, source_of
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


def run_batch(key: PRNGKeyArray, source: Source, method: Solver, runner: Runner, history: bool = False) -> Run | None:
    """Solve every realization of the source. In a team, all but process 0 get None."""
    check_method(method, source.first.surface, source.first.csi_error)
    name, team, size = name_of(method), runner.team, chunk_size(source.first, source.count)
    # Nothing identifies what a user's function computes, so its chunks are never kept.
    progress = runner.progress if isinstance(method, Method) else Progress()
    run = ""
    if progress.folder is not None or team.size > 1:
        work = {"source": source.identity, "count": source.count, "chunk": size, "key": key_words(key)}
        how = {"method": name, "settings": settings_of(method), "history": history}
        modes = {name: jax.config.read(name) for name in ("jax_enable_x64", "jax_disable_most_optimizations")}
        run = fingerprint(work | how | modes)
    team.agree(run)

    solver, resumed = ChunkSolver(key, method, history, size), 0
    starts = range(0, source.count, size)
    chunks: dict[int, Arrays] = {}
    runner.on_chunk(name, 0, source.count)
    for number, start in enumerate(starts):
        indices = np.arange(start, min(start + size, source.count))
        if team.owns(number):
            if (chunk := progress.load(run, str(start))) is not None:
                resumed += len(indices)
            else:
                chunk = solver(indices, source.take(indices))
                progress.save(run, str(start), chunk)
            if team.leads:
                chunks[number] = chunk
            else:
                team.post(number, pack(chunk))
            runner.on_chunk(name, start + len(indices), source.count)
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
