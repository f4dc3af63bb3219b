"""The particle swarm, for your own fitness, box and loop. It maximises.

Both functions are pure, so they work inside `jit`, `vmap` and `scan`.

Example:
    >>> import jax, jax.numpy as jnp
    >>> from psagml import swarm
    >>> def fitness(position):
    ...     return -jnp.sum((position - 0.5) ** 2)
    >>> state = swarm.init(jax.random.key(0), fitness, lower=0.0, upper=jnp.ones(2))
    >>> for key in jax.random.split(jax.random.key(1), 20):
    ...     state = swarm.step(key, state, fitness)
    >>> bool(jnp.allclose(state.leader, 0.5, atol=0.05))
    True
"""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from psagml.aliases import AnyArray
from psagml.backend.meshes import sharded_by_compiler, varying_like
from psagml.errors import InputError, as_python_scalar, is_concrete, require_count, require_number
from psagml.optim import swarm as _swarm
from psagml.optim.swarm import Coefficients, Fitness, State

__all__ = ["Coefficients", "State", "init", "step"]
_PAPER = Coefficients()


def _checked_box(lower: ArrayLike, upper: ArrayLike) -> tuple[Float[AnyArray, " D"], Float[AnyArray, " D"]]:
    """The box's two corners as vectors, once their shapes and any known values make sense."""
    is_known = is_concrete((lower, upper))
    xp = np if is_known else jnp  # NumPy keeps constants checkable inside a trace
    bounds = [xp.asarray(lower), xp.asarray(upper)]
    shape = bounds[0].shape or bounds[1].shape
    if len(shape) != 1 or shape[0] == 0 or any(bound.shape not in ((), shape) for bound in bounds):
        raise InputError(
            "lower and upper must have one entry for each dimension, though one of them may be a single number; "
            f"their shapes are {bounds[0].shape} and {bounds[1].shape}"
        )
    if any(np.iscomplexobj(bound) for bound in bounds):
        raise InputError("lower and upper must be real; give a complex variable two dimensions")
    dtype = jnp.result_type(float)
    low, high = (xp.broadcast_to(bound.astype(dtype), shape) for bound in bounds)
    if is_known and not np.all(np.isfinite(high - low) & (low <= high)):
        raise InputError("the box must be finite, with lower at most upper in every dimension")
    return low, high


def _checked_starts(start: ArrayLike, lower: AnyArray, upper: AnyArray, particles: int) -> Float[Array, "starts D"]:
    """The given positions as rows, once they fit the box and the number of particles."""
    given = np.asarray(start) if is_concrete(start) else jnp.asarray(start)
    if given.ndim not in (1, 2) or given.shape[-1:] != lower.shape or np.iscomplexobj(given):
        raise InputError(f"start must be real, of shape {lower.shape} or (S, {len(lower)}), not {given.shape}")
    given = given.astype(lower.dtype).reshape(-1, len(lower))
    if len(given) > particles:
        raise InputError(f"start has {len(given)} positions, but there are only {particles} particles")
    if is_concrete((given, lower, upper)) and not np.all((lower <= given) & (given <= upper)):
        raise InputError("start must lie in the box, between lower and upper")
    return jnp.asarray(given)


def _scored(state: State, fitness: Fitness) -> State:
    """The state with its positions scored by the user's fitness, which must give one real number."""

    def checked_fitness(position: Array) -> Array:
        value = jnp.asarray(fitness(position))
        if value.shape or jnp.iscomplexobj(value):
            raise InputError(f"fitness must return one real number, not {value.dtype} of shape {value.shape}")
        return value.astype(position.dtype)

    state = _swarm.score(state, checked_fitness)
    return varying_like(state, state)  # so that it can be the carry of a loop inside `shard_map`


@sharded_by_compiler
def init(
    key: PRNGKeyArray,
    fitness: Fitness,
    lower: ArrayLike,
    upper: ArrayLike,
    particles: int = 20,
    start: ArrayLike | None = None,
) -> State:
    """A swarm spread uniformly over a box, and scored.

    Args:
        key: A JAX random key.
        fitness: From one position (D,) to the number to maximise, written in JAX. A NaN ranks last.
        lower: The box's lower bounds (D,), or one number for all.
        upper: Its upper bounds, likewise. One of the two must give D.
        particles: The swarm's size.
        start: A position in the box (D,), or several (S, D), where the first particles begin. The swarm never ends
            below the best of them.

    Returns:
        The swarm's `State`, whose `leader` is the best position and whose `value` is the fitness there.
    """
    require_count("particles", particles)
    low, high = _checked_box(lower, upper)
    starts = None if start is None else _checked_starts(start, low, high, particles)
    return _scored(_swarm.scatter(key, jnp.asarray(low), jnp.asarray(high), int(particles), starts), fitness)


@sharded_by_compiler
def step(key: PRNGKeyArray, state: State, fitness: Fitness, coefficients: Coefficients = _PAPER) -> State:
    """Move every particle once, within the box, and score it.

    The move is that of the PSA-GML paper, its equations (20) and (21)::

        velocity = inertia velocity + cognitive r1 (own best - position) + social r2 (leader - position)

    Args:
        key: A JAX random key, new at each step. It draws r1 and r2, uniform in (0, 1) for each particle and dimension.
        state: From `init` or the last step.
        fitness: As for `init`. Earlier bests are not scored again, so it should stay the same.
        coefficients: The inertia and the two pulls, which may change from step to step. The defaults are the paper's.

    Returns:
        The swarm's next `State`.
    """
    values = [as_python_scalar(value) for value in coefficients]
    for name, value in zip(Coefficients._fields, values, strict=True):
        if is_concrete(value):
            require_number(name, value)
    coefficients = Coefficients(*(jnp.asarray(value, state.position.dtype) for value in values))
    seeds = _swarm.draw_seeds(key, len(state.position))
    return _scored(_swarm.move(seeds, state, coefficients), fitness)
