"""What the command line prints: results on stdout, and progress and warnings on stderr."""

import contextlib
import sys
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import rich.box
import rich.console
import rich.progress
import rich.table

from psagml.model import fields
from psagml.model.bounds import named_bounds
from psagml.model.fields import declared
from psagml.model.objectives import WSR, objective_of
from psagml.model.problem import AXES, Problem
from psagml.model.solution import Solution
from psagml.model.surfaces import Surface
from psagml.model.system_lists import name_of_system, system_settings
from psagml.runner.batch import Runner
from psagml.runner.progress import Progress
from psagml.runner.team import Team
from psagml.studies import summaries

_LOG_SECONDS = 10
_LISTED = 16  # entries of one setting


def say(text: str) -> None:
    print(text, flush=True)


def warn(text: str) -> None:
    print(f"psagml: warning: {text}", file=sys.stderr, flush=True)


def _sizes(problems: Problem, count: int) -> list[str]:
    several = problems.surface_sizes is not None and len(problems.surface_sizes) > 1
    surfaces = f" on surfaces of {' + '.join(map(str, problems.surface_sizes or ()))}" * several
    users = f"{problems.users_t} transmission + {problems.users - problems.users_t} reflection users"
    if problems.reflects is not None:
        users = f"{problems.users} users with sides from reflects"
    if problems.user_antennas > 1:
        users += f" (antennas {problems.user_antennas} and streams {problems.user_streams} each)"
    sizes = [f"N = {problems.elements} elements{surfaces}", f"Nt = {problems.antennas} antennas", users]
    if problems.surface.mode == "none" and problems.elements == 1:
        sizes = ["no surface", sizes[1], f"{problems.users} users"]
    if problems.listeners:
        sides = f"{problems.listeners_t} transmission + {problems.listeners - problems.listeners_t} reflection"
        sided = problems.listener_reflects is None and (problems.L_t is not None or problems.L_r is not None)
        sizes.append(f"{sides if sided else problems.listeners} listeners")
    return [f"{count} realization{'s' * (count != 1)}", *sizes, f"{'no' if problems.H_d is None else 'a'} direct link"]


def _numbers(value: Any, batched: bool) -> str:
    rows = np.asarray(value) if batched else np.asarray(value)[None]
    if not np.all(rows == rows[0]):
        return "by realization"
    if rows.dtype.kind not in "iuf":
        return " ".join(map(str, np.ravel(rows[0])[:_LISTED])) + " ..." * (rows[0].size > _LISTED)
    if rows[0].size > _LISTED:
        return " to ".join(dict.fromkeys(f"{x:.4g}" for x in (rows[0].min(), rows[0].max())))
    return " ".join(f"{x:.4g}" for x in np.ravel(rows[0]))


def describe(problems: Problem, count: int, origins: Mapping[str, str]) -> None:
    batched, kinds = fields.batched(problems), declared(Problem)

    def told(values: Mapping[str, Any], label: Callable[[str], str]) -> list[str]:
        return [
            f"{label(name)} {_numbers(value, name in batched)}" + (f" ({origins[name]})" if name in origins else "")
            for name, value in values.items()
        ]

    say(f"  {', '.join(_sizes(problems, count))}")
    own = sorted(fields.own_arrays(problems).items(), key=lambda item: len(AXES[item[0]]))
    settings = {name: value for name, value in own if kinds[name].kind is float}
    say(f"  {', '.join(told(settings, lambda name: name.replace('_', ' ')))}")
    if problems.systems:
        say(", ".join([f"  system {name_of_system(problems.system)}", *told(system_settings(problems.system), str)]))
    if bounds := {bound.name: bound for bound in named_bounds(problems)}:
        limits = {name: bound.limit for name, bound in bounds.items()}
        labels = {name: f"{bound.metric} at {'most' if bound.upper else 'least'}" for name, bound in bounds.items()}
        say(f"  {', '.join(told(limits, labels.__getitem__))}")
    asked = [f"objective {objective_of(problems).name}"] * (objective_of(problems) != WSR)
    if problems.surface != Surface() or problems.csi_error:
        asked += [f"surface {problems.surface}"] + [f"channel error {problems.csi_error:g}"] * bool(problems.csi_error)
    if asked:
        say(f"  {', '.join(asked)}")


def summarise(solutions: Solution, problem: Problem, channel: str | None = None) -> None:
    for line in summaries.of_solutions(solutions, problem, channel):
        say(line)


def table(headers: Sequence[str], rows: Sequence[Sequence[str]]) -> None:
    shown = rich.table.Table(box=rich.box.SIMPLE_HEAD, pad_edge=False, collapse_padding=True)
    for number, header in enumerate(headers):
        shown.add_column(header, justify="right" if number else "left")
    for row in rows:
        shown.add_row(*row)
    rich.console.Console(width=1000, markup=False, highlight=False).print(shown)  # wide, so that no digit is cut


@contextlib.contextmanager
def progress_bar() -> Iterator[Callable[[str, int, int], None]]:
    """Yields `show(label, done, total)`: a bar on a terminal, and an occasional line in a log."""
    console = rich.console.Console(stderr=True)
    last_line = time.monotonic()
    with rich.progress.Progress(
        console=console, transient=True, disable=not console.is_terminal, redirect_stdout=sys.stdout.isatty()
    ) as bar:
        task = bar.add_task("compiling", total=None)

        def show(label: str, done: int, total: int) -> None:
            nonlocal last_line
            if not done:
                bar.reset(task)
            bar.update(task, description=label, completed=done, total=total)
            if bar.disable and done and time.monotonic() - last_line > _LOG_SECONDS:
                last_line = time.monotonic()
                print(f"{label}: {done} of {total}", file=sys.stderr, flush=True)

        yield show


@contextlib.contextmanager
def runner(progress_folder: Path | None, team: Team) -> Iterator[Runner]:
    with Progress(progress_folder) as progress, progress_bar() as show:
        yield Runner(progress, team, show)
        team.disband()  # before any process removes its finished chunks
