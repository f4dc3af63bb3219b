"""Meta-training a learned method, with validation on held-out channels."""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import NamedTuple, TypeVar, cast

import jax
import numpy as np
import optax
from jaxtyping import PRNGKeyArray

from psagml.aliases import PyTree
from psagml.backend.devices import ceil_div
from psagml.backend.identity import key_words
from psagml.backend.meshes import apart_from_the_mesh
from psagml.errors import InputError, as_python_scalar, require_count, require_positive
from psagml.files.formats.atomic import PathLike, check_writable
from psagml.methods.base import Learned, Solver
from psagml.methods.registry import METHODS, check_key, is_learned, name_of, resolve, save_method
from psagml.runner.progress import Arrays, Progress
from psagml.training.data import DataSet, TrainingData
from psagml.training.mixture import Mixture
from psagml.training.state import (
    PIECE,
    Checkpoint,
    Settings,
    Setup,
    find_run,
    restored,
    stored,
    warn_if_other_training,
    with_former_networks,
)
from psagml.training.steps import Pools, initial_state, split_pools, training_steps, validator

Trainee = TypeVar("Trainee", bound=Learned)

META_STEPS = 3000
BATCH_SIZE = 16
SCENARIO_REALIZATIONS = 1024
VALIDATIONS = 12  # in a run. Its state is saved at each
_STEPS_PER_CALL = 25  # of the compiled loop. Between calls, progress is reported and Ctrl-C gets through
_LEAST_STARTS = 256  # in a pool, unless the whole run draws fewer
_LAST_RATE_SHARE = 0.02  # of the first learning rate
_TINY = 1e-30  # against 0 / 0


class Report(NamedTuple):
    """Where a training run stands. The figures are those of the latest validation."""

    step: int
    validated: bool  # whether that validation was at this step
    wsr: float  # the mean on the held-out channels; of the objective's value, if that is not the WSR
    gain: float  # relative to the initial weights, averaged over the data sets
    best_step: int


@apart_from_the_mesh
def train(
    key: PRNGKeyArray,
    method: Trainee | str,
    scenario_or_problems: DataSet | Sequence[DataSet] | Mixture,
    *,
    meta_steps: int = META_STEPS,
    batch_size: int = BATCH_SIZE,
    learning_rate: float | None = None,
    realizations: int = SCENARIO_REALIZATIONS,
    report: Callable[[Report], None] | None = None,
    out: PathLike | None = None,
    progress_dir: PathLike | None = None,
) -> Trainee:
    """Meta-train a method's update rule, on the loss of equation (31) of the PSA-GML paper.

    Args:
        key: A JAX random key. The channels drawn from it are not those that `solve_many` draws from it.
        method: `PsaGml`, `PsaGmlPlus`, `RefineOnly` or `Structured`, or `General` with a `LearnedRule`. It starts from
            its `weights` if it has any, else untrained. `PsaGmlPlus` and `General` train on any system, objective and
            bounds, and the others on the plain WSR.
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
            that name plus `.progress` unless given. Nothing is kept for a channel function or a subclass of your own.

    Returns:
        The method, with the weights that did best on the held-out channels. Its `weights.training` holds the
        settings of the run and its figures.

    Example:
        >>> import jax, psagml
        >>> method = psagml.PsaGmlPlus(particles=2, iterations=1, steps=8)
        >>> scenario = psagml.Scenario(elements=4, antennas=4, channel="rayleigh")
        >>> trained = psagml.train(jax.random.key(0), method, scenario, meta_steps=12, batch_size=2, realizations=20)
        >>> figures = trained.weights.training
        >>> figures["held_out_wsr"] > figures["initial_held_out_wsr"]
        True
    """
    check_key(key)
    given = _trainable(resolve(method))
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

    data_key, split_key, init_key, begin_key, steps_key = jax.random.split(key, 5)
    data = TrainingData(data_key, scenario_or_problems, realizations)
    trainee = given.trainee(init_key, [source.first for source in data.sources])
    data.check(trainee)
    if data.user_code(trainee) is None and progress_dir is not None:  # what cannot be identified is not kept
        warn_if_other_training(Path(progress_dir))
        progress_dir = None

    def setup_of(method: Learned) -> Setup:
        params = method.learner().init_params(init_key) if trainee.weights is None else trainee.params
        settings = Settings(key_words(key), meta_steps, batch_size, learning_rate or method.learning_rate)
        return Setup(method, jax.device_get(params), given.weights is None, settings)

    with Progress(progress_dir) as progress:
        methods = [trainee] if progress.folder is None else with_former_networks(trainee)
        setup, fingerprint, saved = find_run(key, [setup_of(one) for one in methods], data, progress)
        learner = setup.method.learner()
        least_starts = min(_LEAST_STARTS, max(meta_steps, 1) * batch_size)
        pools = []
        for pool_key, source in zip(jax.random.split(split_key, len(data.sources)), data.sources, strict=True):
            pools.append(split_pools(pool_key, learner, source, least_starts))
        save = functools.partial(progress.save, fingerprint, PIECE)
        params, figures = _run(begin_key, steps_key, setup, pools, saved, save, report or (lambda _: None))
        weights = learner.as_weights(params, setup.settings._asdict() | data.record() | figures)
        trained = dataclasses.replace(setup.method, weights=weights)
        if out is not None:
            save_method(out, trained)
    return cast(Trainee, trained)


def _trainable(method: Solver) -> Learned:
    """The method itself. It raises `InputError` if the method has no learned rule."""
    if is_learned(method):
        return method
    names = ", ".join(name for name, kind in METHODS.items() if is_learned(kind()))
    raise InputError(f"{name_of(method)} has nothing to train; choose from {names}, or give General a LearnedRule")


def _run(
    begin_key: PRNGKeyArray,
    steps_key: PRNGKeyArray,
    setup: Setup,
    pools: list[Pools],
    saved: Arrays | None,
    save: Callable[[Arrays], None],
    report: Callable[[Report], None],
) -> tuple[PyTree, dict[str, float]]:
    """Take the meta-steps that are left, and return the parameters that did best, with their figures."""
    task = setup.method.learner().task()
    _, meta_steps, batch_size, learning_rate = setup.settings
    optimizer = optax.adam(optax.cosine_decay_schedule(learning_rate, max(meta_steps, 1), _LAST_RATE_SHARE))
    training_pools = [pool.training for pool in pools]
    take_steps = training_steps(task, optimizer, batch_size)
    held_out_means = validator(task, [pool.held_out for pool in pools])
    initial_means = held_out_means(setup.first_params)

    def validate(params: PyTree, step: int, best_step: int) -> Report:
        means = initial_means if params is setup.first_params else held_out_means(params)
        # The gains are relative, so that the data set with the highest rates does not decide alone.
        gain = np.mean((means - initial_means) / np.maximum(np.abs(initial_means), _TINY))
        return Report(step, True, float(means.mean()), float(gain), best_step)

    state = initial_state(begin_key, task, optimizer, setup.first_params, training_pools, batch_size)
    checkpoint = Checkpoint(state, setup.first_params, step=0, best_step=0)
    if saved is not None:
        checkpoint = restored(saved, checkpoint) or checkpoint
    state, best_params = checkpoint.state, checkpoint.best_params
    # Both are measured again, so that what follows is compared with figures of this code and this processor.
    best = validate(best_params, checkpoint.best_step, checkpoint.best_step)
    latest = validate(state.params, checkpoint.step, checkpoint.best_step)
    report(latest)

    interval = ceil_div(meta_steps, VALIDATIONS)
    while latest.step < meta_steps:
        next_validation = min((latest.step // interval + 1) * interval, meta_steps)
        step = min(latest.step + _STEPS_PER_CALL, next_validation)
        # The state passes through the host, so that every call has the same layout and none compiles anew.
        state = jax.device_get(take_steps(jax.device_get(state), training_pools, steps_key, latest.step, step))
        if step < next_validation:
            latest = latest._replace(step=step, validated=False)
        else:
            latest = validate(state.params, step, best.step)
            if latest.gain > best.gain:
                latest = latest._replace(best_step=step)
                best, best_params = latest, state.params
            save(stored(Checkpoint(state, best_params, step, best.step)))
        report(latest)
    figures = {"best_step": best.step, "held_out_wsr": best.wsr, "initial_held_out_wsr": float(initial_means.mean())}
    return best_params, figures
