"""What someone would write without psagml's solvers, for the benchmarks."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax

import psagml
from psagml.methods.base import Method
from psagml.methods.link import Link
from psagml.methods.paper import coordinates as paper_coordinates
from psagml.model.solution import SearchResult
from psagml.model.surfaces import as_pairs
from psagml.physics.precoders import regularized_zero_forcing


@dataclasses.dataclass(frozen=True, kw_only=True)
class EvosaxPso(psagml.Pso):
    """evosax's swarm on our fitness and box, through our runner. It draws r1 and r2 once for each particle."""

    name = "evosax PSO"

    def search(self, key: jax.Array, link: Link) -> tuple[jax.Array, jax.Array]:
        from evosax.algorithms import PSO

        upper, loss = paper_coordinates.box(link), jax.vmap(lambda x: -paper_coordinates.fitness(link, x))
        swarm = PSO(self.particles, upper)
        pulls = {"inertia_coeff": self.inertia, "cognitive_coeff": self.cognitive, "social_coeff": self.social}
        params = swarm.default_params.replace(**pulls)

        def iterate(state: Any, key: jax.Array) -> tuple[Any, jax.Array]:
            population, state = swarm.ask(key, state, params)
            population = jnp.clip(population, 0, upper)
            state, _ = swarm.tell(key, population, loss(population), state, params)
            return state, -state.best_fitness

        keys = jax.random.split(key, self.iterations + 1)
        first = upper * jax.random.uniform(keys[0], (self.particles, len(upper)))
        state, history = jax.lax.scan(iterate, swarm.init(keys[0], first, loss(first), params), keys[1:])
        return state.best_solution, history


@dataclasses.dataclass(frozen=True, kw_only=True)
class Lbfgs(Method):
    """`optax.lbfgs` on W and the coefficients, each normalised, from random surfaces with regularised zero forcing."""

    name = "optax.lbfgs"
    starts: int = 1
    steps: int = 300

    def design(self, key: jax.Array, problem: psagml.Problem, link: Link) -> SearchResult:
        def design_at(point: Any) -> tuple[jax.Array, jax.Array]:
            W = point["W"] / jnp.linalg.norm(point["W"])
            return jax.lax.complex(*W), link.surface.relaxed(point["surface"])

        def loss(point: Any) -> jax.Array:
            W, v = design_at(point)
            return -link.wsr(link.channel(v), W)

        rule, measure = optax.lbfgs(), optax.value_and_grad_from_state(loss)

        def step(_: int, carry: Any) -> Any:
            point, state = carry
            value, gradient = measure(point, state=state)
            moves, state = rule.update(gradient, state, point, value=value, grad=gradient, value_fn=loss)
            return optax.apply_updates(point, moves), state

        def run(key: jax.Array) -> Any:
            surface = link.surface.normalised(jax.random.normal(key, (4, link.elements)))
            W = regularized_zero_forcing(link.channel(as_pairs(surface)))
            # A longer W makes its nulls less steep. Of the lengths 1, 10 and 40, this did best on other channels.
            point = {"surface": surface, "W": 10 * jnp.stack([W.real, W.imag])}
            return jax.lax.fori_loop(0, self.steps, step, (point, rule.init(point)))[0]

        points = jax.lax.map(run, jax.random.split(key, self.starts))
        best = jnp.nanargmin(jax.vmap(loss)(points))
        return link.solution(problem, *design_at(jax.tree.map(lambda leaf: leaf[best], points)))


@jax.jit
def _widen_margins(link: Link, W: jax.Array, surface: jax.Array) -> jax.Array:
    """Adam on the surface, for a soft minimum of the log SINRs under this precoder."""

    def loss(surface: jax.Array) -> jax.Array:
        heard = jnp.abs(link.channel(link.surface.relaxed(surface)) @ W) ** 2
        own = jnp.diagonal(heard)
        return jax.nn.logsumexp(-10 * jnp.log(own / (1 + (heard * (1 - jnp.eye(len(own)))).sum(1))))

    rule = optax.adam(optax.linear_schedule(0.05, 0, 50))

    def step(_: int, carry: Any) -> Any:
        moves, state = rule.update(jax.grad(loss)(carry[0]), carry[1])
        return link.surface.normalised(carry[0] + moves), state

    return jax.lax.fori_loop(0, 50, step, (surface, rule.init(surface)))[0]


def least_power_by_alternation(problem: psagml.Problem, rate: float, rounds: int = 30) -> float:
    """The least power for this rate that CVXPY's precoder reaches, taking turns with steps on the surface."""
    import cvxpy as cp

    link = jax.jit(Link.of)(problem)
    A = cp.Parameter((link.users, link.antennas), complex=True)
    W = cp.Variable((link.antennas, link.users), complex=True)
    # SINR_k ≥ γ is the cone √(1 + 1/γ) Re(a_k w_k) ≥ ‖(a_k W, 1)‖, since a beam's phase is free.
    heard, slack = A @ W, np.sqrt(1 + 1 / (2**rate - 1))
    cones = [slack * cp.real(heard[k, k]) >= cp.norm(cp.hstack([heard[k], np.ones(1)])) for k in range(link.users)]
    program, powers = cp.Problem(cp.Minimize(cp.norm(W, "fro")), cones), []
    surface = link.surface.normalised(jax.random.normal(jax.random.key(0), (4, link.elements)))
    for _ in range(rounds):
        A.value = np.asarray(link.channel(as_pairs(surface)), complex)
        powers.append(program.solve(cp.CLARABEL) ** 2)
        surface = _widen_margins(link, W.value, surface)
    return min(powers) * float(problem.power)
