"""Small optax transformations to chain after an update rule."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import optax
from jaxtyping import Array


def for_blocks(rules: dict[str, optax.GradientTransformation]) -> optax.GradientTransformation:
    """Give each entry of a dict of coordinates its own rule."""

    def init(point: Any) -> dict[str, Any]:
        return {name: rule.init(point[name]) for name, rule in rules.items()}

    def update(gradient: Any, state: Any, point: Any = None) -> tuple[Any, Any]:
        steps = {name: rule.update(gradient[name], state[name], point[name]) for name, rule in rules.items()}
        return {name: step[0] for name, step in steps.items()}, {name: step[1] for name, step in steps.items()}

    return optax.GradientTransformation(init, update)


def unit_columns(vectors: Array) -> Array:
    return vectors * jax.lax.rsqrt(functools.reduce(jnp.add, vectors**2) + 1e-30)[None]


def stay_on_spheres() -> optax.GradientTransformation:
    """Shorten each step so that every column of the point stays a unit vector."""
    return optax.stateless(lambda update, point: unit_columns(point + update) - point)


def limit_speed(limit: optax.Schedule) -> optax.GradientTransformation:
    """Softly bound each coordinate's step by `limit(count)`."""

    def update(step: Any, count: Any, point: Any = None) -> tuple[Any, Any]:
        bound = jnp.asarray(limit(count), step.dtype)
        return bound * jnp.tanh(step / bound), count + 1

    return optax.GradientTransformation(lambda _: jnp.zeros((), jnp.int32), update)


def to_unit_rms() -> optax.GradientTransformation:
    """Divide an array by its root mean square, whatever its scale. Zeros stay zeros."""

    def normalised(gradient: Array, _: Any) -> Array:
        largest = jnp.abs(gradient).max()
        gradient = gradient / jnp.where(largest > 0, largest, 1)
        return gradient * jax.lax.rsqrt(jnp.mean(gradient**2) + 1e-30)

    return optax.stateless(normalised)


def fade_out(steps: Array | int) -> optax.GradientTransformation:
    """Scale step t by (1 - t / steps)²."""
    return optax.scale_by_schedule(lambda count: jnp.maximum(1 - count / jnp.maximum(steps, 1), 0) ** 2)
