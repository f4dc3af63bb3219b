"""Systems, bounds and the user's own code in batches: resumed, tracked, and compiled once but never stale."""

import dataclasses

import jax.numpy as jnp
import numpy as np
import oracle
import pytest
from oracle import KEY

import psagml
from psagml.runner import batch, programs, work
from psagml.runner.progress import Progress
from psagml.runner.sources import Generated, Stored

QUICK = psagml.General(starts=1, steps=60)
SMALL = psagml.Scenario(elements=4, antennas=2, users_t=1, users_r=1, listeners_r=2, channel="rayleigh")


def spying(count=6, **asked):
    """A slowly turning channel with one listener."""
    first, last = (oracle.problem(seed, elements=4, users_r=1) for seed in (0, 1))
    turn = 0.02 * np.arange(count)[:, None, None]
    return dataclasses.replace(first, G=np.cos(turn) * first.G + np.sin(turn) * last.G, L_r=last.H_r, **asked)


@pytest.mark.parametrize("track", [False, True], ids=["in parallel", "tracked"])
def test_variables_and_metrics_survive_an_interruption(tmp_path, monkeypatch, track):
    monkeypatch.setattr(work, "chunk_size", lambda *_: 2)
    caps = np.linspace(0.5, 1, 6)[:, None]
    problems = spying(system="extra-beams", at_most={"received_power": caps})

    def run():
        return batch.run_batch(KEY, Stored(problems), QUICK, batch.Runner(Progress(tmp_path)), track=track)

    whole = run().solutions
    next(tmp_path.glob("*/4.npz")).unlink()
    again = run()
    assert again.resumed == 4
    np.testing.assert_equal(vars(again.solutions), vars(whole))
    beams = np.concatenate([whole.W, whole.variables["W_extra"]], 2)
    heard = (np.abs((problems.L_r * whole.v_r[:, None]) @ problems.G @ beams) ** 2).sum(2)
    np.testing.assert_allclose(whole.metrics["received_power"], heard, 1e-4, 1e-6)
    assert whole.feasible.all() and np.all(heard <= caps * 1.0001) and whole.wsr.min() > 1


def own_system(level, name="Leaky"):
    def metrics(self, problem, design):
        return {"noise": problem.noise_power * level[0] * self.factor * jnp.ones(problem.users)}

    fields = {"__annotations__": {"factor": float}, "factor": psagml.array(default=1.0), "metrics": metrics}
    return type(name, (psagml.System,), fields)


@pytest.mark.parametrize("drawn", [False, True], ids=["stored", "drawn"])
def test_an_unfinished_run_is_filed_under_all_that_is_asked(tmp_path, drawn):
    def filed(**asked):
        scenario = dataclasses.replace(SMALL, **asked)
        source = Generated(KEY, scenario, 2) if drawn else Stored(psagml.sample_many(KEY, scenario, 2))
        return work.Work(KEY, source, QUICK, Progress(tmp_path), 1).fingerprints[0]

    systems = [None, "rsma", "noma", "extra-beams", psagml.ExtraBeams(2), psagml.Secrecy([0]), psagml.Secrecy([1])]
    systems += [own_system([1.0])(), own_system([2.0])(), own_system([1.0])(1 + 1e-9), own_system([1.0], "Other")()]
    found = [filed(system=system) for system in systems]
    found += [filed(**{side: {"received_power": 1.0}}) for side in ("at_most", "at_least")]
    found += [filed(objective=kind(lambda metrics: metrics["rates"][0])) for kind in (psagml.Maximize, psagml.Minimize)]
    assert len(set(found)) == len(found)
    assert filed(system=own_system([2.0])()) == found[8]


def test_solve_sees_a_change_in_an_array_that_the_objective_closes_over():
    favour, served = np.zeros(2), []
    problem = oracle.problem(users_r=1, objective=lambda rates, _: rates @ favour)
    for favour[:] in np.eye(2):
        served.append(psagml.solve(KEY, problem, psagml.Structured(starts=1, steps=20)).rates.argmax())
    assert served == [0, 1]


def test_the_users_code_is_compiled_once_and_again_when_it_changes(monkeypatch):
    lowered, lower, level = [], programs._on_device, np.array([1.0])
    monkeypatch.setattr(programs, "_on_device", lambda *given: lowered.append(given) or lower(*given))
    kind, problems, favour = own_system(level), oracle.problem(batch=2, users_r=1), np.array([1.0, 0.0])

    def solved(factor):
        objective = psagml.Maximize(lambda metrics: metrics["rates"] @ favour)
        found = psagml.solve_many(KEY, dataclasses.replace(problems, system=kind(factor), objective=objective), QUICK)
        noisier = dataclasses.replace(oracle.pick(problems, 0), noise_power=factor * level[0])
        rates = oracle.rates(noisier, found.W[0], found.v_t[0], found.v_r[0])
        np.testing.assert_allclose(found.rates[0], rates, 1e-4, 1e-6)
        return rates.argmax(), len(lowered)

    assert [solved(1.0), solved(3.0)] == [(0, 1), (0, 1)]
    level[0], favour[:] = 2.0, [0.0, 1.0]
    assert solved(1.0) == (1, 2)
