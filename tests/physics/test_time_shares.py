"""Rates that a system returns: they get their share of the time once, and no later stage drops them."""

import warnings

import jax.numpy as jnp
import numpy as np
import oracle
import pytest
from oracle import KEY

import psagml
from psagml import InputError, Problem, Surface

ONE = np.eye(2, dtype=complex)
DESIGN = (
    3**0.5 * ONE,
    np.ones(2, complex),
    np.ones(2, complex),
)  # two users who hear only their own beam, at an SNR of 3


def problem(system, surface=None):
    return Problem(G=ONE, H_t=ONE[:1], H_r=ONE[1:], system=system, surface=surface or Surface("ts", time_share=0.25))


class Alone(psagml.System):
    def metrics(self, problem, design):
        heard = abs(psagml.composite_channel(problem, design.v_t, design.v_r) @ design.W) ** 2
        return {"rates": jnp.log2(1 + heard.diagonal() / problem.noise_power)}


class WithoutShares(Alone):
    applies_time_shares = False


class ByHand(Alone):
    applies_time_shares = True

    def metrics(self, problem, design):
        return {"rates": super().metrics(problem, design)["rates"] * jnp.array([0.25, 0.75])}


class Overhead(psagml.System):
    applies_time_shares = False

    def decode(self, problem, design, heard, rates):
        return {"rates": rates - 1}


class OverheadOnTheMean(Overhead):
    applies_time_shares = True


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    ("system", "rates"),
    [
        (WithoutShares(), [0.5, 1.5]),
        (ByHand(), [0.5, 1.5]),
        (Overhead(), [0.25, 0.75]),
        (OverheadOnTheMean(), [-0.5, 0.5]),
    ],
    ids=lambda value: getattr(value, "name", ""),
)
def test_the_share_is_applied_once(system, rates):
    np.testing.assert_allclose(psagml.evaluate(problem(system), *DESIGN).rates, rates, 1e-6)


def test_a_system_that_has_not_said_gets_the_share_and_a_warning():
    with pytest.warns(match="Alone returns rates under time switching.*applies_time_shares"):
        np.testing.assert_allclose(psagml.evaluate(problem(Alone()), *DESIGN).rates, [0.5, 1.5], 1e-6)


def test_a_free_share_cannot_hide_the_power():
    """Each user needs 1 bit/s/Hz in half of the time, so an SNR of 3."""
    asked = {"surface": Surface("ts", time_share="free"), "objective": "power", "min_rates": 1.0}
    found = psagml.solve(KEY, Problem(G=ONE, H_t=ONE[:1], H_r=ONE[1:], system=WithoutShares(), **asked))
    np.testing.assert_allclose([found.value, found.variables["time_share"]], [3, 0.5], 1e-2)


@pytest.mark.parametrize("later", ["noma", "rsma"])
def test_a_system_that_would_drop_earlier_rates_refuses_them(later):
    early = type("Early", (Overhead,), {"stage": -1})
    for earlier in (Alone(), early()):
        with pytest.raises(InputError, match=f"{later} works out its rates.*leave out the rates of {earlier.name}"):
            psagml.solve(KEY, problem([earlier, later], "es"))


def test_a_metrics_name_does_not_change_its_value():
    class Named(psagml.System):
        def metrics(self, problem, design):
            return dict.fromkeys(("error_rates", "error_shares"), jnp.full(problem.users, 0.25))

    slots = dict.fromkeys(("slot_v_t", "slot_v_r"), np.full((3, 6), 0.5**0.5))
    with warnings.catch_warnings(action="error"):
        found = psagml.evaluate(oracle.problem(system=["oma", Named()]), *oracle.design(oracle.problem()), slots)
    assert found.metrics["error_rates"].tolist() == found.metrics["error_shares"].tolist() == [0.25] * 3
