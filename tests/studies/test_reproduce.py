import csv
import dataclasses

import jax
import numpy as np
import oracle
import pytest
from oracle import KEY

import psagml
from psagml import Solution
from psagml.runner.batch import Run, Runner, check_method
from psagml.studies import reproduce
from psagml.studies.experiments import Lab, error_ignored, rounded_afterwards


@pytest.fixture
def without_solvers(monkeypatch):
    """Each study's own code runs, over a stand-in for the solvers whose WSR is the number of elements."""

    def run_batch(key, source, method, runner, history=False):
        scenario, count = source.scenario, source.count
        check_method(method, source.first)
        v, wsr = np.full((count, scenario.elements), 0.5 + 0.5j), np.full(count, float(scenario.elements))
        return Run(Solution(None, v, v, np.tile(wsr[:, None], scenario.users), wsr, np.tile(wsr[:, None], 9)), 1, 0, 0)

    monkeypatch.setattr("psagml.studies.comparison.run_batch", run_batch)


@pytest.mark.parametrize("name", reproduce.STUDIES)
def test_each_study_writes_its_table_and_figures(without_solvers, tmp_path, name):
    assert list(reproduce.reproduce([name], Lab(jax.random.key(7), 4, True, Runner()), tmp_path)) == [name]
    assert {path.suffix for path in tmp_path.glob(f"{name}.*")} == {".csv", ".json", ".png", ".pdf"}
    with open(tmp_path / f"{name}.csv") as stream:
        rows = list(csv.DictReader(stream))
    assert "structured" in {row["method"] for row in rows}
    assert {row["seed"] for row in rows} == {"7"}
    if name != "coefficients":
        assert all(row["wsr"] == row["elements"] for row in rows)


def test_the_naive_baselines_start_from_the_ideal_design():
    problem = oracle.problem()
    ideal = psagml.solve(KEY, problem)
    np.testing.assert_array_equal(error_ignored(KEY, dataclasses.replace(problem, csi_error=0.1)).W, ideal.W)
    coarse = dataclasses.replace(problem, surface=psagml.Surface(bits=2))
    rounded = psagml.solve(KEY, coarse, rounded_afterwards)
    oracle.assert_feasible(coarse, rounded.W, rounded.v_t, rounded.v_r)
    assert np.abs(np.angle(rounded.v_t / ideal.v_t)).max() <= np.pi / 4 + 1e-6
