"""Matching a file's variables to the arrays that are wanted."""

from collections.abc import Collection, Mapping, Sequence

from psagml.errors import InputError
from psagml.files.formats.containers import Container
from psagml.files.reader.conventions import ABSENT, AmbiguousFile


def normalised(name: str) -> str:
    """Return a name without its case and underscores, neither of which counts when names are compared."""
    return name.lower().replace("_", "")


def canonical(name: str, wanted: Sequence[str], flag: str) -> str:
    """Return the wanted name that a user's spelling means, or refuse it as a value of this flag."""
    for candidate in wanted:
        if normalised(candidate) == normalised(name):
            return candidate
    raise InputError(f"{flag} got {name!r}; choose from {', '.join(wanted)}")


def own_name(variable: str) -> str:
    """Return a variable's name as it is spelled, without its file and its structs."""
    return variable.rpartition(":")[2].rpartition(".")[2]


def path_of(variable: str) -> list[str]:
    """Return the normalised names of the structs that hold a variable, and last its own."""
    return normalised(variable.rpartition(":")[2]).split(".")


def last_part(variable: str) -> str:
    """Return a variable's own name, normalised."""
    return path_of(variable)[-1]


def _single_match(container: Container, wanted: str, matches: list[str]) -> str | None:
    """Return the one variable among these that can be the wanted array, or None if there are none."""
    if len(matches) > 1:  # a stray scalar `g` or a string beside the real array is no rival
        numeric = [match for match in matches if container.variables[match].kind == "numeric"]
        matches = [match for match in matches if container.variables[match].is_array] or numeric or matches
    if len(matches) > 1:
        raise AmbiguousFile(
            f"{' and '.join(matches)} in {container.path} could each be {wanted}; choose with --rename {wanted}=NAME",
            [{"rename": {wanted: match}} for match in matches],
        )
    return next(iter(matches), None)


def match(
    container: Container, wanted: Sequence[str], rename: Mapping[str, str], skipped: Collection[str] = ()
) -> dict[str, str]:
    """Return the variable that holds each wanted array that is present. Those in `skipped` count only if renamed.

    The first wanted array may be anywhere. The others are looked for beside it, and then at the top level.
    """
    chosen: dict[str, str | None] = {}
    for name, given in rename.items():
        ending = [variable for variable in container.variables if variable.endswith((f".{given}", f":{given}"))]
        matches = [given] if given in container.variables else ending
        if not matches and given != ABSENT:
            raise InputError(
                f"--rename {name}={given}: {container.path} has no {given}; it holds {container.listing()}"
            )
        chosen[name] = _single_match(container, name, matches)
    taken = [variable for variable in chosen.values() if variable]
    if len(set(taken)) < len(taken):
        raise InputError("--rename gives one variable to two arrays")
    free = {variable: path_of(variable) for variable in container.variables if variable not in (*taken, *skipped)}

    def find(name: str, scope: list[str] | None) -> str | None:
        matches = [v for v, path in free.items() if path[-1] == normalised(name) and scope in (None, path[:-1])]
        return _single_match(container, name, matches)

    first = wanted[0]
    if first not in chosen:
        chosen[first] = find(first, None)
    beside_first = path_of(chosen[first] or "")[:-1]
    found = {}
    for name in wanted:
        variable = chosen[name] if name in chosen else find(name, beside_first) or find(name, [])
        if variable is not None:
            found[name] = variable
    return found


def beside(anchor: str, name: str, among: Collection[str]) -> list[str]:
    """Return those of these variables that go by this name, in the struct of `anchor` or else at the top level."""
    for scope in (path_of(anchor)[:-1], []):
        matches = [variable for variable in among if path_of(variable) == [*scope, normalised(name)]]
        if matches:
            return [variable for variable in matches if own_name(variable) == name] or matches
    return []


def unused(container: Container, used: Collection[str]) -> list[str]:
    """Return the other variables. A real and an imaginary part count as their whole, unless one is used alone."""
    hidden = set(used)
    for whole, parts in container.parts.items():
        hidden |= {whole} if any(part in used for part in parts) else set(parts)
    return [variable for variable in container.variables if variable not in hidden]


def missing(container: Container, what: str, renames: Sequence[Mapping[str, str]] = ()) -> AmbiguousFile:
    """Return the error for an array that was not found, with the renamings that might find it."""
    return AmbiguousFile(
        f"{container.path} has no {what}; it holds {container.listing()}. "
        f"If one of those is it, say so with --rename {what.split()[-1]}=NAME",
        [{"rename": rename} for rename in renames],
        max_commands=24,
    )
