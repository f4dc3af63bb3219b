"""What a method is trained on, and whether it can be."""

from collections.abc import Callable, Sequence
from typing import TypeAlias

import jax
from jaxtyping import PRNGKeyArray

from psagml.backend.identity import key_words
from psagml.channels.scenario import Scenario
from psagml.errors import InputError
from psagml.methods.base import Learned, needs
from psagml.methods.paper import PsaGmlPlus
from psagml.methods.registry import own_code
from psagml.model.problem import Problem
from psagml.runner.sources import Generated, Source, Stored
from psagml.scoring.user_code import user_code_digest
from psagml.training.mixture import Mixture, mixed_problems

DataSet: TypeAlias = Scenario | Problem | Callable[..., Problem]


def _source_of(key: PRNGKeyArray, data_set: DataSet, realizations: int) -> Source:
    if isinstance(data_set, Problem):
        return Stored(data_set)
    if isinstance(data_set, Scenario) or callable(data_set):
        return Generated(key, data_set, realizations)
    raise InputError(
        f"cannot train on {type(data_set).__name__}; give a Scenario, a Problem, "
        "a function (key) -> Problem, or a list of them"
    )


class TrainingData:
    """The data sets of a training, with the descriptions by which an interrupted run is found again.

    Args:
        key: Draws the channels of scenarios and functions.
        data: One data set, several, or a mixture.
        realizations: How many channels to draw from each scenario or function.
    """

    def __init__(self, key: PRNGKeyArray, data: DataSet | Sequence[DataSet] | Mixture, realizations: int) -> None:
        self.mixture = data if isinstance(data, Mixture) else None
        if isinstance(data, Mixture):
            data = mixed_problems(data.key, data.realizations)
        data_sets: list = list(data) if isinstance(data, list | tuple) else [data]
        if not data_sets:
            raise InputError("there is nothing to train on; give at least one scenario or batch of problems")
        keys = jax.random.split(key, len(data_sets))
        self.sources = [_source_of(key, one, realizations) for key, one in zip(keys, data_sets, strict=True)]

    def check(self, method: Learned) -> None:
        """Raise `InputError` if the method cannot be trained on all the data sets."""
        for source in self.sources:
            obstacle = method.learner().training_obstacle(source.first)
            if obstacle is not None:
                message = f"{method.name} cannot honour {obstacle} in training; train without it"
                if method.name != PsaGmlPlus.name:
                    message += f", or train {PsaGmlPlus.name}"
                raise InputError(message)
            method.check(source.first)

    def user_code(self, method: Learned) -> list[str] | None:
        """For each data set, a digest of all the user's code that training runs. None if some cannot be identified."""
        digests = [own_code(method, source.first) for source in self.sources]
        if None in digests or not all(source.identified for source in self.sources):
            return None
        return [digest or "" for digest in digests]

    def contents(self) -> list[dict[str, object]]:
        """Plain data that says what each data set holds."""
        contents = []
        for source in self.sources:
            described = source.identity | {"realizations": source.count}
            digest = user_code_digest(source.first)
            if digest:
                described["own_code"] = digest
            contents.append(described)
        return contents

    def recipe(self) -> list[dict[str, object]]:
        """As `contents`, but a mixture is described by its key, since its channels' last bits differ by processor."""
        if self.mixture is None:
            return self.contents()
        return [{"mixture": key_words(self.mixture.key), "realizations": self.sources[0].count}]

    def record(self) -> dict[str, object]:
        """What trained weights say of their data: its recipe, and in words whatever goes beyond the paper's problem."""
        record: dict[str, object] = {"data": self.recipe()}
        beyond_the_paper = [list(needs(source.first).values()) for source in self.sources]
        if any(beyond_the_paper):
            record["problems"] = beyond_the_paper
        return record
