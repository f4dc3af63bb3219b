"""A design that a search was given stays in the running, so that carrying on from it never loses it."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from psagml.model.bounds import TOLERANCE
from psagml.model.design import Design
from psagml.model.objectives import objective_of
from psagml.model.problem import Problem
from psagml.model.solution import SearchResult
from psagml.numerics.linalg import abs2, scale
from psagml.scoring.channel_error import under_error
from psagml.scoring.scores import score_design

_CLOSE = TOLERANCE / 4  # a design that is this near an allowed one passes every check as it stands
_OFFSET = 1e-6  # gives a phase to a coefficient of 0, which another kind of surface may have left


def _allowed(problem: Problem, start: Design) -> Design:
    """The start itself if the surface and the budget allow it, and otherwise the nearest design that they do."""
    W, v_t, v_r = (jnp.asarray(part, problem.G.dtype) for part in (start.W, start.v_t, start.v_r))
    surface, v = problem.hardware, jnp.stack([v_t, v_r])
    nearest = surface.coefficients(surface.normalised(surface.coordinates(v) + _OFFSET))
    v = jnp.where(abs2(v - nearest).max() <= _CLOSE**2, v, nearest)

    together, _ = surface.sharing(problem.users_t * problem.user_streams, problem.columns)
    shares_of_budget = abs2(scale(W, jax.lax.rsqrt(problem.power))).sum(-2, keepdims=True)
    spent_in_slot = jnp.where(jnp.broadcast_to(together, (*W.shape[:-2], *together.shape)), shares_of_budget, 0).sum(-1)
    if problem.slices is not None and problem.slices.pools_power:
        spent_in_slot = spent_in_slot.mean(0, keepdims=True)
    W = scale(W, jnp.where(spent_in_slot <= 1 + _CLOSE, 1, jax.lax.rsqrt(spent_in_slot))[..., None, :])
    return Design(W, v[0], v[1])


def standing(key: PRNGKeyArray, problem: Problem, design: Design) -> tuple[Bool[Array, ""], Float[Array, ""]]:
    """Whether a design is feasible, and its merit: the value if it is, and if not the least ratio of rate to target."""
    found = score_design(problem, *design.parts)
    expected = under_error(key, problem, *design.parts)
    value = found.value if expected is None else expected
    merit = value if objective_of(problem).maximised else -value
    if problem.min_rates is not None:
        ratios = jnp.where(problem.min_rates > 0, found.rates / problem.min_rates, jnp.inf)
        merit = jnp.where(found.feasible, merit, ratios.min())
    return found.feasible, jnp.nan_to_num(merit, nan=-jnp.inf)


def best_of(key: PRNGKeyArray, problem: Problem, designs: list[Design]) -> Design:
    """The best by the scores that a solve with this key reports.

    A feasible one comes first, and the earlier wins a tie.
    """
    stacked = jax.tree.map(lambda *leaves: jnp.stack(leaves), *designs)
    feasible, merit = jax.vmap(lambda design: standing(key, problem, design))(stacked)
    best = jnp.argmax(jnp.where(feasible == feasible.any(), jnp.maximum(merit, jnp.finfo(merit.dtype).min), -jnp.inf))
    return jax.tree.map(lambda leaf: leaf[best], stacked)


def no_worse_than(key: PRNGKeyArray, problem: Problem, found: SearchResult, start: Design) -> SearchResult:
    """`found`, with the start's design in place of its own if that is better."""
    return found._replace(design=best_of(key, problem, [found.design, _allowed(problem, start)]))
