import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import oracle
import pytest
from oracle import KEY

import psagml
from psagml import InputError, Scenario
from psagml.backend.identity import fingerprint
from psagml.methods.baselines.random import Random
from psagml.runner import batch, work
from psagml.runner.progress import Progress
from psagml.runner.sources import Stored

SMALL = Scenario(elements=4, antennas=4, channel="rayleigh")


def test_a_realization_depends_on_the_key_and_its_index_alone(monkeypatch):
    whole = psagml.solve_many(KEY, SMALL, "random", realizations=21)
    monkeypatch.setattr(work, "chunk_size", lambda *_: 5)
    problems = psagml.sample_many(KEY, SMALL, 13)
    np.testing.assert_allclose(psagml.solve_many(KEY, problems, "random").wsr, whole.wsr[:13], 1e-3)
    alone = psagml.solve(jax.random.fold_in(KEY, 12), oracle.pick(problems, 12), "random")
    np.testing.assert_allclose(alone.v_t, whole.v_t[12], atol=1e-6)
    assert len(np.unique(whole.v_t[:, 0])) == len(np.unique(whole.wsr)) == 21


@pytest.mark.parametrize(("chunk", "expected"), [(8, [0, 0, 0, 0, 1, 1, 1]), (1, [0, 1, 0, 1, 0, 1, 0])])
def test_every_device_gets_a_share_even_of_short_chunks(monkeypatch, chunk, expected):
    monkeypatch.setattr(work, "chunk_size", lambda *_: chunk)

    def report_device(key, problem):
        phase = jnp.exp(1j * jax.lax.axis_index("devices"))
        return psagml.evaluate(problem, jnp.zeros((3, 3)), jnp.full(6, phase), jnp.zeros(6))

    found = psagml.solve_many(KEY, oracle.problem(batch=7), report_device)
    np.testing.assert_allclose(np.angle(found.v_t[:, 0]), expected, atol=1e-6)


def test_chunks_shrink_as_the_problem_grows():
    small, large = (oracle.problem(elements=n, antennas=64) for n in (32, 4096))
    assert work.chunk_size(large, 10**5) * 16 < work.chunk_size(small, 10**5) <= 256


def test_a_numpy_method_is_scored_by_its_design_not_its_claim():
    def boastful(key, problem):
        v = np.full(problem.elements, 0.5**0.5, complex)
        W = np.linalg.pinv(oracle.channel(problem, v, v))
        return psagml.Solution(W / np.linalg.norm(W), v, v, rates=None, wsr=99.0)

    problems = oracle.problem(batch=3)
    oracle.assert_honest(problems, psagml.solve_many(KEY, problems, boastful))


def test_a_method_that_draws_from_numpy_draws_anew_for_each_realization():
    rng = np.random.default_rng(0)

    def random_phases(key, problem):
        return psagml.evaluate(problem, np.eye(3), np.exp(1j * rng.random(6)), np.zeros(6))

    assert len(np.unique(psagml.solve_many(KEY, oracle.problem(batch=4), random_phases).v_t[:, 0])) == 4


@pytest.mark.parametrize(("entry", "message"), [(5.0, "breaks the power budget"), (np.nan, "not finite")])
def test_an_infeasible_design_is_an_error(entry, message):
    def careless(key, problem):
        return psagml.evaluate(problem, jnp.full((3, 3), entry), jnp.ones(6), jnp.zeros(6))

    with pytest.raises(InputError, match=f"careless gave a design that.*{message}"):
        psagml.solve_many(KEY, oracle.problem(batch=2), careless)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"H_t": np.ones((3, 1, 6))}, "G has 4, H_t has 3"),
        ({"power": np.array([1, 1, np.inf, 1])}, "power holds infinity in realization 2"),
        ({"noise_power": 0}, "noise_power must be above 0"),
        ({"weights": np.zeros(3)}, "all zero"),
    ],
)
def test_bad_values_are_refused(change, message):
    with pytest.raises(InputError, match=message):
        psagml.solve_many(KEY, dataclasses.replace(oracle.problem(batch=4), **change))


@pytest.mark.filterwarnings("ignore:starting over")
def test_saved_chunks_serve_only_the_same_work(tmp_path, monkeypatch):
    class Subclass(psagml.Pso):
        def design(self, *arguments):
            return Random().design(*arguments)

    monkeypatch.setattr(work, "chunk_size", lambda *_: 2)
    problems, method = oracle.problem(batch=6), psagml.Pso(iterations=1)

    def resumed(key=KEY, problems=problems, method=method):
        return batch.run_batch(key, Stored(problems), method, batch.Runner(Progress(tmp_path))).resumed

    assert [resumed(), resumed()] == [0, 6]
    next(tmp_path.glob("*/2.npz")).write_bytes(b"cut short")
    assert resumed() == 4
    assert resumed(key=jax.random.key(1)) == 0
    assert resumed(method=psagml.Pso(iterations=2)) == 0
    assert resumed(problems=dataclasses.replace(problems, power=9.0)) == 0
    assert resumed(problems=dataclasses.replace(problems, G=problems.G.conj())) == 0
    assert [resumed(method=Subclass(iterations=1)) for _ in range(2)] == [0, 0]


def test_the_fingerprint_tells_random_generators_apart():
    found = {fingerprint(jax.random.key(0, impl=name), {}) for name in ("threefry2x32", "rbg", "unsafe_rbg")}
    assert fingerprint(jax.random.PRNGKey(0), {}) in found
    with jax.threefry_partitionable(False):
        assert len(found | {fingerprint(jax.random.key(0), {})}) == 4


def test_chunks_that_are_solved_together_are_kept_apart(tmp_path, monkeypatch):
    whole = psagml.solve_many(KEY, problems := oracle.problem(batch=5), "random")
    monkeypatch.setattr(work, "chunk_size", lambda *_: 1)
    batch.run_batch(KEY, Stored(problems), Random(), batch.Runner(Progress(tmp_path)))
    for start in (0, 3, 4):
        next(tmp_path.glob(f"*/{start}.npz")).unlink()
    run = batch.run_batch(KEY, Stored(problems), Random(), batch.Runner(Progress(tmp_path)))
    assert run.resumed == 2
    np.testing.assert_allclose(run.solutions.wsr, whole.wsr, 1e-3)


@pytest.mark.parametrize(("count", "processes"), [(100, 4), (5, 4), (2, 4), (300, 3), (600, 2)])
def test_every_process_gets_work(count, processes):
    size = work.chunk_size(oracle.problem(), count)
    chunks = work.cut(count, size, processes)
    assert [index for chunk in chunks for index in chunk] == list(range(count))
    assert len(chunks) >= min(count, processes)
    assert 0 < min(map(len, chunks)) <= max(map(len, chunks)) <= size


@pytest.mark.parametrize(("before", "after"), [(1, 3), (3, 1), (3, 2)])
def test_saved_chunks_serve_any_number_of_processes(tmp_path, before, after):
    source = Stored(oracle.problem(batch=10))
    first = work.Work(KEY, source, Random(), Progress(tmp_path), before)
    for chunk in first.chunks:
        first.save(chunk, {"wsr": np.array(chunk)})
    second = work.Work(KEY, source, Random(), Progress(tmp_path), after)
    for chunk in second.chunks:
        assert np.concatenate([part["wsr"] for part in second.load(chunk)]).tolist() == list(chunk)
    max(tmp_path.glob("*/*.npz")).unlink()
    assert second.load(second.chunks[-1]) is None
