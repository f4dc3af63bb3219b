import dataclasses

import jax
import numpy as np
import oracle
import pytest
from oracle import KEY

import psagml
from psagml.methods.link import Link
from psagml.model.precision import prepare_problem

SETTINGS = [
    {},
    {"direct": True, "weights": np.array([3.0, 0.0, 1.0]), "power": 2.0, "noise_power": 0.3},
    {"users_t": 0},
    {"users_r": 0},
    {"users_t": 2, "surface": psagml.Surface("ts", time_share=0.3)},
]


@pytest.mark.parametrize("settings", SETTINGS)
def test_rates_match_numpy(settings):
    problem = oracle.problem(**settings)
    design = oracle.design(problem)
    found = jax.jit(psagml.evaluate)(problem, *design)
    np.testing.assert_allclose(found.rates, oracle.rates(problem, *design), 1e-5)
    np.testing.assert_allclose(found.wsr, oracle.wsr(problem, *design), 1e-5)


@pytest.mark.parametrize("settings", SETTINGS)
def test_the_fast_form_gives_the_plain_wsr(settings):
    problem = oracle.problem(**settings)
    W, *v = oracle.design(problem)

    @jax.jit
    def fast(problem):
        link = Link.of(prepare_problem(problem))
        return link.total_weight * link.wsr(link.channel(np.array(v)), W / problem.power**0.5)

    np.testing.assert_allclose(fast(problem), oracle.wsr(problem, W, *v), 1e-5)


def test_float64_reaches_its_own_precision(float64):
    problem = oracle.problem(direct=True)
    design = oracle.design(problem)
    np.testing.assert_allclose(float(psagml.wsr(problem, *design)), oracle.wsr(problem, *design), 1e-12)


def test_w_is_never_rescaled():
    problem = oracle.problem()
    W, *v = oracle.design(problem)
    np.testing.assert_allclose(psagml.wsr(problem, W / 10, *v), oracle.wsr(problem, W / 10, *v), 1e-5)


@pytest.mark.parametrize("scale", [1e-12, 1e-24, 1e6])
def test_physical_units_do_not_underflow(scale):
    problem = oracle.problem(direct=True)
    scaled = dataclasses.replace(problem, G=problem.G * scale, H_d=problem.H_d * scale, noise_power=scale**2)
    design = oracle.design(problem)
    np.testing.assert_allclose(psagml.wsr(scaled, *design), oracle.wsr(problem, *design), 1e-5)


@pytest.mark.parametrize("argument", range(3))
def test_gradient_matches_finite_differences(argument):
    problem = oracle.problem(direct=True)
    design = oracle.design(problem)
    direction = oracle.gaussian(np.random.default_rng(1), *design[argument].shape)

    def moved(step):
        return oracle.wsr(
            problem, *(part + step * direction if n == argument else part for n, part in enumerate(design))
        )

    gradient = jax.jit(jax.grad(psagml.wsr, argument + 1))(problem, *design)
    np.testing.assert_allclose(np.sum(gradient * direction).real, (moved(1e-6) - moved(-1e-6)) / 2e-6, 1e-3)


def test_gradient_is_finite_at_zero():
    problem = oracle.problem()
    zeros = [0 * part for part in oracle.design(problem)]
    assert all(np.isfinite(part).all() for part in jax.jit(jax.grad(psagml.wsr, (1, 2, 3)))(problem, *zeros))


def test_expected_wsr_matches_a_numpy_simulation():
    problem = oracle.problem(direct=True, csi_error=0.3)
    problem = dataclasses.replace(problem, H_r=problem.H_r * np.array([[3.0], [0.2]]))
    _, *v = oracle.design(problem)
    W, rng = np.linalg.pinv(oracle.channel(problem, *v)) * 5, np.random.default_rng(2)

    def truth(rows):
        return rows + np.sqrt(0.3 * np.mean(np.abs(rows) ** 2, 1, keepdims=True)) * oracle.gaussian(rng, *rows.shape)

    draws = [
        oracle.wsr(psagml.Problem(problem.G, truth(problem.H_t), truth(problem.H_r), truth(problem.H_d)), W, *v)
        for _ in range(4000)
    ]
    assert np.mean(draws) < 0.7 * oracle.wsr(problem, W, *v)
    np.testing.assert_allclose(psagml.expected_wsr(KEY, problem, W, *v, draws=4096), np.mean(draws), 0.03)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"H_t": np.ones((1, 5))}, r"H_t has shape \(1, 5\)"),
        ({"H_d": np.ones((2, 3))}, r"H_d has shape \(2, 3\)"),
        ({"weights": np.ones(2)}, r"weights has shape \(2,\)"),
        ({"G": np.ones((2, 6, 3))}, "use solve_many"),
        ({"H_t": np.ones((0, 6)), "H_r": np.ones((0, 6))}, "no users"),
    ],
)
def test_a_wrong_shape_is_named(change, message):
    with pytest.raises(psagml.InputError, match=message):
        psagml.solve(KEY, dataclasses.replace(oracle.problem(), **change))


def test_a_transposed_precoder_is_named():
    problem = oracle.problem(antennas=4)
    W, *v = oracle.design(problem)
    with pytest.raises(psagml.InputError, match=r"W has shape \(3, 4\)"):
        psagml.wsr(problem, W.T, *v)
