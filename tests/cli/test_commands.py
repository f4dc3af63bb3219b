import csv
import json
import re
import shutil
import subprocess
from pathlib import Path

import numpy as np
import oracle
import pytest
from samples import CLEAN, DATA, save

import psagml
from psagml.studies import reproduce

SMALL = "--elements 4 --antennas 4 --channel rayleigh --realizations 21"


def test_solve_says_how_it_read_the_file_and_stores_an_honest_result(cli):
    status, out, _ = cli("solve --seed 3 --out r.npz", save("c.npz", noise_power=None))
    assert status == 0
    for part in ("5 realizations, N = 6", "power 2 (file), noise power 1 (default)", "structured: mean", "unserved"):
        assert part in out
    result = dict(np.load("r.npz"))
    record = json.loads(str(result.pop("record")))
    assert [record[name] for name in ("format_version", "method", "seed", "surface")] == [1, "structured", 3, "es"]
    np.testing.assert_allclose(result.pop("antenna_power"), (abs(result["W"]) ** 2).sum(2), 1e-5)
    oracle.assert_honest(psagml.Problem(**CLEAN | {"noise_power": 1.0}), psagml.Solution(**result))


@pytest.mark.skipif(not shutil.which("octave"), reason="Octave is not installed")
def test_octave_recomputes_the_wsr_with_the_code_in_the_manual(cli):
    shutil.copy(DATA / "octave_v7.mat", "channels.mat")
    assert cli("solve channels.mat --out result.mat")[0] == 0
    page = (Path(__file__).parents[2] / "docs/how-to/own-channels.md").read_text("utf-8")
    code = re.findall(r"```matlab\n(.*?)```", page, re.S)[-1]
    printed = subprocess.check_output(["octave", "-q", "--eval", code], text=True)
    expected = psagml.solve_many(oracle.KEY, psagml.Problem(**CLEAN)).wsr
    np.testing.assert_allclose(np.array(printed.split(), float).reshape(5, 2).T, [expected] * 2, 1e-4)


def test_the_same_flags_give_the_same_channels_in_every_command(cli):
    cli(f"channels {SMALL} --seed 4 --out c.mat")
    mean = re.search(r"random +(\S+ ± \S+)", cli("compare c.mat --seed 4 --methods random")[1])[1]
    assert mean in cli(f"compare {SMALL} --seed 4 --methods random")[1]
    assert mean in cli(f"sweep {SMALL} --seed 4 --methods random --over snr-db --values -10 10 --out d")[1]
    assert mean not in cli(f"compare {SMALL} --seed 5 --methods random")[1]


def test_compare_leaves_out_the_methods_that_cannot_honour_a_surface(cli, monkeypatch):
    monkeypatch.setattr("psagml.cli.comparing.METHODS", ["random", "wmmse"])
    status, out, _ = cli(f"compare {SMALL} --surface ts --time-share 0.3 --csi-error 0.1")
    assert status == 0
    assert "time share 0.3" in out and "expected WSR" in out
    assert "wmmse" not in out


def test_evaluate_scores_a_design_and_names_what_it_breaks(cli):
    problems = psagml.Problem(**CLEAN)
    designs = [oracle.design(problems, seed) for seed in range(5)]
    W, v_t, v_r = map(np.array, zip(*designs, strict=True))
    expected = np.mean([oracle.wsr(oracle.pick(problems, n), *design) for n, design in enumerate(designs)])
    save("c.mat")
    np.savez("d.npz", F=W, vt=v_t, vr=v_r, wsr=np.full(5, 99.0))
    status, out, err = cli("evaluate c.mat d.npz --rename W=F")
    assert status == 0
    assert f"mean WSR {expected:.4f}" in out
    assert "claims a mean WSR of 99" in err

    W[2] *= 2**0.5
    np.savez("d.npz", W=W, v_t=0.9 * v_t, v_r=0.9 * v_r)
    status, out, _ = cli("evaluate c.mat d.npz --surface ms")
    assert status == 1
    assert re.search(r"power budget.*in 1 of 5 realizations, by up to 1 \(realization 2", out)
    assert re.search(r"energy conservation.*by up to 0.19 ", out)
    assert "mode switching" in out


@pytest.mark.slow
def test_trained_weights_survive_a_failed_save_and_carry_their_settings_to_solve(cli, monkeypatch):
    def disk_full(*_):
        raise psagml.InputError("cannot write w: No space left on device")

    train = f"train {save('c.npz')} --method structured --starts 1 --steps 5 --meta-steps 12 --batch-size 2 --out w"
    with monkeypatch.context() as patch:
        patch.setattr("psagml.methods.registry.write_weights", disk_full)
        status, out, _ = cli(train)
    assert (status, out.count("held-out WSR")) == (2, 13)
    status, out, _ = cli(train)
    assert (status, re.findall(r"step +(\d+):", out)) == (0, ["12"])
    assert not Path("w.progress").exists()
    assert cli("solve c.npz --checkpoint w --history --out r.npz")[0] == 0
    result, trained = np.load("r.npz"), psagml.load_method("w")
    assert json.loads(str(result["record"]))["settings"] == {"starts": 1, "steps": 5, "weights": trained.weights.digest}
    assert result["history"].shape == (5, 6)


def test_a_failing_study_leaves_the_finished_ones(cli, monkeypatch):
    def broken(context):
        raise psagml.InputError("no result")

    short = reproduce.Study(lambda context: context.sweep("snr_db", [0.0], ["random"]), reproduce.STUDIES["bits"].draw)
    monkeypatch.setattr(reproduce, "STUDIES", {"first": short, "second": reproduce.Study(broken, short.draw)})
    assert cli("reproduce --quick --out d")[0] == 2
    assert {path.name for path in Path("d").glob("*.???")} == {"first.csv", "first.png", "first.pdf"}
    with open("d/first.csv") as stream:
        assert [(row["method"], row["seed"]) for row in csv.DictReader(stream)] == [("random", "0")]
