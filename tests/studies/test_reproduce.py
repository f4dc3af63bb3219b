import dataclasses
import types
import zlib

import jax
import numpy as np
import oracle
import pytest
from oracle import KEY

import psagml
from psagml.methods.paper.ablation import ablation
from psagml.methods.registry import METHODS
from psagml.runner.batch import Runner
from psagml.runner.progress import Progress
from psagml.studies import learned_systems, reproduce
from psagml.studies.context import StudyContext
from psagml.studies.paper import error_ignored, rounded_afterwards


def strength(name):
    return 1 + zlib.crc32(name.encode()) % 100 / 100


def level(settings):
    """Differs between any two points of a study."""
    names = ("elements", "users_r", "snr_db", "power_dbm", "bits", "csi_error", "min_rates", "user_antennas")
    absent = {"snr_db": 10, "power_dbm": 30, "user_antennas": 1}
    found = [settings[name] if settings.get(name) is not None else absent.get(name, 0) for name in names]
    return 50 + float(np.dot(found, np.sqrt([2, 3, 5, 7, 11, 13, 17, 19]))) + strength(settings["surface"])


def method_behind(row, settings):
    """The name of the method that the record gives for this row's label."""
    for part in ("regime", "channel"):
        settings = settings[part][row[part]] if part in settings else settings
    if "solver" in row:
        return row["solver"]
    return row["method"] if row["method"] in METHODS else settings["methods"][row["method"]]["method"]


PAPER = {"random", "ao", "ao-restarts", "refine-only", "pso", "psa-gml", "psa-gml-plus", "wmmse", "structured"}
STRONG = {"wmmse", "structured"}
# For a quick run of each study: its labels, and its number of rows.
ROWS = {
    "convergence": ({"ao", "refine-only", "pso", "psa-gml", *STRONG}, 5 * 301 + 1),
    "snr": (PAPER, 9 * 3),
    "ablation": ({"pso", "pso-sgd", "pso-adam", "psa-gml", *STRONG}, 6 * 2),
    "trajectories": ({"pso-sgd", "pso-adam", "psa-gml", *STRONG}, 4 * 301 + 1),
    "transfer": ({"pso", "pso-adam", "psa-gml", "psa-gml-main", "psa-gml-interference", *STRONG}, 7 * 2),
    "elements": (PAPER, 9 * 2),
    "users": (PAPER, 9 * 2),
    "warm-start": ({"refine-only", "psa-gml", *STRONG}, 4 * 2 * 2),
    "runtime": (set(METHODS) - {"general"}, len(METHODS) - 1),
    "coefficients": ({"psa-gml", *STRONG}, 3 * 32),
    "initialization": (PAPER - {"psa-gml-plus"}, 8),
    "surfaces": ({"es", "coupled", "ts"}, 3),
    "bits": ({"random", "rounded afterwards", "structured"}, 3),
    "csi-error": ({"random", "error ignored", "structured"}, 3),
    "ablation-plus": (set(ablation()), len(ablation()) * 2),
    "power": ({"random-surface", "structured"}, 2 * 3),
    "fairness": ({"wsr", "fair", "max-min"}, 3 * 8),
    "antennas": ({"random-surface", *STRONG}, 3),
    "several-surfaces": ({"one, midway", "one, by a group", "one by each group"}, 3 * 2),
    "active": ({"active", "passive", "no surface"}, 3 * 2),
    "multiple-access": ({"rate splitting", "NOMA", "plain", "orthogonal"}, 4),
    "secrecy": ({"extra beams", "data alone"}, 2),
    "harvesting": ({"STAR-RIS", "conventional"}, 2 * 2),
    "sensing": ({"sensing", "WSR alone"}, 2 * 2 * 37),
}


ON_SLICES = {"statistical": "perfect knowledge", "wideband": "each subcarrier"}  # with the curve that takes them apart


@pytest.mark.parametrize("name", [name for name in reproduce.chosen_studies([]) if name not in ON_SLICES])
def test_each_study_reports_each_method_at_each_setting(stand_in, tmp_path, name):
    stand_in.results = lambda method, scenario: {"wsr": strength(method) * level(vars(scenario)) * np.array([1, 2, 6])}
    assert list(reproduce.reproduce([name], StudyContext(jax.random.key(7), 3, True, Runner()), tmp_path)) == [name]
    assert {path.suffix for path in tmp_path.glob(f"{name}.*")} == {".csv", ".json", ".png", ".pdf"}
    table = psagml.load_sweep(tmp_path / f"{name}.csv")
    assert table.settings["seed"] == 7
    assert (set(table.distinct("method")), len(table.rows)) == ROWS[name]
    if name == "coefficients":  # the stand-in gives every element 0.5 + 0.5j on both sides
        assert table.where(method="wmmse").column("element") == list(range(1, 33))
        for side in "tr":
            np.testing.assert_allclose(table.column(f"energy_{side}"), 0.5, 1e-6)
            np.testing.assert_allclose(table.column(f"phase_{side}"), np.pi / 4, 1e-6)
        return
    for row in table.rows:
        own = strength(method_behind(row, table.settings))
        assert row["wsr"] == pytest.approx(3 * own * level(row), rel=1e-6)
        for baseline in METHODS.keys() & {column.removeprefix("gain_over_") for column in row}:
            gain = 100 * (own / strength(baseline) - 1) * (-1 if row["objective"] == "power" else 1)  # less is better
            assert row[f"gain_over_{baseline}"] == pytest.approx(gain, abs=1e-4)


@pytest.mark.parametrize("name", ON_SLICES)
def test_the_studies_on_slices_score_every_curve_on_the_same_channels(monkeypatch, tmp_path, name):
    def solved(context, problems, method="structured", fixed=None):
        """Its WSR is a number of the scored channels alone, so all curves must agree."""
        wsr = np.abs(problems.H_r[..., 0, 0] * problems.G[..., 0, 0])
        if problems.slices is not None:
            wsr = wsr[:, problems.slices.first_scored :].mean(1)
        v = np.ones((len(wsr), problems.elements))
        return psagml.Solution(v[..., None], v, v, wsr[:, None], wsr)

    monkeypatch.setattr("psagml.studies.slice_studies._solved", solved)
    list(reproduce.reproduce([name], StudyContext(KEY, 3, True, Runner()), tmp_path))
    table = psagml.load_sweep(tmp_path / f"{name}.csv")
    assert len(table.rows) == 6
    for method in table.distinct("method"):
        wanted = table.where(method=ON_SLICES[name]).column("wsr")
        np.testing.assert_allclose(table.where(method=method).column("wsr"), wanted, rtol=1e-5)


def test_the_naive_baselines_start_from_the_ideal_design():
    problem = oracle.problem()
    ideal = psagml.solve(KEY, problem)
    np.testing.assert_array_equal(error_ignored(KEY, dataclasses.replace(problem, csi_error=0.1)).W, ideal.W)
    coarse = dataclasses.replace(problem, surface=psagml.Surface(bits=2))
    rounded = psagml.solve(KEY, coarse, rounded_afterwards)
    oracle.assert_feasible(coarse, rounded.W, rounded.v_t, rounded.v_r)
    assert np.abs(np.angle(rounded.v_t / ideal.v_t)).max() <= np.pi / 4 + 1e-6


@pytest.mark.slow
def test_the_study_of_learning_holds_each_rule_to_default_adam(tmp_path):
    list(reproduce.reproduce(["learned-systems"], StudyContext(KEY, 4, True, Runner()), tmp_path))
    table = psagml.load_sweep(tmp_path / "learned-systems.csv")
    rows = {row["method"]: row for row in table.rows}
    default = rows[learned_systems.DEFAULT]
    assert len(rows) == len(table.rows) == 5
    assert [default[f"gain_at_{basis}"] for basis in ("steps", "time", "its_default")] == [0, 0, 0]
    for label, row in rows.items():
        assert 90 < row["share"] <= 100, label
        assert (row["outage"], row["steps"], row["realizations"]) == (0, 12, 4), label
        assert row["gain_at_steps"] == row["gain_at_its_default"], label  # a quick run has one budget
        # The share is a mean of ratios and the gain a ratio of means, so they agree only roughly.
        assert row["gain_at_steps"] == pytest.approx(100 * (row["share"] / default["share"] - 1), abs=1), label
        assert (row["training_seconds"] > 0) == (label == learned_systems.TRAINED)
    assert rows[learned_systems.SHIPPED]["gain_at_steps"] != 0
    assert (tmp_path / "learned-systems.png").exists()


@pytest.mark.filterwarnings("error")
def test_the_study_of_learning_repeats_nothing_that_it_finished(tmp_path, monkeypatch):
    """The first run is interrupted while it trains on its second system, and the next while it measures that one."""
    calls, interruptions = [], {("train", "active"), ("measure", "active")}

    def step(*call):
        calls.append(call)
        if call in interruptions:
            interruptions.remove(call)
            raise KeyboardInterrupt

    def train(key, shipped, scenario, progress_dir, **_):
        assert progress_dir.is_relative_to(tmp_path)  # where `train` keeps its own state
        step("train", next(name for name, case in learned_systems.CASES.items() if case is scenario))
        return types.SimpleNamespace(params={"cell": {"kernel": np.arange(3.0)}})

    def measure(context, name, shipped, params, seconds):
        step("measure", name)
        return [{"system": name, "sum": float(params["cell"]["kernel"].sum()), "share_ci95": np.nan}]

    def run(key=KEY):
        with Progress(tmp_path / "progress") as progress:
            return learned_systems.learned_systems(StudyContext(key, 4, False, Runner(progress)))

    monkeypatch.setattr(learned_systems, "SYSTEMS", ("limits", "active"))
    monkeypatch.setattr(learned_systems, "train", train)
    monkeypatch.setattr(learned_systems, "_measured_rows", measure)
    for _ in range(2):
        with pytest.raises(KeyboardInterrupt):
            run()
    assert calls == [("train", "limits"), ("measure", "limits"), *[("train", "active")] * 2, ("measure", "active")]
    calls.clear()
    run(jax.random.key(99))
    assert len(calls) == 4  # another seed takes nothing from them
    calls.clear()
    table = run()
    assert calls == [("measure", "active")]
    assert (table.column("system"), table.column("sum")) == (["limits", "active"], [3, 3])
    assert not (tmp_path / "progress").exists()


def test_the_help_says_what_runs_by_default(cli, capsys):
    with pytest.raises(SystemExit):
        cli("reproduce --help")
    text = "".join(capsys.readouterr().out.split())
    assert set(reproduce.STUDIES) - set(reproduce.chosen_studies([])) == {"learned-systems"}
    assert "[allbutlearned-systems]" in text and "[256,or8with--quick]" in text
