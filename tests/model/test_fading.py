import jax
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
    ],
)
def test_a_bad_scenario_is_refused(settings, message):
    with pytest.raises(InputError, match=message):
        Scenario(**settings)
