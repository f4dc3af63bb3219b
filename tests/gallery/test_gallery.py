"""Each script of the gallery draws its figure, and its solutions agree with a closed form or brute force in NumPy."""

import importlib
import itertools
from pathlib import Path

import numpy as np
import pytest
from scipy.optimize import brentq, minimize

ROOT = Path(__file__).parents[2]
SCRIPTS = ROOT / "scripts" / "gallery"


@pytest.fixture
def script(request, monkeypatch):
    """The script after which the test is named."""
    monkeypatch.syspath_prepend(SCRIPTS)
    return importlib.import_module(request.node.name.removeprefix("test_"))


def solved_and_drawn(script, **size):
    solved = script.solve(**size)
    figure = script.plot(*solved)
    figure.draw_without_rendering()
    assert all(np.isfinite(line.get_ydata()).all() for line in figure.axes[0].lines)
    return solved


def assert_reaches(found, best, share=0.99):
    """Each value is at least this share of the best, and above it by no more than a grid or a tolerance allows."""
    ratios = np.asarray(found) / best
    assert ratios.min() >= share and ratios.max() <= 1.002, ratios


def split_gains(G, H_t, H_r):
    """The best pairs of gains that energy splitting can give two users from one antenna, (2, pairs)."""
    t, r = abs(H_t[0] * G[:, 0]), abs(H_r[0] * G[:, 0])
    angles = np.arctan2(np.geomspace(1e-4, 1e4, 20_001)[:, None] * r, t)
    return np.stack([np.cos(angles) @ t, np.sin(angles) @ r]) ** 2


def all_phases(elements):
    return np.array(list(itertools.product(np.exp(2j * np.pi * np.arange(360) / 360), repeat=elements)))


def test_every_script_has_a_test_a_picture_and_a_place_on_the_page():
    page = (ROOT / "docs" / "gallery.md").read_text("utf-8")
    for name in {path.stem for path in SCRIPTS.glob("*.py")} - {"common"}:
        assert f"test_{name}" in globals()
        assert f"gallery/{name}.png" in page and f"scripts/gallery/{name}.py" in page
        assert (ROOT / "docs" / "gallery" / f"{name}.png").stat().st_size < 30_000


@pytest.mark.slow
def test_placement(script):
    problems, found = solved_and_drawn(script)
    offsets = np.array(script.OFFSETS)[:, None]
    best = 50 - np.sqrt(np.maximum(50**2 - offsets**2, 0))  # 50 − 20 √6 at an offset of 10 m
    d = np.hstack([np.tile(script.POSITIONS, (len(offsets), 1)), best])
    snr = problems.power * script.ELEMENTS**2 / ((offsets**2 + d**2) * (offsets**2 + (100 - d) ** 2))
    assert_reaches(2**found.wsr - 1, snr.ravel())


@pytest.mark.slow
def test_connected_elements(script):
    problems, found = solved_and_drawn(script, draws=2)
    best = []
    for g, h, size in zip(problems.G, problems.H_r, problems.systems[0].group_size.astype(int), strict=True):
        best.append((np.linalg.norm(g.reshape(-1, size), axis=1) @ np.linalg.norm(h.reshape(-1, size), axis=1)) ** 2)
    assert_reaches(2**found.wsr - 1, best)


@pytest.mark.slow
def test_star_protocols(script):
    """With one antenna each element's phases are known, which leaves its split, its side or the share of the time."""
    rate = 0.5
    problems, found = solved_and_drawn(script, antennas=1, rates=(rate,), draws=1)
    G, H_t, H_r, sinr = problems.G[0], problems.H_t[0], problems.H_r[0], 2**rate - 1
    t, r = abs(H_t[0] * G[:, 0]), abs(H_r[0] * G[:, 0])
    sides = np.array(list(itertools.product([0, 1], repeat=len(t))))[1:-1]
    possible_gains = {
        "ES": split_gains(G, H_t, H_r),
        "MS": np.stack([sides @ t, (1 - sides) @ r]) ** 2,
        "halves": np.array([[t[:5].sum()], [r[5:].sum()]]) ** 2,
    }
    for protocol, gains in possible_gains.items():
        unicast, multicast = sinr / (1 - sinr) * (1 / gains).sum(0), sinr / gains.min(0)
        least_share = 1 / 1.05 if protocol == "MS" else 0.99  # the sides are searched locally
        assert_reaches([unicast.min(), multicast.min()], found[protocol].value, least_share)
    share = np.linspace(0.05, 0.95, 901)
    in_slots = share * (2 ** (rate / share) - 1) / t.sum() ** 2
    in_slots += (1 - share) * (2 ** (rate / (1 - share)) - 1) / r.sum() ** 2
    assert_reaches(in_slots.min(), found["TS"].value)


@pytest.mark.slow
def test_harvest_then_send(script):
    """Ju and Zhang: with A for the sum of the users' round-trip SNRs, z ln z − z + 1 = A gives the share and rate."""
    uplink_gains = (abs(np.concatenate([script.H_T, script.H_R])) @ abs(script.G))[:, 0] ** 2
    round_trip = script.EFFICIENCY * (uplink_gains @ split_gains(script.G, script.H_T, script.H_R)).max()
    A = np.array([1.0, 10.0, 100.0])
    _, found = solved_and_drawn(script, powers=A / round_trip)
    z = np.array([brentq(lambda z, a=a: z * np.log(z) - z + 1 - a, 1, 1e3) for a in A])
    harvesting = (z - 1) / (A + z - 1)
    assert_reaches(found.wsr, (1 - harvesting) * np.log2(z))
    assert found.variables["slot_shares"][:, 0] == pytest.approx(harvesting, abs=0.01)
    assert found.wsr[0] == pytest.approx(np.log2(np.e) / np.e, rel=0.01)


@pytest.mark.slow
def test_movable_antenna(script):
    problems, found = solved_and_drawn(script, draws=4)
    system = problems.systems[0]
    square = np.array(list(itertools.product(np.linspace(-0.5, 0.5, 301), repeat=2)))
    best = []
    for side, paths, directions in zip(system.side, system.paths, system.directions, strict=True):
        best.append(abs(np.exp(2j * np.pi * side * square @ directions.T) @ paths).max() ** 2)
    assert_reaches(2**found.wsr - 1, best)


@pytest.mark.slow
def test_lossy_elements(script):
    """Given the phase of the sum, each element has a best phase of its own, so a scan of the first is exact."""
    problems, found = solved_and_drawn(script, draws=1)
    phases = np.linspace(0, 2 * np.pi, 360, endpoint=False)
    rise = ((np.sin(phases - 0.43 * np.pi) + 1) / 2) ** 1.6
    assert 20 * np.log10(np.mean(0.8 * rise + 0.2)) == pytest.approx(-5.5, abs=0.05)  # the paper's loss at large N
    best = []
    for g, h, least in zip(problems.G, problems.H_r, problems.systems[0].least_amplitude, strict=True):
        terms = np.outer(h[0] * g[:, 0], ((1 - least) * rise + least) * np.exp(1j * phases))
        best.append(max((terms * np.exp(-1j * phase)).real.max(1).sum() for phase in phases) ** 2)
    assert_reaches(2**found.wsr - 1, best)


@pytest.mark.slow
def test_worst_case(script):
    problems, found = solved_and_drawn(script)
    radius = problems.systems[0].error * np.linalg.norm(script.H_R.T * script.G)
    amplitude = np.sqrt(script.ANTENNAS) * abs(script.H_R).sum() - radius * np.sqrt(script.ELEMENTS)
    sinr = 2 ** np.tile(script.RATES, len(script.ERRORS)) - 1
    assert_reaches(sinr / amplitude**2, found.value)


def best_common_rate(gains, assigned, power):
    """The least rate of two users who share a budget, by water-filling on the subcarriers of each."""
    levels = np.geomspace(1e-2, 1e4, 4001)[:, None]
    rates, powers = [], []
    for user in (0, 1):
        own = gains[assigned == user, user]
        filled = np.maximum(levels - 1 / own, 0)
        rates.append(np.log2(1 + filled * own).sum(1) / len(gains))
        powers.append(filled.sum(1) / len(gains))
    return np.interp(power, powers[0] + np.interp(rates[0], rates[1], powers[1], right=1e9), rates[0])


@pytest.mark.slow
def test_subcarrier_assignment(script):
    """At the surface that was found, no other assignment or powers do better."""
    problems, found, in_turn = solved_and_drawn(script, draws=1)
    assignments = np.array(list(itertools.product([0, 1], repeat=script.SUBCARRIERS)))[1:-1]
    best = []
    for i, power in enumerate(problems.power):
        rows = np.concatenate([problems.H_t[i] * found.v_t[i], problems.H_r[i] * found.v_r[i]], axis=1)
        gains = abs(rows @ problems.G[i] + problems.H_d[i])[:, :, 0] ** 2
        best.append(max(best_common_rate(gains, assigned, power) for assigned in assignments))
    assert_reaches(found.value, best)
    assert np.all(found.value >= 0.99 * in_turn.value)


@pytest.mark.slow
def test_drone_path(script):
    """The best phases are known, which leaves SLSQP the path alone."""
    problems, found = solved_and_drawn(script)

    def mean_rate(path):
        drone = np.column_stack([path.reshape(-1, 2), np.full(script.SLOTS, script.ALTITUDE)])
        amplitudes = 1 / np.linalg.norm(drone[:, None] - script.SURFACE, axis=2) @ abs(problems.H_r[0])
        return np.log2(1 + problems.power * amplitudes**2).mean()

    def slack(path, longest):
        return longest**2 - (np.diff([*script.START, *path.reshape(-1, 2), *script.END], axis=0) ** 2).sum(1)

    straight = np.linspace(script.START[0], script.END[0], script.SLOTS + 2)[1:-1].ravel()
    best = []
    for longest in script.LONGEST_STEPS:
        bound = {"type": "ineq", "fun": slack, "args": (longest,)}
        best.append(mean_rate(minimize(lambda path: -1000 * mean_rate(path), straight, constraints=bound).x))
    assert found.feasible.all()
    assert_reaches(found.wsr, best)


@pytest.mark.slow
def test_covert(script):
    problems, found = solved_and_drawn(script, elements=2, draws=1)
    phases, best, divergences = all_phases(2), [], []
    for i, cap in enumerate(problems.at_most["received_power"][:, 0]):
        user = abs((phases * problems.H_r[i]) @ problems.G[i] + problems.H_d[i]) ** 2
        warden = abs((phases * problems.L_r[i]) @ problems.G[i] + problems.L_d[i]) ** 2
        best.append(np.log2(1 + user * np.minimum(problems.power, cap / warden)).max())
        divergences.append(script.SYMBOLS * (np.log(1 + cap) + 1 / (1 + cap) - 1))
    assert divergences == pytest.approx(2 * np.tile(script.EPSILONS, 2) ** 2, rel=1e-3)
    assert_reaches(found.wsr, best)


@pytest.mark.slow
def test_cramer_rao(script):
    """Liu et al.: the user's direction gets an equal share of the power or what it needs, and the rest share alike."""
    problems, found = solved_and_drawn(script)
    gain = script.ANTENNAS * (abs(problems.G[:, :, 0]) @ abs(script.H_R[0])) ** 2
    to_user = np.maximum(problems.at_least["sinr"] / gain, script.POWER / script.ANTENNAS)
    assert_reaches(1 / to_user + (script.ANTENNAS - 1) ** 2 / (script.POWER - to_user), found.value)


@pytest.mark.slow
def test_edge_computing(script):
    """At the surface that was found, no other powers or shares of the server do better."""
    problems, found = solved_and_drawn(script, draws=1)
    powers = np.array(list(itertools.product(np.linspace(0.02, 1, 50), repeat=2)))
    shares = np.linspace([0.005, 0.995], [0.995, 0.005], 199)[:, None]
    best = []
    for i, speed in enumerate(np.tile(script.SERVER_SPEEDS, 2)):
        rows = np.concatenate([problems.H_t[i] * found.v_t[i], problems.H_r[i] * found.v_r[i]])
        B = np.sqrt(powers)[:, :, None] * (rows @ problems.G[i] + problems.H_d[i])
        rates = -np.log2(np.linalg.inv(np.eye(2) + B @ B.conj().mT).diagonal(axis1=1, axis2=2).real)
        locally = script.TASK / script.LOCAL_SPEED
        remotely = script.TASK / (script.BANDWIDTH * rates) + script.TASK / (speed * shares)
        best.append((locally * remotely / (locally + remotely)).mean(2).min())
    assert_reaches(best, found.value)


@pytest.mark.slow
def test_full_duplex(script):
    """For given gains, both rates hold with equality, which is two linear equations in the powers."""
    problems, found = solved_and_drawn(script)
    down, up = (2**script.RATE - 1) / split_gains(script.G, script.DOWNLINK, script.UPLINK)
    best = []
    for leak in problems.systems[0].leak:
        determinant = 1 - down * up * leak * script.BETWEEN_USERS
        total = (down * (1 + script.BETWEEN_USERS * up) + up * (1 + leak * down)) / determinant
        best.append(total[determinant > 0].min())
    assert_reaches(best, found.value)


@pytest.mark.slow
def test_two_cells(script):
    """For one user, each station sends its whole budget along its own channel, and the amplitudes add."""
    problems, found = solved_and_drawn(script, users=1, elements=2, draws=1)
    phases, best = all_phases(2), []
    for i, budget in enumerate(np.tile(script.BUDGETS, 2)):
        rows = (phases * problems.H_r[i]) @ problems.G[i] + problems.H_d[i]
        amplitudes = np.linalg.norm(rows.reshape(len(rows), script.CELLS, -1), axis=2).sum(1)
        best.append(np.log2(1 + budget * amplitudes.max() ** 2))
    assert_reaches(found.value, best)
