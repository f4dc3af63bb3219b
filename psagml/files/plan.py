"""What reading a channel file would give, worked out before any channel is loaded."""

import contextlib
import dataclasses
import itertools
import re
from collections.abc import Collection, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from psagml.errors import InputError, require_count
from psagml.files import layout, names, settings
from psagml.files.containers import Container
from psagml.files.conventions import ABSENT, Conventions, Unclear
from psagml.files.variables import long_axes
from psagml.model.problem import AXES, CHANNELS, Problem, check_shapes
from psagml.model.solution import DESIGN
from psagml.scoring import validation

SIDES = ("H_t", "H_r")
STORED_CHANNELS = (*CHANNELS, "H")  # one H may hold the users of both sides
WANTED = (*STORED_CHANNELS, *settings.SETTINGS)
SIDE_NAME = re.compile(r"h.{0,3}|h.*user.*")
_TURNABLE = (*STORED_CHANNELS, *(name for name in (*settings.ARRAYS, *settings.OF_LISTENERS) if len(AXES[name]) == 2))
FEW = 9  # commands that a reader can still choose among
_GUESSES, _TRIALS = 8, 2000  # variables tried for a missing array; plans tried for one message


class Plan(NamedTuple):
    conventions: Conventions  # with arrays named as they are after renaming
    found: dict[str, str]  # each array's variable
    unused: list[str]
    arrays: dict[str, layout.Stored]
    layout: layout.Layout
    problems: Problem  # with the settings read, and channels of the right shapes that hold nothing yet


class Way(NamedTuple):
    """A plan that flags make possible, and the refusals that they answer."""

    plan: Plan
    refusals: tuple[Unclear, ...]


@dataclasses.dataclass
class Planner:
    container: Container
    overrides: Mapping[str, Any]  # settings that replace the file's
    fallbacks: Mapping[str, Any]  # settings for which the file's come first
    reserved: Collection[str] = ()  # variables that hold listeners, bounds or a system's fields, if anything
    tried: set[str] = dataclasses.field(default_factory=set)
    kept: tuple[str, ...] = ()  # the conventions that no option may change
    obstacle: tuple[Conventions, InputError] | None = None  # the first that stood in the way of an option

    def __post_init__(self) -> None:
        self.records = self.container.records()

    def ways(self, refusal: Unclear, given: Conventions, earlier: tuple[Unclear, ...] = ()) -> Iterator[Way]:
        """Every plan that the refusal's options lead to, through whatever further refusals and doubts they meet."""
        for option in refusal.options:
            other = given.changed(option)
            if (flags := other.flags(other)) in self.tried or self.exhausted:
                continue
            if given.is_changed_by(option, self.kept):
                continue
            self.tried.add(flags)
            try:
                plan = self.plan(other)
            except InputError as error:
                if isinstance(error, Unclear) and error.options:
                    yield from self.ways(error, other, (*earlier, refusal))
                else:
                    self.obstacle = self.obstacle or (other, error)
                continue
            guessed = any("rename" in one for step in (*earlier, refusal) for one in step.options)
            for found in [*(self._with_direct_link(plan) if guessed and self.kept else ()), plan]:
                yield Way(found, (*earlier, refusal))
            if doubt := self.doubt(plan):
                yield from self.ways(doubt, plan.conventions, (*earlier, refusal))

    def _with_direct_link(self, plan: Plan) -> Iterator[Plan]:
        """Where the other arrays have names of their own, so has the direct link."""
        if "H_d" not in (*plan.found, *plan.conventions.rename):
            for guess in self._guesses(plan.unused)[:_GUESSES]:
                with contextlib.suppress(InputError):
                    yield self.plan(plan.conventions.changed({"rename": {"H_d": guess}}))

    def _swapped_hops(self, arrays: dict[str, layout.Stored], given: Conventions) -> list[dict[str, Any]]:
        """Many call the first hop H and the second G, as SimRIS does. It is an option if the sizes can then agree."""
        if not {"G", "H"} <= arrays.keys() - given.rename.keys():
            return []
        try:
            layout.decide(arrays | {"G": arrays["H"], "H": arrays["G"]}, given)
        except InputError as error:
            if not getattr(error, "options", ()):
                return []
        return [{"rename": {"G": arrays["H"].label, "H": arrays["G"].label}}]

    def doubt(self, plan: Plan) -> Unclear | None:
        told = plan.conventions.cells and any(form.squeezed for form in plan.layout.forms.values())
        if self.records or told or "G" not in plan.arrays or plan.conventions.batch_axis is not None:
            return None
        swapped = self._swapped_hops(plan.arrays, plan.conventions) if plan.layout.is_odd else []
        return layout.doubt(plan.arrays, plan.conventions, plan.layout, swapped)

    @property
    def exhausted(self) -> bool:
        return len(self.tried) > _TRIALS

    def _strays(self) -> list[str]:
        """Numbers and texts that only sound like channels, such as an antenna's height `ht` beside larger arrays."""
        variables, channels = self.container.variables, [names.plain(name) for name in STORED_CHANNELS]
        named = {name: variable for name, variable in variables.items() if names.steps(name)[-1] in channels}
        if not any(variable.is_array and sum(size > 1 for size in variable.shape) > 1 for variable in named.values()):
            return []
        return [
            name
            for name, variable in named.items()
            if not name.endswith(CHANNELS)
            and (variable.kind == "char" or (variable.kind, variable.size) == ("numeric", 1))
        ]

    def _match(self, given: Conventions) -> dict[str, str]:
        strays = self._strays()
        # Beside H_t or H_r, an H is as likely to be something else.
        combined = [name for name in self.container.variables if names.steps(name)[-1] == "h"]
        wanted = [name for name in WANTED if name not in self.overrides or name in given.rename]
        found = names.match(self.container, wanted, given.rename, strays + combined)
        if "H" not in found and (given.users_t is not None or not found.keys() & SIDES):
            found = names.match(self.container, wanted, given.rename, strays)
        return {
            name: v for name, v in found.items() if name not in SIDES * ("H" in found) and name not in self.overrides
        }

    def _guesses(self, unused: list[str]) -> list[str]:
        variables, design = self.container.variables, [names.plain(name) for name in DESIGN]
        able = [
            name for name in unused if variables[name].is_array and variables[name].size and name not in self.reserved
        ]
        able = [
            name for name in able if len(long_axes(variables[name].shape)) <= 3 and names.steps(name)[-1] not in design
        ]
        return sorted(able, key=lambda name: not SIDE_NAME.fullmatch(names.steps(name)[-1]))

    def _require_arrays(self, found: dict[str, str], unused: list[str], given: Conventions) -> None:
        guesses = self._guesses(unused)
        only_direct = found.keys() & STORED_CHANNELS == {"H_d"}
        # With other arrays about, the surface may only go by other names, and a WSR without it is believable.
        if only_direct and (given.rename.get("G") == ABSENT or not guesses):
            if given.users_t is not None:
                raise InputError(f"--users-t has no effect: {self.container.path} has a direct link and no surface")
            return
        guesses = guesses if len(guesses) <= _GUESSES else []
        if "G" not in found:
            guesses += [found["H"]] if "H" in found and "H" not in given.rename else []
            bare = [{"G": ABSENT}] * only_direct
            if len(guesses) == 1 and not found.keys() & CHANNELS:
                bare = [{"G": ABSENT, "H_d": guesses[0]}]
            raise names.missing(self.container, "G", [{"G": guess} for guess in guesses] + bare)
        if not found.keys() & {*SIDES, "H"}:
            pairs = [dict(zip(SIDES, pair, strict=True)) for pair in itertools.permutations(guesses, 2)]
            pairs.sort(key=lambda pair: -sum(name.lower().endswith(side[-1]) for side, name in pair.items()))
            raise names.missing(self.container, "H_t and no H_r", pairs + [{"H": guess} for guess in guesses])
        if given.users_t is not None and "H" not in found:
            sides = [found[side] for side in SIDES if side in found]
            raise Unclear(
                f"--users-t splits one H that holds all users, but {self.container.path} has {' and '.join(sides)}",
                [{"rename": {"H": sides[0]} | dict.fromkeys(given.rename.keys() & SIDES, ABSENT)}] * (len(sides) == 1),
            )

    def _refuse_lost_side(self, side: str, unused: list[str], given: Conventions) -> None:
        """A side that seems absent may only have another name, and the WSR of half the users is believable."""

        def loads_as_side(name: str) -> bool:
            trial = Unclear("", [{"rename": {side: name}}])
            return any(Planner(self.container, self.overrides, self.fallbacks, self.reserved).ways(trial, given))

        variables = self.container.variables
        fitting = list(filter(loads_as_side, self._guesses(unused)))
        closed = [name for name in unused if variables[name].kind not in ("numeric", "char")]
        if suspects := fitting or [name for name in closed if SIDE_NAME.fullmatch(names.steps(name)[-1])]:
            raise Unclear(
                f"{self.container.path} has no {side}, but its unused array {suspects[0]} "
                f"{variables[suspects[0]].shape} could be it. Use --rename {side}={suspects[0]} if it is, "
                f"or --rename {side}={ABSENT} if that side has no users",
                [{"rename": {side: name}} for name in (*fitting, ABSENT)] if fitting else [],
            )

    def _flagged(self, spelled: Sequence[str], found: dict[str, str], flag: str) -> list[str]:
        """A flag names an array as it is after renaming. Only a name that no array has can mean a variable."""
        entries = [spelled] if isinstance(spelled, str) else spelled
        arrays = {names.plain(name): name for name in _TURNABLE if name in found}
        arrays |= {names.plain(side): "H" for side in SIDES if "H" in found}
        arrays |= {names.plain(name): name for name in settings.OF_LISTENERS}  # which are looked for later
        variables = {variable: name for name, variable in found.items() if name in _TURNABLE}
        chosen = set()
        for part in (part for entry in entries for part in entry.split(",") if part not in ("", ABSENT)):
            if not (name := arrays.get(names.plain(part)) or variables.get(part)):
                raise InputError(f"{flag} {part}: the file has no {names.canonical(part, _TURNABLE, flag)}")
            chosen.add(name)
        return [name for name in (*found, *settings.OF_LISTENERS) if name in chosen]

    def _stored(self, found: dict[str, str]) -> dict[str, layout.Stored]:
        variables, arrays = self.container.variables, {}
        for name in filter(found.__contains__, STORED_CHANNELS):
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
        if "H" not in sizes.forms:
            return sizes.forms["H_t"].shape[1] if "H_t" in sizes.forms else 0
        users = sizes.rows // antennas
        if given.users_t is None:
            raise Unclear(
                f"{found['H']} in {self.container.path} holds all {users} users; say with --users-t how many of the "
                f"first are on the transmission side, from 0 to {users}",
                [{"users_t": count} for count in (range(users + 1) if users < FEW else (0, users // 2, users))],
            )
        require_count("--users-t", given.users_t, 0, users)
        return int(given.users_t) * antennas

    def _problems(self, found: dict[str, str], sizes: layout.Layout, given: Conventions) -> Problem:
        container, count = self.container, sizes.realizations
        filled = {name: variable for name, variable in found.items() if container.variables[variable].size}
        values = {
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
        blanks: dict[str, Any] = {name: np.broadcast_to(0j, shape) for name, shape in shapes.items()}
        problems = Problem(**blanks, **values)
        check_shapes(problems, batched=True)
        for name in filter(filled.__contains__, settings.ARRAYS):
            core = tuple(problems.sizes[axis] for axis in AXES[name])
            values[name] = settings.read_array(container, name, filled[name], core, count, given, bool(self.records))
        problems = dataclasses.replace(problems, **values)
        check_shapes(problems, batched=True)
        return problems

    def _layout(self, arrays: dict[str, layout.Stored], given: Conventions) -> layout.Layout:
        if not given.cells or any(stored.variable.kind == "cell" for stored in arrays.values()):
            return layout.decide(arrays, given)
        try:
            sizes = layout.decide(arrays, given)
            if any(form.columns_are_realizations or form.squeezed for form in sizes.forms.values()):
                return sizes
        except Unclear as refusal:
            if refusal.options:
                raise
            layout.decide(arrays, given.changed({"cells": None}))  # whose complaint comes first
        raise InputError(f"--cells has no effect: no channel in {self.container.path} is a cell array")

    def plan(self, given: Conventions) -> Plan:
        found = self._match(given)
        unused = names.unused(self.container, [*found.values(), *self.records])
        self._require_arrays(found, unused, given)
        arrays = self._stored(found)
        for side in SIDES if "G" in found else ():
            if not found.keys() & {side, "H"} and side not in given.rename:
                self._refuse_lost_side(side, unused, given)
        flagged = {name: self._flagged(getattr(given, name), found, f"--{name}") for name in ("transpose", "conjugate")}
        given = given.changed(flagged)
        try:
            sizes = self._layout(arrays, given)
            validation.check_sizes(sizes.elements, sizes.antennas, sizes.rows)
            return Plan(given, found, unused, arrays, sizes, self._problems(found, sizes, given))
        except InputError as error:
            if not (swapped := self._swapped_hops(arrays, given)):
                raise
            hint = f"If instead {found['H']} is the first hop, add --rename G={found['H']} H={found['G']}"
            raise Unclear(f"{error}. {hint}", [*getattr(error, "options", ()), *swapped]) from None
