import dataclasses

import jax
import numpy as np
import oracle
import pytest
from oracle import KEY

import psagml
from psagml.methods.wmmse_precoder import matrix_update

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


def test_a_converged_wmmse_has_nothing_left_to_gain():
    problems = oracle.problem(elements=12, antennas=4, batch=16, power=np.repeat([0.1, 10, 1e4, 1e6], 4))
    usual, long = (psagml.solve_many(KEY, problems, m) for m in ("wmmse", psagml.Wmmse(steps=4000, tolerance=0.0)))
    assert usual.converged[:8].all()
    assert np.all(long.wsr[usual.converged] < 1.002 * usual.wsr[usual.converged])
    # At 60 dB rounding halts it far below what the surface allows, however long it runs.
    assert np.all(long.wsr[12:] < 0.98 * psagml.solve_many(KEY, problems, "ao").wsr[12:])
    assert not usual.converged[12:].any()


def test_a_converged_ao_has_nothing_left_to_gain():
    problems = oracle.problem(elements=3, batch=16, direct=True)
    usual = psagml.AoRestarts(starts=2, steps=1500)
    short, long = (
        psagml.solve_many(KEY, problems, m) for m in (usual, dataclasses.replace(usual, steps=5000, tolerance=0))
    )
    assert short.converged.any()
    assert np.all(long.wsr[short.converged] < 1.002 * short.wsr[short.converged])
