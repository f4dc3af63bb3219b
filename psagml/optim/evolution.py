"""Evolution strategies, for settings whose effect has no useful gradient."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import optax
from jaxtyping import Array, PRNGKeyArray


def evolve(
    key: PRNGKeyArray,
    trial: Callable[[PRNGKeyArray, Array], Array],
    start: Array,
    *,
    spread: Array,
    generations: int,
    pairs: int,
    step_size: float = 0.3,
) -> Array:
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
    optimizer = optax.adam(optax.cosine_decay_schedule(step_size, generations, 0.05), b1=0.7)

    @jax.jit
    def downhill(key: PRNGKeyArray, settings: Array) -> Array:
        def pair(key: PRNGKeyArray) -> Array:
            noise_key, trial_key = jax.random.split(key)
            noise = jax.random.normal(noise_key, settings.shape, settings.dtype)
            sides = jnp.stack([settings + spread * noise, settings - spread * noise])
            above, below = jax.vmap(trial, (None, 0))(trial_key, sides)
            return (below - above) * noise

        return jax.lax.map(pair, jax.random.split(key, pairs), batch_size=4).mean(0)

    settings, state = start, optimizer.init(start)
    for generation_key in jax.random.split(key, generations):
        update, state = optimizer.update(downhill(generation_key, settings), state)
        settings = settings + spread * jnp.asarray(update)
    return settings
