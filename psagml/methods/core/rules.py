"""Update rules for the search's points. Each is fed the way uphill, not the raw gradient, and so needs no scale."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array

from psagml.optim import learned
from psagml.optim.transforms import for_blocks, limit_speed

KNOTS = 5
TABLE_ROWS = ("surface_step", "momentum", "power_step", "power_limit")


def untrained_table() -> dict[str, np.ndarray]:
    """Each row's logarithm, or logit for the momentum, at even points of a run."""
    rows = {
        "surface_step": np.log(np.geomspace(1.2, 0.3, KNOTS)),
        "momentum": np.full(KNOTS, 0.4),
        "power_step": np.zeros(KNOTS),
        "power_limit": np.log(np.geomspace(0.3, 1.0, KNOTS)),
    }
    return {name: row.astype(np.float32) for name, row in rows.items()}


class _Momentum(NamedTuple):
    taken: Array
    velocity: dict[str, Array]


def _power_move(downhill: Array, size: Array | float, limit: Array | float) -> Array:
    return jnp.clip(-size * downhill, -limit, limit)


def tabled(table: dict[str, Any], steps: Any, boldness: Any = 1.0) -> optax.GradientTransformation:
    """Heavy-ball steps whose sizes follow a table over the run."""

    def init(point: Any) -> _Momentum:
        turning = {name: jnp.zeros_like(value) for name, value in point.items() if name != "precoder"}
        return _Momentum(jnp.zeros((), point["precoder"].dtype), turning)

    def update(downhill: Any, state: _Momentum, point: Any = None) -> tuple[Any, _Momentum]:
        dtype = state.taken.dtype
        place = state.taken / jnp.maximum(steps - 1, 1).astype(dtype) * (KNOTS - 1)
        nearness = jnp.maximum(1 - jnp.abs(jnp.minimum(place, KNOTS - 1) - np.arange(KNOTS, dtype=dtype)), 0)
        rows = jnp.stack([jnp.asarray(table[name], dtype) for name in TABLE_ROWS])
        size, odds, power_size, limit = jnp.exp((rows * nearness[None]).sum(1))
        velocity = {
            name: odds / (1 + odds) * old - boldness * size * downhill[name] for name, old in state.velocity.items()
        }
        moves = velocity | {"precoder": _power_move(downhill["precoder"], power_size, limit)}
        return moves, _Momentum(state.taken + 1, velocity)

    return optax.GradientTransformation(init, update)


def _with_plain_powers(turning: optax.GradientTransformation) -> optax.GradientTransformation:
    """One rule for the surface and the combiners, while the powers take their wishes within a limit."""
    return _by_blocks(turning, optax.stateless(lambda downhill, _: _power_move(downhill, 1.0, 0.5)))


def _by_blocks(
    turning: optax.GradientTransformation, powers: optax.GradientTransformation
) -> optax.GradientTransformation:
    def blocks(point: Any) -> optax.GradientTransformation:
        return for_blocks({name: powers if name == "precoder" else turning for name in point})

    return optax.GradientTransformation(
        lambda point: blocks(point).init(point),
        lambda downhill, state, point: blocks(point).update(downhill, state, point),
    )


def adam(settings: Any, steps: Any, boldness: Any = 1.0) -> optax.GradientTransformation:
    """Adam with a first step size, β1, β2, and the power of its decay to zero."""
    size, beta1, beta2, power = settings

    def schedule(count: Any) -> Any:
        return boldness * size * (1 - count / (steps + 1)) ** power

    return _with_plain_powers(optax.adam(schedule, beta1, beta2, eps=1e-3))


def gated(params: dict[str, Any], steps: Any, boldness: Any = 1.0) -> optax.GradientTransformation:
    """The gated LSTMs, one for the surface and one for the powers. They take no combiners."""

    def power_speed(count: Any) -> Any:
        # Slow at first, or users are switched off before the surface has had time to turn towards them.
        return 9 * (0.2 + count / jnp.maximum(steps, 1)) / jnp.maximum(steps, 1)

    surface = learned.gated_lstm(params["surface"], steps, 4 * boldness, momentum=1.0, width=4, floor=0.1, decay=2.0)
    powers = optax.chain(learned.gated_lstm(params["precoder"], steps, 6.0, momentum=0.6), limit_speed(power_speed))
    return _by_blocks(surface, powers)
