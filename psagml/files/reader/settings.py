"""What a channel file holds beside its channels and listeners: the other arrays of a `Problem`, and its counts."""

import math

import numpy as np

from psagml.errors import InputError
from psagml.files.formats.containers import Container
from psagml.files.formats.variables import Shape, batch_first, fits, with_batch
from psagml.files.reader.conventions import ABSENT, AmbiguousFile, Conventions
from psagml.model.fields import static_fields
from psagml.model.problem import AXES, CHANNELS, LISTENERS, Problem

# These fields of a problem are chosen for each run, and are never read from a channel file.
CHOICES = ("surface", "csi_error", "objective", "streams")
OF_LISTENERS = (*LISTENERS, "listener_reflects")
ARRAYS = tuple(name for name in AXES if name not in (*CHANNELS, *OF_LISTENERS))
COUNTS = tuple(name for name in static_fields(Problem) if name not in (*CHOICES, "slices"))
SETTINGS = (*ARRAYS, *COUNTS)


def counts(problems: Problem) -> dict[str, int | tuple[int, ...]]:
    """Return those of `COUNTS` that are not at their defaults."""
    defaults = static_fields(Problem)
    return {name: getattr(problems, name) for name in COUNTS if getattr(problems, name) != defaults[name]}


def how_to_ignore(name: str) -> str:
    """Return the end of a message about a variable that may only share the name of a setting."""
    return f"; if it is something else, add --rename {name}={ABSENT}"


def load_real(container: Container, name: str, variable: str) -> np.ndarray:
    """Load the variable that holds the setting `name`, as float64."""
    try:
        value = container.load(variable)
    except InputError as error:
        raise InputError(f"{error}{how_to_ignore(name)}") from error
    if np.iscomplexobj(value) and np.any(value.imag):
        raise InputError(f"{variable} in {container.path} is complex, but must be real{how_to_ignore(name)}")
    with np.errstate(over="ignore"):
        return value.real.astype(float)


def read_count(container: Container, name: str, variable: str) -> int | tuple[int, ...]:
    value = load_real(container, name, variable).ravel()
    if not np.all(np.isfinite(value) & (value == np.round(value))):
        raise InputError(f"{variable} in {container.path} must hold whole numbers{how_to_ignore(name)}")
    return int(value[0]) if len(value) == 1 else tuple(map(int, value))


def read_array(
    container: Container, name: str, variable: str, core: Shape, count: int, given: Conventions, written_by_psagml: bool
) -> np.ndarray:
    """Load a setting: of shape `core`, or of shape (count, *core) with one for each realization, or one number."""
    stored, turned = container.variables[variable], name in given.transpose
    axis, shape = given.batch_axis or stored.batch_axis, core[::-1] if turned else core
    if fits(stored.shape, shape) or stored.kind != "numeric":
        value = load_real(container, name, variable).reshape(shape)
    elif stored.size == 1 and len(core) == 1:
        value = load_real(container, name, variable).reshape(())
    # In another's file, a row of powers may as well be one for each user or each point of a curve.
    elif (math.prod(core) > 1 or written_by_psagml) and fits(stored.shape, with_batch(shape, count, axis)):
        value = np.ascontiguousarray(batch_first(load_real(container, name, variable), shape, count, axis))
    else:
        found = stored.shape if len(core) > 1 else tuple(size for size in stored.shape if size != 1)
        wanted = f"({', '.join(AXES[name])}) = {core}" if core else "one number"
        turn = [{"transpose": [*given.transpose, name]}] if len(core) == 2 and not turned else []
        raise AmbiguousFile(
            f"{variable} has shape {found} in {container.path}, but must be {wanted}{how_to_ignore(name)}", turn
        )
    return value.mT if turned else value
