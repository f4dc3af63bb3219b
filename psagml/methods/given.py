"""What a user gives a search beside the problem: a design to `start` from, and parts of the design that are `fixed`.

A part goes by its name, which is `W`, `v_t`, `v_r`, or that of a variable.
"""

from collections.abc import Mapping
from typing import NamedTuple, TypeAlias

import jax.numpy as jnp
import numpy as np

from psagml.aliases import AnyArray, Shape
from psagml.errors import InputError, is_concrete
from psagml.model import fields
from psagml.model.bounds import TOLERANCE
from psagml.model.design import Design, parts_of, with_parts
from psagml.model.precision import in_native_format
from psagml.model.problem import Problem
from psagml.model.shapes import design_shapes
from psagml.model.slices import SLOT_SHARES, Slots
from psagml.model.solution import Solution
from psagml.model.surfaces import FREE
from psagml.physics.shapes import infer_shapes
from psagml.scoring.feasibility import overspending, surface_violations
from psagml.scoring.validation import check_finite

Fixed: TypeAlias = Mapping[str, AnyArray]
SURFACE = ("v_t", "v_r")


class Given(NamedTuple):
    """A start and the fixed parts, for one realization or with a leading axis of realizations on every array."""

    start: Design | None
    fixed: Fixed


NOTHING_GIVEN = Given(None, {})


def part_shapes(problem: Problem) -> dict[str, Shape]:
    """The shape of each part of one realization's design, by name."""
    return design_shapes(problem) | {name: like.shape for name, like in infer_shapes(problem).variables.items()}


def _checked_parts(problem: Problem, parts: Fixed, what: str, count: int | None = None) -> dict[str, AnyArray]:
    """Parts of a design in the precision of the search, once their shapes are right and their values finite.

    Args:
        what: The argument that they came in, for messages.
        count: The number of realizations, if each part may have a leading axis of them. All then get that axis.
    """
    complex_type = jnp.result_type(
        jnp.complex64, *(in_native_format(getattr(problem, name)) for name in ("G", "H_t", "H_r"))
    )
    dtypes = {"c": complex_type, "f": jnp.finfo(complex_type).dtype, "i": np.int32}
    shapes, variables, checked = part_shapes(problem), infer_shapes(problem).variables, {}
    for name, given in parts.items():
        xp, kind = fields.array_module(given), variables[name].dtype.kind if name in variables else "c"
        value = xp.asarray(in_native_format(given))
        allowed = [shapes[name]] if count is None else [shapes[name], (count, *shapes[name])]
        if value.shape not in allowed:
            raise InputError(
                f"{name} of {what} has shape {value.shape}, but must have {' or '.join(map(str, allowed))}"
            )
        if value.dtype.kind not in ("biufc" if kind == "c" else "biuf"):
            raise InputError(
                f"{name} of {what} must hold {'numbers' if kind == 'c' else 'real numbers'}, not {value.dtype}"
            )
        if is_concrete(value):
            check_finite(f"{name} of {what}", value, batched=value.shape != shapes[name])
        checked[name] = xp.broadcast_to(value.astype(dtypes[kind]), allowed[-1])
    return checked


def _check_names(problem: Problem, fixed: object) -> None:
    if not isinstance(fixed, Mapping):
        raise InputError(f'fixed must be a dict, such as {{"v_t": v_t, "v_r": v_r}}, not {type(fixed).__name__}')
    names = part_shapes(problem)
    for name in fixed:
        if name not in names:
            raise InputError(f"unknown name {name!r} in fixed; this problem's designs have {', '.join(names)}")
    if SLOT_SHARES in fixed and isinstance(problem.slices, Slots) and problem.slices.shares != FREE:
        raise InputError(f'the problem already sets {SLOT_SHARES}; to fix them here, give it Slots(shares="{FREE}")')
    if ("v_t" in fixed) != ("v_r" in fixed):
        raise InputError("fixed must have both v_t and v_r, or neither, since an element's two sides share its energy")


def _check_values(problem: Problem, batch: Fixed) -> None:
    broken = overspending(problem, batch) if not problem.in_slots else []
    if "v_t" in batch and not problem.in_slots:
        broken += surface_violations(problem, batch["v_t"], batch["v_r"])
    if broken:
        count = max(len(part) for part in batch.values())
        where = f" in realization {broken[0].realization} (counting from 0)" if count > 1 else ""
        raise InputError(
            f"what is fixed breaks {broken[0].constraint}, by {broken[0].amount:.3g}{where}, where the tolerance is "
            f"{TOLERANCE:g}; psagml.DesignSpace turns any numbers into a design that obeys "
            f"the surface '{problem.surface}'"
        )


def _checked_fixed(problem: Problem, fixed: Fixed | None, count: int | None) -> dict[str, AnyArray]:
    if fixed is None:
        return {}
    _check_names(problem, fixed)
    checked = _checked_parts(problem, fixed, "fixed", count)
    if checked and is_concrete((checked, problem.power)):
        _check_values(problem, checked if count else {name: value[None] for name, value in checked.items()})
    return checked


def _checked_start(problem: Problem, start: object, count: int | None) -> Design | None:
    """The start as a design with only the variables that this problem has, or None if there is no start."""
    if start is None:
        return None
    if not isinstance(start, Solution | Design):
        raise InputError(f"start must be a Solution or a Design, not {type(start).__name__}")
    design = start.design() if isinstance(start, Solution) else start
    parts = {name: value for name, value in parts_of(design).items() if name in part_shapes(problem)}
    return with_parts(Design(None, None, None), _checked_parts(problem, parts, "start", count))


def checked_given(problem: Problem, start: object, fixed: Fixed | None, count: int | None = None) -> Given:
    """What a user gave as `start=` and `fixed=`, once both fit the problem. Fixed parts must be allowed as they are.

    Args:
        count: For a batch, the number of realizations. Each part may have an axis of them, and all get that axis.
    """
    return Given(_checked_start(problem, start, count), _checked_fixed(problem, fixed, count))
