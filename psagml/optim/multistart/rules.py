"""The update rules that the search takes: an optax optimizer, which runs once for each lane, or a `LaneRule`."""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import optax
from jaxtyping import Array, Float

from psagml.aliases import PyTree
from psagml.errors import InputError, first_line
from psagml.optim.multistart.landscape import Points, across_lanes

# The loss at a start's first point. Some rules, such as Polyak's, take the loss for the gap to the optimum, so it must
# stay above 0. It falls by 1 each time that the objective improves by a factor of e.
_FIRST_LOSS, _LEAST_LOSS = 10.0, 0.1


class LaneRule(NamedTuple):
    """A rule that takes all lanes at once, and is told more than an optax optimizer is.

    Attributes:
        init: From the points to the first state.
        update: `(gradient, state, step size, each lane's largest excess over a bound) -> (moves, state)`.
    """

    init: Callable[[Points], PyTree]
    update: Callable[[Points, PyTree, Array, Array], tuple[Points, PyTree]]


Rule: TypeAlias = optax.GradientTransformation | LaneRule


class OptaxState(NamedTuple):
    """An optax optimizer's own state, with what it takes to tell it a loss that falls as the search gains.

    The search's gradient is that of the value over its unit, which is the slope of a logarithm. So the loss is the
    running sum of those relative gains.
    """

    inner: PyTree
    loss: Float[Array, "*lanes"]  # without the cost of the bounds
    value: Float[Array, "*lanes"]  # at the last step
    unit: Float[Array, "*lanes"]  # at the last step, and 0 before the first


def first_state(rule: Rule, points: Points) -> PyTree:
    """The rule's state before the first step from these points."""
    if isinstance(rule, LaneRule):
        return rule.init(points)
    zeros = jnp.zeros_like(points[0])
    return OptaxState(across_lanes(rule.init)(points), zeros + _FIRST_LOSS, zeros, zeros)


def optax_update(
    rule: optax.GradientTransformation,
    gradient: Float[Array, " coordinates"],
    state: OptaxState,
    point: Float[Array, " coordinates"],
    here: tuple[Array, Array, Array],
    merit_at: Callable[[Array], Array],
) -> tuple[Float[Array, " coordinates"], OptaxState]:
    """One lane's move and next state.

    Args:
        here: The point's value, its unit, and the cost of the bounds in that unit.
        merit_at: From any point to its value less that cost, in this point's unit. Only a line search calls it.
    """
    value, unit, cost = here
    gain = jnp.where(state.unit > 0, 2 * (value - state.value) / (unit + state.unit), 0)
    loss = jnp.maximum(state.loss - jnp.nan_to_num(gain), _LEAST_LOSS)
    extras = {"value": loss + cost, "grad": gradient, "value_fn": lambda at: loss + value / unit - merit_at(at)}
    move, inner = optax.with_extra_args_support(rule).update(gradient, state.inner, point, **extras)
    # A NumPy float among the rule's settings would widen both under x64, and a loop's state must keep its types.
    inner = jax.tree.map(lambda new, old: jnp.asarray(new, jnp.result_type(old)), inner, state.inner)
    return jnp.asarray(move, point.dtype), OptaxState(inner, loss, value, unit)


def _trial_error(rule: optax.GradientTransformation) -> Exception | None:
    """What goes wrong in two traced steps on one real vector, if anything does."""

    def two_steps(point: Array) -> PyTree:
        def advance(state: OptaxState, _: None) -> tuple[OptaxState, Array]:
            move, state = optax_update(rule, point, state, point, (point[0], point[0], point[0]), jnp.sum)
            return state, point + move

        return jax.lax.scan(advance, OptaxState(rule.init(point), point[0], point[0], point[0]), length=2)

    try:
        jax.eval_shape(two_steps, jax.ShapeDtypeStruct((3,), jnp.float32))
    except Exception as error:  # an optimizer may raise anything
        return error
    return None


def as_optax_rule(given: object) -> optax.GradientTransformation:
    """What a user gave as an optax optimizer, once a trial has shown that the search can run it."""
    if isinstance(given, optax.MultiSteps):
        given = given.gradient_transformation()
    if not isinstance(given, optax.GradientTransformation):
        raise InputError(f"rule must be an optax optimizer, such as optax.adam(0.1), not {given!r}")
    error = _trial_error(given)
    if error is None:
        return given
    # Some optimizers, such as optax's `sam`, claim to take extra keywords and do not.
    without_extras = optax.GradientTransformation(given.init, given.update)
    if _trial_error(without_extras) is None:
        return without_extras
    name = getattr(given.update, "__qualname__", "").partition(".")[0] or "that was given"
    raise InputError(
        f"the rule {name} cannot be used: the search needs an optax optimizer for one real vector, "
        f"which asks for nothing but value, grad and value_fn ({type(error).__name__}: {first_line(error)})"
    ) from error
