"""The variables of the PSA-GML paper, and how they stand for a design.

The swarm moves a *particle* (φ, θ_t, θ_r), equation (18), whose 3N angles give the coefficients::

    v_t = cos(φ) exp(j θ_t),    v_r = sin(φ) exp(j θ_r)

The refinement moves ξ, equation (24), which is a dict of two blocks::

    "surface"    (3N,)       the same angles, with φ made unbounded by equation (17)
    "precoder"   (2, K, K)   the real and the imaginary part of X, where W = Aᴴ X by equation (15)
"""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float, PRNGKeyArray

from psagml.methods.link import Link
from psagml.model.surfaces import energy_splitting
from psagml.numerics.linalg import abs2, gram, hermitian_inverse, matmul, peak, scale
from psagml.physics.precoders import at_full_power, collapsed, dual_directions, pseudo_inverse, zero_forcing
from psagml.physics.rates import bits_per_use

Xi: TypeAlias = dict[str, Array]
Angles: TypeAlias = Float[Array, " angles"]  # 3N of them

# W is normalised, so X's scale is free. At this size the LSTM's steps of about 0.05 are small corrections.
_LARGEST_ENTRY = 10.0
_FIRST_DIAGONAL = 5.0  # likewise for the Y of `FOLLOWING`, with equal weights
_RIGHT_ANGLE = float(np.pi / 2)
_OFF_THE_FACE = 1e-4  # the swarm clips φ to the box's faces, where its logit would be infinite
_TINY = 1e-30  # against 0 / 0


# Particles


def box(link: Link) -> Angles:
    """The upper bounds of a particle's angles. The lower ones are 0."""
    return jnp.asarray(np.repeat([np.pi / 2, 2 * np.pi, 2 * np.pi], link.elements), link.weights.dtype)


def random_particle(key: PRNGKeyArray, link: Link) -> Angles:
    upper = box(link)
    return upper * jax.random.uniform(key, upper.shape, upper.dtype)


def particle_coefficients(particle: Angles) -> Complex[Array, "2 N"]:
    return energy_splitting(*jnp.split(particle, 3))


def particle_design(link: Link, particle: Angles) -> tuple[Complex[Array, "Nt K"], Complex[Array, "2 N"]]:
    """The particle's zero-forcing precoder, equation (14), and its coefficients."""
    v = particle_coefficients(particle)
    return zero_forcing(link.channel(v)), v


def fitness(link: Link, particle: Angles) -> Float[Array, ""]:
    """The WSR of the particle's design, equation (19)."""
    A = link.channel(particle_coefficients(particle))
    if link.rows > link.antennas:
        return link.wsr(A, at_full_power(pseudo_inverse(A)))
    # Zero forcing gives each user that it serves the same SNR, 1 / tr (A Aᴴ)⁻¹, so W need not be formed.
    power_costs = jnp.diagonal(hermitian_inverse(gram(A))).real
    return jnp.sum(link.weights * (power_costs > 0)) * bits_per_use(1 / (power_costs.sum() + _TINY))


# The surface's block of ξ


def unbounded(particle: Angles) -> Angles:
    """The particle as the surface's block of ξ, by the inverse of equation (17)."""
    split, theta_t, theta_r = jnp.split(particle, 3)
    share = jnp.clip(split / _RIGHT_ANGLE, _OFF_THE_FACE, 1 - _OFF_THE_FACE)
    return jnp.concatenate([jax.scipy.special.logit(share), theta_t, theta_r])


def _bounded(surface: Angles) -> Angles:
    split, theta_t, theta_r = jnp.split(surface, 3)
    return jnp.concatenate([_RIGHT_ANGLE * jax.nn.sigmoid(split), theta_t, theta_r])


def coefficients(surface: Angles) -> Complex[Array, "2 N"]:
    """`v_t` above `v_r`, from the surface's block of ξ."""
    return particle_coefficients(_bounded(surface))


# Two ways in which ξ stands for a design


class WarmStart(NamedTuple):
    """Where the refinement begins, with the composite channel and the precoder of the particle itself."""

    xi: Xi
    A: Complex[Array, "K Nt"]
    W: Complex[Array, "Nt K"]


class Coordinates(NamedTuple):
    """How ξ stands for a design. The precoder is always W = Aᴴ X, scaled to the budget."""

    warm_start: Callable[[Link, Array], WarmStart]  # from a particle
    coefficients: Callable[[Array], Array]  # v, from the surface's block
    mixing: Callable[[Array, Array], Array]  # X, from A and the precoder's block

    def precoder(self, A: Complex[Array, "K Nt"], xi: Xi) -> Complex[Array, "Nt K"]:
        return collapsed(A, self.mixing(A, jax.lax.complex(*xi["precoder"])))

    def measure(self, link: Link, xi: Xi) -> tuple[Float[Array, ""], tuple[Array, Array]]:
        """The WSR, with the W and v that reach it."""
        v = self.coefficients(xi["surface"])
        A = link.channel(v)
        W = self.precoder(A, xi)
        return link.wsr(A, W), (W, v)

    def objective(self, link: Link, xi: Xi) -> Float[Array, ""]:
        """The WSR, which is the paper's R(ξ)."""
        return self.measure(link, xi)[0]


def _start_at_zero_forcing(link: Link, particle: Angles) -> WarmStart:
    """The paper's warm start, X ∝ (A Aᴴ)⁻¹."""
    surface = unbounded(particle)
    # ξ lies slightly off a particle on the box's face, so each has its own channel. One `vmap` compiles both once.
    both = jnp.stack([particle, _bounded(surface)])
    channels = jax.vmap(lambda angles: link.channel(particle_coefficients(angles)))(both)
    sizes = jax.vmap(peak)(channels)[:, None, None]
    inverse_at_particle, inverse_at_xi = jax.vmap(pseudo_inverse)(scale(channels, 1 / sizes))
    X = gram(scale(inverse_at_xi, 1 / peak(inverse_at_xi)).conj().T)
    xi = {"surface": surface, "precoder": jnp.stack([X.real, X.imag]) * (_LARGEST_ENTRY / peak(X))}
    return WarmStart(xi, channels[0], at_full_power(inverse_at_particle))


def _start_at_diagonal(link: Link, particle: Angles) -> WarmStart:
    """A diagonal Y, which shares out the power by the weights."""
    A = link.channel(particle_coefficients(particle))
    Y = jnp.diag(_FIRST_DIAGONAL * jnp.sqrt(len(A) * link.weights))
    return WarmStart({"surface": particle, "precoder": jnp.stack([Y, jnp.zeros_like(Y)])}, A, zero_forcing(A))


def _following_the_surface(A: Complex[Array, "K Nt"], Y: Complex[Array, "K K"]) -> Complex[Array, "K K"]:
    """X = (A Aᴴ + Λ⁻¹)⁻¹ Y up to the scale of Y's entries, where Λ holds the shares of Y's columns in ‖Y‖².

    The nulls move with the surface, and none is spent on a user whose column has faded.
    """
    gains = gram(A)
    column_powers = abs2(Y).sum(0)
    shares = column_powers / (column_powers.sum() + _TINY)
    # An entry off the diagonal leaks into a null. Measured against the noise, one step size suits it at any SNR.
    leak_scales = jax.lax.rsqrt(1 + shares * jnp.diagonal(gains).real)
    scaled_Y = scale(Y, jnp.where(np.eye(len(Y), dtype=bool), 1, leak_scales[:, None]))
    return matmul(dual_directions(gains, shares), scaled_Y)


# The paper's own, in which the precoder's block is X itself.
PAPER = Coordinates(_start_at_zero_forcing, coefficients, lambda A, X: X)
# Those of `PsaGmlPlus`. φ is a plain angle here: under the sigmoid, an element on the box's face cannot move.
FOLLOWING = Coordinates(_start_at_diagonal, particle_coefficients, _following_the_surface)
