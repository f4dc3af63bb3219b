import jax.numpy as jnp
import numpy as np
import optax
from oracle import KEY

from psagml.optim import swarm
from psagml.optim.ascent import ascend, iterate_until


def test_the_swarm_finds_a_peak_on_the_box_and_ranks_nan_last():
    def fitness(x):
        return jnp.where(x[0] < 0.2, jnp.nan, -jnp.sum((x - jnp.array([0.5, 1.0, 9.0])) ** 2))

    best, history = swarm.maximize(KEY, fitness, jnp.array([1.0, 2.0, 3.0]), 20, 80, swarm.Coefficients())
    np.testing.assert_allclose(best, [0.5, 1, 3], atol=0.01)
    assert len(history) == 81
    assert np.all(np.diff(history) >= 0)


def test_the_two_pulls_are_uniform_and_independent():
    first, second = np.array(swarm._uniform_pair(swarm.draw_seeds(KEY, 500), jnp.zeros((500, 100))))
    for draws in (first, second):
        np.testing.assert_allclose(np.histogram(draws, 10, (0, 1))[0], 5000, 0.05)
    for other in (second, np.roll(first, 1, 0), np.roll(first, 1, 1)):
        assert abs(np.corrcoef(first.ravel(), other.ravel())[0, 1]) < 0.02


def test_ascent_follows_the_gradient_and_keeps_the_best_iterate():
    converging = ascend(lambda x: -(x**2), jnp.array(1.0), optax.sgd(0.25), 4)
    np.testing.assert_allclose(converging.history, -(0.25 ** np.arange(5)))
    assert converging.best == 0.5**4
    diverging = ascend(lambda x: jnp.where(abs(x) > 3, jnp.nan, -(x**2)), jnp.array(1.0), optax.sgd(1.5), 4)
    assert (diverging.best, diverging.value) == (1, -1)


def test_iteration_says_whether_it_converged():
    def halve_the_gap(x):
        return (x + 1) / 2, (x + 1) / 2

    run, converged = iterate_until(halve_the_gap, jnp.zeros(()), jnp.zeros(()), 1e-3, 40)
    assert converged
    assert run.value == run.history[-1] == 1 - 0.5**14
    assert not iterate_until(halve_the_gap, jnp.zeros(()), jnp.zeros(()), 1e-3, 8)[1]
