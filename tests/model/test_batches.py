"""Problems and solutions as batches, and the numbers that they accept."""

import dataclasses
import tracemalloc

import jax
import numpy as np
import oracle
import pytest
from oracle import KEY

import psagml


def test_indexing_leaves_shared_arrays_alone():
    problems = oracle.problem(batch=5, weights=np.ones(3), power=np.arange(1.0, 6), surface="ms")
    one, some = problems[3], problems[2:4]
    assert (len(problems), len(some), one.power, one.surface.mode) == (5, 2, 4.0, "ms")
    np.testing.assert_array_equal(one.G, problems.G[3])
    np.testing.assert_array_equal(one.weights, np.ones(3))
    np.testing.assert_array_equal(some.H_r, problems.H_r[2:4])
    with pytest.raises(IndexError):
        problems[5]
    for action in (len, lambda problem: problem[0]):
        with pytest.raises(TypeError):
            action(one)
    assert one
    assert problems[:0]
    assert len(repr(problems)) < 300


def test_a_full_slice_goes_through_vmap_and_gives_what_the_runner_does():
    problems = oracle.problem(batch=4, weights=np.ones(3))
    keys = jax.vmap(jax.random.fold_in, (None, 0))(KEY, np.arange(4))
    mapped = jax.jit(jax.vmap(lambda key, problem: psagml.solve(key, problem, "random")))(keys, problems[:])
    run = psagml.solve_many(KEY, problems, "random")
    assert len(mapped) == len(run) == 4
    np.testing.assert_allclose(mapped[2].rates, run[2].rates, 1e-3)
    assert jax.tree.map(np.shape, run[1:]).W == (3, 3, 3)


@pytest.mark.parametrize("dtype", [np.clongdouble, ">c16", ">c8"])
def test_any_type_of_complex_number_gives_the_same_rate(dtype):
    problem = oracle.problem()
    other = dataclasses.replace(problem, G=problem.G.astype(dtype), power=np.longdouble(10))
    np.testing.assert_allclose(*(psagml.solve(KEY, one, "random").wsr for one in (other, problem)), 1e-5)


def test_claimed_rates_are_the_designs_where_single_precision_cannot_score_them():
    problems = oracle.problem(batch=4, antennas=4, power=1.0, noise_power=1e-13)
    oracle.assert_honest(problems, psagml.solve_many(KEY, problems, "random"))
    found = psagml.solve(KEY, problems[0], "random")
    np.testing.assert_allclose(found.rates, oracle.rates(problems[0], found.W, found.v_t, found.v_r), 1e-4)


def test_channels_in_physical_units_with_the_default_noise_get_a_warning():
    problems = oracle.problem(batch=4, antennas=4)
    with pytest.warns(UserWarning, match="noise"):
        psagml.solve_many(KEY, dataclasses.replace(problems, G=1e-8 * problems.G), "random")


def test_instances_that_differ_in_an_attribute_share_no_program():
    class Backoff(psagml.Ao):
        def __init__(self, factor):
            super().__init__(steps=2)
            self.factor = factor

        def __call__(self, key, problem):
            found = super().__call__(key, problem)
            return psagml.evaluate(problem, self.factor * found.W, found.v_t, found.v_r)

    powers = [psagml.solve_many(KEY, oracle.problem(batch=2), Backoff(x)).transmit_power for x in (1.0, 0.1)]
    np.testing.assert_allclose(powers, [[10, 10], [0.1, 0.1]], 1e-4)


def test_reading_a_shared_channel_takes_a_small_multiple_of_its_size(tmp_path):
    G, H = np.ones((1024, 512), np.complex64), np.ones((64, 1, 1024), np.complex64)
    np.savez(tmp_path / "c.npz", G=G, H_t=H, H_r=H)
    tracemalloc.start()
    problems = psagml.load_channels(tmp_path / "c.npz")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert len(problems) == 64
    assert peak < 10 * G.nbytes
