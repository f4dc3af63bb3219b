"""Holds every jaxtyping annotation in psagml to the arrays that the tests really pass, so that the shapes stay true.

jaxtyping's own import hook checks arguments before a call, where it would pre-empt the `InputError` that bad input must
get. Here a call is checked once it has succeeded. Only shapes and dtypes count, so NumPy arrays pass for JAX's.
"""

import functools
import importlib
import inspect
import pkgutil
import sys
import types
import typing

import jaxtyping


@functools.cache
def _for_any_array(annotation):
    return annotation.dtype[typing.Any, annotation.dim_str]


@functools.cache
def _array_options(annotation):
    """The jaxtyping arrays that an annotation allows."""
    if typing.get_origin(annotation) in (typing.Union, types.UnionType):
        return tuple(option for member in typing.get_args(annotation) for option in _array_options(member))
    if isinstance(annotation, type) and issubclass(annotation, jaxtyping.AbstractArray):
        return (_for_any_array(annotation),)
    return ()


def _has_shapes(annotation):
    if isinstance(annotation, list):  # the arguments of a Callable
        return False
    is_tuple = typing.get_origin(annotation) is tuple
    return any(map(_has_shapes, typing.get_args(annotation))) if is_tuple else bool(_array_options(annotation))


def _check(what, value, annotation):
    if typing.get_origin(annotation) is tuple and isinstance(value, tuple):
        for part, part_annotation in zip(value, typing.get_args(annotation), strict=False):
            if _has_shapes(part_annotation):
                _check(what, part, part_annotation)
    elif hasattr(value, "shape") and hasattr(value, "dtype"):
        options = _array_options(annotation)
        if options and not any(isinstance(value, option) for option in options):
            raise AssertionError(f"{what} is {value.dtype}{list(value.shape)}, but is annotated {options[0].__name__}")


def checked(function):
    """The function with its annotated shapes checked at each call. An axis's name has one length within a call."""
    annotations = {name: hint for name, hint in inspect.get_annotations(function).items() if _has_shapes(hint)}
    if not annotations:
        return function
    signature = inspect.signature(function)

    @functools.wraps(function)
    def wrapper(*args, **kwargs):
        result = function(*args, **kwargs)
        values = signature.bind(*args, **kwargs).arguments | {"return": result}
        with jaxtyping.jaxtyped("context"):
            for name, annotation in annotations.items():
                _check(f"{name} of {function.__module__}.{function.__qualname__}", values.get(name), annotation)
        return result

    return wrapper


def _check_methods(kind):
    for name, member in list(vars(kind).items()):
        if name.startswith("__"):
            continue
        if inspect.isfunction(member):
            setattr(kind, name, checked(member))
        elif isinstance(member, property) and member.fset is None and inspect.isfunction(member.fget):
            setattr(kind, name, property(checked(member.fget)))


def install():
    """Replace each function and method of psagml by its checked form, wherever it has been imported."""
    import psagml

    for found in pkgutil.walk_packages(psagml.__path__, "psagml."):
        if not found.name.endswith("__main__"):
            importlib.import_module(found.name)
    modules = [module for name, module in sys.modules.items() if name.partition(".")[0] == "psagml"]
    checked_once = functools.cache(checked)
    for module in modules:
        for name, member in list(vars(module).items()):
            if inspect.isfunction(member) and member.__module__.startswith("psagml."):
                setattr(module, name, checked_once(member))
            elif inspect.isclass(member) and member.__module__ == module.__name__:
                _check_methods(member)
