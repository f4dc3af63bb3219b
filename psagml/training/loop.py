"""Meta-training a learned method, with validation on held-out channels."""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeVar

import jax
import numpy as np
import optax
from jaxtyping import PRNGKeyArray

from psagml.backend.identity import key_words
from psagml.backend.meshes import apart_from_the_mesh
from psagml.channels.scenario import Scenario
from psagml.errors import InputError, as_python_scalar, require_count, require_positive
from psagml.files.formats.atomic import PathLike, check_writable
from psagml.files.weights import Weights
from psagml.methods.base import Learned
from psagml.methods.registry import METHODS, check_key, name_of, resolve, save_method
from psagml.model.problem import Problem
from psagml.runner.progress import Arrays, Progress
from psagml.training.data import TrainingData
from psagml.training.mixture import Mixture
from psagml.training.state import Form, Standing, find_run, restored, resumable, stored
from psagml.training.steps import initial_state, split_pools, training_steps, validator

Trainee = TypeVar("Trainee", bound=Learned)
Data = Scenario | Problem | Callable[..., Problem]
META_STEPS, BATCH_SIZE, SCENARIO_REALIZATIONS = 3000, 16, 1024
VALIDATIONS = 12
_STEPS_PER_CALL = 25


class Report(NamedTuple):
    """Where a training run stands. The figures are those of the latest validation."""

    step: int
    validated: bool  # whether that validation was at this step
    wsr: float  # the mean on the held-out channels; of the objective's value, if that is not the WSR
    gain: float  # over the initial weights, averaged over the data sets
    best_step: int


@apart_from_the_mesh
def train(
    key: PRNGKeyArray,
    method: Trainee | str,
    scenario_or_problems: Data | Sequence[Data] | Mixture,
    *,
    meta_steps: int = META_STEPS,
    batch_size: int = BATCH_SIZE,
    learning_rate: float | None = None,
    realizations: int = SCENARIO_REALIZATIONS,
    report: Callable[[Report], None] | None = None,
    out: PathLike | None = None,
    progress_dir: PathLike | None = None,
) -> Trainee:
    """Meta-train a method's update rule, and return it with the weights that did best on held-out channels.

    Args:
        key: A JAX random key. The channels drawn from it are not those that `solve_many` draws from it.
        method: `PsaGml`, `PsaGmlPlus`, `RefineOnly` or `Structured`. It starts from its `weights` if it has any,
            else untrained. `PsaGmlPlus` trains on any system, objective and bounds, and the others on the plain WSR.
        scenario_or_problems: A scenario, a function `(key) -> Problem`, a batch of problems, or a list of them to
            train on together. A fifth of each, up to 64 channels, is held out; at most 4096 others are used, fewer
            if they are large.
        meta_steps: Updates of the weights. With 0 the result is the untrained method.
        batch_size: Episodes from each data set in an update.
        learning_rate: Adam's first rate, which decays along a cosine. The default depends on the method.
        realizations: Channels to draw from each scenario or function.
        report: Called as training goes on, with the step and the held-out WSR.
        out: A file to save the result in, as `save_method` does. If that fails, the progress is kept.
        progress_dir: A folder in which the same call, if interrupted, finds its place again. With `out`, it is
            that name plus `.progress` unless given. Nothing is kept for a function or a subclass of your own.
    """
    check_key(key)
    trainee: Any = resolve(method)
    if not isinstance(trainee, Learned):
        trainable = ", ".join(name for name, kind in METHODS.items() if issubclass(kind, Learned))
        raise InputError(f"{name_of(trainee)} has nothing to train; choose from {trainable}")
    meta_steps, batch_size, learning_rate, realizations = map(
        as_python_scalar, (meta_steps, batch_size, learning_rate, realizations)
    )
    require_count("meta_steps", meta_steps, 0)
    require_count("batch_size", batch_size)
    if learning_rate is not None:
        require_positive("learning_rate", learning_rate)
    if out is not None:
        check_writable(out)
        progress_dir = progress_dir or f"{out}.progress"
    data_key, split_key, init_key, *run_keys = jax.random.split(key, 5)
    data = TrainingData(data_key, scenario_or_problems, realizations)
    trainee = trainee.trainee(init_key, [source.first for source in data.sources])
    data.check(trainee)

    def form_of(method: Learned) -> Form:
        first = jax.device_get(method.init_params(init_key)) if trainee.weights is None else trainee.weights.params
        record = {"key": key_words(key), "meta_steps": meta_steps, "batch_size": batch_size}
        rate = learning_rate or method.learning_rate
        return Form(method, first, trainee.weights is None, record | {"learning_rate": rate})

    with Progress(progress_dir if data.identified(trainee) else None) as progress:
        methods = [trainee] if progress.folder is None else resumable(trainee)
        form, run, saved = find_run(key, [form_of(one) for one in methods], data, progress)
        least = min(256, max(meta_steps, 1) * batch_size)
        split_keys = jax.random.split(split_key, len(data.sources))
        splits = [
            split_pools(part, form.method, one, least) for part, one in zip(split_keys, data.sources, strict=True)
        ]
        keep = functools.partial(progress.save, run, "state")
        params, figures = _run(run_keys, form, splits, saved, keep, report or (lambda _: None))
        record = form.record | {"data": data.recipe()} | data.demands() | figures
        weights = Weights(form.method.network, params, record)
        trained: Any = dataclasses.replace(form.method, weights=weights)
        if out is not None:
            save_method(out, trained)
    return trained


def _run(
    keys: Sequence[PRNGKeyArray],
    form: Form,
    splits: list[tuple[Any, Any]],
    saved: Arrays | None,
    keep: Callable[[Arrays], None],
    tell: Callable[[Report], None],
) -> tuple[Any, dict[str, Any]]:
    """The parameters that did best, with their figures."""
    (begin_key, steps_key), task = keys, form.method.task()
    meta_steps, batch_size, learning_rate = (
        form.record[name] for name in ("meta_steps", "batch_size", "learning_rate")
    )
    pools, validate = [split[0] for split in splits], validator(task, [split[1] for split in splits])
    optimizer = optax.adam(optax.cosine_decay_schedule(learning_rate, max(meta_steps, 1), 0.02))
    advance, initial = training_steps(task, optimizer, batch_size), validate(form.first)

    def validated(params: Any, step: int, best_step: int) -> Report:
        values = initial if params is form.first else validate(params)
        # Relative gains, so that the data set with the highest rates does not decide alone.
        gain = float(np.mean((values - initial) / np.maximum(np.abs(initial), 1e-30)))
        return Report(step, True, float(values.mean()), gain, best_step)

    fresh = Standing(initial_state(begin_key, task, optimizer, form.first, pools, batch_size), form.first, 0, 0)
    state, best_params, step, best_step = (saved and restored(saved, fresh)) or fresh
    # Measured again, so that what follows is compared with figures of this code and this processor.
    best, latest = validated(best_params, best_step, best_step), validated(state.params, step, best_step)
    interval = -(-meta_steps // VALIDATIONS)
    tell(latest)
    while latest.step < meta_steps:
        due = min((latest.step // interval + 1) * interval, meta_steps)
        step = min(latest.step + _STEPS_PER_CALL, due)
        # Through the host, so that every call has the same layout and none compiles anew.
        state = jax.device_get(advance(jax.device_get(state), pools, steps_key, latest.step, step))
        latest = latest._replace(step=step, validated=False)
        if step == due:
            latest = validated(state.params, step, best.step)
            if latest.gain > best.gain:
                latest = best = latest._replace(best_step=step)
                best_params = state.params
            keep(stored(Standing(state, best_params, step, best.step)))
        tell(latest)
    return best_params, {
        "best_step": best.step,
        "held_out_wsr": best.wsr,
        "initial_held_out_wsr": float(initial.mean()),
    }
