"""What users stored and wrote in the days of format 1 still opens, carries on and runs."""

import re
import shutil
import subprocess
import sys

import numpy as np
import pytest
from samples import DATA

import psagml
from psagml.runner.progress import unpack

FORMAT1 = DATA / "format1"
TINY = "--elements 2 --antennas 2 --users-t 1 --users-r 1"
CHANGED = "saved before psagml or JAX changed; to start over, delete"
TRAINED = {"structured": "7befbd827c9d79b0", "psa-gml": "c5f9a130f370b22e"}


@pytest.mark.parametrize("suffix", ["npz", "mat"])
def test_format_1_channels_and_results_still_open(cli, suffix):
    status, out, err = cli("evaluate", FORMAT1 / f"channels.{suffix}", FORMAT1 / f"result.{suffix}")
    assert (status, err) == (0, "")
    assert "surface ms, 2-bit phases" in out
    assert f"random: mean WSR {np.load(FORMAT1 / 'result.npz')['wsr'].mean():.4f}" in out


@pytest.mark.parametrize("suffix", ["npz", "mat"])
def test_a_format_1_result_loads_with_the_fields_that_it_lacks(suffix):
    stored, result = np.load(FORMAT1 / "result.npz"), psagml.load_result(FORMAT1 / f"result.{suffix}")
    for name in set(stored) - {"record"}:
        np.testing.assert_array_equal(getattr(result, name), stored[name])
    assert result.method == "random" and result.feasible.all()
    np.testing.assert_array_equal(result.value, stored["wsr"])
    np.testing.assert_allclose(result.transmit_power, 10, 1e-5)


def test_format_1_weights_and_progress_still_open():
    method = psagml.load_method(FORMAT1 / "weights.safetensors")
    assert (method.name, method.steps, method.weights.digest) == ("structured", 7, "5257b19d72caf784")
    with pytest.warns(match="saved before psagml or JAX changed"):
        chunk = unpack((FORMAT1 / "progress.npz").read_bytes(), "progress.npz")
    np.testing.assert_array_equal(chunk["W"], np.load(FORMAT1 / "result.npz")["W"])


@pytest.mark.parametrize("name", TRAINED)
def test_format_1_weights_of_both_networks_solve(cli, name):
    path = FORMAT1 / f"trained-{name}.safetensors"
    method = psagml.load_method(path)
    assert (method.name, method.steps, method.weights.digest) == (name, 5, TRAINED[name])
    status, out, _ = cli(f"solve {TINY} --realizations 2 --checkpoint", path)
    assert status == 0
    assert f"{name}: mean WSR" in out


@pytest.mark.parametrize(
    ("folder", "command", "finished"),
    [
        (
            "unfinished",
            "solve --elements 1 --antennas 1 --users-t 0 --users-r 1 --realizations 288 --method random",
            144,
        ),
        ("unfinished-default", f"solve {TINY} --realizations 288", 144),
        ("unfinished-file", "solve channels.mat --method random", 2),
    ],
)
def test_an_unfinished_solve_carries_on_and_says_that_the_code_changed(cli, folder, command, finished):
    shutil.copy(FORMAT1 / "channels.mat", ".")
    shutil.copytree(FORMAT1 / folder, "r.npz.progress")
    status, out, err = cli(f"{command} --out r.npz")
    assert status == 0
    assert f"resumed: {finished} realizations" in out
    assert f"{CHANGED} r.npz.progress" in err
    result = np.load("r.npz")
    np.testing.assert_array_equal(result["W"][:finished], np.load(next((FORMAT1 / folder).glob("*/0.npz")))["W"])
    assert {len(result[name]) for name in result if name != "record"} == {len(result["W"])}


def test_an_unfinished_sweep_carries_on(cli):
    shutil.copytree(FORMAT1 / "unfinished-sweep", "d/sweep.progress")
    status, out, err = cli(f"sweep {TINY} --realizations 4 --methods random --over snr-db --values 0 10 --out d")
    assert status == 0
    assert CHANGED in err
    assert f"{np.load(next((FORMAT1 / 'unfinished-sweep').glob('*/0.npz')))['wsr'].mean():.3f}" in out


@pytest.mark.parametrize(
    ("name", "settings", "digest", "folder"),
    [
        ("structured", "--starts 1", "58ace93944f80bcb", "8087dbbd77fac0f4f38e3cfe"),
        ("psa-gml", "--particles 2 --iterations 2", "c2006884ad511a1a", "22c685df33c3eda56507a757"),
    ],
)
def test_an_unfinished_training_carries_on_to_as_good_an_end(cli, monkeypatch, name, settings, digest, folder):
    """Format 1 named the folder after a digest of the first weights, whose last bits depend on the processor.

    Each pair here is what it computed on one processor, with this suite's JAX settings, so the digest is pinned.
    """
    described = psagml.files.compat.format_1_training
    monkeypatch.setattr(
        "psagml.files.compat.format_1_training", lambda work, contents, _: described(work, contents, digest)
    )
    shutil.copytree(next((FORMAT1 / f"unfinished-train-{name}").iterdir()), f"w.progress/{folder}")
    work = "--steps 5 --realizations 10 --meta-steps 12 --batch-size 2"
    status, out, err = cli(f"train {TINY} --method {name} {settings} {work} --out w")
    assert status == 0
    assert CHANGED in err
    assert re.findall(r"step +(\d+):", out) == [str(step) for step in range(6, 13)]
    ours, theirs = (psagml.load_method(path).weights for path in ("w", FORMAT1 / f"trained-{name}.safetensors"))
    assert ours.flat().keys() == theirs.flat().keys()
    share = ours.training["held_out_wsr"] / theirs.training["held_out_wsr"]
    # The LSTM of `structured` now runs on the dual uplink, from other starts, so it may end higher.
    assert share > 0.99 and (share < 1.01 or name == "structured")


def test_a_training_from_another_processor_is_mentioned_and_carries_on_as_advised(cli, tmp_path):
    shutil.copytree(FORMAT1 / "unfinished-train-psa-gml", "w.progress")
    command = f"train {TINY} --method refine-only --steps 2 --realizations 4 --meta-steps 0 --out w"
    status, _, err = cli(command)
    assert status == 0
    assert "starting afresh" in err
    (kept,) = (tmp_path / "w.progress").iterdir()
    kept.rename(kept.with_name(re.search(r"renamed to (\w+)", err)[1]))
    status, out, err = cli(command)
    assert status == 0
    assert CHANGED in err
    assert re.findall(r"step +(\d+):", out) == ["6"]


@pytest.mark.slow
def test_a_program_with_every_name_argument_and_flag_still_runs(tmp_path):
    done = subprocess.run([sys.executable, FORMAT1 / "program.py"], cwd=tmp_path, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
