"""The loops that every iterative method shares."""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import optax
from jaxtyping import Array

Tree = TypeVar("Tree")
PATIENCE = 5  # one small change can be a refused step or the turn of an oscillation


class Ascent(NamedTuple):
    best: Any
    value: Array
    history: Array  # the value at the start and after each step


def select(condition: Array, if_true: Tree, if_false: Tree) -> Tree:
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), if_true, if_false)


def finite_or_zero(tree: Tree) -> Tree:
    return jax.tree.map(lambda leaf: jnp.where(jnp.isfinite(leaf), leaf, 0), tree)


@jax.named_scope("update_rule")
def step_up(rule: optax.GradientTransformation, gradient: Any, point: Any, state: Any) -> tuple[Any, Any]:
    """One step uphill with a rule that, like all of optax, goes downhill."""
    updates, state = rule.update(jax.tree.map(jnp.negative, finite_or_zero(gradient)), state, point)
    return optax.apply_updates(point, updates), state


def ascend(objective: Callable[[Any], Array], start: Any, rule: optax.GradientTransformation, steps: int) -> Ascent:
    """Take `steps` gradient steps and keep the best iterate. A NaN is never the best."""

    def step(carry: tuple[Any, ...], _: None) -> tuple[tuple[Any, ...], Array]:
        point, state, best, best_value = carry
        value, gradient = jax.named_call(jax.value_and_grad(objective), name="gradient")(point)
        best, best_value = select(value > best_value, (point, value), (best, best_value))
        return (*step_up(rule, gradient, point, state), best, best_value), value

    # One more pass scores the last iterate. Its step is dropped, which is cheaper than compiling the objective twice.
    lowest = jnp.array(-jnp.inf, jax.tree.leaves(start)[0].dtype)
    (_, _, best, value), history = jax.lax.scan(step, (start, rule.init(start), start, lowest), length=steps + 1)
    return Ascent(best, value, history)


def follow(
    objective: Callable[[Any, Array], Array], start: Tree, rule: optax.GradientTransformation, steps: int
) -> Tree:
    """The last iterate of an ascent on `objective(point, step)`, whose changing values cannot be compared."""

    def step(index: Array, carry: tuple[Any, Any]) -> tuple[Any, Any]:
        return step_up(rule, jax.grad(objective)(carry[0], index), *carry)

    return jax.lax.fori_loop(0, steps, step, (start, rule.init(start)))[0]


def iterate_until(
    update: Callable[[Any], tuple[Any, Array]], start: Any, value: Array, tolerance: float, limit: int
) -> tuple[Ascent, Array]:
    """Repeat `update` until `PATIENCE` changes running are within the relative `tolerance`, and keep the best state.

    Also returns whether that happened within `limit` iterations. The history repeats its last value from there on.
    """

    def unfinished(carry: tuple[Any, ...]) -> Array:
        count, calm, *_ = carry
        return (count < limit) & (calm < PATIENCE)

    def iterate(carry: tuple[Any, ...]) -> tuple[Any, ...]:
        count, calm, state, previous, (best, best_value, history) = carry
        state, value = update(state)
        best, best_value = select(value > best_value, (state, value), (best, best_value))
        calm = jnp.where(jnp.abs(value - previous) <= tolerance * jnp.abs(value), calm + 1, 0)
        return count + 1, calm, state, value, Ascent(best, best_value, history.at[count + 1].set(value))

    first = (jnp.array(0), jnp.array(0), start, value, Ascent(start, value, jnp.full(limit + 1, value)))
    count, calm, _, last, run = jax.lax.while_loop(unfinished, iterate, first)
    return run._replace(history=jnp.where(jnp.arange(limit + 1) <= count, run.history, last)), calm >= PATIENCE
