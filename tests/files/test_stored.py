"""What psagml writes: with a version, and whole when read back."""

import dataclasses
import json

import numpy as np
import pytest
from samples import CLEAN, save

import psagml
from psagml.files.results import design_record
from psagml.model.fields import arrays

both_formats = pytest.mark.parametrize("suffix", [".npz", ".mat"])
PAIRS = {name: CLEAN[name].repeat(2, 1) for name in ("H_t", "H_r", "H_d")}


@both_formats
@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    ("changes", "version"),
    [
        ({}, 1),
        ({"G": CLEAN["G"][0], "H_r": CLEAN["H_r"][0], "power": np.arange(1.0, 6), "weights": np.eye(5, 3) + 1}, 1),
        ({name: CLEAN[name][0] for name in ("G", "H_t", "H_r", "H_d")}, 1),
        ({"min_rates": 0.5, "circuit_power": 3.0}, 2),
        ({"min_rates": np.eye(5, 3), "reflects": CLEAN["H_d"][..., :1].real > CLEAN["H_t"].real}, 2),
        ({"reflects": np.eye(3, 6, dtype=bool), "surface_sizes": (2, 4)}, 2),
        ({"surface_sizes": (6,)}, 2),
        (PAIRS | {"user_antennas": 2}, 2),
    ],
)
def test_saved_channels_come_back_whole(tmp_path, suffix, changes, version):
    problems = psagml.Problem(**CLEAN | changes)
    psagml.save_channels(path := tmp_path / f"c{suffix}", problems)
    loaded = psagml.load_channels(path)
    assert arrays(loaded).keys() == arrays(problems).keys()
    for name, value in arrays(problems).items():
        np.testing.assert_array_equal(getattr(loaded, name), np.broadcast_to(value, getattr(loaded, name).shape), name)
    assert (loaded.user_antennas, loaded.surface_sizes) == (problems.user_antennas, problems.surface_sizes)
    assert design_record(path)["format_version"] == version


def solutions(count, antennas, users):
    shapes = {"W": (antennas, users), "v_t": (6,), "v_r": (6,), "rates": (users,), "history": (3,)}
    shapes |= dict.fromkeys(("wsr", "value", "transmit_power"), ())
    rng = np.random.default_rng(0)
    drawn = {
        name: rng.random((count, *shape)) * (1j if name[0] in "Wv" and shape else 1) for name, shape in shapes.items()
    }
    return psagml.Solution(**drawn, feasible=np.arange(count) % 2 == 0, method="mine")


@both_formats
@pytest.mark.parametrize(("count", "antennas", "users"), [(5, 4, 3), (1, 4, 3), (3, 1, 1), (1, 1, 1)])
def test_saved_results_come_back_whole(tmp_path, suffix, count, antennas, users):
    saved = solutions(count, antennas, users)
    psagml.save_result(path := tmp_path / f"r{suffix}", saved if count > 1 else saved[0])
    loaded = psagml.load_result(path)
    assert (loaded.method, arrays(loaded).keys()) == ("mine", arrays(saved).keys())
    for name, value in arrays(saved).items():
        np.testing.assert_array_equal(getattr(loaded, name), value, name, strict=True)


def test_a_result_records_what_was_asked_and_refuses_other_problems(tmp_path):
    path, problems = tmp_path / "r.npz", psagml.Problem(**CLEAN, surface="ms", objective="power", min_rates=1.0)
    psagml.save_result(path, solutions(5, 4, 3), problems)
    assert [design_record(path)[name] for name in ("surface", "objective", "min_rates")] == ["ms", "power", [1, 1, 1]]
    psagml.save_result(path, solutions(5, 4, 3), dataclasses.replace(problems, objective=lambda rates, _: rates.sum()))
    assert design_record(path)["objective_function"] == "<lambda>"
    for wrong, cause in ((solutions(4, 4, 3), "4 solutions, but 5 problems"), (solutions(5, 4, 2), "W has shape")):
        with pytest.raises(psagml.InputError, match=cause):
            psagml.save_result(path, wrong, problems)
    with pytest.raises(psagml.InputError, match="not a result"):
        psagml.load_result(save(tmp_path / "c.npz"))


@both_formats
def test_an_empty_selection_is_refused_and_writes_nothing(tmp_path, suffix):
    nobody, problems, path = np.zeros(5, bool), psagml.Problem(**CLEAN), tmp_path / f"r{suffix}"
    for solved in (None, problems, problems[nobody]):
        with pytest.raises(psagml.InputError, match="the selection is empty"):
            psagml.save_result(path, solutions(5, 4, 3)[nobody], solved)
    with pytest.raises(psagml.InputError, match="no realizations"):
        psagml.save_channels(path, problems[nobody])
    assert not path.exists()


def test_a_newer_format_is_refused(tmp_path):
    with pytest.raises(psagml.InputError, match="format version 99.*upgrade"):
        psagml.load_channels(save(tmp_path / "c.npz", record=json.dumps({"format_version": 99})))


def test_a_saved_method_keeps_its_weights_and_settings(tmp_path):
    method = psagml.PsaGml(steps=5, inertia=0.5, weights=psagml.load_method("psa-gml-main").weights)
    psagml.save_method(tmp_path / "w.safetensors", method)
    assert psagml.load_method(tmp_path / "w.safetensors") == method
    with pytest.raises(psagml.InputError, match="trained for psa-gml"):
        psagml.Structured(weights=method.weights)


def test_a_users_file_comes_before_shipped_weights_of_the_same_name(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    psagml.save_method("structured", psagml.Structured(steps=5))
    assert psagml.load_method("structured").steps == 5
