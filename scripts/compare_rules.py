"""What the learning is worth: the table of `structured` against tuned Adam, and against itself untrained.

Usage: python scripts/compare_rules.py
"""

import functools
from collections.abc import Sequence

import jax
import options

import psagml
from psagml import Scenario, Structured, StructuredAdam
from psagml.backend.machine import configure_jax
from psagml.channels.scenario import INTERFERENCE_LIMITED, MAIN
from psagml.files.weights import Weights
from psagml.methods.base import Method
from psagml.studies.statistics import paired_gain

SEED, CHANNELS = 0, 256
BUDGETS = ({"starts": 1, "steps": 10}, {"starts": 1, "steps": 20}, {})
SCENARIOS = {
    "main": MAIN,
    "main at -25 dB": Scenario(snr_db=-25.0),
    "interference-limited": INTERFERENCE_LIMITED,
    "6 users, 4 antennas": Scenario(antennas=4, users_t=3, users_r=3),
}


def gain(scenario: Scenario, channels: int, method: Method, baseline: Method) -> str:
    """The paired gain in the WSR with its 95% interval, in percent."""
    key = jax.random.key(SEED)
    rates = [psagml.solve_many(key, scenario, one, realizations=channels).wsr for one in (method, baseline)]
    return "{:+.2f} ± {:.2f}".format(*paired_gain(*rates))


def main(argv: Sequence[str] | None = None) -> None:
    scenarios, channels, budgets = SCENARIOS, CHANNELS, BUDGETS
    if options.parser(__doc__).parse_args(argv).quick:
        scenarios, channels = {"small": options.QUICK_SCENARIO}, options.QUICK_CHANNELS
        budgets = [{"starts": 1, "steps": 5}]
    untrained = Weights("structured", jax.device_get(Structured().init_params(jax.random.key(SEED))))
    rivals = {"untrained": functools.partial(Structured, weights=untrained), "Adam": StructuredAdam}
    print("Gain in percent, with the budgets", budgets)
    for rival, kind in rivals.items():
        for name, scenario in scenarios.items():
            gains = [gain(scenario, channels, Structured(**budget), kind(**budget)) for budget in budgets]
            print(f"over {rival}", name, *gains, sep=" | ", flush=True)


if __name__ == "__main__":
    configure_jax()
    main()
