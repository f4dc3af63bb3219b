"""The dual uplink against the plain formulas, and what its search compiles."""

import chex
import jax
import jax.numpy as jnp
import numpy as np
import oracle
import pytest
from oracle import KEY

import psagml
from psagml.methods.dual_uplink import downlink, gradient, search, starts, uplink
from psagml.methods.dual_uplink.method import LSTM_WEIGHTS
from psagml.methods.link import Link
from psagml.model.precision import prepare_problem


def plain_rates(link, v, logs):
    B = jnp.exp(logs / 2)[:, None] * link.channel(jax.lax.complex(v[:2], v[2:]))
    E = jnp.linalg.inv(jnp.eye(len(B)) + jnp.where(link.together, B @ B.conj().T, 0))
    return -jnp.log(jnp.diag(E).real)


@pytest.mark.parametrize(
    "settings",
    [
        {"direct": True},
        {"users_t": 4, "users_r": 6},
        {"surface": "ts", "users_t": 2},
        {"reflects": np.random.default_rng(0).random((3, 6)) < 0.5},
    ],
    ids=["direct", "overloaded", "ts", "reflects"],
)
def test_the_written_out_gradient_is_that_of_the_plain_formula(settings, float64):
    problem, rng = oracle.problem(**settings), np.random.default_rng(1)
    v, logs, weights = rng.normal(size=(4, 6)), rng.normal(size=problem.users), rng.uniform(size=problem.users)

    @jax.jit
    def both(link):
        paths = uplink.Paths.of(link)
        rows = paths.channel(jnp.asarray(v))
        at = uplink.mmse_uplink(link, uplink.gains_of(link, rows), jnp.exp(logs))
        in_surface = 2 * paths.pull_back(uplink.rows_gradient(at, rows, weights))
        in_powers = weights * at.uplink.own_slopes - at.uplink.cross_slopes.T @ weights
        plain = jax.grad(lambda *point: weights @ plain_rates(link, *point), (0, 1))(v, logs)
        return (at.uplink.rates, in_surface, in_powers), (plain_rates(link, v, logs), *plain)

    chex.assert_trees_all_close(*both(Link.of(prepare_problem(problem))), rtol=1e-7, atol=1e-9)


@pytest.mark.parametrize("surface", ["es", "ts"])
def test_the_downlink_has_the_uplinks_rates(surface):
    @jax.jit
    def both(problem):
        link = Link.of(prepare_problem(problem))
        paths = uplink.Paths.of(link)
        found = search.candidates(link, starts.at_random(KEY, paths, 1)).take(0)
        v = found.point["surface"]
        claimed = uplink.mmse_uplink(link, uplink.gains_of(link, paths.channel(v)), jnp.exp(found.point["log_powers"]))
        return claimed.uplink.rates, downlink.precoder(paths, paths.channel(v), found), link.surface.coefficients(v)

    for power in (1e-3, 1.0, 1e3, 1e6):
        problem = oracle.problem(users_t=2, antennas=5, direct=True, surface=surface, power=power)
        nats, W, v = both(problem)
        time = 0.5 if surface == "ts" else 1
        np.testing.assert_allclose(time * nats / np.log(2), oracle.rates(problem, W * power**0.5, *v), 1e-3)


@pytest.mark.parametrize(
    "settings",
    [
        {},
        {"direct": True, "users_t": 2, "user_antennas": 2},
        {"direct": True, "reflects": np.random.default_rng(0).random((3, 6)) < 0.5},
    ],
    ids=["plain", "antennas", "reflects"],
)
def test_the_tuned_channels_are_the_plain_one(settings, float64):
    problem = oracle.problem(power=3.0, noise_power=0.2, **settings)
    v = jnp.asarray(oracle.gaussian(np.random.default_rng(1), 2, 6))
    plain = psagml.composite_channel(problem, *v) * np.sqrt(3.0 / 0.2)
    link = Link.of(prepare_problem(problem))
    np.testing.assert_allclose(link.channel(v), plain, 1e-12)
    packed = uplink.Paths.of(link).channel(jnp.concatenate([v.real, v.imag]))
    np.testing.assert_allclose(packed, np.hstack([plain.real, plain.imag]), 1e-11)


def test_a_wrong_shape_inside_the_core_is_caught():
    paths = jax.jit(lambda problem: uplink.Paths.of(Link.of(prepare_problem(problem))))(oracle.problem())
    with pytest.raises(AssertionError, match="Chex"):
        paths.channel(np.ones((2, 6)))


def test_the_step_is_traced_once_for_all_stages_and_every_snr(monkeypatch):
    chex.clear_trace_counter()
    monkeypatch.setattr(gradient, "uphill_from", chex.assert_max_traces(gradient.uphill_from, n=1))
    low, high = (psagml.solve_many(KEY, oracle.problem(elements=7, batch=4, power=p)).wsr for p in (1.0, 100.0))
    assert np.all(high > low)
    with pytest.raises(AssertionError, match="traced > 1"):
        psagml.solve_many(KEY, oracle.problem(elements=9, batch=4))


@pytest.mark.parametrize("users_r", [2, 5], ids=["few users", "more users than antennas"])
def test_single_precision_is_sound_from_minus_30_to_60_db(users_r):
    problems = oracle.problem(batch=16, users_r=users_r, power=np.logspace(-3, 6, 16))
    single = psagml.solve_many(KEY, problems)
    with jax.enable_x64(True):
        double = psagml.solve_many(KEY, problems)
    oracle.assert_honest(problems, single)
    assert np.min(single.wsr / double.wsr) > 0.96
    assert np.mean(single.wsr / double.wsr) > 0.995


def test_the_weights_that_are_given_are_used():
    problems, shipped = oracle.problem(batch=16), psagml.load_method("structured").weights
    frozen = type(shipped)("structured", shipped.params | {"surface_step": np.full(5, -30, np.float32)})
    usual, still, lstm = (
        psagml.solve_many(KEY, problems, psagml.Structured(starts=1, steps=10, weights=weights)).wsr
        for weights in (shipped, frozen, psagml.load_method(LSTM_WEIGHTS).weights)
    )
    assert still.mean() < 0.9 * min(usual.mean(), lstm.mean())
    assert not np.allclose(usual, lstm, 1e-3)
