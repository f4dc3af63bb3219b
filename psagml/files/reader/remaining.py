"""The variables that are left once the users' channels and the settings are read."""

import dataclasses

from psagml.errors import InputError
from psagml.files.formats.containers import Container
from psagml.files.reader import names
from psagml.files.reader.conventions import ABSENT, Conventions
from psagml.files.reader.interpretation import Interpretation


@dataclasses.dataclass
class RemainingVariables:
    """Hands out those variables by name, as listeners, bounds and systems' fields, and keeps account of them.

    Attributes:
        container: The open files.
        interpretation: How the users' channels were read.
        written_by_psagml: Whether the file has a record, so that its names surely mean what they do here.
        found: For each name that was read, its variable.
        sought: Every name that was looked for, under its normalised spelling.
        needs_system: For each of those that only a system that was not chosen has, that system's name.
        warnings: What the user is to be told.
    """

    container: Container
    interpretation: Interpretation
    written_by_psagml: bool
    found: dict[str, str] = dataclasses.field(default_factory=dict)
    sought: dict[str, str] = dataclasses.field(default_factory=dict)
    needs_system: dict[str, str] = dataclasses.field(default_factory=dict)
    warnings: list[str] = dataclasses.field(default_factory=list)

    @property
    def conventions(self) -> Conventions:
        return self.interpretation.conventions

    @property
    def realizations(self) -> int:
        """The number of realizations that the users' channels have."""
        return self.interpretation.layout.realizations

    @property
    def unused(self) -> list[str]:
        return [variable for variable in self.interpretation.unused if variable not in self.found.values()]

    def renamed(self, name: str) -> str | None:
        """Return what `--rename` gives for this name, however the user spelled it."""
        for spelled, variable in self.conventions.rename.items():
            if names.normalised(spelled) == names.normalised(name):
                return variable
        return None

    def matches(self, name: str) -> list[str]:
        """Return the variables that could hold this name. An empty array holds nothing."""
        self.sought[names.normalised(name)] = name
        renamed = self.renamed(name)
        if renamed == ABSENT:
            return []
        if renamed is not None:
            matches = [names.match(self.container, [name], {name: renamed})[name]]
        else:
            free = [variable for variable in self.unused if variable not in self.conventions.rename.values()]
            first_channel = next(iter(self.interpretation.found.values()))
            matches = names.beside(first_channel, name, free)
        return [variable for variable in matches if self.container.variables[variable].size]

    def take(self, name: str) -> str | None:
        """Return the one variable that holds this name, if there is any, and count it as used."""
        matches = self.matches(name)
        if len(matches) > 1:
            raise InputError(
                f"{' and '.join(matches)} in {self.container.path} could each be {name}; "
                f"choose with --rename {name}=NAME"
            )
        return self.found.setdefault(name, matches[0]) if matches else None
