"""A design: everything that a method chooses."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Complex, Float, Int

from psagml.aliases import AnyArray
from psagml.model.fields import pytree, traced
from psagml.numerics.soft import least

DESIGN = ("W", "v_t", "v_r")  # the arrays that every design has


@pytree
@dataclasses.dataclass(frozen=True)
class Design:
    """A precoder, the surface's coefficients and the systems' variables, in the problem's own units.

    A system's hooks are given one, `Solution.design()` returns one, and `solve` takes one as its `start`. It is a
    pytree, so `jax.tree.map` and `jax.vmap` work on a batch of designs. With slices, each part that a slice has for
    itself has a leading axis of them.

    Attributes:
        W: The precoder, (Nt, K). Column k is user k's beam; a user with several streams has that many columns.
        v_t: The transmission coefficient of each element, (N,).
        v_r: The reflection coefficient of each element, (N,).
        variables: The values of the systems' variables, by name.
        beams: Everything that the base station sends: the columns of W, followed by those of each `Beams` variable.
            psagml fills it in before it calls a hook, and it is None elsewhere.
        sharpness: How closely the slopes of `least` follow the exact minimum. A search sets it for the hooks, and it
            is None when a design is scored.
        slice: For a hook, the number of the slice that it sees, from 0. It is traced, and None without slices.
    """

    W: Complex[AnyArray, "*batch Nt S"] = traced()
    v_t: Complex[AnyArray, "*batch N"] = traced()
    v_r: Complex[AnyArray, "*batch N"] = traced()
    variables: Mapping[str, AnyArray] = traced(default_factory=dict)
    beams: Complex[AnyArray, "*batch Nt beams"] = traced(default=None)
    sharpness: Float[AnyArray, ""] | None = traced(default=None)
    slice: Int[AnyArray, ""] | None = traced(default=None)

    @property
    def parts(self) -> tuple[AnyArray, AnyArray, AnyArray, Mapping[str, AnyArray]]:
        """`W`, `v_t`, `v_r` and `variables`, which is what `evaluate` takes after the problem."""
        return self.W, self.v_t, self.v_r, self.variables

    def least(self, values: Float[Array, "..."], where: Bool[ArrayLike, "..."] = True, axis: int = -1) -> Array:
        """The minimum along an axis, among the entries that `where` marks.

        Prefer it to `min` in a hook. The value is the same, but during a search the entries near the minimum share its
        slope, so the search does not zigzag between them.
        """
        return least(values, where, axis, self.sharpness)

    def positive(self, values: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
        """max(values, 0). During a search it keeps the slope of `values`, so an entry can come back from below 0."""
        if self.sharpness is None:
            return jnp.maximum(values, 0)
        return values + jax.lax.stop_gradient(jnp.maximum(-values, 0))

    def with_variables(self, changed: Mapping[str, Any]) -> "Design":
        """A copy in which the variables of these names have new values."""
        return dataclasses.replace(self, variables={**self.variables, **changed})


def parts_of(design: Design) -> dict[str, AnyArray]:
    """`W`, `v_t`, `v_r` and each variable, by name."""
    return {name: getattr(design, name) for name in DESIGN} | dict(design.variables or {})


def with_parts(design: Design, parts: Mapping[str, AnyArray]) -> Design:
    """The design with the parts of these names replaced."""
    variables = {name: value for name, value in parts.items() if name not in DESIGN}
    own = {name: value for name, value in parts.items() if name in DESIGN}
    return dataclasses.replace(design.with_variables(variables), **own)
