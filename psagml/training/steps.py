"""The compiled parts of meta-training: pools of episodes, updates spread over the devices, and validation."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, Float, PRNGKeyArray

from psagml.aliases import PyTree
from psagml.backend import devices
from psagml.errors import InputError
from psagml.forms import side_by_side
from psagml.methods.base import Learned
from psagml.model.problem import Problem
from psagml.optim import meta
from psagml.optim.meta import Episode, Pool, Task
from psagml.runner.drawing import numbers_per_realization
from psagml.runner.sources import Source, for_device

HELD_OUT = 64  # the most channels of a data set that are kept for validation
LARGEST_POOL = 4096  # the most that are trained on
_SMALLEST_POOL = 16  # however large the problems are
_HELD_OUT_ONE_IN = 5  # a fifth of the channels are held out, up to `HELD_OUT`
_POOL_NUMBERS = 2**25  # complex numbers, or 256 MiB, which every device holds
# How many starts are prepared under one `vmap`.
_CPU_WIDTH = 8
_ACCELERATOR_WIDTH = 256


class State(NamedTuple):
    """What one meta-step hands to the next. These field names are keys of the stored state."""

    params: PyTree
    optimizer: optax.OptState
    episodes: list[Episode]  # a minibatch for each data set


class Pools(NamedTuple):
    """The episodes of one data set, for training and for validation. No channel is in both."""

    training: Pool
    held_out: Pool


def _pool(key: PRNGKeyArray, method: Learned, problems: Problem) -> Pool:
    """The context and the starting point of an episode for each problem, along a leading axis."""

    def prepare(realization: tuple[PRNGKeyArray, Problem]) -> Pool:
        return method.training_episode(*realization)

    realizations = (jax.random.split(key, len(problems.G)), for_device(problems))
    width: int | None = _ACCELERATOR_WIDTH if side_by_side() else _CPU_WIDTH
    # JAX cannot map in batches to an empty array, such as the channels of a side with no users, which every slot has.
    if problems.in_slots or any(np.size(leaf) == 0 for leaf in jax.tree.leaves(problems)):
        width = None
    return jax.jit(functools.partial(jax.lax.map, prepare, batch_size=width))(realizations)


def split_pools(key: PRNGKeyArray, method: Learned, source: Source, least: int) -> Pools:
    """The pools of a data set. To fill the one for training to `least`, channels repeat, each time with a new start."""
    if source.count < 2:
        raise InputError("training needs at least 2 realizations, so that one can be held out")
    order_key, start_key = jax.random.split(key)
    order = np.asarray(jax.random.permutation(order_key, source.count))
    most = int(np.clip(_POOL_NUMBERS // numbers_per_realization(source.first), _SMALLEST_POOL, LARGEST_POOL))
    held_out = int(np.clip(source.count // _HELD_OUT_ONE_IN, 1, min(HELD_OUT, most)))
    for_training = np.resize(order[held_out:], min(max(source.count - held_out, least), most))
    both = _pool(start_key, method, source.take(np.concatenate([order[:held_out], for_training])))
    return Pools(jax.tree.map(lambda leaf: leaf[held_out:], both), jax.tree.map(lambda leaf: leaf[:held_out], both))


def initial_state(
    key: PRNGKeyArray,
    task: Task,
    optimizer: optax.GradientTransformation,
    params: PyTree,
    pools: list[Pool],
    batch_size: int,
) -> State:
    """The state before the first meta-step, with a minibatch of new episodes from each pool."""
    begin = jax.jit(jax.vmap(lambda key, pool: meta.begin(key, task, params, pool), (0, None)))
    all_keys = jax.random.split(key, (len(pools), batch_size))
    episodes = [begin(keys, pool) for keys, pool in zip(all_keys, pools, strict=True)]
    return State(params, optimizer.init(params), episodes)


def _share_of_gradient(
    key: PRNGKeyArray, task: Task, params: PyTree, episodes: Episode, pool: Pool, batch_size: int
) -> tuple[PyTree, Episode]:
    """This device's share of a minibatch's mean meta-gradient, and its episodes after one unroll.

    The episodes that only pad the minibatch to a multiple of the devices have no weight, so the number of devices
    changes nothing.
    """
    on_device = len(episodes.taken)
    places = jax.lax.axis_index(devices.AXIS) * on_device + jnp.arange(on_device)  # in the whole minibatch
    keys = jax.vmap(jax.random.fold_in, (None, 0))(key, places)
    gradients, episodes = meta.meta_gradients(keys, task, params, episodes, pool)
    weights = (places < batch_size) / batch_size
    return jax.tree.map(lambda leaf: jnp.tensordot(weights, leaf, 1).astype(leaf.dtype), gradients), episodes


def training_steps(task: Task, optimizer: optax.GradientTransformation, batch_size: int) -> Callable[..., State]:
    """A compiled `(state, pools, key, first, last) -> state`, which takes the meta-steps from `first` to `last`.

    Each minibatch is spread over the devices.
    """

    def on_device(state: State, pools: list[Pool], key: PRNGKeyArray, first: Array, last: Array) -> State:
        def meta_step(index: Array, state: State) -> State:
            shares, all_episodes = [], []
            for number, (episodes, pool) in enumerate(zip(state.episodes, pools, strict=True)):
                batch_key = jax.random.fold_in(jax.random.fold_in(key, index), number)
                share, episodes = _share_of_gradient(batch_key, task, state.params, episodes, pool, batch_size)
                shares.append(share)
                all_episodes.append(episodes)
            gradient = jax.lax.psum(jax.tree.map(lambda *parts: sum(parts), *shares), devices.AXIS)
            updates, optimizer_state = optimizer.update(gradient, state.optimizer)
            return State(optax.apply_updates(state.params, updates), optimizer_state, all_episodes)

        return jax.lax.fori_loop(first, last, meta_step, state)

    state_specs = State(devices.SHARED, devices.SHARED, devices.SPLIT)  # type: ignore[arg-type]
    in_specs = (state_specs, devices.SHARED, devices.SHARED, devices.SHARED, devices.SHARED)
    on_all = jax.shard_map(on_device, mesh=devices.mesh(), in_specs=in_specs, out_specs=state_specs, check_vma=False)
    padded_rows = np.resize(np.arange(batch_size), devices.round_up(batch_size, jax.local_device_count()))

    def with_episodes(state: State, rows: np.ndarray | slice) -> State:
        return state._replace(episodes=jax.tree.map(lambda leaf: leaf[rows], state.episodes))

    @jax.jit
    def take_steps(state: State, pools: list[Pool], key: PRNGKeyArray, first: Array, last: Array) -> State:
        return with_episodes(on_all(with_episodes(state, padded_rows), pools, key, first, last), slice(batch_size))

    return take_steps


def held_out_wsr(task: Task, params: PyTree, pool: Pool) -> Float[Array, " channels"]:
    """The WSR that the parameters reach on each channel of a pool, or the objective's value if that is another."""

    def validate(episode: Pool) -> Array:
        return task.validate(params, *episode)

    return jax.vmap(validate)(pool) if side_by_side() else jax.lax.map(validate, pool)


def validator(task: Task, pools: list[Pool]) -> Callable[[PyTree], np.ndarray]:
    """A compiled function from parameters to the mean of `held_out_wsr` on each pool."""
    on_pool = jax.jit(functools.partial(held_out_wsr, task))
    return lambda params: np.array([np.mean(on_pool(jax.device_get(params), pool)) for pool in pools])
