"""The command line's grammar. Scenario flags and their help come from the `Scenario` dataclass."""

import argparse
import contextlib
import dataclasses
import inspect
import re
import types
import typing
from collections.abc import Callable, Sequence
from typing import Any, NoReturn

from psagml import training
from psagml.channels.scenario import MAIN, POSITIONS, Scenario
from psagml.errors import InputError
from psagml.files.reader import settings
from psagml.files.reader.conventions import BATCH_AXES, CELLS
from psagml.methods.base import Learned
from psagml.methods.registry import DEFAULT_METHOD, METHODS
from psagml.model.bounds import PREFIXES
from psagml.model.system import SYSTEMS
from psagml.studies import reproduce, sweeps
from psagml.version import __version__

_TYPES = typing.get_type_hints(Scenario)
SCENARIO = [field.name for field in dataclasses.fields(Scenario)]
DEMANDS = ("system", *PREFIXES, "set")  # the flags of a system, its fields and the bounds
SURFACE = ("surface", "bits", "time_share")
# What is asked of any channels, what replaces a file's settings, and how a file is laid out.
CHOICES = (*SURFACE, *(name for name in settings.CHOICES if name not in SURFACE))
OVERRIDES = ("power_dbm", "noise_dbm", *(name for name in settings.SETTINGS if name in SCENARIO))
READING = ("rename", "transpose", "conjugate", "batch_axis", "cells")
METHOD_SETTINGS: dict[str, tuple[type, str]] = {
    "steps": (int, "gradient steps, or the iteration limit of ao and wmmse"),
    "starts": (int, "competing starts, for the methods that have them"),
    "particles": (int, "the swarm's size"),
    "iterations": (int, "the swarm's iterations"),
    "step_size": (float, "of ao, ao-restarts, pso-sgd and pso-adam"),
    "tolerance": (float, "the relative change at which ao, ao-restarts and wmmse stop"),
}
REALIZATIONS = 128
_FILES = "one or several .mat, .npz, .npy or HDF5 files"


class Parser(argparse.ArgumentParser):
    def __init__(self, *args: Any, **options: Any) -> None:
        options["allow_abbrev"] = False
        super().__init__(*args, **options)
        self._negative_number_matcher = re.compile(r"-\.?\d")  # also -1e-3 and -5,0,1

    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message} (see {self.prog} --help)")


def flag(name: str) -> str:
    return "--" + name.replace("_", "-")


def _truth(text: str) -> bool:
    return {"true": True, "1": True, "false": False, "0": False}[text.lower()]


def _numbers(text: str) -> tuple[float, ...]:
    return tuple(map(float, text.split(",")))


def flat_value(text: str) -> Any:
    """Of a bound or a system's field: a number, whole if it is typed so; several, parted by commas; or the text."""

    def entry(word: str) -> Any:
        for kind in (int, float, _truth):
            with contextlib.suppress(ValueError, KeyError):
                return kind(word)
        return word

    entries = tuple(map(entry, text.split(",")))
    return text if any(isinstance(one, str) for one in entries) else entries if len(entries) > 1 else entries[0]


def _share(text: str) -> float | str:
    return text if text == "free" else float(text)


def _allowed_types(annotation: object) -> set[object]:
    """Return the classes that an annotation allows, such as {tuple, NoneType} for `tuple[float, ...] | None`."""
    origin = typing.get_origin(annotation)
    if origin in (typing.Union, types.UnionType):
        return set().union(*map(_allowed_types, typing.get_args(annotation)))
    return {origin or annotation}


def _converter(name: str) -> Callable[[str], Any]:
    """Return the function that reads a setting's value from text. For a field, its annotation decides."""
    if name == "users":
        return int
    if name == "time_share":
        return _share
    if name not in SCENARIO:
        is_coordinate = name.partition(".")[0] in POSITIONS
        return float if is_coordinate else flat_value
    allowed = _allowed_types(_TYPES[name])
    converters: dict[type, Callable[[str], Any]] = {str: str, tuple: _numbers, bool: _truth, int: int, float: float}
    for kind, convert in converters.items():
        if kind in allowed:
            return convert
    return str


def is_list(name: str) -> bool:
    """Whether the flag takes any count of numbers, parted by spaces or by commas."""
    return _converter(name) is _numbers and name not in POSITIONS


def sweep_value(over: str, text: str) -> Any:
    try:
        value = _converter(over)(text)
    except (ValueError, KeyError) as error:
        raise InputError(f"--values: {text!r} is not a value of {over}") from error
    return value[0] if over == "min_rates" and len(value) == 1 else value  # a number, to draw it on an axis


def _attribute_docs(kind: type) -> dict[str, str]:
    """Return the text of each entry under `Attributes:` in a class's docstring, on one line."""
    section = (inspect.getdoc(kind) or "").partition("\nAttributes:\n")[2].partition("\n\n")[0]
    # An entry is indented by four spaces, and the lines that continue it by more.
    entries = re.findall(r"^ {4}(\w+): (.*(?:\n {5,}.*)*)", section, re.MULTILINE)
    return {name: " ".join(text.split()) for name, text in entries}


def _scenario_flags(group: Any, names: Any) -> None:
    helps = _attribute_docs(Scenario)
    for name in names:
        default, text = getattr(MAIN, name), " ".join(helps.get(name, "").split()).replace("%", "%%")
        if name in OVERRIDES:
            text += " Overrides a file's." + " For rician:" * name.endswith("_dbm")
        elif name == "users_t":
            text += " With a file, how many users of its one H come first."
        options: dict[str, Any] = {"type": _converter(name), "metavar": "X"}
        if is_list(name):
            options["nargs"] = "+"
        elif name in POSITIONS:
            options = {"type": float, "nargs": 3, "metavar": ("X", "Y", "Z")}
        elif isinstance(default, bool):
            options = {"action": "store_const", "const": True}
        group.add_argument(flag(name), help=text + ("" if default in (None, False) else f" [{default}]"), **options)


def _add_seed(command: Parser, realizations: str) -> None:
    command.add_argument("--seed", type=int, default=0, help="decides the channels and the methods' draws [0]")
    command.add_argument("--realizations", type=int, metavar="B", help=realizations)


def _add_demands(command: Parser) -> None:
    group = command.add_argument_group("system and bounds")
    several: dict[str, Any] = {"nargs": "+", "action": "extend"}
    group.add_argument("--system", metavar="NAME", help=f"one or several of {', '.join(sorted(SYSTEMS))}", **several)
    text = "a system's fields, such as surface_noise_power=1e-10 or groups=0,0,1,1. Overrides a file's."
    group.add_argument("--set", metavar="FIELD=X", help=text, **several)
    for name, text in (("at_most", "upper bounds, such as antenna_power=0.25"), ("at_least", "lower bounds")):
        text += f": one number, or one for each entry parted by commas. Overrides a file's {PREFIXES[name]}METRIC."
        group.add_argument(flag(name), metavar="METRIC=X", help=text, **several)


def _add_generation(command: Parser, realizations: str, choices: bool = True) -> None:
    _add_seed(command, realizations)
    generating = [name for name in SCENARIO if name not in (*CHOICES, *DEMANDS)]
    _scenario_flags(command.add_argument_group("generated channels"), generating)
    _add_demands(command)
    if choices:
        _scenario_flags(command.add_argument_group("objective, surface and channel error"), CHOICES)


def _add_reading(command: Parser) -> None:
    group = command.add_argument_group("reading a file")
    several: dict[str, Any] = {"nargs": "+", "action": "extend"}
    group.add_argument("--rename", metavar="ARRAY=NAME", help="where an array is stored, such as H_r=HH", **several)
    group.add_argument("--transpose", metavar="ARRAY", help="swap rows and columns, with no conjugate", **several)
    group.add_argument("--conjugate", metavar="ARRAY", help="take the complex conjugate", **several)
    group.add_argument("--batch-axis", choices=BATCH_AXES, help="of the realizations [last in .mat, else first]")
    group.add_argument("--cells", choices=CELLS, help="what the entries of the users' cell arrays are")


def _add_curves(command: Parser) -> None:
    text = "a line for each, on the same channels, such as surface=es surface=ms,bits=2 surface=none"
    command.add_argument("--curves", nargs="+", action="extend", metavar="SETTING=VALUE", help=text)
    text = "also give each line's paired gain over this method or curve [the first of --curves]"
    command.add_argument("--baseline", metavar="M", help=text)


def _add_channels(command: Parser, default: int) -> None:
    command.add_argument("channels", nargs="*", metavar="CHANNELS", help=f"{_FILES}; generated if not given")
    _add_generation(command, f"channels to generate [{default}], or to take from the start of the file [all]")
    _add_reading(command)


def _add_method(command: Parser, option: str, text: str) -> None:
    group = command.add_argument_group("method")
    group.add_argument(option, metavar="M", nargs="+" if option == "--methods" else None, help=text)
    group.add_argument("--checkpoint", metavar="WEIGHTS", help="weights from psagml train")
    for name, (kind, help_text) in METHOD_SETTINGS.items():
        group.add_argument(flag(name), type=kind, metavar="X", help=help_text)


def _add_team(command: Parser) -> None:
    group = command.add_argument_group("several processes")
    group.add_argument("--coordinator", metavar="HOST:PORT", help="where process 0 listens")
    group.add_argument("--processes", type=int, metavar="P")
    group.add_argument("--process-id", type=int, metavar="I", help="from 0 to P - 1; process 0 writes the output")
    group.add_argument("--distributed", action="store_true", help="find those three under Slurm, Open MPI or MPICH")


def build_parser() -> Parser:
    parser = Parser(
        prog="psagml",
        description="Precoder and STAR-RIS design: for the weighted sum rate (WSR) and more, on many systems.",
    )
    parser.add_argument("--version", action="version", version=f"psagml {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")
    names = ", ".join(METHODS)
    learned = ", ".join(name for name, kind in METHODS.items() if issubclass(kind, Learned))

    def add(name: str, text: str) -> Any:
        return commands.add_parser(name, help=text, description=text)

    command = add("compare", "a table of methods on the same channels")
    _add_method(command, "--methods", f"from {names} [all that can solve the problem]")
    _add_curves(command)
    _add_channels(command, REALIZATIONS)

    command = add("solve", "designs for a file, or for generated channels")
    command.add_argument("--out", metavar="RESULT", help="a .npz or .mat file")
    command.add_argument("--history", action="store_true", help="also store the WSR after each step")
    command.add_argument("--track", action="store_true", help="a time series: each design starts from the last")
    _add_method(command, "--method", f"one of {names} [{DEFAULT_METHOD} where it is able, else general]")
    _add_channels(command, REALIZATIONS)
    _add_team(command)

    command = add("evaluate", "score a design from any source, and check its constraints")
    command.add_argument("channels", nargs="+", metavar="CHANNELS", help=_FILES)
    command.add_argument(
        "design", metavar="DESIGN", help="a .mat, .npz or HDF5 file with W, v_t, v_r and any variables"
    )
    _add_seed(command, "channels to take from the start of the file [all]")
    _scenario_flags(
        command.add_argument_group("the problem, where not as the files say"), (*CHOICES, *OVERRIDES, "users_t")
    )
    _add_demands(command)
    _add_reading(command)

    command = add("channels", "write a data set")
    command.add_argument("--out", required=True, metavar="CHANNELS", help="a .npz or .mat file")
    _add_generation(command, f"[{REALIZATIONS}]", choices=False)

    command = add("train", "meta-train an update rule, for solve --checkpoint")
    command.add_argument("--out", required=True, metavar="WEIGHTS", help="a safetensors file")
    command.add_argument("--meta-steps", type=int, default=training.META_STEPS, metavar="S", help="[%(default)s]")
    command.add_argument("--batch-size", type=int, default=training.BATCH_SIZE, metavar="X", help="[%(default)s]")
    command.add_argument("--learning-rate", type=float, metavar="X", help="[depends on the method]")
    _add_method(command, "--method", f"one of {learned} [psa-gml]")
    _add_channels(command, training.SCENARIO_REALIZATIONS)

    command = add("sweep", "one scenario setting against several methods")
    command.add_argument(
        "--over", required=True, metavar="SETTING", help="a flag's name below, such as snr-db; or users"
    )
    command.add_argument("--values", required=True, nargs="+", metavar="X", help="join a position's numbers by commas")
    command.add_argument("--out", required=True, metavar="DIR", help="for sweep.csv, .json, .png and .pdf")
    _add_curves(command)
    _add_method(command, "--methods", f"from {names} [{' '.join(sweeps.DEFAULT_METHODS)}]")
    _add_generation(command, f"channels at each value [{sweeps.REALIZATIONS}]")
    _add_team(command)

    command = add("reproduce", "the paper's experiments, and those on real surfaces")
    command.add_argument("studies", nargs="*", metavar="STUDY", help=f"from {', '.join(reproduce.STUDIES)} [all]")
    command.add_argument("--out", required=True, metavar="DIR")
    command.add_argument("--quick", action="store_true", help="few channels and few sizes")
    _add_seed(command, f"channels for each mean [{reproduce.REALIZATIONS}]")
    return parser


def without_reading(argv: Sequence[str]) -> list[str]:
    """A command's words, less the flags that say how its files are laid out."""
    kept, to_drop = [], 0
    for word in argv:
        name, joined, _ = word.partition("=")
        if name in map(flag, (*READING, "users_t")):
            to_drop = 0 if joined else len(argv) if name in ("--rename", "--transpose", "--conjugate") else 1
        elif to_drop and not word.startswith("--"):
            to_drop -= 1
        else:
            kept.append(word)
            to_drop = 0
    return kept
