"""Scoring a batch of designs that were made elsewhere."""

import dataclasses

import jax
import numpy as np
from jaxtyping import PRNGKeyArray

from psagml.methods.registry import score
from psagml.model import validation
from psagml.model.problem import Problem, Solution
from psagml.runner.chunks import chunk_size


@jax.jit
@jax.vmap
def _score(key: PRNGKeyArray, problem: Problem, design: tuple[np.ndarray, ...]) -> Solution:
    return score(key, problem, *design)


def score_designs(key: PRNGKeyArray, problems: Problem, W: np.ndarray, v_t: np.ndarray, v_r: np.ndarray) -> Solution:
    """In float64, since a design from elsewhere may have deeper nulls than float32 can show."""
    size, parts = chunk_size(problems, len(W)), []
    with jax.enable_x64(True):
        for start in range(0, len(W), size):
            indices = np.arange(start, min(start + size, len(W)))
            keys = jax.vmap(jax.random.fold_in, (None, 0))(key, indices)
            chunk = validation.take(problems, indices)
            chunk = dataclasses.replace(chunk, G=chunk.G.astype(complex))
            parts.append(jax.device_get(_score(keys, chunk, (W[indices], v_t[indices], v_r[indices]))))
    return jax.tree.map(lambda *leaves: np.concatenate(leaves), *parts)
