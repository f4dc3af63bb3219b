"""What every built-in method has in common."""

import dataclasses
import functools
from collections.abc import Callable
from pathlib import Path
from typing import Any, ClassVar

import jax
from jaxtyping import Array, PRNGKeyArray

from psagml.errors import InputError, plain, require_count, require_number, require_positive
from psagml.files.weights import Weights, read_weights
from psagml.methods.derivatives import with_derivatives
from psagml.model.link import Link
from psagml.model.objectives import name_of_objective
from psagml.model.problem import Problem, Solution, as_jax
from psagml.model.surfaces import Surface
from psagml.optim.meta import Task

Solver = Callable[[PRNGKeyArray, Problem], Solution]
SHIPPED = Path(__file__).parent / "weights"

_CHECKS: dict[str, Callable[[str, Any], None]] = {
    **dict.fromkeys(("steps", "iterations"), functools.partial(require_count, least=0, most=1_000_000)),
    **dict.fromkeys(("starts", "particles", "surface_steps"), functools.partial(require_count, most=100_000)),
    "tolerance": functools.partial(require_number, least=0),
    **dict.fromkeys(("step_size", "output_scale"), require_positive),
}


def _demands(problem: Problem) -> dict[str, str]:
    """The abilities that a problem calls for beyond the paper's, each with the choice that does."""
    objective = f"the objective {name_of_objective(problem.objective)}"
    demands = {
        "csi_error": problem.csi_error and f"csi_error = {problem.csi_error:g}",
        "surfaces": problem.surface != Surface() and f"the surface '{problem.surface}'",
        "objectives": not problem.plain_wsr and ("min_rates" if problem.objective == "wsr" else objective),
        "antennas": problem.user_antennas > 1 and f"user_antennas = {problem.user_antennas}",
    }
    return {ability: choice for ability, choice in demands.items() if choice}


_ABLE = {
    "csi_error": "it assumes exact channels; use structured, structured-adam, random-surface or random",
    "surfaces": "it assumes ideal energy splitting; use structured, structured-adam, random-surface or random",
    "objectives": "it maximises the plain WSR; use structured, structured-adam or random-surface",
    "antennas": "it assumes one antenna for each user; use structured, structured-adam, random-surface or wmmse",
}


@dataclasses.dataclass(frozen=True, kw_only=True)
class Method:
    """A method's settings. Calling it solves one problem."""

    name: ClassVar[str]
    abilities: ClassVar[frozenset[str]] = frozenset()  # the keys of `_ABLE`, and "start" if it has `carry_on`
    blind: ClassVar[bool] = False  # whether its surface ignores the channels
    hasty: ClassVar[bool] = False  # whether it runs as fast without XLA's slowest optimisations

    def __post_init__(self) -> None:
        for field in dataclasses.fields(self):
            value = vars(self)[field.name] = plain(getattr(self, field.name))
            if field.name in _CHECKS and not (value is None and field.default is None):
                _CHECKS[field.name](field.name, value)

    def refusal(self, problem: Problem) -> str | None:
        """Why it cannot solve this problem or batch, if it cannot."""
        demands = _demands(problem)
        for ability, choice in demands.items():
            if ability not in self.abilities:
                return f"{self.name} cannot honour {choice}: {_ABLE[ability]}"
        if "csi_error" in demands and (other := demands.get("objectives") or demands.get("antennas")):
            return f"{self.name} cannot honour {other} together with csi_error, which is for the plain WSR"
        if "antennas" in demands and (problem.min_rates is not None or problem.objective == "max-min"):
            bound = "min_rates" if problem.min_rates is not None else "the objective max-min"
            return f"{self.name} cannot honour {bound} together with {demands['antennas']}"
        return None

    def honours(self, problem: Problem) -> bool:
        return self.refusal(problem) is None

    def check(self, problem: Problem) -> None:
        if refusal := self.refusal(problem):
            raise InputError(refusal)

    def population(self, problem: Problem | Link) -> int:
        """How many designs it works on at once, which tells the runner how much memory a realization takes."""
        return 1

    def __call__(self, key: PRNGKeyArray, problem: Problem, start: Solution | None = None) -> Solution:
        problem = as_jax(problem)
        found = self.find(key, *jax.lax.stop_gradient((problem, start)))
        return with_derivatives(key, problem, found, self.precoder, self.blind)

    def find(self, key: PRNGKeyArray, problem: Problem, start: Solution | None) -> Solution:
        """The design, not yet scored, for a problem that has been through `as_jax`."""
        self.check(problem)
        link = Link.of(problem)
        return self.design(key, problem, link) if start is None else self.carry_on(key, problem, link, start)

    def design(self, key: PRNGKeyArray, problem: Problem, link: Link) -> Solution:
        raise NotImplementedError

    def carry_on(self, key: PRNGKeyArray, problem: Problem, link: Link, start: Solution) -> Solution:
        raise InputError(f"{self.name} cannot carry on from a design")

    def opening(self) -> "Method":
        """The method for the first realization of a time series."""
        return self

    def precoder(self, link: Link, v: Array) -> Array | None:
        """W at unit power, if it is a formula of the coefficients. Derivatives then follow it."""
        return None

    def earlier_settings(self) -> list[dict[str, Any]]:
        """The settings that earlier releases gave this same call, by which their unfinished runs are found."""
        return []


@functools.cache
def shipped_weights(name: str) -> Weights:
    return read_weights(SHIPPED / f"{name}.safetensors")[0]


@dataclasses.dataclass(frozen=True, kw_only=True)
class Learned(Method):
    """A method whose update rule is meta-trained. Without `weights` it uses those that ship with the package."""

    network: ClassVar[str]  # the method whose weights it takes
    learning_rate: ClassVar[float]  # of meta-training, by default
    weights: Weights | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.weights is None:
            return
        if not isinstance(self.weights, Weights):
            raise InputError(
                "weights must come from psagml.train or psagml.load_method, as in load_method(path).weights"
            )
        if self.weights.method != self.network:
            raise InputError(f"these weights were trained for {self.weights.method}, and {self.name} cannot use them")

    @property
    def params(self) -> dict[str, Any]:
        return (self.weights or shipped_weights(self.network)).params

    def predecessor(self) -> "Learned | None":
        """The method that an earlier release trained when it made this same call, if that had another network."""
        return None

    def init_params(self, key: PRNGKeyArray) -> dict[str, Any]:
        """Untrained parameters."""
        raise NotImplementedError

    def task(self) -> Task:
        """What meta-training optimises. Its contexts are `Link`s."""
        raise NotImplementedError

    def training_start(self, key: PRNGKeyArray, link: Link) -> Any:
        """The point at which a training episode begins."""
        raise NotImplementedError
