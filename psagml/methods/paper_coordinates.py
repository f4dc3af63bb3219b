"""The paper's variables: a particle (φ, θ_t, θ_r), and the vector ξ that the refinement moves."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray

from psagml.model.linalg import gram, hermitian_inverse, peak
from psagml.model.link import Link
from psagml.model.precoders import at_full_power, collapsed, pseudo_inverse, zero_forcing
from psagml.model.rates import bits_per_use
from psagml.model.surfaces import energy_splitting

Xi = dict[str, Array]  # "surface": the unbounded split and both phases, (3N,); "precoder": Re X and Im X, (2, K, K)

# W is normalised, so X's scale is free. At this size the LSTM's steps of about 0.05 are small corrections.
LARGEST_ENTRY = 10.0
_RIGHT_ANGLE = float(np.pi / 2)


def box(link: Link) -> Array:
    return jnp.asarray(np.repeat([np.pi / 2, 2 * np.pi, 2 * np.pi], link.elements), link.weights.dtype)


def random_particle(key: PRNGKeyArray, link: Link) -> Array:
    upper = box(link)
    return upper * jax.random.uniform(key, upper.shape, upper.dtype)


def particle_design(link: Link, particle: Array) -> tuple[Array, Array]:
    """The zero-forcing precoder and the coefficients."""
    v = energy_splitting(*jnp.split(particle, 3))
    return zero_forcing(link.channel(v)), v


def fitness(link: Link, particle: Array) -> Array:
    A = link.channel(energy_splitting(*jnp.split(particle, 3)))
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


def coefficients(surface: Array) -> Array:
    split, theta_t, theta_r = jnp.split(surface, 3)
    return energy_splitting(_RIGHT_ANGLE * jax.nn.sigmoid(split), theta_t, theta_r)


def warm_start(link: Link, particle: Array) -> Xi:
    """ξ for a particle, with X ∝ (A Aᴴ)⁻¹, so that the refinement begins at zero forcing."""
    surface = unbounded(particle)
    X = gram(pseudo_inverse(link.channel(coefficients(surface))).conj().T)
    return {"surface": surface, "precoder": jnp.stack([X.real, X.imag]) * (LARGEST_ENTRY / peak(X))}


def xi_design(link: Link, xi: Xi) -> tuple[Array, Array]:
    v = coefficients(xi["surface"])
    return collapsed(link.channel(v), jax.lax.complex(*xi["precoder"])), v


def objective(link: Link, xi: Xi) -> Array:
    A = link.channel(coefficients(xi["surface"]))  # not through `xi_design`, which would differentiate it twice
    return link.wsr(A, collapsed(A, jax.lax.complex(*xi["precoder"])))
