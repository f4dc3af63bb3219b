import dataclasses
import itertools

import jax
import numpy as np
import oracle
import pytest
from oracle import KEY

import psagml
from psagml import InputError, Multicast, Uplink

BASE = oracle.problem(3, 6, 2, 1, 2, direct=True, power=2.0)
W, V_T, V_R = oracle.design(BASE)
SURFACE = {"v_t": V_T, "v_r": V_R}
A = oracle.channel(BASE, V_T, V_R)
POWERS = np.array([0.5, 2.0, 1.0])
QUICK = psagml.General(starts=8, steps=40)


def test_an_active_uplinks_rates_and_powers_are_the_formulas():
    systems = [Uplink([1, 2, 1]), psagml.Active(0.3)]
    problem = dataclasses.replace(BASE, system=systems, at_most={"gain": 5.0})
    found = psagml.evaluate(problem, W, 2 * V_T, 2 * V_R, {"user_power": POWERS})
    heard = np.abs(oracle.channel(BASE, 2 * V_T, 2 * V_R) @ W) ** 2 * POWERS[:, None]
    noise = (np.abs(W) ** 2).sum(0) + 0.3 * 4 * (np.abs(BASE.G @ W) ** 2).sum(0)
    np.testing.assert_allclose(
        found.rates, np.log2((heard.sum(0) + noise) / (heard.sum(0) - heard.diagonal() + noise)), 1e-5
    )
    amplified = POWERS @ np.abs(2 * np.vstack([BASE.H_t * V_T, BASE.H_r * V_R])) ** 2
    np.testing.assert_allclose(found.metrics["element_power"], amplified + 4 * 0.3, 1e-5)
    assert found.feasible and found.transmit_power == pytest.approx(3.5)
    assert not psagml.evaluate(problem, W, V_T, V_R, {"user_power": POWERS[::-1] * 1.01}).feasible


def test_cancellation_reaches_the_sum_capacity_in_any_order():
    wanted = np.log2(np.linalg.det(np.eye(2) + A.conj().T @ (POWERS[:, None] * A)).real)
    for order in ([0, 1, 2], [2, 0, 1]):
        problem = dataclasses.replace(BASE, system=[Uplink(POWERS), psagml.Noma(order=order)])
        assert psagml.solve(KEY, problem, QUICK, fixed=SURFACE).rates.sum() == pytest.approx(wanted, 1e-4)


@pytest.mark.slow
def test_the_uplinks_least_power_is_the_downlinks_by_duality():
    asked = dataclasses.replace(BASE, objective="power", min_rates=1.0, power=100.0)
    found = psagml.solve(KEY, dataclasses.replace(asked, system="uplink"))
    assert found.feasible and found.value == pytest.approx(float(psagml.solve(KEY, asked).value), 0.01)
    again = psagml.solve(KEY, dataclasses.replace(asked, system="uplink"), psagml.General(steps=1), start=found)
    assert again.feasible and again.value <= found.value * (1 + 1e-5)


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        ({"system": Uplink([1, -1, 1])}, "budgets must not be negative"),
        ({"system": "uplink", "L_t": BASE.H_t}, "listeners have no meaning"),
        ({"system": "uplink", "slices": psagml.Fading(2, precoder="shared")}, "with a shared precoder"),
        ({"system": "uplink+rsma"}, "no meaning together"),
        ({"system": "uplink", "at_most": {"antenna_power": 1}}, "unknown metric"),
        ({"system": Multicast([0, 1])}, r"groups has shape \(2,\)"),
    ],
)
def test_bad_input_is_named(settings, words):
    with pytest.raises(InputError, match=words):
        psagml.solve(KEY, dataclasses.replace(BASE, **settings))


def test_a_group_has_the_rate_of_its_weakest_user_and_one_beam():
    problem = dataclasses.replace(BASE, system=Multicast([5, 7, 5]))
    found = psagml.solve(KEY, problem, QUICK)
    heard = np.abs(oracle.channel(BASE, found.v_t, found.v_r) @ np.asarray(found.W)) ** 2
    each = np.log2(1 + heard[[0, 1, 2], [0, 1, 0]] / (1 + heard[[0, 1, 2], [1, 0, 1]]))
    np.testing.assert_allclose(found.rates, [each[::2].min(), each[1], each[::2].min()], 1e-4, 1e-6)
    assert not np.asarray(found.W)[:, 2].any() and found.rates[0] > 1


@pytest.mark.slow
def test_multicast_under_mode_switching_comes_near_brute_force():
    """With one antenna and one user on each side, the best phases align each side's paths."""
    asked = {"system": "multicast", "surface": "ms", "objective": "power", "min_rates": 4.0, "power": 1.0}
    problems = oracle.problem(4, 10, 1, 1, 1, batch=32, **asked)
    sides = np.array(list(itertools.product([0, 1], repeat=10)))
    of_t, of_r = (np.abs(H[:, 0] * problems.G[..., 0]) for H in (problems.H_t, problems.H_r))
    least = 15 / np.minimum(of_t @ sides.T, of_r @ (1 - sides.T)).max(1) ** 2
    found, can = psagml.solve_many(KEY, problems), least <= 1
    print(f"{can.sum()} feasible; at most {(found.value / least)[can].max() - 1:.2%} above brute force")
    assert 4 < can.sum() < 32 and np.array_equal(found.feasible, can) and np.all(found.value[can] <= 1.05 * least[can])


PORTS = oracle.gaussian(np.random.default_rng(5), 16, 6, 6)


class Ports(psagml.System):
    ports: complex = psagml.array("N", "ports", kind=complex)

    def variables(self, problem):
        return {"port": psagml.Choice((problem.antennas,), 6)}

    def channel(self, problem, design):
        return {"G": self.ports @ design.variables["port"].T}

    def metrics(self, problem, design):
        return {"chains": design.variables["port"].sum(0)}


@pytest.mark.slow
def test_two_chains_choose_the_best_pair_of_six_ports():
    plain = oracle.problem(6, 6, 2, 1, 1, batch=16, power=1.0)
    pairs = itertools.combinations(range(6), 2)
    best = np.max([psagml.solve_many(KEY, dataclasses.replace(plain, G=PORTS[..., pair])).wsr for pair in pairs], 0)
    found = psagml.solve_many(KEY, dataclasses.replace(plain, system=Ports(PORTS), at_most={"chains": 1}))
    chosen = dataclasses.replace(plain, G=PORTS @ found.variables["port"].mT)
    print(f"{found.wsr.mean() / best.mean():.2%} of the best pair, and {(found.wsr / best).min():.2%} at worst")
    np.testing.assert_allclose(found.wsr, psagml.wsr(chosen, found.W, found.v_t, found.v_r), 1e-5)
    assert found.feasible.all() and found.wsr.mean() >= 0.99 * best.mean()


@pytest.mark.parametrize(
    ("links", "options", "words"),
    [
        ({"G": np.ones((6, 3))}, 2, r"has shape \(6, 3\), but must have \(6, 2\)"),
        ({"F": np.ones((6, 2))}, 2, "this problem's links are G, H_t, H_r, H_d"),
        ({}, 0, "number of options"),
    ],
)
def test_a_bad_link_or_choice_is_named(links, options, words):
    class Bad(psagml.System):
        def variables(self, problem):
            return {"pick": psagml.Choice((), options)}

        def channel(self, problem, design):
            return links

    with pytest.raises(InputError, match=words):
        psagml.solve(KEY, dataclasses.replace(BASE, system=Bad()))


@pytest.mark.parametrize(
    ("settings", "words"),
    [({"wavelength": np.array([0.1, 0.2])}, "one number"), ({"wavelength": 0.1, "reference_gain": -30}, "not in dB")],
)
def test_a_bad_setting_of_a_line_of_sight_is_named(settings, words):
    with pytest.raises(InputError, match=words):
        psagml.line_of_sight([[1.0, 0, 0]], [[0.0, 0, 0]], **settings)


def test_a_line_of_sight_keeps_its_phases_across_an_array_and_has_slopes():
    rng = np.random.default_rng(0)
    rows, columns = (
        rng.uniform(0, 0.25, (5, 3)).astype("f") + np.float32([100, 0, 0]),
        rng.uniform(0, 0.25, (3, 3)).astype("f"),
    )
    distances = np.linalg.norm(rows.astype(float)[:, None] - columns[None], axis=2)
    wanted = 0.1 / (4 * np.pi * distances) * np.exp(-2j * np.pi * distances / 0.1)
    found = np.asarray(psagml.line_of_sight(rows, columns, 0.1))
    np.testing.assert_allclose(found, wanted, 5e-3)
    np.testing.assert_allclose(found / found[0, 0], wanted / wanted[0, 0], 1e-4)
    slope = jax.grad(lambda x: abs(psagml.line_of_sight([[x, 0.0]], [[0.0, 0.0]], 0.1, 3.0, 1.0)[0, 0]) ** 2)(2.0)
    assert slope == pytest.approx(-3 / 2**4, 1e-4)
