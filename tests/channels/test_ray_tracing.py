"""Against Sionna RT itself, which only the full checks install."""

import warnings

import numpy as np
import pytest
from oracle import KEY

import psagml
from psagml import InputError

pytestmark = pytest.mark.slow
UNITS = {"power_dbm": 30, "noise_dbm": -94}
STREET = {"bs_position": (-45, 0, 10), "surface_position": (24, 0, 5), "surface_orientation": (np.pi / 4, 0, 0)}
USERS = {"users_t": [(35, 3, 1.5), (40, -2, 1.5)], "users_r": [(10, -3, 1.5), (18, -5, 1.5)]}


@pytest.fixture(scope="module")
def rt():
    return pytest.importorskip("sionna.rt")


def array(rt, rows=1, columns=1):
    return rt.PlanarArray(num_rows=rows, num_cols=columns, pattern="iso", polarization="V")


@pytest.fixture(scope="module")
def street(rt):
    scene = rt.load_scene(rt.scene.simple_street_canyon)
    scene.frequency = 3.5e9
    return scene


def trace(rt, scene, **changes):
    options = STREET | USERS | {"bs_array": array(rt, 1, 4), "surface_shape": (4, 6), "samples_per_src": 20_000}
    return psagml.trace_surface(scene, **options | changes)


@pytest.fixture(scope="module")
def links(rt, street):
    return trace(rt, street)


def test_a_design_has_the_wsr_of_sionnas_own_paths(links):
    def response(paths):
        """Summed here from each path's gain and delay."""
        gains, delays = np.array(paths.a[0]) + 1j * np.array(paths.a[1]), np.array(paths.tau, float)
        return np.einsum("ramp,rp->ram", gains[:, :, 0], np.exp(-2j * np.pi * 3.5e9 * delays[:, 0])).reshape(
            -1, gains.shape[3]
        )

    design = psagml.solve_many(KEY, psagml.from_sionna(**links, **UNITS))[0]
    G, H_t, H_r, H_d = (response(links[name]) for name in ("G", "H_t", "H_r", "H_d"))
    received = np.abs((np.concatenate([H_t * design.v_t, H_r * design.v_r]) @ G + H_d) @ design.W) ** 2
    wanted = np.diag(received)
    assert design.wsr > 1
    assert design.wsr == pytest.approx(np.log2(1 + wanted / (received.sum(1) - wanted + 10**-12.4)).mean(), rel=0.01)


def test_subcarriers_follow_the_paths_delays(links):
    narrow = psagml.from_sionna(**links, **UNITS)
    one = psagml.from_sionna(**links, **UNITS, subcarriers=1)
    band = psagml.from_sionna(**links, **UNITS, subcarriers=4, subcarrier_spacing=1e6)
    assert band.slices == psagml.Subcarriers(4)
    for name, paths in links.items():
        np.testing.assert_array_equal(getattr(one, name), getattr(narrow, name)[None])
        gains, delays = np.array(paths.a[0]) + 1j * np.array(paths.a[1]), np.array(paths.tau, float)
        lowest = np.einsum("ramp,rp->ram", gains[:, :, 0], np.exp(-2j * np.pi * (3.5e9 - 2e6) * delays[:, 0]))
        found = getattr(band, name)[0]
        np.testing.assert_allclose(found, lowest.reshape(found.shape), atol=0.01 * np.abs(found).max())
    with pytest.raises(InputError, match="subcarrier_spacing"):
        psagml.from_sionna(**links, **UNITS, subcarriers=4)


@pytest.mark.parametrize("side", [1, -1])
def test_free_space_gives_the_closed_form_and_a_beam_at_the_user(rt, side):
    from matplotlib.figure import Figure

    scene, user = rt.load_scene(), (side * 12.0, 9.0, 0.0)
    scene.frequency = 3.5e9
    scene.add(rt.Receiver("mine", [1.0, 2.0, 3.0]))
    places = {"bs_position": (-40, -30, 0), "surface_position": (0, 0, 0), "users_t" if side > 0 else "users_r": [user]}
    links = psagml.trace_surface(scene, bs_array=array(rt, 1, 4), surface_shape=(4, 6), direct_link=False, **places)
    problem = psagml.from_sionna(**links, **UNITS)
    design = psagml.solve_many(KEY, problem)[0]
    wavelength = 299_792_458 / 3.5e9
    hops = [np.pi * 0.8 * (wavelength / (4 * np.pi * distance)) ** 2 for distance in (50, 15)]
    assert 10 * np.log10((2**design.wsr - 1) * 10**-12.4 / (24**2 * 4 * np.prod(hops))) == pytest.approx(0, abs=0.1)
    angles, levels = psagml.plot_beams(problem, design, Figure().add_subplot(), rows=4).lines[0].get_data()
    assert angles[levels.argmax()] == pytest.approx(np.degrees(np.arctan2(user[1], user[0])), abs=0.3)
    assert (list(scene.receivers), list(scene.transmitters)) == (["mine"], [])


@pytest.mark.parametrize("synthetic", [True, False])
def test_a_surface_that_was_turned_round_is_refused(rt, street, synthetic):
    small = {"surface_shape": (2, 2), "bs_array": array(rt), "synthetic_array": synthetic, "direct_link": False}
    kept, turned = (trace(rt, street, surface_orientation=(yaw, 0, 0), **small) for yaw in (np.pi / 4, 5 * np.pi / 4))
    assert psagml.from_sionna(**turned, **UNITS).elements == 4
    with pytest.raises(InputError, match="turned between its links"):
        psagml.from_sionna(**kept | {"H_t": turned["H_t"]}, **UNITS)


def test_users_keep_their_antennas_and_their_direct_links(rt, street):
    two = {"user_array": array(rt, 1, 2)}
    links = trace(rt, street, **two)
    problem = psagml.from_sionna(**links, **UNITS)
    assert (problem.users, problem.user_antennas, problem.H_d.shape) == (4, 2, (8, 4))
    backwards = trace(rt, street, **two, **{name: places[::-1] for name, places in USERS.items()})["H_d"]
    again = psagml.from_sionna(**links | {"H_d": backwards}, **UNITS)
    np.testing.assert_allclose(again.H_d, problem.H_d, atol=1e-3 * np.abs(problem.H_d).max())


def test_mistakes_are_named(rt, street, links):
    with pytest.raises(InputError, match="H_t must be the Paths"):
        psagml.from_sionna(**links | {"H_t": np.ones((2, 24))}, **UNITS)
    with pytest.raises(InputError, match="needs one transmitter and one receiver"):
        psagml.from_sionna(**links | {"G": links["H_d"]}, **UNITS)
    with pytest.raises(InputError, match="one place in G and in another in H_r"):
        psagml.from_sionna(**links | {"H_r": trace(rt, street, surface_position=(25, 0, 5))["H_r"]}, **UNITS)
    with pytest.raises(InputError, match="does not stand behind the surface"):
        trace(rt, street, users_t=USERS["users_r"])
    with pytest.raises(InputError, match="unknown option of Sionna's PathSolver 'depth'.*max_depth"):
        trace(rt, street, depth=2)


def test_links_at_different_carriers_are_refused(rt):
    scene, traced = rt.load_scene(), []
    for scene.frequency in (3.5e9, 3.6e9):
        traced.append(trace(rt, scene))
    with pytest.raises(InputError, match="G at 3.5 GHz, H_t at 3.5 GHz, H_r at 3.5 GHz, H_d at 3.6 GHz"):
        psagml.from_sionna(**traced[0] | {"H_d": traced[1]["H_d"]}, **UNITS)


def test_the_deterministic_solver_repeats_itself(rt, street):
    once, again = (psagml.from_sionna(**trace(rt, street, deterministic=True), **UNITS) for _ in range(2))
    assert np.abs(once.G).min() > 0
    np.testing.assert_allclose(once.G, again.G, 1e-5)


def test_the_near_field_is_that_of_tracing_every_pair_of_antennas(rt):
    """Between a floor and a wall, so that the mirrors' images count, and with two polarisations for each user."""
    scene = rt.load_scene(rt.scene.floor_wall)
    scene.frequency = 3.5e9
    near = {"bs_position": (-1.8, -0.9, 1.2), "bs_array": array(rt, 1, 3), "bs_orientation": (0.3, 0, 0)}
    near |= {"surface_position": (-1, 0.1, 1), "surface_orientation": (1.2, 0.1, 0.2), "surface_shape": (3, 10)}
    near |= {"users_t": [(-0.8, 0.9, 1.4)], "users_r": [(-0.9, -0.7, 1.1)], "max_depth": 2, "samples_per_src": 2000}
    near["user_array"] = rt.PlanarArray(num_rows=1, num_cols=2, pattern="iso", polarization="VH")
    links, pairs = (psagml.trace_surface(scene, **near, synthetic_array=synthetic) for synthetic in (True, False))
    with warnings.catch_warnings(action="error"):
        ours, exact = (psagml.from_sionna(**one, **UNITS) for one in (links, pairs))
    with pytest.warns(match="G and H_t and H_r are plane waves in the surface's near field"):
        plane = psagml.from_sionna(**{name: paths.as_traced for name, paths in links.items()}, **UNITS)
    for name in ("G", "H_t", "H_r"):
        truth = getattr(exact, name)
        errors = [np.linalg.norm(getattr(one, name) - truth) / np.linalg.norm(truth) for one in (ours, plane)]
        assert errors[0] < 0.05 and errors[1] > 0.3, name
