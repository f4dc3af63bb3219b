"""Stage 1: the composite channel from the base station's antennas to each receiver.

A receiver whose row from the surface is h, and whose direct row is d, has the composite row

    a = (h ∘ v) G + d

where v holds, for each element, the coefficient of the side from which the receiver sees it. This is the plain form of
the formula. The searches have tuned copies, which the tests hold to it.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Complex, Num

from psagml.aliases import AnyArray, ArrayModule
from psagml.model.precision import in_native_format
from psagml.model.problem import Problem
from psagml.model.shapes import check_shapes
from psagml.numerics.linalg import matmul


class Receivers(NamedTuple):
    """The channels to some receiving antennas, a row for each. In NumPy they may have an axis of realizations.

    Attributes:
        H: The rows from the surface.
        reflects: Whether each element reaches each row by reflection. One column may stand for all elements.
        direct: The rows from the base station, or None if there is no direct link.
    """

    H: Complex[AnyArray, "*batch rows N"]
    reflects: Bool[AnyArray, "*batch rows #N"]
    direct: Complex[AnyArray, "*batch rows Nt"] | None

    def coefficients(self, v_t: AnyArray, v_r: AnyArray) -> AnyArray:
        """Beside each entry of H, the coefficient of the side from which that row sees that element."""
        xp = np if isinstance(v_t, np.ndarray) else jnp
        return xp.where(self.reflects, v_r[..., None, :], v_t[..., None, :])

    def through_surface(self, v_t: AnyArray, v_r: AnyArray) -> AnyArray:
        """The rows h ∘ v, (rows, N): from each element's input to each receiver."""
        return self.H * self.coefficients(v_t, v_r)

    def channel(self, G: AnyArray, v_t: AnyArray, v_r: AnyArray) -> Num[Array, "rows Nt"]:
        """The composite rows (h ∘ v) G + d."""
        A = matmul(self.through_surface(v_t, v_r), G)
        return A if self.direct is None else A + self.direct


def users_of(problem: Problem, xp: ArrayModule = jnp) -> Receivers:
    """The users' antennas, those on the transmission side first."""
    if problem.reflects is None:
        reflects = (np.arange(problem.rows) >= problem.rows_t)[:, None]
    else:
        reflects = xp.repeat(xp.asarray(problem.reflects, bool), problem.user_antennas, -2)
    return Receivers(xp.concatenate([problem.H_t, problem.H_r], -2), reflects, problem.H_d)


def listeners_of(problem: Problem) -> Receivers:
    """The listeners, those on the transmission side first."""
    sides = [side for side in (problem.L_t, problem.L_r) if side is not None]
    rows = jnp.concatenate(sides) if sides else jnp.zeros((problem.listeners, problem.elements), np.complex64)
    if problem.listener_reflects is None:
        reflects = (np.arange(problem.listeners) >= problem.listeners_t)[:, None]
    else:
        reflects = problem.listener_reflects != 0
    return Receivers(rows, reflects, problem.L_d)


def receivers_of(problem: Problem) -> Receivers:
    """The users' antennas, and then the listeners."""
    if not problem.listeners:
        return users_of(problem)
    groups = users_of(problem), listeners_of(problem)
    # Sides that are known while tracing stay in NumPy, so that XLA can fold the choice between v_t and v_r away.
    xp: ArrayModule = np if all(isinstance(group.reflects, np.ndarray) for group in groups) else jnp
    width = max(group.reflects.shape[1] for group in groups)
    reflects = xp.concatenate([xp.broadcast_to(group.reflects, (len(group.H), width)) for group in groups])
    direct = None
    if any(group.direct is not None for group in groups):
        direct = jnp.concatenate([_direct_or_zero(group, problem.antennas) for group in groups])
    return Receivers(jnp.concatenate([group.H for group in groups]), reflects, direct)


def _direct_or_zero(receivers: Receivers, antennas: int) -> Num[Array, "rows Nt"]:
    if receivers.direct is None:
        return jnp.zeros((len(receivers.H), antennas), receivers.H.dtype)
    return receivers.direct


def composite_channel(problem: Problem, v_t: AnyArray, v_r: AnyArray, listeners: bool = False) -> Array:
    """The channel from the base station's antennas to the users', through the surface and directly::

        A = [H_t diag(v_t) G; H_r diag(v_r) G] + H_d

    Args:
        problem: One realization.
        v_t: The transmission coefficients, (N,).
        v_r: The reflection coefficients, (N,).
        listeners: Give the listeners' channel instead, from L_t, L_r and L_d.

    Returns:
        A complex array in the problem's own units, (K, Nt), with a row for each user's antenna. For the listeners it
        is (E, Nt).

    Example:
        >>> import numpy as np, psagml
        >>> problem = psagml.Problem(G=np.ones((4, 2)), H_t=np.ones((1, 4)), H_r=np.ones((1, 4)))
        >>> psagml.composite_channel(problem, v_t=np.ones(4), v_r=np.zeros(4)).tolist()
        [[4.0, 4.0], [0.0, 0.0]]
    """
    check_shapes(problem)
    problem, v_t, v_r = jax.tree.map(in_native_format, (problem, v_t, v_r))
    receivers = listeners_of(problem) if listeners else users_of(problem)
    return receivers.channel(problem.G, jnp.asarray(v_t), jnp.asarray(v_r))
