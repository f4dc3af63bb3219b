"""Meta-training a learned method, with validation on held-out channels."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeVar

import jax
import numpy as np
import optax
from jaxtyping import PRNGKeyArray

from psagml.errors import InputError, require_count, require_positive
from psagml.files.atomic import PathLike, check_writable
from psagml.files.weights import Weights
from psagml.methods.base import Learned
from psagml.methods.registry import check_key, is_built_in, name_of, resolve, save_method, settings_of
from psagml.model.problem import Problem
from psagml.model.scenario import Scenario
from psagml.runner.identity import fingerprint, key_words
from psagml.runner.progress import Progress
from psagml.runner.sources import Generated, Source, Stored
from psagml.runner.training_steps import initial_state, split_pools, training_steps, validator

Trainee = TypeVar("Trainee", bound=Learned)
META_STEPS, BATCH_SIZE, SCENARIO_REALIZATIONS = 3000, 16, 1024
VALIDATIONS = 12
_STEPS_PER_CALL = 25


class Report(NamedTuple):
    """Where a training run stands. The figures are those of the latest validation."""

    step: int
    validated: bool  # whether that validation was at this step
    wsr: float  # the mean on the held-out channels
    gain: float  # over the initial weights, averaged over the data sets
    best_step: int


def _sources(key: PRNGKeyArray, data: Any, realizations: int) -> list[Source]:
    parts = list(data) if isinstance(data, list | tuple) else [data]
    if not parts:
        raise InputError("there is nothing to train on")
    keys = jax.random.split(key, len(parts))
    return [
        Generated(part_key, part, realizations) if isinstance(part, Scenario) else Stored(part)
        for part_key, part in zip(keys, parts, strict=True)
    ]


def train(
    key: PRNGKeyArray,
    method: Trainee | str,
    scenario_or_problems: Scenario | Problem | Sequence[Scenario | Problem],
    *,
    meta_steps: int = META_STEPS,
    batch_size: int = BATCH_SIZE,
    learning_rate: float | None = None,
    realizations: int = SCENARIO_REALIZATIONS,
    report: Callable[[Report], None] | None = None,
    out: PathLike | None = None,
    progress_dir: PathLike | None = None,
) -> Trainee:
    """Meta-train a method's LSTMs, and return it with the weights that did best on held-out channels.

    Args:
        key: A JAX random key. The channels drawn from it are not those that `solve_many` draws from it.
        method: `PsaGml`, `RefineOnly` or `Structured`. It starts from its `weights` if it has any, else untrained.
        scenario_or_problems: A scenario, a batch of problems, or a list of them to train on together.
            A fifth of each, up to 64 channels, is held out; at most 4096 others are used, fewer if they are large.
        meta_steps: Updates of the weights. With 0 the result is the untrained method.
        batch_size: Episodes from each data set in an update.
        learning_rate: Adam's first rate, which decays along a cosine. The default depends on the method.
        realizations: Channels to draw from each scenario.
        report: Called as training goes on, with the step and the held-out WSR.
        out: A file to save the result in, as `save_method` does. If that fails, the progress is kept.
        progress_dir: A folder in which the same call, if interrupted, finds its place again. With `out`, it is
            that name plus `.progress` unless given.
    """
    check_key(key)
    trainee: Any = resolve(method)
    if not isinstance(trainee, Learned):
        raise InputError(f"{name_of(trainee)} has nothing to train; choose from psa-gml, refine-only, structured")
    require_count("meta_steps", meta_steps, 0)
    require_count("batch_size", batch_size)
    learning_rate = trainee.learning_rate if learning_rate is None else learning_rate
    require_positive("learning_rate", learning_rate)
    if out is not None:
        check_writable(out)
        progress_dir = progress_dir or f"{out}.progress"
    data_key, split_key, init_key, begin_key, steps_key = jax.random.split(key, 5)
    sources = _sources(data_key, scenario_or_problems, realizations)
    for source in sources:
        trainee.check(source.first)

    least = min(256, max(meta_steps, 1) * batch_size)
    split_keys = jax.random.split(split_key, len(sources))
    splits = [split_pools(part, trainee, source, least) for part, source in zip(split_keys, sources, strict=True)]
    pools, held_out = [split[0] for split in splits], [split[1] for split in splits]
    task, validate = trainee.task(), validator(trainee.task(), held_out)
    optimizer = optax.adam(optax.cosine_decay_schedule(learning_rate, max(meta_steps, 1), 0.02))
    first = jax.device_get(trainee.init_params(init_key)) if trainee.weights is None else trainee.weights.params
    state = initial_state(begin_key, task, optimizer, first, pools, batch_size)
    advance, initial = training_steps(task, optimizer, batch_size), validate(first)

    record = {"key": key_words(key), "meta_steps": meta_steps, "batch_size": batch_size, "learning_rate": learning_rate}
    record["data"] = [source.identity | {"realizations": source.count} for source in sources]
    settings = settings_of(dataclasses.replace(trainee, weights=Weights(trainee.network, first)))
    run = fingerprint(key, record | {"method": trainee.name, "settings": settings})
    latest = best = Report(0, True, float(initial.mean()), 0.0, 0)
    best_params, interval = first, -(-meta_steps // VALIDATIONS)
    tell = report or (lambda _: None)

    with Progress(progress_dir if is_built_in(trainee) else None) as progress:
        if (saved := progress.load(run, "state")) is not None:
            layout = jax.tree.structure((state, best_params, latest, best))
            state, best_params, *reports = jax.tree.unflatten(layout, [saved[str(n)] for n in range(len(saved))])
            latest, best = jax.tree.map(lambda value: value.item(), reports)
        tell(latest)
        while latest.step < meta_steps:
            due = min((latest.step // interval + 1) * interval, meta_steps)
            step = min(latest.step + _STEPS_PER_CALL, due)
            # Through the host, so that every call has the same layout and none compiles anew.
            state = jax.device_get(advance(jax.device_get(state), pools, steps_key, latest.step, step))
            latest = latest._replace(step=step, validated=step == due)
            if latest.validated:
                values = validate(state.params)
                # Relative gains, so that the data set with the highest rates does not decide alone.
                gain = float(np.mean((values - initial) / np.maximum(initial, 1e-30)))
                latest = latest._replace(wsr=float(values.mean()), gain=gain)
                if gain > best.gain:
                    latest = best = latest._replace(best_step=step)
                    best_params = state.params
                leaves = jax.tree.leaves((state, best_params, latest, best))
                progress.save(run, "state", {str(n): np.asarray(leaf) for n, leaf in enumerate(leaves)})
            tell(latest)

        record |= {"best_step": best.step, "held_out_wsr": best.wsr, "initial_held_out_wsr": float(initial.mean())}
        trained: Any = dataclasses.replace(trainee, weights=Weights(trainee.network, best_params, record))
        if out is not None:
            save_method(out, trained)
    return trained
