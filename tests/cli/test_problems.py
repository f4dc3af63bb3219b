"""Objectives, several antennas and several files, from the flags to the result and back through `evaluate`."""

import re
from pathlib import Path

import numpy as np
import oracle
import pytest
from samples import CLEAN, write

import psagml

# Two users who each hear one antenna through one element, so that every rate can be worked by hand.
APART = {"G": np.eye(2), "H_t": [[[1.0, 0]]] * 2, "H_r": [[[0, 1.0]]] * 2, "power": 10.0}
DESIGN = {"W": np.sqrt([np.diag([3, 7]), np.diag([1, 3])]), "v_t": [[1, 0]] * 2, "v_r": [[0, 1]] * 2}  # 2, 3; 1, 2 bits


@pytest.mark.parametrize(
    ("flags", "expected"),
    [
        ("", "mean WSR 2.0000"),
        ("--objective max-min", "least rate 1.5000"),
        ("--objective fair", f"geometric mean rate {(6**0.5 + 2**0.5) / 2:.4f}"),
        ("--objective energy --circuit-power 2 --weights 1 1", f"energy efficiency {(5 / 12 + 3 / 6) / 2:.4f}"),
        ("--objective power --min-rates 1 2", "transmit power 7.0000"),
    ],
)
def test_evaluate_scores_the_objective(cli, flags, expected):
    np.savez("d.npz", **DESIGN)
    status, out, _ = cli("evaluate", *write(Path("c.npy"), APART), "d.npz", *flags.split())
    assert (status, expected in out, "Every constraint holds" in out) == (0, True, True), out


def test_evaluate_names_a_missed_rate_from_a_flag_a_file_or_the_record(cli):
    np.savez("c.npz", **APART)
    np.savez("demanding.npz", **APART, min_rates=[1, 2.5])
    design = psagml.Solution(**DESIGN, rates=[[2, 3], [1, 2]], wsr=[2.5, 1.5], value=[10, 5])
    psagml.save_result("d.npz", design, psagml.Problem(**APART, objective="power", min_rates=[1.5, 1]))
    for command, user, rates in (
        ("c.npz", 0, "1 for 1.5"),
        ("demanding.npz", 1, "2 for 2.5"),
        ("--min-rates 0,2.1 -- c.npz", 1, "2 for 2.1"),
    ):
        status, out, err = cli(f"evaluate {command} d.npz")
        assert status == 1
        assert re.findall(r"minimum rate of user (\d), in 1 of 2 realizations, with (.*) bit/s/Hz", out) == [
            (str(user), rates)
        ]
        assert "transmit power 7.0000" in out and "claims a mean value of 7.5" in err


def test_solve_reports_an_outage_and_keeps_it_out_of_the_mean(cli):
    np.savez("c.npz", **APART, min_rates=[[2, 1], [3, 3]])  # they take powers of 3 + 1, and of 7 + 7 > 10
    status, out, _ = cli("solve c.npz --objective power --out r.mat")
    result = psagml.load_result("r.mat")
    assert status == 0 and result.feasible.tolist() == [True, False]
    np.testing.assert_allclose([result.value[0], result.transmit_power[0]], 4, 1e-2)
    assert f"transmit power {result.value[0]:.4f}" in out and "outage on 1 of 2" in out
    assert cli("evaluate c.npz r.mat")[0] == 1


def test_antennas_and_streams_given_to_solve_reach_evaluate(cli):
    np.savez("c.npz", G=CLEAN["G"], H=np.concatenate([CLEAN["H_r"], CLEAN["H_r"].conj()], 1))
    status, out, _ = cli("solve c.npz --users-t 1 --user-antennas 2 --streams 1 --method wmmse --steps 3 --out r.npz")
    result = psagml.load_result("r.npz")
    assert (status, result.W.shape, result.rates.shape) == (0, (5, 4, 2), (5, 2))
    status, scored, err = cli("evaluate c.npz r.npz --users-t 1")
    assert (status, err) == (0, "")
    assert re.search(r"mean WSR \d+\.\d{3}", out)[0] in scored


def test_a_data_set_keeps_its_surfaces_antennas_and_targets(cli):
    system = "--channel rician --elements 2 --antennas 2 --user-antennas 2 --surface-positions 50 10 5 40,10,5"
    assert cli(f"channels {system} --min-rates 1 --circuit-power 2 --realizations 3 --out c.mat")[0] == 0
    problems = psagml.load_channels("c.mat")
    assert (problems.surface_sizes, problems.user_antennas, problems.circuit_power) == ((2, 2), 2, 2)
    assert problems.min_rates.tolist() == [1] * 4
    assert problems[:].reflects[0].tolist() == [[False] * 4] * 2 + [[True, True, False, False]] * 2


def test_no_surface_and_no_direct_link_warns(cli):
    np.savez("c.npz", **APART)
    np.savez("d.npz", W=DESIGN["W"])
    status, out, err = cli("evaluate c.npz d.npz --surface none")
    assert status == 0 and "mean WSR 0.0000" in out and "no surface and no direct link" in err


def test_track_gives_the_designs_of_solve_many(cli):
    np.savez("c.npz", **CLEAN)
    assert cli("solve c.npz --track --steps 2 --out r.npz")[0] == 0
    problems, key = psagml.load_channels("c.npz"), oracle.KEY
    expected = psagml.solve_many(key, problems, psagml.Structured(steps=2), track=True)
    np.testing.assert_allclose(psagml.load_result("r.npz").W, expected.W, atol=1e-4)
