import jax
import numpy as np
import oracle
import pytest

import psagml
from psagml.numerics import linalg, trig
from psagml.physics import precoders


def channel(users=3, antennas=5, seed=0):
    return oracle.gaussian(np.random.default_rng(seed), users, antennas)


def normalised(W, power=1.0):
    return W * np.sqrt(power) / np.linalg.norm(W)


@pytest.mark.parametrize("users", [3, 7])
def test_zero_forcing_is_the_pseudo_inverse_at_full_power(users):
    A = channel(users)
    np.testing.assert_allclose(jax.jit(psagml.zero_forcing)(A, 4.0), normalised(np.linalg.pinv(A), 4), atol=1e-5)


def test_proposition_zero_forcing_leaves_no_interference():
    A = channel()
    amplitudes = A @ np.asarray(jax.jit(psagml.zero_forcing)(A * 1e-15))
    np.testing.assert_allclose(amplitudes / amplitudes[0, 0], np.eye(3), atol=1e-5)


@pytest.mark.parametrize("users", [3, 7])
def test_regularized_zero_forcing_matches_numpy(users):
    A = channel(users)
    expected = A.conj().T @ np.linalg.inv(A @ A.conj().T + users * 0.5 / 4 * np.eye(users))
    found = jax.jit(psagml.regularized_zero_forcing)(A, 4.0, 0.5)
    np.testing.assert_allclose(found, normalised(expected, 4), atol=1e-5)


@pytest.mark.parametrize("seed", range(3))
def test_lemma_collapsing_a_precoder_loses_nothing(seed):
    problem = oracle.problem(seed, antennas=8)
    W, *v = oracle.design(problem, seed)
    A = oracle.channel(problem, *v)
    collapsed = jax.jit(precoders.collapsed)(A, np.linalg.solve(A @ A.conj().T, A @ W), problem.power)
    oracle.assert_feasible(problem, collapsed, *v)
    assert np.all(oracle.rates(problem, collapsed, *v) > oracle.rates(problem, W, *v))


@pytest.mark.parametrize("A", [np.zeros((3, 5), complex), channel()[[0, 0, 1]], channel() * [[1], [0], [1]]])
def test_a_singular_channel_gives_a_finite_precoder(A):
    W = jax.jit(psagml.zero_forcing)(A, 1.0)
    assert np.linalg.norm(W) == pytest.approx(1.0 if A.any() else 0.0, abs=1e-5)


@pytest.mark.parametrize("size", [1.0, 1e6])
def test_inverse_keeps_its_digits(size):
    A = channel(6, 16)
    matrix = size * A @ A.conj().T + np.eye(6)
    expected = np.linalg.inv(matrix)
    assert np.abs(linalg.hermitian_inverse(matrix) - expected).max() < 1e-5 * np.abs(expected).max()


def test_inverse_derivative_matches_finite_differences():
    matrix, direction = (A @ A.conj().T for A in (channel(), channel(seed=1)))
    expected = (np.linalg.inv(matrix + 1e-6 * direction) - np.linalg.inv(matrix - 1e-6 * direction)) / 2e-6
    np.testing.assert_allclose(jax.jvp(linalg.hermitian_inverse, (matrix,), (direction,))[1], expected, atol=1e-4)


@pytest.mark.parametrize("gain", [0.03, 1.0, 1e3])
def test_dual_directions_follow_the_duality_formula(gain):
    A, uplink = gain * channel(), np.array([0.7, 0.29, 0.01])
    expected = A.conj().T @ np.linalg.inv(np.diag(uplink) @ A @ A.conj().T + np.eye(3))
    found = A.conj().T @ np.asarray(jax.jit(precoders.dual_directions)(A @ A.conj().T, uplink))
    unit = [W / np.linalg.norm(W, axis=0) for W in (found, expected)]
    np.testing.assert_allclose(*unit, atol=1e-5)


def test_wmmse_update_matches_the_textbook_iteration():
    A, W, weights = 2 * channel(), normalised(channel(seed=1).T), np.array([0.5, 0.3, 0.2])
    total = (np.abs(A @ W) ** 2).sum(1) + 1
    receivers = np.diag(A @ W) / total
    priorities = weights / (1 - np.abs(np.diag(A @ W)) ** 2 / total)
    loads = priorities * np.abs(receivers) ** 2
    matrix = A.conj().T @ np.diag(loads) @ A + loads.sum() * np.eye(5)
    expected = np.linalg.solve(matrix, A.conj().T @ np.diag(priorities * receivers))
    np.testing.assert_allclose(jax.jit(precoders.wmmse_update)(A, W, weights), normalised(expected), atol=1e-5)


def test_the_series_match_cosine_and_sine():
    angles = np.linspace(-60, 60, 20_001, dtype=np.float32)
    values, slopes = jax.jit(lambda x: jax.jvp(trig.cos_sin, (x,), (np.ones_like(angles),)))(angles)
    cos, sin = np.cos(angles.astype(float)), np.sin(angles.astype(float))
    np.testing.assert_allclose([*values, *slopes], [cos, sin, -sin, cos], atol=5e-7)
