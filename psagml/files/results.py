"""Results out, and designs from any source in."""

import math
from typing import Any, NamedTuple

import numpy as np

from psagml.errors import InputError
from psagml.files import names
from psagml.files.atomic import PathLike
from psagml.files.containers import Container, opened
from psagml.files.writing import write_arrays
from psagml.model import validation
from psagml.model.problem import Problem, Solution

DESIGN = ("W", "v_t", "v_r")


class Design(NamedTuple):
    W: np.ndarray
    v_t: np.ndarray
    v_r: np.ndarray
    claimed_wsr: np.ndarray | None
    record: dict[str, Any] | None


def write_result(path: PathLike, solutions: Solution, **record: Any) -> None:
    arrays = {name: value for name, value in vars(solutions).items() if value is not None and name != "method"}
    write_arrays(path, "result", arrays, {}, {"method": solutions.method, **record})


def _fits(stored: tuple[int, ...], core: tuple[int, ...], count: int, batch_axis: str) -> bool:
    """Axes of length 1 carry no order, and MATLAB adds and drops them freely."""
    expected = (count, *core) if batch_axis == "first" else (*core, count)
    return [size for size in stored if size != 1] == [size for size in expected if size != 1]


def _load(container: Container, variable: str, core: tuple[int, ...], count: int, batch_axis: str) -> np.ndarray:
    array = container.load(variable)
    return array.reshape(count, *core) if batch_axis == "first" else np.moveaxis(array.reshape(*core, count), -1, 0)


def read_design(path: PathLike, problems: Problem, rename: dict[str, str], batch_axis: str | None) -> Design:
    """W, v_t and v_r for these problems. The coefficients of a side with no users may be left out, as zeros."""
    count = validation.realizations(problems)
    cores = {"W": (problems.antennas, problems.users), "v_t": (problems.elements,), "v_r": (problems.elements,)}
    with opened(path) as container:
        record = container.record()
        found = names.match(container, (*DESIGN, "wsr"), rename)
        for name, users in (("v_t", problems.users_t), ("v_r", problems.users - problems.users_t)):
            if name in found and not math.prod(container.variables[found[name]].shape):
                del found[name]
            if users and name not in found:
                raise names.missing(container, name)
        shapes = {name: container.variables[found[name]].shape for name in DESIGN if name in found}
        usual = "last" if container.matlab else "first"
        preferred = usual if record or batch_axis is None else batch_axis
        orders = [axis for axis in (preferred, usual) if all(_fits(shapes[n], cores[n], count, axis) for n in shapes)]
        if not orders:
            name = next(name for name in shapes if not _fits(shapes[name], cores[name], count, preferred))
            expected = (count, *cores[name]) if preferred == "first" else (*cores[name], count)
            raise InputError(
                f"{found[name]} in {path} has shape {shapes[name]}, but these channels need {expected}, "
                f"with the realizations {preferred} (see --batch-axis)"
            )
        design = {name: np.zeros((count, *core), complex) for name, core in cores.items()}
        for name in shapes:
            design[name] = _load(container, found[name], cores[name], count, orders[0]).astype(complex)
            validation.check_finite(name, design[name], batched=True)
        claim = container.variables.get(found.get("wsr", ""))
        claims = claim is not None and claim.kind == "numeric" and math.prod(claim.shape) == count
        return Design(
            design["W"], design["v_t"], design["v_r"], container.load(found["wsr"]).ravel() if claims else None, record
        )
