import dataclasses
import json
import shutil
import warnings

import jax
import numpy as np
import oracle
import pytest
from samples import DATA

import psagml
from psagml.model import fields
from psagml.model.modes import MODES
from psagml.physics.phases import with_standard_phases
from psagml.physics.shapes import infer_shapes
from psagml.runner import dataset
from psagml.scoring import validation
from psagml.scoring.feasibility import surface_violations
from psagml.scoring.scores import evaluate_batch

SMALL = psagml.Scenario(elements=6, antennas=3, users_t=1, users_r=1, channel="rayleigh")
SIZES = {"train": 10, "test": 3, "shard_size": 4, "method": "random"}
B, N, NT = 5, 6, 3


def joined(paths, name):
    return np.concatenate([np.load(path)[name] for path in paths])


def test_shards_hold_the_seeds_channels_with_honest_labels(tmp_path):
    shards = psagml.make_dataset(oracle.KEY, SMALL, tmp_path, **SIZES)
    assert [path.name for path in shards.train + shards.test] == [
        *("train-00000.npz", "train-00001.npz", "train-00002.npz", "test-00000.npz")
    ]
    np.testing.assert_array_equal(joined(shards.train, "G"), psagml.sample_many(oracle.KEY, SMALL, 10).G)
    solved = psagml.solve_many(oracle.KEY, SMALL, "random", realizations=10)
    np.testing.assert_allclose(joined(shards.train, "rates"), solved.rates, 1e-4)
    assert not np.isin(joined(shards.test, "G"), joined(shards.train, "G")).any()
    for path in shards.train + shards.test:
        shard = dict(np.load(path, allow_pickle=False))
        record = json.loads(str(shard.pop("record")))
        assert (record["kind"], record["format_version"], record["seed"]) == ("dataset", 3, 0)
        assert {len(array) for array in shard.values()} == {len(shard["G"])}
        with warnings.catch_warnings(action="error"):
            oracle.assert_honest(psagml.load_channels(path), psagml.load_result(path))
    only_test = psagml.make_dataset(oracle.KEY, SMALL, tmp_path / "other", **SIZES | {"train": 0})
    np.testing.assert_array_equal(joined(only_test.test, "G"), joined(shards.test, "G"))


def test_a_batch_is_split_into_its_first_and_last_realizations(tmp_path):
    problems = oracle.problem(batch=7)
    shards = psagml.make_dataset(oracle.KEY, problems, tmp_path, train=4, test=2, method="random")
    np.testing.assert_array_equal(joined(shards.train + shards.test, "G"), problems.G[[0, 1, 2, 3, 5, 6]])
    with pytest.raises(psagml.InputError, match="channels' digest"):
        psagml.make_dataset(oracle.KEY, oracle.problem(1, batch=7), tmp_path, train=4, test=2, method="random")
    with pytest.raises(psagml.InputError, match="add up to 8, but there are 7"):
        psagml.make_dataset(oracle.KEY, problems, tmp_path, train=4, test=4)


def test_an_interrupted_run_writes_only_what_is_missing_one_shard_at_a_time(tmp_path, monkeypatch):
    whole = psagml.make_dataset(oracle.KEY, SMALL, tmp_path / "whole", **SIZES)
    savez, take, written, drawn = np.savez, dataset.Generated.take, [], []

    def dies_in_the_second_shard(stream, **arrays):
        written.append(stream)
        if len(written) == 2:
            stream.write(b"half a shard")
            raise KeyboardInterrupt
        savez(stream, **arrays)

    monkeypatch.setattr(np, "savez", dies_in_the_second_shard)
    monkeypatch.setattr(dataset.Generated, "take", lambda *args: drawn.append(len(args[1])) or take(*args))
    with pytest.raises(KeyboardInterrupt):
        psagml.make_dataset(oracle.KEY, SMALL, tmp_path / "cut", **SIZES)
    assert sorted(path.name for path in (tmp_path / "cut").iterdir()) == ["dataset.json", "train-00000.npz"]
    with warnings.catch_warnings(action="error"):
        resumed = psagml.make_dataset(oracle.KEY, SMALL, tmp_path / "cut", **SIZES)
    assert len(written) == 2 + 3 and max(drawn) == 4
    for name in ("G", "W", "v_t"):
        np.testing.assert_array_equal(joined(sum(resumed, []), name), joined(sum(whole, []), name))


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"key": jax.random.key(1)}, "seed is 0 there and 1 here"),
        ({"problems": dataclasses.replace(SMALL, snr_db=3.0)}, "snr_db is the default there and 3.0 here"),
        ({"shard_size": 5}, "shard_size is 4 there and 5 here"),
        ({"train": 11}, "train is 10 there"),
        ({"method": "wmmse"}, 'method is "random" there and "wmmse" here'),
        ({"train": -1}, "train must be a whole number"),
        ({"train": 0, "test": 0}, "at least one realization"),
        ({"shard_size": 0}, "shard_size must be"),
        ({"problems": "rayleigh"}, "expected a Scenario"),
        ({"key": 0}, "random key"),
        ({"method": "best"}, "unknown method"),
    ],
)
def test_other_settings_and_bad_input_are_refused_by_name(tmp_path, changes, message):
    given = {"key": oracle.KEY, "problems": SMALL, "out": tmp_path, **SIZES}
    psagml.make_dataset(**given)
    with pytest.raises(psagml.InputError, match=message):
        psagml.make_dataset(**given | changes)


def test_a_folder_of_unknown_shards_is_refused(tmp_path):
    (tmp_path / "train-00000.npz").touch()
    with pytest.raises(psagml.InputError, match="no dataset.json"):
        psagml.make_dataset(oracle.KEY, SMALL, tmp_path, **SIZES)
    (tmp_path / "dataset.json").write_text("[]")
    with pytest.raises(psagml.InputError, match="damaged record"):
        psagml.make_dataset(oracle.KEY, SMALL, tmp_path, **SIZES)


@pytest.mark.filterwarnings("ignore:carrying on from shards that were made with another version")
def test_a_stored_data_set_opens_and_carries_on(tmp_path):
    folder = shutil.copytree(DATA / "unfinished-dataset", tmp_path / "data")
    shards = psagml.make_dataset(oracle.KEY, SMALL, folder, **SIZES)
    np.testing.assert_allclose(joined(shards.train, "G"), psagml.sample_many(oracle.KEY, SMALL, 10).G, atol=1e-5)
    oracle.assert_honest(psagml.load_channels(shards.train[0]), psagml.load_result(shards.train[0]))


def test_an_edited_channel_model_is_noticed(tmp_path):
    def model(key):
        return dataclasses.replace(psagml.sample(key, SMALL), power=power)

    power = 1.0
    psagml.make_dataset(oracle.KEY, model, tmp_path, **SIZES).test[0].unlink()
    with pytest.warns(match="code of your own"):
        psagml.make_dataset(oracle.KEY, model, tmp_path, **SIZES)
    power = 2.0
    with pytest.raises(psagml.InputError, match="first power"):
        psagml.make_dataset(oracle.KEY, model, tmp_path, **SIZES)


def test_two_seeds_give_the_same_labels(tmp_path):
    problems = psagml.sample_many(oracle.KEY, SMALL, 8)
    one, other = (
        np.load(psagml.make_dataset(jax.random.key(seed), problems, tmp_path / str(seed), train=8).train[0])
        for seed in (1, 2)
    )
    is_same_design = np.abs(one["rates"] - other["rates"]).max(1) < 0.01
    assert is_same_design.sum() >= 6
    for name in ("W", "v_t", "v_r"):
        errors = np.linalg.norm((one[name] - other[name]).reshape(8, -1), axis=1) / np.linalg.norm(one[name][0])
        assert errors[is_same_design].max() < 0.05


def batch(**settings):
    rng = np.random.default_rng(0)
    shapes = {"H_d": (4, NT), "L_t": (1, N), "L_r": (1, N), "L_d": (2, NT)}
    links = {name: oracle.gaussian(rng, B, *shapes[name]) * settings.pop(name) for name in shapes if name in settings}
    problems = oracle.problem(users_t=2, users_r=2, batch=B, **settings)
    return validation.take(validation.validate(dataclasses.replace(problems, **links)), np.arange(B))


def random_design(problems):
    rng = np.random.default_rng(1)

    def surfaces(*shape):
        coordinates = rng.standard_normal((int(np.prod(shape)), 4, N))
        v = np.asarray(jax.vmap(problems.hardware.coefficients)(coordinates), complex).reshape(*shape, 2, N)
        return v[..., 0, :], v[..., 1, :]

    variables = {name: oracle.gaussian(rng, B, *x.shape) for name, x in infer_shapes(problems).variables.items()}
    if "common_rates" in variables:
        variables["common_rates"] = np.zeros((B, 4))
    v_t, v_r = surfaces(B)
    if problems.in_slots:
        variables["slot_v_t"], variables["slot_v_r"] = surfaces(B, 4)
        v_t, v_r = variables["slot_v_t"][:, 0], variables["slot_v_r"][:, 0]
    return psagml.Design(oracle.gaussian(rng, B, NT, problems.columns), v_t, v_r, variables)


def turned(problems, design, turn_t, turn_r):
    """The design with its sides turned by these angles, and its beams by random unitary matrices."""
    rng = np.random.default_rng(2)

    def mixed(beams):
        size = beams.shape[-1]
        return beams @ np.linalg.qr(oracle.gaussian(rng, *beams.shape[:-2], size, size))[0]

    W = np.concatenate([mixed(of_user) for of_user in np.split(design.W, problems.users, axis=2)], axis=2)
    t, r = np.exp(1j * turn_t), np.exp(1j * turn_r)
    changes = {"slot_v_t": lambda v: v * t, "slot_v_r": lambda v: v * r, "W_extra": mixed, "W_common": lambda w: 1j * w}
    variables = {name: changes.get(name, np.copy)(value) for name, value in design.variables.items()}
    return psagml.Design(W, design.v_t * t, design.v_r * r, variables)


MIXED_SIDES = np.arange(N) % 2 == np.arange(4)[:, None] // 3
BEHIND_THE_SURFACE = np.array([0, 0, 1, 1])[:, None]
# Each problem, with angles by which its two sides can be turned freely.
CASES = {
    "plain": ({}, 1.0, 2.5),
    "ms": ({"surface": "ms"}, 3.0, -2.0),
    "reflect": ({"surface": "reflect"}, 3.0, 2.0),
    "ts": ({"surface": "ts"}, 1.0, 2.5),
    "bits": ({"surface": psagml.Surface("es", 2)}, np.pi / 2, np.pi),
    "one bit": ({"surface": psagml.Surface("ms", 1)}, np.pi, 0.0),
    "coupled": ({"surface": "coupled"}, 1.0, 1.0 + np.pi),
    "coupled bits": ({"surface": psagml.Surface("coupled", 2)}, np.pi / 2, -np.pi / 2),
    "direct": ({"H_d": 1}, 0.0, 0.0),
    "direct on one side": ({"H_d": BEHIND_THE_SURFACE}, 2.0, 0.0),
    "coupled, direct on one side": ({"H_d": BEHIND_THE_SURFACE, "surface": "coupled"}, np.pi, 0.0),
    "reflects": ({"reflects": MIXED_SIDES}, 2.0, 2.0),
    "nobody transmitted to": ({"reflects": np.ones((4, N), bool)}, np.arange(N), 1.0),
    "listeners": ({"L_t": 1, "L_r": 1, "L_d": np.array([[1], [0]]), "system": "secrecy"}, 0.0, 2.0),
    "streams": ({"user_antennas": 2}, 1.0, 2.0),
    "further beams": ({"system": ["rsma", psagml.ExtraBeams(2)]}, 1.0, 2.0),
    "slots": ({"system": ["oma", "extra-beams"], "H_d": BEHIND_THE_SURFACE}, 2.0, 0.0),
}


@pytest.mark.parametrize("case", CASES)
def test_equal_designs_get_equal_labels_and_keep_their_metrics(case):
    settings, *turns = CASES[case]
    problems = batch(**settings)
    design = random_design(problems)
    other = turned(problems, design, *turns)
    labels, other_labels = (with_standard_phases(problems, one) for one in (design, other))
    jax.tree.map(lambda a, b: np.testing.assert_allclose(a, b, atol=1e-6), labels, other_labels)
    metrics = [evaluate_batch(problems, *one.parts).metrics for one in (design, other, labels)]
    for changed in metrics[1:]:
        jax.tree.map(lambda a, b: np.testing.assert_allclose(a, b, atol=1e-9), metrics[0], changed)
    assert not surface_violations(problems, labels.v_t, labels.v_r, labels.variables)
    for v in (other_labels.v_t, other_labels.v_r):
        assert not np.angle(v[v == 0]).any()


def test_no_phase_changes_that_a_users_code_could_see(tmp_path, monkeypatch):
    class SeesPhases(psagml.System):
        def metrics(self, problem, design):
            return {"in_phase": design.W.real.sum() + design.v_t.real.sum()}

    problems = batch(system=SeesPhases())
    design = random_design(problems)
    jax.tree.map(np.testing.assert_array_equal, design, with_standard_phases(problems, design))

    monkeypatch.setitem(MODES, "mine", psagml.Mode())
    problems = batch(surface="mine")
    np.testing.assert_array_equal(with_standard_phases(problems, design).v_t, design.v_t)
    with pytest.warns(match="the mode mine could depend"):
        psagml.make_dataset(oracle.KEY, problems, tmp_path, train=2, method="random")


def test_a_shard_of_a_system_opens_whole(tmp_path):
    problems = batch(system=psagml.ExtraBeams(2), min_rates=0.01, at_most={"antenna_power": 9.0})

    def constant(key, problem):
        v = np.full(N, 0.5 + 0.5j)
        return psagml.Design(np.full((NT, 4), 0.5j), v, v, {"W_extra": 0.1j * np.eye(NT, 2)})

    (path,) = psagml.make_dataset(oracle.KEY, problems, tmp_path, train=B, method=constant).train
    with warnings.catch_warnings(action="error"):
        loaded, found = psagml.load_channels(path, system="extra-beams"), psagml.load_result(path)
    assert fields.arrays(loaded).keys() == fields.arrays(problems).keys() and loaded.systems[0].beams == 2
    np.testing.assert_allclose(found.W, 0.5, atol=1e-7)
    np.testing.assert_allclose(psagml.evaluate(loaded[1], *found[1].parts).rates, found.rates[1], 1e-5)
