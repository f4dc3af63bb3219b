"""Every curve at every point, with its channels and its method. Whatever is wrong is refused here, before any work."""

import warnings
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import NamedTuple, cast

import jax
import numpy as np

from psagml.aliases import PyTree
from psagml.channels.scenario import Scenario
from psagml.errors import InputError
from psagml.methods.base import Solver
from psagml.methods.registry import METHODS, check_method, default_method, name_of, resolve
from psagml.model.problem import Problem
from psagml.model.settings import fields_of
from psagml.runner.sources import Source, compile_drawing
from psagml.studies.curves import DEFAULT, Curve, Methods, curves_of, listed_curves
from psagml.studies.settings import Settings, Variant, conditional_settings, scenario_of, spelled_out, with_settings

Configure = Callable[[list[str]], Mapping[str, Solver]]
_COMPARED_AT_ONCE = 16  # realizations
_THROUGH_THE_SURFACE = ("G", "H_t", "H_r", "L_t", "L_r", "reflects", "listener_reflects")


class Line(NamedTuple):
    """A method, and the channels that it is to solve."""

    source: Source
    method: Solver


class Plan(NamedTuple):
    """The curves by their labels, and what each is to solve at each point."""

    curves: dict[str, Curve]
    points: list[dict[str, Line]]  # by the curves' labels


class SharedSettings(NamedTuple):
    """Settings for every curve that has a use for them and does not set them itself."""

    typed: Settings = {}  # each must be used by some curve
    offered: Settings = {}  # these may go unused, such as a file's fields of a system


class _CurvePoint(NamedTuple):
    """One curve at one point."""

    variant: Variant
    given: set[str]  # the names of its settings
    replaced: set[str]  # those that a curve or the sweep set anew


def _curve_point(
    source: Source, label: str, curve: Curve, point: Settings, shared_settings: SharedSettings, fields: list[str]
) -> _CurvePoint:
    """Return one curve's channels at one point of a sweep. Its own and the swept settings replace shared ones."""
    own, cleared_by_curve = spelled_out(curve.overrides)
    swept, cleared_by_sweep = spelled_out(point)
    both = own.keys() & swept.keys()
    if both:
        raise InputError(f"the curve {label} sets {', '.join(sorted(both))}, which is being swept")
    replaced = {*own, *cleared_by_curve, *swept, *cleared_by_sweep}
    if "users" in replaced:
        replaced |= {"users_t", "users_r"}
    shared = {
        name: value
        for name, value in {**shared_settings.offered, **shared_settings.typed}.items()
        if name not in replaced
    }
    settings = shared | cleared_by_curve | cleared_by_sweep | own | swept
    variant = with_settings(source, settings, fields) if settings or scenario_of(source) else Variant(source, {})
    scenario = scenario_of(variant.source)
    if scenario is not None:
        # A scenario cannot tell a default that was given from one that was left out. A curve may restore one.
        restored = cast(Scenario, scenario_of(source)).changes().keys() & own.keys()
        scenario.refuse_unread({name.partition(".")[0] for name in settings.keys() - restored})
    return _CurvePoint(variant, set(settings), replaced)


def _why_unused(name: str, points: list[_CurvePoint]) -> str | None:
    """Return why a setting has no effect at any of these points, or None if it has one."""
    if not points:
        return f"{name} has no effect, since every curve sets it anew"
    if all(name in point.variant.unused for point in points):
        return f"{name} {points[0].variant.unused[name]}"
    return None


def _require_effect(name: str, points: list[_CurvePoint]) -> None:
    reason = _why_unused(name, points)
    if reason:
        raise InputError(reason)


def _check_effects(
    source: Source,
    curves: Mapping[str, Curve],
    curve_points: Mapping[str, list[_CurvePoint]],
    swept: Settings,
    typed: Settings,
) -> None:
    """Refuse a setting that no line uses, wherever it was given. A line drops those that only others use."""
    everywhere = [point for points in curve_points.values() for point in points]
    for name in swept:
        _require_effect(name, everywhere)
    for name in typed:
        _require_effect(name, [point for point in everywhere if name not in point.replaced])
    notices = []
    for label, curve in curves.items():
        own_settings, _ = spelled_out(curve.overrides)
        for name, value in own_settings.items():
            is_switched_off = value is None or (name == "bits" and not value)
            reason = None if is_switched_off else _why_unused(name, curve_points[label])
            if reason:
                _require_effect(name, [point for point in everywhere if name in point.given])
                notices.append(f"in the curve {label}, {reason}")
    scenario = scenario_of(source)
    for name in conditional_settings(scenario) if scenario else ():
        reason = _why_unused(name, everywhere)
        if reason is None:
            continue
        # A scenario whose own surface has a use for its bits and time share is sound, whatever the curves drop.
        if name not in ("bits", "time_share") or name in with_settings(source, {}).unused:
            raise InputError(reason)
        notices.append(reason)
    for notice in notices:
        warnings.warn(notice, stacklevel=2)


def _as_solved(problems: Problem) -> tuple[list[PyTree], PyTree]:
    """Return the arrays that a method sees, and their structure. Without a surface it sees no channel through one."""
    leaves, structure = jax.tree.flatten_with_path(problems)
    unseen = _THROUGH_THE_SURFACE if problems.surface.mode == "none" else ()
    return [leaf for path, leaf in leaves if path[0].name not in unseen], structure


def _same(one: Problem, other: Problem) -> bool:
    leaves, structure = _as_solved(one)
    other_leaves, other_structure = _as_solved(other)
    if structure != other_structure or one.users_t != other.users_t:
        return False
    return all(map(np.array_equal, leaves, other_leaves))


def _warn_if_flat(sources: Mapping[str, list[Source]], over: Iterable[str]) -> None:
    """Warn if every value gives the same problems, as when a user's channel model ignores one of its arguments."""
    pairs = [(first, other) for first, *others in sources.values() for other in others]
    # The first realization nearly always shows a difference, and then no others need be drawn.
    if not pairs or not all(_same(one.first, other.first) for one, other in pairs):
        return
    count = pairs[0][0].count
    for start in range(1, count, _COMPARED_AT_ONCE):
        block = np.arange(start, min(start + _COMPARED_AT_ONCE, count))
        if not all(_same(one.take(block), other.take(block)) for one, other in pairs):
            return
    warnings.warn(f"{', '.join(over)} has no effect: every value gives the same problems", stacklevel=2)


def sources_of(
    source: Source, curves: Mapping[str, Curve], points: Sequence[Settings], shared_settings: SharedSettings
) -> dict[str, list[Source]]:
    """Return each curve's channels at every point."""
    named = [shared_settings.typed, *points, *(curve.overrides for curve in curves.values())]
    systems = [getattr(scenario_of(source), "system", None), *(settings.get("system") for settings in named)]
    fields = [name for system in systems for name in fields_of(system)]
    curve_points: dict[str, list[_CurvePoint]] = {}
    for label, curve in curves.items():
        # Curves with no settings of their own share their channels, which are then drawn once.
        alike = [curve_points[other] for other in curve_points if not (curve.overrides or curves[other].overrides)]
        curve_points[label] = (
            alike[0] if alike else [_curve_point(source, label, curve, one, shared_settings, fields) for one in points]
        )
    _check_effects(source, curves, curve_points, spelled_out(points[0])[0], shared_settings.typed)
    sources = {label: [at_point.variant.source for at_point in listed] for label, listed in curve_points.items()}
    compile_drawing(one for listed in sources.values() for one in listed)
    _warn_if_flat(sources, points[0])
    return sources


def able_methods(names: Iterable[str], problems: Sequence[Problem]) -> list[str]:
    """Return those of a default list that can solve all these problems. `random-surface` replaces `random`."""

    def able(name: str) -> bool:
        return name == DEFAULT or all(METHODS[name]().honours(problem) for problem in problems)

    wanted = dict.fromkeys("random-surface" if name == "random" and not able(name) else name for name in names)
    return [name for name in wanted if able(name)] or [*wanted][-1:]  # whose refusal then names the cause


def plan(
    source: Source,
    methods: Methods | None,
    points: Sequence[Settings] = ({},),
    defaults: Sequence[str] = (DEFAULT,),
    shared_settings: SharedSettings | None = None,
    configure: Configure | None = None,
) -> Plan:
    """Return what every curve is to solve at every point, or refuse the comparison.

    Args:
        source: The channels under the unchanged settings.
        methods: The curves. With None, there is one for each of `defaults` that can solve the problems.
        points: The swept settings at each point.
        defaults: Names of methods.
        shared_settings: Further settings for every curve that has a use for them.
        configure: Builds, from their names, the methods that are chosen here and not by the caller.
    """
    curves = curves_of([Curve()] if methods is None else methods)
    sources = sources_of(source, curves, points, shared_settings or SharedSettings())
    named_defaults = []
    if methods is None:
        (shared,) = sources.values()
        names = able_methods(defaults, [one.first for one in shared])
        named_defaults = [name for name in names if name != DEFAULT]
        curves, sources = {name: Curve() for name in names}, dict.fromkeys(names, shared)
    # The method's name at each point, for the curves that bring no method of their own.
    chosen = {
        label: [label if label in named_defaults else default_method(one.first).name for one in listed]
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
