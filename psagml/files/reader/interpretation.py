"""What a channel file would be read as, worked out from its headers before any channel is loaded."""

import contextlib
import dataclasses
import itertools
import re
from collections.abc import Collection, Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from psagml.aliases import AnyArray, PyTree
from psagml.errors import InputError, require_count
from psagml.files.formats.containers import Container
from psagml.files.formats.variables import long_axes
from psagml.files.reader import layout, names, settings
from psagml.files.reader.conventions import ABSENT, AmbiguousFile, Changes, Conventions
from psagml.model.design import DESIGN
from psagml.model.problem import AXES, CHANNELS, LISTENERS, Problem
from psagml.model.shapes import check_shapes
from psagml.scoring import validation

SIDES = ("H_t", "H_r")
STORED_CHANNELS = (*CHANNELS, "H")  # one H may hold the users of both sides
WANTED = (*STORED_CHANNELS, *settings.SETTINGS)
SIDE_NAME = re.compile(r"h.{0,3}|h.*user.*")  # what people call the users' channels, as normalised names
_MATRICES = (*STORED_CHANNELS, *(name for name in (*settings.ARRAYS, *settings.OF_LISTENERS) if len(AXES[name]) == 2))
FEW_COMMANDS = 9  # the most commands that an error message offers for the user to choose from
_MAX_GUESSES = 8  # variables that are tried for a missing array
_MAX_TRIALS = 2000  # conventions that are tried for one message, which must not take long


class Interpretation(NamedTuple):
    """One way to read a file: which variable is which array, and which axis is which."""

    conventions: Conventions  # with arrays named as they are after renaming
    found: dict[str, str]  # each array's variable
    unused: list[str]
    arrays: dict[str, layout.Stored]
    layout: layout.Layout
    problems: Problem  # with the settings read, and channels of the right shapes that hold nothing yet


class Alternative(NamedTuple):
    """An interpretation that other flags make possible, and the errors that those flags resolve."""

    interpretation: Interpretation
    errors: tuple[AmbiguousFile, ...]


@dataclasses.dataclass
class Interpreter:
    """Interprets a file under given conventions, and searches for other conventions where that fails."""

    container: Container
    overrides: Mapping[str, PyTree]  # settings that replace the file's
    fallbacks: Mapping[str, PyTree]  # settings that are used only where the file has none
    reserved: Collection[str] = ()  # variables that hold listeners, bounds or a system's fields, if anything
    tried: set[str] = dataclasses.field(default_factory=set)  # the conventions that the search has tried, as flags
    fixed: tuple[str, ...] = ()  # the conventions that no option may change
    obstacle: tuple[Conventions, InputError] | None = None  # why the first option that failed did so

    def __post_init__(self) -> None:
        self.records = self.container.records()

    def alternatives(
        self, error: AmbiguousFile, given: Conventions, earlier: tuple[AmbiguousFile, ...] = ()
    ) -> Iterator[Alternative]:
        """Yield every interpretation that the error's options lead to, through any further errors that they meet."""
        errors = (*earlier, error)
        names_were_guessed = any("rename" in option for one in errors for option in one.options)
        for option in error.options:
            other = given.changed(option)
            flags = other.flags(other)
            if flags in self.tried or self.exhausted or given.is_changed_by(option, self.fixed):
                continue
            self.tried.add(flags)
            try:
                interpretation = self.interpret(other)
            except InputError as next_error:
                if isinstance(next_error, AmbiguousFile) and next_error.options:
                    yield from self.alternatives(next_error, other, errors)
                elif self.obstacle is None:
                    self.obstacle = (other, next_error)
                continue
            if names_were_guessed and self.fixed:
                for fuller in self._with_direct_link(interpretation):
                    yield Alternative(fuller, errors)
            yield Alternative(interpretation, errors)
            ambiguity = self.ambiguity(interpretation)
            if ambiguity is not None:
                yield from self.alternatives(ambiguity, interpretation.conventions, errors)

    def _with_direct_link(self, interpretation: Interpretation) -> Iterator[Interpretation]:
        """Yield the interpretation again with each unused array that fits as H_d.

        If the other channels are stored under unusual names, a direct link probably is too.
        """
        if "H_d" in interpretation.found or "H_d" in interpretation.conventions.rename:
            return
        for guess in self._guesses(interpretation.unused)[:_MAX_GUESSES]:
            with contextlib.suppress(InputError):
                yield self.interpret(interpretation.conventions.changed({"rename": {"H_d": guess}}))

    def _swapped_hops(self, arrays: dict[str, layout.Stored], given: Conventions) -> list[Changes]:
        """Return the option of swapping G and H, if the sizes then agree. SimRIS and others call the first hop H."""
        if not {"G", "H"} <= arrays.keys() - given.rename.keys():
            return []
        try:
            layout.decide(arrays | {"G": arrays["H"], "H": arrays["G"]}, given)
        except InputError as error:
            if not (isinstance(error, AmbiguousFile) and error.options):
                return []
        return [{"rename": {"G": arrays["H"].label, "H": arrays["G"].label}}]

    def ambiguity(self, interpretation: Interpretation) -> AmbiguousFile | None:
        """Return what to warn of if the file can also be read another way, and nothing says which is meant."""
        given, arrays, sizes = interpretation.conventions, interpretation.arrays, interpretation.layout
        cells_settle_it = given.cells and any(form.squeezed for form in sizes.forms.values())
        if self.records or cells_settle_it or given.batch_axis is not None or "G" not in arrays:
            return None
        swapped = self._swapped_hops(arrays, given) if sizes.is_implausible else []
        return layout.ambiguity(arrays, given, sizes, swapped)

    @property
    def exhausted(self) -> bool:
        """Whether the search has tried so many conventions that it should give up."""
        return len(self.tried) > _MAX_TRIALS

    def _scalars_named_like_channels(self) -> list[str]:
        """Return numbers and texts that only sound like channels, such as an antenna's height `ht`."""
        variables, channels = self.container.variables, [names.normalised(name) for name in STORED_CHANNELS]
        named = {name: variable for name, variable in variables.items() if names.last_part(name) in channels}
        if not any(variable.is_array and sum(size > 1 for size in variable.shape) > 1 for variable in named.values()):
            return []
        return [
            name
            for name, variable in named.items()
            if not name.endswith(CHANNELS)
            and (variable.kind == "char" or (variable.kind, variable.size) == ("numeric", 1))
        ]

    def _match(self, given: Conventions) -> dict[str, str]:
        """Return the variable of each channel and setting that is to be read from the file."""
        not_channels = self._scalars_named_like_channels()
        wanted = [name for name in WANTED if name not in self.overrides or name in given.rename]
        # Beside H_t or H_r, an H is as likely to be something else, so the first search passes over it.
        named_h = [name for name in self.container.variables if names.last_part(name) == "h"]
        found = names.match(self.container, wanted, given.rename, not_channels + named_h)
        if "H" not in found and (given.users_t is not None or not found.keys() & SIDES):
            found = names.match(self.container, wanted, given.rename, not_channels)
        dropped = {*self.overrides, *SIDES} if "H" in found else set(self.overrides)
        return {name: variable for name, variable in found.items() if name not in dropped}

    def _guesses(self, unused: list[str]) -> list[str]:
        """Return the unused variables that could be channels, with those first that are named like the users'."""
        guesses = []
        for name in unused:
            variable = self.container.variables[name]
            is_taken = name in self.reserved or names.last_part(name) in map(names.normalised, DESIGN)
            if variable.is_array and variable.size and len(long_axes(variable.shape)) <= 3 and not is_taken:
                guesses.append(name)
        return sorted(guesses, key=lambda name: not SIDE_NAME.fullmatch(names.last_part(name)))

    def _require_arrays(self, found: dict[str, str], unused: list[str], given: Conventions) -> None:
        """Refuse a file that lacks G or the users' channels, unless it plainly holds a direct link alone."""
        guesses = self._guesses(unused)
        only_direct = found.keys() & STORED_CHANNELS == {"H_d"}
        # Unused arrays may be the surface's channels under other names, and a WSR without them would look right.
        if only_direct and (given.rename.get("G") == ABSENT or not guesses):
            if given.users_t is not None:
                raise InputError(f"--users-t has no effect: {self.container.path} has a direct link and no surface")
            return
        if len(guesses) > _MAX_GUESSES:
            guesses = []
        if "G" not in found:
            if "H" in found and "H" not in given.rename:
                guesses.append(found["H"])
            renames = [{"G": guess} for guess in guesses]
            if only_direct:
                renames.append({"G": ABSENT})
            elif len(guesses) == 1 and not found.keys() & CHANNELS:
                renames.append({"G": ABSENT, "H_d": guesses[0]})
            raise names.missing(self.container, "G", renames)
        if not found.keys() & {*SIDES, "H"}:
            pairs = [dict(zip(SIDES, pair, strict=True)) for pair in itertools.permutations(guesses, 2)]
            # A name that ends in its side's letter is the likeliest.
            pairs.sort(key=lambda pair: -sum(name.lower().endswith(side[-1]) for side, name in pair.items()))
            raise names.missing(self.container, "H_t and no H_r", pairs + [{"H": guess} for guess in guesses])
        if given.users_t is not None and "H" not in found:
            sides = [found[side] for side in SIDES if side in found]
            as_one_array = {"H": sides[0]} | dict.fromkeys(given.rename.keys() & SIDES, ABSENT)
            raise AmbiguousFile(
                f"--users-t splits one H that holds all users, but {self.container.path} has {' and '.join(sides)}",
                [{"rename": as_one_array}] if len(sides) == 1 else [],
            )

    def _check_missing_side(self, side: str, unused: list[str], given: Conventions) -> None:
        """Refuse a file that lacks one side's channels, if an unused array could be them under another name.

        Solving for the other side's users alone would give a wrong WSR that looks right.
        """

        def loads_as_side(name: str) -> bool:
            trial = AmbiguousFile("", [{"rename": {side: name}}])
            return any(
                Interpreter(self.container, self.overrides, self.fallbacks, self.reserved).alternatives(trial, given)
            )

        variables = self.container.variables
        fitting = list(filter(loads_as_side, self._guesses(unused)))
        unreadable = [name for name in unused if variables[name].kind not in ("numeric", "char")]
        candidates = fitting or [name for name in unreadable if SIDE_NAME.fullmatch(names.last_part(name))]
        if candidates:
            raise AmbiguousFile(
                f"{self.container.path} has no {side}, but its unused array {candidates[0]} "
                f"{variables[candidates[0]].shape} could be it. Use --rename {side}={candidates[0]} if it is, "
                f"or --rename {side}={ABSENT} if that side has no users",
                [{"rename": {side: name}} for name in (*fitting, ABSENT)] if fitting else [],
            )

    def _flagged(self, spelled: Sequence[str], found: dict[str, str], flag: str) -> list[str]:
        """Return the arrays that `--transpose` or `--conjugate` names.

        A flag names an array as it is after renaming. Only a name that no array has can mean a variable.
        """
        entries = [spelled] if isinstance(spelled, str) else spelled
        arrays = {names.normalised(name): name for name in _MATRICES if name in found}
        arrays |= {names.normalised(side): "H" for side in SIDES if "H" in found}
        arrays |= {names.normalised(name): name for name in settings.OF_LISTENERS}  # which are looked for later
        variables = {variable: name for name, variable in found.items() if name in _MATRICES}
        chosen = set()
        for part in ",".join(entries).split(","):
            if part in ("", ABSENT):
                continue
            name = arrays.get(names.normalised(part)) or variables.get(part)
            if name is None:
                raise InputError(f"{flag} {part}: the file has no {names.canonical(part, _MATRICES, flag)}")
            chosen.add(name)
        return [name for name in (*found, *settings.OF_LISTENERS) if name in chosen]

    def _stored(self, found: dict[str, str]) -> dict[str, layout.Stored]:
        """Return the channel arrays that are not empty. A file must have a first hop and some users."""
        variables, arrays = self.container.variables, {}
        for name in STORED_CHANNELS:
            if name not in found:
                continue
            variable = variables[found[name]]
            if variable.size or variable.kind not in ("numeric", "cell"):
                shape = self.container.require_numeric(found[name], cells=True)
                arrays[name] = layout.Stored(variable, shape, found[name])
        arrays = {name: stored for name, stored in arrays.items() if all(stored.entry)}
        if "G" not in found:
            if not arrays:
                raise InputError(f"{self.container.path} has an empty {found['H_d']}")
        elif "G" not in arrays or not arrays.keys() - {"G", "H_d"}:
            empty = " and ".join(found[name] for name in (*SIDES, "H") if name in found)
            lack = f"no users: there is nothing in {empty}" if "G" in arrays else f"an empty {found['G']}"
            raise InputError(f"{self.container.path} has {lack}")
        return arrays

    def _rows_t(self, found: dict[str, str], sizes: layout.Layout, antennas: int, given: Conventions) -> int:
        """Return how many of the users' rows are on the transmission side."""
        if "H" not in sizes.forms:
            return sizes.forms["H_t"].shape[1] if "H_t" in sizes.forms else 0
        users = sizes.rows // antennas
        if given.users_t is None:
            raise AmbiguousFile(
                f"{found['H']} in {self.container.path} holds all {users} users; say with --users-t how many of the "
                f"first are on the transmission side, from 0 to {users}",
                [
                    {"users_t": count}
                    for count in (range(users + 1) if users < FEW_COMMANDS else (0, users // 2, users))
                ],
            )
        require_count("--users-t", given.users_t, 0, users)
        return int(given.users_t) * antennas

    def _problems(self, found: dict[str, str], sizes: layout.Layout, given: Conventions) -> Problem:
        """Return problems with the file's settings, and channels of the right shapes that take no memory."""
        container, count = self.container, sizes.realizations
        filled = {name: variable for name, variable in found.items() if container.variables[variable].size}
        values: dict[str, PyTree] = {
            name: settings.read_count(container, name, filled[name]) for name in settings.COUNTS if name in filled
        }
        values = {name: value for name, value in self.fallbacks.items() if name not in filled} | values
        values |= self.overrides
        antennas = values.setdefault("user_antennas", sizes.user_antennas or 1)
        require_count("user_antennas", antennas)
        if sizes.user_antennas not in (None, 1, antennas):
            raise InputError(f"each user is stored with {sizes.user_antennas} rows, but user_antennas is {antennas}")
        rows_t = self._rows_t(found, sizes, antennas, given)
        shapes = {name: form.shape for name, form in sizes.forms.items() if name in CHANNELS}
        if "G" in shapes:
            shapes |= {"H_t": (count, rows_t, sizes.elements), "H_r": (count, sizes.rows - rows_t, sizes.elements)}
        blanks: dict[str, AnyArray] = {name: np.broadcast_to(0j, shape) for name, shape in shapes.items()}
        problems = Problem(**blanks, **values)
        check_shapes(problems, batched=True)
        for name in settings.ARRAYS:
            if name not in filled:
                continue
            shape = tuple(problems.sizes[axis] for axis in AXES[name])  # of one realization
            values[name] = settings.read_array(container, name, filled[name], shape, count, given, bool(self.records))
        problems = dataclasses.replace(problems, **values)
        check_shapes(problems, batched=True)
        return problems

    def _listeners_have_cells(self, given: Conventions) -> bool:
        """Return whether a listener's channel is stored as a cell array, so that `--cells` may be meant for it."""
        listeners = [names.normalised(name) for name in LISTENERS]
        renamed = [variable for name, variable in given.rename.items() if names.normalised(name) in listeners]
        cells = [name for name, variable in self.container.variables.items() if variable.kind == "cell"]
        return any(
            names.last_part(name) in listeners or name in renamed or names.own_name(name) in renamed for name in cells
        )

    def _layout(self, arrays: dict[str, layout.Stored], given: Conventions) -> layout.Layout:
        """Return the layout of the users' channels, and refuse a `--cells` that has no effect."""
        if not given.cells or any(stored.variable.kind == "cell" for stored in arrays.values()):
            return layout.decide(arrays, given)
        if self._listeners_have_cells(given):
            return layout.decide(arrays, given.changed({"cells": None}))
        try:
            sizes = layout.decide(arrays, given)
            if any(form.columns_are_realizations or form.squeezed for form in sizes.forms.values()):
                return sizes
        except AmbiguousFile as error:
            if error.options:
                raise
            # An error that also arises without --cells comes first.
            layout.decide(arrays, given.changed({"cells": None}))
        raise InputError(f"--cells has no effect: no channel in {self.container.path} is a cell array")

    def interpret(self, given: Conventions) -> Interpretation:
        """Return how the file is read under these conventions, or raise an error that names the cause."""
        found = self._match(given)
        labels = [name for record in self.records.values() for name in record.get("labels", ())]  # in a shard
        unused = names.unused(self.container, [*found.values(), *self.records, *labels])
        self._require_arrays(found, unused, given)
        arrays = self._stored(found)
        for side in SIDES:
            if "G" in found and not found.keys() & {side, "H"} and side not in given.rename:
                self._check_missing_side(side, unused, given)
        flagged = {name: self._flagged(getattr(given, name), found, f"--{name}") for name in ("transpose", "conjugate")}
        given = given.changed(flagged)
        try:
            sizes = self._layout(arrays, given)
            validation.check_sizes(sizes.elements, sizes.antennas, sizes.rows)
            return Interpretation(given, found, unused, arrays, sizes, self._problems(found, sizes, given))
        except InputError as error:
            swapped = self._swapped_hops(arrays, given)
            if not swapped:
                raise
            hint = f"If instead {found['H']} is the first hop, add --rename G={found['H']} H={found['G']}"
            raise AmbiguousFile(f"{error}. {hint}", [*getattr(error, "options", ()), *swapped]) from None
