"""Solving many realizations, chunk by chunk."""

import dataclasses
import warnings
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple, cast

import jax
import numpy as np
from jaxtyping import PRNGKeyArray

from psagml.backend.meshes import apart_from_the_mesh
from psagml.files.formats.atomic import PathLike
from psagml.methods.base import Method, Solver
from psagml.methods.registry import check_method, name_of, own_code, resolve
from psagml.model.problem import Problem
from psagml.model.solution import Solution
from psagml.runner.chunks import ChunkSolver, scored
from psagml.runner.padding import Size, shared_sizes
from psagml.runner.progress import Arrays, Progress, pack, unpack
from psagml.runner.sources import Model, Source, Stored, source_of
from psagml.runner.team import Team
from psagml.runner.work import Work
from psagml.scoring import validation

Solved = Iterator[tuple[range, Arrays]]
_BRIEF = 256  # realizations


@dataclasses.dataclass
class Runner:
    """Who runs the chunks, where finished ones are kept, and who is told."""

    progress: Progress = dataclasses.field(default_factory=Progress)
    team: Team = dataclasses.field(default_factory=Team)
    on_chunk: Callable[[str, int, int], None] = lambda method, done, total: None
    quick_compile: bool = False  # for one short run of each method: compile sooner, and solve more slowly
    padding: dict[tuple[Source, int], Size] = dataclasses.field(default_factory=dict)  # by source and id of the method


class Run(NamedTuple):
    solutions: Solution
    seconds: float  # spent solving, summed over processes and over the sittings of a resumed run
    compile_seconds: float
    resumed: int  # realizations that this process found finished
    padded: bool = False  # whether it was solved at another size, which `seconds` then belong to


def _prepared(
    key: PRNGKeyArray, source: Source, method: Solver, runner: Runner, history: bool, track: bool = False
) -> tuple[Work, ChunkSolver]:
    check_method(method, source.first, track)
    padding, team = runner.padding.get((source, id(method))), runner.team
    work = Work(key, source, method, runner.progress, team.size, history=history, track=track, padded=bool(padding))
    size = max(map(len, work.chunks)) if len(work.chunks) > -(-source.count // work.size) else work.size
    brief = source.count < _BRIEF and not runner.padding  # a shared program has several runs to solve
    return work, ChunkSolver(key, method, history, size, track, runner.quick_compile, padding, brief)


def _for_every_device(solver: ChunkSolver, chunks: int) -> ChunkSolver:
    """A large problem's chunk is too short to occupy every device, so several are solved at once."""
    together = int(np.clip(jax.local_device_count() // solver.size, 1, max(chunks, 1)))
    return dataclasses.replace(solver, size=solver.size * together)


def compile_ahead(
    key: PRNGKeyArray, jobs: Sequence[tuple[Source, Solver]], runner: Runner, history: bool, pad: bool = False
) -> None:
    """Compile the programs of several runs side by side, which is quicker than each in its turn.

    With `pad`, runs that differ only in size may share the program of the largest. `Run.padded` then says so.
    """
    sizes = shared_sizes(jobs) if pad else [None] * len(jobs)
    runner.padding = {(source, id(method)): size for (source, method), size in zip(jobs, sizes, strict=True) if size}
    pending = []
    for source, method in jobs:
        work, solver = _prepared(key, source, method, runner, history)
        chunks = len(work.chunks[runner.team.rank :: runner.team.size])
        if chunks and not work.begun and own_code(method, source.first) is not None:
            pending.append(_for_every_device(solver, chunks).begin_compiling(source.first))
    for program in pending:
        program.wait()


def _joined(chunks: list[Arrays]) -> Arrays:
    """It empties the chunks as it goes. A history of an older format may have another length."""
    if "history" in chunks[0]:
        steps = np.arange(max(chunk["history"].shape[1] for chunk in chunks))
        for chunk in chunks:
            chunk["history"] = chunk["history"].take(steps, 1, mode="clip")
    fields = [field for field in chunks[0] if all(field in chunk for chunk in chunks)]
    return {field: np.concatenate([chunk.pop(field) for chunk in chunks]) for field in fields}


def _in_parallel(solver: ChunkSolver, source: Source, chunks: list[range], together: int) -> Solved:
    groups = [chunks[position : position + together] for position in range(0, len(chunks), together)]
    # The devices start on the next group while this one is scored. Drawing channels would wait for them, and be timed.
    ahead = int(isinstance(source, Stored))
    begun: list[Callable[[], Arrays]] = []
    for position, group in enumerate(groups):
        for due in groups[position + len(begun) : position + 1 + ahead]:
            indices = np.concatenate([np.arange(chunk.start, chunk.stop) for chunk in due])
            begun.append(solver.begin(indices, source.take(indices)))
        solved = begun.pop(0)()
        for chunk, end in zip(group, np.cumsum([len(chunk) for chunk in group]), strict=True):
            yield chunk, {field: array[end - len(chunk) : end] for field, array in solved.items()}


def _in_series(solver: ChunkSolver, source: Source, chunks: list[range], done: dict[int, Arrays]) -> Solved:
    """Each carries on from the one before it, which `done` has by its start. Realization 0 gets a full search."""
    for chunk in chunks:
        indices, parts = np.arange(chunk.start, chunk.stop), []
        if opens := not chunk.start:
            opener = ChunkSolver(solver.key, cast(Method, solver.method).opening(), solver.history, 1, brief=True)
            parts, indices = [opener(indices[:1], source.first)], indices[1:]
        last = parts[0] if opens else done[chunk.start - solver.size]
        if len(indices):
            parts.append(solver(indices, source.take(indices), Solution.of(last)[-1].design()))
        if opens:
            solver.compile_seconds += opener.compile_seconds
            if solver.history:
                parts[0]["history"] = parts[0]["history"][:, -parts[-1]["history"].shape[1] :]
        yield chunk, _joined(parts)


def run_batch(
    key: PRNGKeyArray, source: Source, method: Solver, runner: Runner, history: bool = False, track: bool = False
) -> Run | None:
    """Solve every realization of the source. In a team, all but process 0 get None."""
    work, solver = _prepared(key, source, method, runner, history, track)
    name, team = name_of(method), runner.team
    team.agree(work.runs[0])
    done: dict[int, Arrays] = {}

    def deliver(chunk: range, solved: Arrays) -> None:
        if team.leads:
            done[chunk.start] = solved
        else:
            team.post(chunk.start, pack(solved))
        runner.on_chunk(name, chunk.stop, source.count)

    runner.on_chunk(name, 0, source.count)
    unsolved, resumed = [], 0
    # Process 0 follows a time series alone.
    for chunk in work.chunks * team.leads if track else work.chunks[team.rank :: team.size]:
        if (parts := work.load(chunk)) is None:
            unsolved.append(chunk)
            continue
        resumed, saved = resumed + len(chunk), _joined(parts)
        if "metrics.rates" not in saved:  # older formats hold fewer scores
            saved = scored(source.take(np.arange(chunk.start, chunk.stop)), saved)
        deliver(chunk, saved)
    if track:
        solving = _in_series(solver, source, unsolved, done)
    else:
        size, solver = solver.size, _for_every_device(solver, len(unsolved))
        solving = _in_parallel(solver, source, unsolved, solver.size // size)
    for chunk, solved in solving:
        work.save(chunk, solved)
        deliver(chunk, solved)
    if not team.leads:
        return None
    found = _joined([done.get(c.start) or unpack(team.collect(c.start), "another process") for c in work.chunks])
    runner.on_chunk(name, source.count, source.count)
    seconds = float(found.pop("seconds").sum())
    return Run(Solution.of(found, name), seconds, solver.compile_seconds, resumed, solver.padding is not None)


def limit_notice(solutions: Solution) -> str | None:
    """What to tell the user if some runs stopped at the iteration limit."""
    if solutions.converged is None or np.all(solutions.converged):
        return None
    stopped, total = np.size(solutions.converged) - np.sum(solutions.converged), np.size(solutions.converged)
    where = f"{stopped} of {total} realizations"
    return f"{solutions.method} hit its iteration limit before its tolerance on {where}, or rounding stopped it first"


@apart_from_the_mesh
def solve_many(
    key: PRNGKeyArray,
    problems: Problem | Model,
    method: str | Solver | None = None,
    *,
    realizations: int | None = None,
    history: bool = False,
    progress_dir: PathLike | None = None,
    track: bool = False,
) -> Solution:
    """Solve a batch, outside `jit`: check the input, work in chunks on every device, and return NumPy arrays.

    Realization i is solved with `jax.random.fold_in(key, i)`, whatever the chunks and devices. A design that is not
    finite or not feasible is an error.

    Args:
        key: A JAX random key.
        problems: Channels with a leading batch axis; an array without one is shared. Or a scenario to draw from,
            or your own function `(key) -> Problem`.
        method: As for `solve`.
        realizations: With a scenario, how many channels to draw. They are made chunk by chunk.
        history: Keep the WSR after each step.
        progress_dir: A folder in which the same call, if interrupted, finds its finished chunks.
        track: Treat the realizations as a time series. The first gets a full search, and each later one the method's
            `steps` from the design before it.
    """
    source = source_of(key, problems, realizations)
    solver = resolve(method, source.first)
    for doubt in validation.warnings_about(getattr(source, "problems", source.first)):
        warnings.warn(doubt, stacklevel=3)
    with Progress(progress_dir) as progress:
        run = run_batch(key, source, solver, Runner(progress), history, track)
    assert run is not None
    if notice := limit_notice(run.solutions):
        warnings.warn(notice, stacklevel=3)
    return run.solutions
