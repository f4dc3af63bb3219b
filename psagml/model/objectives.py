"""What a design can be judged by: one value from its metrics. Each objective carries its own traits."""

import dataclasses
from collections.abc import Callable, Mapping
from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
import numpy as np

from psagml.errors import InputError, require_choice
from psagml.numerics.soft import least

Metrics = Mapping[str, Any]


class Terms(NamedTuple):
    """What a formula reads beside the metrics. With NumPy for `xp`, all may have an axis of realizations."""

    xp: Any
    weights: Any
    circuit_power: Any = None
    sharpness: Any = None  # see `least`

    def least(self, values: Any, where: Any = True) -> Any:
        return np.where(where, values, np.inf).min(-1) if self.xp is np else least(values, where, -1, self.sharpness)


class Objective(NamedTuple):
    name: str
    label: str
    unit: str  # in which {power} stands for the unit of power
    formula: Callable[[Metrics, Terms], Any]
    maximised: bool = True
    built_in: bool = True
    of_rates: bool = True  # whether it reads nothing but the rates and the transmit power
    needs_circuit_power: bool = False
    needs_listeners: bool = False
    weighted_sum: bool = False  # of the rates
    equalises: bool = False  # it is the least of the rates
    minimises_power: bool = False  # which needs a lower bound to hold it up
    spends_all: bool = False  # without other bounds, it is sure to gain from the whole budget
    follows_weights: bool = False  # a user of more weight tends to get more power

    def at_rates(self, rates: Any, transmit_power: Any, weights: Any, circuit_power: Any) -> Any:
        """The value of an objective that is `of_rates`, in JAX."""
        return self.formula({"rates": rates, "transmit_power": transmit_power}, Terms(jnp, weights, circuit_power))


def _wsr(metrics: Metrics, terms: Terms) -> Any:
    return (terms.weights * metrics["rates"]).sum(-1)


def _least_rate(metrics: Metrics, terms: Terms) -> Any:
    return terms.least(metrics["rates"], terms.weights > 0)


def _geometric_mean(metrics: Metrics, terms: Terms) -> Any:
    xp, weights, silent = terms.xp, terms.weights, metrics["rates"] <= 0
    mean = xp.exp((weights * xp.log(xp.where(silent, 1, metrics["rates"]))).sum(-1) / weights.sum(-1))
    return xp.where((silent & (weights > 0)).any(-1), 0, mean)


def _efficiency(metrics: Metrics, terms: Terms) -> Any:
    return _wsr(metrics, terms) / (metrics["transmit_power"] + metrics.get("surface_power", 0) + terms.circuit_power)


def _transmit_power(metrics: Metrics, terms: Terms) -> Any:
    return metrics["transmit_power"]


def _harvest(metrics: Metrics, terms: Terms) -> Any:
    return metrics["received_power"].sum(-1)


def _least_received(metrics: Metrics, terms: Terms) -> Any:
    return terms.least(metrics["received_power"])


_RATE = "bit/s/Hz"
_AT_LISTENERS: dict[str, Any] = {"of_rates": False, "needs_listeners": True, "spends_all": True}
OBJECTIVES = {
    objective.name: objective
    for objective in (
        Objective("wsr", "WSR", _RATE, _wsr, weighted_sum=True, spends_all=True, follows_weights=True),
        Objective("max-min", "least rate", _RATE, _least_rate, equalises=True, spends_all=True),
        Objective("fair", "geometric mean rate", _RATE, _geometric_mean, spends_all=True, follows_weights=True),
        Objective(
            "energy",
            "energy efficiency",
            _RATE + " per {power}",
            _efficiency,
            needs_circuit_power=True,
            follows_weights=True,
        ),
        Objective("power", "transmit power", "{power}", _transmit_power, maximised=False, minimises_power=True),
        Objective("harvest", "harvested power", "{power}", _harvest, **_AT_LISTENERS),
        Objective("sensing", "least received power", "{power}", _least_received, **_AT_LISTENERS),
    )
}
WSR = OBJECTIVES["wsr"]


@dataclasses.dataclass(frozen=True)
class Maximize:
    """An objective of your own.

    Attributes:
        function: From the dict of a design's metrics to one real number, written with `jax.numpy`.
    """

    function: Callable[[Metrics], Any]
    maximised: ClassVar[bool] = True

    def __post_init__(self) -> None:
        if not callable(self.function):
            raise InputError(f"{type(self).__name__} takes a function of the metrics, not {self.function!r}")

    @property
    def __name__(self) -> str:
        return name_of_objective(self.function)


class Minimize(Maximize):
    """As `Maximize`, for a value of which less is better."""

    maximised = False


def name_of_objective(objective: Any) -> str:
    return objective if isinstance(objective, str) else getattr(objective, "__name__", type(objective).__name__)


def as_objective(objective: Any) -> Objective:
    """From a name, a `Maximize` or `Minimize`, or a function of the rates and the transmit power."""
    name = name_of_objective(objective)
    if isinstance(objective, Maximize):
        traits = {"maximised": objective.maximised, "built_in": False, "of_rates": False}
        return Objective(name, name, "", lambda metrics, _: objective.function(dict(metrics)), **traits)
    if callable(objective):
        return Objective(name, name, "", lambda m, _: objective(m["rates"], m["transmit_power"]), built_in=False)
    require_choice("objective", objective, OBJECTIVES)
    return OBJECTIVES[objective]


def objective_of(holder: Any) -> Objective:
    """That of a problem, a scenario or a link."""
    return as_objective(holder.objective)


def check_objective(holder: Any) -> None:
    """Refuse a problem or a scenario that lacks what its objective needs."""
    objective = objective_of(holder)
    if objective.minimises_power and holder.min_rates is None and not holder.at_least:
        raise InputError(
            f"the objective {objective.name} needs min_rates (--min-rates) or a bound in at_least, "
            "or the least power would be none"
        )
    if objective.needs_circuit_power and holder.circuit_power is None:
        raise InputError(f"the objective {objective.name} needs circuit_power (--circuit-power), in the unit of power")
    if objective.needs_listeners and not holder.listeners:
        raise InputError(f"the objective {objective.name} needs listeners: L_t, L_r or L_d, or --listeners-t or -r")
