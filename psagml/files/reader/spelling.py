"""Which known name a misspelt one was probably meant to be."""

import itertools
import re
from collections.abc import Iterable

from psagml.files.reader.names import normalised

_SYNONYMS = {"pwr": "power", "tx": "transmit", "rx": "received", "maximum": "max", "minimum": "min"}
_SHORT_NAME = 6  # up to this many letters, another letter makes another word: `beams` and `beans`
_LONG_NAME = 12  # from this many letters on, two slips still leave no doubt
_SHORTEST_ABBREVIATION = 3


def _edits(one: str, other: str) -> int:
    """Return how many letters must be added, dropped, replaced or swapped with the next to turn one into the other."""
    table = [[max(i, j) for j in range(len(other) + 1)] for i in range(len(one) + 1)]
    for i, j in itertools.product(range(1, len(one) + 1), range(1, len(other) + 1)):
        replaced = table[i - 1][j - 1] + (one[i - 1] != other[j - 1])
        table[i][j] = min(replaced, table[i - 1][j] + 1, table[i][j - 1] + 1)
        if i > 1 and j > 1 and one[i - 2 : i] == other[j - 2 : j][::-1]:
            table[i][j] = min(table[i][j], table[i - 2][j - 2] + 1)
    return table[-1][-1]


def _is_typo(spelled: str, name: str) -> bool:
    """Return whether `spelled` is `name` but for one slip, or two in a long name. The first letter must match."""
    spelled, name = normalised(spelled), normalised(name)
    if spelled[:1] != name[:1]:  # `heights` are no `weights`
        return False
    if len(spelled) == len(name) <= _SHORT_NAME and sorted(spelled) != sorted(name):
        return False
    return _edits(spelled, name) <= (2 if len(name) >= _LONG_NAME else 1)


def _words(name: str) -> list[str]:
    """Return the words of a name in snake_case or camelCase."""
    words = re.findall(r"[A-Z]+(?![a-z])|[A-Z]?[a-z]+|\d+", name)
    return [_SYNONYMS.get(word.lower(), word.lower()) for word in words]


def _has_same_words(spelled: str, name: str) -> bool:
    """Return whether it has the name's words in any order, of which all but one may be cut short or be plurals."""
    given, wanted = _words(spelled), _words(name)
    if len(given) != len(wanted) or not set(given) & set(wanted):
        return False

    def stands_for(word: str, full: str) -> bool:
        return word in (full, f"{full}s") or (len(word) >= _SHORTEST_ABBREVIATION and full.startswith(word))

    return all(any(stands_for(word, full) for word in given) for full in wanted)


def likely_meaning(spelled: str, names: Iterable[str]) -> str | None:
    """Return the name of which this is a typo, a singular, an abbreviation or a reordering, if there is one."""
    near = [name for name in names if _is_typo(spelled, name) or _has_same_words(spelled, name)]
    return min(near, key=lambda name: _edits(normalised(spelled), normalised(name)), default=None)
