"""Stage 2: the beams that the base station sends, and the power that they take.

    antenna_power_m = Σ_j share_j |beams[m, j]|²        transmit_power = Σ_m antenna_power_m

A beam's share of the time is 1, except under time switching.
"""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from psagml.aliases import AnyArray, Metrics
from psagml.model.design import Design
from psagml.model.problem import Problem
from psagml.model.spaces import USER_POWER, Beams, Space
from psagml.numerics.linalg import abs2


def further_beams(spaces: dict[str, Space]) -> dict[str, Beams]:
    """The variables that are beams, in the order in which their columns follow those of W."""
    return {name: space for name, space in spaces.items() if isinstance(space, Beams)}


def with_beams(spaces: dict[str, Space], design: Design) -> Design:
    """The design with its `beams` filled in: W, and then the columns of each `Beams` variable."""
    further = [design.variables[name].reshape(len(design.W), -1) for name in further_beams(spaces)]
    beams = jnp.concatenate([design.W, *further], axis=1) if further else design.W
    return dataclasses.replace(design, beams=beams)


class FurtherColumns(NamedTuple):
    """Where the further beams are among the columns of `Design.beams`."""

    cancelled: dict[str, slice]  # of each variable that the users decode and remove
    noisy: Int[np.ndarray, " columns"]  # of all the others, which the users hear as noise


def further_columns(problem: Problem, spaces: dict[str, Space]) -> FurtherColumns:
    cancelled, first = {}, problem.columns
    noisy: list[int] = []
    for name, space in further_beams(spaces).items():
        if space.cancelled:
            cancelled[name] = slice(first, first + space.columns)
        else:
            noisy.extend(range(first, first + space.columns))
        first += space.columns
    return FurtherColumns(cancelled, np.array(noisy, int))


def time_shares(problem: Problem, design: Design) -> Float[Array, " K"]:
    """The share of the time in which each user is served."""
    if problem.surface.frees_time_share:
        share_t = design.variables["time_share"]
        return jnp.where(np.arange(problem.users) < problem.users_t, share_t, 1 - share_t)
    _, shares = problem.surface.sharing(problem.users_t, problem.users)
    return jnp.asarray(shares, problem.weights.dtype)


def transmit_metrics(problem: Problem, design: Design) -> Metrics:
    """`antenna_power` and `transmit_power`, averaged over the time, in the problem's unit of power."""
    if problem.is_uplink:  # the base station's antennas send nothing
        return {"transmit_power": design.variables[USER_POWER].sum()}
    powers = abs2(design.beams)
    if problem.surface.time_share is not None:
        powers *= jnp.repeat(time_shares(problem, design), problem.user_streams)[None]
    return {"antenna_power": powers.sum(1), "transmit_power": powers.sum()}


def slot_powers(problem: Problem, W: AnyArray) -> list[Float[AnyArray, "*batch"]]:
    """The power of the users' beams in each time slot, in NumPy or JAX. Without time switching there is one slot."""
    slots = problem.surface.slots(problem.users_t * problem.user_streams, problem.columns)
    return [abs2(W[..., columns]).sum((-2, -1)) for columns, _ in slots]
