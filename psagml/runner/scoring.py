"""Scoring a batch of designs that were made elsewhere."""

import dataclasses

import jax
import numpy as np
from jaxtyping import PRNGKeyArray, Shaped

from psagml.aliases import Variables
from psagml.model.problem import Problem
from psagml.model.solution import Solution
from psagml.runner.sources import for_device
from psagml.runner.work import chunk_size
from psagml.scoring import validation
from psagml.scoring.channel_error import under_error
from psagml.scoring.scores import evaluate_batch

_expected_wsrs = jax.jit(jax.vmap(under_error))


def score_designs(
    key: PRNGKeyArray,
    problems: Problem,
    W: Shaped[np.ndarray, "B ..."],
    v_t: Shaped[np.ndarray, "B ..."],
    v_r: Shaped[np.ndarray, "B ..."],
    variables: Variables | None = None,
) -> Solution:
    """The designs with their scores, in float64, since they may have deeper nulls than float32 can show.

    Under a channel error, the key draws the errors as it does in `solve_many`.
    """
    problems = validation.validate(problems)
    size = chunk_size(problems, len(W))
    parts = []
    for start in range(0, len(W), size):
        indices = np.arange(start, min(start + size, len(W)))
        chunk = validation.take(problems, indices)
        design = W[indices], v_t[indices], v_r[indices], {name: x[indices] for name, x in (variables or {}).items()}
        part = evaluate_batch(chunk, *design)
        if problems.csi_error:
            with jax.enable_x64(True):
                keys = jax.vmap(jax.random.fold_in, (None, 0))(key, indices)
                in_float64 = for_device(dataclasses.replace(chunk, G=chunk.G.astype(complex)))
                part = dataclasses.replace(part, expected_wsr=np.asarray(_expected_wsrs(keys, in_float64, *design)))
        parts.append(part)
    return jax.tree.map(lambda *leaves: np.concatenate(leaves), *parts)
