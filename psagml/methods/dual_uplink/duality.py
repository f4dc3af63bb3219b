"""The problems on which the uplink is dual to the downlink, or near enough to lead the search."""

import numpy as np

from psagml.methods.base import needs
from psagml.model.objectives import objective_of
from psagml.model.problem import Problem
from psagml.scoring.slopes import objective_slopes

SUPPORTS = frozenset({"surface", "csi_error", "objective", "min_rates", "user_antennas"})


def _falling_rate(problem: Problem) -> int | None:
    """A user with whose rate a function is seen to fall."""
    if (slopes := objective_slopes(problem, -3, 3)) is None:
        return None
    falls = slopes["rates"] < -1e-4 * np.abs(slopes["rates"]).max(1, keepdims=True)
    return int(falls.any(0).argmax()) if falls.any() else None


def obstacle(problem: Problem) -> str | None:
    """What the dual uplink cannot honour in this problem, in words."""
    asked, objective = needs(problem), objective_of(problem)
    for name in (name for name in asked if name not in SUPPORTS):
        return asked[name]
    if problem.surface.frees_time_share:
        return asked["surface"]
    if not objective.of_rates:
        return asked["objective"]
    others = [asked[name] for name in ("objective", "min_rates", "user_antennas") if name in asked]
    if "csi_error" in asked and others:
        return f"{others[0]} together with csi_error"
    if "user_antennas" in asked and ("min_rates" in asked or objective.equalises):
        return f"{asked.get('min_rates', others[0])} together with {asked['user_antennas']}"
    if not objective.built_in and (user := _falling_rate(problem)) is not None:
        return f"{asked['objective']}, which falls as the rate of user {user} grows (counting from 0) and must not fall"
    return None
