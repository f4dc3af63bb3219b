"""Meta-training: fitting an update rule's parameters to what the rule achieves.

An *episode* is one run of the rule on one instance of the objective. Each meta-step takes every episode of a minibatch
a few steps further, and differentiates the meta-loss of those steps alone. The episodes persist from one meta-step to
the next, so the rule is trained on long runs at the cost of short ones.

The meta-loss of the PSA-GML paper, its equation (31), is `AscentTask.meta_loss`.
"""

import abc
import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import optax
from jaxtyping import Array, Float, Int, PRNGKeyArray

from psagml.aliases import PyTree
from psagml.optim.ascent import Ascent, ascend, finite_or_zero, select, step_up

# The contexts and the starting points from which episodes are drawn, both with a leading axis. A context is whatever
# tells one instance of the objective from another, such as its channels.
Pool: TypeAlias = tuple[PyTree, PyTree]

_LEAST_NORM = 1e-12  # keeps a meta-gradient of 0 at 0


class Episode(NamedTuple):
    """One run of the rule on one instance of the objective, as far as it has come."""

    context: PyTree
    point: PyTree
    rule_state: PyTree
    taken: Int[Array, ""]  # steps so far
    horizon: Int[Array, ""]  # steps in all


class Task(abc.ABC):
    """What a rule is trained on.

    Attributes:
        horizons: An episode's length is drawn from these.
        honours: The optional fields of a problem that the task takes into account.
    """

    horizons: tuple[int, ...]
    honours: tuple[str, ...] = ()

    @abc.abstractmethod
    def first_state(self, params: PyTree, context: PyTree, start: PyTree, horizon: Array) -> PyTree:
        """The `rule_state` of a new episode."""

    @abc.abstractmethod
    def meta_loss(self, params: PyTree, episode: Episode) -> tuple[Array, Episode]:
        """The loss of the episode's next few steps, and the episode after them."""

    @abc.abstractmethod
    def validate(self, params: PyTree, context: PyTree, start: PyTree) -> Array:
        """The value that a whole run from this start reaches."""


@dataclasses.dataclass(frozen=True, kw_only=True)
class AscentTask(Task):
    """The task of climbing an objective with an optax optimizer.

    Attributes:
        objective: From a context and a point to the value to maximise.
        build: From the parameters and the number of steps, which may be traced, to the optimizer.
        unroll: The steps in one meta-loss, the paper's T.
        validation_steps: The steps in a run of `validate`.
        emphasis: A step counts as its share of the episode to this power, so 0 gives the paper's plain mean.
        second_order: Whether to differentiate through the gradients too. `unroll` must then span the longest episode.
        uphill: From a context and a point to what the optimizer is fed, if that is not the objective's gradient.
        score: From a context and a run to what `validate` reports.
    """

    objective: Callable[[PyTree, PyTree], Array]
    build: Callable[[PyTree, Any], optax.GradientTransformation]
    horizons: tuple[int, ...]
    unroll: int
    validation_steps: int
    emphasis: float = 0.0
    second_order: bool = False
    uphill: Callable[[PyTree, PyTree], PyTree] | None = None
    score: Callable[[PyTree, Ascent], Array] = lambda context, run: run.value
    honours: tuple[str, ...] = ()

    def first_state(self, params: PyTree, context: PyTree, start: PyTree, horizon: Array) -> PyTree:
        return self.build(params, horizon).init(start)

    def meta_loss(self, params: PyTree, episode: Episode) -> tuple[Float[Array, ""], Episode]:
        """The meta-loss of the next T = `unroll` steps, and the episode after them.

        With no `emphasis` it is one channel's term in equation (31) of the PSA-GML paper::

            loss = −(1 / T) Σ_{s=1..T} R(ξ⁽ˢ⁾)

        The iterates ξ⁽ˢ⁾ follow equation (28), through which the loss depends on the parameters.
        """
        rule = self.build(params, episode.horizon)
        measure = self._second_order_measure if self.second_order else self._first_order_measure

        def step(carry: tuple[PyTree, PyTree], index: Array) -> tuple[tuple[PyTree, PyTree], Array]:
            point, state = carry
            value, uphill = measure(episode.context, point)
            # The last pass only scores the last iterate, and a finished episode stands still.
            moves = (index < self.unroll) & (episode.taken + index < episode.horizon)
            return select(moves, step_up(rule, uphill, point, state), carry), value

        indices = jnp.arange(self.unroll + 1)
        (point, state), values = jax.lax.scan(step, (episode.point, episode.rule_state), indices)
        share_of_episode = (episode.taken + indices[1:]) / episode.horizon
        weights = jnp.where(share_of_episode <= 1, share_of_episode**self.emphasis, 0)
        loss = -jnp.sum(weights * values[1:]) / weights.sum()
        return loss, episode._replace(point=point, rule_state=state, taken=episode.taken + self.unroll)

    def _first_order_measure(self, context: PyTree, point: PyTree) -> tuple[Array, PyTree]:
        """The value and the way uphill. As in the paper, the latter is a constant to the meta-gradient."""
        constant = jax.lax.stop_gradient(point)
        value, gradient = finite_or_zero(jax.value_and_grad(self.objective, 1)(context, constant))
        uphill = gradient if self.uphill is None else finite_or_zero(self.uphill(context, constant))
        # The added term is 0. It gives the value its derivative, the same gradient, without differentiating twice.
        return value + optax.tree.vdot(gradient, optax.tree.sub(point, constant)), uphill

    def _second_order_measure(self, context: PyTree, point: PyTree) -> tuple[Array, PyTree]:
        """The value and the way uphill, both of which the meta-gradient passes through."""
        if self.uphill is None:
            return finite_or_zero(jax.value_and_grad(self.objective, 1)(context, point))
        return finite_or_zero((self.objective(context, point), self.uphill(context, point)))

    def validate(self, params: PyTree, context: PyTree, start: PyTree) -> Float[Array, ""]:
        rule = self.build(params, jnp.array(self.validation_steps))
        uphill = None if self.uphill is None else functools.partial(self.uphill, context)
        run = ascend(functools.partial(self.objective, context), start, rule, self.validation_steps, uphill)
        return self.score(context, run)


def begin(key: PRNGKeyArray, task: Task, params: PyTree, pool: Pool) -> Episode:
    """A new episode, on a random member of the pool."""
    index_key, horizon_key = jax.random.split(key)
    index = jax.random.randint(index_key, (), 0, len(jax.tree.leaves(pool)[0]))
    context, point = jax.tree.map(lambda leaf: leaf[index], pool)
    horizon = jax.random.choice(horizon_key, jnp.array(task.horizons))
    return Episode(context, point, task.first_state(params, context, point, horizon), jnp.zeros_like(horizon), horizon)


def meta_gradients(keys: Array, task: Task, params: PyTree, episodes: Episode, pool: Pool) -> tuple[PyTree, Episode]:
    """Each episode's meta-gradient, scaled to unit length, and the episodes a few steps further on.

    A finished episode is first replaced by a new one from the pool. The keys, the episodes and both results have a
    leading axis, the minibatch.
    """

    def advance(key: PRNGKeyArray, episode: Episode) -> tuple[PyTree, Episode]:
        episode = select(episode.taken >= episode.horizon, begin(key, task, params, pool), episode)
        gradient, episode = jax.grad(task.meta_loss, has_aux=True)(params, episode)
        # At their own lengths, a few episodes on a sharp ridge would drown the rest.
        gradient = finite_or_zero(gradient)
        return optax.tree.scale(1 / (optax.tree.norm(gradient) + _LEAST_NORM), gradient), episode

    return jax.vmap(advance)(keys, episodes)
