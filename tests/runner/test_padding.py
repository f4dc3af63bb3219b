"""Sizes that share one program."""

import numpy as np
import oracle
import pytest
from oracle import KEY

import psagml
from psagml import Structured
from psagml.methods.baselines.random_surface import RandomSurface
from psagml.runner import batch, programs
from psagml.runner.padding import Size, padded, shared_sizes, trimmed
from psagml.runner.progress import Progress
from psagml.runner.sources import Stored

DEFAULT = Structured()


def stored(elements, antennas=3, count=4, **settings):
    return Stored(oracle.problem(elements=elements, antennas=antennas, direct=True, batch=count, **settings))


def runs(sources, method, runner=None, pad=True):
    runner = runner or batch.Runner()
    batch.compile_ahead(KEY, [(source, method) for source in sources], runner, False, pad)
    return [batch.run_batch(KEY, source, method, runner) for source in sources]


def test_three_sizes_share_a_program_and_reach_each_ones_optimum(monkeypatch):
    """With one user and one antenna, the best of `halves` lines up the paths through the user's own half."""
    lowered, lower = [], programs._on_device
    monkeypatch.setattr(programs, "_on_device", lambda *given: lowered.append(given) or lower(*given))
    sources = [stored(elements, 1, users_t=0, users_r=1, surface="halves") for elements in (3, 6, 9)]
    found = runs(sources, DEFAULT)
    assert len(lowered) == 1
    assert [run.padded for run in found] == [True, True, False]
    for run, problems in zip(found, (source.problems for source in sources), strict=True):
        paths = np.abs(problems.H_r[:, 0] * problems.G[..., 0])[:, problems.elements // 2 :]
        best = np.log2(1 + 10 * (paths.sum(1) + np.abs(problems.H_d[:, 0, 0])) ** 2)
        np.testing.assert_allclose(run.solutions.wsr, best, 1e-3)
        oracle.assert_honest(problems, run.solutions)


def test_padded_antennas_keep_the_random_surface_and_the_least_rate():
    sources, method = [stored(5, antennas, objective="max-min") for antennas in (2, 4)], RandomSurface()
    (shared, _), (alone,) = runs(sources, method), runs(sources[:1], method)
    assert shared.padded and not alone.padded
    np.testing.assert_allclose(shared.solutions.v_t, alone.solutions.v_t, atol=1e-6)
    np.testing.assert_allclose(shared.solutions.value, alone.solutions.value, 1e-3)
    assert shared.solutions.metrics["antenna_power"].shape == (4, 2)


def test_with_no_surface_one_element_stands_for_all():
    sources = [stored(elements, users_t=0, users_r=1, surface="none") for elements in (3, 6)]
    assert shared_sizes([(source, DEFAULT) for source in sources]) == [Size(1, 3)] * 2
    for run, source in zip(runs(sources, DEFAULT), sources, strict=True):
        matched = np.log2(1 + 10 * (np.abs(source.problems.H_d) ** 2).sum((1, 2)))
        np.testing.assert_allclose(run.solutions.wsr, matched, 1e-4)
        np.testing.assert_array_equal(run.solutions.v_r, np.zeros((4, source.first.elements)))


def test_each_of_several_surfaces_keeps_its_halves():
    problems = stored(6, surface="halves", surface_sizes=(3, 3), reflects=np.ones((3, 6), bool)).take(np.arange(4))
    wide = padded(problems, Size(12, 4))
    v_t, v_r = np.tile(np.repeat(np.eye(2), 3, 1), (4, 1, 2)).transpose(1, 0, 2)
    W = oracle.gaussian(np.random.default_rng(0), 4, 4, 3)
    design = trimmed({"W": W, "v_t": v_t, "v_r": v_r}, problems, Size(12, 4))
    np.testing.assert_array_equal(design["v_t"][0], [1, 0, 0, 1, 0, 0])
    ours = psagml.composite_channel(problems[0], design["v_t"][0], design["v_r"][0]) @ design["W"][0]
    np.testing.assert_allclose(psagml.composite_channel(wide[0], v_t[0], v_r[0]) @ W[0], ours, 1e-5)


class Mine(psagml.System):
    pass


class Subclass(Structured):
    pass


# Each case is a pair of sizes that is padded, and one change after which it must not be.
ELEMENTS = {"method": DEFAULT, "larger": (8, 3)}
ANTENNAS = {"method": RandomSurface(), "larger": (4, 4)}


@pytest.mark.parametrize(
    ("padded_case", "change"),
    [
        (ELEMENTS, {"method": lambda key, problem: None}),
        (ELEMENTS, {"method": Subclass()}),
        (ELEMENTS, {"method": psagml.General()}),
        (ELEMENTS, {"system": Mine()}),
        (ELEMENTS, {"objective": lambda rates, power: rates.sum()}),
        (ELEMENTS, {"surface": "padless"}),
        (ELEMENTS, {"surface": psagml.Surface(bits=1)}),
        (ELEMENTS, {"csi_error": 0.1}),
        (ELEMENTS, {"system": psagml.Active(0.1), "at_most": {"gain": 4.0}}),
        (ELEMENTS | {"larger": (4, 23)}, {"larger": (4, 24)}),  # at which the search takes fewer starts
        (ELEMENTS | {"larger": (512, 3)}, {"count": 4096}),  # at which solving costs more than compiling
        (ANTENNAS, {"larger": (8, 3)}),  # more elements would draw another surface
        (ANTENNAS | {"method": DEFAULT}, {"at_least": {"antenna_power": 0.1}}),
        (ANTENNAS | {"method": DEFAULT}, {"system": "noma"}),
    ],
)
def test_what_zeros_would_change_is_not_padded(padded_case, change, monkeypatch):
    def sizes(method, larger, **settings):
        return shared_sizes([(stored(*size, **settings), method) for size in ((4, 3), larger)])

    monkeypatch.setitem(psagml.model.surfaces.MODES, "padless", psagml.Mode())
    assert sizes(**padded_case) == [Size(*padded_case["larger"]), None]
    assert sizes(**padded_case | change) == [None, None]


@pytest.mark.filterwarnings("ignore:starting over")
def test_padded_chunks_resume_but_never_stand_in_for_a_timed_run(tmp_path):
    sources = [stored(elements, 1, users_t=0, users_r=1, surface="halves") for elements in (3, 9)]

    def resumed(folder, pad):
        return runs(sources, DEFAULT, batch.Runner(Progress(tmp_path / folder)), pad)[0].resumed

    assert [resumed("a", True), resumed("a", True), resumed("a", False)] == [0, 4, 0]
    assert [resumed("b", False), resumed("b", True)] == [0, 4]
