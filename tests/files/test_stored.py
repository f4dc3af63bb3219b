"""What psagml writes: atomically, with a version, and readable ever after."""

import json
import shutil

import numpy as np
import pytest
from samples import DATA, save

import psagml
from psagml.runner.progress import unpack

FORMAT1 = DATA / "format1"
UNFINISHED = "solve --elements 1 --antennas 1 --users-t 0 --users-r 1 --realizations 288 --method random --out r.npz"


@pytest.mark.parametrize("suffix", ["npz", "mat"])
def test_format_1_channels_and_results_still_open(cli, suffix):
    status, out, err = cli("evaluate", FORMAT1 / f"channels.{suffix}", FORMAT1 / f"result.{suffix}")
    assert (status, err) == (0, "")
    assert "surface ms, 2-bit phases" in out
    assert f"random: mean WSR {np.load(FORMAT1 / 'result.npz')['wsr'].mean():.4f}" in out


def test_format_1_weights_and_progress_still_open():
    method = psagml.load_method(FORMAT1 / "weights.safetensors")
    assert (method.name, method.steps, method.weights.digest) == ("structured", 7, "5257b19d72caf784")
    with pytest.warns(match="saved before psagml or JAX changed"):
        chunk = unpack((FORMAT1 / "progress.npz").read_bytes(), "progress.npz")
    np.testing.assert_array_equal(chunk["W"], np.load(FORMAT1 / "result.npz")["W"])


def test_an_unfinished_format_1_run_carries_on_and_says_that_the_code_changed(cli):
    shutil.copytree(FORMAT1 / "unfinished", "r.npz.progress")
    status, out, err = cli(UNFINISHED)
    assert status == 0
    assert "resumed: 144 realizations" in out
    assert "saved before psagml or JAX changed; to start over, delete r.npz.progress" in err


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
