import jax
import jax.numpy as jnp
import numpy as np
import optax
from oracle import KEY

from psagml.optim import swarm
from psagml.optim.ascent import PATIENCE, ascend, improve, iterate_until
from psagml.optim.evolution import evolve


def test_the_swarm_finds_a_peak_on_the_box_and_ranks_nan_last():
    def fitness(x):
        return jnp.where(x[0] < 0.2, jnp.nan, -jnp.sum((x - jnp.array([0.5, 1.0, 9.0])) ** 2))

    best, history = swarm.maximize(KEY, fitness, jnp.array([1.0, 2.0, 3.0]), 20, np.tile(swarm.Coefficients(), (80, 1)))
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


def test_an_incumbent_stays_until_it_is_beaten():
    def best_against(value):
        incumbent = (jnp.float32(value), jnp.float32(7))
        return improve(lambda x: (-(x**2), 3 * x), jnp.float32(1), optax.sgd(0.25), 2, incumbent).best

    assert (best_against(-0.01), best_against(-0.1)) == (7, 0.75)


def test_iteration_says_whether_it_converged():
    def run(update, limit):
        return iterate_until(lambda x: (update(x), x, x), jnp.ones(()), jnp.zeros(()), 1e-3, limit)

    halved, converged = run(lambda x: (x + 2) / 2, 2 * PATIENCE)
    assert converged
    np.testing.assert_allclose(halved.history, 2 - 0.5 ** np.arange(2 * PATIENCE + 1))
    assert not run(lambda x: (x + 2) / 2, PATIENCE)[1]
    crawled, converged = run(lambda x: x + 2**-12, 4 * PATIENCE)  # each step is well within the tolerance
    assert not converged
    assert crawled.best == 1 + 4 * PATIENCE * 2**-12


def test_a_schedule_joins_its_knots_by_straight_lines():
    np.testing.assert_allclose(swarm.scheduled(np.array([1.0, 3.0, 2.0]), 5), [1, 2, 3, 2.5, 2])
    np.testing.assert_array_equal(swarm.scheduled(np.array([0.7]), 3), [0.7] * 3)


def test_evolution_finds_the_peak_of_a_noisy_staircase():
    def trial(key, x):
        return 100 * jax.random.normal(key) - jnp.sum(jnp.round(20 * (x - jnp.array([1.0, -2.0]))) ** 2) / 400

    found = evolve(KEY, trial, jnp.zeros(2), spread=jnp.full(2, 0.5), generations=60, pairs=16)
    np.testing.assert_allclose(found, [1, -2], atol=0.05)
