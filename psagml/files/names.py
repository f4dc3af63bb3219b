"""Matching a file's variables to the arrays that are wanted."""

import math
from collections.abc import Mapping, Sequence

from psagml.errors import InputError
from psagml.files.containers import Container

ABSENT = "none"  # --rename H_t=none says that the file has no such array


def plain(name: str) -> str:
    return name.lower().replace("_", "")


def canonical(name: str, wanted: Sequence[str], flag: str) -> str:
    """The wanted name that a user's spelling means."""
    for candidate in wanted:
        if plain(candidate) == plain(name):
            return candidate
    raise InputError(f"{flag} got {name!r}; choose from {', '.join(wanted)}")


def _scope(name: str) -> str:
    return name.rpartition(".")[0]


def _only(container: Container, wanted: str, matches: list[str]) -> str | None:
    if len(matches) > 1:  # a stray scalar `g` or a string beside the real array is no rival
        variables = container.variables
        matches = [
            m for m in matches if variables[m].kind == "numeric" and math.prod(variables[m].shape) != 1
        ] or matches
    if len(matches) > 1:
        raise InputError(
            f"{' and '.join(matches)} in {container.path} could each be {wanted}; "
            f"choose with --rename {wanted}={matches[0]}"
        )
    return next(iter(matches), None)


def match(container: Container, wanted: Sequence[str], rename: Mapping[str, str]) -> dict[str, str]:
    """The variable that holds each wanted array that is present.

    The first wanted array is required. The others are looked for beside it, and then at the top level.
    """
    chosen: dict[str, str | None] = {}
    for name, given in rename.items():
        matches = (
            [given] if given in container.variables else [v for v in container.variables if v.endswith(f".{given}")]
        )
        if not matches and given != ABSENT:
            raise InputError(
                f"--rename {name}={given}: {container.path} has no {given}; it holds {container.listing()}"
            )
        chosen[name] = _only(container, name, matches)
    taken = [variable for variable in chosen.values() if variable]
    if len(set(taken)) < len(taken):
        raise InputError("--rename gives one variable to two arrays")

    def find(name: str, scope: str | None) -> str | None:
        free = (v for v in container.variables if v not in taken and scope in (None, _scope(v)))
        return _only(container, name, [v for v in free if plain(v.rpartition(".")[2]) == plain(name)])

    anchor = chosen[wanted[0]] if wanted[0] in chosen else find(wanted[0], None)
    if anchor is None:
        raise missing(container, wanted[0])
    chosen[wanted[0]] = anchor
    for name in wanted[1:]:
        if name not in chosen:
            chosen[name] = find(name, _scope(anchor)) or find(name, "")
    return {name: variable for name in wanted if (variable := chosen[name]) is not None}


def missing(container: Container, what: str) -> InputError:
    example = what.split()[-1]
    return InputError(
        f"{container.path} has no {what}; it holds {container.listing()}. "
        f"If one of those is it, say so with --rename {example}=NAME"
    )
