"""Every curve at every point, with its channels and its method. Whatever is wrong is refused here, before any work."""

import warnings
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, NamedTuple, cast

import jax
import numpy as np

from psagml.channels.scenario import Scenario
from psagml.errors import InputError
from psagml.methods.base import Solver
from psagml.methods.registry import METHODS, check_method, default_method, name_of, resolve
from psagml.model.problem import Problem
from psagml.runner.sources import Source, compile_drawing
from psagml.studies.curves import DEFAULT, Curve, Methods, curves_of, listed_curves
from psagml.studies.settings import (
    Settings,
    Variant,
    conditional_settings,
    fields_of,
    scenario_of,
    spelled_out,
    with_settings,
)

Configure = Callable[[list[str]], Mapping[str, Solver]]
_COMPARED_AT_ONCE = 16  # realizations


class Line(NamedTuple):
    """A method, and the channels that it is to solve."""

    source: Source
    method: Solver


class Plan(NamedTuple):
    curves: dict[str, Curve]
    points: list[dict[str, Line]]  # by the curves' labels


class Common(NamedTuple):
    """Settings for every curve that has a use for them and does not set them itself."""

    typed: Settings = {}  # which some curve must use
    offered: Settings = {}  # such as a file's spare variables


class _Trial(NamedTuple):
    """One curve at one point."""

    variant: Variant
    given: set[str]  # the names of its settings
    replaced: set[str]  # those that a curve or the sweep set anew


def _trial(source: Source, label: str, curve: Curve, point: Settings, common: Common, fields: list[str]) -> _Trial:
    (own, unset), (swept, unswept) = spelled_out(curve.overrides), spelled_out(point)
    if both := own.keys() & swept.keys():
        raise InputError(f"the curve {label} sets {', '.join(sorted(both))}, which is being swept")
    replaced = {*own, *unset, *swept, *unswept}
    replaced |= {"users_t", "users_r"} if "users" in replaced else set()
    shared = {name: value for name, value in {**common.offered, **common.typed}.items() if name not in replaced}
    settings = shared | unset | unswept | own | swept
    variant = with_settings(source, settings, fields) if settings or scenario_of(source) else Variant(source, {})
    if (scenario := scenario_of(variant.source)) is not None:
        # A scenario cannot tell a default that was given from one that was left out. A curve may restore one.
        restored = cast(Scenario, scenario_of(source)).changes().keys() & own.keys()
        scenario.refuse_unread({name.partition(".")[0] for name in settings.keys() - restored})
    return _Trial(variant, set(settings), replaced)


def _reason(name: str, trials: list[_Trial]) -> str | None:
    """Why a setting has no effect on any of these, if it has none."""
    if not all(name in trial.variant.idle for trial in trials):
        return None
    return f"{name} {trials[0].variant.idle[name] if trials else 'has no effect, since every curve sets it anew'}"


def _check_effects(
    source: Source, curves: Mapping[str, Curve], trials: Mapping[str, list[_Trial]], swept: Settings, typed: Settings
) -> None:
    """Refuse a setting that no line uses, wherever it was given. A line drops those that only others use."""
    every = [trial for listed in trials.values() for trial in listed]
    refusals = [_reason(name, every) for name in swept]
    refusals += [_reason(name, [trial for trial in every if name not in trial.replaced]) for name in typed]
    doubts = []
    for label, curve in curves.items():
        for name, value in spelled_out(curve.overrides)[0].items():
            switched_off = value is None or (name == "bits" and not value)
            if not switched_off and (reason := _reason(name, trials[label])):
                refusals.append(_reason(name, [trial for trial in every if name in trial.given]))
                doubts.append(f"in the curve {label}, {reason}")
    for name in conditional_settings(scenario) if (scenario := scenario_of(source)) else ():
        if reason := _reason(name, every):
            # A scenario whose own surface has a use for its bits and time share is sound, whatever the curves drop.
            sound = name in ("bits", "time_share") and name not in with_settings(source, {}).idle
            (doubts if sound else refusals).append(reason)
    for refusal in filter(None, refusals):
        raise InputError(refusal)
    for doubt in doubts:
        warnings.warn(doubt, stacklevel=2)


def _as_solved(problems: Problem) -> tuple[list[Any], Any]:
    """What a method sees of them. Without a surface, that is none of the channels through it."""
    leaves, layout = jax.tree.flatten_with_path(problems)
    unseen = ("G", "H_t", "H_r", "L_t", "L_r", "reflects", "listener_reflects") * (problems.surface.mode == "none")
    return [leaf for path, leaf in leaves if path[0].name not in unseen], layout


def _same(one: Problem, other: Problem) -> bool:
    (leaves, layout), (others, other_layout) = _as_solved(one), _as_solved(other)
    return layout == other_layout and one.users_t == other.users_t and all(map(np.array_equal, leaves, others))


def _warn_if_flat(sources: Mapping[str, list[Source]], over: Iterable[str]) -> None:
    """This finds what no rule can: an argument that a channel model does not read, or the place of nobody."""
    pairs = [(first, other) for first, *others in sources.values() for other in others]
    if not pairs or not all(_same(one.first, other.first) for one, other in pairs):  # which nearly always tells
        return
    count = pairs[0][0].count
    blocks = (np.arange(n, min(n + _COMPARED_AT_ONCE, count)) for n in range(1, count, _COMPARED_AT_ONCE))
    if all(_same(one.take(block), other.take(block)) for block in blocks for one, other in pairs):
        warnings.warn(f"{', '.join(over)} has no effect: every value gives the same problems", stacklevel=2)


def sources_of(
    source: Source, curves: Mapping[str, Curve], points: Sequence[Settings], common: Common
) -> dict[str, list[Source]]:
    """Each curve's channels at every point."""
    named = [common.typed, *points, *(curve.overrides for curve in curves.values())]
    systems = [getattr(scenario_of(source), "system", None), *(settings.get("system") for settings in named)]
    fields = [name for system in systems for name in fields_of(system)]
    trials: dict[str, list[_Trial]] = {}
    for label, curve in curves.items():
        alike = [trials[other] for other in trials if not (curve.overrides or curves[other].overrides)]
        trials[label] = alike[0] if alike else [_trial(source, label, curve, one, common, fields) for one in points]
    _check_effects(source, curves, trials, spelled_out(points[0])[0], common.typed)
    sources = {label: [trial.variant.source for trial in listed] for label, listed in trials.items()}
    compile_drawing(one for listed in sources.values() for one in listed)
    _warn_if_flat(sources, points[0])
    return sources


def able_methods(names: Iterable[str], problems: Sequence[Problem]) -> list[str]:
    """Those of a default list that honour all these problems. `random-surface` stands in for `random`."""

    def able(name: str) -> bool:
        return name == DEFAULT or all(METHODS[name]().honours(problem) for problem in problems)

    wanted = dict.fromkeys("random-surface" if name == "random" and not able(name) else name for name in names)
    return [name for name in wanted if able(name)] or [*wanted][-1:]  # whose refusal then names the cause


def plan(
    source: Source,
    methods: Methods | None,
    points: Sequence[Settings] = ({},),
    defaults: Sequence[str] = (DEFAULT,),
    common: Common | None = None,
    configure: Configure | None = None,
) -> Plan:
    """With no methods, it takes those of `defaults` that are able. `configure` sets up the methods that it chooses."""
    curves = curves_of([Curve()] if methods is None else methods)
    sources, names = sources_of(source, curves, points, common or Common()), {}
    if methods is None:
        (shared,) = sources.values()
        names = {name: name for name in able_methods(defaults, [one.first for one in shared])}
        curves, sources = {name: Curve() for name in names}, dict.fromkeys(names, shared)
    chosen = {
        label: [default_method(one.first).name if names.get(label, DEFAULT) == DEFAULT else label for one in listed]
        for label, listed in sources.items()
        if curves[label].method is None
    }
    wanted = list(dict.fromkeys(name for listed in chosen.values() for name in listed))
    made = configure(wanted).values() if configure and wanted else map(resolve, wanted)
    ready = dict(zip(wanted, made, strict=True))  # by position, since a checkpoint may bring another method
    lines = {}
    for label, curve in curves.items():
        solvers = [ready[name] for name in chosen[label]] if curve.method is None else [curve.method] * len(points)
        lines[label] = list(map(Line, sources[label], solvers))
        for line in lines[label]:
            check_method(line.method, line.source.first)
        if curve.method is None and len(set(map(name_of, solvers))) == 1:
            curves[label] = Curve(solvers[0], **curve.overrides)
    if not isinstance(methods, Mapping):  # a label names its method, which is known only now
        curves = listed_curves(list(curves.values()))
    return Plan(curves, [dict(zip(curves, point, strict=True)) for point in zip(*lines.values(), strict=True)])
