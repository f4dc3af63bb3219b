"""What a method returns."""

import dataclasses
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Array, Bool, Complex, Float

from psagml.aliases import AnyArray, Metrics, Variables
from psagml.model.design import DESIGN, Design
from psagml.model.fields import Batchable, Declaration, array, declared, pytree, static, traced

NAMED = ("variables", "metrics")  # the fields that hold further arrays by name


class SearchResult(NamedTuple):
    """What a method's search gives, before its design is scored.

    Attributes:
        design: The design that it chose, in the problem's units.
        history: The WSR at the start and after each step of its last stage, in bit/s/Hz.
        converged: For a method with a tolerance, whether it met that before its limit on iterations.
    """

    design: Design
    history: Float[Array, " steps"]
    converged: Bool[Array, ""] | None = None


@pytree
@dataclasses.dataclass(frozen=True, repr=False)
class Solution(Batchable):
    """A design and what it achieves. From `solve_many` it is a batch, with `len`, indexing and slicing.

    Attributes:
        W: The precoder, (Nt, K), or with `streams` columns for each user. With slices, (slices, Nt, K).
        v_t: The transmission coefficients, (N,). Under time slots, (slots, N).
        v_r: The reflection coefficients, likewise.
        rates: Each user's rate under this design, (K,), in bit/s/Hz.
        wsr: The weighted sum of `rates`.
        history: If it was asked for, the WSR at the start and after each step of the method's last stage.
        converged: For a method with a tolerance, False if its limit on iterations came first.
        expected_wsr: Under a channel error, the mean WSR over independent draws of the true channels.
        method: The name of the method that made it.
        value: The value of the problem's objective.
        transmit_power: The power of all beams, averaged over any time slots.
        feasible: Whether every bound and the power budget are met, each to 1e-4 relatively.
        variables: The rest of the design by name, such as a system's further beams, shares or decoding order.
        metrics: All that the design achieves, by name.
    """

    W: Complex[AnyArray, "*batch Nt S"] = array("Nt", "S", kind=complex)
    v_t: Complex[AnyArray, "*batch N"] = array("N", kind=complex)
    v_r: Complex[AnyArray, "*batch N"] = array("N", kind=complex)
    rates: Float[AnyArray, "*batch K"] = array("K")
    wsr: Float[AnyArray, "*batch"] = array()
    history: Float[AnyArray, "*batch steps"] = array("steps", default=None)
    converged: Bool[AnyArray, "*batch"] = array(kind=bool, default=None)
    expected_wsr: Float[AnyArray, "*batch"] = array(default=None)
    method: str = static("")
    value: Float[AnyArray, "*batch"] = array(default=None)
    transmit_power: Float[AnyArray, "*batch"] = array(default=None)
    feasible: Bool[AnyArray, "*batch"] = array(kind=bool, default=None)
    variables: dict[str, AnyArray] = traced(default_factory=dict)
    metrics: Metrics = traced(default_factory=dict)

    @classmethod
    def unscored(cls, design: Design, **fields: Any) -> "Solution":
        """A solution that holds this design and these further fields. The scores that are not given are None."""
        given: dict[str, Any] = {"rates": None, "wsr": None, **fields}
        return cls(design.W, design.v_t, design.v_r, variables=dict(design.variables), **given)

    @classmethod
    def of(cls, flat: Mapping[str, AnyArray], method: str = "") -> "Solution":
        """The solution whose arrays have these flat names, such as `W` and `variables.order`."""
        own: dict[str, Any] = {"rates": None, "wsr": None}
        own |= {name: value for name, value in flat.items() if name in declared(cls)}
        return cls(**own, **_by_field(flat), method=method)

    def design(self) -> Design:
        """What was chosen, without its scores."""
        return Design(self.W, self.v_t, self.v_r, dict(self.variables or {}))

    @property
    def parts(self) -> tuple[AnyArray, AnyArray, AnyArray, Variables]:
        """`W`, `v_t`, `v_r` and `variables`, which is what `evaluate` takes after the problem."""
        return self.W, self.v_t, self.v_r, self.variables

    def own_declarations(self) -> dict[str, Declaration]:
        """A part of the design has an axis of slices if it has one more axis than `wsr` leaves room for."""
        own = dict(declared(type(self)))
        for name in DESIGN if self.wsr is not None else ():
            if np.ndim(getattr(self, name)) == np.ndim(self.wsr) + len(own[name].axes) + 1:
                own[name] = Declaration(("slices", *own[name].axes), complex)
        return own

    def nested_arrays(self) -> dict[str, AnyArray]:
        """The variables and the metrics, under flat names such as `variables.order`."""
        return {f"{field}.{name}": value for field in NAMED for name, value in (getattr(self, field) or {}).items()}

    def nested_declarations(self) -> dict[str, Declaration]:
        """The arrays' declarations, with unnamed axes. They have an axis of realizations if the precoder has one."""
        batch_axes = 1 if np.ndim(self.W) > len(self.own_declarations()["W"].axes) else 0
        ranks = {name: np.ndim(value) - batch_axes for name, value in self.nested_arrays().items()}
        return {name: Declaration(("?",) * rank, float) for name, rank in ranks.items()}

    def nested_changes(self, values: Mapping[str, AnyArray]) -> dict[str, Any]:
        """New values for `variables` and `metrics`, with the arrays of these flat names replaced."""
        return _by_field(self.nested_arrays() | dict(values))


def _by_field(flat: Mapping[str, AnyArray]) -> dict[str, Any]:
    """The dicts `variables` and `metrics`, from those of these arrays whose flat names have a dot."""
    found: dict[str, dict[str, AnyArray]] = {field: {} for field in NAMED}
    for flat_name, value in flat.items():
        field, _, name = flat_name.partition(".")
        if name:
            found[field][name] = value
    return found
