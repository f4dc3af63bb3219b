"""A problem's objective and bounds, as the search reads them."""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from psagml.aliases import Metrics
from psagml.methods.general.coordinates import Coordinates, Parts
from psagml.model.bounds import bounds_of
from psagml.model.objectives import Terms, objective_of
from psagml.model.problem import Problem
from psagml.numerics import lanes
from psagml.optim.ascent import finite_or_zero
from psagml.optim.multistart import Landscape, Reading, across_lanes
from psagml.physics.pipeline import measure, with_amounts
from psagml.physics.shapes import shape_of_metric


def limits_of(problem: Problem) -> Array:
    """Every entry of every bound as an upper limit, for which a lower one changes its sign."""
    limits = [jnp.zeros(0, problem.weights.dtype)]
    for bound in bounds_of(problem):
        limit = jnp.broadcast_to(bound.limit, shape_of_metric(problem, bound.metric)).ravel()
        if bound.name == "min_rates":
            limit = jnp.where(limit > 0, limit, -np.inf)
        limits.append(limit if bound.upper else -limit)
    return jnp.concatenate(limits)


def bounded(problem: Problem, metrics: Metrics) -> Array:
    """What `limits_of` limits."""
    signed = [(1 if bound.upper else -1) * metrics[bound.metric].ravel() for bound in bounds_of(problem)]
    return jnp.concatenate([jnp.zeros(0, problem.weights.dtype), *signed])


def _cheap(problem: Problem) -> np.ndarray:
    """For each limit, whether it caps a power under an objective that grows only as that power's logarithm.

    A penalty far above such a bound's price forces the nulls before the users are chosen, and switches too many off.
    """
    objective = objective_of(problem)
    logarithmic = not (objective.minimises_power or objective.needs_listeners)
    bounds = bounds_of(problem)
    each = [logarithmic and bound.upper and bound.metric in ("antenna_power", "received_power") for bound in bounds]
    sizes = np.array([math.prod(shape_of_metric(problem, bound.metric)) for bound in bounds], int)
    return np.repeat(np.array(each, bool), sizes)[:, None]


def gain_of(problem: Problem, metrics: Metrics, sharpness: Any = None) -> Array:
    """The objective, with the sign that makes more better."""
    objective = objective_of(problem)
    value = objective.formula(metrics, Terms(jnp, problem.weights, problem.circuit_power, sharpness))
    return jnp.asarray(value if objective.maximised else -value, problem.weights.dtype)


def _read_by(function: Callable[[Metrics], Array], metrics: Metrics) -> Metrics:
    """The metrics that the function reads. The others then cost a step nothing."""
    program = jax.make_jaxpr(function)(metrics).jaxpr
    used = {id(given) for equation in program.eqns for given in equation.invars} | set(map(id, program.outvars))
    return {
        name: metrics[name] for name, given in zip(sorted(metrics), program.invars, strict=True) if id(given) in used
    }


def _progress(problem: Problem, metrics: Metrics, sharpness: Array) -> tuple[Array, Array]:
    """A stand-in with the objective's slope over its `unit`, and that unit. No scale or offset then matters."""
    gain, held = functools.partial(gain_of, problem, sharpness=sharpness), jax.lax.stop_gradient(metrics)
    # A rate of exactly 0 would leave a product or a logarithm no slope to follow.
    held["rates"] = jnp.where(held["rates"] == 0, 1e-6 * held["rates"].max() + 1e-20, held["rates"])
    read = _read_by(gain, held)
    slopes = jax.lax.stop_gradient(finite_or_zero(jax.grad(lambda read: gain(held | read))(read)))
    unit = sum((jnp.abs(slopes[name] * read[name]).sum() for name in read), jnp.zeros((), sharpness.dtype))
    flat, unit = ~(unit > 0), jnp.where(unit > 0, unit, 1)
    progress = sum(((slopes[name] / unit * metrics[name]).sum() for name in read), jnp.zeros_like(unit))
    if not objective_of(problem).built_in:
        fallback = (problem.weights * metrics["rates"]).sum() / (problem.weights * held["rates"]).sum()
        progress += jnp.where(flat, fallback, 0)
    return progress, unit


def landscape_of(coordinates: Coordinates) -> Landscape:
    problem, spaces = coordinates.problem, coordinates.spaces

    def read_one(parts: Parts, amplitudes: Array, powers: Array, sharpness: Array) -> Reading:
        heard, robust = jax.lax.complex(*amplitudes), bool(problem.csi_error)
        measured = functools.partial(measure, problem, spaces, amplitudes=heard, under_error=robust, powers=powers)
        design = with_amounts(spaces, dataclasses.replace(coordinates.design(parts), sharpness=sharpness), measured)
        metrics = measured(design)
        progress, unit = _progress(problem, metrics, sharpness)
        kept = parts._replace(variables={name: design.variables[name] for name in parts.variables})
        wsr = (problem.weights * metrics["rates"]).sum()
        return Reading(progress, bounded(problem, metrics), gain_of(problem, metrics, sharpness), unit, kept, wsr)

    def read(points: Array, sharpness: Array, rounds: Array) -> Reading:
        parts, amplitudes = coordinates.parts(points, rounds)
        powers = lanes.total(amplitudes * amplitudes, 0).squeeze(0)
        return across_lanes(read_one, (-1, -1, -1, None))(parts, amplitudes, powers, sharpness)

    def vary(points: Array, noise: Array) -> Array:
        return coordinates.confine(across_lanes(coordinates.vary)(points, noise))

    rounded = coordinates.rounded if coordinates.discrete else None
    return Landscape(jax.jit(read), limits_of(problem), coordinates.confine, vary, rounded, _cheap(problem))
