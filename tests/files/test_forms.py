"""Every ordinary way of saving the same channels reads back as the same problem."""

import shutil

import numpy as np
import pytest
from oracle import KEY
from samples import CLEAN, DATA, save

import psagml

G, H_t, H_r, H_d = (CLEAN[name] for name in ("G", "H_t", "H_r", "H_d"))
pytestmark = pytest.mark.filterwarnings("error")
both_formats = pytest.mark.parametrize("suffix", [".npz", ".mat"])


def assert_holds(problems, **changes):
    for name, expected in (CLEAN | changes).items():
        found = getattr(problems, name)
        assert np.shape(found) == np.shape(expected), name
        assert found is expected or np.allclose(found, expected, 1e-6, 0), name


def assert_is_the_clean_problem(problems):
    assert_holds(problems)
    found, expected = (psagml.solve_many(KEY, given).wsr for given in (problems, psagml.Problem(**CLEAN)))
    np.testing.assert_allclose(found, expected, 1e-3)


@pytest.mark.parametrize("name", ["octave_v6", "octave_v7", "octave_struct", "hdf5storage_v73", "hdf5storage_struct"])
def test_files_from_other_programs(name, tmp_path):
    assert_is_the_clean_problem(psagml.load_channels(shutil.copy(DATA / f"{name}.mat", tmp_path / "données 1.MAT")))


@pytest.mark.parametrize("writer", ["octave", "hdf5storage"])
def test_one_realization_one_antenna_and_an_empty_side(writer):
    problems = psagml.load_channels(DATA / f"{writer}_one_antenna.mat")
    defaults = {"H_d": None, "weights": [0.5, 0.5], "power": 10, "noise_power": 1}
    assert_holds(problems, G=G[:1, :, :1], H_t=np.zeros((1, 0, 6)), H_r=H_r[:1], **defaults)


@both_formats
@pytest.mark.parametrize(
    ("changes", "options"),
    [
        ({}, {}),
        ({"H_t": None, "Ht": H_t, "H_r": None, "h_r": H_r, "H_d": None, "HD": H_d}, {}),
        ({"trial": 3, "title": "a test", "g": 9.81, "positions": np.ones((3, 2))}, {}),
        ({"G": G.astype(np.complex64), "power": np.array([[2]]), "weights": np.array([[3], [2], [1]])}, {}),
        ({"H_r": None, "HH": H_r}, {"rename": {"H_r": "HH"}}),
        ({"H_t": H_r, "H_r": H_t}, {"rename": {"H_t": "H_r", "H_r": "H_t"}}),
        ({"H_r": H_r.mT}, {"transpose": "H_r"}),
        ({"H_t": H_t.mT.conj(), "H_r": H_r.mT.conj()}, {"transpose": ["Ht", "Hr"], "conjugate": ["H_t", "H_r"]}),
        ({"power": -1, "noise_power": None}, {"power_dbm": 10 * np.log10(2000), "noise_dbm": 10 * np.log10(500)}),
        ({"weights": np.ones(7)}, {"weights": [3, 2, 1]}),
    ],
)
def test_names_types_and_conventions(tmp_path, suffix, changes, options):
    assert_is_the_clean_problem(psagml.load_channels(save(tmp_path / f"c{suffix}", **changes), **options))


@pytest.mark.parametrize(("suffix", "axis", "move"), [(".npz", "last", (0, 2)), (".mat", "first", (2, 0))])
def test_the_other_batch_axis(tmp_path, suffix, axis, move):
    path = save(tmp_path / f"c{suffix}", **{n: np.moveaxis(v, *move) for n, v in CLEAN.items() if np.ndim(v) == 3})
    with pytest.raises(psagml.InputError, match=f"--batch-axis {axis}"):
        psagml.load_channels(path)
    assert_is_the_clean_problem(psagml.load_channels(path, batch_axis=axis))


@both_formats
@pytest.mark.parametrize(
    ("changes", "expected"),
    [
        ({"G": G[0]}, {"G": G[[0] * 5]}),
        ({"G": G.real}, {"G": G.real}),
        (
            {"G": G[0], "H_t": H_t[0], "H_r": H_r[0], "H_d": H_d[0]},
            {n: CLEAN[n][:1] for n in ("G", "H_t", "H_r", "H_d")},
        ),
        ({"H_t": None, "H_d": None, "weights": None}, {"H_t": H_t[:, :0], "H_d": None, "weights": [0.5, 0.5]}),
        ({"H_r": np.zeros((0, 0)), "H_d": None, "weights": 4}, {"H_r": H_r[:, :0], "H_d": None, "weights": [4]}),
    ],
)
def test_shared_real_single_and_absent_arrays(tmp_path, suffix, changes, expected):
    assert_holds(psagml.load_channels(save(tmp_path / f"c{suffix}", **changes)), **expected)


def test_weak_channels_with_default_units_warn(tmp_path):
    path = save(tmp_path / "c.npz", G=G * 1e-6, H_d=None, power=None, noise_power=None)
    with pytest.warns(UserWarning, match="default power and noise_power must be wrong"):
        psagml.load_channels(path)
    assert psagml.load_channels(path, power_dbm=30, noise_dbm=-90).noise_power == pytest.approx(1e-12, abs=0)


@pytest.mark.parametrize(("name", "advice"), [("sigma2", "--rename noise_power=sigma2"), ("noise_dBm", "--noise-dbm")])
def test_an_unused_variable_that_looks_like_the_noise_warns(tmp_path, name, advice):
    with pytest.warns(UserWarning, match=advice):
        psagml.load_channels(save(tmp_path / "c.mat", noise_power=None, **{name: 0.5}))
