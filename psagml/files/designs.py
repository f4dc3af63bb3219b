"""Designs from any source, read to fit given problems."""

from collections.abc import Collection
from typing import NamedTuple

import numpy as np

from psagml.errors import InputError
from psagml.files.formats.atomic import PathLike
from psagml.files.formats.containers import Container, opened
from psagml.files.formats.records import Record
from psagml.files.formats.variables import Shape, batch_first, fits, with_batch
from psagml.files.reader import names
from psagml.model import fields
from psagml.model.design import DESIGN
from psagml.model.precision import prepare_problem
from psagml.model.problem import Problem
from psagml.model.shapes import design_shapes
from psagml.physics.shapes import infer_shapes
from psagml.physics.slices import all_spaces
from psagml.scoring import validation

CLAIMS = ("wsr", "value")


class StoredDesign(NamedTuple):
    """A batch of designs from a file, with the realizations first."""

    W: np.ndarray
    v_t: np.ndarray
    v_r: np.ndarray
    variables: dict[str, np.ndarray]
    claims: dict[str, np.ndarray]  # what the file says that it achieves
    unused_variables: list[str]  # the file's variables of systems that these problems lack


def _required_parts(problems: Problem) -> list[str]:
    """Return the parts that a design must give. A side with no receivers needs no coefficients."""
    users_reflect = problems.reflects
    if users_reflect is None:
        users_reflect = np.arange(problems.users) >= problems.users_t
    listeners_reflect = problems.listener_reflects
    if listeners_reflect is None:
        hear_the_surface = problems.L_t is not None or problems.L_r is not None
        listeners_reflect = np.arange(problems.listeners if hear_the_surface else 0) >= problems.listeners_t
    reflects = np.concatenate([np.ravel(users_reflect), np.ravel(listeners_reflect)])

    required = ["W"]
    if problems.surface.mode != "none":
        if not reflects.all():
            required.append("v_t")
        if reflects.any():
            required.append("v_r")
    variables = list(infer_shapes(problems).variables)
    if not variables or problems.in_slots:
        return required + variables
    spaces = all_spaces(prepare_problem(validation.take(problems, np.arange(1))[0]))
    return required + [name for name in variables if name not in spaces or spaces[name].default() is None]


def _as_kind(name: str, value: np.ndarray, kind: str) -> np.ndarray:
    """Return the values as the dtype of NumPy's kind "c", "f" or "i", or refuse those that it cannot hold."""
    if kind != "c" and (np.any(value.imag) or (kind == "i" and np.any(value.real % 1))):
        raise InputError(f"{name} must hold {'whole' if kind == 'i' else 'real'} numbers")
    if kind == "c":
        return value.astype(complex)
    return value.real.astype(int if kind == "i" else float)


def _batch_axis(
    container: Container, found: dict[str, str], cores: dict[str, Shape], count: int, flagged: str | None
) -> str:
    """Return where the design has its realizations. `--batch-axis` may be meant for the channels alone."""
    shapes = {name: container.require_numeric(found[name]) for name in cores if name in found}

    def misfits(axis: str) -> list[str]:
        return [name for name in shapes if not fits(shapes[name], with_batch(cores[name], count, axis))]

    usual = container.variables[found[next(iter(shapes))]].batch_axis
    preferred = usual if container.records() or flagged is None else flagged
    for axis in (preferred, usual):
        if not misfits(axis):
            return axis
    name = misfits(preferred)[0]
    raise InputError(
        f"{found[name]} in {container.path} has shape {shapes[name]}, but these channels need "
        f"{with_batch(cores[name], count, preferred)}, with the realizations {preferred} (see --batch-axis)"
    )


def _check_slice_axes(container: Container, found: dict[str, str], cores: dict[str, Shape], record: Record) -> None:
    """Refuse a result of psagml's that was made for other slices, even if its slices could pass for realizations."""
    if record.get("kind") not in ("result", "dataset"):
        return
    for name in DESIGN:
        if found.get(name) != name:
            continue
        rank_without_slices = 2 if name == "W" else 1
        stored = tuple(record.get("design", {}).get(name, ()))[:-rank_without_slices]
        needed = cores[name][:-rank_without_slices]
        if not fits(stored, needed):
            there, here = (f"an axis of {axis[0]} slices" if axis else "no axis of slices" for axis in (stored, needed))
            raise InputError(f"{name} in {container.path} has {there}, but for these channels it needs {here}")


def read_design(
    path: PathLike,
    problems: Problem,
    rename: dict[str, str],
    batch_axis: str | None,
    required: Collection[str] | None = None,
) -> StoredDesign:
    """Read W, v_t, v_r and the systems' variables for these problems. Unneeded coefficients may be absent.

    Args:
        path: The file.
        problems: The batch that the designs must fit.
        rename: For each part that is stored under another name, the file's variable.
        batch_axis: Where `--batch-axis` says that the realizations are, or None.
        required: The parts that the file must hold. By default, all that the problems need.
    """
    count = fields.realizations(problems)
    own_variables = infer_shapes(problems).variables
    # A core is a part's shape in one realization.
    cores = design_shapes(problems) | {name: blank.shape for name, blank in own_variables.items()}
    with opened(path) as container:
        stored = container.variables
        found = names.match(container, (*cores, *CLAIMS), rename)
        found = {name: variable for name, variable in found.items() if stored[variable].size}
        for name in _required_parts(problems) if required is None else required:
            if name not in found:
                raise names.missing(container, name)
        record = container.records().get("record", {})
        if problems.slices is not None or "design" in record:
            if required is not None:  # a surface may serve other slices than its precoders were made for
                found = {name: variable for name, variable in found.items() if name in required}
            _check_slice_axes(container, found, cores, record)
        axis = _batch_axis(container, found, cores, count, batch_axis)
        parts = {name: np.zeros((count, *cores[name]), complex) for name in DESIGN}
        for name, core in cores.items():
            if name in found:
                value = batch_first(container.load(found[name]), core, count, axis)
                validation.check_finite(name, value, batched=True)
                parts[name] = _as_kind(name, value, own_variables[name].dtype.kind if name in own_variables else "c")
        recorded = record.get("variables", ())
        unused = [name for name in stored if name in recorded and name not in found.values()]
        claims = {
            name: container.load(found[name]).real.ravel().astype(float)
            for name in CLAIMS
            if name in found and stored[found[name]].kind == "numeric" and stored[found[name]].size == count
        }
    variables = {name: parts[name] for name in own_variables if name in parts}
    return StoredDesign(parts["W"], parts["v_t"], parts["v_r"], variables, claims, unused)
