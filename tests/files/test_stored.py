"""What psagml writes: with a version, and whole when read back."""

import json

import pytest
from samples import save

import psagml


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
