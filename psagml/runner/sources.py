"""Where a run's realizations come from: a batch in memory, or a scenario drawn from as needed."""

import dataclasses
import functools
import hashlib
from typing import Any

import jax
import numpy as np
from jaxtyping import Array, PRNGKeyArray

from psagml.errors import InputError, require_count
from psagml.methods.registry import check_key
from psagml.model import validation
from psagml.model.fading import sample
from psagml.model.problem import Problem, arrays, with_unit_noise
from psagml.model.scenario import Scenario
from psagml.runner.identity import key_words

MAX_REALIZATIONS = 100_000_000
_CHANNEL_STREAM = 2**32 - 1  # past any realization's index, so channels and methods never share a key
_DRAWN_AT_ONCE = 16


class Stored:
    def __init__(self, problems: Problem) -> None:
        self.problems = validation.checked(problems)
        self.count = validation.realizations(self.problems)
        self.first = self.take(np.arange(1))

    def take(self, indices: np.ndarray) -> Problem:
        return validation.take(self.problems, indices)

    @functools.cached_property
    def identity(self) -> dict[str, Any]:
        content = hashlib.sha256()
        for name, value in arrays(self.problems).items():
            content.update(f"{name}{value.shape}{value.dtype}".encode())
            content.update(np.ascontiguousarray(value).data if value.size else b"")
        return {"content": content.hexdigest(), "surface": self.first.surface, "csi_error": self.first.csi_error}


@jax.jit
def _draw(key: PRNGKeyArray, scenario: Scenario, indices: Array) -> Problem:
    stream = jax.random.fold_in(key, np.uint32(_CHANNEL_STREAM))
    # One at a time, so that not even the rounding depends on the neighbours.
    return jax.lax.map(lambda index: sample(jax.random.fold_in(stream, index), scenario), indices)


class Generated:
    """Realization i depends on the key and on i alone."""

    def __init__(self, key: PRNGKeyArray, scenario: Scenario, count: int) -> None:
        require_count("realizations", count, 1, MAX_REALIZATIONS)
        self.key, self.scenario, self.count = key, scenario, count

    @functools.cached_property
    def first(self) -> Problem:
        return validation.checked(self.take(np.arange(1)))

    def take(self, indices: np.ndarray) -> Problem:
        # A fixed block size and one surface keep this to one compilation for each size.
        ideal = dataclasses.replace(self.scenario, surface="es", bits=0, time_share=None, csi_error=0.0)
        ideal = jax.tree.map(float, ideal)
        blocks = np.resize(indices, (-(-len(indices) // _DRAWN_AT_ONCE), _DRAWN_AT_ONCE)).astype(np.uint32)
        # Filled in place, since joining the blocks would hold every channel twice.
        whole: list[np.ndarray] = []
        for number, block in enumerate(blocks):
            parts, layout = jax.tree.flatten(_draw(self.key, ideal, block))
            whole = whole or [np.empty((blocks.size, *part.shape[1:]), part.dtype) for part in parts]
            for array, part in zip(whole, parts, strict=True):
                array[number * _DRAWN_AT_ONCE : (number + 1) * _DRAWN_AT_ONCE] = part
        problems = jax.tree.unflatten(layout, [array[: len(indices)] for array in whole])
        return dataclasses.replace(problems, surface=self.scenario.hardware, csi_error=self.scenario.csi_error)

    @property
    def identity(self) -> dict[str, Any]:
        return {"scenario": self.scenario.changes(), "key": key_words(self.key)}


Source = Stored | Generated


def source_of(key: PRNGKeyArray, problems: Problem | Scenario, realizations: int | None) -> Source:
    check_key(key)
    if isinstance(problems, Scenario):
        if realizations is None:
            raise InputError("a Scenario needs realizations, the number of channels to draw")
        return Generated(key, problems, realizations)
    if realizations is not None:
        raise InputError("realizations applies to a Scenario; a Problem brings its own")
    return Stored(problems)


def for_device(problems: Problem) -> Problem:
    """A batch in the precision that JAX will use, rescaled first if that precision could not hold its noise."""
    problems = with_unit_noise(problems)
    count = len(problems.G)
    dtype = jax.dtypes.canonicalize_dtype(np.result_type(np.complex64, problems.G, problems.H_t, problems.H_r))
    ready: dict[str, Any] = {
        name: np.asarray(value, dtype if np.ndim(value) == 3 else np.finfo(dtype).dtype)
        for name, value in arrays(problems).items()
    }
    ready["noise_power"] = np.broadcast_to(ready["noise_power"], count)
    return dataclasses.replace(problems, **ready)


def sample_many(key: PRNGKeyArray, scenario: Scenario, realizations: int) -> Problem:
    """A batch of NumPy channels: those that `solve_many` and the command line draw from the same key or seed."""
    check_key(key)
    problems = Generated(key, scenario, realizations).take(np.arange(realizations))
    shared: dict[str, Any] = {name: getattr(problems, name)[0] for name in ("weights", "power", "noise_power")}
    return dataclasses.replace(problems, **shared)
