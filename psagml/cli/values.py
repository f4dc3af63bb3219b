"""How the text of a flag becomes a value. For a field of `Scenario`, its annotation decides."""

import contextlib
import dataclasses
import types
import typing
from collections.abc import Callable

from psagml.aliases import PyTree
from psagml.channels.scenario import POSITIONS, Scenario
from psagml.errors import InputError

Converter = Callable[[str], PyTree]

# The fields that each have a flag. The slices have several, which are `SLICE_SETTINGS`.
SCENARIO = [field.name for field in dataclasses.fields(Scenario) if field.name != "slices"]
_ANNOTATIONS = typing.get_type_hints(Scenario)


# argparse puts the name of a converter into its message for a bad value.
def boolean(text: str) -> bool:
    return {"true": True, "1": True, "false": False, "0": False}[text.lower()]


def numbers(text: str) -> tuple[float, ...]:
    return tuple(float(word) for word in text.split(","))


def share(text: str) -> float | str:
    return text if text == "free" else float(text)


def _number_or_text(word: str) -> int | float | bool | str:
    for convert in (int, float, boolean):
        with contextlib.suppress(ValueError, KeyError):
            return convert(word)
    return word


def flat_value(text: str) -> PyTree:
    """Read a bound or a system's field: a number, whole if it is typed so; a list with commas; or else text."""
    entries = tuple(_number_or_text(word) for word in text.split(","))
    if any(isinstance(entry, str) for entry in entries):
        return text
    return entries if len(entries) > 1 else entries[0]


def _allowed_types(annotation: object) -> set[object]:
    """Return the classes that an annotation allows, such as {tuple, NoneType} for `tuple[float, ...] | None`."""
    origin = typing.get_origin(annotation)
    if origin in (typing.Union, types.UnionType):
        return set().union(*map(_allowed_types, typing.get_args(annotation)))
    return {origin or annotation}


def converter(name: str) -> Converter:
    """Return the function that reads the value of this setting from text."""
    if name == "users":
        return int
    if name == "time_share":
        return share
    if name not in SCENARIO:
        is_coordinate = name.partition(".")[0] in POSITIONS
        return float if is_coordinate else flat_value
    allowed = _allowed_types(_ANNOTATIONS[name])
    by_precedence: dict[type, Converter] = {str: str, tuple: numbers, bool: boolean, int: int, float: float}
    for kind, convert in by_precedence.items():
        if kind in allowed:
            return convert
    return str


def is_list(name: str) -> bool:
    """Return whether the flag takes any count of numbers, separated by spaces or by commas."""
    return converter(name) is numbers and name not in POSITIONS


def sweep_value(over: str, text: str) -> PyTree:
    """Read one value of a swept setting, or of a curve's."""
    try:
        value = converter(over)(text)
    except (ValueError, KeyError) as error:
        raise InputError(f"--values: {text!r} is not a value of {over}") from error
    if over == "min_rates" and len(value) == 1:
        return value[0]  # a number, so that it can be drawn on an axis
    return value
