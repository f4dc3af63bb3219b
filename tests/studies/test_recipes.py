"""Every whole program in the manual, each with the result that its text promises."""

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


def programs():
    """The Python blocks that begin with their imports, by the heading above them. The others are fragments."""
    found = {}
    for page in sorted((Path(__file__).parents[2] / "docs").rglob("*.md")):
        for section in re.split(r"^## ", page.read_text("utf-8"), flags=re.M)[1:]:
            for code in re.findall(r"```python\n(import .*?)```", section, re.S):
                title = section.partition("\n")[0]
                assert title not in found
                found[title] = code
    return found


RECIPES = programs()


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


def ports(all_six, found, **_):
    chosen = np.asarray(found.variables["port"]).argmax(1)
    two = dataclasses.replace(all_six, G=np.asarray(all_six.G)[:, chosen])
    np.testing.assert_allclose(found.rates, oracle.rates(two, found.W, found.v_t, found.v_r), 1e-3)
    assert found.feasible and chosen[0] != chosen[1]


def band(problem, found, **_):
    links = {name: np.asarray(getattr(problem, name)) for name in ("G", "H_t", "H_r")}
    each = dataclasses.replace(problem, slices=None, **links)
    wanted = [oracle.wsr(each[s], found.W[s], found.v_t, found.v_r) for s in range(16)]
    assert found.feasible and float(found.wsr) == pytest.approx(np.mean(wanted), rel=1e-4)


def tutorial(found, rates, **_):
    np.testing.assert_allclose(found.rates, rates, 1e-3, 1e-4)


def data_set(problems, labels, G, v_t, **_):
    assert (G.shape, v_t.shape) == ((16, 16, 4), (16, 16))
    oracle.assert_honest(problems, labels)


def own_rule(figures, **_):
    assert figures["held_out_wsr"] > 1.05 * figures["initial_held_out_wsr"]


def nnx_rule(method, **_):
    optimizer, point = method.optimizer(steps=10), np.ones(3, np.float32)
    assert np.all(optimizer.update(point, optimizer.init(point))[0] != 0)


def network(ours, best, **_):
    assert 0.97 < ours.wsr.mean() / best.wsr.mean() < 1.001


def held_surface(problems, held, freed, v, **_):
    oracle.assert_honest(problems, held)
    np.testing.assert_allclose(held.v_t, np.broadcast_to(v, held.v_t.shape), 1e-6)
    assert np.all(freed.wsr > held.wsr)


CHECKS = {
    "Look inside a design": tutorial,
    "A sweep from Python": three_curves,
    "Your own method": own_method,
    "Your own channel model": own_model,
    "Adding a surface mode": own_mode,
    "Placing a surface by gradient": placement,
    "Inside a data-parallel Flax training step": flax_step,
    "Tracking a moving channel": tracking,
    "Power splitting": power_splitting,
    "Hardware distortion with short packets": short_packets,
    "Channels that depend on the design": ports,
    "A band of subcarriers": band,
    "From Python": data_set,
    "Your own update rule": own_rule,
    "Any other rule, and Flax NNX": nnx_rule,
    "A network from channels to a design": network,
    "The best precoder for a given surface": held_surface,
}


def test_every_program_has_a_check():
    configures_jax = "Use every core, and keep compiled programs"  # which needs a process of its own
    assert RECIPES.keys() == {*CHECKS, configures_jax}


@pytest.mark.slow
@pytest.mark.parametrize("title", CHECKS, ids=[check.__name__ for check in CHECKS.values()])
def test_a_recipe_does_what_it_says(title, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {}
    exec(RECIPES[title], names)
    CHECKS[title](**names)
