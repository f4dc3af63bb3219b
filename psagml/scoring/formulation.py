"""Whether a problem's systems, bounds and objective make sense together, and what the user's code in it computes."""

import dataclasses
import functools
import hashlib
import re
from typing import Any

import jax
import jax.extend
import jax.numpy as jnp
import numpy as np

from psagml.errors import InputError, is_concrete
from psagml.model.bounds import named_bounds
from psagml.model.fields import declared, own_arrays
from psagml.model.objectives import Maximize, Terms, objective_of
from psagml.model.problem import Problem
from psagml.model.system import System, field_names
from psagml.physics.metrics import (
    USERS_MISTAKES,
    Metrics,
    abstract,
    amplitudes_of,
    blank_design,
    infer_shapes,
    measure,
    shape_of_metric,
    spaces_of,
    unbounded,
)

_PROBES = 64


def _check_shape(name: str, value: Any, core: tuple[Any, ...], batched: bool) -> None:
    """It has the core's shape or is one number, with or without an axis of realizations. None matches any length."""
    shape = np.shape(value)
    extra = len(shape) - len(core)
    fits = extra in (0, 1) and all(wanted in (None, size) for size, wanted in zip(shape[extra:], core, strict=True))
    if not shape or (fits or (extra >= 0 and set(shape[extra:]) == {1})) and extra <= batched:
        return
    each = f", or have a leading axis of realizations, as in {('B', *(1 for _ in core))}".replace("'", "") * batched
    hint = "; for a batch, use solve_many or jax.vmap" * (not batched and extra == 1)
    raise InputError(
        f"{name} has shape {shape}, but must be one number{f' or of shape {core}' * bool(core)}{each}{hint}"
    )


def _check_system(problem: Problem, system: System, batched: bool) -> None:
    taken = {field.name for field in dataclasses.fields(Problem)} | {bound.name for bound in named_bounds(problem)}
    for name in taken.intersection(field_names(type(system))):
        raise InputError(f"the field {name} of {system.name} reuses a name of the problem's; choose another")
    for name, value in own_arrays(system).items():
        if np.asarray(value).dtype.kind not in "biufc" if is_concrete(value) else False:
            raise InputError(f"{name} of {system.name} must hold numbers, not {value!r}")
        _check_shape(name, value, tuple(map(problem.sizes.get, declared(system.__class__)[name].axes)), batched)
    if problem.surface.time_share is not None and system.is_built_in():
        raise InputError(f"the system {system.name} has no meaning with the surface {problem.surface.mode}")
    if problem.user_antennas > 1 and type(system).decode is not System.decode:
        raise InputError(
            f"the system {system.name} has no meaning with user_antennas = {problem.user_antennas}: "
            "it decodes what one antenna hears"
        )
    system.check(problem)


def _value_of(problem: Problem, metrics: Metrics) -> Any:
    return objective_of(problem).formula(metrics, Terms(jnp, jnp.ones(problem.users), 1.0))


def _check_own_objective(problem: Problem) -> None:
    name, shapes = objective_of(problem).name, infer_shapes(problem).metrics
    try:  # a new function each time, or JAX would remember what the old one closed over
        found = jax.eval_shape(lambda: _value_of(problem, {name: jnp.ones(shape) for name, shape in shapes.items()}))
    except USERS_MISTAKES as error:
        if isinstance(error, KeyError) and isinstance(problem.objective, Maximize):
            shape_of_metric(problem, error.args[0])
        given = "the dict of metrics" if isinstance(problem.objective, Maximize) else "(rates, transmit_power)"
        raise InputError(
            f"the objective {name} must be a function of {given} written with jax.numpy, "
            f"for {problem.users} users: {next(iter(str(error).splitlines()), '')}"
        ) from error
    if getattr(found, "shape", None) != () or not jnp.issubdtype(found.dtype, jnp.floating):
        given = f"{found.dtype} of shape {found.shape}" if hasattr(found, "shape") else type(found).__name__
        raise InputError(f"the objective {name} must return one real scalar, not {given}")


def check_formulation(problem: Problem, batched: bool = False) -> None:
    """Refuse what cannot be solved as it is written, without compiling anything. `check_shapes` comes first."""
    if problem.listeners and problem.surface.time_share is not None:
        raise InputError(f"listeners have no meaning with the surface {problem.surface.mode}")
    for system in problem.systems:
        _check_system(problem, system, batched)
    if infer_shapes(problem).beams and problem.surface.time_share is not None:
        raise InputError(f"further Beams have no meaning with the surface {problem.surface.mode}")
    for bound in named_bounds(problem):
        _check_shape(bound.name, bound.limit, shape_of_metric(problem, bound.metric), batched)
    if not objective_of(problem).built_in:
        _check_own_objective(problem)


def objective_slopes(problem: Problem, low: float, high: float) -> dict[str, np.ndarray] | None:
    """Its slope in each metric, at random values between two powers of ten. None if it closes over a trace."""
    rng, shapes = np.random.default_rng(0), infer_shapes(problem).metrics
    # Each metric keeps to one scale in a probe, and the rates to theirs.
    levels = {name: rng.uniform(low, high, _PROBES) for name in shapes} | {"rates": rng.uniform(-0.5, 1, _PROBES)}
    probes = {
        name: 10 ** (levels[name].reshape(-1, *(1 for _ in shape)) + rng.uniform(-0.4, 0.4, (_PROBES, *shape)))
        for name, shape in shapes.items()
    }
    slopes = jax.jit(jax.vmap(jax.grad(lambda metrics: _value_of(problem, metrics))))(probes)
    return jax.device_get(slopes) if is_concrete(slopes) else None


def slope_notice(problem: Problem) -> str | None:
    """What to tell the user if their objective gives a search nothing to follow."""
    if objective_of(problem).built_in or (slopes := objective_slopes(problem, -15, 3)) is None:
        return None
    if any(np.any(slope) for slope in slopes.values()):
        return None
    return (
        f"the objective {objective_of(problem).name} has no slope, so the search follows the WSR's and keeps the best "
        "design that it passes; make the objective smooth, for instance with a sigmoid in place of a threshold"
    )


def has_user_code(problem: Problem) -> bool:
    return not (objective_of(problem).built_in and all(system.is_built_in() for system in problem.systems))


def _by_content(module: str) -> str:
    """A digest of lowered code. How JAX names and shares its private functions depends on what it has cached."""
    bodies = dict(re.findall(r"^  func\.func \w+ (@[\w.$]+|@\".*?\")(.*?)^  }", module, re.M | re.S))

    @functools.cache
    def digest(name: str) -> str:
        body = re.sub(r'@[\w.$]+|@".*?"', lambda used: digest(used[0]) if used[0] in bodies else used[0], bodies[name])
        return hashlib.sha256(body.encode()).hexdigest()

    return digest("@main")


def user_code_digest(problem: Problem) -> str | None:
    """What the user's systems and objective compute now, with all that they close over and their slopes.

    It is empty if there are none, and None if nothing identifies them, since they close over a trace.
    """
    if not has_user_code(problem):
        return ""

    def run(problem: Problem) -> Any:
        spaces = spaces_of(problem := unbounded(problem))
        blank, real = blank_design(problem, spaces), problem.weights.dtype

        def achieved(parts: dict[str, Any]) -> Any:
            design = dataclasses.replace(blank, sharpness=1.0, **parts)
            metrics = measure(problem, spaces, design, amplitudes_of(problem, design))
            return metrics, _value_of(problem, metrics)

        found, pull_back = jax.vjp(achieved, {name: x for name, x in vars(blank).items() if name != "sharpness"})
        slopes = [slope for slope in jax.tree.leaves(pull_back(found)) if slope.dtype != jax.dtypes.float0]
        starts = [s.start(jnp.ones(s.size, real), jnp.array(1)) for s in spaces.values() if s.size]
        values = [s.value(jnp.ones(s.size, real)) for s in spaces.values() if s.size]
        return found, slopes, starts, values

    layout, leaves = abstract(problem)
    traced = jax.make_jaxpr(lambda *leaves: run(layout.unflatten(leaves)))(*leaves)
    if not is_concrete(traced.consts):
        return None
    text = jax.jit(jax.extend.core.jaxpr_as_fun(traced)).lower(*leaves).as_text()
    traits = [(system.name, system.optional) for system in problem.systems], objective_of(problem).maximised
    return hashlib.sha256(f"{_by_content(text)}{traits}{infer_shapes(problem)}".encode()).hexdigest()[:24]
