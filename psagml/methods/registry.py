"""Every method by its name, the default for a problem, and the saved form of a trained one."""

import dataclasses
import functools
import os
from collections.abc import Callable, Collection
from typing import Any, TypeGuard, cast

import jax
import numpy as np
from jaxtyping import PRNGKeyArray

from psagml.errors import InputError, require_choice
from psagml.files.formats.atomic import PathLike
from psagml.files.weights import read_weights, write_weights
from psagml.methods.base import INTERNAL, SHIPPED, Learned, Method, Solver
from psagml.methods.baselines.ao import Ao, AoRestarts
from psagml.methods.baselines.random import Random
from psagml.methods.baselines.random_surface import RandomSurface
from psagml.methods.baselines.wmmse import Wmmse
from psagml.methods.dual_uplink.method import LSTM_WEIGHTS, Structured, StructuredAdam
from psagml.methods.general import General
from psagml.methods.own_rule import TakesRule, is_for_own_rule
from psagml.methods.paper import PsaGml, PsaGmlPlus, Pso, PsoAdam, PsoSgd, RefineOnly
from psagml.methods.paper.plus import SYSTEMS_WEIGHTS
from psagml.model.modes import BUILT_IN_MODES
from psagml.model.objectives import objective_of
from psagml.model.problem import Problem
from psagml.optim.rule import LearnedRule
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
# The weights that ship with the package, which `load_method` takes in place of a path.
SHIPPED_NAMES = (
    "psa-gml",
    "psa-gml-main",
    "psa-gml-interference",
    "structured",
    "psa-gml-plus",
    LSTM_WEIGHTS,
    SYSTEMS_WEIGHTS,
)


def default_method(problem: Problem, fixed: Collection[str] = ()) -> Method:
    """The method for a problem when none is named: `structured` if it can solve it, and else `general`.

    A user's own objective always gets `general`, since it may not be smooth enough for `structured`.

    Args:
        problem: One realization, or a batch.
        fixed: The names of the parts of the design that are held.
    """
    structured = Structured()
    can_hold_all = all(structured.can_hold(problem, name) for name in fixed)
    return structured if objective_of(problem).built_in and structured.honours(problem) and can_hold_all else General()


def resolve(method: Any, problem: Problem | None = None, fixed: Collection[str] = ()) -> Solver:
    """The method that a name, a class or a function stands for. With a problem, None stands for its default."""
    if method is None and problem is not None:
        return default_method(problem, fixed)
    if isinstance(method, type) and issubclass(method, Method):
        return method()
    if callable(method):
        return method
    require_choice("method", method, METHODS)
    return METHODS[method]()


def name_of(method: Callable[..., object]) -> str:
    """The name of a method. A user's function goes by its `name` attribute, or else by its `__name__`."""
    inner = method.func if isinstance(method, functools.partial) else method
    return str(getattr(method, "name", None) or getattr(inner, "__name__", type(inner).__name__))


def is_learned(method: object) -> TypeGuard[Learned]:
    """Whether the method has a rule that can be trained."""
    return isinstance(method, Learned) and method.is_learned


def has_own_rule(method: object) -> TypeGuard[TakesRule]:
    """Whether a user has given the method a `LearnedRule`."""
    return isinstance(method, TakesRule) and method.own_rule is not None


def is_built_in(method: Solver) -> bool:
    """Whether the method is all psagml's own code, with no user's function, subclass or rule."""
    return type(method) in METHODS.values() and not (isinstance(method, TakesRule) and method.rule is not None)


def is_identified(method: Solver, problem: Problem) -> bool:
    """Whether none of the user's code is in a solve, so that its program and its results can be kept."""
    return is_built_in(method) and not has_user_code(problem) and problem.surface.mode in BUILT_IN_MODES


def own_code(method: Solver, problem: Problem) -> str | None:
    """A digest of the user's systems, objective and learned rule in a solve.

    It is empty if there are none. It is None if the solve runs a user's code that no digest can identify, such as a
    method or a surface mode of their own.
    """
    if type(method) not in METHODS.values() or problem.surface.mode not in BUILT_IN_MODES:
        return None
    if not has_own_rule(method):
        return user_code_digest(problem) if is_built_in(method) else None
    (searcher,) = method.searchers(problem)
    of_problem, of_rule = user_code_digest(problem), cast(TakesRule, searcher).rule_digest(problem)
    return None if of_problem is None or of_rule is None else of_problem + of_rule


def settings_of(method: Solver, *problems: Problem, tracks: bool = False) -> dict[str, Any]:
    """A built-in method's settings as plain data, with a digest in place of its weights.

    A method may have shipped weights for each kind of problem. Given the problems that it solves, and whether it
    `tracks` them as a time series, the digest is of those that run. Several digests are joined by "+".
    """
    if not isinstance(method, Method):
        return {}
    recorded = [field for field in dataclasses.fields(method) if INTERNAL not in field.metadata]
    settings = {field.name: getattr(method, field.name) for field in recorded}
    if isinstance(method, Learned):
        searchers = [one for problem in problems for one in method.searchers(problem, tracks)] or [method]
        digests = dict.fromkeys(one.used_weights.digest for one in searchers if one.used_weights is not None)
        if digests:
            settings["weights"] = "+".join(digests)
        else:
            del settings["weights"]
    if has_own_rule(method):
        settings["rule"] = "own"
    elif isinstance(method, TakesRule) and not isinstance(method, General):
        del settings["rule"]  # earlier releases have no such setting, and must still read weights and find runs
    return settings


def check_key(key: PRNGKeyArray) -> None:
    """Raise `InputError` unless this is one key, from `jax.random.key` or `jax.random.PRNGKey`."""
    is_typed = hasattr(key, "dtype") and jax.dtypes.issubdtype(key.dtype, jax.dtypes.prng_key)
    rank = 0 if is_typed else 1
    if not hasattr(key, "shape") or len(key.shape) != rank:
        raise InputError("the first argument must be one JAX random key, such as jax.random.key(0)")


def check_method(method: Solver, problem: Problem, takes_start: bool = False, fixed: Collection[str] = ()) -> None:
    """Raise `InputError` unless the method can solve the problem, from a start if asked, with these parts fixed."""
    if isinstance(method, Method):
        method.check(problem)
    if takes_start and not getattr(method, "takes_start", False):
        raise InputError(f"{name_of(method)} cannot carry on from a design (start, track); use structured or general")
    for name in fixed:
        if not (isinstance(method, Method) and method.can_hold(problem, name)):
            refusal = f"{name_of(method)} cannot hold {name} fixed"
            if General().can_hold(problem, name):
                raise InputError(f"{refusal}; name no method, or general")
            if problem.in_slots:
                raise InputError(f"{refusal} under oma")
            raise InputError(f"{refusal}, since it is a share of a total that moves")


def save_method(path: PathLike, method: Learned) -> None:
    """Write a trained method's weights and settings to a safetensors file, atomically.

    Args:
        path: The file to write.
        method: From `train` or `load_method`. Of a rule of your own, the file holds the parameters and not the code.
    """
    if not is_learned(method):
        raise InputError(f"only a trained method can be saved, not {name_of(method)}")
    settings = {name: value for name, value in settings_of(method).items() if name != "weights"}
    weights = method.used_weights or method.as_weights(jax.device_get(method.params))
    write_weights(path, weights, {"name": method.name, **settings})


def load_method(path: PathLike, rule: LearnedRule | None = None) -> Learned:
    """Read a method that `save_method` or `psagml train` wrote.

    Args:
        path: The file. In its place, `psa-gml-main` and `psa-gml-interference` name the shipped weights that were
            trained on one of the paper's settings alone. A file of the same name comes first.
        rule: For a method with a `LearnedRule` of your own, that rule. The file holds only its parameters.

    Returns:
        The method, with its weights and settings.

    Example:
        >>> import psagml
        >>> psagml.load_method("psa-gml-main").name
        'psa-gml'
    """
    shipped = path in SHIPPED_NAMES and not os.path.isfile(path)
    weights, settings = read_weights(SHIPPED / f"{path}.safetensors" if shipped else path)
    require_choice(f"method in {path}:", settings.get("name"), METHODS)
    if is_for_own_rule(weights):
        if not isinstance(rule, LearnedRule):
            raise InputError(
                f"{path} holds the weights of a rule of your own, but not its code; "
                "load it in Python with that LearnedRule, as in psagml.load_method(path, rule=rule)"
            )
        settings["rule"] = rule
    elif rule is not None:
        raise InputError(f"the weights in {path} do not fit your rule: they are for {weights.method}; leave out rule=")
    kind = cast(type[Learned], METHODS[settings.pop("name")])
    method = kind(**settings, weights=weights)
    key = jax.random.key(0)
    expected = jax.eval_shape(lambda: method.learner().init_params(key))
    if jax.tree.map(np.shape, method.params) != jax.tree.map(np.shape, expected):
        raise InputError(f"the arrays in {path} do not fit the network of {method.name}")
    return method
