"""Seeded searches of every method and system, whose results are stored so that a refactoring can show that none moved.

The searches are short and run in float64, where no processor's rounding grows to the tolerance of the comparison.
After a change that is meant to alter a search, store its results again with

    python tests/recorded.py NAME ...
"""

import json
import sys
import warnings
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np

import psagml

STORED = Path(__file__).with_name("recorded.json")
SWARM = {"particles": 4, "iterations": 3}
STRUCTURED = psagml.Structured(starts=4, steps=6)
GENERAL = psagml.General(starts=8, steps=6)
LISTENERS = {"listeners_t": 1, "listeners_r": 1}


class PowerSplitting(psagml.System):
    def variables(self, problem):
        return {"split": psagml.Interval((problem.users,))}

    def metrics(self, problem, design):
        split = design.variables["split"]
        channel = psagml.composite_channel(problem, design.v_t, design.v_r)
        received = (jnp.abs(channel @ design.W) ** 2).sum(1)
        return {"noise": problem.noise_power * (1 + 1 / split), "harvested": (1 - split) * received}


# By name: the method, and the settings of the scenario.
CASES = {
    "random": ("random", {}),
    "random-surface": ("random-surface", {}),
    "ao": (psagml.Ao(steps=6), {}),
    "ao-restarts": (psagml.AoRestarts(starts=2, steps=6), {}),
    "wmmse": (psagml.Wmmse(steps=6), {}),
    "wmmse-antennas": (psagml.Wmmse(steps=6), {"user_antennas": 2}),
    "pso": (psagml.Pso(**SWARM), {}),
    "pso-sgd": (psagml.PsoSgd(steps=6, **SWARM), {}),
    "pso-adam": (psagml.PsoAdam(steps=6, **SWARM), {}),
    "refine-only": (psagml.RefineOnly(steps=6), {}),
    "psa-gml": (psagml.PsaGml(steps=6, **SWARM), {}),
    "psa-gml-plus": (psagml.PsaGmlPlus(steps=6, **SWARM), {}),
    "psa-gml-plus-noma": (psagml.PsaGmlPlus(steps=6, **SWARM), {"system": "noma"}),
    "structured-adam": (psagml.StructuredAdam(starts=4, steps=6), {}),
    "structured": (STRUCTURED, {"channel": "rician", "direct_link": True}),
    "structured-lstm": (
        psagml.Structured(starts=4, steps=6, weights=psagml.load_method("structured-lstm").weights),
        {},
    ),
    "structured-max-min": (STRUCTURED, {"objective": "max-min"}),
    "structured-min-rates": (STRUCTURED, {"min_rates": 0.5}),
    "structured-power": (STRUCTURED, {"objective": "power", "min_rates": 0.5}),
    "structured-energy": (STRUCTURED, {"objective": "energy", "circuit_power": 1.0, "surface": "ts"}),
    "structured-bits": (STRUCTURED, {"surface": "ms", "bits": 2}),
    "structured-antennas": (STRUCTURED, {"user_antennas": 2, "surface": "coupled"}),
    "structured-csi-error": (STRUCTURED, {"csi_error": 0.05}),
    "general-bounds": (GENERAL, {"at_most": {"antenna_power": 4.0}, "objective": "fair"}),
    "general-free-share": (GENERAL, {"surface": "ts", "time_share": "free", "objective": "max-min"}),
    "general-bits": (GENERAL, {"bits": 2}),
    "general-antennas": (GENERAL, {"user_antennas": 2, "csi_error": 0.05}),
    "noma": (GENERAL, {"system": "noma", "objective": "max-min"}),
    "rsma": (GENERAL, {"system": "rsma", "csi_error": 0.05}),
    "oma": (GENERAL, {"system": "oma"}),
    "secrecy": (GENERAL, {"system": "secrecy", **LISTENERS}),
    "extra-beams": (GENERAL, {"system": "extra-beams", "objective": "sensing", **LISTENERS}),
    "active": (GENERAL, {"system": psagml.Active(0.1), "at_most": {"gain": 4.0}}),
    "own-system": (GENERAL, {"system": PowerSplitting(), "at_least": {"harvested": 0.1}}),
}


def result_of(name):
    """The value, the rates and the beams' powers that this case's search ends with."""
    method, settings = CASES[name]
    scenario = psagml.Scenario(elements=6, antennas=3, users_t=2, users_r=1, **settings)
    with warnings.catch_warnings(action="ignore"):
        found = psagml.solve(jax.random.key(1), psagml.sample(jax.random.key(0), scenario), method)
    return np.concatenate([[found.value], found.rates, (np.abs(found.W) ** 2).sum(0)]).tolist()


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    stored = json.loads(STORED.read_text()) if STORED.exists() else {}
    stored |= {name: result_of(name) for name in sys.argv[1:] or CASES}
    lines = [f"{json.dumps(name)}: {json.dumps(numbers)}" for name, numbers in stored.items()]
    STORED.write_text("{\n" + ",\n".join(lines) + "\n}\n")
