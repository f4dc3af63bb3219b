"""The loops that every iterative method shares. They maximise."""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import optax
from jaxtyping import Array, Bool, Float

from psagml.aliases import PyTree

Tree = TypeVar("Tree")

PATIENCE = 100  # a crawl along a ridge, or the way off a plateau, can look like rest for dozens of iterations


class Ascent(NamedTuple):
    """The result of a run."""

    best: PyTree  # the best iterate, or what was kept of it
    value: Float[Array, ""]  # its value
    history: Float[Array, " steps+1"]  # the value at the start and after each step


def select(condition: Array | bool, if_true: Tree, if_false: Tree) -> Tree:
    """`jnp.where`, for two trees of the same structure."""
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), if_true, if_false)


def finite_or_zero(tree: Tree) -> Tree:
    """The tree, with 0 in place of every NaN and infinity."""
    return jax.tree.map(lambda leaf: jnp.where(jnp.isfinite(leaf), leaf, 0), tree)


@jax.named_scope("update_rule")
def step_up(
    rule: optax.GradientTransformation, gradient: PyTree, point: PyTree, state: PyTree
) -> tuple[PyTree, PyTree]:
    """The point and the rule's state after one step uphill. The rule itself, like all of optax, goes downhill."""
    updates, state = rule.update(jax.tree.map(jnp.negative, finite_or_zero(gradient)), state, point)
    return optax.apply_updates(point, updates), state


def improve(
    measure: Callable[[PyTree], tuple[Array, PyTree]],
    start: PyTree,
    rule: optax.GradientTransformation,
    steps: int,
    incumbent: tuple[Array, PyTree],
    uphill: Callable[[PyTree], PyTree] | None = None,
) -> Ascent:
    """Take gradient steps, and return the best outcome that was met. A NaN is never the best.

    Args:
        measure: From a point to its value, and to the outcome that is kept if that value is the best.
        start: The first point.
        rule: Any optax optimizer.
        steps: How many steps to take.
        incumbent: A value and its outcome, which stand unless an iterate beats them.
        uphill: From a point to what the rule is fed, if that is not the value's gradient.
    """

    def step(carry: tuple[PyTree, PyTree, PyTree], _: None) -> tuple[tuple[PyTree, PyTree, PyTree], Array]:
        point, state, (best_value, best_outcome) = carry
        with jax.named_scope("gradient"):
            if uphill is None:
                (value, outcome), gradient = jax.value_and_grad(measure, has_aux=True)(point)
            else:
                (value, outcome), gradient = measure(point), uphill(point)
        point, state = step_up(rule, gradient, point, state)
        best = select(value > best_value, (value, outcome), (best_value, best_outcome))
        return (point, state, best), value

    # One more pass scores the last iterate. Its step is dropped, which is cheaper than compiling the objective twice.
    (_, _, (value, best)), history = jax.lax.scan(step, (start, rule.init(start), incumbent), length=steps + 1)
    return Ascent(best, value, history)


def ascend(
    objective: Callable[[PyTree], Array],
    start: PyTree,
    rule: optax.GradientTransformation,
    steps: int,
    uphill: Callable[[PyTree], PyTree] | None = None,
) -> Ascent:
    """Take `steps` gradient steps on the objective, and return the best iterate. `uphill` is as for `improve`."""
    lowest = jnp.array(-jnp.inf, jax.tree.leaves(start)[0].dtype)
    return improve(lambda point: (objective(point), point), start, rule, steps, (lowest, start), uphill)


class _Iteration(NamedTuple):
    taken: Array
    calm_count: Array  # iterations for which the value has stayed near `level`
    level: Array
    state: PyTree
    run: Ascent


def iterate_until(
    visit: Callable[[PyTree], tuple[PyTree, Array, PyTree]], start: PyTree, blank: PyTree, tolerance: float, limit: int
) -> tuple[Ascent, Bool[Array, ""]]:
    """Iterate until the value comes to rest, and return the best outcome and whether it did come to rest.

    Args:
        visit: From a state to the next state, this one's value, and this one's outcome.
        start: The first state.
        blank: Anything with an outcome's shapes and types.
        tolerance: The value is at rest once it has stayed within this share of one level for `PATIENCE` iterations.
        limit: The most iterations. The history has an entry for each, and repeats its last value after a stop.
    """

    def is_unfinished(now: _Iteration) -> Array:
        return (now.taken <= limit) & (now.calm_count < PATIENCE)

    def iterate(now: _Iteration) -> _Iteration:
        state, value, outcome = visit(now.state)
        best, best_value = select(value > now.run.value, (outcome, value), (now.run.best, now.run.value))
        stays = jnp.abs(value - now.level) <= tolerance * jnp.abs(value)
        return _Iteration(
            taken=now.taken + 1,
            calm_count=jnp.where(stays, now.calm_count + 1, 0),
            level=jnp.where(stays, now.level, value),
            state=state,
            run=Ascent(best, best_value, now.run.history.at[now.taken].set(value)),
        )

    lowest = jnp.array(-jnp.inf, jax.tree.leaves(start)[0].real.dtype)
    first = _Iteration(jnp.array(0), jnp.array(0), lowest, start, Ascent(blank, lowest, jnp.full(limit + 1, lowest)))
    last = jax.lax.while_loop(is_unfinished, iterate, first)
    history = jnp.where(jnp.arange(limit + 1) < last.taken, last.run.history, last.run.history[last.taken - 1])
    return last.run._replace(history=history), last.calm_count >= PATIENCE
