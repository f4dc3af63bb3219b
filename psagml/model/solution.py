"""What a method returns."""

import dataclasses
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from psagml.model.design import Design
from psagml.model.fields import Batchable, Declaration, array, declared, nested, pytree, static

NAMED = ("variables", "metrics")


@pytree
@dataclasses.dataclass(frozen=True, repr=False)
class Solution(Batchable):
    """A design and what it achieves. From `solve_many` it is a batch, with `len`, indexing and slicing.

    Attributes:
        W: The precoder, (Nt, K), or with `streams` columns for each user.
        v_t: Transmission coefficients, (N,).
        v_r: Reflection coefficients, (N,).
        rates: Each user's rate under this design, (K,), in bit/s/Hz.
        wsr: The weighted sum of `rates`.
        history: If asked for, the WSR at the start and after each step of the method's last stage.
        converged: For methods with a tolerance, False if the iteration limit came first.
        expected_wsr: Under a channel error, the mean WSR over independent draws of the true channels.
        method: The name of the method that made it.
        value: The problem's objective.
        transmit_power: The power of all beams, or its average over the time slots.
        feasible: Whether every bound is met within the power budget, all to 1e-4 relatively.
        variables: The rest of the design, by name: a system's other beams, shares or order.
        metrics: All that the design achieves, by name.
    """

    W: Any = array("Nt", "S", kind=complex)
    v_t: Any = array("N", kind=complex)
    v_r: Any = array("N", kind=complex)
    rates: Any = array("K")
    wsr: Any = array()
    history: Any = array("steps", default=None)
    converged: Any = array(kind=bool, default=None)
    expected_wsr: Any = array(default=None)
    method: str = static("")
    value: Any = array(default=None)
    transmit_power: Any = array(default=None)
    feasible: Any = array(kind=bool, default=None)
    variables: Any = nested(default_factory=dict)
    metrics: Any = nested(default_factory=dict)

    @classmethod
    def of(cls, flat: Mapping[str, Any], method: str = "") -> "Solution":
        """The inverse of `fields.arrays`."""
        own = {"rates": None, "wsr": None} | {name: flat[name] for name in flat if name in declared(cls)}
        return cls(**own, **cls(None, None, None, None, None).nested_changes(flat), method=method)

    @property
    def parts(self) -> tuple[Any, Any, Any, Any]:
        """What `evaluate` takes after the problem."""
        return self.W, self.v_t, self.v_r, self.variables

    @classmethod
    def unscored(cls, design: Design, **fields: Any) -> "Solution":
        """A solution that holds this design and these further fields, and no rates yet."""
        return cls(design.W, design.v_t, design.v_r, None, None, variables=dict(design.variables), **fields)

    def design(self) -> Design:
        """With nothing but what was chosen."""
        return Design(self.W, self.v_t, self.v_r, self.variables)

    def nested_arrays(self) -> dict[str, Any]:
        """Under names such as `variables.order`."""
        return {f"{field}.{name}": value for field in NAMED for name, value in (getattr(self, field) or {}).items()}

    def nested_declarations(self) -> dict[str, Declaration]:
        """They have an axis of realizations if the precoder has."""
        lead = int(np.ndim(self.W) > 2)
        return {name: Declaration(("?",) * (np.ndim(x) - lead), float) for name, x in self.nested_arrays().items()}

    def nested_changes(self, values: Mapping[str, Any]) -> dict[str, Any]:
        changed = {field: dict(getattr(self, field) or {}) for field in NAMED}
        for flat, value in values.items():
            field, _, name = flat.partition(".")
            if name:
                changed[field][name] = value
        return changed


class SearchResult(NamedTuple):
    """What a method's search returns, before the design is scored."""

    design: Design
    history: Any
    converged: Any = None


DESIGN = tuple(name for name, field in declared(Solution).items() if field.kind is complex)
