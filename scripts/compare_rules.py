"""What the learning is worth: the table of `structured` against tuned Adam, and against itself untrained.

Usage: python scripts/compare_rules.py
"""

import functools

import jax

import psagml
from psagml import Scenario, Structured, StructuredAdam
from psagml.backend.machine import configure_jax
from psagml.channels.scenario import INTERFERENCE_LIMITED, MAIN
from psagml.files.weights import Weights
from psagml.methods.base import Method
from psagml.studies.statistics import paired_gain

SEED, CHANNELS, BUDGETS = 0, 256, ({"starts": 1, "steps": 10}, {"starts": 1, "steps": 20}, {})
SCENARIOS = {
    "main": MAIN,
    "main at -25 dB": Scenario(snr_db=-25.0),
    "interference-limited": INTERFERENCE_LIMITED,
    "6 users, 4 antennas": Scenario(antennas=4, users_t=3, users_r=3),
}


def gain(scenario: Scenario, *methods: Method) -> str:
    rates = [psagml.solve_many(jax.random.key(SEED), scenario, one, realizations=CHANNELS).wsr for one in methods]
    return "{:+.2f} ± {:.2f}".format(*paired_gain(*rates))


if __name__ == "__main__":
    configure_jax()
    untrained = Weights("structured", jax.device_get(Structured().init_params(jax.random.key(SEED))))
    rivals = {"Adam": StructuredAdam, "untrained": functools.partial(Structured, weights=untrained)}
    print("Gain in percent, with the budgets", BUDGETS)
    for rival, kind in rivals.items():
        for name, scenario in SCENARIOS.items():
            gains = (gain(scenario, Structured(**budget), kind(**budget)) for budget in BUDGETS)
            print(f"over {rival}", name, *gains, sep=" | ", flush=True)
