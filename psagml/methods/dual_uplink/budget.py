"""A first guess of the power to spend, for objectives that need not spend it all.

The guess depends on the channels and not on the budget, unless that is smaller. So a budget that does not bind
changes neither where the search begins nor where it ends.
"""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from psagml.methods.dual_uplink import uplink
from psagml.methods.dual_uplink.powers import targets
from psagml.methods.dual_uplink.powers.state import TINY
from psagml.methods.dual_uplink.powers.utility import value_of
from psagml.methods.dual_uplink.tuning import TUNING
from psagml.methods.link import Link
from psagml.model.objectives import objective_of
from psagml.model.problem import Problem
from psagml.numerics.linalg import abs2, matmul

_SNRS = np.exp(np.arange(40, -14, -0.5))  # of the strongest stream, falling, so that a tie goes to more power


def _first_guess(link: Link) -> Array:
    """A share of the budget: `first_power` of the best if streams did not interfere, and the surface were random."""
    most = 1 / TUNING.first_power
    gains = matmul(abs2(link.H), (link.G_parts**2).sum(1)) / 2 + (0 if link.H_d is None else abs2(link.H_d).sum(1))
    gains = jnp.repeat(gains.reshape(link.users, -1).mean(1), link.streams) + TINY
    served, time = uplink.reachable(link), uplink.sharing(link)[1]
    needed = jnp.minimum(jnp.expm1(targets.minimum_rates(link, served)) / gains, most)

    def at(snr: Array) -> tuple[Array, Array]:
        powers = jnp.maximum(jnp.minimum(snr / gains.max(), most / link.columns), needed)
        value = value_of(link, served, jnp.log1p(gains * powers), (time * powers).sum())
        return -value if objective_of(link).minimises_power else value, powers.sum()

    values, shares = jax.vmap(at)(jnp.asarray(_SNRS, gains.dtype))
    return jnp.minimum(TUNING.first_power * shares[jnp.argmax(jnp.nan_to_num(values, nan=-np.inf))], 1)


def within_reach(problem: Problem, link: Link) -> tuple[Problem, Link, Array | float]:
    """The problem and its link without budget that is far beyond use, and the share of the rest to begin with."""
    if objective_of(link).spends_all:
        return problem, link, 1.0
    guess = _first_guess(link)
    kept = jnp.minimum(TUNING.largest_backoff * guess, 1)
    problem = dataclasses.replace(problem, power=problem.power * kept)
    return problem, Link.of(problem), guess / kept
