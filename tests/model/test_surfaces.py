import jax
import numpy as np
import oracle
import pytest

from psagml import InputError, Surface
from psagml.model.modes import MODES
from psagml.model.surfaces import energy_splitting

SURFACES = [Surface(mode, bits) for mode in MODES for bits in (0, 1, 3) if (mode, bits) != ("coupled", 1)]


@pytest.mark.parametrize("surface", SURFACES, ids=str)
def test_any_coordinates_give_feasible_coefficients(surface):
    v = np.asarray(jax.jit(surface.coefficients)(np.random.default_rng(0).standard_normal((4, 201))))
    oracle.assert_feasible(oracle.problem(elements=201, surface=surface), np.zeros((3, 3)), *v)
    assert max(amount.max() for amount in surface.violations(v).values()) < 1e-5
    assert max(amount.max() for amount in surface.violations(0.9 * v + 0.2).values()) > 0.05


@pytest.mark.parametrize(
    ("surface", "v", "constraint", "amount"),
    [
        (Surface("ms"), [0.6, 0.8], "mode switching", 0.48),
        (Surface("coupled"), [0.6, 0.8], "coupled phases", 0.48),
        (Surface(bits=1), [1j, 0], "1-bit phase grid", 2**0.5),
        (Surface("reflect"), [1, 0], "fixed amplitudes", 1.0),
    ],
)
def test_a_broken_constraint_is_measured(surface, v, constraint, amount):
    found = surface.violations(np.array(v, complex)[:, None])
    (broken,) = [name for name in found if found[name].max() > 1e-6]
    assert constraint in broken
    assert found[broken].max() == pytest.approx(amount)


def test_lemma_the_split_angle_reaches_every_feasible_pair():
    _, v_t, v_r = oracle.design(oracle.problem(elements=100))
    found = jax.jit(energy_splitting)(np.arctan2(np.abs(v_r), np.abs(v_t)), np.angle(v_t), np.angle(v_r))
    np.testing.assert_allclose(found, [v_t, v_r], atol=1e-6)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"mode": "active"}, "choose from es, coupled, ms"),
        ({"mode": "coupled", "bits": 1}, "at least 2"),
        ({"bits": -1}, "bits must be"),
        ({"bits": 1.5}, "bits must be"),
        ({"time_share": 0.5}, "ts surface alone"),
        ({"mode": "ts", "time_share": 1.5}, "from 0 to 1"),
    ],
)
def test_impossible_surfaces_are_refused(settings, message):
    with pytest.raises(InputError, match=message):
        Surface(**settings)
