import dataclasses

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from jax.flatten_util import ravel_pytree
from oracle import KEY

import psagml
from psagml.optim import lstm, meta


@pytest.fixture(scope="module")
def params():
    rng = np.random.default_rng(0)
    shapes = jax.eval_shape(lstm.init_paper_lstm, KEY)
    return jax.tree.map(lambda leaf: 0.3 * rng.standard_normal(leaf.shape, np.float32), shapes)


def test_the_paper_rule_is_a_standard_lstm_on_the_sign_log_gradient(params):
    cell = {}
    for gate, rows in zip("ifgo", np.split(np.arange(128), 4), strict=True):
        cell[f"i{gate}"] = {"kernel": params["input_kernel"][rows].T}
        cell[f"h{gate}"] = {"kernel": params["hidden_kernel"][rows].T, "bias": params["bias"][rows, 0]}
    rule = lstm.paper_lstm(params, 0.05)
    state, memory = rule.init(jnp.zeros(5)), (jnp.zeros((5, 32)),) * 2
    for uphill in 20 * np.random.default_rng(1).standard_normal((3, 5), np.float32):
        step, state = jax.jit(rule.update)(-uphill, state)
        features = np.sign(uphill) * np.log(1 + np.abs(uphill))
        memory, hidden = jax.jit(nn.LSTMCell(32).apply)({"params": cell}, memory, features[:, None])
        np.testing.assert_allclose(
            step, 0.05 * (hidden @ params["readout"][0] + params["readout_bias"][0, 0]), atol=1e-6
        )


def test_the_meta_gradient_is_first_order_unless_asked(params):
    def objective(curvature, point):
        return -curvature * jnp.sum((point - 1) ** 2)

    start = jnp.array([0.0, 3.0])
    task = meta.AscentTask(
        objective=objective, build=lambda p, _: lstm.paper_lstm(p, 2.0), horizons=(3,), unroll=3, validation_steps=3
    )

    def plain_loss(params, detach):
        rule, point, values = task.build(params, 3), start, []
        state = rule.init(start)
        for _ in range(3):
            step, state = rule.update(detach(-jax.grad(objective, 1)(2.0, point)), state)
            point += step
            values.append(objective(2.0, point))
        return -sum(values) / 3

    episode = meta.Episode(2.0, start, task.build(params, 3).init(start), jnp.array(0), jnp.array(3))
    losses = (
        lambda params: task.meta_loss(params, episode)[0],
        lambda params: dataclasses.replace(task, second_order=True, unroll=5).meta_loss(params, episode)[0],
        lambda params: plain_loss(params, jax.lax.stop_gradient),
        lambda params: plain_loss(params, lambda gradient: gradient),
    )
    found, asked, first_order, second_order = (ravel_pytree(jax.jit(jax.grad(loss))(params))[0] for loss in losses)
    assert np.linalg.norm(found - first_order) < 1e-4 * np.linalg.norm(found)
    assert np.linalg.norm(found - second_order) > 1e-2 * np.linalg.norm(found)
    assert np.linalg.norm(asked - second_order) < 1e-4 * np.linalg.norm(asked)


def test_the_shipped_lstm_solves_least_squares_as_an_optax_optimizer():
    rng = np.random.default_rng(0)
    inputs, targets = rng.standard_normal((30, 4)), rng.standard_normal(30) + 1
    optimizer = optax.chain(optax.clip_by_global_norm(100.0), psagml.lstm_optimizer(100))

    @jax.jit
    def step(point, state):
        gradient = jax.grad(lambda p: jnp.mean((inputs @ p["slope"] + p["offset"] - targets) ** 2))(point)
        updates, state = optimizer.update(gradient, state, point)
        return optax.apply_updates(point, updates), state

    point = {"slope": jnp.zeros(4), "offset": jnp.zeros(())}
    state = optimizer.init(point)
    for _ in range(100):
        point, state = step(point, state)
    expected = np.linalg.lstsq(np.c_[inputs, np.ones(30)], targets)[0]
    np.testing.assert_allclose([*point["slope"], point["offset"]], expected, atol=5e-3)


def descend(start, loss, steps=100):
    optimizer = psagml.lstm_optimizer(steps)

    def step(carry, _):
        gradient = jax.tree.map(jnp.conj, jax.grad(loss)(carry[0]))
        updates, state = optimizer.update(gradient, carry[1], carry[0])
        assert jax.tree.map(jnp.result_type, updates) == jax.tree.map(jnp.result_type, start)
        return (optax.apply_updates(carry[0], updates), state), None

    return jax.lax.scan(step, (start, optimizer.init(start)), length=steps)[0][0]


@pytest.mark.parametrize(
    "types", [["complex64"], ["float16"], ["bfloat16"], ["float16", "complex64", "float32"]], ids="-".join
)
def test_the_optimizer_finds_the_minimum_in_every_type(types, request):
    if "float16" in types:
        request.getfixturevalue("float16")
    targets = [np.array([0.5 - 1j, 0.25j]) if "complex" in name else np.array([0.5, -0.75]) for name in types]

    def loss(point):
        return 300 * sum(jnp.sum(jnp.abs(x - target) ** 2) for x, target in zip(point, targets, strict=True))

    # More steps than bfloat16 can count, and gradients whose squares float16 cannot hold.
    for found, target in zip(descend([jnp.ones(2, name) for name in types], loss, 400), targets, strict=True):
        np.testing.assert_allclose(np.asarray(found).astype(complex), target, atol=0.01)


def test_the_optimizer_refuses_integers():
    with pytest.raises(psagml.InputError, match="floating-point parameters, not int32"):
        psagml.lstm_optimizer(10).init({"counts": jnp.arange(3)})


def test_the_derivative_through_the_optimizer_matches_finite_differences(float64):
    @jax.jit
    @jax.value_and_grad
    def reached(shift):
        return descend(jnp.array([1.0, -2.0]) + shift, lambda x: jnp.sum((x - shift**2) ** 4), 6).prod()

    np.testing.assert_allclose(reached(0.3)[1], (reached(0.3 + 1e-6)[0] - reached(0.3 - 1e-6)[0]) / 2e-6, 1e-6)
