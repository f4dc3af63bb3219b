"""The search's step as a task for meta-training, on the plain WSR."""

import dataclasses
from collections.abc import Callable

import jax
import jax.numpy as jnp
import optax
from jaxtyping import Array, Float

from psagml.aliases import PyTree
from psagml.methods.dual_uplink import gradient, uplink
from psagml.methods.dual_uplink.gradient import Evaluation, Point
from psagml.methods.link import Link
from psagml.optim.ascent import Ascent
from psagml.optim.meta import AscentTask
from psagml.optim.rule import LearnedRule
from psagml.optim.transforms import for_blocks, stay_on_spheres
from psagml.physics.rates import LN2

_LEAST_SHARE = 1e-12  # of the strongest stream's power, so that no logarithm is infinite


def _uphill_from(link: Link, point: Point, rounds: bool = False) -> tuple[Evaluation, Point]:
    """`gradient.uphill_from`, after the powers are rescaled to the budget and the surface is normalised."""
    shares = jnp.exp(point["log_powers"] - point["log_powers"].max()) + _LEAST_SHARE
    point = point | {"log_powers": jnp.log(shares / uplink.slot_sum(link, shares))}
    if link.surface.mode != "es":  # the rule keeps only energy splitting's coordinates at unit length
        point = point | {"surface": link.surface.normalised(point["surface"])}
    return gradient.uphill_from(uplink.Paths.of(link), point, None, rounds)


def _uphill(link: Link, point: Point) -> Point:
    return _uphill_from(link, point)[1]


def _wsr(link: Link, point: Point, rounds: bool = False) -> Float[Array, ""]:
    evaluation, _ = _uphill_from(link, point, rounds)
    merit = evaluation.assessment.merit
    return jnp.where(merit.shortfall > 0, 0, merit.value / LN2)


def _feasible_wsr(link: Link, point: Point) -> Float[Array, ""]:
    return _wsr(link, point, rounds=True)


def task(
    rule: LearnedRule,
    *,
    horizons: tuple[int, ...],
    unroll: int,
    validation_steps: int,
    emphasis: float,
    second_order: bool = False,
) -> AscentTask:
    """The task of climbing the WSR from one start, with the settings of an `AscentTask`."""
    on_spheres = for_blocks({"surface": stay_on_spheres(), "log_powers": optax.identity()})
    return AscentTask(
        objective=_wsr,
        build=lambda params, steps: optax.chain(rule.build(params, steps), on_spheres),
        horizons=horizons,
        unroll=unroll,
        validation_steps=validation_steps,
        emphasis=emphasis,
        second_order=second_order,
        uphill=_uphill,
        score=lambda link, run: link.total_weight * _feasible_wsr(link, run.best),
        honours=("csi_error",),  # under an error too, the search itself takes the channels for exact
    )


def best_of_several(one_start: AscentTask) -> AscentTask:
    """The same task for points with a leading axis of starts, of which only the best counts, as in the search."""

    def best(measure: Callable[[Link, Point], Array], link: Link, points: Point) -> Array:
        return jax.vmap(measure, (None, 0))(link, points).max()

    def score(link: Link, run: Ascent) -> Array:
        return link.total_weight * best(_feasible_wsr, link, run.best)

    def build(params: PyTree, steps: Array | int) -> optax.GradientTransformation:
        optimizer = one_start.build(params, steps)
        return optax.GradientTransformation(jax.vmap(optimizer.init), jax.vmap(optimizer.update))

    return dataclasses.replace(
        one_start,
        objective=lambda link, points: best(_wsr, link, points),
        build=build,
        uphill=jax.vmap(_uphill, (None, 0)),
        score=score,
    )
