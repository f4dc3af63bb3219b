import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import oracle
import pytest
import scipy.optimize
from oracle import KEY

import psagml
from psagml.methods.baselines.wmmse_precoder import matrix_update

pytestmark = pytest.mark.filterwarnings("ignore:(ao|ao-restarts|wmmse) ")


def textbook_update(A, W, weights):
    """Receivers, weight matrices and the precoder, user by user, with the multiplier of a common receiver gain."""
    channels, precoders = np.split(A, len(weights)), np.split(W, len(weights), 1)
    system, columns = 0, []
    for H, V, weight in zip(channels, precoders, weights, strict=True):
        U = np.linalg.solve(H @ W @ W.conj().T @ H.conj().T + np.eye(len(H)), H @ V)
        M = weight * np.linalg.inv(np.eye(V.shape[1]) - U.conj().T @ H @ V)
        system += H.conj().T @ U @ M @ U.conj().T @ H + np.trace(U @ M @ U.conj().T) * np.eye(len(W))
        columns.append(H.conj().T @ U @ M)
    W = np.linalg.solve(system, np.hstack(columns))
    return W / np.linalg.norm(W)


@pytest.mark.parametrize(("antennas", "streams", "transmitters"), [(2, 2, 8), (3, 2, 4), (2, 1, 2)])
def test_the_matrix_update_is_the_textbook_iteration(float64, antennas, streams, transmitters):
    rng, weights = np.random.default_rng(0), np.array([0.7, 0.0, 0.3])
    A, W = 3 * oracle.gaussian(rng, 3 * antennas, transmitters), oracle.gaussian(rng, transmitters, 3 * streams)
    W /= np.linalg.norm(W)
    np.testing.assert_allclose(jax.jit(matrix_update)(A, W, weights), textbook_update(A, W, weights), atol=1e-9)


def test_one_user_with_several_antennas_gets_the_water_filling_capacity():
    power = np.array([0.03, 1.0, 100.0, 1.0])
    problems = oracle.problem(antennas=4, users_t=0, users_r=3, direct=True, batch=4, user_antennas=3, power=power)
    problems.G[:3] = 0  # a fixed channel for three, and a surface to design for the last
    problems.H_d[1, 0] = 0
    found = psagml.solve_many(KEY, problems, "wmmse")
    channels = problems.H_r * found.v_r[:, None] @ problems.G + problems.H_d
    for gains, rate in zip(power[:, None] * np.linalg.svd(channels)[1] ** 2 + 1e-30, found.wsr, strict=True):
        level = min((1 + (1 / gains[:used]).sum()) / used for used in (1, 2, 3))
        assert rate == pytest.approx(np.log2(np.maximum(level * gains, 1)).sum(), rel=1e-3)
    assert found.converged.all()


def gains_of_bfgs(problems, found):
    """By what share BFGS in float64 raises each WSR, from that design, with W and the surface free together."""

    def loss(x, G, H, power):
        v, W = jnp.split(jax.lax.complex(*x.reshape(2, -1)), [2 * len(G)])
        v = v.reshape(2, -1) / jnp.linalg.norm(v.reshape(2, -1), axis=0, keepdims=True)
        heard = H * v[np.array([0, 1, 1])] @ G @ W.reshape(-1, 3) * jnp.sqrt(power) / jnp.linalg.norm(W)
        received = heard.real**2 + heard.imag**2
        return -jnp.log2((1 + received.sum(1)) / (1 + (received * (1 - np.eye(3))).sum(1))).mean()

    gains, with_slope = [], jax.jit(jax.value_and_grad(loss))
    for one, design in zip(problems, found, strict=True):
        z = np.concatenate([design.v_t, design.v_r, design.W.ravel() / np.sqrt(one.power)], dtype=complex)
        given = one.G, np.concatenate([one.H_t, one.H_r]), one.power
        with jax.enable_x64(True):
            best = scipy.optimize.minimize(with_slope, np.r_[z.real, z.imag], given, "BFGS", jac=True)
        gains.append(-best.fun / design.wsr - 1)
    return np.array(gains)


@pytest.mark.slow
def test_a_converged_wmmse_has_nothing_left_to_gain():
    problems = oracle.problem(elements=12, antennas=4, batch=16, power=np.repeat([0.1, 10, 1e4, 1e6], 4))
    usual, long = (psagml.solve_many(KEY, problems, m) for m in ("wmmse", psagml.Wmmse(steps=4000, tolerance=0.0)))
    assert usual.converged[:8].all()
    assert np.all(long.wsr[usual.converged] < 1.002 * usual.wsr[usual.converged])
    gains = gains_of_bfgs(problems, usual)
    np.testing.assert_allclose(gains[usual.converged], 0, atol=2e-3)
    # At 60 dB rounding halts it far below the optimum, and it must not call that converged.
    assert np.all(gains[12:] > 0.02)
    assert not usual.converged[gains > 2e-3].any()


def test_a_converged_ao_has_nothing_left_to_gain():
    problems = oracle.problem(elements=3, batch=16, direct=True)
    usual = psagml.AoRestarts(starts=2, steps=1500)
    short, long = (
        psagml.solve_many(KEY, problems, m) for m in (usual, dataclasses.replace(usual, steps=5000, tolerance=0))
    )
    assert short.converged.any()
    assert np.all(long.wsr[short.converged] < 1.002 * short.wsr[short.converged])
