"""Objectives: each turns a design's metrics into the one value that a method maximises or minimises.

To add a built-in one, write its formula here and list it in `_BUILT_IN`. Flags and files then know it, and so do the
methods that take any objective.
"""

import dataclasses
from collections.abc import Callable, Mapping
from typing import ClassVar, NamedTuple, Protocol, TypeAlias

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from psagml.aliases import AnyArray, ArrayModule, Metrics
from psagml.errors import InputError, require_choice
from psagml.model.bounds import HasBounds
from psagml.numerics.soft import least


class Terms(NamedTuple):
    """What an objective's formula reads beside the metrics.

    A formula serves both the search, in JAX, and the final score, in NumPy. In NumPy every array may have a leading
    axis of realizations, so a formula reduces over the last axis alone.
    """

    xp: ArrayModule
    weights: Float[AnyArray, "*batch K"]
    circuit_power: Float[AnyArray, "*batch"] | None = None
    sharpness: Float[Array, ""] | None = None  # during a search; see `numerics.soft.least`

    def least(self, values: Float[AnyArray, "..."], where: Bool[AnyArray, "..."] = True) -> Float[AnyArray, "..."]:
        """The minimum along the last axis, among the entries that `where` marks."""
        if self.xp is np:
            return np.where(where, values, np.inf).min(-1)
        return least(values, where, -1, self.sharpness)


class Objective(NamedTuple):
    """An objective's formula, and what methods may assume about it. The defaults suit any objective of the rates.

    Attributes:
        name: What `objective=` and `--objective` call it.
        label: What tables and plots call it.
        unit: Its unit, in which {power} stands for the problem's unit of power.
        formula: From the metrics and the `Terms` to the value.
        maximised: Whether more is better.
        built_in: False for a user's own function, of which nothing is known.
        of_rates: Whether it reads nothing but `rates` and `transmit_power`. Only then can `structured` optimise it,
            which also needs it to be smooth and never to fall as a rate grows, unless it `equalises`.
        needs_circuit_power: Whether the problem must give `circuit_power`.
        needs_listeners: Whether the problem must have listeners.
        weighted_sum: Whether it is the weighted sum of the rates.
        equalises: Whether it is the smallest of the users' rates, as under max-min fairness.
        minimises_power: Whether it is the transmit power, which only a lower bound keeps above 0.
        spends_all: Whether, with no other bounds, the best design is sure to use the whole budget.
        follows_weights: Whether a user of more weight tends to get more power, which the starts then anticipate.
    """

    name: str
    label: str
    unit: str
    formula: Callable[[Mapping[str, AnyArray], Terms], AnyArray]
    maximised: bool = True
    built_in: bool = True
    of_rates: bool = True
    needs_circuit_power: bool = False
    needs_listeners: bool = False
    weighted_sum: bool = False
    equalises: bool = False
    minimises_power: bool = False
    spends_all: bool = False
    follows_weights: bool = False

    def at_rates(
        self,
        rates: Float[Array, " K"],
        transmit_power: Float[Array, ""],
        weights: Float[Array, " K"],
        circuit_power: Float[Array, ""] | None,
    ) -> Float[Array, ""]:
        """The objective's value at these rates and this transmit power, in JAX. It must be `of_rates`."""
        return self.formula({"rates": rates, "transmit_power": transmit_power}, Terms(jnp, weights, circuit_power))


def _wsr(metrics: Mapping[str, AnyArray], terms: Terms) -> Float[AnyArray, "*batch"]:
    """Σ_k w_k rate_k."""
    return (terms.weights * metrics["rates"]).sum(-1)


def _least_rate(metrics: Mapping[str, AnyArray], terms: Terms) -> Float[AnyArray, "*batch"]:
    """min_k rate_k, over the users whose weight is above 0."""
    return terms.least(metrics["rates"], terms.weights > 0)


def _geometric_mean(metrics: Mapping[str, AnyArray], terms: Terms) -> Float[AnyArray, "*batch"]:
    """Π_k rate_k^(w_k / Σ w), which is 0 if a user with some weight has no rate."""
    xp, weights, rates = terms.xp, terms.weights, metrics["rates"]
    has_no_rate = rates <= 0
    mean_logarithm = (weights * xp.log(xp.where(has_no_rate, 1, rates))).sum(-1) / weights.sum(-1)
    return xp.where((has_no_rate & (weights > 0)).any(-1), 0, xp.exp(mean_logarithm))


def _energy_efficiency(metrics: Mapping[str, AnyArray], terms: Terms) -> Float[AnyArray, "*batch"]:
    """The WSR over all the power that is spent: by the transmitter, by any active elements, and by the circuits."""
    return _wsr(metrics, terms) / (metrics["transmit_power"] + metrics.get("surface_power", 0) + terms.circuit_power)


def _transmit_power(metrics: Mapping[str, AnyArray], terms: Terms) -> Float[AnyArray, "*batch"]:
    return metrics["transmit_power"]


def _total_received(metrics: Mapping[str, AnyArray], terms: Terms) -> Float[AnyArray, "*batch"]:
    return metrics["received_power"].sum(-1)


def _least_received(metrics: Mapping[str, AnyArray], terms: Terms) -> Float[AnyArray, "*batch"]:
    return terms.least(metrics["received_power"])


_RATE, _POWER = "bit/s/Hz", "{power}"
_BUILT_IN = (
    Objective("wsr", "WSR", _RATE, _wsr, weighted_sum=True, spends_all=True, follows_weights=True),
    Objective("max-min", "least rate", _RATE, _least_rate, equalises=True, spends_all=True),
    Objective("fair", "geometric mean rate", _RATE, _geometric_mean, spends_all=True, follows_weights=True),
    Objective(
        "energy",
        "energy efficiency",
        f"{_RATE} per {_POWER}",
        _energy_efficiency,
        needs_circuit_power=True,
        follows_weights=True,
    ),
    Objective("power", "transmit power", _POWER, _transmit_power, maximised=False, minimises_power=True),
    Objective(
        "harvest", "harvested power", _POWER, _total_received, of_rates=False, needs_listeners=True, spends_all=True
    ),
    Objective(
        "sensing",
        "least received power",
        _POWER,
        _least_received,
        of_rates=False,
        needs_listeners=True,
        spends_all=True,
    ),
)
OBJECTIVES = {objective.name: objective for objective in _BUILT_IN}
WSR = OBJECTIVES["wsr"]


@dataclasses.dataclass(frozen=True)
class Maximize:
    """An objective of your own, of which more is better.

    Attributes:
        function: From the dict of a design's metrics to one real number, written with `jax.numpy`.

    Example:
        >>> import psagml
        >>> def weakest_two(metrics):
        ...     return metrics["rates"].sort()[:2].sum()
        >>> scenario = psagml.Scenario(objective=psagml.Maximize(weakest_two))
    """

    function: Callable[[Metrics], Float[Array, ""]]
    maximised: ClassVar[bool] = True

    def __post_init__(self) -> None:
        if not callable(self.function):
            raise InputError(f"{type(self).__name__} takes a function of the metrics, not {self.function!r}")

    @property
    def __name__(self) -> str:
        return name_of_objective(self.function)


class Minimize(Maximize):
    """An objective of your own, of which less is better.

    Attributes:
        function: From the dict of a design's metrics to one real number, written with `jax.numpy`.
    """

    maximised = False


# What `objective=` takes: a name, a function of the metrics, or a function (rates, transmit_power) to maximise.
ObjectiveLike: TypeAlias = str | Maximize | Callable[..., Array]


class HasObjective(Protocol):
    @property
    def objective(self) -> ObjectiveLike: ...


class AsksForADesign(HasObjective, HasBounds, Protocol):
    """A `Problem` or a `Scenario`."""

    @property
    def circuit_power(self) -> AnyArray: ...
    @property
    def listeners(self) -> int: ...


def name_of_objective(objective: object) -> str:
    """A built-in objective's name, or that of the user's function."""
    if isinstance(objective, str):
        return objective
    return getattr(objective, "__name__", type(objective).__name__)


def as_objective(objective: ObjectiveLike) -> Objective:
    """The formula and the traits of what a user gave as `objective=`."""
    name = name_of_objective(objective)
    if isinstance(objective, Maximize):

        def of_metrics(metrics: Mapping[str, AnyArray], terms: Terms) -> AnyArray:
            return objective.function(dict(metrics))

        return Objective(name, name, "", of_metrics, maximised=objective.maximised, built_in=False, of_rates=False)
    if callable(objective):

        def of_rates(metrics: Mapping[str, AnyArray], terms: Terms) -> AnyArray:
            return objective(metrics["rates"], metrics["transmit_power"])

        return Objective(name, name, "", of_rates, built_in=False)
    require_choice("objective", objective, OBJECTIVES)
    return OBJECTIVES[objective]


def objective_of(holder: HasObjective) -> Objective:
    """The objective of a problem, a scenario or a link."""
    return as_objective(holder.objective)


def check_objective(holder: AsksForADesign) -> None:
    """Refuse a problem or a scenario that lacks what its objective needs."""
    objective = objective_of(holder)
    if objective.minimises_power and holder.min_rates is None and not holder.at_least:
        raise InputError(
            f"the objective {objective.name} needs min_rates (--min-rates) or a bound in at_least, "
            "since the least power would otherwise be 0"
        )
    if objective.needs_circuit_power and holder.circuit_power is None:
        raise InputError(f"the objective {objective.name} needs circuit_power (--circuit-power), in the unit of power")
    if objective.needs_listeners and not holder.listeners:
        raise InputError(f"the objective {objective.name} needs listeners: L_t, L_r or L_d, or --listeners-t or -r")
