"""What the learning is worth: the LSTM of `structured` against tuned Adam, from one start and at equal steps.

Usage: python scripts/compare_rules.py
"""

import jax

import psagml
from psagml import Scenario, Structured, StructuredAdam
from psagml.cli.machine import configure_jax
from psagml.files.weights import Weights
from psagml.model.scenario import INTERFERENCE_LIMITED, MAIN
from psagml.studies.statistics import paired_gain

SEED, CHANNELS, BUDGETS = 0, 256, (10, 20, 50, 300)
SCENARIOS = {
    "main": MAIN,
    "main at 35 dB": Scenario(snr_db=35.0),
    "main at -25 dB": Scenario(snr_db=-25.0),
    "interference-limited": INTERFERENCE_LIMITED,
    "6 users, 4 antennas": Scenario(antennas=4, users_t=3, users_r=3),
}


def gain(scenario: Scenario, method: Structured, adam_steps: int) -> str:
    rates = [
        psagml.solve_many(jax.random.key(SEED), scenario, rule, realizations=CHANNELS).wsr
        for rule in (method, StructuredAdam(starts=1, steps=adam_steps))
    ]
    return "{:+.2f} ± {:.2f}".format(*paired_gain(*rates))


if __name__ == "__main__":
    configure_jax()
    print("Gain over Adam in percent, at", BUDGETS, "steps")
    for name, scenario in SCENARIOS.items():
        print(name, *(gain(scenario, Structured(starts=1, steps=n), n) for n in BUDGETS), sep=" | ", flush=True)
    untrained = Weights("structured", jax.device_get(Structured().init_params(jax.random.key(SEED))))
    print(
        "main, untrained",
        *(gain(MAIN, Structured(starts=1, steps=n, weights=untrained), n) for n in BUDGETS),
        sep=" | ",
    )
    print("main, 20 steps against Adam's 40:", gain(MAIN, Structured(starts=1, steps=20), 40))
