"""From a design to its named metrics: the plain model's formulas, with each system's hooks in their turn."""

import dataclasses
import functools
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from psagml.errors import InputError
from psagml.model.bounds import PREFIXES
from psagml.model.design import Design
from psagml.model.fields import declared, own_arrays
from psagml.model.problem import Problem, prepare_problem
from psagml.model.reception import Reception
from psagml.model.solution import Solution
from psagml.model.spaces import Beams, Gain, Interval, Simplex, Space
from psagml.model.system import System
from psagml.numerics.linalg import abs2, matmul, scale
from psagml.physics.rates import bits_per_use, error_deviation, receivers_of, user_rates

Metrics = dict[str, Array]
Spaces = Mapping[str, Space]
ROBUST_RATES = "robust_rates"
SLOT_COEFFICIENTS = ("slot_v_t", "slot_v_r")
_MODELS_OWN = ("transmit_power", "antenna_power", "received_power", ROBUST_RATES)
_TAKEN = (*(field.name for field in dataclasses.fields(Solution)), "record")  # a result file holds all side by side
USERS_MISTAKES = (TypeError, ValueError, LookupError, AttributeError)  # JAX's tracing errors are among these


def _bare(name: str) -> str:
    return name.lower().replace("_", "")


def _check_name(what: str, name: Any, system: System, others: Any) -> None:
    if not (isinstance(name, str) and name.isidentifier() and name.isascii() and not name.startswith("_")):
        raise InputError(f"the {what} {name!r} of {system.name} must be named with letters, digits and underscores")
    for other in (*_TAKEN, *_MODELS_OWN, *others):
        if _bare(other) == _bare(name):
            raise InputError(f"the {what} {name} of {system.name} reuses the name {other}; choose another")


def _hook(system: System, name: str, *arguments: Any) -> Mapping[str, Any]:
    try:
        found = getattr(system, name)(*arguments)
    except InputError:
        raise
    except USERS_MISTAKES as error:
        cause = f"{type(error).__name__}: {next(iter(str(error).splitlines()), '')}"
        raise InputError(f"{system.name}.{name} fails, and must be written with jax.numpy: {cause}") from error
    if not isinstance(found, Mapping):
        raise InputError(f"{system.name}.{name} must return a dict, not {type(found).__name__}")
    return found


def spaces_of(problem: Problem) -> dict[str, Space]:
    """The kind of each variable, for one realization."""
    spaces: dict[str, Space] = {"time_share": Interval((), 0.0, 1.0)} if problem.surface.frees_time_share else {}
    for system in problem.systems:
        for name, space in _hook(system, "variables", problem).items():
            if not isinstance(space, Space):
                raise InputError(f"the variable {name} of {system.name} must be a kind such as psagml.Interval")
            _check_name("variable", name, system, spaces)
            space.check(name)
            spaces[name] = space
    return spaces


def design_of(spaces: Spaces, W: Array, v_t: Array, v_r: Array, variables: Mapping[str, Any]) -> Design:
    further = [variables[name].reshape(len(W), -1) for name, space in spaces.items() if isinstance(space, Beams)]
    return Design(W, v_t, v_r, dict(variables), jnp.concatenate([W, *further], 1) if further else W)


def amplitudes_of(problem: Problem, design: Design) -> Array:
    """Of every beam at every receiver, in units of the noise: in watts their squares would underflow float32."""
    parts = (part.astype(jnp.result_type(part, problem.G)) for part in (design.beams, design.v_t, design.v_r))
    return scale(receivers_of(problem).amplitudes(problem.G, *parts), jax.lax.rsqrt(problem.noise_power))


def _gathered(problem: Problem, system: System, given: Mapping[str, Any], known: Any, special: Any) -> Metrics:
    """What a hook returned, as checked arrays. `special` has the shapes of the names that change the model."""
    found: Metrics = {}
    for name, value in given.items():
        try:
            value = jnp.asarray(value)
        except (TypeError, ValueError) as error:
            raise InputError(f"the metric {name} of {system.name} must be an array, not {value!r}") from error
        if jnp.iscomplexobj(value):
            raise InputError(f"the metric {name} of {system.name} must be real, not {value.dtype}")
        if name not in special:
            _check_name("metric", name, system, [*known, *found, "noise", "element_noise"])
        elif value.shape not in (special[name], ()):
            raise InputError(f"{name} of {system.name} has shape {value.shape}, but must have {special[name]}")
        found[name] = jnp.broadcast_to(value, special.get(name, value.shape)).astype(problem.weights.dtype)
    return found


def _through_elements(problem: Problem, design: Design, strengths: Array, entering: Array) -> Array:
    """At each receiver, the power of uncorrelated signals (N, columns) that enter the elements."""
    reflects = receivers_of(problem).reflects
    sides = jnp.concatenate([jnp.where(reflects, 0, strengths), jnp.where(reflects, strengths, 0)], 1)
    return matmul(sides, jnp.concatenate([abs2(v)[:, None] * entering for v in (design.v_t, design.v_r)]))


def _disturbances(
    problem: Problem, design: Design, element_noise: Array | None, under_error: bool
) -> tuple[Array, Array]:
    """In units of the noise: that of the elements at each receiver, and what the channel error adds at each user."""
    receivers, rows, amplitude = receivers_of(problem), problem.rows, jax.lax.rsqrt(problem.noise_power)
    H = scale(receivers.H, amplitude)
    amplified, errors = jnp.zeros(len(H), amplitude.dtype), jnp.zeros(rows, amplitude.dtype)
    if element_noise is not None:
        amplified = _through_elements(problem, design, abs2(H), element_noise[:, None])[:, 0]
    if under_error:
        variances = jnp.broadcast_to(error_deviation(H, problem.csi_error) ** 2, H.shape)
        leaks = _through_elements(problem, design, variances, abs2(matmul(problem.G, design.beams)))[:rows]
        if problem.H_d is not None:
            direct = error_deviation(scale(problem.H_d, amplitude), problem.csi_error) ** 2
            leaks += direct * abs2(design.beams).sum(0, keepdims=True)
        others = problem.surface.sharing(problem.users_t, problem.users)[0] & ~np.eye(problem.users, dtype=bool)
        others = np.repeat(np.repeat(others, problem.user_antennas, 0), problem.user_streams, 1)
        others = np.pad(others, ((0, 0), (0, leaks.shape[1] - problem.columns)), constant_values=True)
        errors = jnp.where(others, leaks, 0).sum(1)
        if element_noise is not None:
            errors += _through_elements(problem, design, variances, element_noise[:, None])[:rows, 0]
    return amplified, errors


def _beam_columns(problem: Problem, spaces: Spaces) -> tuple[dict[str, slice], np.ndarray]:
    """Those of each cancelled variable, and of all that are noise to the users."""
    noisy: list[int] = []
    cancelled, first = {}, problem.columns
    for name, space in spaces.items():
        if isinstance(space, Beams):
            if space.cancelled:
                cancelled[name] = slice(first, first + space.columns)
            else:
                noisy += range(first, first + space.columns)
            first += space.columns
    return cancelled, np.array(noisy, int)


def _time_shares(problem: Problem, design: Design) -> Array:
    """Each user's."""
    if not problem.surface.frees_time_share:
        return jnp.asarray(problem.surface.sharing(problem.users_t, problem.users)[1], problem.weights.dtype)
    share = design.variables["time_share"]
    return jnp.where(np.arange(problem.users) < problem.users_t, share, 1 - share)


def _reception(problem: Problem, spaces: Spaces, powers: Array, floor: Array, amplified: Array) -> Reception:
    users, (cancelled, noisy) = problem.users, _beam_columns(problem, spaces)
    together = problem.surface.sharing(problem.users_t, users)[0]
    return Reception(
        signals=powers[:users, :users] if together.all() else jnp.where(together, powers[:users, :users], 0),
        floor=sum((powers[:users, column] for column in noisy), floor + amplified[:users]),
        cancelled={name: powers[:users, columns] for name, columns in cancelled.items()},
        overheard=powers[users:, :users],
        listener_floor=1 + amplified[users:] + powers[users:, users:].sum(1),
    )


def _matrix_rates(
    problem: Problem, spaces: Spaces, design: Design, amplitudes: Array, floor: Array, element_noise: Array | None
) -> Array:
    """For users with several antennas, on all of which the same element's noise arrives."""
    rows, columns = problem.rows, problem.columns
    heard = [amplitudes[:rows, :columns], amplitudes[:rows, _beam_columns(problem, spaces)[1]]]
    if element_noise is not None:
        receivers, level = receivers_of(problem), jnp.sqrt(element_noise / problem.noise_power)
        heard.append(scale(receivers.H * receivers.coefficients(design.v_t, design.v_r), level[None])[:rows])
    whitened = scale(jnp.concatenate(heard, 1), jax.lax.rsqrt(floor)[:, None])
    return user_rates(whitened, problem.surface.sharing(problem.users_t, problem.users)[0], whitened.shape[1] - columns)


def measure(
    problem: Problem,
    spaces: Spaces,
    design: Design,
    amplitudes: Array,
    under_error: bool = False,
    powers: Array | None = None,
) -> Metrics:
    """Every metric of one design, given its `amplitudes_of` and, if they are at hand, their `powers`.

    `under_error`, each user also hears as noise the mean power that the channel error lets through from the beams
    that are not its own.
    """
    users, names = problem.users, [name for name, space in spaces.items() if space.reported]
    special = {"rates": (users,), "noise": (users,), "element_noise": (problem.elements,)}
    found: Metrics = {}
    changes: dict[str, list[Array]] = {name: [] for name in special}
    for system in problem.systems:
        given = _gathered(problem, system, _hook(system, "metrics", problem, design), [*names, *found], special)
        for name, value in given.items():
            changes[name].append(value) if name in special else found.update({name: value})
    _check_replaced_rates(problem, changes)

    shares, powers = _time_shares(problem, design), abs2(amplitudes) if powers is None else powers
    in_time = abs2(design.beams)
    if problem.surface.time_share is not None:
        in_time *= jnp.repeat(shares, problem.user_streams)[None]
    found |= {"antenna_power": in_time.sum(1), "transmit_power": in_time.sum()}
    if problem.listeners:
        found["received_power"] = powers[problem.rows :].sum(1) * problem.noise_power

    element_noise = sum(changes["element_noise"][1:], changes["element_noise"][0]) if changes["element_noise"] else None
    amplified, floor = _disturbances(problem, design, element_noise, under_error)
    if changes["noise"]:
        found["noise"] = sum((noise - problem.noise_power for noise in changes["noise"][1:]), changes["noise"][0])
    floor += jnp.repeat(found["noise"] * (1 / problem.noise_power), problem.user_antennas) if changes["noise"] else 1
    if problem.user_antennas > 1:
        rates = shares * _matrix_rates(problem, spaces, design, amplitudes, floor, element_noise)
        return found | {"rates": next(iter(changes["rates"]), rates)}

    heard, own = _reception(problem, spaces, powers, floor, amplified), np.eye(users, dtype=bool)
    # Masking keeps a deep null exact, where subtracting the signal from the total would not.
    ratios = jnp.where(own, heard.signals, 0).sum(1) / (jnp.where(own, 0, heard.signals).sum(1) + heard.floor)
    found["rates"] = next(iter(changes["rates"]), shares * bits_per_use(ratios))
    for system in problem.systems:
        decoded = _hook(system, "decode", problem, design, heard, found["rates"])
        found |= _gathered(problem, system, decoded, [*names, *found], {"rates": (users,)})
    return found


def _check_replaced_rates(problem: Problem, changes: dict[str, list[Array]]) -> None:
    """Rates that a system works out by itself know nothing of what else would change them."""
    if not changes["rates"]:
        return
    lost = {
        "another system's rates": len(changes["rates"]) > 1,
        "the noise that a system adds": len(problem.systems) > 1 and bool(changes["noise"] or changes["element_noise"]),
        "csi_error": bool(problem.csi_error),
    }
    for what in filter(lost.get, lost):
        raise InputError(
            f"a system's metrics replace the rates, which would leave out {what}; "
            "return the rates from its decode hook, which is given what each user hears"
        )


def with_shares(spaces: Spaces, design: Design, measured: Callable[[Design], Metrics]) -> Design:
    """For a design that holds the fractions of each `Simplex` with a named total, the one that holds the amounts."""
    totals = {name: s.total for name, s in spaces.items() if isinstance(s, Simplex) and isinstance(s.total, str)}
    if not totals:
        return design
    metrics = measured(design)
    for name in (name for name, total in totals.items() if total not in metrics or metrics[total].ndim):
        raise InputError(f"the total of the variable {name} must be a scalar metric, and {totals[name]} is none")
    amounts = {name: design.variables[name] * metrics[total] for name, total in totals.items()}
    return dataclasses.replace(design, variables={**design.variables, **amounts})


class ProblemShapes(NamedTuple):
    """What is known of a problem's designs before any is made."""

    metrics: dict[str, tuple[int, ...]]  # their shapes
    variables: dict[str, jax.ShapeDtypeStruct]
    beams: tuple[str, ...]  # the variables that are `Beams`
    amplifies: bool


def abstract(problem: Problem) -> tuple[Any, tuple[jax.ShapeDtypeStruct, ...]]:
    """One realization's structure and leaves, which hash. Each bound is one number."""

    def core(holder: Any) -> dict[str, Any]:
        fields = declared(holder.__class__)
        return {
            name: jax.ShapeDtypeStruct(
                np.shape(value)[max(np.ndim(value) - len(fields[name].axes), 0) :], jnp.result_type(fields[name].kind)
            )
            for name, value in own_arrays(holder).items()
        }

    def rebuilt(holder: Any, **more: Any) -> Any:
        blank: Any = object.__new__(type(holder))
        vars(blank).update(vars(holder) | core(holder) | more)
        return blank

    number = jax.ShapeDtypeStruct((), jnp.result_type(float))
    bounds = {field: (side := getattr(problem, field)) and dict.fromkeys(side, number) for field in PREFIXES}
    systems = tuple(map(rebuilt, problem.systems))
    leaves, layout = jax.tree.flatten(rebuilt(problem, system=systems or None, **bounds))
    return layout, tuple(leaves)


def unbounded(problem: Problem) -> Problem:
    """As `prepare_problem` for an `abstract` problem, without asking for the shapes of the metrics that it bounds."""
    loose = dataclasses.replace(problem, objective="wsr", at_most=None, at_least=None)
    return dataclasses.replace(
        prepare_problem(loose), objective=problem.objective, at_most=problem.at_most, at_least=problem.at_least
    )


def blank_design(problem: Problem, spaces: Spaces) -> Design:
    types = {complex: problem.G.dtype, float: problem.weights.dtype, int: np.int32}
    variables = {name: jnp.zeros(s.shape_for(problem), types[s.dtype]) for name, s in spaces.items() if s.reported}
    v = jnp.zeros(problem.elements, problem.G.dtype)
    return design_of(spaces, jnp.zeros((problem.antennas, problem.columns), v.dtype), v, v, variables)


@functools.lru_cache(maxsize=256)
def _traced_outline(layout: Any, leaves: tuple[jax.ShapeDtypeStruct, ...]) -> ProblemShapes:
    kinds: dict[str, type] = {}

    def run(problem: Problem) -> tuple[Metrics, Mapping[str, Any]]:
        spaces = spaces_of(problem := unbounded(problem))
        kinds.update({name: type(space) for name, space in spaces.items()})
        design = blank_design(problem, spaces)
        amplitudes = jnp.zeros((problem.rows + problem.listeners, design.beams.shape[1]), problem.G.dtype)
        measured = functools.partial(measure, problem, spaces, amplitudes=amplitudes)
        metrics = measured(with_shares(spaces, design, measured))
        if not problem.in_slots:
            return metrics, design.variables
        from psagml.physics.slots import for_each_slot

        def variables_in(slot: Problem, *_: Any) -> Any:
            blank = blank_design(slot, spaces_of(slot))
            return dict(zip(SLOT_COEFFICIENTS, (blank.v_t, blank.v_r), strict=True)) | dict(blank.variables)

        return metrics, for_each_slot(variables_in, problem, None, bounded=False)

    metrics, variables = jax.eval_shape(run, layout.unflatten(leaves))
    beams = tuple(name for name, kind in kinds.items() if issubclass(kind, Beams))
    shapes = {name: metric.shape for name, metric in metrics.items()}
    return ProblemShapes(shapes, dict(variables), beams, any(issubclass(kind, Gain) for kind in kinds.values()))


def infer_shapes(problem: Problem) -> ProblemShapes:
    """For a problem or a batch whose own arrays have been checked."""
    if problem.systems or problem.surface.frees_time_share:
        return _traced_outline(*abstract(problem))
    shapes = {"antenna_power": (problem.antennas,), "rates": (problem.users,), "transmit_power": ()}
    return ProblemShapes(
        shapes | ({"received_power": (problem.listeners,)} if problem.listeners else {}), {}, (), False
    )


def shape_of_metric(problem: Problem, name: str) -> tuple[int, ...]:
    if name not in (shapes := infer_shapes(problem).metrics):
        hint = "; received_power needs listeners" * (name == "received_power")
        raise InputError(f"unknown metric {name!r}; this problem has {', '.join(shapes)}{hint}")
    return shapes[name]
