"""Where a run's realizations come from: a batch in memory, or a channel model drawn from as needed."""

import dataclasses
import functools
import hashlib
import inspect
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import jax
import numpy as np
from jaxtyping import Array, PRNGKeyArray

from psagml.backend.compiler import Compiling, from_disk_or_traced, once
from psagml.backend.identity import key_words
from psagml.backend.meshes import apart_from_the_mesh
from psagml.channels.fading import sample
from psagml.channels.scenario import Scenario
from psagml.errors import InputError, require_count
from psagml.forms import side_by_side
from psagml.methods.registry import check_key, name_of
from psagml.model import fields
from psagml.model.objectives import Maximize
from psagml.model.problem import AXES, Problem, check_shapes, in_working_precision
from psagml.model.system import System
from psagml.scoring import validation

Model = Scenario | Callable[..., Problem]
MAX_REALIZATIONS = 100_000_000
NEEDS_VALUES = (
    jax.errors.TracerArrayConversionError,
    jax.errors.ConcretizationTypeError,
    jax.errors.TracerIntegerConversionError,
)
_CHANNEL_STREAM = 2**32 - 1  # past any realization's index, so channels and methods never share a key
_DRAWING_OPTIONS = {"xla_backend_optimization_level": 2}  # any fewer would change the last bits of a seed's channels


def entries(problem: Problem | Scenario) -> int:
    """Roughly how many complex numbers one realization takes."""
    rows = problem.users * problem.user_antennas
    elements = problem.elements * len(getattr(problem, "surface_positions", None) or [None])
    return elements * problem.antennas + rows * (elements + problem.antennas + rows)


def _described(value: Any) -> Any:
    """A setting as plain data that tells it from any other."""
    if isinstance(value, System):
        kind = "" if value.is_built_in() else type(value).__qualname__
        return {"name": value.name, "class": kind, "fields": _described(vars(value))}
    if isinstance(value, Mapping):
        return {name: _described(part) for name, part in value.items()}
    if isinstance(value, tuple):
        return tuple(map(_described, value))
    if isinstance(value, np.ndarray | jax.Array):
        return value.tolist()
    return name_of(value) if callable(value) or isinstance(value, Maximize) else value


class Stored:
    identified = True  # whether `identity` says what the channels are

    def __init__(self, problems: Problem) -> None:
        self.problems = validation.validate(problems)
        self.count = fields.realizations(self.problems)
        self.first = self.take(np.arange(1))

    def take(self, indices: np.ndarray) -> Problem:
        return validation.take(self.problems, indices)

    @functools.cached_property
    def identity(self) -> dict[str, Any]:
        content = hashlib.sha256()
        for name, value in fields.arrays(self.problems).items():
            content.update(f"{name}{value.shape}{value.dtype}".encode())
            for part in value if name in fields.batched(self.problems) and not value.flags.c_contiguous else [value]:
                content.update(np.ascontiguousarray(part).data if part.size else b"")
        # Format 1 always names these two. Any other field counts only away from its default.
        settings = {
            name: _described(value)
            for name, default in fields.static_fields(Problem).items()
            if (value := getattr(self.first, name)) != default or name in ("surface", "csi_error")
        }
        if systems := self.first.systems:  # whose arrays are in the content
            settings["system"] = _described(jax.tree.map(lambda _: None, systems))
        return {"content": content.hexdigest(), **settings}


def _channel_key(key: PRNGKeyArray, index: Any) -> PRNGKeyArray:
    return jax.random.fold_in(jax.random.fold_in(key, np.uint32(_CHANNEL_STREAM)), index)


def draw_block(key: PRNGKeyArray, scenario: Scenario, indices: Array) -> Problem:
    """On a CPU one at a time, so that not even the rounding depends on the neighbours."""

    def draw(index: Array) -> Problem:
        return sample(_channel_key(key, index), scenario)

    return jax.vmap(draw)(indices) if side_by_side() else jax.lax.map(draw, indices)


def _drawing(key: PRNGKeyArray, scenario: Scenario, block: int) -> tuple[Compiling, Any]:
    """The program of `draw_block`, and its first two arguments."""
    device = jax.local_devices()[0]
    given = jax.device_put((key, scenario), device)
    leaves, layout = jax.tree.flatten(given)
    name, arguments = ("draw", layout, block), (*given, jax.ShapeDtypeStruct((block,), np.uint32))
    build = functools.partial(from_disk_or_traced, name, draw_block, arguments, _DRAWING_OPTIONS, [device])
    return once((name, *map(jax.typeof, leaves)), build), given


def _own_model(key: PRNGKeyArray, model: Callable[..., Problem], settings: Mapping[str, Any]) -> Callable[..., Problem]:
    """From an index to that realization of a user's function, compiled if it can be traced."""

    def draw(index: Any) -> Problem:
        problem = model(_channel_key(key, index), **settings)
        if not isinstance(problem, Problem):
            raise InputError(f"the channel model {name_of(model)} returned {type(problem).__name__}, not a Problem")
        check_shapes(problem)
        return problem

    try:
        inspect.signature(model).bind(key, **settings)
    except TypeError as error:
        given = ", ".join(["key", *(f"{name}=..." for name in settings)])
        raise InputError(f"the channel model {name_of(model)} cannot be called with ({given}): {error}") from error
    first, again = (jax.tree.leaves(validation.validate(draw(0))) for _ in range(2))
    if not all(map(np.array_equal, first, again)):
        raise InputError(
            f"the channel model {name_of(model)} gave two results for one key, so methods would meet different "
            "channels; draw from the key, as numpy.random.default_rng(jax.random.key_data(key).tolist()) does"
        )
    try:
        compiled = jax.jit(draw)
        traced = jax.tree.leaves(validation.validate(compiled(np.uint32(0))))
    except (*NEEDS_VALUES, ValueError):  # as from an array on the caller's mesh
        return draw
    # A trace rounds to JAX's precision, which may not hold the model's units.
    kept = all(np.allclose(a, b, 0, 1e-3 * np.abs(b).max(initial=0)) for a, b in zip(traced, first, strict=True))
    return compiled if kept else draw


class Generated:
    """Realization i depends on the key and on i alone. `settings` are the keywords of a function `(key) -> Problem`."""

    def __init__(self, key: PRNGKeyArray, scenario: Any, count: int, settings: Mapping[str, Any] | None = None) -> None:
        require_count("realizations", count, 1, MAX_REALIZATIONS)
        self.identified = isinstance(scenario, Scenario)
        if not (self.identified or callable(scenario)):
            raise InputError(f"expected a Scenario or a function (key) -> Problem, not {type(scenario).__name__}")
        self.key, self.scenario, self.count, self.settings = key, scenario, int(count), dict(settings or {})

    @functools.cached_property
    def first(self) -> Problem:
        return self.take(np.arange(1))

    @functools.cached_property
    def _drawer(self) -> tuple[Callable[[np.ndarray], Problem], int]:
        """From a block of indices to their problems, and the length of that block."""
        if not self.identified:
            draw = _own_model(self.key, self.scenario, self.settings)
            return lambda block: fields.with_batch_axis(draw(block[0]), 1), 1
        # A fixed block size and one way of posing the problem keep this to one compilation for each size.
        bare = jax.tree.map(float, self.scenario.bare())
        most, budget = (min(1 << (self.count - 1).bit_length(), 4096), 2**23) if side_by_side() else (16, 2**20)
        size = int(np.clip(budget // entries(bare), 1, most))
        program, given = _drawing(self.key, bare, size)
        return lambda block: program.wait()(*given, block), size

    def take(self, indices: np.ndarray) -> Problem:
        draw, size = self._drawer
        blocks = np.resize(indices, (-(-len(indices) // size), size)).astype(np.uint32)
        # Filled in place, since joining the blocks would hold every channel twice.
        whole: list[np.ndarray] = []
        for number, block in enumerate(blocks):
            leaves, layout = jax.tree.flatten(draw(block))
            # A whole number in the first draw must not round the later ones.
            parts = [part.astype(float) if part.dtype.kind in "iu" else part for part in map(np.asarray, leaves)]
            whole = whole or [np.empty((blocks.size, *part.shape[1:]), part.dtype) for part in parts]
            if [part.shape[1:] for part in parts] != [array.shape[1:] for array in whole]:
                raise InputError(f"the channel model {name_of(self.scenario)} must give the same shapes for every key")
            for array, part in zip(whole, parts, strict=True):
                array[number * size : (number + 1) * size] = part
        problems = jax.tree.unflatten(layout, [array[: len(indices)] for array in whole])
        posed = dataclasses.replace(problems, **self.scenario.problem_settings) if self.identified else problems
        return fields.with_batch_axis(validation.validate(posed), len(indices))

    @property
    def identity(self) -> dict[str, Any]:
        model = self.scenario.changes() if self.identified else {"function": name_of(self.scenario), **self.settings}
        return {"scenario": _described(model), "key": key_words(self.key)}


Source = Stored | Generated


def compile_drawing(sources: Iterable[Source]) -> None:
    """Begin on the programs that draw them, which then compile side by side."""
    for source in sources:
        if isinstance(source, Generated) and source.identified:
            _ = source._drawer


def source_of(key: PRNGKeyArray, problems: Problem | Model, realizations: int | None) -> Source:
    check_key(key)
    if isinstance(problems, Scenario) or callable(problems):
        if realizations is None:
            raise InputError("a Scenario or a channel model needs realizations, the number of channels to draw")
        return Generated(key, problems, realizations)
    if realizations is not None:
        raise InputError("realizations applies to a Scenario; a Problem brings its own")
    return Stored(problems)


def for_device(problems: Problem) -> Problem:
    """A batch in the precision that JAX will use, rescaled first if that precision could not hold its noise."""
    return in_working_precision(problems, np)


@apart_from_the_mesh
def sample_many(key: PRNGKeyArray, scenario: Model, realizations: int) -> Problem:
    """A batch of NumPy channels: those that `solve_many` and the command line draw from the same key or seed.

    Args:
        key: A JAX random key.
        scenario: A `Scenario`, or your own function `(key) -> Problem`.
        realizations: How many to draw. Weights, powers and minimum rates that all share get no batch axis.
    """
    check_key(key)
    problems = Generated(key, scenario, realizations).take(np.arange(realizations))
    shared: dict[str, Any] = {
        name: value[0]
        for name, value in fields.arrays(problems).items()
        if (name not in AXES or fields.declared(Problem)[name].kind is float) and np.all(value == value[0])
    }
    return fields.with_arrays(problems, shared)
