"""The lines of a comparison: each a method, on the same channels under settings of its own."""

import re
from collections.abc import Callable, Mapping, Sequence
from typing import Any

from psagml.errors import InputError
from psagml.methods.base import Solver
from psagml.methods.registry import name_of, resolve
from psagml.studies.settings import setting_name
from psagml.studies.table import recordable

DEFAULT = "default"  # stands for the method that each problem gets when none is named


class Curve:
    """One line of a sweep, such as `Curve(surface="none")` or `Curve("general", system="rsma")`.

    A curve ignores the sweep's settings that do not apply to it: a time share without time switching, the bits without
    a surface, and the bounds and fields of another system. A setting that no curve uses is refused.

    Args:
        method: As for `solve`. If not given, each of its problems gets the default method.
        **overrides: Fields of `Scenario`, `users`, bounds such as `max_gain`, and a system's fields. With your own
            channel model: its arguments, `weights`, and those of the above that play no part in drawing channels.

    Example:
        >>> import psagml
        >>> psagml.Curve("wmmse", elements=64).label
        'wmmse, elements=64'
    """

    def __init__(self, method: str | Solver | None = None, **overrides: Any) -> None:
        self.method = None if method is None else resolve(method)
        self.overrides = overrides

    def __repr__(self) -> str:
        return f"Curve({self.label})"

    @property
    def method_name(self) -> str:
        return DEFAULT if self.method is None else name_of(self.method)

    @property
    def label(self) -> str:
        """The method's name, and then the curve's own settings."""
        # A function, an objective or a system is shown by its name.
        as_text = {name: value for name, value in recordable(self.overrides).items() if isinstance(value, str)}
        shown = self.overrides | as_text
        return ", ".join([self.method_name, *(f"{name}={value}" for name, value in shown.items())])


Methods = Sequence[str | Solver | Curve | None] | Mapping[str, str | Solver | Curve | None]


def listed_curves(curves: Sequence[Curve]) -> dict[str, Curve]:
    """Return the curves under their own labels, which must differ."""
    named = {one.label: one for one in curves}
    if len(named) < len(curves):
        labels = ", ".join(one.label for one in curves)
        raise InputError(f"a method appears twice in {labels}; from Python, label each in a dict")
    return named


def curves_of(methods: Methods) -> dict[str, Curve]:
    """Return each method as a curve, by its label: its key in a dict, or else its name and its settings."""

    def curve(method: str | Solver | Curve | None) -> Curve:
        return method if isinstance(method, Curve) else Curve(method)

    if isinstance(methods, Mapping):
        named = {str(label): curve(method) for label, method in methods.items()}
    else:
        listed = [methods] if isinstance(methods, str | Curve) or callable(methods) else methods
        named = listed_curves([curve(one) for one in listed])
    if not named:
        raise InputError("no method was given")
    return named


def parse_curves(
    words: Sequence[str] | None, methods: Mapping[str, Solver | None], convert: Callable[[str, str], object]
) -> dict[str, Curve]:
    """Return a curve for each method under each word of `--curves`, by its label.

    Args:
        words: Each has one curve's settings, such as `surface=ms,bits=2`.
        methods: The methods by their labels. None stands for the default method.
        convert: Turns a setting's name and its typed text into the value.
    """
    if not words:
        return curves_of(methods)
    if len(set(words)) < len(words):
        raise InputError(f"--curves has a curve twice in {' '.join(words)}")
    curves = {}
    for word in words:
        overrides = {}
        # A comma begins a new setting only before NAME=. Any other separates the numbers of one value.
        for entry in re.split(r",(?=[^,]*=)", word):
            text, _, value = entry.partition("=")
            if not (text and value):
                raise InputError(f"--curves takes SETTING=VALUE, such as surface=ms or surface=ms,bits=2, not {word!r}")
            name = setting_name(text.strip())
            if name in overrides:
                raise InputError(f"--curves sets {name} twice in {word!r}")
            try:
                overrides[name] = convert(name, value)
            except InputError as error:
                raise InputError(f"--curves: {value!r} is not a value of {name}") from error
        for label, method in methods.items():
            curves[word if len(methods) == 1 else f"{label}, {word}"] = Curve(method, **overrides)
    return curves
