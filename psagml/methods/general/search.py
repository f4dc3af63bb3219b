"""One search: its starts, their competition, and an exact choice among the finalists."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray

from psagml.methods.general.coordinates import Coordinates, Parts
from psagml.methods.general.landscape import bounded, gain_of, landscape_of, limits_of
from psagml.model.bounds import named_bounds
from psagml.model.design import Design
from psagml.model.problem import Problem
from psagml.model.solution import SearchResult
from psagml.model.spaces import Gain, Simplex
from psagml.optim import lagrangian, multistart
from psagml.optim.multistart import Best, Landscape, Stage, across_lanes
from psagml.scoring.feasibility import judged_metrics
from psagml.scoring.scores import score_design


def _as_solution(design: Design) -> Design:
    return Design(*design.parts)


def shortfall_of(problem: Problem, metrics: dict[str, Array]) -> Array:
    """The largest excess over a bound, or 0."""
    limits = limits_of(problem)
    over = lagrangian.excess(bounded(problem, metrics), limits, lagrangian.scale_of(limits, jnp.ones_like(limits)))
    return jnp.maximum(over.max(initial=-1) - 2 * multistart.MET, 0)


def _best_of(problem: Problem, designs: Design) -> Array:
    """By their exact scores, which the search's own arithmetic may miss in a deep null."""

    def merit(design: Design) -> tuple[Array, Array]:
        found = score_design(problem, *design.parts, bool(problem.csi_error))
        shortfall = shortfall_of(problem, metrics := judged_metrics(found.metrics))
        shortfall = jnp.where(found.feasible | (shortfall > 0), shortfall, 1e3) + 1e6 * jnp.isnan(found.value)
        return shortfall, jnp.nan_to_num(gain_of(problem, metrics), nan=-np.inf)

    return Best(*jax.vmap(merit)(designs), None).index()


def _with_retreats(coordinates: Coordinates, finalists: Best) -> Parts:
    """The finalists, and each scaled down by what it misses: in its beams, and then in its gains too.

    A steep objective or a short run can leave a search outside an upper bound that less power would meet.
    """
    parts, spaces, missed = finalists.outcome, coordinates.spaces, finalists.shortfall
    if not any(bound.upper for bound in named_bounds(coordinates.problem)):
        return parts
    log_ratio = jnp.minimum(missed, 40) * (1 + 2 * lagrangian.LOGARITHMIC_FROM) + 1e-4
    share = jnp.where(missed > 0, jnp.exp(-log_ratio), 1)
    # A rate falls no faster than its SINR, so shares of one still fit.
    shared = {name for name, space in spaces.items() if isinstance(space, Simplex) and isinstance(space.total, str)}

    def times(factor: Array, lanes_last: Array) -> Array:
        return jnp.broadcast_to(factor, lanes_last.shape) * lanes_last

    retreats = [
        Parts(
            times(jnp.sqrt(share), parts.beams),
            times(jnp.sqrt(gain), parts.v),
            {name: times(share * gain, x) if name in shared else x for name, x in parts.variables.items()},
        )
        for gain in [jnp.ones_like(share), *(share for space in spaces.values() if isinstance(space, Gain))]
    ]
    return jax.tree.map(lambda *leaves: jnp.concatenate(leaves, -1), parts, *retreats)


def random_points(coordinates: Coordinates, noise: Array) -> Array:
    count = noise.shape[1]
    return across_lanes(functools.partial(coordinates.at_random, count=count))(noise, jnp.arange(count))


def search(
    key: PRNGKeyArray,
    coordinates: Coordinates,
    rule: multistart.Rule,
    stages: list[Stage],
    given: Design | None = None,
    begin: Callable[[PRNGKeyArray, Coordinates, Landscape, Array], Array] | None = None,
) -> SearchResult:
    """The best design found. It is never worse than the `given` one, which is among the starts.

    `begin` makes the starts of a full search from random ones.
    """
    count = stages[0].starts
    noise, more = jax.random.normal(key, (2, coordinates.size, count), coordinates.dtype)
    points, landscape, incumbents = random_points(coordinates, noise), landscape_of(coordinates), []
    if begin is not None and len(stages) > 1:
        points = begin(jax.random.fold_in(key, 1), coordinates, landscape, points)
    if given is not None:
        admitted = coordinates.admitted(given, points[:, 0])
        incumbents = [jax.tree.map(lambda leaf: leaf[None], _as_solution(admitted))]
        near = jnp.broadcast_to(coordinates.at_design(admitted, points[:, 0])[:, None], points.shape)
        # The design itself and varied copies take turns: in all the starts, or in the last few of a full search.
        near = jnp.where(np.arange(count)[None] % 2, landscape.vary(near, noise), near)
        points = jnp.where(np.arange(count)[None] >= count - count // 8, near, points) if len(stages) > 1 else near
    found = multistart.compete(landscape, rule, landscape.confine(points), more, stages)
    outcomes = _with_retreats(coordinates, found.finalists)
    finalists = jax.vmap(lambda parts: _as_solution(coordinates.design(parts)), -1)(outcomes)
    designs = jax.tree.map(lambda *leaves: jnp.concatenate(leaves), finalists, *incumbents)
    best = _best_of(coordinates.problem, designs)
    history = found.history[:, jnp.where(best < found.history.shape[1], best, 0)]
    return SearchResult(jax.tree.map(lambda leaf: leaf[best], designs), history)
