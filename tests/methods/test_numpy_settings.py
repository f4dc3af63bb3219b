"""NumPy's float64 as a setting must not widen a search that runs in single precision under x64."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import oracle
import pytest
from oracle import KEY

import psagml
from psagml.methods.paper.ablation import FollowingAdam
from psagml.methods.registry import METHODS


def in_numpy(value):
    if isinstance(value, tuple):
        return tuple(map(in_numpy, value))
    return np.asarray(value)[()] if isinstance(value, int | float) else value


@pytest.mark.parametrize(
    ("method", "asked"),
    [
        *((kind(), {}) for kind in (*METHODS.values(), FollowingAdam)),
        (psagml.PsaGmlPlus(), {"objective": "fair"}),
        (psagml.load_method("psa-gml-plus"), {"objective": "fair"}),
        (psagml.load_method("structured-lstm"), {}),
        (psagml.Structured(), {"surface": psagml.Surface("ts", 1, np.float64(0.3)), "csi_error": np.float64(0.1)}),
        (psagml.Structured(), {"objective": "energy", "circuit_power": np.float64(1), "min_rates": np.float64(0.1)}),
        (psagml.Wmmse(), {"users_t": 2, "user_antennas": 2}),
    ],
    ids=lambda value: getattr(value, "name", None) or "-".join(value),
)
def test_every_method_stays_in_single_precision(method, asked, float64):
    settings = {field.name: in_numpy(getattr(method, field.name)) for field in dataclasses.fields(method)}
    problem = oracle.problem(**asked)
    channels = {name: getattr(problem, name).astype(np.complex64) for name in ("G", "H_t", "H_r")}
    problem = dataclasses.replace(problem, **channels)
    found = jax.eval_shape(lambda: psagml.solve(KEY, problem, type(method)(**settings), history=True))
    assert (found.W.dtype, found.v_t.dtype, found.history.dtype) == (np.complex64, np.complex64, np.float32)


@pytest.mark.parametrize("step_size", [np.float64(0.1), np.array(0.1)], ids=["scalar", "array"])
def test_so_does_the_lstm_optimizer(step_size, float64):
    optimizer, point = psagml.lstm_optimizer(np.int64(5), step_size), [jnp.ones(2, "complex64"), jnp.ones(2, "float32")]
    state = optimizer.init(point)
    moves, after = jax.eval_shape(optimizer.update, point, state, point)
    assert [move.dtype for move in moves] == [np.complex64, np.float32]
    assert {leaf.dtype for leaf in jax.tree.leaves(after)} == {np.dtype(np.float32)}
