"""The paper's variables: a particle (φ, θ_t, θ_r), and the vector ξ that the refinement moves."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray

from psagml.methods.link import Link
from psagml.model.surfaces import energy_splitting
from psagml.numerics.linalg import abs2, gram, hermitian_inverse, matmul, peak, scale
from psagml.physics.precoders import at_full_power, collapsed, dual_directions, pseudo_inverse, zero_forcing
from psagml.physics.rates import bits_per_use

Xi = dict[str, Array]  # "surface": the split and both phases, (3N,); "precoder": a K × K matrix's parts, (2, K, K)

# W is normalised, so X's scale is free. At this size the LSTM's steps of about 0.05 are small corrections.
LARGEST_ENTRY = 10.0
FIRST_DIAGONAL = 5.0  # likewise for Y, with equal weights
_RIGHT_ANGLE = float(np.pi / 2)


def box(link: Link) -> Array:
    return jnp.asarray(np.repeat([np.pi / 2, 2 * np.pi, 2 * np.pi], link.elements), link.weights.dtype)


def random_particle(key: PRNGKeyArray, link: Link) -> Array:
    upper = box(link)
    return upper * jax.random.uniform(key, upper.shape, upper.dtype)


def particle_coefficients(particle: Array) -> Array:
    return energy_splitting(*jnp.split(particle, 3))


def particle_design(link: Link, particle: Array) -> tuple[Array, Array]:
    """The zero-forcing precoder and the coefficients."""
    v = particle_coefficients(particle)
    return zero_forcing(link.channel(v)), v


def fitness(link: Link, particle: Array) -> Array:
    A = link.channel(particle_coefficients(particle))
    if len(A) > A.shape[1]:
        return link.wsr(A, at_full_power(pseudo_inverse(A)))
    # Zero forcing gives each user that it serves the same SNR, 1 / tr (A Aᴴ)⁻¹, so W need not be formed.
    costs = jnp.diagonal(hermitian_inverse(gram(A))).real
    return jnp.sum(link.weights * (costs > 0)) * bits_per_use(1 / (costs.sum() + 1e-30))


def unbounded(particle: Array) -> Array:
    split, theta_t, theta_r = jnp.split(particle, 3)
    # The swarm clips to the box's faces, where the logit is infinite.
    share = jnp.clip(split / _RIGHT_ANGLE, 1e-4, 1 - 1e-4)
    return jnp.concatenate([jax.scipy.special.logit(share), theta_t, theta_r])


def _bounded(surface: Array) -> Array:
    split, theta_t, theta_r = jnp.split(surface, 3)
    return jnp.concatenate([_RIGHT_ANGLE * jax.nn.sigmoid(split), theta_t, theta_r])


def coefficients(surface: Array) -> Array:
    return particle_coefficients(_bounded(surface))


class Coordinates(NamedTuple):
    """How ξ stands for a design. The precoder is always W = Aᴴ X."""

    warm_start: Callable[[Link, Array], tuple[Xi, Array, Array]]  # from a particle: ξ, and the particle's own A and W
    coefficients: Callable[[Array], Array]  # v, from ξ's surface
    mixing: Callable[[Array, Array], Array]  # X, from A and ξ's matrix

    def precoder(self, A: Array, xi: Xi) -> Array:
        return collapsed(A, self.mixing(A, jax.lax.complex(*xi["precoder"])))

    def measure(self, link: Link, xi: Xi) -> tuple[Array, tuple[Array, Array]]:
        """The WSR, with the W and v that reach it."""
        v = self.coefficients(xi["surface"])
        A = link.channel(v)
        W = self.precoder(A, xi)
        return link.wsr(A, W), (W, v)

    def objective(self, link: Link, xi: Xi) -> Array:
        return self.measure(link, xi)[0]


def _at_zero_forcing(link: Link, particle: Array) -> tuple[Xi, Array, Array]:
    """X ∝ (A Aᴴ)⁻¹, so that the refinement begins at zero forcing."""
    surface = unbounded(particle)
    # ξ lies slightly off a particle on the box's face, so each has its own channel. One `vmap` compiles both once.
    angles = jnp.stack([particle, _bounded(surface)])
    A = jax.vmap(lambda row: link.channel(particle_coefficients(row)))(angles)
    sizes = jax.vmap(peak)(A)[:, None, None]
    own, moved = jax.vmap(pseudo_inverse)(scale(A, 1 / sizes))
    X = gram(scale(moved, 1 / peak(moved)).conj().T)
    xi = {"surface": surface, "precoder": jnp.stack([X.real, X.imag]) * (LARGEST_ENTRY / peak(X))}
    return xi, A[0], at_full_power(own)


def _at_diagonal(link: Link, particle: Array) -> tuple[Xi, Array, Array]:
    """Y is diagonal, and shares out the power by the weights."""
    A = link.channel(particle_coefficients(particle))
    Y = jnp.diag(FIRST_DIAGONAL * jnp.sqrt(len(A) * link.weights))
    return {"surface": particle, "precoder": jnp.stack([Y, jnp.zeros_like(Y)])}, A, zero_forcing(A)


def _following(A: Array, Y: Array) -> Array:
    """X = (A Aᴴ + Λ⁻¹)⁻¹ Y up to the scale of Y's entries, where Λ holds the shares of Y's columns in ‖Y‖².

    The nulls move with the surface, and none is spent on a user whose column has faded.
    """
    gains, columns = gram(A), abs2(Y).sum(0)
    shares = columns / (columns.sum() + 1e-30)
    # An entry off the diagonal leaks into a null. Measured against the noise, one step size suits it at any SNR.
    leak = jax.lax.rsqrt(1 + shares * jnp.diagonal(gains).real)
    return matmul(dual_directions(gains, shares), scale(Y, jnp.where(np.eye(len(Y), dtype=bool), 1, leak[:, None])))


PAPER = Coordinates(_at_zero_forcing, coefficients, lambda _, X: X)
# The split is a plain angle here: under the sigmoid, an element that the swarm left on the box's face cannot move.
FOLLOWING = Coordinates(_at_diagonal, particle_coefficients, _following)
