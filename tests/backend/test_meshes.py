"""Under the caller's device mesh, everything gives what it gives without one."""

import contextlib
import dataclasses
import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import AxisType, NamedSharding, PartitionSpec

import psagml
from psagml.methods.base import Method
from psagml.methods.registry import METHODS

KEY, BATCH = jax.random.key(0), PartitionSpec("batch")
SMALL = psagml.Scenario(elements=4, antennas=2, users_t=1, users_r=1, channel="rayleigh")
QUICK = psagml.Structured(starts=2, steps=2)
SHORT = {"starts": 2, "steps": 2, "particles": 2, "iterations": 2}


def mesh_of(kind, shape=(2,), names=("batch",)):
    return jax.make_mesh(shape, names, axis_types=(kind,) * len(shape))


def mapped(call, mesh, **options):
    return jax.shard_map(jax.vmap(call), mesh=mesh, in_specs=BATCH, out_specs=BATCH, **options)


EXPLICIT, AUTO = mesh_of(AxisType.Explicit), mesh_of(AxisType.Auto)
TWO_AXES = mesh_of(AxisType.Explicit, (2, 1), ("batch", "model"))
# The mesh, whether it is set, and how a call for one problem is spread over it.
WAYS = {
    "shard_map": (EXPLICIT, False, lambda call: jax.jit(mapped(call, EXPLICIT))),
    "vmap": (EXPLICIT, False, lambda call: jax.jit(jax.vmap(call))),
    "eager vmap": (EXPLICIT, False, jax.vmap),
    "set explicit": (EXPLICIT, True, lambda call: jax.jit(jax.vmap(call))),
    "set auto": (AUTO, True, lambda call: jax.jit(jax.vmap(call))),
    "auto shard_map": (AUTO, True, lambda call: jax.jit(mapped(call, AUTO))),
    "partly manual": (TWO_AXES, True, lambda call: jax.jit(mapped(call, TWO_AXES, axis_names={"batch"}))),
}


class Loops(Method):
    """Carries and branches that mix constants with the problem's own arrays, as any new method's may."""

    name = "loops"

    def design(self, key, problem, link):
        turns = jax.lax.while_loop(lambda count: count < abs(problem.G).sum(), lambda count: count + 1, 0.0)
        G, key = jax.lax.fori_loop(0, 2, lambda n, at: (1j * at[0], jax.random.fold_in(at[1], n)), (problem.G, key))
        G = jax.lax.cond(turns > 7, lambda: problem.G, lambda: G)
        phases = jax.random.uniform(key, (2, 4)).at[0, jnp.argmax(abs(G[:, 0]))].set(turns)
        return link.solution(problem, G[:2] / jnp.linalg.norm(G), jnp.exp(1j * phases) / 2**0.5)


def solving(method, **asked):
    return lambda key, problem: psagml.solve(key, dataclasses.replace(problem, **asked), method).value


def slope(method, of="value", **asked):
    def call(key, problem):
        def optimum(power):
            return getattr(psagml.solve(key, dataclasses.replace(problem, power=power, **asked), method), of)

        return jax.grad(optimum)(problem.power)

    return call


def shortened(kind):
    return kind(**{field.name: SHORT[field.name] for field in dataclasses.fields(kind) if field.name in SHORT})


def a_design(problem):
    return problem.G[:2], *jnp.exp(1j * problem.G.real.T) / 2**0.5


def carrying_on(key, problem):
    return psagml.solve(key, problem, QUICK, start=psagml.evaluate(problem, *a_design(problem))).wsr


def swarming(key, problem, first_key=None):
    def fitness(position):
        return -((position - abs(problem.G[0])) ** 2).sum()

    first = psagml.swarm.init(key if first_key is None else first_key, fitness, jnp.zeros(2), 1.0, particles=4)
    keys = jax.random.split(key, 2)
    return jax.lax.scan(lambda state, key: (psagml.swarm.step(key, state, fitness), None), first, keys)[0].value


def own_objective(rates, transmit_power):
    return jnp.sqrt(rates + 1).sum()


GENERAL = psagml.General(starts=1, steps=4)
RICIAN = dataclasses.replace(SMALL, channel="rician", direct_link=True)
COMMON = {
    "loops": solving(Loops()),
    "slope": slope(QUICK),
    "sample": lambda key, problem: psagml.sample(key, RICIAN).H_t,
    "swarm": swarming,
}
RARER = {name: solving(shortened(kind)) for name, kind in METHODS.items()} | {
    "one key": lambda key, problem: solving(QUICK)(KEY, problem),
    "one problem": lambda key, problem: solving(QUICK)(key, given()[1][0]),
    "max-min": solving(QUICK, objective="max-min"),
    "2 bits": solving(QUICK, surface=psagml.Surface("ms", 2)),
    "system": solving(GENERAL, system=["noma", "extra-beams"], at_most={"antenna_power": 6.0}),
    "own objective": solving(QUICK, objective=own_objective),
    "start": carrying_on,
    "slope under error": slope(QUICK, "expected_wsr", csi_error=0.1),
    "slope under a bound": slope(QUICK, min_rates=0.01),
    "evaluate": lambda key, problem: psagml.evaluate(problem, *a_design(problem)).wsr,
    "expected": lambda key, p: psagml.expected_wsr(key, dataclasses.replace(p, csi_error=0.1), *a_design(p), draws=40),
    "precoder": lambda key, problem: psagml.regularized_zero_forcing(problem.G, problem.power),
}


CALLS = COMMON | RARER | {"swarm from one key": functools.partial(swarming, first_key=KEY)}


@functools.cache
def given():
    return jax.random.split(KEY, 4), psagml.sample_many(KEY, SMALL, 4)[:]


@functools.cache
def without_a_mesh(name):
    arguments = given()
    return np.asarray(jax.jit(jax.vmap(CALLS[name]))(*arguments))


def cases():
    for name in COMMON | RARER:
        for way in WAYS if name in COMMON else ("shard_map", "vmap"):
            quick = name == "loops" or (name in COMMON and way in ("shard_map", "vmap"))
            if (name, way) != ("slope", "eager vmap"):  # which JAX refuses for any function
                yield pytest.param(name, way, marks=[] if quick else pytest.mark.slow)
    yield "swarm from one key", "shard_map"


@pytest.mark.parametrize(("name", "way"), list(cases()))
def test_a_pure_call_on_a_sharded_batch(name, way):
    expected, (mesh, is_set, spread) = without_a_mesh(name), WAYS[way]
    with jax.set_mesh(mesh) if is_set else contextlib.nullcontext():
        found = spread(CALLS[name])(*jax.device_put(given(), NamedSharding(mesh, BATCH)))
    assert len(found.addressable_shards[0].data) == 2  # each device has kept to its own half
    np.testing.assert_allclose(found, expected, rtol=5e-3, equal_nan=False)


def test_the_slope_in_a_shared_parameter_sums_over_the_devices():
    def total(power, keys, problems):
        each = jax.vmap(lambda key, problem: solving(Loops(), power=power)(key, problem))
        return each(keys, problems).sum()

    def everywhere(*arguments):
        return jax.lax.psum(total(*arguments), "batch")

    spread = jax.shard_map(everywhere, mesh=AUTO, in_specs=(PartitionSpec(), BATCH, BATCH), out_specs=PartitionSpec())
    plain, step = jax.jit(total), 0.1
    difference = (plain(5.0 + step, *given()) - plain(5.0 - step, *given())) / (2 * step)
    assert jax.jit(jax.grad(spread))(5.0, *given()) == pytest.approx(float(difference), rel=2e-3)


@pytest.mark.parametrize("mesh", [EXPLICIT, pytest.param(AUTO, marks=pytest.mark.slow)], ids=["explicit", "auto"])
def test_batches_and_single_calls_after_set_mesh(mesh):
    def results(place):
        key, problems = jax.random.key(3), place(given()[1])
        level = jnp.full(4, 0.5) ** 0.5  # a constant that lives on the caller's mesh

        def own_method(key, problem):
            return psagml.evaluate(problem, jnp.eye(2), level, level)

        def own_model(key):
            problem = psagml.sample(key, SMALL)
            return dataclasses.replace(problem, G=level[:, None] * problem.G)

        one = psagml.sample(key, SMALL)
        return [
            psagml.sample_many(key, SMALL, 3).G,
            psagml.solve_many(key, problems, "random").wsr,
            psagml.solve_many(key, own_model, own_method, realizations=2).wsr,
            psagml.solve_many(key, dataclasses.replace(SMALL, csi_error=0.1), "random", realizations=4).expected_wsr,
            psagml.sweep(key, "snr_db", [0, 10], ["random"], scenario=SMALL, realizations=4).column("wsr"),
            psagml.solve(key, one, "random").wsr,
            psagml.evaluate(
                dataclasses.replace(one, system="extra-beams"), *a_design(one), {"W_extra": one.G[:1].T}
            ).wsr,
        ]

    with jax.set_mesh(mesh):
        found = results(lambda problems: jax.device_put(problems, NamedSharding(mesh, BATCH)))
        assert jax.sharding.get_abstract_mesh() == mesh.abstract_mesh
    for ours, expected in zip(found, results(lambda problems: problems), strict=True):
        np.testing.assert_allclose(ours, expected, rtol=1e-4)


def test_an_objective_that_closes_over_an_array_on_the_mesh_is_told_what_to_do():
    with jax.set_mesh(EXPLICIT), pytest.raises(psagml.InputError, match="closes over a JAX array on your mesh"):
        prices = jnp.array([1.0, 2.0])
        psagml.solve_many(KEY, dataclasses.replace(given()[1], objective=lambda rates, _: prices @ rates), QUICK)


@pytest.mark.slow
def test_training_after_set_mesh():
    def trained():
        method = psagml.PsaGml(particles=2, iterations=1, steps=2)
        return psagml.train(jax.random.key(3), method, SMALL, meta_steps=2, batch_size=2, realizations=10)

    with jax.set_mesh(EXPLICIT):
        found = trained()
    assert found == trained()
