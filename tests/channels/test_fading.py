import dataclasses
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from oracle import KEY

import psagml
from psagml import InputError, Scenario


def draw(count=2000, **settings):
    scenario = Scenario(**{"elements": 8, "antennas": 4} | settings)
    return jax.device_get(jax.jit(jax.vmap(psagml.sample, (0, None)))(jax.random.split(KEY, count), scenario))


def energy(array):
    return np.mean(np.abs(array) ** 2)


@pytest.mark.parametrize("channel", ["sv", "rayleigh"])
def test_entries_have_unit_variance(channel):
    problems = draw(channel=channel, snr_db=20.0, direct_link=True, direct_gain_db=-10.0)
    found = [energy(getattr(problems, name)) for name in ("G", "H_t", "H_r", "H_d")]
    np.testing.assert_allclose(found, [1, 1, 1, 0.1], 0.04)
    np.testing.assert_allclose(problems.power / problems.noise_power, 100, 1e-5)


def test_each_ray_adds_one_to_the_rank():
    assert set(np.linalg.matrix_rank(draw(20, clusters=2, rays=1).G, tol=1e-4)) == {2}


def test_rician_gains_follow_the_path_loss():
    places = {"bs_position": (0, 0, 0), "surface_position": (30, 40, 0), "user_radius": 0.0}
    places |= {"users_t_position": (40, 40, 0), "users_r_position": (10, 40, 0)}
    problems = draw(channel="rician", direct_link=True, **places)
    found = [energy(problems.G), energy(problems.H_t), energy(problems.H_r), energy(problems.H_d[:, :2])]
    np.testing.assert_allclose(found, 1e-3 * np.array([50**-2.2, 10**-2.5, 20**-2.5, 3200**-2.0]), 0.04)
    np.testing.assert_allclose(energy(problems.G.mean(0)) / energy(problems.G), 1 / (1 + 10**-0.3), 0.02)
    np.testing.assert_allclose([problems.power[0], problems.noise_power[0]], [1, 1e-12], 1e-5)


def test_a_planar_surface_has_the_phases_of_its_geometry():
    places = {"surface_position": (10, 0, 0), "users_t_position": (12, 3, 6), "user_radius": 0.0}
    row = draw(1, channel="rician", surface_rows=2, rician_factor_db=100.0, **places).H_t[0, 0].reshape(2, 4)
    np.testing.assert_allclose(
        np.angle([row[0, 1] / row[0, 0], row[1, 0] / row[0, 0]]), np.pi * np.array([3, 6]) / 7, 1e-3
    )


def test_float64_channels(float64):
    assert draw(1, channel="rayleigh").G.dtype == np.complex128


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"elements": 0}, "elements must be"),
        ({"channel": "ray"}, "choose from sv, rayleigh, rician"),
        ({"snr_db": float("nan")}, "snr_db must be"),
        ({"weights": (1, 2)}, "each of the 4 users"),
        ({"csi_error": -0.1}, "csi_error must be"),
        ({"channel": "rician", "snr_db": 0.0}, "set power_dbm and noise_dbm"),
        ({"rician_factor_db": 0.0}, "applies to channel rician"),
        ({"direct_gain_db": 3.0}, "without direct_link"),
        ({"channel": "rician", "surface_rows": 5}, "does not divide"),
        ({"objective": "power"}, "needs min_rates"),
        ({"objective": "energy"}, "needs circuit_power"),
        ({"min_rates": -1}, "min_rates must be"),
        ({"min_rates": [1, 2, np.inf, 1]}, "min_rates must be"),
        ({"min_rates": [1, 2]}, "each of 4 users"),
        ({"objective": "energy", "circuit_power": 0}, "circuit_power must be"),
        ({"user_antennas": 2, "streams": 3}, "streams"),
        ({"user_antennas": 4, "antennas": 2, "streams": 3}, "streams"),
        ({"surface_positions": [1, 2, 3]}, "applies to channel rician"),
        ({"channel": "rician", "surface_positions": [1, 2, 3, 4]}, "for each surface"),
        ({"channel": "rician", "surface_positions": []}, "for each surface"),
        ({"channel": "rician", "surface_positions": [(0, 2, 3)]}, "in the plane x = 0"),
        ({"channel": "rician", "surface_positions": [1, 2, 3], "surface_position": (1, 2, 3)}, "no effect beside"),
    ],
)
def test_a_bad_scenario_is_refused(settings, message):
    with pytest.raises(InputError, match=message):
        Scenario(**settings)


def test_an_own_objective_is_checked_before_any_channel_is_drawn():
    with pytest.raises(InputError, match="one real scalar"):
        psagml.sample_many(KEY, Scenario(objective=lambda rates, power: rates), 2)


@pytest.mark.parametrize(
    "kind", [float, np.float16, np.longdouble, np.array, jnp.array, partial(np.array, dtype=">f8")]
)
def test_checks_hold_for_every_type_of_number(kind):
    with pytest.raises(InputError, match="set power_dbm and noise_dbm"):
        Scenario(channel="rician", snr_db=kind(30.0))
    with pytest.raises(InputError, match="user_radius must be"):
        Scenario(channel="rician", user_radius=kind(-1.0))
    with pytest.raises(InputError, match="same point"):
        Scenario(channel="rician", surface_position=(kind(0.0), 0, 10))
    assert {Scenario(snr_db=kind(3.0), elements=jnp.array(8), csi_error=kind(0.5))} == {
        Scenario(snr_db=3.0, elements=8, csi_error=0.5)
    }


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        (lambda x: {"surface_position": (x, 1, 1), "user_radius": -1.0}, "user_radius must be"),
        (lambda x: {"surface_position": (x, np.nan, 1)}, "surface_position must be"),
        (lambda x: {"surface_position": (x, 1)}, "must be x, y and z"),
        (lambda x: {"power_dbm": x, "snr_db": 3.0}, "snr_db applies"),
        (lambda x: {"snr_db": x}, "snr_db applies"),
        (lambda x: {"power_dbm": x, "noise_dbm": None}, "noise_dbm must be"),
    ],
)
def test_checks_hold_beside_traced_settings(settings, message):
    with pytest.raises(InputError, match=message):
        jax.eval_shape(lambda x: Scenario(channel="rician", **settings(x)), 1.0)


def test_a_scenario_passes_through_jit_grad_and_vmap():
    small = Scenario(elements=2, antennas=2, channel="rayleigh")

    def power(scenario):
        return psagml.sample(KEY, dataclasses.replace(scenario, users_t=1)).power

    assert jax.jit(jax.grad(power))(small).snr_db == pytest.approx(np.log(10), rel=1e-5)
    assert dataclasses.replace(jax.jit(lambda same: same)(small), snr_db=0.0).elements == 2
    axes = dataclasses.replace(jax.tree.map(lambda _: None, small), snr_db=0)
    several = dataclasses.replace(small, snr_db=jnp.array([0.0, 20.0]))
    np.testing.assert_allclose(jax.jit(jax.vmap(power, (axes,)))(several), [1, 100], 1e-5)


def test_what_is_posed_changes_no_channel():
    posed = {"surface": "ms", "objective": "energy", "min_rates": 2.0, "circuit_power": 0.5, "streams": 1}
    scenario = Scenario(elements=2, antennas=2, channel="rayleigh", **posed)
    assert scenario.bare() == Scenario(elements=2, antennas=2, channel="rayleigh")
    problem = jax.jit(psagml.sample)(KEY, scenario)
    assert (problem.surface.mode, problem.objective, problem.streams) == ("ms", "energy", 1)
    assert (problem.min_rates.tolist(), problem.circuit_power) == ([2.0] * 4, 0.5)


@pytest.mark.parametrize("channel", ["sv", "rayleigh", "rician"])
def test_further_antennas_have_the_strength_of_the_first_and_leave_it_alone(channel):
    one, three = (draw(400, channel=channel, direct_link=True, user_antennas=count) for count in (1, 3))
    np.testing.assert_array_equal(three.G, one.G)
    for name in ("H_t", "H_r", "H_d"):
        alone, rows = getattr(one, name), getattr(three, name)
        np.testing.assert_allclose(rows[:, ::3], alone, atol=1e-5 * np.abs(alone).max())
        np.testing.assert_allclose([energy(rows[:, 1::3]), energy(rows[:, 2::3])], energy(alone), 0.1)


def test_a_users_antennas_see_the_same_rays():
    """So two rays span all four of its rows, which independent copies would not."""
    rows = draw(20, clusters=2, rays=1, user_antennas=4, users_t=1).H_t
    assert set(np.linalg.matrix_rank(rows, tol=1e-4)) == {2}


def test_a_users_array_has_the_phases_of_its_geometry():
    places = {"surface_position": (10, 0, 0), "users_t_position": (12, 3, 6), "user_radius": 0.0}
    rows = draw(1, channel="rician", user_antennas=2, rician_factor_db=100.0, **places).H_t[0]
    np.testing.assert_allclose(np.angle(rows[1] / rows[0]), -np.pi * 3 / 7, 1e-3)


def test_several_surfaces_have_their_own_losses_and_sides():
    places = {"bs_position": (0, 0, 0), "users_t_position": (20, 0, 0), "users_r_position": (-5, 0, 0)}
    layout = {"channel": "rician", "user_radius": 0.0, "users_t": 1, "users_r": 1, **places}
    problems = draw(1000, surface_positions=[10, 0, 0, 40, 0, 0, -2, 0, 0], **layout)
    assert problems.surface_sizes == (8, 8, 8)
    assert (problems.reflects == np.repeat([[False, True, True], [True, True, False]], 8, 1)).all()
    parts = [slice(0, 8), slice(8, 16), slice(16, 24)]
    np.testing.assert_allclose([energy(problems.G[:, n]) for n in parts], 1e-3 * np.array([10, 40, 2]) ** -2.2, 0.04)
    np.testing.assert_allclose(
        [energy(problems.H_t[..., n]) for n in parts], 1e-3 * np.array([10, 20, 22]) ** -2.5, 0.04
    )
    alone = draw(1000, surface_position=(10, 0, 0), **layout)
    np.testing.assert_allclose(problems.H_r[..., :8], alone.H_r, atol=1e-8)
    scattered = (problems.G - problems.G.mean(0)).reshape(1000, 3, -1)
    assert np.abs(np.corrcoef(scattered[:, :, 0].T) - np.eye(3)).max() < 0.1
