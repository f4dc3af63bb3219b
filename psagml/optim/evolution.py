"""Evolution strategies, for settings whose effect has no useful gradient."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import optax
from jaxtyping import Array, Float, PRNGKeyArray

_LAST_STEP_SHARE = 0.05  # of the first step
_BETA1 = 0.7  # a short memory, since there are few generations
_PAIRS_AT_ONCE = 4  # bounds the memory of the trials


def evolve(
    key: PRNGKeyArray,
    trial: Callable[[PRNGKeyArray, Array], Array],
    start: Float[Array, "*shape"],
    *,
    spread: Float[Array, "*shape"],
    generations: int,
    pairs: int,
    step_size: float = 0.3,
) -> Float[Array, "*shape"]:
    """Settings that raise the mean of `trial(key, settings)`, by Adam on a gradient from mirrored perturbations.

    Args:
        key: A JAX random key.
        trial: One noisy measurement. Both sides of a pair get the same key, so that their luck cancels.
        start: The first settings.
        spread: The standard deviation of the perturbations, of the settings' shape.
        generations: Updates of the settings.
        pairs: Mirrored pairs in each.
        step_size: Adam's first step, in units of `spread`. It decays along a cosine.
    """
    optimizer = optax.adam(optax.cosine_decay_schedule(step_size, generations, _LAST_STEP_SHARE), b1=_BETA1)

    @jax.jit
    def downhill(key: PRNGKeyArray, settings: Array) -> Array:
        def estimate_of_pair(key: PRNGKeyArray) -> Array:
            noise_key, trial_key = jax.random.split(key)
            noise = jax.random.normal(noise_key, settings.shape, settings.dtype)
            sides = jnp.stack([settings + spread * noise, settings - spread * noise])
            above, below = jax.vmap(trial, (None, 0))(trial_key, sides)
            return (below - above) * noise

        return jax.lax.map(estimate_of_pair, jax.random.split(key, pairs), batch_size=_PAIRS_AT_ONCE).mean(0)

    settings, state = start, optimizer.init(start)
    for generation_key in jax.random.split(key, generations):
        update, state = optimizer.update(downhill(generation_key, settings), state)
        settings = settings + spread * jnp.asarray(update)
    return settings
