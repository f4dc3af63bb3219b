"""A wider choice never gives a worse design, and neither the unit nor the program's form changes it."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import oracle
import pytest
from oracle import KEY

import psagml
from psagml import Structured, Surface
from psagml.forms import program_form
from psagml.methods.baselines.random import random_coefficients
from psagml.methods.dual_uplink.incumbent import no_worse_than
from psagml.methods.link import Link
from psagml.model.modes import BUILT_IN_MODES
from psagml.model.precision import prepare_problem
from psagml.model.solution import SearchResult

slow = pytest.mark.slow
ENERGY, POWER = {"objective": "energy", "circuit_power": 0.1}, {"objective": "power", "min_rates": 1.0}
# About 1e-20 and 1e20. A power of four changes no digit of a power or its root, so a search has no rounding to amplify.
UNITS = [4.0**-33, 4.0**33]


def channels(**settings):
    return oracle.problem(batch=16, direct=True, **settings)


def merit(problems, method="structured"):
    """More is better, and a design that is not feasible has none."""
    found = psagml.solve_many(KEY, problems, method)
    value = found.value.astype(float)
    return found.feasible * (1 / value if problems.objective == "power" else value)


def own_efficiency(unit):
    return lambda rates, power: rates.sum() / (power + 0.1 * unit)


@pytest.mark.parametrize(
    "settings",
    [
        ENERGY,
        POWER,
        pytest.param(ENERGY | {"min_rates": 0.5}, marks=slow),
        pytest.param({"objective": lambda rates, power: 9 + jnp.log(rates).sum() - power}, marks=slow),
    ],
    ids=["energy", "power", "energy with minimum rates", "own"],
)
def test_a_larger_budget_does_no_harm(settings):
    merits = np.array([merit(channels(power=power, **settings)) for power in (0.2, 2.0, 4.0**5, 4.0**15, 4.0**28)])
    assert merits[1:].min() > 0
    assert np.all(merits[1:] > 0.99 * merits[:-1])
    np.testing.assert_allclose(merits[-1], merits[2], 1e-3)  # where it does not bind, it plays no part


@pytest.mark.parametrize("settings", [POWER, pytest.param({}, marks=slow)], ids=["power", "wsr"])
def test_a_looser_bound_does_no_harm(settings):
    merits = np.array([merit(channels(**settings | {"min_rates": rate})) for rate in (7.0, 4.0, 2.0, 0.5)])
    assert merits[-1].min() > 0
    assert np.all(merits[1:] >= 0.99 * merits[:-1])


@pytest.mark.parametrize("unit", UNITS)
def test_the_unit_of_power_does_not_matter(unit):
    scaled = {"power": 10 * unit, "noise_power": unit}
    energy = merit(channels(**ENERGY | scaled | {"circuit_power": 0.1 * unit}))
    np.testing.assert_allclose(energy * unit, merit(channels(**ENERGY)), 1e-3)
    np.testing.assert_allclose(merit(channels(**POWER | scaled)) * unit, merit(channels(**POWER)), 1e-3)


@slow
@pytest.mark.parametrize("unit", UNITS)
def test_nor_does_it_to_a_users_function(unit):
    own = merit(channels(objective=own_efficiency(unit), power=10 * unit, noise_power=unit))
    np.testing.assert_allclose(own * unit, merit(channels(weights=np.ones(3), **ENERGY)), 1e-3)


@pytest.mark.parametrize(
    "settings",
    [
        pytest.param({"csi_error": 0.1}, marks=slow),
        pytest.param({"objective": "max-min", "surface": "ms"}, marks=slow),
        pytest.param({"min_rates": 4.5, "surface": Surface(bits=1)}, marks=slow),
        POWER | {"surface": "ts"},
        pytest.param(ENERGY | {"users_t": 2, "user_antennas": 2, "surface": "coupled"}, marks=slow),
    ],
    ids=["error", "max-min", "minimum rates", "power", "antennas"],
)
def test_tracking_a_channel_that_stands_still_never_loses(settings):
    one = oracle.problem(**settings)
    still = dataclasses.replace(one, G=np.repeat(one.G[None], 6, 0))
    found = psagml.solve_many(KEY, still, Structured(steps=2), track=True)
    if one.csi_error:  # each realization has its own draws of the error, so score all on the same
        values = jax.jit(jax.vmap(lambda *design: psagml.expected_wsr(KEY, one, *design)))(
            found.W, found.v_t, found.v_r
        )
        assert np.min(values) > 0.998 * values[0]
    else:
        values = found.value * (-1 if one.objective == "power" else 1)
        assert np.all(np.diff(found.feasible.astype(int)) >= 0)
        assert np.all((np.diff(values) >= -1e-5 * np.abs(values[1:])) | ~found.feasible[:-1])


@pytest.mark.parametrize(
    "surface", [*map(Surface, BUILT_IN_MODES), Surface(bits=1), Surface("ms", 2), Surface("coupled", 3)], ids=str
)
def test_a_better_start_is_kept_as_it_is_unless_it_is_not_allowed(surface):
    problem = oracle.problem(direct=True, surface=surface)
    W = oracle.design(problem)[0].astype(np.complex64)
    v = np.asarray(jax.jit(lambda: random_coefficients(KEY, Link.of(prepare_problem(problem))))())

    @jax.jit
    def chosen(found, start):
        better = no_worse_than(
            KEY, prepare_problem(problem), SearchResult(psagml.Design(*found), None), psagml.Design(*start)
        ).design
        return better.W, better.v_t, better.v_r

    good, poor = (W, *v), (W / 100, *v)
    for pair in ((poor, good), (good, poor)):
        for kept, given in zip(chosen(*pair), good, strict=True):
            np.testing.assert_array_equal(kept, given)
    too_good = chosen(poor, (30 * W, 0 * v[0], 3 * np.exp(0.3j).astype(v.dtype) + v[1]))
    oracle.assert_feasible(problem, *too_good)
    assert oracle.wsr(problem, *too_good) > oracle.wsr(problem, *poor)


@pytest.mark.parametrize(
    "settings",
    [
        {},
        pytest.param({"objective": "max-min"}, marks=slow),
        pytest.param({"min_rates": 2.0}, marks=slow),
        pytest.param({"surface": Surface(bits=2)}, marks=slow),
        pytest.param(ENERGY | {"users_t": 2, "user_antennas": 2}, marks=slow),
    ],
    ids=["wsr", "max-min", "minimum rates", "2 bits", "antennas"],
)
def test_both_forms_of_the_program_find_the_same_designs(settings, float64):
    """The forms round differently, so the search is short and in float64, where that cannot grow to matter."""
    problems, method = channels(**settings), Structured(steps=8)
    with program_form("cpu"):
        in_series = psagml.solve_many(KEY, problems, method, history=True)
    with program_form("accelerator"):
        side_by_side = psagml.solve_many(KEY, problems, method, history=True)
    np.testing.assert_allclose(side_by_side.value, in_series.value, 1e-6)
    np.testing.assert_allclose(side_by_side.history[:, 0], in_series.history[:, 0], 1e-6)
