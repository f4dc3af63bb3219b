"""The form that every learned update rule takes."""

import dataclasses
from collections.abc import Callable
from typing import Any

import optax
from jaxtyping import PRNGKeyArray

from psagml.aliases import PyTree
from psagml.errors import InputError


@dataclasses.dataclass(frozen=True, eq=False)
class LearnedRule:
    """An optimizer with parameters of its own, which `train` fits. The shipped LSTMs are such rules.

    `PsaGml`, `PsaGmlPlus` and `General` take one as `rule=`. `coordinatewise` makes one from a recurrent cell. Once it
    is trained, `method.optimizer(steps)` is a plain optax optimizer, the same as `rule.build(method.params, steps)`.

    Attributes:
        init: From a JAX random key to untrained parameters, which are any pytree of real arrays.
        build: From the parameters and the number of steps in a run, a Python integer, to an optax optimizer. Like all
            of optax it minimises, and it should take any pytree of real arrays. Training differentiates its steps in
            the parameters, and holds the gradients that it is fed constant.

    Example:
        Adam, with a step size that is learned:

        >>> import jax, jax.numpy as jnp, optax, psagml
        >>> rule = psagml.LearnedRule(
        ...     init=lambda key: {"log_step": jnp.log(0.1)},
        ...     build=lambda params, steps: optax.adam(jnp.exp(params["log_step"])),
        ... )
        >>> method = psagml.PsaGmlPlus(rule=rule)

        A module of Flax NNX goes in split into its graph and its parameters. This one maps each coordinate's gradient
        to its step:

        >>> from flax import nnx
        >>> def network(key):
        ...     rngs = nnx.Rngs(key)
        ...     return nnx.Sequential(nnx.Linear(1, 8, rngs=rngs), nnx.tanh, nnx.Linear(8, 1, rngs=rngs))
        >>> graph = nnx.graphdef(network(jax.random.key(0)))
        >>> def build(params, steps):
        ...     def step(gradient):
        ...         return 0.1 * nnx.merge(graph, params)(gradient[..., None])[..., 0]
        ...     return optax.stateless(lambda gradients, point: jax.tree.map(step, gradients))
        >>> rule = psagml.LearnedRule(lambda key: nnx.state(network(key)), build)
        >>> optimizer = psagml.General(rule=rule).optimizer(steps=100)
        >>> moves, state = optimizer.update(jnp.ones(3), optimizer.init(jnp.zeros(3)))
        >>> moves.shape
        (3,)
    """

    init: Callable[[PRNGKeyArray], PyTree]
    build: Callable[[PyTree, Any], optax.GradientTransformation]  # the shipped rules also take a traced number of steps

    def __post_init__(self) -> None:
        if not (callable(self.init) and callable(self.build)):
            raise InputError(
                "LearnedRule takes two functions: init(key), which returns parameters, "
                "and build(params, steps), which returns an optax optimizer"
            )
