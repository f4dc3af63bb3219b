"""The general search on tiny discrete surfaces, against every design that they have."""

import dataclasses
import itertools

import jax.numpy as jnp
import numpy as np
import oracle
import pytest
from oracle import KEY

import psagml
from psagml import Problem, Surface

COUNT = 24
SPLITS = np.concatenate([np.geomspace(1e-4, 0.5, 150), 1 - np.geomspace(0.5, 1e-4, 150)])[:, None]


class OneBeam(psagml.System):
    """Every user decodes the first beam."""

    def metrics(self, problem, design):
        gains = abs(psagml.composite_channel(problem, design.v_t, design.v_r) @ design.W[:, 0]) ** 2
        return {"rates": design.least(jnp.log2(1 + gains / problem.noise_power)) * jnp.ones(problem.users)}


def every_surface(problem):
    """v_t and v_r, a row for each design. Continuous phases are those that align each side's first row."""
    surface, elements = problem.surface, problem.elements
    if not surface.bits:
        transmits = np.array([*itertools.product((0, 1), repeat=elements)])
        aligned = [np.exp(-1j * np.angle(H[:1] * problem.G.T)) for H in (problem.H_t, problem.H_r)]
        return transmits * aligned[0], (1 - transmits) * aligned[1]
    phasors = np.exp(2j * np.pi * np.arange(2**surface.bits) / 2**surface.bits)
    choices = [(0, phasor) for phasor in phasors] + [(phasor, 0) for phasor in phasors if surface.mode == "ms"]
    return np.array([*itertools.product(choices, repeat=elements)]).transpose(2, 0, 1)


def rows(problem, letter):
    """For every surface, the composite rows (designs, rows, Nt) at unit power and noise."""
    v_t, v_r = every_surface(problem)
    sides = [(getattr(problem, f"{letter}_{side}"), v) for side, v in (("t", v_t), ("r", v_r))]
    through = np.concatenate([H[None] * v[:, None] for H, v in sides if H is not None], 1) @ problem.G
    direct = getattr(problem, f"{letter}_d")
    return (through + (0 if direct is None else direct)) * np.sqrt(problem.power / problem.noise_power)


def snrs(problem):
    """Of two users on one antenna, the weaker first."""
    return np.sort(abs(rows(problem, "H")[..., 0]) ** 2, 1).T


def one_beam(problem):
    return np.log2(1 + snrs(problem)[0].max())


def noma_max_min(problem):
    """Both SINRs are γ where the strong user takes γ / strong of the power, and the weak one γ (γ / strong + 1 /
    weak).
    """
    weak, strong = snrs(problem) + 1e-30
    half = (1 + strong / weak) / 2
    return np.log2(1 + (strong / (np.sqrt(half**2 + strong) + half)).max())


def noma_power(problem):
    weak, strong = snrs(problem) + 1e-30
    target = 2 ** problem.min_rates[0] - 1
    return problem.power * (target / strong + target * (target / strong + 1 / weak)).min()


def fair(problem):
    weak, strong = snrs(problem)
    rates = [
        np.log2(1 + share * snr / (1 + (1 - share) * snr)) for share, snr in ((SPLITS, weak), (1 - SPLITS, strong))
    ]
    return np.sqrt(rates[0] * rates[1]).max()


def secrecy(problem):
    """The largest generalised eigenvalue of (I + hᴴ h, I + gᴴ g)."""
    h, g = (np.eye(problem.antennas) + x.conj().mT @ x for x in (rows(problem, "H"), rows(problem, "L")))
    return np.log2(np.linalg.eigvals(np.linalg.solve(g, h)).real.max())


def sensing(problem):
    return (abs(rows(problem, "L")[..., 0]) ** 2).min(1).max() * problem.noise_power


def drawn(elements, antennas, direct=False, **rows_and_settings):
    rng = np.random.default_rng(100 + elements)
    fields = {"G": oracle.gaussian(rng, COUNT, elements, antennas), "power": 10 ** rng.uniform(-0.5, 1.5, COUNT)}
    for name, value in rows_and_settings.items():
        is_channel = name[:2] in ("H_", "L_")
        fields[name] = (
            oracle.gaussian(rng, COUNT, value, elements) * (0.5 if name == "H_t" else 1) if is_channel else value
        )
    problems = Problem(**fields)
    H_d = oracle.gaussian(rng, COUNT, problems.users, antennas) if direct else None
    return dataclasses.replace(problems, H_d=H_d)


PAIR = {"H_t": 1, "H_r": 1}
CASES = {
    "ms one beam": (one_beam, drawn(10, 1, **PAIR, surface="ms", system=OneBeam(), objective="max-min")),
    "ms noma": (noma_max_min, drawn(9, 1, **PAIR, surface="ms", system="noma", objective="max-min")),
    "ms noma power": (noma_power, drawn(10, 1, **PAIR, surface="ms", system="noma", objective="power", min_rates=0.5)),
    "ms 1 bit noma": (
        noma_max_min,
        drawn(7, 1, True, **PAIR, surface=Surface("ms", 1), system="noma", objective="max-min"),
    ),
    "ms 2 bits fair": (fair, drawn(4, 1, True, **PAIR, surface=Surface("ms", 2), objective="fair")),
    "1 bit secrecy": (secrecy, drawn(8, 2, H_r=1, L_r=1, surface=Surface("reflect", 1), system="secrecy")),
    "1 bit secrecy, one antenna": (secrecy, drawn(8, 1, H_r=1, L_r=1, surface=Surface("reflect", 1), system="secrecy")),
    "2 bits secrecy": (secrecy, drawn(6, 1, H_r=1, L_r=1, surface=Surface("reflect", 2), system="secrecy")),
    "ms 2 bits sensing": (sensing, drawn(5, 1, H_r=1, L_t=1, L_r=1, surface=Surface("ms", 2), objective="sensing")),
}
QUICK = ("ms one beam", "1 bit secrecy")


@pytest.mark.parametrize(
    "name", [name if name in QUICK else pytest.param(name, marks=pytest.mark.slow) for name in CASES]
)
def test_the_search_is_within_a_percent_of_brute_force(name):
    best_of, problems = CASES[name]
    best, found = np.array([best_of(problem) for problem in problems[:]]), psagml.solve_many(KEY, problems, "general")
    shares = best / found.value if problems.objective == "power" else found.value / best
    print(f"{name}: mean {shares.mean():.2%}, worst {shares.min():.2%}")
    assert found.feasible.all() and shares.max() < 1.002
    assert shares.mean() >= 0.99


@pytest.mark.slow
def test_mode_switching_never_loses_to_fixed_halves():
    problems = oracle.problem(0, 12, 2, 2, 1, batch=16, system="noma", objective="max-min")
    ms, halves = (
        psagml.solve_many(KEY, dataclasses.replace(problems, surface=name)).value for name in ("ms", "halves")
    )
    assert np.all(ms >= 0.999 * halves)


@pytest.mark.slow
def test_tracking_with_bits_keeps_up_with_a_new_search():
    rng, angles = np.random.default_rng(1), np.linspace(0, np.pi / 2, 24)[:, None, None]
    shapes = {"G": (16, 3), "H_t": (2, 16), "H_r": (1, 16)}
    ends = {name: oracle.gaussian(rng, 2, 1, *shape) for name, shape in shapes.items()}
    links = {name: first * np.cos(angles) + last * np.sin(angles) for name, (first, last) in ends.items()}
    problems = Problem(**links, power=0.5, surface=Surface("ms", 1), system="noma")
    tracked, afresh = (psagml.solve_many(KEY, problems, track=track).value.mean() for track in (True, False))
    assert tracked > 0.98 * afresh
