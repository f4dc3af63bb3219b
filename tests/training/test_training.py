import jax
import numpy as np
import optax
import oracle
import pytest
from oracle import KEY

import psagml
from psagml import InputError
from psagml.forms import program_form
from psagml.methods.link import Link
from psagml.optim.meta import AscentTask
from psagml.runner.progress import Progress
from psagml.runner.sources import Stored, for_device
from psagml.training import data as training_data
from psagml.training import steps as training_steps
from psagml.training.mixture import Mixture
from psagml.training.state import Checkpoint, Settings, Setup, find_run, restored, stored

SMALL = psagml.Scenario(elements=8, antennas=8, channel="rayleigh", snr_db=-5.0)
SHORT = psagml.PsaGml(particles=4, iterations=3, steps=24)


@pytest.mark.slow
def test_a_short_run_improves_fresh_channels_and_survives_an_interruption(tmp_path):
    options = {"meta_steps": 120, "batch_size": 4, "realizations": 80, "progress_dir": tmp_path / "progress"}
    whole, steps = psagml.train(KEY, SHORT, SMALL, **options), []
    swarm, refined = (
        psagml.solve_many(jax.random.key(1), SMALL, method, realizations=32).wsr.mean()
        for method in (psagml.Pso(particles=4, iterations=3), whole)
    )
    assert refined > 1.05 * swarm

    def interrupt(report):
        if report.step == 60:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        psagml.train(KEY, SHORT, SMALL, report=interrupt, **options)
    assert psagml.train(KEY, SHORT, SMALL, report=lambda report: steps.append(report.step), **options) == whole
    assert steps[0] == 60
    assert not any(tmp_path.iterdir())


def test_a_run_is_found_again_when_the_processor_rounds_otherwise(tmp_path, monkeypatch):
    def found(rounding, seed=0):
        problems = oracle.problem(batch=4, power=rounding)
        monkeypatch.setattr(training_data, "mixed_problems", lambda *_: [problems])
        data = training_data.TrainingData(KEY, Mixture(jax.random.key(seed), 4), 4)
        setup = Setup(
            SHORT, jax.tree.map(lambda leaf: leaf * rounding, SHORT.params), True, Settings([0, 0], 9, 1, 0.1)
        )
        return find_run(KEY, [setup], data, Progress(tmp_path))[1:]

    Progress(tmp_path).save(found(1.0)[0], "state", {"step": np.array(6)})
    assert found(1 + 1e-6)[1] == {"step": 6}
    with pytest.warns(match="starting afresh"):
        assert found(1.0, seed=1)[1] is None


@pytest.mark.parametrize("numbered", [False, True], ids=["by name", "by position"])
def test_a_stored_state_keeps_all_but_the_episodes_that_no_longer_fit(numbered):
    def standing(fill, episode, params=2):
        state = training_steps.State({"w": np.full(params, fill)}, (np.full(2, fill + 1),), [episode])
        return Checkpoint(state, {"w": np.full(params, fill + 2)}, 2 * int(fill), int(fill))

    before = standing(3.0, {"point": np.ones(4)})
    saved = stored(before)
    if numbered:
        reports = [(6, True, 1.5, 0.1, 3), (3, True, 1.6, 0.2, 3)]
        saved = {str(n): np.asarray(leaf) for n, leaf in enumerate(jax.tree.leaves((*before[:2], reports)))}
    np.testing.assert_equal(restored(saved, standing(0.0, {"point": np.zeros(4)})), before)
    for episode in ({"point": np.zeros(5)}, {"point": np.zeros(4), "sides": np.zeros(4)}, {}):
        np.testing.assert_equal(restored(saved, standing(0.0, episode)), standing(3.0, episode))
    assert restored(saved, standing(0.0, {"point": np.zeros(4)}, params=3)) is None


def test_episodes_of_format_2_are_kept_under_their_new_name():
    def standing(name, fill):
        state = training_steps.State({"precoder": np.full(2, fill)}, (), [{name: np.full(4, fill)}])
        return Checkpoint(state, state.params, 0, 0)

    found = restored(stored(standing("precoder", 3.0)), standing("log_powers", 0.0))
    np.testing.assert_equal(found, standing("log_powers", 3.0))


def test_psa_gml_plus_trains_on_a_function_of_which_nothing_is_kept(tmp_path):
    def report(now):
        assert not any(tmp_path.iterdir())

    method = psagml.PsaGmlPlus(particles=2, iterations=1, steps=16)
    options = {"meta_steps": 24, "batch_size": 2, "realizations": 20, "report": report, "progress_dir": tmp_path}
    figures = psagml.train(KEY, method, lambda key: psagml.sample(key, SMALL), **options).weights.training
    assert figures["held_out_wsr"] > 1.1 * figures["initial_held_out_wsr"]


@pytest.mark.parametrize("form", ["cpu", "accelerator"])
def test_validation_reports_the_score_of_the_best_point(form):
    link = jax.vmap(Link.of)(for_device(Stored(oracle.problem(weights=np.ones(3))).take(np.zeros(2, int))))
    task = AscentTask(
        objective=lambda _, x: -((x - 1) ** 2),
        build=lambda size, _: optax.sgd(size),
        horizons=(1,),
        unroll=1,
        validation_steps=1,
        score=lambda link, run: link.total_weight * 10 * run.best,
    )
    with program_form(form):
        assert training_steps.validator(task, [(link, np.zeros(2, np.float32))])(0.25) == [3 * 10 * 0.5]


def test_no_channel_is_both_trained_and_validated_on():
    pools = training_steps.split_pools(KEY, psagml.Structured(), Stored(oracle.problem(batch=20)), least=64)
    trained, held_out = (set(np.asarray(link.G_parts[:, 0, 0]).tolist()) for link, _ in pools)
    assert (len(trained), len(held_out), len(trained | held_out)) == (16, 4, 20)


def test_the_number_of_devices_does_not_change_the_training(monkeypatch):
    def rule(step_sizes, _):
        return optax.stateless(lambda gradient, _: -step_sizes * gradient)

    task = AscentTask(
        objective=lambda centre, point: -((point - centre) ** 2).sum(),
        build=rule,
        horizons=(2, 4),
        unroll=2,
        validation_steps=2,
    )
    pools, optimizer = [tuple(np.random.default_rng(0).standard_normal((2, 9, 2), np.float32))], optax.sgd(0.02)
    first = training_steps.initial_state(KEY, task, optimizer, np.zeros(2, np.float32), pools, 3)
    on_two = training_steps.training_steps(task, optimizer, 3)(first, pools, KEY, 0, 6).params
    monkeypatch.setattr(jax, "local_devices", lambda: jax.devices()[:1])
    monkeypatch.setattr(jax, "local_device_count", lambda: 1)
    np.testing.assert_allclose(
        training_steps.training_steps(task, optimizer, 3)(first, pools, KEY, 0, 6).params, on_two, 1e-5
    )
    assert np.all(on_two > 0.01)


@pytest.mark.parametrize("method", [SHORT, psagml.Structured()], ids=["psa-gml", "structured"])
def test_the_training_step_lowers_for_accelerators(method):
    task, optimizer, problems = method.task(), optax.adam(1e-3), Stored(oracle.problem()).take(np.zeros(4, int))
    pool = jax.eval_shape(lambda: training_steps._pool(KEY, method, problems))
    state = jax.eval_shape(
        lambda pool: training_steps.initial_state(KEY, task, optimizer, method.params, [pool], 2), pool
    )
    step = training_steps.training_steps(task, optimizer, 2)
    module = jax.export.export(step, platforms=("cuda", "tpu"))(state, [pool], KEY, 0, 1).mlir_module()
    assert "all_reduce" in module
    assert "callback" not in module


@pytest.mark.parametrize(
    ("method", "data", "message"),
    [
        ("pso", SMALL, "nothing to train"),
        ("psa-gml", oracle.problem(batch=1), "at least 2 realizations"),
        ("psa-gml", psagml.Scenario(surface="ms"), "cannot honour the surface"),
        ("structured", oracle.problem(batch=4, objective="fair"), "the objective fair in training"),
        ("structured", oracle.problem(batch=4, min_rates=1.0), "min_rates in training"),
        ("structured", oracle.problem(batch=4, users_t=2, user_antennas=2), "user_antennas = 2 in training"),
        ("structured", oracle.problem(batch=4, direct=True, surface="none"), "'none' in training"),
        ("psa-gml", oracle.problem(batch=4, csi_error=0.1), "csi_error = 0.1 in training.*or train psa-gml-plus"),
        ("psa-gml-plus", oracle.problem(batch=4, system="oma"), "the system oma in training"),
        (psagml.load_method("psa-gml-plus"), oracle.problem(batch=4, system="noma"), "weights for the paper's problem"),
        ("psa-gml", "channels.npz", "cannot train on str"),
    ],
)
def test_what_cannot_be_trained_is_refused(method, data, message):
    with pytest.raises(InputError, match=message):
        psagml.train(KEY, method, data)
