import csv

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.stats
from matplotlib.figure import Figure
from oracle import KEY

import psagml
from psagml.methods.registry import METHODS
from psagml.studies import statistics, style, sweeps

SMALL = psagml.Scenario(elements=4, antennas=4, channel="rayleigh")


def equal_split(key, problem):
    v = jnp.exp(2j * jnp.pi * jax.random.uniform(key, (2, problem.elements))) / 2**0.5
    A = psagml.composite_channel(problem, *v)
    return psagml.evaluate(problem, psagml.regularized_zero_forcing(A, problem.power, problem.noise_power), *v)


def run(key=KEY, **options):
    methods = ["random", equal_split]
    return psagml.sweep(key, "snr_db", np.array([0, 10]), methods, scenario=SMALL, realizations=21, **options)


def test_a_users_method_stands_in_the_table_and_the_plot():
    table, ax = run(baseline="random"), Figure().add_subplot()
    own, base = (psagml.solve_many(KEY, SMALL, method, realizations=21).wsr for method in (equal_split, "random"))
    (row,) = table.where(method="equal_split", snr_db=10).rows
    assert row["wsr"] == pytest.approx(own.mean())
    assert row["gain_over_random"] == pytest.approx(100 * (own.mean() / base.mean() - 1), rel=1e-4)
    assert psagml.plot_sweep(table, ax) is ax
    (line,) = [line for line in ax.lines if line.get_label() == "equal_split"]
    assert list(line.get_ydata()) == table.where(method="equal_split").column("wsr")
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("Transmit SNR (dB)", "WSR (bit/s/Hz)")


def test_the_same_seed_gives_the_same_csv(tmp_path):
    def written(seed):
        run(jax.random.key(seed), out=tmp_path)
        with open(tmp_path / "sweep.csv") as stream:
            return [row | {"ms_per_channel": None, "seed": None} for row in csv.DictReader(stream)]

    assert written(1) == written(1) != written(2)
    assert {path.name for path in tmp_path.iterdir()} == {f"sweep.{end}" for end in ("csv", "json", "png", "pdf")}


def test_users_and_single_coordinates_can_be_swept():
    assert sweeps.vary(SMALL, "users", 5).changes() == SMALL.changes() | {"users_r": 3}
    assert sweeps.vary(psagml.Scenario(channel="rician"), "surface_position.y", 7.0).surface_position == (50, 7, 5)


def test_intervals_are_students():
    samples = np.random.default_rng(0).normal(size=9)
    mean, margin = statistics.estimate(samples)
    np.testing.assert_allclose(
        [mean - margin, mean + margin], scipy.stats.ttest_1samp(samples, 0).confidence_interval()
    )


def test_paired_intervals_cover_the_true_gain_95_times_in_100():
    rng = np.random.default_rng(0)
    bases = rng.normal(10, 2, (2000, 50))
    gains = [statistics.paired_gain(1.5 * base + rng.normal(0, 0.3, 50), base) for base in bases]
    assert np.mean([abs(gain.mean - 50) <= gain.ci95 for gain in gains]) == pytest.approx(0.95, abs=0.015)


def test_series_differ_in_grey():
    looks = style.looks([*METHODS, "mine", "yours", "theirs"])
    assert len({look["marker"] for look in looks.values()}) == len(looks)


def test_history_and_coefficients_are_drawn_as_given():
    solution = psagml.Solution(
        None, np.array([0.6, 1j]), np.array([0.8, 0]), None, None, np.array([1, 3, 2.0]), method="mine"
    )
    assert list(psagml.plot_history(solution, Figure().add_subplot()).lines[0].get_ydata()) == [1, 3, 3]
    bars = psagml.plot_coefficients(solution, Figure().add_subplot()).patches
    np.testing.assert_allclose([bar.get_height() for bar in bars], [0.36, 1, 0.64, 0])
