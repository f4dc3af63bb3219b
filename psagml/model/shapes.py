"""Checks that the arrays of a problem, and of a design for it, agree in size.

They read no values, so work in a trace.
"""

import numpy as np

from psagml.aliases import AnyArray, Shape
from psagml.errors import InputError
from psagml.model.fields import own_arrays
from psagml.model.objectives import check_objective
from psagml.model.problem import AXES, LINKS, Problem

BATCH_HINT = "; for a batch, use solve_many or jax.vmap"


def _axes_in_words(axes: tuple[str, ...], user_antennas: int) -> str:
    """Such as "(Kt, N)". Users think of the rows R as users, or as users times antennas."""
    if not axes:
        return "a scalar"
    rows = "K" if user_antennas == 1 else "user_antennas × K"
    return f"({', '.join(axis.replace('R', rows) for axis in axes)})"


def _check_slice_axis(problem: Problem, name: str, shape: Shape, allow_batch: bool) -> None:
    """A link of a problem with slices is a matrix that they share, or has an axis of them before its rows."""
    assert problem.slices is not None
    count, noun = problem.slices.count, problem.slices.noun
    if not 2 <= len(shape) <= (4 if allow_batch else 3):
        raise InputError(
            f"{name} has shape {shape}, but must be {_axes_in_words(AXES[name], problem.user_antennas)}, with an axis "
            f"of the {count} {noun} before that if it differs among them{BATCH_HINT if len(shape) == 4 else ''}"
        )
    if len(shape) > 2 and shape[-3] not in (1, count):
        raise InputError(
            f"{name} has shape {shape}, whose axis {len(shape) - 3} should count the {count} {noun}. A batch is "
            f"(realizations, {noun}, rows, columns), where an axis of length 1 stands for all {noun}"
        )


def _check_rank(problem: Problem, name: str, shape: Shape, allow_batch: bool) -> None:
    if problem.slices is not None and name in LINKS:
        _check_slice_axis(problem, name, shape, allow_batch)
        return
    extra_axes = len(shape) - len(AXES[name])
    if extra_axes == 0 or (extra_axes == 1 and allow_batch):
        return
    message = f"{name} has shape {shape}, but must be {_axes_in_words(AXES[name], problem.user_antennas)}"
    if allow_batch:
        message += f" or {_axes_in_words(('B', *AXES[name]), problem.user_antennas)}"
    if extra_axes == 1:
        message += BATCH_HINT
    raise InputError(message)


def _check_counts(problem: Problem) -> None:
    if not (problem.elements and problem.antennas):
        raise InputError(f"G has shape {np.shape(problem.G)}, but needs at least one element and one antenna")
    if not problem.rows:
        raise InputError("there are no users: H_t and H_r are both empty")
    for name in ("H_t", "H_r"):
        rows = np.shape(getattr(problem, name))[-2]
        if rows % problem.user_antennas:
            raise InputError(f"the {rows} rows of {name} do not divide by user_antennas = {problem.user_antennas}")
    most_streams = min(problem.user_antennas, problem.antennas)
    if problem.user_streams > most_streams:
        raise InputError(f"streams is {problem.streams}, but can be at most min(user_antennas, Nt) = {most_streams}")
    if problem.surface_sizes is not None and sum(problem.surface_sizes) != problem.elements:
        raise InputError(f"surface_sizes {problem.surface_sizes} must sum to the {problem.elements} elements")


def _check_lengths(problem: Problem, name: str, shape: Shape) -> None:
    sizes = problem.sizes
    expected = tuple(sizes[axis] for axis in AXES[name])
    if shape[len(shape) - len(expected) :] == expected:
        return
    message = (
        f"{name} has shape {shape}, but must end in {_axes_in_words(AXES[name], problem.user_antennas)} = {expected}, "
        f"since G is (N, Nt) = {np.shape(problem.G)[-2:]} and there are {problem.users} users"
    )
    if problem.listeners:
        message += f" and {problem.listeners} listeners"
    raise InputError(message)


def check_shapes(problem: Problem, batched: bool = False) -> None:
    """Raise `InputError` unless the problem's own arrays agree in size, and it has what its objective needs.

    With `batched`, any array may have a leading axis of realizations, whose length is not checked here.
    """
    if not isinstance(problem, Problem):
        raise InputError(f"expected a psagml.Problem, not {type(problem).__name__}")
    for name in ("G", "H_t", "H_r"):
        if getattr(problem, name) is None:
            raise InputError(f"{name} is missing; give the matrices G with H_t, H_r or both, or H_d alone")
    shapes = {name: np.shape(value) for name, value in own_arrays(problem).items()}
    for name, shape in shapes.items():
        _check_rank(problem, name, shape, allow_batch=batched)
    _check_counts(problem)
    for name, shape in shapes.items():
        _check_lengths(problem, name, shape)
    check_objective(problem)


def design_shapes(problem: Problem) -> dict[str, Shape]:
    """The shapes of `W`, `v_t` and `v_r` for one realization."""
    W: Shape = (problem.antennas, problem.columns)
    v: Shape = (problem.elements,)
    slices = problem.slices
    if slices is not None and slices.has_own_precoders:
        W = (slices.count, *W)
    if slices is not None and slices.has_own_surfaces:
        v = (slices.count, *v)
    return {"W": W, "v_t": v, "v_r": v}


def check_design_shapes(problem: Problem, W: AnyArray, v_t: AnyArray, v_r: AnyArray) -> None:
    """Raise `InputError` unless these are the precoder and the coefficients of one realization of the problem."""
    for (name, expected), value in zip(design_shapes(problem).items(), (W, v_t, v_r), strict=True):
        if np.shape(value) != expected:
            raise InputError(f"{name} has shape {np.shape(value)}, but this problem needs {expected}")


def _stands_for(shape: Shape, expected: tuple[int | None, ...]) -> bool:
    """Whether an array of this shape gives every entry, or one number for all. None matches any length."""
    if len(shape) != len(expected):
        return False
    gives_every_entry = all(wanted in (None, length) for length, wanted in zip(shape, expected, strict=True))
    return gives_every_entry or set(shape) == {1}


def check_setting_shape(name: str, shape: Shape, expected: tuple[int | None, ...], *, allow_batch: bool) -> None:
    """Raise `InputError` unless a bound or a system's field is one number or has the shape of one realization."""
    if shape == () or _stands_for(shape, expected):
        return
    is_batch = _stands_for(shape[1:], expected)
    if is_batch and allow_batch:
        return
    message = f"{name} has shape {shape}, but must be one number"
    if expected:
        message += f" or of shape {expected}"
    if allow_batch:
        example = ", ".join(["B", *("1" for _ in expected)]) if expected else "B,"
        message += f", or have a leading axis of realizations, as in ({example})"
    elif len(shape) == len(expected) + 1:
        message += BATCH_HINT
    raise InputError(message)
