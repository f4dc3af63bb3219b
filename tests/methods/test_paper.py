import dataclasses
import inspect
import re

import jax
import numpy as np
import optax
import oracle
import pytest
from oracle import KEY

import psagml
from psagml.files.weights import Weights
from psagml.methods.base import INTERNAL
from psagml.methods.link import Link
from psagml.methods.paper import coordinates
from psagml.methods.paper.ablation import ablation
from psagml.methods.paper.coordinates import FOLLOWING, PAPER
from psagml.methods.paper.plus import LEARNED_SWARM
from psagml.methods.registry import METHODS, settings_of
from psagml.model.precision import prepare_problem
from psagml.optim.ascent import Ascent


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
        link = Link.of(prepare_problem(problem))
        return coordinates.fitness(link, particle), PAPER.objective(link, PAPER.warm_start(link, particle)[0])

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
    found = jax.jit(lambda particle: coordinates.fitness(Link.of(prepare_problem(problem)), particle))(angles.ravel())
    np.testing.assert_allclose(found, oracle.wsr(problem, W * 10**0.5 / (np.linalg.norm(W) or 1), *v), 1e-4)


@pytest.mark.parametrize("chart", [PAPER, FOLLOWING], ids=["paper", "following"])
def test_the_gradient_on_xi_matches_finite_differences(float64, chart):
    link, rng = Link.of(prepare_problem(oracle.problem())), np.random.default_rng(0)
    xi, direction = ({"surface": rng.normal(size=18), "precoder": rng.normal(size=(2, 3, 3))} for _ in range(2))
    objective = jax.jit(jax.value_and_grad(lambda t: chart.objective(link, {n: xi[n] + t * direction[n] for n in xi})))
    np.testing.assert_allclose(objective(0.0)[1], (objective(1e-6)[0] - objective(-1e-6)[0]) / 2e-6, 1e-6)


def test_following_coordinates_give_the_uplink_receivers_as_directions(float64):
    A, diagonal = 3 * oracle.gaussian(np.random.default_rng(0), 3, 4), np.array([1.0, 2.0, 0.0])
    W = np.asarray(jax.jit(FOLLOWING.precoder)(A, {"precoder": np.stack([np.diag(diagonal), np.zeros((3, 3))])}))
    expected = np.linalg.solve(np.eye(4) + A.conj().T @ np.diag(diagonal**2 / 5) @ A, A.conj().T)[:, :2]
    np.testing.assert_allclose(
        W[:, :2] / np.linalg.norm(W[:, :2], axis=0), expected / np.linalg.norm(expected, axis=0), atol=1e-8
    )
    np.testing.assert_allclose([np.linalg.norm(W), np.linalg.norm(W[:, 2])], [1, 0], atol=1e-9)


@pytest.mark.parametrize("name", METHODS)
def test_every_docstring_has_an_entry_for_each_setting_and_no_other(name):
    fields, (_, _, section) = dataclasses.fields(METHODS[name]), inspect.getdoc(METHODS[name]).partition("Attributes:")
    entries = re.findall(r"^    (\w[\w, ]*): \S", section, re.MULTILINE)
    assert sorted(", ".join(entries).replace(",", " ").split()) == sorted(
        field.name for field in fields if INTERNAL not in field.metadata
    )


def test_a_schedule_of_any_type_is_one_setting_and_survives_a_file(tmp_path):
    method = psagml.PsaGmlPlus(inertia=np.array([0.5, 0.25], np.float32), social=[1, 2.0])
    assert {method} == {psagml.PsaGmlPlus(inertia=(0.5, 0.25), social=(1, 2))}
    psagml.save_method(tmp_path / "w.safetensors", method)
    assert settings_of(psagml.load_method(tmp_path / "w.safetensors")) == settings_of(method)
    for bad in (-1, (), (0.5, np.nan), "high", np.ones((2, 2))):
        with pytest.raises(psagml.InputError, match="inertia must be"):
            psagml.Pso(inertia=bad)


def test_the_ablation_changes_one_part_at_a_time(monkeypatch):
    """Each label is held to the swarm, the coordinates and the rule that its method hands on when it runs."""
    problem, seen = prepare_problem(oracle.problem()), {}

    def maximize(key, fitness, box, particles, schedule):
        is_papers = np.shape(schedule) == (50, 3) and np.allclose(schedule, [[0.7, 1.5, 1.5]])
        ends = [[LEARNED_SWARM[name][n] for name in ("inertia", "cognitive", "social")] for n in (0, -1)]
        is_learned = len(schedule) == 40 and np.allclose([schedule[0], schedule[-1]], ends)
        seen["swarm"] = particles == 20 and ("paper" * is_papers or "learned" * is_learned)
        return box, box

    def improve(measure, start, rule, steps, incumbent):
        seen["coordinates"] = {PAPER: "paper", FOLLOWING: "new"}[measure.func.__self__]
        seen["rule"] = "Adam" if optax.tree.get(rule.init(start), "nu") else "LSTM"
        seen["steps"] = steps
        return Ascent(incumbent[1], incumbent[0], incumbent[0][None])

    monkeypatch.setattr("psagml.optim.swarm.maximize", maximize)
    monkeypatch.setattr("psagml.methods.paper.refinement.improve", improve)

    def parts(method):
        seen.clear()
        jax.eval_shape(lambda: method.find(KEY, problem, None))
        return tuple(seen.values())

    assert {label: parts(method) for label, method in ablation().items()} == {
        "pso": ("paper",),
        "learned swarm": ("learned",),
        "pso-adam": ("paper", "paper", "Adam", 300),
        "psa-gml": ("paper", "paper", "LSTM", 300),
        "new coordinates, Adam": ("paper", "new", "Adam", 200),
        "new coordinates, LSTM": ("paper", "new", "LSTM", 200),
        "learned swarm, new coordinates, Adam": ("learned", "new", "Adam", 200),
        "psa-gml-plus": ("learned", "new", "LSTM", 200),
    }
    plus, with_papers_swarm = (settings_of(ablation()[label]) for label in ("psa-gml-plus", "new coordinates, LSTM"))
    assert with_papers_swarm | LEARNED_SWARM == plus


class TestOnTheMainSetting:
    @pytest.mark.parametrize("method", ["pso-sgd", "pso-adam", "psa-gml"])
    def test_proposition_refinement_starts_from_the_same_swarm_and_never_loses(self, method):
        swarm, refined = on_main("pso"), on_main(method)
        assert refined.history.shape == (16, 301)
        np.testing.assert_allclose(refined.history[:, 0], swarm.wsr, 1e-3)
        assert np.all(refined.wsr >= swarm.wsr * (1 - 1e-6))

    def test_the_gain_comes_from_training(self):
        untrained = psagml.PsaGml(weights=Weights("psa-gml", jax.device_get(psagml.PsaGml().init_params(KEY))))
        swarm = on_main("pso").wsr.mean()
        assert on_main("psa-gml").wsr.mean() > 1.019 * swarm
        assert on_main(untrained).wsr.mean() < 1.001 * swarm

    def test_the_learned_swarm_beats_the_papers_in_fewer_iterations(self):
        assert on_main(psagml.Pso(**LEARNED_SWARM)).wsr.mean() > on_main("pso").wsr.mean()

    @pytest.mark.filterwarnings("ignore:ao ")
    @pytest.mark.parametrize("snr_db", [-10.0, 30.0])
    def test_psa_gml_plus_is_above_ao_by_a_paired_interval(self, snr_db):
        plus, ao = (
            psagml.solve_many(KEY, psagml.Scenario(snr_db=snr_db), method, realizations=16).wsr
            for method in ("psa-gml-plus", "ao")
        )
        assert np.mean(plus - ao) > 2.13 * np.std(plus - ao, ddof=1) / 4
