"""From parsed flags to channels and methods. A flag that would have no effect is an error."""

import dataclasses
import shlex
from argparse import Namespace
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import jax
import numpy as np
from jaxtyping import PRNGKeyArray

from psagml.channels.scenario import MAIN, Scenario
from psagml.cli import display
from psagml.cli.flags import (
    CHOICES,
    DEMANDS,
    METHOD_SETTINGS,
    OVERRIDES,
    READING,
    SCENARIO,
    SURFACE,
    flag,
    flat_value,
    is_list,
)
from psagml.errors import InputError, require_count
from psagml.files.reader.conventions import Conventions
from psagml.files.reader.names import normalised
from psagml.files.reader.read import GivenSettings, read_channels
from psagml.methods.base import Learned, Method
from psagml.methods.registry import METHODS, load_method
from psagml.model.bounds import PREFIXES, split_flat, with_flat_bounds
from psagml.model.objectives import OBJECTIVES, objective_of
from psagml.model.problem import Problem
from psagml.model.settings import build_system
from psagml.model.solution import DESIGN
from psagml.model.surfaces import Surface
from psagml.model.system import PLAIN, SYSTEMS
from psagml.runner.sources import Generated, Source, Stored
from psagml.scoring import validation
from psagml.studies.comparison import labelled


def given(args: Namespace, names: Iterable[str]) -> dict[str, Any]:
    found = {name: value for name in names if (value := getattr(args, name, None)) is not None}
    for name in filter(is_list, found):
        numbers = [number for group in found[name] for number in group]
        found[name] = numbers[0] if name == "min_rates" and len(numbers) == 1 else numbers
    return found


def refuse(args: Namespace, names: Iterable[str], reason: str) -> None:
    if found := given(args, names):
        raise InputError(f"{', '.join(map(flag, found))} {reason}")


def key_of(args: Namespace) -> PRNGKeyArray:
    require_count("--seed", args.seed, 0, 2**32 - 1)
    return jax.random.key(args.seed)


def realizations_of(args: Namespace, default: int) -> int:
    count = default if args.realizations is None else args.realizations
    require_count("--realizations", count)
    return count


def flat_settings(args: Namespace) -> dict[str, Any]:
    """--at-most, --at-least and --set, under flat names such as max_gain and surface_noise_power."""
    found: dict[str, Any] = {}
    for option, prefix in (*PREFIXES.items(), ("set", "")):
        for entry in getattr(args, option, None) or ():
            name, _, text = entry.partition("=")
            name, value = name.replace("-", "_"), flat_value(text)
            if not (name and text) or (prefix and isinstance(value, str)):
                example = "METRIC=X, such as antenna_power=0.25" if prefix else "FIELD=X, such as beams=2"
                raise InputError(f"{flag(option)} takes {example}, not {entry!r}")
            if not prefix and (parts := split_flat(name)):
                raise InputError(f"--set takes a system's fields; for a bound, give {flag(parts[0])} {parts[1]}={text}")
            if prefix + name in found:
                raise InputError(f"{flag(option)} names {name} twice")
            found[prefix + name] = np.asarray(value, float).tolist() if prefix else value
    return found


def _refuse_idle_circuit_power(args: Namespace, posed: Problem | Scenario) -> None:
    """A data set keeps the number for later."""
    if not (objective_of(posed).needs_circuit_power or args.command == "channels"):
        readers = " or ".join(name for name, objective in OBJECTIVES.items() if objective.needs_circuit_power)
        refuse(args, ["circuit_power"], f"has no effect without --objective {readers}")


def scenario_of(args: Namespace, **swept: Any) -> Scenario:
    refuse(args, READING, "can be used only with a file of channels")
    chosen, flat = given(args, SCENARIO) | swept, flat_settings(args)
    if "min_rates" in flat:
        refuse(args, ["min_rates"], "is the bound --at-least on rates; give only one of them")
        chosen["min_rates"] = np.maximum(flat["min_rates"], 0).tolist()
    scenario = Scenario(**chosen | with_flat_bounds(MAIN, flat) | {"system": build_system(chosen.get("system"), flat)})
    scenario.refuse_unread(chosen)  # the class itself cannot tell a default that was typed from one left out
    _refuse_idle_circuit_power(args, scenario)
    return scenario


def _system(args: Namespace, record: Mapping[str, Any]) -> Any:
    """That of the flag, or else of a design's record."""
    if args.system is not None:
        return args.system
    for name in (recorded := record.get("system", PLAIN)).split("+"):
        if name not in (PLAIN, *SYSTEMS):
            raise InputError(
                f"the design was made for the Python system {name}; score it with psagml.evaluate, or give --system"
            )
    return recorded


def _choices(args: Namespace, record: Mapping[str, Any]) -> dict[str, Any]:
    """The `Problem` fields that the flags set, or else a design's record."""
    flagged = given(args, CHOICES)
    # A surface is one choice: its flags replace the record's together.
    replaced = SURFACE if flagged.keys() & SURFACE else ()
    chosen = {name: record[name] for name in CHOICES if record.get(name) is not None and name not in replaced} | flagged
    if not chosen.keys() & SURFACE:
        return chosen
    surface = Surface(chosen.pop("surface", "es"), chosen.pop("bits", 0), chosen.pop("time_share", None))
    return chosen | {"surface": surface}


def renames(args: Namespace, design: bool = False) -> dict[str, str]:
    """Those for the channels or, in `evaluate`, those for the design, whose variables are named as `design.order`."""
    found: dict[str, str] = {}
    for entry in ",".join(args.rename).split(",") if args.rename else ():
        name, _, variable = entry.partition("=")
        if not (name and variable):
            raise InputError(f"--rename takes ARRAY=NAME, such as H_r=HH, not {entry!r}")
        if normalised(name) in map(normalised, found):
            raise InputError(f"--rename names {name} twice")
        if design == (
            args.command == "evaluate" and (normalised(name) in map(normalised, DESIGN) or name.startswith("design."))
        ):
            found[name] = variable
    return found


def stored_problems(
    args: Namespace, record: Mapping[str, Any] | None = None, spare: dict[str, Any] | None = None
) -> Problem:
    """The files' channels, after saying how they were read. A design's `record` says what it was made for.

    `spare` gets the files' fields and bounds of systems that were not chosen, which otherwise draw a warning.
    """
    record = record or {}
    generating = [name for name in SCENARIO if name not in (*CHOICES, *DEMANDS, *OVERRIDES, "users_t")]
    refuse(
        args, generating, "can be used only with generated channels; for a file there are --power-dbm and --noise-dbm"
    )
    flagged: dict[str, Any] = given(args, (*READING, "users_t")) | {"rename": renames(args)}
    conventions = Conventions(**flagged)
    kept = [
        word for name, variable in renames(args, design=True).items() for word in ("--rename", f"{name}={variable}")
    ]
    recorded = {name: record[name] for name in OVERRIDES if name != "weights" and record.get(name) is not None}
    recorded |= record.get("bounds_and_fields", {})
    asked = GivenSettings(
        given(args, OVERRIDES), _system(args, record), flat_settings(args), recorded, _choices(args, record)
    )
    reading = read_channels(args.channels, conventions, shlex.join(args.typed + kept), asked, spare)
    problems = reading.problems
    _refuse_idle_circuit_power(args, problems)
    files = " + ".join(args.channels)
    if (count := realizations_of(args, len(problems))) > len(problems):
        raise InputError(f"--realizations is {count}, but {files} holds {len(problems)}")
    display.say(f"Read {files}: {'; '.join(reading.notes)}")
    display.describe(problems, count, reading.origins)
    for doubt in reading.warnings + validation.warnings_about(problems, weak=False):
        display.warn(doubt)
    return problems[:count]


def source_of(args: Namespace, default_count: int, spare: dict[str, Any] | None = None) -> Source:
    if args.channels:
        return Stored(stored_problems(args, spare=spare))
    source = Generated(key_of(args), scenario_of(args), realizations_of(args, default_count))
    display.say(f"Generated {source.scenario.channel} channels, seed {args.seed}")
    display.describe(source.first, source.count, {})
    for notice in validation.warnings_about(source.first, weak=False):
        display.warn(notice)
    return source


def _with_checkpoint(method: Method, trained: Learned) -> Method:
    if not isinstance(method, Learned) or method.network != trained.network:
        return method
    shared = {field.name for field in dataclasses.fields(method)} & {
        field.name for field in dataclasses.fields(trained)
    }
    return dataclasses.replace(method, **{name: getattr(trained, name) for name in shared})


def methods_of(args: Namespace, names: Sequence[str] | None, defaults: Sequence[str]) -> dict[str, Method]:
    """The named methods, each with the flags that it has a setting for. A flag that none has is an error.

    With no names, the defaults stand in; a single default gives way to a checkpoint's method.
    """
    trained = load_method(args.checkpoint) if args.checkpoint else None
    if not names and trained is not None and len(defaults) == 1:
        names = [trained.name]
    methods: dict[str, Any] = labelled(names or defaults)
    if trained is not None:
        methods = {name: _with_checkpoint(method, trained) for name, method in methods.items()}
        if not any(getattr(method, "weights", None) for method in methods.values()):
            raise InputError(
                f"{args.checkpoint} holds weights for {trained.network}, which {', '.join(methods)} cannot use"
            )
    for setting, value in given(args, METHOD_SETTINGS).items():
        takers = [name for name, method in methods.items() if hasattr(method, setting)]
        if not takers:
            able = ", ".join(name for name, kind in METHODS.items() if hasattr(kind, setting))
            raise InputError(f"{', '.join(methods)} cannot honour {flag(setting)}, which applies to {able}")
        if len(takers) < len(methods):
            display.say(f"{flag(setting)} applies to {', '.join(takers)}; the other methods have no such setting")
        methods |= {name: dataclasses.replace(methods[name], **{setting: value}) for name in takers}
    return methods
