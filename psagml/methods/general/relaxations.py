"""The solution of a simpler problem, as a start that the search never ends below."""

import dataclasses
from typing import Any

from jaxtyping import PRNGKeyArray

from psagml.errors import InputError
from psagml.methods.base import Method
from psagml.methods.dual_uplink.method import Structured
from psagml.model.design import Design
from psagml.model.objectives import objective_of
from psagml.model.problem import Problem
from psagml.physics.shapes import infer_shapes
from psagml.scoring.formulation import check_formulation


def _without_optional_systems(problem: Problem) -> Problem | None:
    bare = dataclasses.replace(problem, system=[system for system in problem.systems if not system.optional])
    try:
        known = infer_shapes(bare).metrics
        kept: dict[str, Any] = {
            side: {n: x for n, x in (getattr(bare, side) or {}).items() if n in known}
            for side in ("at_most", "at_least")
        }
        check_formulation(bare := dataclasses.replace(bare, **kept))
    except InputError:  # the objective or another system needs what was taken out
        return None
    return bare


def _for_the_dual_uplink(problem: Problem) -> Problem:
    """With no bounds but those on the rates, and then with less and less until `structured` can honour it."""
    surface = (
        dataclasses.replace(problem.surface, time_share=0.5) if problem.surface.frees_time_share else problem.surface
    )
    unbounded = objective_of(problem).minimises_power and problem.min_rates is None
    problem = dataclasses.replace(
        problem, surface=surface, at_most=None, at_least=None, objective="wsr" if unbounded else problem.objective
    )
    changes: dict[str, Any] = {}
    steps: list[dict[str, Any]] = [{}, {"csi_error": 0.0}, {"objective": "wsr"}, {"min_rates": None}]
    for change in steps:
        changes |= change
        if Structured().honours(simpler := dataclasses.replace(problem, **changes)):
            break
    return simpler


def simpler_solution(key: PRNGKeyArray, problem: Problem, general: Method) -> Design | None:
    """The very design that the simpler problem gets by default with this key. None if there is no such problem."""
    if any(system.optional for system in problem.systems):
        if (bare := _without_optional_systems(problem)) is None:
            return None
        by_duality = objective_of(bare).built_in and Structured().honours(bare)
        return (Structured() if by_duality else general).find(key, bare, None).design
    if problem.systems or objective_of(problem).needs_listeners:
        return None
    return Structured().find(key, _for_the_dual_uplink(problem), None).design
