"""Designs from any source, read to fit given problems."""

from typing import NamedTuple

import numpy as np

from psagml.errors import InputError
from psagml.files import names
from psagml.files.atomic import PathLike
from psagml.files.containers import opened
from psagml.files.variables import batch_first, fits, with_batch
from psagml.model import fields
from psagml.model.fields import declared
from psagml.model.problem import Problem, prepare_problem
from psagml.model.solution import DESIGN, Solution
from psagml.physics.metrics import infer_shapes, spaces_of
from psagml.scoring import validation

CLAIMS = ("wsr", "value")


class StoredDesign(NamedTuple):
    W: np.ndarray
    v_t: np.ndarray
    v_r: np.ndarray
    variables: dict[str, np.ndarray]
    claims: dict[str, np.ndarray]  # what the file says that it achieves
    spare: list[str]  # the file's variables of systems that these problems lack


def _needed(problems: Problem) -> dict[str, bool]:
    """Whether a design must give each of its parts."""
    sides = [
        np.ravel(np.arange(count) >= first if reflects is None else reflects)
        for count, first, reflects in (
            (problems.users, problems.users_t, problems.reflects),
            (
                problems.listeners * (problems.L_t is not None or problems.L_r is not None),
                problems.listeners_t,
                problems.listener_reflects,
            ),
        )
    ]
    reflects, present = np.concatenate(sides), problems.surface.mode != "none"
    needed = {"W": True, "v_t": present and not reflects.all(), "v_r": present and bool(reflects.any())}
    spaces = (
        spaces_of(prepare_problem(validation.take(problems, np.arange(1))[0]))
        if infer_shapes(problems).variables
        else {}
    )
    optional = [name for name, space in spaces.items() if space.default() is not None and not problems.in_slots]
    return needed | {name: name not in optional for name in infer_shapes(problems).variables}


def _typed(name: str, value: np.ndarray, kind: str) -> np.ndarray:
    if kind != "c" and (np.any(value.imag) or (kind == "i" and np.any(value.real % 1))):
        raise InputError(f"{name} must hold {'whole' if kind == 'i' else 'real'} numbers")
    return value.astype(complex) if kind == "c" else value.real.astype(int if kind == "i" else float)


def read_design(path: PathLike, problems: Problem, rename: dict[str, str], batch_axis: str | None) -> StoredDesign:
    """W, v_t, v_r and the systems' variables. A side with no receivers needs no coefficients."""
    count = fields.realizations(problems)
    cores = {name: tuple(problems.sizes[axis] for axis in declared(Solution)[name].axes) for name in DESIGN}
    further = infer_shapes(problems).variables
    cores |= {name: blank.shape for name, blank in further.items()}
    with opened(path) as container:
        variables = container.variables
        found = names.match(container, (*cores, *CLAIMS), rename)
        found = {name: variable for name, variable in found.items() if variables[variable].size}
        for name, needed in _needed(problems).items():
            if needed and name not in found:
                raise names.missing(container, name)
        shapes = {name: container.require_numeric(found[name]) for name in cores if name in found}

        def misfits(axis: str) -> list[str]:
            return [name for name in shapes if not fits(shapes[name], with_batch(cores[name], count, axis))]

        usual = variables[found["W"]].batch_axis
        preferred = usual if container.records() or batch_axis is None else batch_axis
        if not (orders := [axis for axis in (preferred, usual) if not misfits(axis)]):
            name = misfits(preferred)[0]
            raise InputError(
                f"{found[name]} in {path} has shape {shapes[name]}, but these channels need "
                f"{with_batch(cores[name], count, preferred)}, with the realizations {preferred} (see --batch-axis)"
            )
        design = {name: np.zeros((count, *cores[name]), complex) for name in DESIGN}
        for name in shapes:
            value = batch_first(container.load(found[name]), cores[name], count, orders[0])
            validation.check_finite(name, value, batched=True)
            design[name] = _typed(name, value, further[name].dtype.kind if name in further else "c")
        listed = container.records().get("record", {}).get("variables", ())
        spare = [name for name in variables if name in listed and name not in found.values()]
        claims = {
            name: container.load(found[name]).real.ravel().astype(float)
            for name in CLAIMS
            if name in found and (variables[found[name]].kind, variables[found[name]].size) == ("numeric", count)
        }
    return StoredDesign(
        design["W"],
        design["v_t"],
        design["v_r"],
        {name: design[name] for name in further if name in design},
        claims,
        spare,
    )
