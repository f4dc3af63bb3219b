"""A design that was given as the start stays in the running, so that carrying on never loses it."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, PRNGKeyArray

from psagml.model.bounds import TOLERANCE
from psagml.model.design import Design
from psagml.model.objectives import objective_of
from psagml.model.problem import Problem
from psagml.model.solution import DESIGN, SearchResult
from psagml.numerics.linalg import abs2, scale
from psagml.scoring.channel_error import under_error
from psagml.scoring.scores import score_design

_CLOSE = TOLERANCE / 4  # a design that is this near a feasible one passes every check as it stands


def _admissible(problem: Problem, start: Design) -> tuple[Array, Array, Array]:
    """The start's W, v_t and v_r if this surface and budget allow them, and else the nearest that they do."""
    W, v_t, v_r = (jnp.asarray(getattr(start, name), problem.G.dtype) for name in DESIGN)
    surface, v = problem.hardware, jnp.stack([v_t, v_r])
    # The offset gives a phase to a coefficient of 0, which another surface may have left.
    nearest = surface.coefficients(surface.normalised(surface.coordinates(v) + 1e-6))
    v = jnp.where(abs2(v - nearest).max() <= _CLOSE**2, v, nearest)
    together, _ = surface.sharing(problem.users_t * problem.user_streams, problem.columns)
    spent = jnp.where(together, abs2(scale(W, jax.lax.rsqrt(problem.power))).sum(0)[None], 0).sum(1)
    return scale(W, jnp.where(spent <= 1 + _CLOSE, 1, jax.lax.rsqrt(spent))[None]), v[0], v[1]


def _standing(key: PRNGKeyArray, problem: Problem, design: tuple[Array, Array, Array]) -> tuple[Array, Array]:
    """Whether a design is feasible, and its merit: the value if so, and else the least ratio of rate to target."""
    found = score_design(problem, *design, None)
    value = under_error(key, problem, *design) if problem.csi_error else found.value
    merit = value if objective_of(problem).maximised else -value
    if problem.min_rates is not None:
        ratios = jnp.where(problem.min_rates > 0, found.rates / problem.min_rates, jnp.inf)
        merit = jnp.where(found.feasible, merit, ratios.min())
    return found.feasible, jnp.nan_to_num(merit, nan=-jnp.inf)


def no_worse_than(key: PRNGKeyArray, problem: Problem, found: SearchResult, start: Design) -> SearchResult:
    """`found`, with the start's design if that is better by the scores that a solve of this key reports."""
    pairs = zip((getattr(found.design, name) for name in DESIGN), _admissible(problem, start), strict=True)
    designs = tuple(jnp.stack(pair) for pair in pairs)
    feasible, merit = jax.vmap(lambda design: _standing(key, problem, design))(designs)
    keeps_start = jnp.where(feasible[0] == feasible[1], merit[1] > merit[0], feasible[1])
    W, v_t, v_r = (jnp.where(keeps_start, pair[1], pair[0]) for pair in designs)
    return found._replace(design=Design(W, v_t, v_r))
