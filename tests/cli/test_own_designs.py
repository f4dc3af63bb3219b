"""Data sets, and designs of the user's own beside ours."""

import re
import sys
from pathlib import Path

import numpy as np
import oracle
import pytest

import psagml

SMALL = "--elements 4 --antennas 4 --channel rayleigh"
MODULE = """
import jax.numpy as jnp, psagml
size = 3

def design(key, problem):
    v = jnp.full(problem.elements, 0.5**0.5, complex)
    W = psagml.zero_forcing(psagml.composite_channel(problem, v, v))
    return psagml.Design(W * jnp.sqrt(problem.power) / jnp.linalg.norm(W), v, v)

def no_key(problem): ...
"""


@pytest.fixture
def mine(cli, monkeypatch):
    Path("mine.py").write_text(MODULE)
    Path("broken.py").write_text("1 / 0")
    monkeypatch.setattr(sys, "path", list(sys.path))
    yield
    sys.modules.pop("mine", None)


def wsr_of(label, out):
    return float(re.search(rf"^ *{re.escape(label)} +([\d.]+) ±", out, re.M)[1])


def test_the_dataset_command_writes_resumes_and_refuses(cli, refused):
    command = f"dataset {SMALL} --method random --train 5 --test 2 --shard-size 4 --out data"
    status, out, err = cli(command)
    assert (status, err) == (0, "") and "in 2 + 1 shards" in out
    status, out, err = cli("evaluate data/test-00000.npz data/test-00000.npz")
    assert (status, err) == (0, "") and "Every constraint holds" in out
    assert "resumed: 7 realizations" in cli(command)[1]
    assert "seed is 0 there and 1 here" in refused(command, "--seed", 1)
    assert "--test must be" in refused(command, "--test", -1)
    assert "unrecognized" in refused(command, "--realizations", 3)
    assert "cannot make the folder" in refused(command, "--out", "data/dataset.json")
    assert cli("dataset data/train-00000.npz --method random --train 3 --test 1 --out again")[0] == 0
    np.testing.assert_array_equal(np.load("again/test-00000.npz")["G"][0], np.load("data/train-00000.npz")["G"][3])


def test_a_function_and_its_stored_designs_give_the_same_row(cli, mine):
    flags = f"{SMALL} --realizations 5"
    assert cli(f"solve {flags} --method mine:design --out r.mat")[0] == 0
    found = psagml.load_result("r.mat")
    np.savez("bare.npz", W=found.W, v_t=found.v_t, v_r=found.v_r)
    status, out, _ = cli(f"compare {flags} --methods random mine:design --designs r.mat net=bare.npz --baseline net")
    assert status == 0 and "gain over net" in out and "nan" not in out
    assert [wsr_of(label, out) for label in ("mine:design", "r.mat", "net")] == pytest.approx(
        [found.wsr.mean()] * 3, abs=1e-3
    )
    status, out, _ = cli(f"compare {flags} --methods random --curves surface=es surface=ms --designs r.mat")
    assert wsr_of("r.mat", out) == pytest.approx(found.wsr.mean(), abs=1e-3)

    assert cli(f"sweep {flags} --over snr-db --values 0 10 --methods random mine:design --out s")[0] == 0
    scenario = psagml.Scenario(elements=4, antennas=4, channel="rayleigh")
    table = psagml.sweep(oracle.KEY, "snr_db", [10], [sys.modules["mine"].design], scenario=scenario, realizations=5)
    at_10_db = psagml.load_sweep("s").where(method="mine:design", snr_db=10)
    assert at_10_db.column("wsr") + table.column("wsr") == pytest.approx([found.wsr.mean()] * 2)


@pytest.mark.parametrize(
    ("method", "message"),
    [
        ("absent:design", "cannot import absent: ModuleNotFoundError"),
        ("broken:design", "ZeroDivisionError"),
        ("mine:other", "has no other"),
        ("mine:size", "not int"),
        ("mine:no_key", "cannot be called with (key, problem)"),
        ("mine.py:design", "MODULE:FUNCTION"),
        ("mine:design --steps 3", "cannot honour --steps"),
    ],
)
def test_a_function_that_cannot_run_is_refused(refused, mine, method, message):
    assert message in refused(f"compare {SMALL} --methods {method}")


def test_designs_for_something_else_are_refused(cli, refused):
    flags = f"{SMALL} --realizations 5"
    cli(f"solve {flags} --method random --out r.npz")
    compare = f"compare {flags} --methods random --designs"
    assert "other channels" in refused(compare, "r.npz", "--seed", 1)
    assert "breaks mode switching" in refused(compare, "r.npz", "--surface", "ms")
    assert "but these channels need" in refused(compare, "r.npz", "--realizations", 4)
    assert "two rows" in refused(compare, "random=r.npz")
    assert "absent.npz" in refused(compare, "absent.npz")
