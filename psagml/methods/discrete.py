"""From a continuous design to one on a surface with discrete choices."""

import jax
import jax.numpy as jnp
import optax
from jaxtyping import Array

from psagml.methods import structured_coordinates as coordinates
from psagml.methods.structured_coordinates import Point
from psagml.model.linalg import abs2
from psagml.model.link import Link
from psagml.model.rates import gain_slope
from psagml.optim.ascent import follow

FIRST_PENALTY, LAST_PENALTY = 0.2, 6.0


def objective(link: Link, point: Point) -> Array:
    """The WSR of the feasible design. Its gradient moves whatever is still continuous."""
    return coordinates.rate(link, link.surface.coefficients(point["surface"]), point["precoder"])


def harden(link: Link, point: Point, rule: optax.GradientTransformation, steps: int) -> Point:
    """Ascend while a growing penalty draws each element to a feasible choice, so that the others can adapt."""

    def penalised(point: Point, step: Array) -> Array:
        v = link.surface.relaxed(point["surface"])
        value = coordinates.rate(link, v, point["precoder"])
        nearest = jax.lax.stop_gradient(link.surface.coefficients(point["surface"]))
        weight = FIRST_PENALTY * (LAST_PENALTY / FIRST_PENALTY) ** (step.astype(value.dtype) / max(steps, 1))
        # The slope keeps the balance between rate and penalty the same at any SNR.
        return value - weight * gain_slope(value) * abs2(v - nearest).sum(0).mean()

    return follow(penalised, point, rule, steps)


def sweep_elements(link: Link, point: Point) -> Point:
    """Visit the elements in turn, giving each its best neighbouring choice. The WSR never falls."""
    choices = link.surface.neighbours(point["surface"])
    candidates, G = jax.vmap(link.surface.coefficients)(choices), link.G

    def visit(state: tuple[Array, Array], n: Array) -> tuple[tuple[Array, Array], Array]:
        v, A = state

        def attempt(candidate: Array) -> tuple[Array, Array]:
            change = link.for_users((candidate - v[:, n])[:, None])
            changed = A + change * link.H[:, n][:, None] * G[n][None]  # one element's share has rank one
            return coordinates.rate_on(link, changed, v.at[:, n].set(candidate), point["precoder"]), changed

        values, channels = jax.vmap(attempt)(candidates[:, :, n])
        best = jnp.nanargmax(values)
        return (v.at[:, n].set(candidates[best, :, n]), channels[best]), choices[best, :, n]

    _, chosen = jax.lax.scan(visit, (candidates[0], link.channel(candidates[0])), jnp.arange(link.elements))
    return point | {"surface": chosen.T}
