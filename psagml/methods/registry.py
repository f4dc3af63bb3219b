"""Every method by its name, the default for a problem, and the saved form of a trained one."""

import dataclasses
import functools
import os
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jaxtyping import PRNGKeyArray

from psagml.errors import InputError, require_choice
from psagml.files.formats.atomic import PathLike
from psagml.files.weights import read_weights, write_weights
from psagml.methods.base import SHIPPED, Learned, Method, Solver, shipped_weights
from psagml.methods.baselines.alternating import Ao, AoRestarts, Wmmse
from psagml.methods.baselines.random import Random
from psagml.methods.baselines.random_surface import RandomSurface
from psagml.methods.dual_uplink.method import LSTM_WEIGHTS, Structured, StructuredAdam
from psagml.methods.general import General
from psagml.methods.paper import PsaGml, PsaGmlPlus, Pso, PsoAdam, PsoSgd, RefineOnly
from psagml.methods.paper.plus import SYSTEMS_WEIGHTS
from psagml.model.modes import BUILT_IN_MODES
from psagml.model.objectives import objective_of
from psagml.model.problem import Problem
from psagml.scoring.user_code import has_user_code, user_code_digest

METHODS: dict[str, type[Method]] = {
    kind.name: kind
    for kind in (
        Random,
        RandomSurface,
        Ao,
        AoRestarts,
        RefineOnly,
        Pso,
        PsoSgd,
        PsoAdam,
        PsaGml,
        PsaGmlPlus,
        Wmmse,
        StructuredAdam,
        Structured,
        General,
    )
}
DEFAULT_METHOD = Structured.name
SHIPPED_NAMES = (
    "psa-gml",
    "psa-gml-main",
    "psa-gml-interference",
    "structured",
    "psa-gml-plus",
    LSTM_WEIGHTS,
    SYSTEMS_WEIGHTS,
)


def default_method(problem: Problem) -> Method:
    """`structured` where that can honour the problem. A user's own objective may not be smooth enough for it."""
    return Structured() if objective_of(problem).built_in and Structured().honours(problem) else General()


def resolve(method: Any, problem: Problem | None = None) -> Solver:
    """A method from its name or class. With a problem, None stands for the default one."""
    if method is None and problem is not None:
        return default_method(problem)
    if isinstance(method, type) and issubclass(method, Method):
        return method()
    if callable(method):
        return method
    require_choice("method", method, METHODS)
    return METHODS[method]()


def name_of(method: Callable[..., Any]) -> str:
    """A user's function goes by its `name` attribute, or else by its own name."""
    inner = method.func if isinstance(method, functools.partial) else method
    return str(getattr(method, "name", None) or getattr(inner, "__name__", type(inner).__name__))


def is_built_in(method: Solver) -> bool:
    """Whether its name and settings say what it computes. Those of a user's subclass or optax rule do not."""
    return type(method) in METHODS.values() and not isinstance(getattr(method, "rule", None), tuple)


def is_identified(method: Solver, problem: Problem) -> bool:
    """Whether none of the user's code is in a solve, so that its program and its results can be kept."""
    return is_built_in(method) and not has_user_code(problem) and problem.surface.mode in BUILT_IN_MODES


def own_code(method: Solver, problem: Problem) -> str | None:
    """A digest of the user's systems and objective, empty without any. None if the solve cannot be identified."""
    return user_code_digest(problem) if is_built_in(method) and problem.surface.mode in BUILT_IN_MODES else None


def settings_of(method: Solver) -> dict[str, Any]:
    """A built-in method's settings as plain data, with a digest in place of its weights."""
    if not isinstance(method, Method):
        return {}
    settings = {field.name: getattr(method, field.name) for field in dataclasses.fields(method)}
    if isinstance(method, Learned):
        settings["weights"] = (method.weights or shipped_weights(method.network)).digest
    return settings


def check_key(key: PRNGKeyArray) -> None:
    typed = hasattr(key, "dtype") and jax.dtypes.issubdtype(key.dtype, jax.dtypes.prng_key)
    if not hasattr(key, "shape") or len(key.shape) != (0 if typed else 1):
        raise InputError("the first argument must be one JAX random key, such as jax.random.key(0)")


def check_method(method: Solver, problem: Problem, takes_start: bool = False) -> None:
    if isinstance(method, Method):
        method.check(problem)
    if takes_start and not getattr(method, "takes_start", False):
        raise InputError(f"{name_of(method)} cannot carry on from a design (start, track); use structured or general")


def save_method(path: PathLike, method: Learned) -> None:
    """Write a trained method's weights and settings to a safetensors file, atomically."""
    if not isinstance(method, Learned):
        raise InputError(f"only a trained method can be saved, not {name_of(method)}")
    settings = {name: value for name, value in settings_of(method).items() if name != "weights"}
    write_weights(path, method.weights or shipped_weights(method.network), {"name": method.name, **settings})


def load_method(path: PathLike) -> Learned:
    """The method that `save_method` or `psagml train` wrote, with its weights and settings.

    In place of a path, `psa-gml-main` and `psa-gml-interference` name the shipped weights that were trained on one
    of the paper's settings alone. A file of the same name comes first.
    """
    shipped = path in SHIPPED_NAMES and not os.path.isfile(path)
    weights, settings = read_weights(SHIPPED / f"{path}.safetensors" if shipped else path)
    require_choice(f"method in {path}:", settings.get("name"), METHODS)
    method: Any = METHODS[settings.pop("name")](**settings, **{"weights": weights})
    expected = jax.eval_shape(method.init_params, jax.random.key(0))
    if jax.tree.map(np.shape, weights.params) != jax.tree.map(np.shape, expected):
        raise InputError(f"the arrays in {path} do not fit the network of {method.name}")
    return method
