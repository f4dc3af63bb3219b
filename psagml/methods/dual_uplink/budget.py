"""A first guess of the power to spend, for objectives that need not spend it all.

The guess depends on the channels and not on the budget, unless that is smaller. So a budget that does not bind
changes neither where the search begins nor where it ends.
"""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from psagml.methods.dual_uplink import uplink
from psagml.methods.dual_uplink.powers import targets
from psagml.methods.dual_uplink.powers.utility import objective_value
from psagml.methods.dual_uplink.tuning import TUNING
from psagml.methods.link import Link
from psagml.model.objectives import objective_of
from psagml.model.problem import Problem
from psagml.numerics.linalg import abs2, matmul

# The strongest stream's SNRs that are tried, from 174 dB to -59 dB. They fall, so that a tie goes to more power.
_TRIAL_SNRS = np.exp(np.arange(40, -14, -0.5))


def _mean_gains(link: Link) -> Float[Array, " S"]:
    """Each stream's mean channel gain under a random surface, which sends half of its energy to each side."""
    direct = 0 if link.H_d is None else abs2(link.H_d).sum(1)
    of_rows = matmul(abs2(link.H), (link.G_parts**2).sum(1)) / 2 + direct
    return jnp.repeat(of_rows.reshape(link.users, -1).mean(1), link.streams) + uplink.TINY


def _first_guess(link: Link) -> Float[Array, ""]:
    """The share of the budget with which to begin.

    It is `TUNING.first_power` times the power that would be best if the streams did not interfere and the surface were
    random, and at most 1.
    """
    most = 1 / TUNING.first_power  # any more would give the whole budget all the same
    gains, served = _mean_gains(link), uplink.reachable(link)
    needed = jnp.minimum(jnp.expm1(targets.minimum_rates(link, served)) / gains, most)

    def merit_and_power(snr: Array) -> tuple[Array, Array]:
        """The objective, signed so that more is better, and the total power, at this SNR of the strongest stream."""
        powers = jnp.maximum(jnp.minimum(snr / gains.max(), most / link.columns), needed)
        value = objective_value(link, served, jnp.log1p(gains * powers), (uplink.time_shares(link) * powers).sum())
        merit = -value if objective_of(link).minimises_power else value
        return merit, powers.sum()

    merits, powers = jax.vmap(merit_and_power)(jnp.asarray(_TRIAL_SNRS, gains.dtype))
    best = jnp.argmax(jnp.nan_to_num(merits, nan=-np.inf))
    return jnp.minimum(TUNING.first_power * powers[best], 1)


def within_reach(problem: Problem, link: Link) -> tuple[Problem, Link, Array | float]:
    """The problem and its link with the budget cut to what can be of use, and the share of that to begin with.

    The budget becomes at most `TUNING.largest_backoff` times the first guess. An objective that spends all keeps all.
    """
    if objective_of(link).spends_all:
        return problem, link, 1.0
    guess = _first_guess(link)
    kept_share = jnp.minimum(TUNING.largest_backoff * guess, 1)
    problem = dataclasses.replace(problem, power=problem.power * kept_share)
    return problem, Link.of(problem), guess / kept_share
