"""Result files: a batch of solutions, with a record of the problem that they solve."""

import numpy as np

from psagml.aliases import AnyArray, PyTree
from psagml.errors import InputError
from psagml.files import compat
from psagml.files.channels import format_4_entries
from psagml.files.formats.atomic import PathLike
from psagml.files.formats.containers import Container, opened
from psagml.files.formats.records import Record
from psagml.files.formats.variables import batch_first, fits, with_batch
from psagml.files.formats.writing import write_arrays
from psagml.files.reader import settings
from psagml.model import fields
from psagml.model.bounds import named_bounds
from psagml.model.design import DESIGN
from psagml.model.fields import arrays, declared
from psagml.model.objectives import objective_of
from psagml.model.problem import Problem
from psagml.model.shapes import check_design_shapes
from psagml.model.slices import EACH
from psagml.model.solution import NAMED, Solution
from psagml.model.system_lists import name_of_system, system_settings
from psagml.scoring import validation

_REQUIRED = (*DESIGN, "rates", "wsr")
_ALSO_METRICS = ("rates", "transmit_power")  # fields of a solution that are among its metrics too, and are stored once


def _shared_settings(problems: Problem) -> dict[str, PyTree]:
    """Return the numbers, vectors and systems' fields that all realizations have in common, by flat name."""
    batched, declarations = fields.batched(problems), fields.declarations(problems)
    shared = system_settings(problems.system)
    for name, value in arrays(problems).items():
        shared.pop(name, None)
        if declarations[name].kind is complex or len(declarations[name].axes) >= 2:
            continue
        by_realization = np.asarray(value) if name in batched else np.asarray(value)[None]
        if np.all(by_realization == by_realization[0]):
            shared[name] = by_realization[0]
    return shared


def problem_record(problems: Problem) -> Record:
    """Return all that decides a design's score but the channels. What varies by realization is left out."""
    surface, objective, shared = problems.surface, objective_of(problems), _shared_settings(problems)
    record: Record = {"surface": surface.mode, "bits": surface.bits, "time_share": surface.time_share}
    record |= {name: getattr(problems, name) for name in settings.CHOICES if name != "surface"}
    record |= settings.counts(problems) | {name: shared.pop(name) for name in settings.ARRAYS if name in shared}
    if not objective.built_in:
        record |= {"objective": None, "objective_function": objective.name}
    record |= {"system": name_of_system(problems.system), "bounds_and_fields": shared}
    if format_4_entries(problems):
        return record | format_4_entries(problems)
    if problems.systems or problems.listeners or named_bounds(problems):
        return record | {"format_version": 3}
    # To a reader of format 1, a user's several streams would be several users.
    return record | {"format_version": 1 if problems.user_antennas == 1 else 2}


def result_content(solutions: Solution) -> tuple[dict[str, AnyArray], Record]:
    """Return a batch's arrays by their names in a file, and its record's entries.

    The record gets each variable's and metric's shape, since a .mat file drops axes of 1.
    """
    stored = fields.own_arrays(solutions)
    record: Record = {"method": solutions.method}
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
    if solutions.variables:
        record["format_version"] = 3
    if np.ndim(solutions.W) > 3 or np.ndim(solutions.v_t) > 2 or f"{EACH}rates" in record["metrics"]:  # it has slices
        record |= {"format_version": 4, "design": {name: np.shape(stored[name])[1:] for name in DESIGN}}
    return stored, record


def write_result(path: PathLike, solutions: Solution, **record: PyTree) -> None:
    """Write a batch, with further entries for the file's record."""
    stored, entries = result_content(solutions)
    write_arrays(path, "result", stored, {}, compat.newest_format(record, entries))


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
    declarations = fields.declarations(solutions)
    is_single = np.ndim(solutions.W) == len(declarations["W"].axes)
    given = {name: np.asarray(value) for name, value in arrays(solutions).items()}
    stored = {name: value[None] if is_single else value for name, value in given.items()}
    for name, value in stored.items():
        if value.ndim != len(declarations[name].axes) + 1 or len(value) != len(stored["W"]):
            raise InputError(f"{name} has shape {given[name].shape}, which does not go with W's")
    if not len(stored["W"]):
        raise InputError(f"there are no solutions to save in {path}: the selection is empty")
    if problems is not None:
        problems = validation.validate(problems)
        check_design_shapes(problems, *(stored[name][0] for name in DESIGN))
        count = fields.realizations(problems)
        if count not in (1, len(stored["W"])):
            raise InputError(f"there are {len(stored['W'])} solutions, but {count} problems")
    write_result(path, Solution.of(stored, solutions.method), **({} if problems is None else problem_record(problems)))


def _load_batch(container: Container, name: str, core: tuple[int, ...]) -> np.ndarray:
    """Load a variable as (realizations, *core)."""
    variable, count = container.variables[name], container.variables["wsr"].size
    if not fits(variable.shape, with_batch(core, count, variable.batch_axis)):
        raise InputError(f"{name} in {container.path} has shape {variable.shape}, but wsr has {count} realizations")
    return np.array(batch_first(container.load(name), core, count, variable.batch_axis), order="C")


def load_result(path: PathLike) -> Solution:
    """Read a file that `save_result` or `psagml solve --out` wrote, or the designs in a data set's shard.

    Args:
        path: The .npz or .mat file.

    Returns:
        The batch of solutions, as NumPy arrays with the realizations first.
    """
    with opened(path) as container:
        record = container.records().get("record", {})
        if record.get("kind") not in ("result", "dataset"):
            raise InputError(f"{path} is not a result that psagml wrote; score other designs with psagml evaluate")
        shapes = {field: record.get(field, {}) for field in NAMED}  # of the variables and the metrics
        for names in (_REQUIRED, *shapes.values()):
            for name in names:
                if name not in container.variables:
                    raise InputError(f"{path} has no {name}; it holds {container.listing()}")
        stored = {}
        for name, declaration in declared(Solution).items():
            if name not in container.variables:
                continue
            variable = container.variables[name]
            # MATLAB drops trailing axes of 1 when it saves the file again.
            core = (*variable.shape, 1)[: len(declaration.axes)] if variable.matlab else variable.shape[1:]
            value = _load_batch(container, name, tuple(record.get("design", {}).get(name, core)))
            stored[name] = value.astype(bool) if declaration.kind is bool else value
        for field, cores in shapes.items():
            stored |= {f"{field}.{name}": _load_batch(container, name, tuple(core)) for name, core in cores.items()}
    return Solution.of(compat.completed_result(stored, record), record.get("method", ""))


def design_record(path: PathLike) -> Record:
    """Return the record of a design's file, which is empty unless psagml wrote it."""
    with opened(path) as container:
        return container.records().get("record", {})
