"""Each mistake exits with status 2 and one line that names it, before any work."""

import pickle
import zipfile
from pathlib import Path

import h5py
import numpy as np
import pytest
import scipy.io
from samples import CLEAN, DATA, save


def spoiled(name, value):
    array = CLEAN[name].copy()
    array[3, 0, 1] = value
    return {name: array}


@pytest.mark.parametrize("path", ["c.npz", "c.mat"])
@pytest.mark.parametrize(
    ("changes", "expected"),
    [
        (spoiled("H_r", np.nan), ["H_r holds NaN in realization 3"]),
        (spoiled("G", np.inf), ["G holds infinity in realization 3"]),
        ({"H_r": CLEAN["H_r"][..., :5]}, ["H_r has 5 columns, but G has 6 rows"]),
        ({"H_r": CLEAN["H_r"][:4]}, ["numbers of realizations disagree"]),
        ({"H_d": CLEAN["H_d"][:, :2]}, ["H_d is 2×4, but there are 3 users"]),
        ({"weights": np.ones(2)}, ["weights has shape (2,)"]),
        ({"G": None, "BS": CLEAN["G"]}, ["has no G", "H_t", "BS", "--rename G="]),
        ({"H_r": None, "HH": CLEAN["H_r"]}, ["--rename H_r=HH", "--rename H_r=none"]),
        ({"Hr": CLEAN["H_r"]}, ["could each be H_r"]),
        ({"H_r": CLEAN["H_r"].mT}, [" --transpose H_r`", " --transpose H_r --conjugate H_r`"]),
        (
            {"H_t": CLEAN["H_t"].mT, "H_r": CLEAN["H_r"].mT, "H_d": None},
            [" --transpose H_t H_r`", " --transpose H_t H_r --conjugate H_t H_r`"],
        ),
        ({"weights": [1, -1, 1]}, ["weights must not be negative"]),
        ({"min_rates": [1, -1, 1]}, ["min_rates must not be negative"]),
        ({"user_antennas": 1.5}, ["whole numbers", "--rename user_antennas=none"]),
        ({"reflects": np.ones((3, 5))}, ["reflects has shape (3, 5)", "(K, N) = (3, 6)"]),
        ({"reflects": np.ones((6, 3))}, [" --transpose reflects`"]),
        ({"reflects": np.full((3, 6), 0.5)}, ["only true and false"]),
        ({"surface_sizes": [2, 3]}, ["must sum to the 6 elements"]),
        ({"H_t": None, "H_r": None, "H": CLEAN["H_d"] @ CLEAN["G"].mT}, [" --users-t 0`", " --users-t 3`"]),
        ({"power": np.ones(5)}, ["must be one number"]),
        ({"power": 0}, ["power must be above 0"]),
        ({"noise_power": -90}, ["noise_power must be above 0"]),
        ({"power": [1, 2]}, ["must be one number"]),
    ],
)
def test_bad_contents(refused, path, changes, expected):
    message = refused("solve", save(path, **changes))
    assert all(part in message for part in expected), message


@pytest.mark.parametrize(
    ("content", "expected"),
    [
        (b"", "is empty"),
        (pickle.dumps(CLEAN), "is a pickle"),
        ((DATA / "octave_text.mat").read_bytes(), "save -v7"),
        ((DATA / "octave_v7.mat").read_bytes()[:-20], "truncated"),
        ((DATA / "octave_v7.mat").read_bytes()[:60], "truncated"),
        ((DATA / "hdf5storage_v73.mat").read_bytes()[:-2000], "truncated"),
        ((DATA / "format1" / "channels.npz").read_bytes()[:-100], "truncated"),
        (b"1,2,3\n", "neither a .npz file nor a .mat file"),
    ],
    ids=range(8),
)
def test_bad_files(refused, content, expected):
    Path("c.mat").write_bytes(content)
    assert expected in refused("solve c.mat")


def test_two_equally_likely_readings_are_both_shown(refused):
    scipy.io.savemat("c.mat", {"G": np.ones((5, 4, 4)), "H_t": np.ones((5, 2, 4))})
    message = refused("solve c.mat")
    assert "--batch-axis first" in message
    assert "c.mat --transpose H_t`" in message


def test_a_pickled_array(refused):
    assert "G in c.npz is pickled" in refused("solve", save("c.npz", G=np.array([{}])))


@pytest.mark.parametrize(
    ("count", "elements", "expected"),
    [(10**9, 6, "past the limit of 536,870,912"), (1, 10**5, "100000 elements is past")],
)
def test_size_limits_apply_to_the_header(refused, count, elements, expected):
    with zipfile.ZipFile("c.npz", "w") as archive:  # headers with no data behind them
        for name, shape in {"G": (count, elements, 4), "H_t": (count, 1, elements)}.items():
            with archive.open(f"{name}.npy", "w") as stream:
                np.lib.format.write_array_header_1_0(stream, {"descr": "<c8", "fortran_order": False, "shape": shape})
    assert expected in refused("solve c.npz")


def test_size_limits_apply_to_a_v73_header(refused):
    Path("c.mat").write_bytes((DATA / "hdf5storage_v73.mat").read_bytes())
    with h5py.File("c.mat", "r+") as stored:
        del stored["G"]
        stored.create_dataset("G", (10**10, 4, 6), float, chunks=(1, 4, 6))
    assert "past the limit" in refused("solve c.mat")


@pytest.mark.parametrize(
    ("command", "expected"),
    [
        ("solve absent.npz", "cannot read absent.npz"),
        ("solve c.npz --out c.npz", "is also an input"),
        ("solve c.npz --out absent/r.npz", "the folder absent does not exist"),
        ("solve c.npz --out .", "it is a folder"),
        ("solve c.npz --out r.csv", "must end in .npz or .mat"),
        ("solve c.npz --elements 8", "--elements can be used only with generated channels"),
        ("solve c.npz --realizations 9", "holds 5"),
        ("solve c.npz --conjugate H_x", "choose from G, H_t"),
        ("solve c.npz --checkpoint c.npz", "is not a weights file"),
        ("solve --transpose G", "only with a file"),
        ("solve --method structured --checkpoint psa-gml-main", "holds weights for psa-gml"),
        ("solve --method best", "choose from random, random-surface, ao"),
        ("solve --method psa-gml --starts 3", "psa-gml cannot honour --starts"),
        ("solve --method wmmse --surface ms", "wmmse cannot honour the surface 'ms'"),
        ("solve --method ao --csi-error 0.1", "ao cannot honour csi_error"),
        ("solve --surface coupled --bits 1", "at least 2"),
        ("solve --time-share 0.3", "ts surface alone"),
        ("solve --csi-error -1", "csi_error must be"),
        ("solve --power-dbm 30 --noise-dbm -90", "power_dbm applies to channel rician, not sv"),
        ("solve --channel rician --snr-db 10", "snr_db applies to channel sv or rayleigh"),
        ("sweep --over channel --values sv rician --snr-db 10 --out d", "snr_db applies to"),
        ("solve --realizations 1100000 --out r.mat", "W would take more than the 2 GiB"),
        ("solve --realizations 300000 --method pso --iterations 1000 --history --out r.mat", "history would take"),
        ("channels --realizations 600000 --out big.npz", "G would have 614,400,000 entries"),
        ("solve c.npz --min-rates -1", "min_rates must not be negative"),
        ("solve c.npz --min-rates nan", "min_rates holds NaN"),
        ("solve c.npz --min-rates 1 2", "min_rates has shape (2,)"),
        ("solve --min-rates 1,-2,1,1", "min_rates must be"),
        ("solve --min-rates inf", "min_rates must be a finite"),
        ("solve --min-rates 1 2", "one for each of 4 users"),
        ("solve c.npz --objective power", "needs min_rates"),
        ("compare --objective energy", "needs circuit_power"),
        ("solve c.npz --objective energy --circuit-power -1", "circuit_power must be above 0"),
        ("solve c.npz --circuit-power 1", "no effect without --objective energy"),
        ("solve c.npz --objective best", "choose from wsr, max-min"),
        ("solve c.npz --objective fair --method psa-gml", "psa-gml cannot honour the objective fair"),
        ("solve c.npz --min-rates 1 --method wmmse --history --out r.npz", "wmmse cannot honour min_rates"),
        ("train c.npz --objective fair --out w", "cannot honour the objective fair"),
        ("solve c.npz --user-antennas 2", "rows of H_t do not divide by user_antennas = 2"),
        ("solve c.npz --user-antennas 0", "user_antennas must be"),
        ("solve c.npz --streams 2", "at most min(user_antennas, Nt) = 1"),
        ("solve --user-antennas 4 --antennas 2 --streams 3", "streams"),
        ("solve --user-antennas 2 --method ao", "ao cannot honour user_antennas = 2"),
        ("solve --surface-positions 1 2 3", "applies to channel rician"),
        ("solve --channel rician --surface-positions 1 2 3 4", "x, y and z in metres for each surface"),
        ("solve c.npz --surface-positions 1 2 3", "only with generated channels"),
        ("solve c.npz --track --method pso", "pso cannot"),
        ("solve c.npz --users-t 1", "--users-t splits one H"),
        ("solve c.npz --cells users", "--cells has no effect"),
        ("solve --cells users", "only with a file"),
        ("solve --steps -1", "steps must be"),
        ("solve --seed -1", "--seed must be"),
        ("solve --elemnts 3", "--elemnts"),
        ("solve --processes 2", "give all of --coordinator"),
        ("solve --coordinator 127.0.0.1 --processes 2 --process-id 0", "must be HOST:PORT"),
        ("compare --methods random wmmse --bits 2", "wmmse cannot honour"),
        ("train --method pso --out w", "nothing to train"),
        ("sweep --over colour --values 1 --out d", "choose from elements, antennas"),
        ("sweep --over elements --values 8 0 --out d", "elements must be"),
        ("sweep --over snr-db --values 0 --methods pso best --out d", "choose from random"),
        ("reproduce snr figure9 --out d", "choose from convergence, snr"),
    ],
)
def test_bad_flags(refused, command, expected):
    save("c.npz")
    assert expected in refused(command)
    assert [path.name for path in Path().iterdir()] == ["c.npz"]


def test_a_failed_run_leaves_the_output_as_it_was(refused):
    Path("r.npz").write_text("precious")
    refused("solve", save("c.npz", power=0), "--out", "r.npz")
    assert Path("r.npz").read_text() == "precious"
