"""The stages in their order: from a design to all its metrics. Both the searches and the final score run them."""

from collections.abc import Callable
from typing import NamedTuple

from jaxtyping import Array, Complex, Float

from psagml.aliases import Metrics
from psagml.errors import InputError
from psagml.model.design import Design
from psagml.model.problem import Problem
from psagml.model.reception import Reception
from psagml.model.slices import EACH
from psagml.model.spaces import Space, metric_totals
from psagml.model.system import has_hook
from psagml.numerics.linalg import abs2
from psagml.physics import decode, hooks, receive, transmit
from psagml.physics.propagate import amplitudes_of

_LEAST_TOTAL = 1e-30  # keeps shares that are all 0 from dividing by 0


class Stages(NamedTuple):
    """A design's metrics, with the intermediate results that the checks of a user's system need."""

    metrics: Metrics
    heard: Reception | None  # None for users with several antennas
    rates_changed_by: list[str]  # the names of the systems whose hooks returned rates


def combined_by_systems(problem: Problem, design: Design, metrics_of_each: Callable[[], Metrics]) -> Metrics:
    """What the systems' `combine` hooks return. The metrics of each slice are formed only if there is such a hook."""
    combined: Metrics = {}
    for system in problem.systems:
        if has_hook(system, "combine"):
            each = metrics_of_each()
            returned = hooks.call_hook(system, "combine", problem, design, each)
            if "rates" in returned and "rates" in combined:
                raise InputError(f"{system.name}.combine returns rates, and so does another system's; only one may")
            taken = [*design.variables, *each, *(EACH + name for name in each), *combined]
            combined |= hooks.checked_metrics(problem, system, returned, taken, {"rates": (problem.users,)})
    return combined


def run_stages(
    problem: Problem,
    spaces: dict[str, Space],
    design: Design,
    amplitudes: Complex[Array, "receivers beams"] | None = None,
    under_error: bool = False,
    powers: Float[Array, "receivers beams"] | None = None,
) -> Stages:
    """The metrics of `measure`, which describes the arguments, with some intermediate results."""
    problem = hooks.with_replaced_links(problem, spaces, design)
    variable_names = [name for name, space in spaces.items() if space.reported]
    changes = hooks.changes_by_systems(problem, design, variable_names)
    metrics = changes.metrics | transmit.transmit_metrics(problem, design)

    amplitudes = amplitudes_of(problem, design) if amplitudes is None else amplitudes
    powers = abs2(amplitudes) if powers is None else powers
    if problem.listeners:
        metrics["received_power"] = powers[problem.rows :].sum(1) * problem.noise_power
    if changes.noise is not None:
        metrics["noise"] = changes.noise

    heard, rates_changed_by = None, list(changes.rates_set_by)
    if problem.user_antennas == 1:
        heard = receive.reception_of(problem, spaces, design, changes, powers, under_error)
        decoded, rates_changed_by = decode.decoded(problem, design, heard, changes, [*variable_names, *metrics])
        metrics |= decoded
    elif changes.rates is None:
        noise = receive.own_noise(problem, design, changes, under_error)
        metrics["rates"] = decode.several_antenna_rates(problem, spaces, design, changes, amplitudes, noise)
    else:
        metrics["rates"] = changes.rates

    if problem.surface.time_share is not None:  # once, after every stage and hook
        metrics["rates"] *= transmit.time_shares(problem, design)
    if design.slice is None:  # a problem without slices counts as a single one
        metrics |= combined_by_systems(problem, design, lambda: {name: value[None] for name, value in metrics.items()})
    return Stages(metrics, heard, rates_changed_by)


def measure(
    problem: Problem,
    spaces: dict[str, Space],
    design: Design,
    amplitudes: Complex[Array, "receivers beams"] | None = None,
    under_error: bool = False,
    powers: Float[Array, "receivers beams"] | None = None,
) -> Metrics:
    """Every metric of one design, by name, in the problem's own units.

    Args:
        problem: A prepared problem.
        spaces: The kinds of its variables, from `hooks.spaces_of`.
        design: A design whose `beams` are filled in, by `transmit.with_beams`.
        amplitudes: The result of `propagate.amplitudes_of`, if the caller has a quicker way to it.
        under_error: Whether each user also hears as noise the mean power that the channel error lets through.
        powers: |amplitudes|², if the caller has them too.
    """
    return run_stages(problem, spaces, design, amplitudes, under_error, powers).metrics


def with_amounts(spaces: dict[str, Space], design: Design, measured: Callable[[Design], Metrics]) -> Design:
    """The design with amounts in place of fractions, in each `Simplex` variable whose total is a metric.

    A search chooses the fractions, since the total moves with the rest of the design. `measured` gives the metrics.
    """
    totals = metric_totals(spaces)
    if not totals:
        return design
    metrics = measured(design)
    for name, total in totals.items():
        if total not in metrics or metrics[total].ndim:
            raise InputError(f"the total of the variable {name} must be a scalar metric, and {total} is none")
    return design.with_variables({name: design.variables[name] * metrics[total] for name, total in totals.items()})


def with_fractions(spaces: dict[str, Space], design: Design) -> Design:
    """The design with each variable that shares out a metric divided by its sum, which undoes `with_amounts`."""
    amounts = {name: design.variables[name] for name in metric_totals(spaces)}
    return design.with_variables({name: value / (value.sum() + _LEAST_TOTAL) for name, value in amounts.items()})
