"""The error for a user's mistake, and the small checks that raise it."""

import math
import numbers
from collections.abc import Collection
from typing import Any

import jax
import numpy as np

from psagml.aliases import PyTree

# What a mistake in a user's hook or objective raises. JAX's tracing errors are among these.
USERS_MISTAKES = (TypeError, ValueError, LookupError, AttributeError)


class InputError(ValueError):
    """The input cannot be used. The message names the cause."""


def first_line(error: BaseException) -> str:
    """The first line of an error's message. JAX's messages go on for a page."""
    return str(error).partition("\n")[0]


def is_concrete(tree: PyTree) -> bool:
    """Whether the values in it can be read. Inside `jit`, `vmap` or `grad` arrays are tracers, which have none."""
    return not any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def as_python_scalar(value: Any) -> Any:
    """A concrete real scalar of NumPy or JAX as a Python bool, int or float. Anything else is returned as it is."""
    if not isinstance(value, np.generic | np.ndarray | jax.Array) or value.ndim or not is_concrete(value):
        return value
    for kind, convert in ((np.bool_, bool), (np.integer, int), (np.floating, float)):
        if jax.dtypes.issubdtype(value.dtype, kind):
            return convert(value)
    return value


def require_choice(what: str, value: object, choices: Collection[str]) -> None:
    """Raise `InputError` unless the value is one of these names."""
    if not isinstance(value, str) or value not in choices:
        raise InputError(f"unknown {what} {value!r}; choose from {', '.join(choices)}")


def require_count(name: str, value: object, least: int = 1, most: float = math.inf) -> None:
    """Raise `InputError` unless the value is a whole number from `least` to `most`."""
    value = as_python_scalar(value)
    if isinstance(value, numbers.Integral) and not isinstance(value, bool) and least <= int(value) <= most:
        return
    allowed = f"of at least {least}" if most == math.inf else f"from {least} to {most}"
    raise InputError(f"{name} must be a whole number {allowed}, not {value!r}")


def require_number(name: str, value: object, least: float = -math.inf, most: float = math.inf) -> None:
    """Raise `InputError` unless the value is a finite real number from `least` to `most`."""
    value = as_python_scalar(value)
    if isinstance(value, numbers.Real) and math.isfinite(value) and least <= float(value) <= most:
        return
    if most < math.inf:
        allowed = f" from {least:g} to {most:g}"
    elif least > -math.inf:
        allowed = f" of at least {least:g}"
    else:
        allowed = ""
    raise InputError(f"{name} must be a finite number{allowed}, not {value!r}")


def require_positive(name: str, value: float) -> None:
    """Raise `InputError` unless the value is a finite number above 0."""
    require_number(name, value)
    if value <= 0:
        raise InputError(f"{name} must be above 0, not {value!r}")
