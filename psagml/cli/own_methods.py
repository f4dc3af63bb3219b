"""A user's function as a method on the command line, where it is written `module:function`."""

import functools
import importlib
import inspect
import os
import sys

from psagml.errors import InputError, first_line
from psagml.methods.base import Solver
from psagml.methods.registry import resolve


def imported_method(text: str) -> Solver:
    """Import what `module:function` names. As for `python -m`, the current folder is searched first."""
    module_name, _, attribute = text.partition(":")
    parts = [*module_name.split("."), *attribute.split(".")]
    if module_name.endswith(".py") or not all(part.isidentifier() for part in parts):
        raise InputError(f"a method of your own is MODULE:FUNCTION, such as mine:design for mine.py, not {text!r}")
    if os.getcwd() not in sys.path:
        sys.path.insert(0, os.getcwd())
    try:
        module = importlib.import_module(module_name)
    except Exception as error:  # importing runs the user's code, which may raise anything
        raise InputError(f"cannot import {module_name}: {type(error).__name__}: {first_line(error)}") from error
    try:
        found: object = functools.reduce(getattr, attribute.split("."), module)
    except AttributeError as error:
        raise InputError(f"the module {module_name} has no {attribute}") from error
    if not callable(found):
        raise InputError(f"{text} must be a function of a key and a problem, not {type(found).__name__}")
    method = resolve(found)
    try:
        inspect.signature(method).bind("key", "problem")
    except TypeError as error:
        raise InputError(f"{text} cannot be called with (key, problem): {error}") from error
    return method
