"""How a file is to be read, and the flags that say so."""

import dataclasses
import shlex
from collections.abc import Mapping, Sequence
from typing import Any

from psagml.errors import InputError

ABSENT = "none"  # --rename H_t=none says that the file has no such array
AXIS_ORDER = ("transpose", "batch_axis")
CELLS = ("users", "realizations")
BATCH_AXES = ("first", "last")

Changes = Mapping[str, Any]  # new values for some fields of `Conventions`


@dataclasses.dataclass(frozen=True)
class Conventions:
    """What the user says about a file's names and axes. `load_channels` documents the fields."""

    rename: Mapping[str, str] = dataclasses.field(default_factory=dict)
    users_t: int | None = None
    cells: str | None = None
    batch_axis: str | None = None
    transpose: Sequence[str] = ()
    conjugate: Sequence[str] = ()
    slice_axis: str | None = None
    deepmimo: int | None = None

    def changed(self, changes: Changes) -> "Conventions":
        """Return a copy with these fields replaced, except that new renamings are added to the old."""
        return dataclasses.replace(self, **{**changes, "rename": {**self.rename, **changes.get("rename", {})}})

    def is_changed_by(self, changes: Changes, among: Sequence[str]) -> bool:
        """Return whether the changes affect any of `among`, which is a part of `AXIS_ORDER`."""
        other = self.changed(changes)
        differs = {
            "transpose": {*other.transpose} != {*self.transpose},
            "batch_axis": other.batch_axis != self.batch_axis,
        }
        return any(differs[name] for name in among)

    def flags(self, instead_of: "Conventions") -> str:
        """Return the flags that give these conventions. A list that only `instead_of` has is cleared with `none`."""
        words = []
        for name, value in vars(self).items():
            if name == "rename":
                values = [f"{array}={variable}" for array, variable in value.items()]
            elif isinstance(value, list | tuple):
                values = [ABSENT] if not value and getattr(instead_of, name) else list(value)
            else:
                values = [] if value is None else [str(value)]
            if values:
                words += [f"--{name.replace('_', '-')}", *values]
        return shlex.join(words)


class AmbiguousFile(InputError):
    """A file cannot be read as it stands, but might be under other conventions.

    Attributes:
        options: The changes of the conventions that are worth trying, the likeliest first.
        max_commands: If more readings than this fit, the message lists none of them.
    """

    def __init__(self, text: str, options: Sequence[Changes] = (), max_commands: int = 64) -> None:
        super().__init__(text)
        self.options = options
        self.max_commands = max_commands
