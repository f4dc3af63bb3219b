"""Holding parts of a design, and starting from one, against cone programs, closed forms and finite differences."""

import dataclasses

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import oracle
import oracle_systems
import pytest
from oracle import KEY

import psagml
from psagml import General, InputError

PROBLEM = oracle.problem(0, 6, 3, 1, 2)
W, V_T, V_R = (part.astype(np.complex64) for part in oracle.design(PROBLEM))
SURFACE = {"v_t": V_T, "v_r": V_R}


def least_power(A, rate):
    beams = cp.Variable(A.T.shape, complex=True)
    heard, slack = A @ beams, np.sqrt(1 + 1 / (2.0**rate - 1))
    cones = [slack * cp.real(heard[k, k]) >= cp.norm(cp.hstack([heard[k], np.ones(1)])) for k in range(len(A))]
    return cp.Problem(cp.Minimize(cp.norm(beams, "fro")), cones).solve(cp.CLARABEL) ** 2


@pytest.mark.parametrize("method", [None, pytest.param("general", marks=pytest.mark.slow)])
def test_the_least_power_on_a_given_surface_is_the_cone_programs(method):
    problems = oracle.problem(0, 6, 3, 1, 2, batch=8, objective="power", min_rates=2.0, power=1e3)
    v = np.array([oracle.design(PROBLEM, seed)[1:] for seed in range(8)], np.complex64)
    found = psagml.solve_many(KEY, problems, method, fixed={"v_t": v[:, 0], "v_r": v[:, 1]})
    assert found.method == (method or "structured") and found.feasible.all()
    np.testing.assert_array_equal(np.stack([found.v_t, found.v_r], 1), v)
    wanted = [least_power(oracle.channel(problem, *one), 2.0) for problem, one in zip(problems, v, strict=True)]
    np.testing.assert_allclose(found.value, wanted, 1e-3)


def test_the_best_surface_for_a_given_beam_brings_all_paths_into_phase():
    problem = oracle.problem(0, 6, 3, 1, 0)
    beam = W[:, :1]
    found = psagml.solve(KEY, problem, fixed={"W": beam})
    np.testing.assert_array_equal(found.W, beam)
    np.testing.assert_allclose(
        found.wsr, np.log2(1 + np.abs(problem.H_t[0] * (problem.G @ beam)[:, 0]).sum() ** 2), 1e-3
    )


@pytest.mark.slow
@pytest.mark.parametrize(
    ("settings", "fixed"),
    [
        ({"system": "noma"}, {"order": np.array([2, 0, 1])}),
        ({"system": "rsma", "objective": "max-min"}, {"W": W / 2}),
        ({"system": psagml.Active(0.1), "at_most": {"gain": 9.0}}, {"v_t": 2 * V_T, "v_r": 2 * V_R}),
    ],
    ids=["an order", "the private beams", "active elements"],
)
def test_what_is_fixed_comes_back_and_the_rest_is_used(settings, fixed):
    problems = dataclasses.replace(PROBLEM, power=np.full(2, 10.0), **settings)
    found = psagml.solve_many(KEY, problems, General(starts=8), fixed=fixed)
    oracle_systems.assert_honest(problems, found)
    for name, value in fixed.items():
        np.testing.assert_array_equal((vars(found) | found.variables)[name][1], value)
    assert found.feasible.all()
    np.testing.assert_allclose(found.transmit_power, 10, 1e-2)


def turned(angle):
    """A surface that stays passive as its split and its phases move."""
    size = jnp.arctan2(abs(V_R), abs(V_T)) + angle
    return {
        "v_t": jnp.cos(size) * V_T / abs(V_T),
        "v_r": jnp.sin(size) * V_R / abs(V_R) * jnp.exp(1j * angle * np.arange(6)),
    }


@pytest.mark.parametrize(
    ("settings", "fixed_at"),
    [
        ({}, turned),
        pytest.param({"objective": "power", "min_rates": 1.0}, turned, marks=pytest.mark.slow),
        pytest.param({"objective": "fair"}, lambda x: {"W": W * (0.7 + x)}, marks=pytest.mark.slow),
    ],
    ids=["wsr", "power", "precoder"],
)
def test_the_slope_in_what_is_fixed_is_that_of_finite_differences(settings, fixed_at):
    def value(x):
        return psagml.solve(KEY, dataclasses.replace(PROBLEM, **settings), fixed=fixed_at(x)).value

    np.testing.assert_allclose(jax.grad(value)(0.0), (value(0.01) - value(-0.01)) / 0.02, 0.03)


def test_the_slope_of_a_rate_in_what_is_fixed_is_refused():
    with pytest.raises(InputError, match="cannot differentiate rates"):
        jax.grad(lambda x: psagml.solve(KEY, PROBLEM, fixed=turned(x)).rates[0])(0.0)


def test_a_batch_carries_on_from_its_own_starts():
    problems, short = oracle.problem(batch=4), psagml.Structured(starts=1, steps=2)
    good, poor = psagml.solve_many(KEY, problems), psagml.solve_many(KEY, problems, short)
    assert np.all(poor.wsr < 0.99 * good.wsr)
    assert np.all(psagml.solve_many(KEY, problems, short, start=good).wsr >= good.wsr * (1 - 1e-5))


def test_an_unfinished_run_with_another_surface_is_not_taken_up(tmp_path, monkeypatch):
    problems = oracle.problem(0, 6, 3, 1, 2, batch=2)
    monkeypatch.setattr("psagml.runner.progress.Progress.__exit__", lambda *_: None)
    psagml.solve_many(KEY, problems, fixed=SURFACE, progress_dir=tmp_path)
    with pytest.warns(match="starts? over|starting over"):
        found = psagml.solve_many(KEY, problems, fixed={"v_t": V_R, "v_r": V_T}, progress_dir=tmp_path)
    np.testing.assert_array_equal(found.v_t[0], V_R)


def test_the_command_holds_a_result_files_surface(cli):
    size = "--elements 4 --antennas 2 --realizations 2"
    assert cli(f"solve {size} --method random --out random.mat")[0] == 0
    assert cli(f"solve {size} --fixed random.mat --out best.npz")[0] == 0
    random, best = psagml.load_result("random.mat"), psagml.load_result("best.npz")
    np.testing.assert_array_equal(best.v_r, random.v_r)
    assert np.all(best.wsr > random.wsr)
    status, _, message = cli(f"solve {size} --fixed random.mat W --method structured")
    assert status == 2 and "structured cannot hold W" in message


@pytest.mark.parametrize(
    ("settings", "method", "fixed", "cause"),
    [
        ({}, None, {"v_t": V_T}, "both v_t and v_r"),
        ({}, None, {"order": [0, 1, 2]}, "unknown name 'order'"),
        ({}, None, {"W": W[:2]}, "W of fixed has shape"),
        ({}, None, {"W": 2 * W}, "breaks the power budget"),
        ({}, None, {"W": W * np.nan}, "holds NaN"),
        ({}, None, {"v_t": V_T, "v_r": 2 * V_R}, "breaks energy conservation"),
        ({"surface": "ms"}, None, SURFACE, "breaks mode switching"),
        ({}, "psa-gml", SURFACE, "psa-gml cannot hold v_t"),
        ({"system": "oma"}, None, SURFACE, "under oma"),
        ({"system": "rsma"}, None, {"common_rates": np.zeros(3)}, "cannot hold common_rates"),
    ],
)
def test_what_cannot_be_held_is_refused_by_name(settings, method, fixed, cause):
    with pytest.raises(InputError, match=cause):
        psagml.solve(KEY, dataclasses.replace(PROBLEM, **settings), method, fixed=fixed)


def test_evaluate_takes_a_batch_and_warns_of_a_broken_mode():
    problems = oracle.problem(0, 6, 3, 1, 2, batch=3)
    beams = np.stack([W, W / 2, W / 4])
    wanted = [oracle.rates(problem, one, V_T, V_R) for problem, one in zip(problems, beams, strict=True)]
    for evaluate in (psagml.evaluate, jax.jit(psagml.evaluate)):
        np.testing.assert_allclose(evaluate(problems, beams, V_T, V_R).rates, wanted, 1e-4)
    with pytest.warns(match="break energy conservation"):
        psagml.evaluate(PROBLEM, W, V_T, 2 * V_R)
    with pytest.raises(InputError, match="disagree on the number of realizations"):
        psagml.evaluate(problems, beams[:2], V_T, V_R)
