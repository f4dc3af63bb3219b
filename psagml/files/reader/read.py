"""`read_channels`: the steps from open files to checked problems, and the account of how they were read."""

import dataclasses
import functools
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from psagml.aliases import AnyArray, PyTree
from psagml.channels.scenario import watts
from psagml.errors import InputError, as_python_scalar, require_choice, require_count, require_number
from psagml.files.formats.containers import Container, Paths, opened
from psagml.files.reader import layout, lookalikes, names, settings, suggestions
from psagml.files.reader.bounds_and_fields import could_be_bound, with_bounds_and_fields
from psagml.files.reader.conventions import ABSENT, BATCH_AXES, CELLS, AmbiguousFile, Conventions
from psagml.files.reader.interpretation import SIDES, WANTED, Interpretation, Interpreter
from psagml.files.reader.listeners import with_listeners
from psagml.files.reader.remaining import RemainingVariables
from psagml.files.reader.slices import SlicedFile
from psagml.model.fields import batched
from psagml.model.problem import LINKS, Problem
from psagml.model.settings import FlatSettings, fields_of, registered_fields
from psagml.model.slices import Slices, check_slices
from psagml.scoring import validation

_MAX_DBM = 1000  # either way; it only keeps the conversion to watts finite
_LISTED_UNUSED = 20


class Reading(NamedTuple):
    """The problems in a file, with what the user should know about how they were read."""

    problems: Problem  # one G for all realizations stays without a batch axis
    notes: list[str]  # how the file was read
    origins: dict[str, str]  # where each setting came from: file, flag, record or default
    warnings: list[str]


class GivenSettings(NamedTuple):
    """What the caller says about the problem, beside the file."""

    overrides: Mapping[str, PyTree]  # settings that replace the file's
    system: PyTree
    flat: FlatSettings  # bounds and systems' fields that replace the file's
    fallbacks: FlatSettings = {}  # any of those, from a design's record, for where the file has none
    choices: Mapping[str, PyTree] = {}  # the fields of `settings.CHOICES`
    slices: Slices | None = None  # they replace the file's
    slices_of_design: Slices | None = None  # from a design's record, for a file with none or with the same kind


def _checked_conventions(conventions: Conventions) -> Conventions:
    """Return the conventions with the renamed arrays spelled as they are here."""
    if conventions.batch_axis is not None:
        require_choice("batch axis", conventions.batch_axis, BATCH_AXES)
    if conventions.cells is not None:
        require_choice("cells", conventions.cells, CELLS)
    if conventions.slice_axis is not None:
        require_choice("slice axis", conventions.slice_axis, BATCH_AXES)
    if conventions.deepmimo is not None:
        require_count("--deepmimo, the number of subcarriers in DeepMIMO's whole band,", conventions.deepmimo)
    spellings = {names.normalised(name): name for name in WANTED}
    rename = {spellings.get(names.normalised(name), name): variable for name, variable in conventions.rename.items()}
    return dataclasses.replace(conventions, rename=rename)


def _overridden_fields(given: GivenSettings) -> dict[str, PyTree]:
    """Return the fields of `Problem` that the caller sets, with the powers in watts."""
    fields = {name: value for name, value in given.overrides.items() if value is not None}
    for name, flag in lookalikes.DBM_FLAGS.items():
        if flag in fields:
            require_number(flag, fields[flag], -_MAX_DBM, _MAX_DBM)
            fields[name] = watts(as_python_scalar(fields.pop(flag)))
    if "weights" in fields:
        fields["weights"] = np.ravel(fields["weights"])
    if given.flat.get("min_rates") is not None:
        if "min_rates" in fields:
            raise InputError("min_rates is the bound at_least on rates; give only one of them")
        fields["min_rates"] = np.maximum(given.flat["min_rates"], 0)
    return fields


def _reserved_variables(container: Container, conventions: Conventions, system: PyTree) -> list[str]:
    """Return the variables that are named like listeners, bounds or fields, and so are no users' channels."""
    taken = {names.normalised(name) for name in (*settings.OF_LISTENERS, *fields_of(system), *registered_fields())}
    renamed = [variable for name, variable in conventions.rename.items() if name not in WANTED]
    return [
        variable
        for variable in container.variables
        if names.last_part(variable) in taken or could_be_bound(variable) or variable in renamed
    ]


def _load_channels(container: Container, interpretation: Interpretation) -> Problem:
    """Return the interpretation's problems with the users' channels loaded and checked."""
    blank, conjugated = interpretation.problems, interpretation.conventions.conjugate
    with np.errstate(over="ignore"):  # a long double past a double's range is then reported as infinite
        channels: dict[str, AnyArray] = {
            name: layout.load_channel(container, interpretation.found[name], form, name in conjugated)
            for name, form in interpretation.layout.forms.items()
        }
    if "H" in channels:
        H_t, H_r = np.split(channels.pop("H"), [blank.rows_t], axis=1)
        channels.update(H_t=np.ascontiguousarray(H_t), H_r=np.ascontiguousarray(H_r))
    if "G" in channels:
        if len(channels["G"]) < interpretation.layout.realizations:
            channels["G"] = channels["G"][0]
        for side in SIDES:
            channels.setdefault(side, np.zeros(getattr(blank, side).shape, channels["G"].dtype))
    return validation.validate(dataclasses.replace(blank, **channels))


def _refuse_unused_renames(remaining: RemainingVariables, flat: FlatSettings) -> None:
    for name, variable in remaining.conventions.rename.items():
        if name in WANTED:
            continue
        meant = names.canonical(name, [*WANTED, *remaining.sought.values(), *flat], "--rename")
        if meant not in remaining.found and variable != ABSENT:
            raise InputError(f"--rename {name} has no effect: a flag replaces it, or its system is not chosen")


def _with_all_slices(file: SlicedFile, remaining: RemainingVariables, first: Problem) -> Problem:
    """Return the problems with the links of every slice, which are read as those of the first were."""
    interpretation, each = remaining.interpretation, [first]
    varying = file.varying(interpretation.found | remaining.found)
    if varying and file.slices is not None:
        for view in map(file.view, range(1, file.slices.count)):
            others = RemainingVariables(view, interpretation, remaining.written_by_psagml)
            each.append(with_listeners(others, _load_channels(view, interpretation)))
    return file.stacked(each, varying)


def _completed(
    file: SlicedFile,
    remaining: RemainingVariables,
    problems: Problem,
    given: GivenSettings,
    other_systems: dict[str, PyTree] | None,
) -> Problem:
    """Return the problems with their listeners and slices, the caller's choices, the system and the bounds."""
    choices = dict(given.choices)
    if "G" not in remaining.interpretation.found:
        surface = choices.pop("surface", problems.surface)
        if surface != problems.surface:
            raise InputError(
                f"the surface '{surface}' needs G, and H_t or H_r, but {remaining.container.path} has only H_d"
            )
    try:
        problems = _with_all_slices(file, remaining, with_listeners(remaining, problems))
        problems = dataclasses.replace(problems, **choices)
        problems = with_bounds_and_fields(remaining, problems, given.system, given.flat, given.fallbacks, other_systems)
        _refuse_unused_renames(remaining, given.flat)
        return validation.validate(problems)
    except InputError as error:  # what was passed over may be what is missing
        misspelt = lookalikes.misspelt(remaining, [*_overridden_fields(given), *given.flat, *given.fallbacks])
        raise InputError(". ".join([str(error), *remaining.warnings, *misspelt.values()])) from error


def _notes_on_form(name: str, form: layout.Form) -> list[str]:
    """Return a phrase for each unusual thing in how this array is stored, to tell the user how it was read."""
    notes = []
    held = [what for what, size in zip(CELLS, form.grid, strict=True) if size > 1]
    if held:
        notes.append(f"the cells of {name} hold {' and '.join(held)}")
    if form.squeezed:
        notes.append(f"{name} without its axes of length 1")
    if form.user_rows:
        notes.append(f"{name} has an axis of users and one of their antennas")
    if form.columns_are_realizations:
        notes.append(f"{name} has one column for each realization")
    return notes


def _links(problems: Problem) -> list[AnyArray]:
    return [getattr(problems, name) for name in LINKS if getattr(problems, name) is not None]


def _notes(remaining: RemainingVariables, problems: Problem) -> list[str]:
    """Return short phrases that say how the file was read."""
    container, forms = remaining.container, remaining.interpretation.layout.forms
    found = remaining.interpretation.found | remaining.found
    batch_axes = dict.fromkeys(form.batch_axis for form in forms.values())
    notes = [container.format, f"realizations {' and '.join(batch_axes)}"]
    for name, variable in found.items():
        if name != variable or variable in container.parts:
            notes.append(f"{name} from {' and '.join(container.parts.get(variable, [variable]))}")
    for name, form in forms.items():
        notes += _notes_on_form(name, form)
    notes += [f"{name} transposed" for name in remaining.conventions.transpose]
    notes += [f"{name} conjugated" for name in remaining.conventions.conjugate]
    if "G" in found:
        if "G" not in batched(problems):
            notes.append("one G for all realizations")
        notes += [f"no {side}" for side in SIDES if side not in found and "H" not in found]
    if remaining.conventions.deepmimo:
        notes.append(f"each link times √{remaining.conventions.deepmimo}, to undo DeepMIMO's scaling")
    if problems.slices is not None and all(np.shape(link)[-3:-2] in ((), (1,)) for link in _links(problems)):
        notes.append(f"the same channels for all {problems.slices.noun}")
    if remaining.unused:
        notes.append(f"not used: {', '.join(remaining.unused[:_LISTED_UNUSED])}")
    return notes


def _origins(remaining: RemainingVariables, given: GivenSettings) -> dict[str, str]:
    """Return where each setting came from. A later source wins over an earlier one."""
    found = remaining.interpretation.found | remaining.found
    sources = {
        "default": settings.SETTINGS,
        "record": given.fallbacks,
        "file": [name for name, variable in found.items() if remaining.container.variables[variable].size],
        "flag": [*_overridden_fields(given), *given.flat],
    }
    return {name: origin for origin, group in sources.items() for name in group}


def _other_readings(interpreter: Interpreter, interpretation: Interpretation, command: str) -> list[str]:
    """Return a warning if the file can also be read another way."""
    ambiguity = interpreter.ambiguity(interpretation)
    if ambiguity is None:
        return []
    text = suggestions.with_commands(ambiguity, interpreter, interpretation.conventions, command)
    offers_a_command = "`" in text
    return [text] if offers_a_command else []


def _wrong_default_powers(problems: Problem, origins: Mapping[str, str]) -> list[str]:
    """Return a warning if the channels include a path loss that the default power and noise do not allow for."""
    defaults = [name for name in lookalikes.DBM_FLAGS if origins[name] == "default"]
    if not defaults:
        return []
    snr_db = validation.typical_snr_db(problems)
    if snr_db < validation.WEAK_SNR_DB:
        return [
            f"the channels are so weak that the default {' and '.join(defaults)} must be wrong: the received SNR "
            f"would be {snr_db:.0f} dB. Give --power-dbm and --noise-dbm"
        ]
    return []


def read_channels(
    paths: Paths,
    conventions: Conventions,
    command: str,
    given: GivenSettings,
    other_systems: dict[str, PyTree] | None = None,
) -> Reading:
    """Read channel files as one batch of checked problems.

    Args:
        paths: The files that hold the arrays between them.
        conventions: What the user says about their names and axes.
        command: The command to which a message adds the flags that it suggests.
        given: What the caller says about the problem.
        other_systems: A dict that receives the file's fields and bounds of the systems that were not chosen. Without
            one, those draw a warning.
    """
    conventions = _checked_conventions(conventions)
    check_slices(given.slices)
    overrides = _overridden_fields(given)
    fallbacks = {name: value for name, value in given.fallbacks.items() if name in settings.SETTINGS}
    with opened(paths) as whole:
        reserved = _reserved_variables(whole, conventions, given.system)
        file = SlicedFile(whole, conventions, given.slices, given.slices_of_design, reserved)
        container = file.view(0)
        interpreter = Interpreter(container, overrides, fallbacks, reserved)
        try:
            interpretation = interpreter.interpret(conventions)
        except AmbiguousFile as error:
            load = functools.partial(_load_channels, container)
            raise InputError(suggestions.with_commands(error, interpreter, conventions, command, load)) from None
        remaining = RemainingVariables(container, interpretation, written_by_psagml=bool(interpreter.records))
        problems = _completed(file, remaining, _load_channels(container, interpretation), given, other_systems)
        origins = _origins(remaining, given)
        warnings = [
            *lookalikes.warnings_about_unused(
                remaining, problems, reserved, [*overrides, *given.flat, *given.fallbacks]
            ),
            *remaining.warnings,
            *_other_readings(interpreter, interpretation, command),
            *_wrong_default_powers(problems, origins),
        ]
    return Reading(problems, _notes(remaining, problems), origins, warnings)
