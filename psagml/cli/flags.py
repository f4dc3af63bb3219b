"""The commands' flags. Those of a scenario, and their help, come from the `Scenario` dataclass."""

import argparse
import inspect
import re
from collections.abc import Sequence
from typing import Any, NoReturn

from psagml import training
from psagml.channels.scenario import MAIN, POSITIONS, Scenario
from psagml.cli.values import SCENARIO, converter, flat_value, is_list
from psagml.errors import InputError
from psagml.files.reader import settings
from psagml.files.reader.conventions import BATCH_AXES, CELLS
from psagml.methods.registry import DEFAULT_METHOD, METHODS, is_learned
from psagml.model.bounds import PREFIXES
from psagml.model.system import SYSTEMS
from psagml.runner.dataset import SHARD_SIZE
from psagml.studies import learned_systems, reproduce, sweeps
from psagml.version import __version__

SYSTEM_AND_BOUNDS = ("system", *PREFIXES, "set")  # the flags of a system, its fields and the bounds
SURFACE = ("surface", "bits", "time_share")
# The flags that apply to any channels.
CHOICES = (*SURFACE, *(name for name in settings.CHOICES if name not in SURFACE))
# Those that replace a file's settings.
OVERRIDES = ("power_dbm", "noise_dbm", *(name for name in settings.SETTINGS if name in SCENARIO))
# Those that only generated channels have. With a file, `users_t` splits its one H.
GENERATING = [name for name in SCENARIO if name not in (*CHOICES, *SYSTEM_AND_BOUNDS, *OVERRIDES, "users_t")]
# Those that say how a file is laid out.
READING = ("rename", "transpose", "conjugate", "batch_axis", "cells", "slice_axis", "deepmimo")
METHOD_SETTINGS: dict[str, tuple[type, str]] = {
    "steps": (int, "gradient steps, or the iteration limit of ao and wmmse"),
    "starts": (int, "competing starts, for the methods that have them"),
    "particles": (int, "the swarm's size"),
    "iterations": (int, "the swarm's iterations"),
    "step_size": (float, "the step size of ao, ao-restarts, pso-sgd and pso-adam"),
    "tolerance": (float, "the relative change at which ao, ao-restarts and wmmse stop"),
}
REALIZATIONS = 128  # the channels that solve, compare and channels generate by default
_REPEATABLE: dict[str, Any] = {"nargs": "+", "action": "extend"}
_METHOD_CHOICES = f"{', '.join(METHODS)}, or MODULE:FUNCTION for your own"
_FILES = "one or several .mat, .npz, .npy or HDF5 files"


class Parser(argparse.ArgumentParser):
    """A parser that takes no abbreviations, and raises `InputError` for a mistake."""

    def __init__(self, *args: Any, **options: Any) -> None:
        options["allow_abbrev"] = False
        super().__init__(*args, **options)
        self._negative_number_matcher = re.compile(r"-\.?\d")  # also -1e-3 and -5,0,1

    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message} (see {self.prog} --help)")


def flag(name: str) -> str:
    """Return a setting's flag, such as `--snr-db` for `snr_db`."""
    return "--" + name.replace("_", "-")


def _attribute_docs(kind: type) -> dict[str, str]:
    """Return the text of each entry under `Attributes:` in a class's docstring, on one line."""
    section = (inspect.getdoc(kind) or "").partition("\nAttributes:\n")[2].partition("\n\n")[0]
    # An entry is indented by four spaces, and the lines that continue it by more.
    entries = re.findall(r"^ {4}(\w+): (.*(?:\n {5,}.*)*)", section, re.MULTILINE)
    return {name: " ".join(text.split()) for name, text in entries}


def _scenario_flags(group: argparse._ArgumentGroup, names: Sequence[str]) -> None:
    """Add a flag for each of these fields of `Scenario`, with its documentation as the help."""
    helps = _attribute_docs(Scenario)
    for name in names:
        default = getattr(MAIN, name)
        text = helps[name].replace("%", "%%")
        if name in OVERRIDES:
            text += " Overrides a file's."
        if name in ("power_dbm", "noise_dbm"):
            text += " For rician:"
        if name == "users_t":
            text += " With a file, how many users of its one H come first."
        if default is not None and default is not False:
            text += f" [{default}]"
        if is_list(name):
            group.add_argument(flag(name), help=text, type=converter(name), nargs="+", metavar="X")
        elif name in POSITIONS:
            group.add_argument(flag(name), help=text, type=float, nargs=3, metavar=("X", "Y", "Z"))
        elif isinstance(default, bool):
            group.add_argument(flag(name), help=text, action="store_const", const=True)
        else:
            group.add_argument(flag(name), help=text, type=converter(name), metavar="X")


def _add_seed(command: Parser, realizations: str | None) -> None:
    """Add --seed, and --realizations if there is a help text for it."""
    command.add_argument("--seed", type=int, default=0, help="decides the channels and the methods' draws [0]")
    if realizations is not None:
        command.add_argument("--realizations", type=int, metavar="B", help=realizations)


def _add_system_and_bounds(command: Parser) -> None:
    group = command.add_argument_group("system and bounds")
    group.add_argument(
        "--system", metavar="NAME", help=f"one or several of {', '.join(sorted(SYSTEMS))}", **_REPEATABLE
    )
    text = "a system's fields, such as surface_noise_power=1e-10 or groups=0,0,1,1. Overrides a file's."
    group.add_argument("--set", metavar="FIELD=X", help=text, **_REPEATABLE)
    for name, text in (("at_most", "upper bounds, such as antenna_power=0.25"), ("at_least", "lower bounds")):
        text += f": one number, or one for each entry, with commas. Overrides a file's {PREFIXES[name]}METRIC."
        group.add_argument(flag(name), metavar="METRIC=X", help=text, **_REPEATABLE)


def _add_slices(command: Parser) -> None:
    group = command.add_argument_group("slices, of one kind. They override a file's")
    group.add_argument("--subcarriers", type=int, metavar="S", help="a band under one surface; see also --taps")
    group.add_argument("--fading-draws", type=int, metavar="S", help="design one surface on this many fading draws")
    group.add_argument("--held-out", type=int, metavar="S", help="further draws on which it is scored [as many]")
    text = "one precoder for all the fading draws, in place of one for each"
    group.add_argument("--shared-precoder", action="store_const", const=True, help=text)
    group.add_argument("--slots", type=int, metavar="S", help="time slots, each with its own surface and precoder")
    text = "each slot's share of the time, with commas, or free to optimise them [equal]"
    group.add_argument("--slot-shares", type=flat_value, metavar="X,X", help=text)


def _add_generation(command: Parser, realizations: str | None, choices: bool = True) -> None:
    """Add the flags of generated channels and, with `choices`, those of the objective and the surface."""
    _add_seed(command, realizations)
    generating = [name for name in SCENARIO if name not in (*CHOICES, *SYSTEM_AND_BOUNDS)]
    _scenario_flags(command.add_argument_group("generated channels"), generating)
    _add_slices(command)
    _add_system_and_bounds(command)
    if choices:
        _scenario_flags(command.add_argument_group("objective, surface and channel error"), CHOICES)


def _add_reading(command: Parser) -> None:
    group = command.add_argument_group("reading a file")
    group.add_argument("--rename", metavar="ARRAY=NAME", help="where an array is stored, such as H_r=HH", **_REPEATABLE)
    group.add_argument("--transpose", metavar="ARRAY", help="swap rows and columns, with no conjugate", **_REPEATABLE)
    group.add_argument("--conjugate", metavar="ARRAY", help="take the complex conjugate", **_REPEATABLE)
    group.add_argument("--batch-axis", choices=BATCH_AXES, help="where the realizations are [last in .mat, else first]")
    group.add_argument(
        "--cells", choices=CELLS, help="what the entries of cell arrays are; users also stands for listeners"
    )
    text = "whether the slices lie before a link's rows or after its columns [first]"
    group.add_argument("--slice-axis", choices=BATCH_AXES, help=text)
    text = "the arrays are DeepMIMO's, from a band of this many subcarriers: those come last, and its scaling is undone"
    group.add_argument("--deepmimo", type=int, metavar="S", help=text)


def _add_curves(command: Parser) -> None:
    text = "a line for each, on the same channels, such as surface=es surface=ms,bits=2 surface=none"
    command.add_argument("--curves", nargs="+", action="extend", metavar="SETTING=VALUE", help=text)
    text = "also give each line's paired gain over this method or curve [the first of --curves]"
    command.add_argument("--baseline", metavar="M", help=text)


def _add_channels(command: Parser, default: int | None) -> None:
    """Add the flags of files and of generated channels, and --realizations if it has a default."""
    command.add_argument("channels", nargs="*", metavar="CHANNELS", help=f"{_FILES}; generated if not given")
    text = f"channels to generate [{default}], or to take from the start of the file [all]"
    _add_generation(command, None if default is None else text)
    _add_reading(command)


def _add_method(command: Parser, option: str, text: str) -> None:
    group = command.add_argument_group("method")
    group.add_argument(option, metavar="M", nargs="+" if option == "--methods" else None, help=text)
    group.add_argument("--checkpoint", metavar="WEIGHTS", help="weights from psagml train")
    for name, (kind, help_text) in METHOD_SETTINGS.items():
        group.add_argument(flag(name), type=kind, metavar="X", help=help_text)


def _add_processes(command: Parser) -> None:
    """Add the flags with which several processes share one run."""
    group = command.add_argument_group("several processes")
    group.add_argument("--coordinator", metavar="HOST:PORT", help="where process 0 listens")
    group.add_argument("--processes", type=int, metavar="P", help="how many processes share the work")
    group.add_argument("--process-id", type=int, metavar="I", help="from 0 to P - 1; process 0 writes the output")
    group.add_argument("--distributed", action="store_true", help="find those three under Slurm, Open MPI or MPICH")


def _compare_flags(command: Parser) -> None:
    _add_method(command, "--methods", f"from {_METHOD_CHOICES} [all that can solve the problem]")
    text = "further rows, from files of designs for these same channels, as psagml evaluate reads them"
    command.add_argument("--designs", metavar="[LABEL=]FILE", help=text, **_REPEATABLE)
    _add_curves(command)
    _add_channels(command, REALIZATIONS)


def _solve_flags(command: Parser) -> None:
    command.add_argument("--out", metavar="RESULT", help="a .npz or .mat file")
    command.add_argument("--history", action="store_true", help="also store the WSR after each step")
    command.add_argument("--track", action="store_true", help="a time series: each design starts from the last")
    command.add_argument(
        "--fixed",
        nargs="+",
        metavar=("RESULT", "NAME"),
        help="hold the parts of these names (W, v_t v_r, or variables) as a result file has them, and optimise the "
        "rest [v_t v_r]",
    )
    _add_method(command, "--method", f"one of {_METHOD_CHOICES} [{DEFAULT_METHOD} where it is able, else general]")
    _add_channels(command, REALIZATIONS)
    _add_processes(command)


def _evaluate_flags(command: Parser) -> None:
    command.add_argument("channels", nargs="+", metavar="CHANNELS", help=_FILES)
    text = "a .mat, .npz or HDF5 file with W, v_t, v_r and any variables"
    command.add_argument("design", metavar="DESIGN", help=text)
    _add_seed(command, "channels to take from the start of the file [all]")
    group = command.add_argument_group("the problem, where not as the files say")
    _scenario_flags(group, (*CHOICES, *OVERRIDES, "users_t"))
    _add_slices(command)
    _add_system_and_bounds(command)
    _add_reading(command)


def _channels_flags(command: Parser) -> None:
    command.add_argument("--out", required=True, metavar="CHANNELS", help="a .npz or .mat file")
    _add_generation(command, f"channels to generate [{REALIZATIONS}]", choices=False)


def _dataset_flags(command: Parser) -> None:
    command.add_argument("--out", required=True, metavar="DIR", help="the folder for the shards and dataset.json")
    command.add_argument("--train", required=True, type=int, metavar="B", help="channels for training; a file's first")
    command.add_argument("--test", type=int, default=0, metavar="B", help="others for testing; a file's last [0]")
    command.add_argument("--shard-size", type=int, default=SHARD_SIZE, metavar="B", help="in each file [%(default)s]")
    _add_method(command, "--method", f"one of {_METHOD_CHOICES} [{DEFAULT_METHOD} where it is able, else general]")
    _add_channels(command, None)


def _train_flags(command: Parser) -> None:
    command.add_argument("--out", required=True, metavar="WEIGHTS", help="a safetensors file")
    text = "updates of the weights [%(default)s]"
    command.add_argument("--meta-steps", type=int, default=training.META_STEPS, metavar="S", help=text)
    text = "episodes from each data set in an update [%(default)s]"
    command.add_argument("--batch-size", type=int, default=training.BATCH_SIZE, metavar="X", help=text)
    command.add_argument("--learning-rate", type=float, metavar="X", help="Adam's first rate [depends on the method]")
    learned = [name for name, kind in METHODS.items() if is_learned(kind())]
    _add_method(command, "--method", f"one of {', '.join(learned)} [psa-gml]")
    _add_channels(command, training.SCENARIO_REALIZATIONS)


def _sweep_flags(command: Parser) -> None:
    text = "a flag's name below, such as snr-db; users; a bound, such as max-gain; or a system's field"
    command.add_argument("--over", required=True, metavar="SETTING", help=text)
    text = "the setting's values; join a position's numbers by commas"
    command.add_argument("--values", required=True, nargs="+", metavar="X", help=text)
    command.add_argument("--out", required=True, metavar="DIR", help="the folder for sweep.csv, .json, .png and .pdf")
    _add_curves(command)
    _add_method(command, "--methods", f"from {_METHOD_CHOICES} [{' '.join(sweeps.DEFAULT_METHODS)}]")
    _add_generation(command, f"channels at each value [{sweeps.REALIZATIONS}]")
    _add_processes(command)


def _reproduce_flags(command: Parser) -> None:
    text = f"from {', '.join(reproduce.STUDIES)} [all but {', '.join(reproduce.ON_REQUEST)}]"
    command.add_argument("studies", nargs="*", metavar="STUDY", help=text)
    command.add_argument("--out", required=True, metavar="DIR", help="the folder for STUDY.csv, .json, .png and .pdf")
    text = "a trial with few channels, few sizes and unoptimised code, whose figures are not for publishing"
    command.add_argument("--quick", action="store_true", help=text)
    _add_seed(
        command,
        f"channels for each mean, of which learned-systems takes at most {learned_systems.MOST_CHANNELS} "
        f"[{reproduce.REALIZATIONS}, or {reproduce.QUICK_REALIZATIONS} with --quick]",
    )


_COMMANDS = {
    "compare": ("print a table of methods on the same channels", _compare_flags),
    "solve": ("find designs for a file, or for generated channels", _solve_flags),
    "evaluate": ("score a design from any source, and check its constraints", _evaluate_flags),
    "channels": ("write generated channels to a file", _channels_flags),
    "dataset": ("write channels with their best designs, in shards for training and testing", _dataset_flags),
    "train": ("meta-train an update rule, for solve --checkpoint", _train_flags),
    "sweep": ("run several methods at each value of one setting", _sweep_flags),
    "reproduce": ("run the paper's experiments, and those on other surfaces, objectives and systems", _reproduce_flags),
}


def build_parser() -> Parser:
    parser = Parser(
        prog="psagml",
        description="Precoder and STAR-RIS design: for the weighted sum rate (WSR) and more, on many systems.",
    )
    parser.add_argument("--version", action="version", version=f"psagml {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")
    for name, (text, add_flags) in _COMMANDS.items():
        add_flags(commands.add_parser(name, help=text, description=text))
    return parser


def without_reading(argv: Sequence[str]) -> list[str]:
    """Return a command's words without the flags that say how its files are laid out.

    An error about an ambiguous file suggests commands, each of which is these words with other such flags.
    """
    reading_flags = [flag(name) for name in (*READING, "users_t")]
    kept, values_to_drop = [], 0
    for word in argv:
        name, equals_sign, _ = word.partition("=")
        if name in reading_flags:
            if equals_sign:
                values_to_drop = 0
            elif name in ("--rename", "--transpose", "--conjugate"):
                values_to_drop = len(argv)  # all up to the next flag
            else:
                values_to_drop = 1
        elif values_to_drop and not word.startswith("--"):
            values_to_drop -= 1
        else:
            kept.append(word)
            values_to_drop = 0
    return kept
