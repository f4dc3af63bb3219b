"""The lines of a comparison: each a method, on the same channels under settings of its own."""

import dataclasses
import inspect
import re
from collections.abc import Callable, Mapping, Sequence
from typing import Any

from psagml.errors import InputError, require_choice, require_count
from psagml.methods.base import Solver
from psagml.methods.registry import DEFAULT_METHOD, name_of, resolve
from psagml.model.problem import Problem
from psagml.model.scenario import POSING, POSITIONS, Scenario
from psagml.model.surfaces import Surface
from psagml.runner.sources import Generated, Source, Stored

SETTINGS = (
    *(field.name for field in dataclasses.fields(Scenario)),
    "users",
    *(f"{position}.{axis}" for position in POSITIONS for axis in "xyz"),
)
_OF_ANY_PROBLEM = (*POSING, "weights")


class Curve:
    """One line of a sweep, such as `Curve("structured", surface="none")`.

    A curve that changes the surface drops a time share that the new one has no use for, and `none` drops the bits.

    Args:
        method: As for `solve`.
        **overrides: Fields of `Scenario`, or `users`. With your own channel model: its arguments, and `surface`,
            `bits`, `time_share`, `csi_error`, `objective`, `min_rates`, `circuit_power`, `streams` and `weights`.
    """

    def __init__(self, method: str | Solver = DEFAULT_METHOD, **overrides: Any) -> None:
        self.method, self.overrides = resolve(method), overrides

    def __repr__(self) -> str:
        return f"Curve({', '.join([name_of(self.method), *self._words()])})"

    def _words(self) -> list[str]:
        return [f"{name}={getattr(value, '__name__', value)}" for name, value in self.overrides.items()]

    @property
    def label(self) -> str:
        return ", ".join([name_of(self.method), *self._words()])

    @property
    def settings(self) -> dict[str, Any]:
        """The overrides, with what they imply."""
        implied: dict[str, Any] = {}
        surface = self.overrides.get("surface")
        if isinstance(surface, Surface):
            implied |= {"bits": 0, "time_share": None}
        elif surface is not None:
            implied |= {"time_share": None} if Surface(surface).time_share is None else {}
            implied |= {"bits": 0} if surface == "none" else {}
        return implied | self.overrides


Methods = Sequence[str | Solver | Curve] | Mapping[str, str | Solver | Curve]


def curves_of(methods: Methods) -> dict[str, Curve]:
    """Each with its label: its key in a dict, or else its method's name and its overrides."""

    def curve(method: Any) -> Curve:
        return method if isinstance(method, Curve) else Curve(method)

    if isinstance(methods, Mapping):
        named = {str(label): curve(method) for label, method in methods.items()}
    else:
        listed = [
            curve(one) for one in ([methods] if isinstance(methods, str | Curve) or callable(methods) else methods)
        ]
        named = {one.label: one for one in listed}
        if len(named) < len(listed):
            labels = ", ".join(one.label for one in listed)
            raise InputError(f"a method appears twice in {labels}; from Python, label each in a dict")
    if not named:
        raise InputError("no method was given")
    return named


def setting_name(text: str) -> str:
    name = str(text).replace("-", "_")
    require_choice("setting", name, SETTINGS)
    return name


def parse_curves(
    words: Sequence[str] | None, methods: Mapping[str, Solver], convert: Callable[[str, str], Any]
) -> dict[str, Curve]:
    """Every method under every word of `--curves`, such as `surface=ms,bits=2`. `convert` reads a setting's value."""
    if not words:
        return curves_of(methods)
    if len(set(words)) < len(words):
        raise InputError(f"--curves has a curve twice in {' '.join(words)}")
    curves = {}
    for word in words:
        overrides = {}
        for entry in re.split(r",(?=[^,]*=)", word):  # other commas part the numbers of one value
            text, _, value = entry.partition("=")
            if not (text and value):
                raise InputError(f"--curves takes SETTING=VALUE, such as surface=ms or surface=ms,bits=2, not {word!r}")
            if (name := setting_name(text.strip())) in overrides:
                raise InputError(f"--curves sets {name} twice in {word!r}")
            try:
                overrides[name] = convert(name, value)
            except InputError as error:
                raise InputError(f"--curves: {value!r} is not a value of {name}") from error
        for label, method in methods.items():
            curves[word if len(methods) == 1 else f"{label}, {word}"] = Curve(method, **overrides)
    return curves


def vary(scenario: Scenario, settings: Mapping[str, Any]) -> Scenario:
    """`users` is split evenly between the sides, and a name such as `surface_position.x` moves one coordinate."""
    fields: dict[str, Any] = {}
    for name, value in sorted(settings.items()):  # a position comes before its coordinates
        require_choice("setting", name, SETTINGS)
        if name == "users":
            require_count("users", value)
            if {"users_t", "users_r"} & set(settings):
                raise InputError("users sets both users_t and users_r, so neither can be given beside it")
            fields |= {"users_t": value // 2, "users_r": value - value // 2}
        elif "." in name:
            name, axis = name.split(".")
            old = fields.get(name, getattr(scenario, name))
            fields[name] = tuple(value if letter == axis else x for letter, x in zip("xyz", old, strict=True))
        else:
            fields[name] = value
    return dataclasses.replace(scenario, **fields)


def _reposed(problem: Problem, settings: Mapping[str, Any]) -> Problem:
    if not isinstance(problem, Problem):
        raise InputError(f"a channel model must return a psagml.Problem, not {type(problem).__name__}")
    old, fields = problem.surface, dict(settings)
    mode = fields.get("surface", old.mode)
    if isinstance(mode, Surface):
        old, mode = mode, mode.mode
        fields = {name: value for name, value in fields.items() if value or name not in ("bits", "time_share")}
    share = fields.pop("time_share", old.time_share if mode == old.mode else None)
    fields["surface"] = Surface(mode, fields.pop("bits", old.bits), share)
    return dataclasses.replace(problem, **fields)


def _redrawn(source: Generated, settings: Mapping[str, Any]) -> Generated:
    """The user's function gets the settings that it names, and the problem that it returns gets the rest."""
    draw: Any = source.scenario
    parameters = list(inspect.signature(draw).parameters.values())[1:]
    named = [one.name for one in parameters if one.kind not in (one.VAR_KEYWORD, one.VAR_POSITIONAL)]
    asked = {name: value for name, value in settings.items() if name in _OF_ANY_PROBLEM and name not in named}
    passed = {name: value for name, value in settings.items() if name not in asked}
    if not any(one.kind is one.VAR_KEYWORD for one in parameters):
        for name in passed:
            require_choice("setting of this channel model:", name, list(dict.fromkeys([*named, *_OF_ANY_PROBLEM])))

    def posed(key: Any, **given: Any) -> Problem:
        return _reposed(draw(key, **given), asked)

    return Generated(source.key, posed if asked else draw, source.count, dict(source.settings) | passed)


def with_settings(source: Source, settings: Mapping[str, Any]) -> Source:
    """The same draws, or the same stored channels, under other settings."""
    if not settings:
        return source
    if isinstance(source, Stored):
        for name in settings:
            require_choice("setting of stored channels:", name, _OF_ANY_PROBLEM)
        return Stored(_reposed(source.problems, settings))
    if isinstance(source.scenario, Scenario):
        return Generated(source.key, vary(source.scenario, settings), source.count)
    return _redrawn(source, settings)
