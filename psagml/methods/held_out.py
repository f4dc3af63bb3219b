"""Designing on some fading draws, and scoring on others.

The surface, and all else that the draws share, is chosen on the designed draws alone. A second search then holds it
fixed, and finds only what each held-out draw has for itself, such as its precoder.
"""

from collections.abc import Callable

import jax.numpy as jnp
from jaxtyping import PRNGKeyArray

from psagml.methods.given import Fixed
from psagml.model.design import Design, parts_of
from psagml.model.problem import Problem
from psagml.model.slices import Fading
from psagml.model.solution import SearchResult
from psagml.physics.slices import as_design, per_slice_parts, some_draws

Search = Callable[[PRNGKeyArray, Problem, Design | None, Fixed], SearchResult]  # from a start, with parts fixed


def holds_draws_out(problem: Problem) -> bool:
    """Whether the problem is scored on other fading draws than it is designed on."""
    return isinstance(problem.slices, Fading) and problem.slices.held_out > 0


def with_held_out_draws(
    designing: Search, completing: Search, key: PRNGKeyArray, problem: Problem, start: Design | None, fixed: Fixed
) -> SearchResult:
    """The design for all draws of a prepared problem that `holds_draws_out`.

    Args:
        designing: The search on the designed draws.
        completing: The search on the held-out draws, in which all that the draws share is fixed.
        start: A design for all draws, of which only the designed draws' part is used.
        fixed: The parts that the user holds, for all draws.
    """
    assert isinstance(problem.slices, Fading)
    draws, held_out, own = problem.slices.draws, problem.slices.held_out, per_slice_parts(problem)

    def of_draws(parts: Fixed, places: slice) -> Fixed:
        return {name: part[places] if name in own else part for name, part in parts.items()}

    first_start = None if start is None else as_design(of_draws(parts_of(start), slice(draws)))
    found = designing(key, some_draws(problem, 0, draws), first_start, of_draws(fixed, slice(draws)))
    designed = parts_of(found.design)
    shared = {name: part for name, part in designed.items() if name not in own}
    rest = of_draws(fixed, slice(draws, None)) | shared  # type: ignore[operator]
    if rest.keys() != designed.keys():  # some part of the held-out draws is still to be found
        rest = parts_of(completing(key, some_draws(problem, draws, held_out), None, rest).design)
    of_all = {name: jnp.concatenate([part, rest[name]]) for name, part in designed.items() if name in own}
    return found._replace(design=as_design(shared | of_all))
