"""What a method is trained on, and whether it can be."""

from typing import Any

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


def _own_code(source: Source) -> dict[str, Any]:
    return {"own_code": digest} if (digest := user_code_digest(source.first)) else {}


class TrainingData:
    """The sources of `train`'s data, and what tells them from others."""

    def __init__(self, key: PRNGKeyArray, data: Any, realizations: int) -> None:
        self.mixture = data if isinstance(data, Mixture) else None
        if self.mixture is not None:
            data = mixed_problems(self.mixture.key, self.mixture.realizations)
        parts = list(data) if isinstance(data, list | tuple) else [data]
        if not parts:
            raise InputError("there is nothing to train on")
        for part in parts:
            if not isinstance(part, Problem | Scenario) and not callable(part):
                raise InputError(
                    f"cannot train on {type(part).__name__}; give a Scenario, a Problem, "
                    "a function (key) -> Problem, or a list of them"
                )
        self.sources: list[Source] = [
            Stored(part) if isinstance(part, Problem) else Generated(part_key, part, realizations)
            for part_key, part in zip(jax.random.split(key, len(parts)), parts, strict=True)
        ]

    def identified(self, method: Learned) -> bool:
        """Whether all that the run computes is known, so that its progress can be kept."""
        return all(source.identified and own_code(method, source.first) is not None for source in self.sources)

    def contents(self) -> list[dict[str, Any]]:
        return [source.identity | {"realizations": source.count} | _own_code(source) for source in self.sources]

    def recipe(self) -> list[dict[str, Any]]:
        """Like `contents`, but the same on any processor, where a mixture's last digits are not."""
        if self.mixture is None:
            return self.contents()
        return [{"mixture": key_words(self.mixture.key), "realizations": self.sources[0].count}]

    def demands(self) -> dict[str, list[list[str]]]:
        """What each source asks for beyond the paper's problem, in words, if any does."""
        asked = [list(needs(source.first).values()) for source in self.sources]
        return {"problems": asked} if any(asked) else {}

    def check(self, method: Learned) -> None:
        other = "" if method.name == PsaGmlPlus.name else f", or train {PsaGmlPlus.name}"
        for source in self.sources:
            if cause := method.training_obstacle(source.first):
                raise InputError(f"{method.name} cannot honour {cause} in training; train without it{other}")
            method.check(source.first)
