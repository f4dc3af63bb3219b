"""What a design can be judged by: a value from the users' rates and the transmit power."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from psagml.errors import InputError, is_concrete, require_choice

_UNTRACEABLE = (jax.errors.TracerArrayConversionError, jax.errors.ConcretizationTypeError)


class Objective(NamedTuple):
    label: str
    unit: str
    maximised: bool
    # (NumPy or jax.numpy, rates, transmit power, weights, circuit power), with or without a batch axis on all.
    formula: Callable[..., Any]


def _wsr(xp: Any, rates: Any, power: Any, weights: Any, circuit_power: Any) -> Any:
    return (weights * rates).sum(-1)


def _least_rate(xp: Any, rates: Any, power: Any, weights: Any, circuit_power: Any) -> Any:
    return xp.where(weights > 0, rates, np.inf).min(-1)


def _geometric_mean(xp: Any, rates: Any, power: Any, weights: Any, circuit_power: Any) -> Any:
    silent = rates <= 0
    mean = xp.exp((weights * xp.log(xp.where(silent, 1, rates))).sum(-1) / weights.sum(-1))
    return xp.where((silent & (weights > 0)).any(-1), 0, mean)


def _efficiency(xp: Any, rates: Any, power: Any, weights: Any, circuit_power: Any) -> Any:
    return (weights * rates).sum(-1) / (power + circuit_power)


OBJECTIVES = {
    "wsr": Objective("WSR", "bit/s/Hz", True, _wsr),
    "max-min": Objective("least rate", "bit/s/Hz", True, _least_rate),
    "fair": Objective("geometric mean rate", "bit/s/Hz", True, _geometric_mean),
    "energy": Objective("energy efficiency", "bit/s/Hz per unit of power", True, _efficiency),
    "power": Objective("transmit power", "units of power", False, lambda xp, rates, power, *_: power),
}


def name_of_objective(objective: Any) -> str:
    return objective if isinstance(objective, str) else getattr(objective, "__name__", type(objective).__name__)


def objective_of(holder: Any) -> Objective:
    """That of a problem, a scenario or a link."""
    if isinstance(holder.objective, str):
        return OBJECTIVES[holder.objective]

    def formula(xp: Any, rates: Any, power: Any, *_: Any) -> Any:
        if xp is jnp:
            return jnp.asarray(holder.objective(rates, power), rates.dtype)
        return np.asarray(jnp.vectorize(holder.objective, signature="(k),()->()")(rates, power), float)

    return Objective(name_of_objective(holder.objective), "", True, formula)


def check_objective(objective: Any, users: int, has_min_rates: bool, has_circuit_power: bool) -> None:
    """Refuse an objective that lacks what it needs, or a function that does not give one real number."""
    if callable(objective):
        name = name_of_objective(objective)
        try:  # a new function each time, or JAX would remember what the old one closed over
            found = jax.eval_shape(lambda: objective(jnp.ones(users), jnp.ones(())))
        except (TypeError, ValueError, *_UNTRACEABLE) as error:
            raise InputError(
                f"the objective {name} must be a function of (rates, transmit_power) written with jax.numpy, "
                f"for {users} users: {str(error).splitlines()[0]}"
            ) from error
        if getattr(found, "shape", None) != () or not jnp.issubdtype(found.dtype, jnp.floating):
            given = f"{found.dtype} of shape {found.shape}" if hasattr(found, "shape") else type(found).__name__
            raise InputError(f"the objective {name} must return one real scalar, not {given}")
        return
    require_choice("objective", objective, OBJECTIVES)
    if objective == "power" and not has_min_rates:
        raise InputError("the objective power needs min_rates (--min-rates), or the least power would be none")
    if objective == "energy" and not has_circuit_power:
        raise InputError("the objective energy needs circuit_power (--circuit-power), in the unit of power")


def check_growth(objective: Any, users: int, power: float) -> None:
    """Refuse a user's function that is seen to fall as a rate grows, since the precoder's structure rests on that."""
    rates = np.exp(np.random.default_rng(0).uniform(-2, 3, (16, users)))
    slopes = jax.jit(jax.vmap(jax.grad(lambda rates: objective(rates, jnp.asarray(power)))))(rates)
    if not is_concrete(slopes):
        return
    slopes = np.asarray(slopes)
    if (falls := slopes < -1e-4 * np.abs(slopes).max(1, keepdims=True)).any():
        raise InputError(
            f"the objective {name_of_objective(objective)} falls as the rate of user {falls.any(0).argmax()} grows "
            "(counting from 0); it is maximised, and must not fall with any rate"
        )
