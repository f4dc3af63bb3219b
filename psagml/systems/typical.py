"""A typical problem of each kind, in watts, for tuning, training and the benchmarks."""

import dataclasses
from typing import Any

from psagml.channels.scenario import Scenario
from psagml.systems.active import Active
from psagml.systems.noma import Noma

BASE = Scenario(channel="rician", elements=32, antennas=4, power_dbm=27.0, noise_dbm=-85.0)
BUDGET, NOISE = 0.5, 10**-11.5  # BASE's 27 dBm (rounded) and -85 dBm, in watts
_WEAK_DIRECT = {"direct_link": True, "direct_gain_db": -19.0}
_OVERLOADED = {"antennas": 2, "users_r_position": (40.0, 12.0, 1.5)}
_TWO_LISTENERS = {"listeners_t": 1, "listeners_r": 1}


def _case(**settings: Any) -> Scenario:
    return dataclasses.replace(BASE, **settings)


CASES = {
    "limits": _case(
        antennas=6,
        at_most={"antenna_power": BUDGET / 6, "received_power": NOISE / 20},
        **_TWO_LISTENERS,
        **_WEAK_DIRECT,
    ),
    "sensing": _case(antennas=6, users_t=1, listeners_t=2, listeners_r=1, at_least={"received_power": 40 * NOISE}),
    "harvest": _case(users_t=1, objective="harvest", min_rates=3.0, **_TWO_LISTENERS),
    "secrecy": _case(users_t=1, system="secrecy", **_TWO_LISTENERS, **_WEAK_DIRECT),
    "active": _case(
        system=Active(1e-8), at_most={"gain": 1e3, "surface_power": 1e-3}, users_r_position=(20.0, 20.0, 1.5)
    ),
    "noma": _case(system="noma", objective="max-min", **_OVERLOADED),
    "noma in pairs": _case(system=Noma(groups="strong-weak"), min_rates=0.5, **_OVERLOADED),
    "rsma": _case(system="rsma", objective="max-min", **_OVERLOADED),
    "extra-beams": _case(
        antennas=6, users_t=1, system="extra-beams", objective="sensing", min_rates=2.0, **_TWO_LISTENERS
    ),
}
# The cases that the shipped LSTM is not trained on, so that they show how well it transfers.
LEFT_OUT = ("secrecy", "rsma")
