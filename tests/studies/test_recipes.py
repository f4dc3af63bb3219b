"""The blocks of docs/recipes.md and docs/own-system.md, each with the result that its text promises."""

import dataclasses
import re
from pathlib import Path

import numpy as np
import oracle
import pytest
import scipy.stats

import psagml
from psagml.backend.meshes import off_the_mesh
from psagml.model.modes import MODES


def blocks(name):
    page = (Path(__file__).parents[2] / "docs" / name).read_text("utf-8")
    return dict(re.findall(r"^## ([^\n]*)\n.*?```python\n(.*?)```", page, re.S | re.M))


OWN_SYSTEMS = blocks("own-system.md")
RECIPES = blocks("recipes.md") | OWN_SYSTEMS


def three_curves(jax, table, scenario, **_):
    star, conventional, none = table.where(power_dbm=30).column("wsr")
    assert star > conventional > none and Path("three-curves/sweep.pdf").exists()
    problems = psagml.sample_many(jax.random.key(0), scenario, 200)
    dark = psagml.solve_many(jax.random.key(0), dataclasses.replace(problems, G=0 * problems.G))
    assert none == pytest.approx(dark.wsr.mean(), rel=0.01)


def own_method(table, **_):
    assert min(table.where(method="structured").column("gain_over_equal_split")) > 20


def own_model(table, **_):
    assert all(np.diff(table.where(method="structured").column("wsr")) < -1)


def placement(path, **_):
    assert path[-1][0] == pytest.approx(10, abs=1.5) and path[-1][1] > path[0][1] + 1


def flax_step(jax, path, params, keys, loss, **_):
    assert path[-1] > 1.02 * path[0] and params["params"]["kernel"].item() > 0
    equal, keys = jax.tree.map(np.zeros_like, jax.device_get(params)), off_the_mesh(keys)
    assert path[0] == pytest.approx(-float(jax.jit(jax.vmap(loss, (None, 0)))(equal, keys).mean()), rel=1e-3)


def tracking(tracked, afresh, **_):
    assert tracked.wsr.mean() > 0.99 * afresh.wsr.mean()


def own_mode(table, **_):
    """At a high SNR, a fifth less power costs each user log2(1.25) bit/s/Hz."""
    del MODES["lossy"]
    assert -np.diff(table.column("wsr")).item() == pytest.approx(np.log2(1.25), abs=0.02)


def heard(problem, found):
    return abs(oracle.channel(problem, found.v_t, found.v_r) @ found.W) ** 2


def power_splitting(jax, scenario, found, **_):
    assert found.feasible.all()
    for problem, one in zip(psagml.sample_many(jax.random.key(0), scenario, 8), found, strict=True):
        powers, split = heard(problem, one), one.variables["split"]
        own = np.diagonal(powers)
        np.testing.assert_allclose(
            one.rates, np.log2(1 + own / (powers.sum(1) - own + problem.noise_power / split)), 1e-3, 1e-4
        )
        harvested = 0.8 * (1 - split) * powers.sum(1)
        assert harvested.min() == pytest.approx(5e-11, rel=0.01, abs=0) and harvested.min() > 5e-11 * (1 - 1e-4)


def short_packets(jax, scenario, table, **_):
    assert all(np.diff(table.column("value")) > 0)
    problems = psagml.sample_many(jax.random.key(0), scenario, 8)
    problem, found = problems[0], psagml.solve_many(jax.random.key(0), problems, "general")[0]
    gains, powers = abs(oracle.channel(problem, found.v_t, found.v_r)) ** 2, heard(problem, found)
    noise = problem.noise_power + 0.01 * gains @ (abs(found.W) ** 2).sum(1)
    sinr = np.diagonal(powers) / (powers.sum(1) - np.diagonal(powers) + noise)
    loss = np.sqrt((1 - (1 + sinr) ** -2) / 200) * scipy.stats.norm.isf(1e-5) * np.log2(np.e)
    np.testing.assert_allclose(found.rates, np.log2(1 + sinr) - loss, 1e-3)
    assert found.rates.min() > 0.98 * found.rates.max() > 0


def uplink(key, scenario, found, **_):
    problem, powers = psagml.sample(key, scenario), np.asarray(found.variables["user_power"], float)
    B = oracle.channel(problem, found.v_t, found.v_r) * np.sqrt(powers / problem.noise_power)[:, None]
    others = [np.delete(B, k, 0) for k in range(4)]
    sinr = [
        row @ np.linalg.solve(np.eye(4) + rest.conj().T @ rest, row.conj()) for row, rest in zip(B, others, strict=True)
    ]
    np.testing.assert_allclose(found.rates, np.log2(1 + np.real(sinr)), 1e-3)
    assert 0.98 < (powers / [0.1, 0.1, 0.2, 0.2]).max() < 1 + 1e-6 and found.rates.min() > 0.98 * found.rates.max()


IN_ORDER = (three_curves, own_method, own_model, placement, flax_step, tracking, own_mode)
CHECKS = dict(zip(RECIPES, (*IN_ORDER, power_splitting, short_packets, uplink), strict=True))


@pytest.mark.slow
@pytest.mark.parametrize("title", RECIPES, ids=[check.__name__ for check in CHECKS.values()])
def test_a_recipe_does_what_it_says(title, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {}
    exec(RECIPES[title], names)
    CHECKS[title](**names)
