import dataclasses
import json
from pathlib import Path

import numpy as np
import pytest
import scipy.io
from oracle import KEY

import psagml
from psagml import Fading, InputError, Slots, Subcarriers
from psagml.methods.given import part_shapes
from psagml.model.fields import arrays, with_batch_axis
from psagml.runner.scoring import score_designs

STORED = Path(__file__).parent / "data" / "format4"
SHAPES = {"G": (5, 4), "H_t": (1, 5), "H_r": (2, 5), "H_d": (3, 4), "L_r": (2, 5)}


def links(*leading):
    """Every entry differs from every other."""
    counted = {name: np.arange(np.prod(leading + shape)).reshape(leading + shape) for name, shape in SHAPES.items()}
    return {name: np.exp(1j * (entries + 0.1 * n)) for n, (name, entries) in enumerate(counted.items())}


def version(path):
    return json.loads(str(np.load(path)["record"]))["format_version"]


def assert_same(found, wanted):
    found, wanted = (arrays(with_batch_axis(one, len(wanted))) for one in (found, wanted))
    for name, array in wanted.items():
        np.testing.assert_array_equal(found[name], array, name)


def scored(problems):
    shapes = part_shapes(problems)
    W, v = (np.arange(len(problems) * np.prod(shapes[n])).reshape(-1, *shapes[n]) for n in ("W", "v_t"))
    return score_designs(KEY, problems, np.exp(1j * W) / 2, np.exp(1j * v) * 0.6, np.exp(2j * v) * 0.8)


@pytest.mark.parametrize("suffix", ["npz", "mat"])
@pytest.mark.parametrize("count", [1, 3])
@pytest.mark.parametrize("slices", [Subcarriers(3), Fading(2, 1, "shared"), Slots(3, (0.5, 0.25, 0.25))], ids=repr)
def test_channels_and_results_keep_their_slices(tmp_path, slices, count, suffix):
    caps = 50.0 + np.arange(count * 9).reshape(count, 3, 3)
    problems = psagml.Problem(**links(count, 3), slices=slices, at_most={"each_rates": caps})
    problems = dataclasses.replace(problems, H_d=problems.H_d[0, 0], G=problems.G[0])
    psagml.save_channels(tmp_path / f"c.{suffix}", problems)
    loaded = psagml.load_channels(tmp_path / f"c.{suffix}")
    assert loaded.slices == slices
    assert_same(loaded, problems)
    solutions = scored(loaded)
    psagml.save_result(tmp_path / f"r.{suffix}", solutions[0] if count == 1 else solutions)
    assert_same(psagml.load_result(tmp_path / f"r.{suffix}"), solutions)
    if suffix == "npz":
        assert version(tmp_path / "c.npz") == version(tmp_path / "r.npz") == 4


@pytest.mark.parametrize("suffix", ["npz", "mat"])
def test_stored_files_of_format_4_open(cli, suffix):
    problems = psagml.load_channels(STORED / f"band.{suffix}")
    assert problems.slices == Subcarriers(3)
    np.testing.assert_allclose(problems.H_r, links(2, 3)["H_r"])
    assert psagml.load_result(STORED / f"band-result.{suffix}").W.shape == (2, 3, 4, 3)
    status, printed, warned = cli("evaluate", STORED / f"band.{suffix}", STORED / f"band-result.{suffix}")
    assert (status, warned) == (0, "")
    assert "3 subcarriers" in printed


@pytest.mark.parametrize(("system", "wanted"), [(None, 1), ("noma", 3), ("uplink", 4), ("multicast", 4)])
def test_format_4_is_written_only_where_it_is_needed(tmp_path, system, wanted):
    psagml.save_channels(tmp_path / "c.npz", psagml.Problem(G=np.ones((4, 2)), H_r=np.ones((2, 4)), system=system))
    assert version(tmp_path / "c.npz") == wanted


def test_other_peoples_arrays_load_with_their_slices_first_or_last(tmp_path):
    wanted = psagml.Problem(**links(2, 6), slices=Subcarriers(6))
    np.savez(tmp_path / "first.npz", **links(2, 6))
    assert_same(psagml.load_channels(tmp_path / "first.npz", slices=Subcarriers(6)), wanted)
    np.savez(tmp_path / "one.npz", **links(6))
    assert_same(psagml.load_channels(tmp_path / "one.npz", slices=Subcarriers(6)), wanted[:1])
    scipy.io.savemat(tmp_path / "last.mat", {name: x.transpose(2, 3, 1, 0) for name, x in links(2, 6).items()})
    assert_same(psagml.load_channels(tmp_path / "last.mat", slices=Subcarriers(6), slice_axis="last"), wanted)
    with pytest.raises(InputError, match=r"should count the 6 subcarriers.*--slice-axis last"):
        psagml.load_channels(tmp_path / "last.mat", slices=Subcarriers(6))
    with pytest.raises(InputError, match="should count the 4 fading draws"):
        psagml.load_channels(tmp_path / "first.npz", slices=Fading(2))


def test_a_side_under_another_name_is_not_passed_over(tmp_path):
    stored = links(2, 6)
    np.savez(tmp_path / "c.npz", G=stored["G"], H_t=stored["H_t"], HH=stored["H_r"])
    with pytest.raises(InputError, match="--subcarriers 6 --rename H_r=HH"):
        psagml.load_channels(tmp_path / "c.npz", slices=Subcarriers(6))
    loaded = psagml.load_channels(tmp_path / "c.npz", rename={"H_r": "HH"}, conjugate=["H_r"], slices=Subcarriers(6))
    np.testing.assert_array_equal(loaded.H_r, stored["H_r"].conj())


def test_deepmimos_subcarriers_come_last_and_lose_their_scaling(tmp_path):
    wanted = {name: links(6)[name] for name in ("G", "H_r")}
    stored = {"G": wanted["G"].transpose(1, 2, 0)[None], "H_r": wanted["H_r"].transpose(1, 2, 0)[:, None]}
    np.savez(tmp_path / "c.npz", **{name: x / 8 for name, x in stored.items()})
    loaded = psagml.load_channels(tmp_path / "c.npz", cells="users", deepmimo=64, slices=Subcarriers(6))
    for name, link in wanted.items():
        np.testing.assert_allclose(getattr(loaded, name), link[None])


def test_realizations_are_not_taken_for_slices(tmp_path):
    psagml.save_channels(tmp_path / "own.npz", psagml.Problem(**links(3)))
    with pytest.raises(InputError, match="saved without slices"):
        psagml.load_channels(tmp_path / "own.npz", slices=Subcarriers(3))
    assert psagml.load_channels(tmp_path / "own.npz", slices=Slots(3)).H_r.shape == (3, 1, 2, 5)
    np.savez(tmp_path / "other.npz", **links(3), slices=3)
    assert psagml.load_channels(tmp_path / "other.npz").slices is None
    assert len(psagml.load_channels(tmp_path / "other.npz", slices=Slots(2))) == 3
    with pytest.raises(InputError, match="could count the 3 time slots"):
        psagml.load_channels(tmp_path / "other.npz", slices=Slots(3))
