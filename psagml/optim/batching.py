"""Work that only some realizations of a batch need."""

from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool

Tree = TypeVar("Tree")


@jax.custom_batching.custom_vmap
def _anywhere(condition: Bool[Array, ""]) -> Bool[Array, ""]:
    """The condition. Under `vmap` it is whether that holds anywhere in the batch, as one value for all."""
    return condition


@_anywhere.def_vmap
def _anywhere_in_batch(size: int, is_batched: list[bool], condition: Array) -> tuple[Array, bool]:
    return _anywhere(condition.any()), False


def only_where(condition: Bool[Array, ""], work: Callable[[], Tree], otherwise: Tree) -> Tree:
    """`work()` if the condition holds, and `otherwise` if not.

    Under `vmap`, `lax.cond` would always do the work and then select. Here it is skipped unless some realization of the
    batch needs it. No realization's result depends on the others.
    """

    def where_needed() -> Tree:
        return jax.tree.map(lambda done, kept: jnp.where(condition, done, kept), work(), otherwise)

    return jax.lax.cond(_anywhere(condition), where_needed, lambda: otherwise)
