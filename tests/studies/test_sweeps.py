import csv
import dataclasses
import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.stats
from matplotlib.figure import Figure
from oracle import KEY

import psagml
from psagml import Curve, InputError
from psagml.cli.values import sweep_value
from psagml.methods.registry import METHODS
from psagml.studies import curves, plots, settings, statistics, style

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


def faded(key, gain):
    problem = psagml.sample(key, dataclasses.replace(SMALL, direct_link=True))
    return dataclasses.replace(problem, G=gain * problem.G)


def test_a_users_channel_model_is_swept_under_curves():
    both = {"with": "random", "without": Curve("random", surface="none")}
    table = psagml.sweep(KEY, "gain", [0.0, 3.0], both, scenario=faded, realizations=21)
    expected = [
        psagml.solve_many(KEY, lambda key, gain=gain: faded(key, gain), "random", realizations=21).wsr.mean()
        for gain in (0.0, 3.0)
    ]
    assert table.where(method="with").column("wsr") == pytest.approx(expected)
    assert table.where(method="without").column("wsr") == pytest.approx([expected[0]] * 2, rel=1e-4)
    with pytest.raises(InputError, match="'distance'; choose from gain, surface"):
        psagml.sweep(KEY, "distance", [1], scenario=faded)


def test_curves_are_read_from_words():
    words = ["surface=ms,bits=2", "weights=1,2,3,4,snr-db=-5"]
    one = curves.parse_curves(words, {"random": "random"}, sweep_value)
    assert {label: curve.overrides for label, curve in one.items()} == {
        words[0]: {"surface": "ms", "bits": 2},
        words[1]: {"weights": (1, 2, 3, 4), "snr_db": -5},
    }
    two = curves.parse_curves(words[:1], {"ao": "ao", "pso": "pso"}, sweep_value)
    assert [(label, curve.method.name) for label, curve in two.items()] == [
        (f"{m}, {words[0]}", m) for m in ("ao", "pso")
    ]
    for word, message in {"ms": "SETTING=VALUE", "bits=x": "not a value of bits", "bits=1,bits=2": "twice"}.items():
        with pytest.raises(InputError, match=message):
            curves.parse_curves([word], {"random": "random"}, sweep_value)


def test_curves_compare_stored_channels(cli):
    problems = psagml.sample_many(KEY, dataclasses.replace(SMALL, direct_link=True), 21)
    np.savez("c.npz", G=problems.G, H_t=problems.H_t, H_r=problems.H_r, H_d=problems.H_d)
    status, out, _ = cli("compare c.npz --methods random --curves surface=es surface=none")
    without = psagml.solve_many(KEY, dataclasses.replace(problems, G=0 * problems.G), "random").wsr.mean()
    assert status == 0 and "gain over surface=es (%)" in out
    assert float(out.split("surface=none")[1].split()[0]) == pytest.approx(without, abs=1e-3)
    status, _, message = cli("compare c.npz --curves elements=2")
    assert status == 2 and "stored channels: 'elements'" in message


def test_users_and_single_coordinates_can_be_swept():
    assert settings.vary(SMALL, {"users": 5}).changes() == SMALL.changes() | {"users_r": 3}
    moved = settings.vary(psagml.Scenario(channel="rician"), {"surface_position.y": 7.0})
    assert moved.surface_position == (50, 7, 5)
    both = {"listeners_t_position.x": 60.0, "users_t_position.y": 2.0}
    assert settings.vary(psagml.Scenario(channel="rician", listeners_t=1), both).listeners_t_position == (60, 2, 1.5)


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


def test_crowded_points_get_labels_that_do_not_overlap():
    ax, x, y = Figure(figsize=(3.5, 3)).add_subplot(), [0, 1, 1.01, 1.02, 1.03, 2], [0, 1, 1, 1.01, 0.99, 2]
    ax.plot(x, y, "o")
    plots.label_points(ax, [f"method {number}" for number in range(6)], x, y)
    boxes = [text.get_window_extent() for text in ax.texts if text.get_text()]
    assert len(boxes) == 6 and not any(one.overlaps(other) for one, other in itertools.combinations(boxes, 2))
