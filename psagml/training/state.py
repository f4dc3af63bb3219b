"""Where a training run stands: its stored form, and how it is found again."""

import dataclasses
import warnings
from pathlib import Path
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import PRNGKeyArray

from psagml.aliases import AnyArray, PyTree
from psagml.backend.identity import fingerprint
from psagml.files import compat
from psagml.methods.base import Learned, shipped_weights
from psagml.methods.registry import has_own_rule, settings_of
from psagml.runner.progress import Arrays, Progress
from psagml.training.data import TrainingData
from psagml.training.steps import State

PIECE = "state"  # the name of the one piece that a training keeps in its progress folder


class Checkpoint(NamedTuple):
    """All that a run needs in order to carry on. These field names are keys of the stored state."""

    state: State
    best_params: PyTree
    step: int
    best_step: int


def _is_key(leaf: AnyArray) -> bool:
    return isinstance(leaf, jax.Array) and jax.dtypes.issubdtype(leaf.dtype, jax.dtypes.prng_key)


def stored(checkpoint: Checkpoint) -> Arrays:
    """Each array under its path, such as `state.params.surface.bias`. A random key is stored as its integers."""
    arrays = {}
    for path, leaf in jax.tree.leaves_with_path(checkpoint):
        name = jax.tree_util.keystr(path, simple=True, separator=".")
        arrays[name] = np.asarray(jax.random.key_data(leaf) if _is_key(leaf) else leaf)
    return arrays


def restored(saved: Arrays, fresh: Checkpoint) -> Checkpoint | None:
    """The saved checkpoint, or None if its parameters do not fit. Episodes that no longer fit begin afresh."""
    wanted = stored(fresh)
    saved = compat.training_state(saved, list(wanted))
    misfits = {name for name, array in wanted.items() if name not in saved or saved[name].shape != array.shape}
    of_episodes = {name for name in wanted if name.startswith("state.episodes.")}
    if misfits - of_episodes:
        return None
    keeps_episodes = not misfits and set(saved) == set(wanted)

    leaves = []
    for (name, array), fresh_leaf in zip(wanted.items(), jax.tree.leaves(fresh), strict=True):
        leaf: AnyArray = saved[name].astype(array.dtype) if keeps_episodes or name not in of_episodes else array
        if _is_key(fresh_leaf):
            leaf = jax.random.wrap_key_data(leaf, impl=jax.random.key_impl(fresh_leaf))
        leaves.append(leaf)
    checkpoint = jax.tree.unflatten(jax.tree.structure(fresh), leaves)
    return checkpoint._replace(step=int(checkpoint.step), best_step=int(checkpoint.best_step))


class Settings(NamedTuple):
    """The settings of a training, under the names that its fingerprint and its weights record."""

    key: list[int]
    meta_steps: int
    batch_size: int
    learning_rate: float


class Setup(NamedTuple):
    """A method as it is to be trained."""

    method: Learned
    first_params: PyTree
    is_untrained: bool  # whether those were drawn from the key
    settings: Settings


def _fingerprints(key: PRNGKeyArray, setup: Setup, data: TrainingData) -> list[str]:
    """The run's fingerprint, and then the one that earlier formats made from digests of computed numbers."""
    method_settings = settings_of(setup.method)
    if setup.is_untrained:  # the key decides them, but their last digits differ between processors
        method_settings["weights"] = jax.tree.map(np.shape, setup.first_params)
    work = setup.settings._asdict() | {"method": setup.method.name, "data": data.recipe(), "settings": method_settings}
    if has_own_rule(setup.method):
        work["own_code"] = data.user_code(setup.method)
    first_digest = setup.method.learner().as_weights(setup.first_params).digest
    return [fingerprint(key, work), fingerprint(key, compat.format_1_training(work, data.contents(), first_digest))]


def with_former_networks(method: Learned) -> list[Learned]:
    """The method, and then the same with any other network that an older format trained under its name."""
    if method.weights is not None or method.name not in compat.FORMAT_1_NETWORKS:
        return [method]
    return [method, dataclasses.replace(method, weights=shipped_weights(compat.FORMAT_1_NETWORKS[method.name]))]


class FoundRun(NamedTuple):
    """The setup with which to train, and the stored state from which it carries on, if there is one."""

    setup: Setup
    fingerprint: str  # under which to save
    saved: Arrays | None


def warn_if_other_training(folder: Path, remedy: str = "") -> None:
    """Warn that a run starts afresh, if the folder holds the state of another."""
    if any(folder.glob(f"*/{PIECE}.npz")):
        warnings.warn(
            f"starting afresh: the training in {folder} is damaged, or has other settings or other code of your own, "
            "so this one starts over. Your code also counts as changed if it cannot be identified, and after some "
            f"upgrades of psagml or JAX. The old files are kept. {remedy}".strip(),
            stacklevel=1,
        )


def find_run(key: PRNGKeyArray, setups: list[Setup], data: TrainingData, progress: Progress) -> FoundRun:
    """The first setup that has an unfinished run, or else the first of all."""
    if progress.folder is None:
        return FoundRun(setups[0], "", None)
    all_fingerprints = [_fingerprints(key, setup, data) for setup in setups]
    for setup, fingerprints in zip(setups, all_fingerprints, strict=True):
        saved = progress.load(fingerprints, PIECE)
        if saved is not None:
            return FoundRun(setup, fingerprints[0], saved)
    warn_if_other_training(progress.folder, compat.renaming_remedy(all_fingerprints[-1][1]))
    return FoundRun(setups[0], all_fingerprints[0][0], None)
