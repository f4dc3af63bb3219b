"""Where a training run stands: its stored form, and how it is found again."""

import dataclasses
import warnings
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import PRNGKeyArray

from psagml.backend.identity import fingerprint
from psagml.files import compat
from psagml.files.weights import Weights
from psagml.methods.base import Learned, shipped_weights
from psagml.methods.registry import settings_of
from psagml.runner.progress import Arrays, Progress
from psagml.training.data import TrainingData
from psagml.training.steps import State


class Standing(NamedTuple):
    state: State
    best_params: Any
    step: int
    best_step: int


def stored(standing: Standing) -> Arrays:
    """Each array under its path, such as `state.params.surface.bias`."""
    leaves = jax.tree.leaves_with_path(standing)
    return {jax.tree_util.keystr(path, simple=True, separator="."): np.asarray(leaf) for path, leaf in leaves}


def restored(saved: Arrays, fresh: Standing) -> Standing | None:
    """The saved standing, or None if its parameters do not fit. Episodes that no longer fit begin afresh."""
    arrays = stored(fresh)
    saved = compat.training_state(saved, list(arrays))

    def fit(names: set[str]) -> bool:
        return all(name in saved and saved[name].shape == arrays[name].shape for name in names)

    episodes = {name for name in arrays if name.startswith("state.episodes.")}
    if not fit(set(arrays) - episodes):
        return None
    afresh = set() if set(saved) == set(arrays) and fit(episodes) else episodes
    leaves = [array if name in afresh else saved[name].astype(array.dtype) for name, array in arrays.items()]
    standing = jax.tree.unflatten(jax.tree.structure(fresh), leaves)
    return standing._replace(step=int(standing.step), best_step=int(standing.best_step))


class Form(NamedTuple):
    """A method as it is to be trained."""

    method: Learned
    first: Any  # the initial parameters
    untrained: bool  # whether those were drawn from the key
    record: dict[str, Any]  # the settings of training


def _fingerprints(key: PRNGKeyArray, form: Form, data: TrainingData) -> list[str]:
    """The run's fingerprint, and then the one of format 1."""
    untrained = {"weights": jax.tree.map(np.shape, form.first)} if form.untrained else {}
    work = form.record | {"method": form.method.name, "data": data.recipe()}
    work["settings"] = settings_of(form.method) | untrained
    former = compat.format_1_training(work, data.contents(), Weights(form.method.network, form.first).digest)
    return [fingerprint(key, work), fingerprint(key, former)]


def resumable(method: Learned) -> list[Learned]:
    """The method, and then any other network with which an older format began the same training."""
    former = compat.FORMAT_1_NETWORKS.get(method.name) if method.weights is None else None
    return [method] + ([dataclasses.replace(method, weights=shipped_weights(former))] if former else [])


def find_run(
    key: PRNGKeyArray, forms: list[Form], data: TrainingData, progress: Progress
) -> tuple[Form, str, Arrays | None]:
    """The first form that has an unfinished run, or else the first of all, with its fingerprint and what is saved."""
    if progress.folder is None:
        return forms[0], "", None
    runs = [_fingerprints(key, form, data) for form in forms]
    for form, names in zip(forms, runs, strict=True):
        if (saved := progress.load(names, "state")) is not None:
            return form, names[0], saved
    if any(progress.folder.glob("*/state.npz")):
        warnings.warn(
            f"starting afresh: the training in {progress.folder} has other settings or is damaged, or your own code "
            "in it counts as changed, as it does after some upgrades of psagml or JAX. Its files are kept. "
            + compat.renaming_advice(runs[-1][1]),
            stacklevel=1,
        )
    return forms[0], runs[0][0], None
