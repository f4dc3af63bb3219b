import dataclasses

import jax
import numpy as np
import oracle
import pytest
from oracle import KEY

import psagml
from psagml.files.weights import Weights
from psagml.methods import paper_coordinates as coordinates
from psagml.model.link import Link
from psagml.model.problem import as_jax


def on_main(method):
    return psagml.solve_many(KEY, psagml.Scenario(), method, realizations=16, history=True)


def test_proposition_the_sigmoid_keeps_the_split_in_its_box():
    free = np.array([-1e4, -2, 0, 2, 1e4])
    v = jax.jit(coordinates.coefficients)(np.concatenate([free, np.zeros(10)]))
    split = np.pi / 4 * (1 + np.tanh(free / 2))
    np.testing.assert_allclose(v, [np.cos(split), np.sin(split)], atol=1e-6)


def test_the_fitness_and_the_warm_start_are_zero_forcing():
    problem = oracle.problem(antennas=5)
    split, theta_t, theta_r = angles = np.random.default_rng(0).uniform(0.1, 1.5, (3, 6))
    v = np.cos(split) * np.exp(1j * theta_t), np.sin(split) * np.exp(1j * theta_r)
    W = np.linalg.pinv(oracle.channel(problem, *v))

    @jax.jit
    def both(particle):
        link = Link.of(as_jax(problem))
        return coordinates.fitness(link, particle), coordinates.objective(link, coordinates.warm_start(link, particle))

    np.testing.assert_allclose(both(angles.ravel()), oracle.wsr(problem, W * 10**0.5 / np.linalg.norm(W), *v), 1e-4)


@pytest.mark.parametrize(("antennas", "blocked"), [(5, []), (5, [1]), (5, [0, 1, 2]), (2, [])])
def test_the_fitness_is_the_wsr_of_the_particles_design(antennas, blocked):
    problem = oracle.problem(antennas=antennas, weights=np.array([0.5, 0.2, 0.3]))
    H = np.concatenate([problem.H_t, problem.H_r])
    H[blocked] = 0
    problem = dataclasses.replace(problem, H_t=H[:1], H_r=H[1:])
    split, theta_t, theta_r = angles = np.random.default_rng(1).uniform(0, 1.5, (3, 6))
    v = np.cos(split) * np.exp(1j * theta_t), np.sin(split) * np.exp(1j * theta_r)
    W = np.linalg.pinv(oracle.channel(problem, *v))
    found = jax.jit(lambda particle: coordinates.fitness(Link.of(as_jax(problem)), particle))(angles.ravel())
    np.testing.assert_allclose(found, oracle.wsr(problem, W * 10**0.5 / (np.linalg.norm(W) or 1), *v), 1e-4)


def test_the_gradient_on_xi_matches_finite_differences(float64):
    link, rng = Link.of(as_jax(oracle.problem())), np.random.default_rng(0)
    xi, direction = ({"surface": rng.normal(size=18), "precoder": rng.normal(size=(2, 3, 3))} for _ in range(2))
    objective = jax.jit(
        jax.value_and_grad(lambda t: coordinates.objective(link, {n: xi[n] + t * direction[n] for n in xi}))
    )
    np.testing.assert_allclose(objective(0.0)[1], (objective(1e-6)[0] - objective(-1e-6)[0]) / 2e-6, 1e-6)


class TestOnTheMainSetting:
    @pytest.mark.parametrize("method", ["pso-sgd", "pso-adam", "psa-gml"])
    def test_proposition_refinement_starts_from_the_same_swarm_and_never_loses(self, method):
        swarm, refined = on_main("pso"), on_main(method)
        assert refined.history.shape == (16, 301)
        np.testing.assert_allclose(refined.history[:, 0], swarm.wsr, 1e-3)
        assert np.all(refined.wsr >= swarm.wsr)

    def test_the_gain_comes_from_training(self):
        untrained = psagml.PsaGml(weights=Weights("psa-gml", jax.device_get(psagml.PsaGml().init_params(KEY))))
        swarm = on_main("pso").wsr.mean()
        assert on_main("psa-gml").wsr.mean() > 1.019 * swarm
        assert on_main(untrained).wsr.mean() < 1.001 * swarm
