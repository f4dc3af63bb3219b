"""A variable whose name is nearly that of a setting, a bound or a system's field is never dropped silently."""

import numpy as np
import pytest
import scipy.io

import psagml

pytestmark = pytest.mark.filterwarnings("error")
CHANNELS = {"G": np.ones((8, 4)), "H_t": np.ones((1, 8)), "H_r": np.ones((1, 8))}


def load(tmp_path, variables, **options):
    np.savez(tmp_path / "c.npz", **CHANNELS, **variables)
    return psagml.load_channels(tmp_path / "c.npz", **options)


def setting(problems, name):
    if name.startswith("max_"):
        return problems.at_most[name.removeprefix("max_")]
    return getattr(problems.system if name == "surface_noise_power" else problems, name)


@pytest.mark.parametrize(
    ("spelled", "meant"),
    [
        ("min_rate", "min_rates"),
        ("minRate", "min_rates"),
        ("minimum_rates", "min_rates"),
        ("min_rtaes", "min_rates"),
        ("noise_pwr", "noise_power"),
        ("nosie_power", "noise_power"),
        ("pwr", "power"),
        ("max_power", "power"),
        ("wieghts", "weights"),
        ("circuit_pwr", "circuit_power"),
        ("max_antena_power", "max_antenna_power"),
        ("max_ant_pwr", "max_antenna_power"),
        ("antenna_power_max", "max_antenna_power"),
        ("mx_antenna_power", "max_antenna_power"),
        ("max_tx_power", "max_transmit_power"),
    ],
)
def test_a_near_miss_draws_one_warning_whose_remedies_work(tmp_path, spelled, meant):
    variables = {spelled: [0.25, 0.25] if meant == "weights" else 0.25}
    with pytest.warns(UserWarning, match=f"no {meant}, and {spelled} was not used.*--rename {meant}={spelled}") as said:
        load(tmp_path, variables)
    assert len(said) == 1
    np.testing.assert_allclose(setting(load(tmp_path, variables, rename={meant: spelled}), meant), 0.25)
    load(tmp_path, variables, rename={meant: "none"})


def test_a_near_miss_is_found_within_a_struct(tmp_path):
    scipy.io.savemat(tmp_path / "c.mat", {"data": CHANNELS | {"min_rate": 1.0}})
    with pytest.warns(UserWarning, match="no min_rates, and data.min_rate was not used"):
        psagml.load_channels(tmp_path / "c.mat")


def test_the_fields_and_bounds_of_a_chosen_system_are_covered(tmp_path):
    with pytest.warns(UserWarning, match="no groups, and group was not used"):
        load(tmp_path, {"group": [0, 1]}, system="noma")
    with pytest.warns(UserWarning, match="no max_surface_power, and surface_power_max was not used"):
        load(tmp_path, {"surface_noise_power": 0.1, "max_gain": 4, "surface_power_max": 1}, system="active")


@pytest.mark.parametrize(
    ("variables", "meant"),
    [
        ({"surface_noise_pwr": 0.1, "max_gain": 4}, "surface_noise_power=surface_noise_pwr"),
        ({"surface_noise_power": 0.1, "max_gian": 4}, "max_gain=max_gian"),
    ],
)
def test_an_error_names_the_near_miss_that_caused_it(tmp_path, variables, meant):
    with pytest.raises(psagml.InputError, match=f"the system active needs.*--rename {meant}"):
        load(tmp_path, variables, system="active")


def test_a_distinctive_field_of_another_system_names_that_system(tmp_path):
    with pytest.warns(UserWarning, match="--system active --rename surface_noise_power=surface_noise_pwr"):
        load(tmp_path, {"surface_noise_pwr": 0.1})


def test_unrelated_variables_stay_silent(tmp_path):
    unrelated = "max_iter min_dist min_ratio max_range heights tower lower group beam border rates rate sum_rate seed"
    unrelated += " antenna_spacing antenna_gain user_pos num_antennas surface_pos reflection lr max_val"
    load(tmp_path, dict.fromkeys(unrelated.split(), 3.0))


def test_a_near_miss_is_silent_once_the_setting_is_given(tmp_path):
    assert load(tmp_path, {"min_rate": 1.0, "min_rates": 2.0}).min_rates.tolist() == [2, 2]
    assert load(tmp_path, {"min_rate": 1.0}, min_rates=3.0).min_rates.tolist() == [3, 3]
    assert load(tmp_path, {"max_antena_power": 1.0}, at_most={"antenna_power": 5}).at_most["antenna_power"] == 5
