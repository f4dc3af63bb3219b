"""Each tuned form against the plain one that it must equal."""

import jax
import jax.numpy as jnp
import numpy as np
import oracle
import pytest

from psagml.numerics import lanes, linalg, planes

SIZES = [3, 10]  # below and above the size up to which sums are written out


def gaussian(*shape, seed=0):
    return oracle.gaussian(np.random.default_rng(seed), *shape)


def as_planes(z):
    return jnp.stack([z.real, z.imag])


@pytest.mark.parametrize("size", SIZES)
@pytest.mark.parametrize("snr", [0.01, 1e4])
def test_the_three_inverses_agree(float64, size, snr):
    B = snr**0.5 * gaussian(size, size - 1)
    received = B @ B.conj().T
    plain = linalg.hermitian_inverse(np.eye(size) + received)
    np.testing.assert_allclose(plain, np.linalg.inv(np.eye(size) + received), atol=1e-10)
    np.testing.assert_allclose(planes.inverse(as_planes(np.eye(size) + received), 1.0), as_planes(plain), atol=1e-10)
    in_lanes = lanes.inverse_of_identity_plus(as_planes(np.stack([received, 0 * received], -1)))
    np.testing.assert_allclose(in_lanes, as_planes(np.stack([plain, np.eye(size)], -1)), atol=1e-9)


def test_planes_invert_a_real_matrix_that_is_not_symmetric():
    matrix = 4 * np.eye(4) - np.random.default_rng(0).uniform(size=(4, 4))
    np.testing.assert_allclose(planes.inverse(jnp.asarray(matrix[None]), 1.0)[0], np.linalg.inv(matrix), 1e-5)


@pytest.mark.parametrize("size", SIZES)
def test_products_of_planes_are_the_complex_ones(float64, size):
    left, right, weights = gaussian(size, size), gaussian(size, size, seed=1), np.arange(1.0, size + 1)
    packed, operator = planes.pack(left), planes.operator(planes.pack(right))
    np.testing.assert_allclose(planes.unpack(packed @ operator), left @ right)
    np.testing.assert_allclose(planes.times_adjoint(packed, operator), as_planes(left @ right.conj().T))
    np.testing.assert_allclose(
        planes.weighted_gram(as_planes(left), weights), as_planes(left * weights @ left.conj().T), atol=1e-12
    )
    np.testing.assert_allclose(planes.times(left.real, weights), left.real @ weights)


@pytest.mark.parametrize("size", SIZES)
def test_the_product_in_lanes_and_its_slope_are_the_complex_ones(float64, size):
    def plain(left, right):
        return as_planes(jnp.einsum("ijl,jkl->ikl", jax.lax.complex(*left), jax.lax.complex(*right)))

    factors = as_planes(gaussian(2, size, 3)), as_planes(gaussian(size, 4, 3, seed=1))
    found, found_slopes = jax.vjp(lanes.product, *factors)
    wanted, wanted_slopes = jax.vjp(plain, *factors)
    for ours, theirs in zip((found, *found_slopes(wanted)), (wanted, *wanted_slopes(wanted)), strict=True):
        np.testing.assert_allclose(ours, theirs, atol=1e-11)
