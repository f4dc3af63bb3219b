"""A run that cannot use the unfinished work in its folder says so, and leaves that work alone."""

import dataclasses
import warnings

import jax
import numpy as np
import oracle
import pytest
from oracle import KEY

import psagml
from psagml.backend.cache.folders import cache_folder
from psagml.methods.baselines.random import Random
from psagml.runner.batch import Runner, compile_ahead, run_batch
from psagml.runner.progress import Progress
from psagml.runner.sources import Stored
from psagml.runner.work import Work

PROBLEMS = oracle.problem(batch=2)


def at_power(power):
    return dataclasses.replace(PROBLEMS, power=power)


def with_own_objective(factor):
    return dataclasses.replace(PROBLEMS, objective=lambda rates, power: factor * rates.sum())


def warnings_of(folder, all_problems):
    """What these runs warn of, as the points of a sweep that is interrupted once each has saved a chunk."""
    progress = Progress(folder)
    works = [Work(KEY, Stored(problems), psagml.General(), progress, 1) for problems in all_problems]
    with warnings.catch_warnings(record=True, action="always") as caught:
        for work in works:
            work.warn_if_starting_over()
            work.save(work.chunks[0], {"wsr": np.ones(2)})
    return [str(warning.message).partition(":")[0] for warning in caught]


def test_solve_many_warns_and_keeps_the_old_files(tmp_path):
    run_batch(KEY, Stored(PROBLEMS), Random(), Runner(Progress(tmp_path)))
    old_files = {path: path.read_bytes() for path in tmp_path.glob("*/*")}
    with pytest.warns(match="starting over: .* another seed.* code of your own.* old files are kept"):
        psagml.solve_many(jax.random.key(1), PROBLEMS, "random", progress_dir=tmp_path)
    with pytest.warns(match="starting over"):  # nothing is kept for a user's function
        psagml.solve_many(KEY, PROBLEMS, lambda *given: Random()(*given), progress_dir=tmp_path)
    assert old_files and old_files == {path: path.read_bytes() for path in tmp_path.glob("*/*")}
    with warnings.catch_warnings(action="error"):
        psagml.solve_many(KEY, PROBLEMS, "random", progress_dir=tmp_path)


@pytest.mark.filterwarnings("error")
def test_a_sweep_takes_other_chunks_for_those_of_its_other_points(tmp_path):
    for powers in ([2.0, 3.0], [1.0, 2.0, 4.0]):
        runner = Runner(Progress(tmp_path))
        jobs = [(Stored(at_power(power)), Random()) for power in powers]
        compile_ahead(KEY, jobs, runner, history=False)
        resumed = [run_batch(KEY, source, method, runner).resumed for source, method in jobs]
    assert resumed == [0, 2, 0]


def test_a_sweep_that_finds_nothing_of_its_own_warns_once(tmp_path):
    assert warnings_of(tmp_path, [at_power(1.0), at_power(2.0)]) == []
    assert warnings_of(tmp_path, [at_power(3.0), at_power(4.0)]) == ["starting over"]


def test_changed_code_is_reported_though_the_other_curves_carry_on(tmp_path):
    assert warnings_of(tmp_path, [PROBLEMS, with_own_objective(1.0)]) == []
    assert warnings_of(tmp_path, [PROBLEMS, with_own_objective(2.0)]) == ["starting over"]
    assert warnings_of(tmp_path, [with_own_objective(3.0), with_own_objective(2.0)]) == []


def test_the_folder_that_all_commands_share_holds_other_work_as_a_rule(tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    assert [warnings_of(cache_folder("progress"), [at_power(power)]) for power in (1.0, 2.0)] == [[], []]
