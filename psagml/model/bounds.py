"""Bounds on metrics.

A problem holds them in the dicts `at_most` and `at_least`, by the metric's name. Flags, files and sweeps use flat
names instead: `max_NAME` for an upper bound and `min_NAME` for a lower one.
"""

from collections.abc import Mapping
from typing import Any, NamedTuple, Protocol, TypeAlias

from jaxtyping import Float

from psagml.aliases import AnyArray
from psagml.errors import InputError
from psagml.model.fields import as_one_leaf

Limits: TypeAlias = dict[str, AnyArray]  # by the metric's name
PREFIXES = {"at_most": "max_", "at_least": "min_"}
TOLERANCE = 1e-4  # the relative amount by which a design may miss any constraint and still count as feasible


class HasBounds(Protocol):
    """A `Problem` or a `Scenario`."""

    @property
    def at_most(self) -> Limits | None: ...
    @property
    def at_least(self) -> Limits | None: ...
    @property
    def min_rates(self) -> AnyArray: ...


class Bound(NamedTuple):
    """metric ≤ limit if it is an `upper` bound, and metric ≥ limit if not, in every entry."""

    metric: str
    upper: bool
    limit: Float[AnyArray, "..."]

    @property
    def name(self) -> str:
        """Its flat name, such as `max_antenna_power`."""
        return PREFIXES["at_most" if self.upper else "at_least"] + self.metric


def tidy_bounds(field: str, given: object) -> Limits | None:
    """What a user gave for `at_most` or `at_least`, sorted by name and with lists as arrays. None if it is empty."""
    if given is None:
        return None
    if not isinstance(given, Mapping) or not all(isinstance(name, str) for name in given):
        raise InputError(f'{field} must be a dict from the names of metrics to bounds, such as {{"antenna_power": 1}}')
    return {name: as_one_leaf(given[name]) for name in sorted(given)} or None


def named_bounds(holder: HasBounds) -> list[Bound]:
    """The bounds in `at_most`, and then those in `at_least`."""
    upper = [Bound(metric, True, limit) for metric, limit in (holder.at_most or {}).items()]
    lower = [Bound(metric, False, limit) for metric, limit in (holder.at_least or {}).items()]
    return [bound for bound in upper + lower if bound.limit is not None]


def bounds_of(problem: HasBounds) -> list[Bound]:
    """Every bound but the power budget: the named ones, and then `min_rates`."""
    bounds = named_bounds(problem)
    if problem.min_rates is not None:
        bounds.append(Bound("rates", False, problem.min_rates))
    return bounds


def split_flat(name: str) -> tuple[str, str] | None:
    """The field and the metric of a bound's flat name: ("at_most", "gain") for `max_gain`. None for any other name."""
    for field, prefix in PREFIXES.items():
        if name.startswith(prefix) and name != prefix:
            return field, name.removeprefix(prefix)
    return None


def with_flat_bounds(holder: HasBounds, values: Mapping[str, AnyArray]) -> dict[str, Any]:
    """New values for `at_most` and `at_least`, with the bounds of these flat names set. None removes a bound.

    `min_rates` is a field of its own, so setting it only removes a lower bound on `rates` from `at_least`.
    """
    sides = {field: dict(getattr(holder, field) or {}) for field in PREFIXES}
    for name, limit in values.items():
        parts = split_flat(name)
        if parts is None:
            continue
        field, metric = parts
        if limit is None or name == "min_rates":
            sides[field].pop(metric, None)
        else:
            sides[field][metric] = limit
    return {field: limits or None for field, limits in sides.items()}
