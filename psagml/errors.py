"""The error for a user's mistake, and the small checks that raise it."""

import math
import numbers
from collections.abc import Collection
from typing import Any

import jax
import numpy as np


class InputError(ValueError):
    """The input cannot be used. The message names the cause."""


def is_concrete(tree: Any) -> bool:
    """Whether its values can be read, which those of a trace cannot."""
    return not any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def as_python_scalar(value: Any) -> Any:
    """A concrete real scalar of any type as a Python number. Anything else is returned as it is."""
    if not isinstance(value, np.generic | np.ndarray | jax.Array) or value.ndim or not is_concrete(value):
        return value
    for kind, convert in ((np.bool_, bool), (np.integer, int), (np.floating, float)):
        if jax.dtypes.issubdtype(value.dtype, kind):
            return convert(value)
    return value


def require_choice(what: str, value: Any, choices: Collection[str]) -> None:
    if not isinstance(value, str) or value not in choices:
        raise InputError(f"unknown {what} {value!r}; choose from {', '.join(choices)}")


def require_count(name: str, value: Any, least: int = 1, most: float = math.inf) -> None:
    value = as_python_scalar(value)
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or not least <= int(value) <= most:
        bounds = f"of at least {least}" if most == math.inf else f"from {least} to {most}"
        raise InputError(f"{name} must be a whole number {bounds}, not {value!r}")


def require_number(name: str, value: Any, least: float = -math.inf, most: float = math.inf) -> None:
    value = as_python_scalar(value)
    if not isinstance(value, numbers.Real) or not math.isfinite(value) or not least <= float(value) <= most:
        if most < math.inf:
            bounds = f" from {least:g} to {most:g}"
        else:
            bounds = f" of at least {least:g}" if least > -math.inf else ""
        raise InputError(f"{name} must be a finite number{bounds}, not {value!r}")


def require_positive(name: str, value: Any) -> None:
    require_number(name, value)
    if value <= 0:
        raise InputError(f"{name} must be above 0, not {value!r}")
