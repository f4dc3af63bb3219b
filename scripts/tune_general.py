"""Tune the constants of the method `general` by evolution strategies, and print them.

Usage: python scripts/tune_general.py [GENERATIONS]

It runs a short search, whose result shows its constants most, on fresh channels of a seed that nothing is scored on.
"""

import dataclasses
import sys
from typing import Any

import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree

import psagml
from psagml.methods.general.coordinates import Coordinates
from psagml.methods.general.search import search
from psagml.methods.general.stages import opening_stages
from psagml.methods.general.tuning import TUNING, Tuning
from psagml.model.precision import prepare_problem
from psagml.optim.evolution import evolve
from psagml.scoring.scores import score_design
from psagml.systems.typical import CASES

SEED, PAIRS, STARTS, STEPS = 7001, 24, 16, 50
KINDS = ("limits", "sensing", "secrecy", "active", "noma", "rsma")
TUNED = ("strides", "scatter", "variation", "scouting", "refining", "finishing", "following", "diversity")
OUTAGE = 0.1  # what a missed bound costs, as a share of the value
FIRST, _unravel = ravel_pytree([{name: getattr(TUNING, name) for name in TUNED}, [1 - beta for beta in TUNING.decays]])


def tuning_at(logs: jax.Array) -> Tuning:
    fields, forgetting = _unravel(FIRST * jnp.exp(logs))
    return dataclasses.replace(TUNING, decays=tuple(1 - jnp.minimum(x, 1) for x in forgetting), **fields)


def trial(key: jax.Array, logs: jax.Array) -> jax.Array:
    tuning, total = tuning_at(logs), 0.0
    for kind, own in zip(KINDS, jax.random.split(key, len(KINDS)), strict=True):
        problem = prepare_problem(psagml.sample(own, CASES[kind]))
        stages = opening_stages(tuning, STARTS, STEPS)
        found = score_design(problem, *search(key, Coordinates(problem, tuning), tuning.adam(), stages).design.parts)
        total += jnp.log(found.value) - OUTAGE * ~found.feasible
    return total


def rounded(tree: Any) -> Any:
    return jax.tree.map(lambda leaf: float(f"{leaf:.2g}"), tree)


if __name__ == "__main__":
    generations, zeros = int(sys.argv[1]) if sys.argv[1:] else 60, jnp.zeros_like(FIRST)
    best = tuning_at(
        evolve(
            jax.random.key(SEED), trial, zeros, spread=zeros + 0.25, generations=generations, pairs=PAIRS, step_size=0.5
        )
    )
    for name in (*TUNED, "decays"):
        print(name, rounded(getattr(best, name)))
