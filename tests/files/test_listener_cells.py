"""Listeners' channels as MATLAB cell arrays."""

import numpy as np
import pytest
import scipy.io

import psagml

pytestmark = pytest.mark.filterwarnings("error")
B, N, NT = 5, 8, 4
RNG = np.random.default_rng(0)


def fading(*shape):
    return RNG.normal(size=shape) + 1j * RNG.normal(size=shape)


USERS = {"G": fading(B, N, NT), "H_t": fading(B, 2, N), "H_r": fading(B, 2, N)}
LISTENERS = {"L_t": fading(B, 2, N), "L_r": fading(B, 1, N), "L_d": fading(B, 3, NT)}


def cells(entries):
    cell = np.empty((1, len(entries)), object)
    for number, entry in enumerate(entries):
        cell[0, number] = entry
    return cell


def plain(array):
    return np.moveaxis(array, 0, -1)


def by_realization(array):
    return cells(list(array))


def by_receiver(array):
    return cells([plain(array[:, [row]]) for row in range(array.shape[1])])


def as_table(array):
    return np.concatenate([cells(list(array[:, [row]])) for row in range(array.shape[1])])


def load(tmp_path, users_form, listeners, **options):
    users = {name: plain(x) if name == "G" else users_form(x) for name, x in USERS.items()}
    scipy.io.savemat(tmp_path / "c.mat", users | listeners)
    return psagml.load_channels(tmp_path / "c.mat", **options)


@pytest.mark.parametrize("form", [by_realization, by_receiver, as_table])
@pytest.mark.parametrize("users_too", [False, True])
def test_cells_hold_realizations_or_listeners_or_both(tmp_path, form, users_too):
    listeners = {name: form(array) for name, array in LISTENERS.items()}
    if form is by_realization and not users_too:
        options = {"cells": "realizations"}  # the one row of L_r in each realization could be five listeners
    else:
        options = {"cells": "users"} if form is as_table else {}
    problems = load(tmp_path, form if users_too else plain, listeners, **options)
    for name, array in (USERS | LISTENERS).items():
        np.testing.assert_array_equal(getattr(problems, name), array, name)


def test_cells_of_columns_take_the_flags(tmp_path):
    listeners = {"eve": by_realization(LISTENERS["L_t"].conj().mT)}
    problems = load(tmp_path, plain, listeners, rename={"L_t": "eve"}, transpose=["L_t"], conjugate=["L_t"])
    np.testing.assert_array_equal(problems.L_t, LISTENERS["L_t"])


def test_cells_that_could_mean_either_are_refused_until_a_flag_says_which(tmp_path):
    listeners = {"L_r": by_realization(LISTENERS["L_r"])}
    with pytest.raises(psagml.InputError, match="L_r .* could hold listeners or realizations; give --cells"):
        load(tmp_path, plain, listeners)
    np.testing.assert_array_equal(load(tmp_path, plain, listeners, cells="realizations").L_r, LISTENERS["L_r"])
    np.testing.assert_array_equal(load(tmp_path, plain, listeners, cells="users").L_r, LISTENERS["L_r"][:, 0])


@pytest.mark.parametrize("entries", [[np.ones((1, N)), np.ones((2, N))], [np.ones((1, N + 1))] * B, ["text"] * B])
def test_cells_that_do_not_fit_draw_a_warning(tmp_path, entries):
    with pytest.warns(UserWarning, match="L_t in .* cells, but listeners' rows would be"):
        assert load(tmp_path, plain, {"L_t": cells(entries)}).L_t is None
