"""Pairs of systems with objectives, surfaces, units and degenerate channels, against independent float64 code."""

import dataclasses

import numpy as np
import oracle
import oracle_systems
import pytest
from oracle import KEY

import psagml
from psagml import Active, ExtraBeams, Noma, Surface

QUICK = psagml.General(starts=8, steps=40)
SLOW = {"marks": pytest.mark.slow}


def problems_of(seed, systems, objective, surface):
    """Every bound is in the problem's own unit, which differs by orders of magnitude between the realizations."""
    base = oracle_systems.with_listeners(oracle.awkward(seed), seed)
    size = np.abs(np.concatenate([base.G, base.H_d], 1)).max((1, 2), keepdims=True)
    L_t = base.L_t.copy()
    L_t[6::8], L_t[7::8] = 0, base.H_t[7::8]  # a deaf listener, and one that stands where a user does
    asked = {"L_t": L_t, "L_d": base.L_d * size, "objective": objective, "surface": surface}
    asked |= {"circuit_power": base.power} if objective == "energy" else {}
    asked |= {"min_rates": 0.2} if objective in ("power", "harvest") else {}
    at_most = {"antenna_power": base.power[:, None] / 2}
    if "active" in systems:
        systems = [Active(base.noise_power / 10) if one == "active" else one for one in systems]
        at_most |= {"gain": 50.0, "surface_power": 20 * (base.power * size.ravel() ** 2 + base.noise_power)}
    return dataclasses.replace(base, system=systems, at_most=at_most, **asked)


@pytest.mark.filterwarnings("ignore:.*zero")
@pytest.mark.parametrize(
    ("systems", "objective", "surface"),
    [
        (["active", "noma"], "max-min", Surface()),
        pytest.param(["active", "rsma"], "energy", Surface("coupled"), **SLOW),
        pytest.param(["active", "secrecy"], "fair", Surface("ms", 1), **SLOW),
        pytest.param(["active", ExtraBeams(2)], "sensing", Surface("halves"), **SLOW),
        pytest.param([Noma(groups="strong-weak"), "secrecy"], "power", Surface("es", 2), **SLOW),
        pytest.param([Noma(groups=[0, 1, 0]), "extra-beams"], "harvest", Surface("uniform"), **SLOW),
        pytest.param(["rsma", "extra-beams"], "wsr", Surface("none"), **SLOW),
        pytest.param(["secrecy", "extra-beams"], "wsr", Surface("reflect", 1), **SLOW),
    ],
    ids=lambda value: "+".join(getattr(one, "name", one) for one in value) if isinstance(value, list) else str(value),
)
def test_float64_never_contradicts_the_rates_or_feasible(systems, objective, surface):
    for seed in range(2):
        problems = problems_of(seed, systems, objective, surface)
        found = psagml.solve_many(KEY, problems, QUICK)
        oracle_systems.assert_honest(problems, found)
        # With no lower bound, sending less always meets the others.
        assert found.feasible.all() if problems.min_rates is None else 0 < found.feasible.sum() < len(found)


def test_the_unit_changes_nothing():
    problems = problems_of(0, ["active", "noma"], "max-min", Surface())
    bounds = {name: limit * (1 if name == "gain" else 1e6) for name, limit in problems.at_most.items()}
    powers = {"power": 1e6 * problems.power, "noise_power": 1e6 * problems.noise_power}
    scaled = dataclasses.replace(
        problems, system=[Active(1e5 * problems.noise_power), "noma"], at_most=bounds, **powers
    )
    np.testing.assert_allclose(*(psagml.solve_many(KEY, x, QUICK).value for x in (problems, scaled)), 0.02, 1e-6)
