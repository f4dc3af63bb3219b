"""The search's step as a task for meta-training, on the plain WSR."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import optax
from jaxtyping import Array

from psagml.methods.dual_uplink import gradient, uplink
from psagml.methods.dual_uplink.gradient import Evaluation, Point
from psagml.methods.link import Link
from psagml.optim.meta import Task
from psagml.optim.transforms import for_blocks, stay_on_spheres
from psagml.physics.rates import LN2


def _uphill_from(link: Link, point: Point, hard: bool = False) -> tuple[Evaluation, Point]:
    shares = jnp.exp(point["log_powers"] - point["log_powers"].max()) + 1e-12
    logs = jnp.log(shares / uplink.in_slot(link, shares))
    if link.surface.mode != "es":  # the rule keeps only energy splitting's coordinates at unit length
        point = point | {"surface": link.surface.normalised(point["surface"])}
    return gradient.uphill_from(uplink.Paths.of(link), point | {"log_powers": logs}, None, hard)


def _wsr(link: Link, point: Point, hard: bool = False) -> Array:
    merit = _uphill_from(link, point, hard)[0].found.merit
    return jnp.where(merit.shortfall > 0, 0, merit.value / LN2)


def task(rule: Callable[[Any, Array], optax.GradientTransformation], **settings: Any) -> Task:
    """For `rule(params, steps)`. Validation scores feasible designs."""
    on_spheres = for_blocks({"surface": stay_on_spheres(), "log_powers": optax.identity()})
    return Task(
        objective=_wsr,
        rule=lambda params, steps: optax.chain(rule(params, steps), on_spheres),
        uphill=lambda link, point: _uphill_from(link, point)[1],
        score=lambda link, point: _wsr(link, point, hard=True),
        honours=("csi_error",),  # under an error too, the search itself takes the channels for exact
        **settings,
    )


def among_rivals(alone: Task) -> Task:
    """The task for points with a leading axis of starts, of which only the best counts, as in the search."""

    def best(measure: Any) -> Callable[[Link, Point], Array]:
        return lambda link, points: jax.vmap(measure, (None, 0))(link, points).max()

    def rule(params: Any, steps: Array) -> optax.GradientTransformation:
        one = alone.rule(params, steps)
        return optax.GradientTransformation(jax.vmap(one.init), jax.vmap(one.update))

    assert alone.uphill is not None
    uphill = jax.vmap(alone.uphill, (None, 0))
    return alone._replace(objective=best(alone.objective), rule=rule, uphill=uphill, score=best(alone.score))
