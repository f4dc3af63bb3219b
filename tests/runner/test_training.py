import jax
import numpy as np
import optax
import oracle
import pytest
from oracle import KEY

import psagml
from psagml import InputError
from psagml.optim.meta import Task
from psagml.runner import training_steps
from psagml.runner.sources import Stored

SMALL = psagml.Scenario(elements=8, antennas=8, channel="rayleigh", snr_db=-5.0)
SHORT = psagml.PsaGml(particles=4, iterations=3, steps=24)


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


def test_no_channel_is_both_trained_and_validated_on():
    pools = training_steps.split_pools(KEY, psagml.Structured(), Stored(oracle.problem(batch=20)), least=64)
    trained, held_out = (set(np.asarray(link.G_parts[:, 0, 0]).tolist()) for link, _ in pools)
    assert (len(trained), len(held_out), len(trained | held_out)) == (16, 4, 20)


def test_the_number_of_devices_does_not_change_the_training(monkeypatch):
    def rule(step_sizes, _):
        return optax.stateless(lambda gradient, _: -step_sizes * gradient)

    task = Task(lambda centre, point: -((point - centre) ** 2).sum(), rule, (2, 4), unroll=2, validation_steps=2)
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
        ("psa-gml", psagml.Scenario(surface="ms"), "cannot honour"),
    ],
)
def test_what_cannot_be_trained_is_refused(method, data, message):
    with pytest.raises(InputError, match=message):
        psagml.train(KEY, method, data)
