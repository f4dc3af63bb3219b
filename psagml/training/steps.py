"""The compiled parts of meta-training: pools of episodes, updates spread over the devices, and validation."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, PRNGKeyArray

from psagml.backend import devices
from psagml.errors import InputError
from psagml.forms import side_by_side
from psagml.methods.base import Learned
from psagml.methods.link import Link
from psagml.model.problem import Problem
from psagml.optim import meta
from psagml.optim.ascent import ascend
from psagml.runner.drawing import numbers_per_realization
from psagml.runner.sources import Source, for_device

HELD_OUT, LARGEST_POOL = 64, 4096
_POOL_ENTRIES = 2**25  # 256 MiB, which every device holds


class State(NamedTuple):
    params: Any
    optimizer: Any
    episodes: list[meta.Episode]  # a minibatch for each data set


def _pool(key: PRNGKeyArray, method: Learned, problems: Problem) -> tuple[Any, Any]:
    def prepare(pair: tuple[PRNGKeyArray, Problem]) -> tuple[Any, Any]:
        return method.training_episode(*pair)

    pairs = (jax.random.split(key, len(problems.G)), for_device(problems))
    return jax.jit(functools.partial(jax.lax.map, prepare, batch_size=256 if side_by_side() else 8))(pairs)


def split_pools(key: PRNGKeyArray, method: Learned, source: Source, least: int) -> tuple[Any, Any]:
    """Pools to train and to validate on, with no channel in both."""
    if source.count < 2:
        raise InputError("training needs at least 2 realizations, so that one can be held out")
    order_key, start_key = jax.random.split(key)
    order = np.asarray(jax.random.permutation(order_key, source.count))
    most = int(np.clip(_POOL_ENTRIES // numbers_per_realization(source.first), 16, LARGEST_POOL))
    held_out = int(np.clip(source.count // 5, 1, min(HELD_OUT, most)))
    # A few channels are used several times over, each time from another start.
    used = np.resize(order[held_out:], min(max(source.count - held_out, least), most))
    pool = _pool(start_key, method, source.take(np.concatenate([order[:held_out], used])))
    return jax.tree.map(lambda leaf: leaf[held_out:], pool), jax.tree.map(lambda leaf: leaf[:held_out], pool)


def training_steps(task: meta.Task, optimizer: optax.GradientTransformation, size: int) -> Callable[..., State]:
    """A compiled `(state, pools, key, first, last) -> state`, with each minibatch of `size` spread over the devices.

    The episodes that pad it to a multiple of the devices have no vote, so the number of devices changes nothing.
    """

    def run(state: State, pools: list[Any], key: PRNGKeyArray, first: Array, last: Array) -> State:
        def step(index: Array, state: State) -> State:
            gradients, episodes = [], []
            for number, (batch, pool) in enumerate(zip(state.episodes, pools, strict=True)):
                stream = jax.random.fold_in(jax.random.fold_in(key, index), number)
                slots = jax.lax.axis_index(devices.AXIS) * len(batch.taken) + jnp.arange(len(batch.taken))
                keys = jax.vmap(jax.random.fold_in, (None, 0))(stream, slots)
                votes, batch = meta.meta_gradients(keys, task, state.params, batch, pool)
                shares = (slots < size) / size
                gradients.append(
                    jax.tree.map(lambda leaf, s=shares: jnp.tensordot(s, leaf, 1).astype(leaf.dtype), votes)
                )
                episodes.append(batch)
            total = jax.lax.psum(jax.tree.map(lambda *parts: sum(parts), *gradients), devices.AXIS)
            updates, optimizer_state = optimizer.update(total, state.optimizer)
            return State(optax.apply_updates(state.params, updates), optimizer_state, episodes)

        return jax.lax.fori_loop(first, last, step, state)

    layout = State(devices.SHARED, devices.SHARED, devices.SPLIT)  # type: ignore[arg-type]
    inputs = (layout, *[devices.SHARED] * 4)
    spread = jax.shard_map(run, mesh=devices.mesh(), in_specs=inputs, out_specs=layout, check_vma=False)
    padded = np.resize(np.arange(size), devices.round_up(size, jax.local_device_count()))

    def with_episodes(state: State, rows: np.ndarray | slice) -> State:
        return state._replace(episodes=jax.tree.map(lambda leaf: leaf[rows], state.episodes))

    return jax.jit(lambda state, *rest: with_episodes(spread(with_episodes(state, padded), *rest), slice(size)))


def initial_state(
    key: PRNGKeyArray,
    task: meta.Task,
    optimizer: optax.GradientTransformation,
    params: Any,
    pools: list[Any],
    size: int,
) -> State:
    begin = jax.jit(jax.vmap(lambda key, pool: meta.begin(key, task, params, pool), (0, None)))
    keys = jax.random.split(key, (len(pools), size))
    return State(params, optimizer.init(params), [begin(*pair) for pair in zip(keys, pools, strict=True)])


def held_out_wsr(task: meta.Task, params: Any, pool: Any) -> Array:
    """The WSR that the parameters reach on each channel of a pool."""

    def one(pair: tuple[Link, Any]) -> Array:
        if task.validate is not None:
            return task.validate(params, *pair)
        link, start = pair
        rule = task.rule(params, jnp.array(task.validation_steps))
        uphill = task.uphill and functools.partial(task.uphill, link)
        run = ascend(functools.partial(task.objective, link), start, rule, task.validation_steps, uphill)
        return link.total_weight * (run.value if task.score is None else task.score(link, run.best))

    return jax.vmap(one)(pool) if side_by_side() else jax.lax.map(one, pool)


def validator(task: meta.Task, pools: list[Any]) -> Callable[[Any], np.ndarray]:
    """From parameters to the mean WSR that they reach on each pool."""
    on_pool = jax.jit(functools.partial(held_out_wsr, task))
    return lambda params: np.array([np.mean(on_pool(jax.device_get(params), pool)) for pool in pools])
