"""Where a training run stands: its stored form, and how it is found again."""

import warnings
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import PRNGKeyArray

from psagml.files.weights import Weights
from psagml.methods.base import Learned
from psagml.methods.registry import settings_of
from psagml.runner.identity import fingerprint
from psagml.runner.progress import Arrays, Progress
from psagml.runner.training_data import TrainingData
from psagml.runner.training_steps import State

_REPORT_FIELDS = 5  # a numbered state ends with two reports, whose first field is the step


class Standing(NamedTuple):
    state: State
    best_params: Any
    step: int
    best_step: int


def stored(standing: Standing) -> Arrays:
    """Each array under its path, such as `state.params.surface.bias`."""
    leaves = jax.tree.leaves_with_path(standing)
    return {jax.tree_util.keystr(path, simple=True, separator="."): np.asarray(leaf) for path, leaf in leaves}


def _named(numbered: Arrays, fresh: Standing) -> Arrays:
    """Names for the arrays of a state that was stored by position: parameters, optimizer, episodes, best, reports."""
    arrays = [numbered[str(n)] for n in range(len(numbered))]
    step, best_step = arrays[-2 * _REPORT_FIELDS], arrays[-_REPORT_FIELDS]
    arrays, names = [*arrays[: -2 * _REPORT_FIELDS], step, best_step], list(stored(fresh))
    if len(arrays) != len(names):  # only the episodes, in the middle, can differ
        head = len(jax.tree.leaves(fresh.state._replace(episodes=[])))
        tail = len(jax.tree.leaves(fresh._replace(state=None)))  # type: ignore[arg-type]
        arrays, names = arrays[:head] + arrays[-tail:], names[:head] + names[-tail:]
    return dict(zip(names, arrays, strict=False))


def restored(saved: Arrays, fresh: Standing) -> Standing | None:
    """The saved standing, or None if its parameters do not fit. Episodes that no longer fit begin afresh."""
    arrays, saved = stored(fresh), _named(saved, fresh) if "0" in saved else saved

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
    """The run's fingerprint, then the one that the first release gave it, which hashed computed numbers."""
    method, record = form.method, form.record | {"method": form.method.name}
    settings = settings_of(method)
    untrained = {"weights": jax.tree.map(np.shape, form.first)} if form.untrained else {}
    former = settings | {"weights": Weights(method.network, form.first).digest}
    return [
        fingerprint(key, record | {"data": data.recipe(), "settings": settings | untrained}),
        fingerprint(key, record | {"data": data.contents(), "settings": former}),
    ]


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
            f"starting afresh: the training in {progress.folder} has other settings or is damaged. "
            "If psagml 0.1 began it with these very settings on another kind of processor, "
            f"stop, leave only its folder there, renamed to {runs[-1][1]}, and run this again",
            stacklevel=1,
        )
    return forms[0], runs[0][0], None
