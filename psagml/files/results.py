"""Results, written and read back whole."""

from typing import Any

import numpy as np

from psagml.errors import InputError
from psagml.files import compat, settings
from psagml.files.atomic import PathLike
from psagml.files.containers import opened
from psagml.files.variables import batch_first, fits, with_batch
from psagml.files.writing import write_arrays
from psagml.model import fields
from psagml.model.bounds import named_bounds
from psagml.model.fields import arrays, declared
from psagml.model.objectives import objective_of
from psagml.model.problem import Problem, check_design_shapes
from psagml.model.solution import DESIGN, NAMED, Solution
from psagml.model.system import name_of_system, system_settings
from psagml.scoring import validation

_ALWAYS = (*DESIGN, "rates", "wsr")
_ALSO_METRICS = ("rates", "transmit_power")


def _shared(problems: Problem) -> dict[str, Any]:
    """The numbers, vectors and systems' fields that all realizations have in common, by flat name."""
    found, batched, kinds = system_settings(problems.system), fields.batched(problems), fields.declarations(problems)
    for name, value in arrays(problems).items():
        found.pop(name, None)
        if kinds[name].kind is not complex and len(kinds[name].axes) < 2:
            rows = np.asarray(value) if name in batched else np.asarray(value)[None]
            found |= {name: rows[0]} if np.all(rows == rows[0]) else {}
    return found


def problem_record(problems: Problem) -> dict[str, Any]:
    """All that decides a design's score, but for the channels. What varies between realizations is left out."""
    surface, objective, shared = problems.surface, objective_of(problems), _shared(problems)
    record: dict[str, Any] = {"surface": surface.mode, "bits": surface.bits, "time_share": surface.time_share}
    record |= {name: getattr(problems, name) for name in settings.CHOICES if name != "surface"}
    record |= settings.counts(problems) | {name: shared.pop(name) for name in settings.ARRAYS if name in shared}
    if not objective.built_in:
        record |= {"objective": None, "objective_function": objective.name}
    record |= {"system": name_of_system(problems.system), "bounds_and_fields": shared}
    if problems.systems or problems.listeners or named_bounds(problems):
        return record | {"format_version": 3}
    # To a reader of format 1, a user's several streams would be several users.
    return record | {"format_version": 1 if problems.user_antennas == 1 else 2}


def write_result(path: PathLike, solutions: Solution, **record: Any) -> None:
    """A batch. The record has the shape of each variable and metric, since a .mat file does not keep axes of 1."""
    stored = fields.own_arrays(solutions)
    for field in NAMED:
        named = getattr(solutions, field) or {}
        record[field] = {name: np.shape(value)[1:] for name, value in named.items()}
        for name, value in named.items():
            if field == "metrics" and name in _ALSO_METRICS:
                stored.setdefault(name, value)
            elif name in (*stored, *declared(Solution), "record") or not name.isidentifier() or name[0] == "_":
                raise InputError(f"a result file cannot hold {name!r} among the {field}; choose another name")
            else:
                stored[name] = value
    record |= {"format_version": 3} if solutions.variables else {}
    write_arrays(path, "result", stored, {}, {"method": solutions.method, **record})


def save_result(path: PathLike, solutions: Solution, problems: Problem | None = None) -> None:
    """Write one solution or a batch to a .npz or .mat file, atomically, as `psagml solve --out` does.

    Args:
        path: The file.
        solutions: From `solve` or `solve_many`. One solution is stored as a batch of one.
        problems: What was solved. Its system, surface, objective, bounds and channel error go into the file's record,
            where `psagml evaluate` finds them.
    """
    if not isinstance(solutions, Solution):
        raise InputError(f"expected a psagml.Solution, not {type(solutions).__name__}")
    one, kinds = np.ndim(solutions.W) == 2, fields.declarations(solutions)
    stored = {name: np.asarray(x)[None] if one else np.asarray(x) for name, x in arrays(solutions).items()}
    for name, value in stored.items():
        if value.ndim != len(kinds[name].axes) + 1 or len(value) != len(stored["W"]):
            raise InputError(f"{name} has shape {value.shape[one:]}, which does not go with W's")
    if not len(stored["W"]):
        raise InputError(f"there are no solutions to save in {path}: the selection is empty")
    if problems is not None:
        problems = validation.validate(problems)
        check_design_shapes(problems, *(stored[name][0] for name in DESIGN))
        if (count := fields.realizations(problems)) not in (1, len(stored["W"])):
            raise InputError(f"there are {len(stored['W'])} solutions, but {count} problems")
    write_result(path, Solution.of(stored, solutions.method), **({} if problems is None else problem_record(problems)))


def load_result(path: PathLike) -> Solution:
    """The batch of solutions that `save_result` or `psagml solve --out` wrote, with the realizations first."""
    with opened(path) as container:
        record = container.records().get("record", {})
        if record.get("kind") != "result":
            raise InputError(f"{path} is not a result that psagml wrote; score other designs with psagml evaluate")
        named = {f"{field}.{name}": core for field in NAMED for name, core in record.get(field, {}).items()}
        for name in (*_ALWAYS, *(flat.partition(".")[2] for flat in named)):
            if name not in container.variables:
                raise InputError(f"{path} has no {name}; it holds {container.listing()}")
        count, stored = container.variables["wsr"].size, {}
        for flat in (*filter(container.variables.__contains__, declared(Solution)), *named):
            variable, field = container.variables[name := flat.rpartition(".")[2]], declared(Solution).get(flat)
            if field is None:
                core = tuple(named[flat])
            else:  # MATLAB drops trailing axes of 1 when it saves the file again
                core = (*variable.shape, 1)[: len(field.axes)] if variable.matlab else variable.shape[1:]
            if not fits(variable.shape, with_batch(core, count, variable.batch_axis)):
                raise InputError(f"{name} in {path} has shape {variable.shape}, but wsr has {count} realizations")
            array = batch_first(container.load(name), core, count, variable.batch_axis)
            stored[flat] = np.array(array, bool if field and field.kind is bool else None, order="C")
    return Solution.of(compat.completed_result(stored, record), record.get("method", ""))


def design_record(path: PathLike) -> dict[str, Any]:
    """Empty unless psagml wrote the file."""
    with opened(path) as container:
        return container.records().get("record", {})
