"""The loops that every iterative method shares."""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import optax
from jaxtyping import Array

Tree = TypeVar("Tree")
PATIENCE = 100  # a crawl along a ridge, or the way off a plateau, can look like rest for dozens of iterations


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


def improve(
    measure: Callable[[Any], tuple[Array, Any]],
    start: Any,
    rule: optax.GradientTransformation,
    steps: int,
    incumbent: tuple[Array, Any],
    uphill: Callable[[Any], Any] | None = None,
) -> Ascent:
    """Take `steps` gradient steps on `measure(point) -> (value, outcome)`, and keep the best outcome.

    That is the incumbent's, unless an iterate beats its value. A NaN is never the best. If `uphill(point)` is given,
    the rule is fed that in place of the gradient.
    """

    def step(carry: tuple[Any, ...], _: None) -> tuple[tuple[Any, ...], Array]:
        point, state, best = carry
        with jax.named_scope("gradient"):
            if uphill is None:
                found, gradient = jax.value_and_grad(measure, has_aux=True)(point)
            else:
                found, gradient = measure(point), uphill(point)
        return (*step_up(rule, gradient, point, state), select(found[0] > best[0], found, best)), found[0]

    # One more pass scores the last iterate. Its step is dropped, which is cheaper than compiling the objective twice.
    (_, _, (value, best)), history = jax.lax.scan(step, (start, rule.init(start), incumbent), length=steps + 1)
    return Ascent(best, value, history)


def ascend(
    objective: Callable[[Any], Array],
    start: Any,
    rule: optax.GradientTransformation,
    steps: int,
    uphill: Callable[[Any], Any] | None = None,
) -> Ascent:
    """Take `steps` gradient steps and keep the best iterate."""
    lowest = jnp.array(-jnp.inf, jax.tree.leaves(start)[0].dtype)
    return improve(lambda point: (objective(point), point), start, rule, steps, (lowest, start), uphill)


def iterate_until(
    visit: Callable[[Any], tuple[Any, Array, Any]], start: Any, blank: Any, tolerance: float, limit: int
) -> tuple[Ascent, Array]:
    """Repeat `visit(state) -> (the next state, this one's value, its outcome)`, and keep the best outcome.

    It stops once the value has stayed within the relative `tolerance` of one level for `PATIENCE` iterations, and also
    returns whether that happened within `limit`. The history repeats its last value from there on. `blank` has an
    outcome's shapes.
    """

    def unfinished(carry: tuple[Any, ...]) -> Array:
        count, calm, *_ = carry
        return (count <= limit) & (calm < PATIENCE)

    def iterate(carry: tuple[Any, ...]) -> tuple[Any, ...]:
        count, calm, level, state, (best, best_value, history) = carry
        state, value, outcome = visit(state)
        best, best_value = select(value > best_value, (outcome, value), (best, best_value))
        stays = jnp.abs(value - level) <= tolerance * jnp.abs(value)
        run = Ascent(best, best_value, history.at[count].set(value))
        return count + 1, jnp.where(stays, calm + 1, 0), jnp.where(stays, level, value), state, run

    lowest = jnp.array(-jnp.inf, jax.tree.leaves(start)[0].real.dtype)
    first = (jnp.array(0), jnp.array(0), lowest, start, Ascent(blank, lowest, jnp.full(limit + 1, lowest)))
    count, calm, _, _, run = jax.lax.while_loop(unfinished, iterate, first)
    history = jnp.where(jnp.arange(limit + 1) < count, run.history, run.history[count - 1])
    return run._replace(history=history), calm >= PATIENCE
