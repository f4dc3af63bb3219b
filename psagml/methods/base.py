"""What every built-in method has in common."""

import dataclasses
import functools
from collections.abc import Callable, Hashable, Sequence
from pathlib import Path
from typing import Any, ClassVar

import jax
from jaxtyping import Array, PRNGKeyArray

from psagml.backend.meshes import on_each_device
from psagml.errors import InputError, as_python_scalar, require_count, require_number, require_positive
from psagml.files.weights import Weights, read_weights
from psagml.methods.link import Link
from psagml.model.design import Design
from psagml.model.fields import static_fields
from psagml.model.objectives import name_of_objective
from psagml.model.precision import prepare_problem, with_defaults
from psagml.model.problem import CHANNELS, LISTENERS, Problem
from psagml.model.solution import SearchResult, Solution
from psagml.model.system_lists import name_of_system
from psagml.optim.meta import Task

Solver = Callable[[PRNGKeyArray, Problem], Solution]
SHIPPED = Path(__file__).parent / "weights"

_CHECKS: dict[str, Callable[[str, Any], None]] = {
    **dict.fromkeys(("steps", "iterations"), functools.partial(require_count, least=0, most=1_000_000)),
    **dict.fromkeys(("starts", "particles", "surface_steps"), functools.partial(require_count, most=100_000)),
    "tolerance": functools.partial(require_number, least=0),
    **dict.fromkeys(("step_size", "output_scale"), require_positive),
}


# Every method takes these. Any other field that is away from its default is a need, so a new one is never ignored.
_ALWAYS_HONOURED = frozenset(
    {*CHANNELS, "weights", "power", "noise_power", "reflects", "surface_sizes"}
    | {"circuit_power", "streams", *LISTENERS, "listener_reflects"}  # which count only through another field
)
NEEDS = frozenset(field.name for field in dataclasses.fields(Problem)) - _ALWAYS_HONOURED
_IN_WORDS: dict[str, Callable[[Any], str]] = {
    "surface": lambda surface: f"the surface '{surface}'",
    "objective": lambda objective: f"the objective {name_of_objective(objective)}",
    "system": lambda system: f"the system {name_of_system(system)}",
    "at_most": lambda bounds: f"the upper bound on {' and '.join(bounds)}",
    "at_least": lambda bounds: f"the lower bound on {' and '.join(bounds)}",
}


def needs(problem: Problem) -> dict[str, str]:
    """The fields that a method must support to solve this problem, each with what it asks for in words."""
    problem, fixed, found = with_defaults(problem), static_fields(Problem), {}
    for name in (field.name for field in dataclasses.fields(Problem) if field.name in NEEDS):
        if (value := getattr(problem, name)) is not None and (name not in fixed or value != fixed[name]):
            plainly = f"{name} = {value:g}" if isinstance(value, int | float) and name in fixed else name
            found[name] = _IN_WORDS[name](value) if name in _IN_WORDS else plainly
    return found


@dataclasses.dataclass(frozen=True, kw_only=True)
class Method:
    """A method's settings. Calling it solves one problem."""

    name: ClassVar[str]
    supports: ClassVar[frozenset[str]] = frozenset()  # of `NEEDS`
    takes_start: ClassVar[bool] = False  # whether it takes a start
    ignores_channels: ClassVar[bool] = False  # in choosing its surface
    quick_compile: ClassVar[bool] = False  # whether it runs as fast without XLA's slowest optimisations
    older_emitters: ClassVar[bool] = False  # whether it runs as fast on `forms.QUICK_EMITTERS`

    def __post_init__(self) -> None:
        for field in dataclasses.fields(self):
            value = vars(self)[field.name] = as_python_scalar(getattr(self, field.name))
            if field.name in _CHECKS and not (value is None and field.default is None):
                _CHECKS[field.name](field.name, value)

    def refusal(self, problem: Problem) -> str | None:
        """Why it cannot solve this problem or batch, if it cannot."""
        asked = needs(problem)
        for name in (name for name in asked if name not in self.supports):
            return self.cannot_honour(asked[name])
        if problem.surface.frees_time_share and "system" not in self.supports:  # it is a variable, as a system's are
            return self.cannot_honour(asked["surface"])
        return None

    def cannot_honour(self, what: str) -> str:
        return f"{self.name} cannot honour {what}; name no method, and psagml takes structured or general"

    def honours(self, problem: Problem) -> bool:
        return self.refusal(problem) is None

    def check(self, problem: Problem) -> None:
        if refusal := self.refusal(problem):
            raise InputError(refusal)

    def population(self, problem: Problem | Link) -> int:
        """How many designs it works on at once, which tells the runner how much memory a realization takes."""
        return 1

    def __call__(self, key: PRNGKeyArray, problem: Problem, start: Design | None = None) -> Solution:
        from psagml.methods.derivatives import with_derivatives  # which itself runs a search

        problem = prepare_problem(problem)
        found = on_each_device(self.find, key, *jax.lax.stop_gradient((problem, start)))
        return with_derivatives(key, problem, found, self)

    def find(self, key: PRNGKeyArray, problem: Problem, start: Design | None) -> SearchResult:
        """The design, not yet scored, for a problem that has been through `prepare_problem`."""
        self.check(problem)
        link = Link.of(problem)
        return self.design(key, problem, link) if start is None else self.carry_on(key, problem, link, start)

    def design(self, key: PRNGKeyArray, problem: Problem, link: Link) -> SearchResult:
        raise NotImplementedError

    def carry_on(self, key: PRNGKeyArray, problem: Problem, link: Link, start: Design) -> SearchResult:
        raise InputError(f"{self.name} cannot carry on from a design")

    def opening(self) -> "Method":
        """The method for the first realization of a time series."""
        return self

    def precoder(self, link: Link, v: Array) -> Array | None:
        """W at unit power, if it is a formula of the coefficients. Derivatives then follow it."""
        return None

    def padded_axes(self, problem: Problem) -> tuple[str, ...]:
        """Those of "N" and "Nt" to which a sweep may add zeros, since its designs are then as good."""
        return ()

    def effort(self, link: Link) -> Hashable:
        """Whatever in its search follows from the sizes. A sweep pads only to a size at which this is the same."""
        return None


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

    def init_params(self, key: PRNGKeyArray) -> dict[str, Any]:
        """Untrained parameters."""
        raise NotImplementedError

    def task(self) -> Task:
        """What meta-training optimises."""
        raise NotImplementedError

    def trainee(self, key: PRNGKeyArray, problems: Sequence[Problem]) -> "Learned":
        """The method that training on these problems begins with."""
        return self

    def training_obstacle(self, problem: Problem) -> str | None:
        """What it cannot honour in training, in words."""
        asked = needs(problem)
        honoured = {*self.task().honours} | ({"surface"} if problem.surface.mode != "none" else set())
        return next((words for name, words in asked.items() if name not in honoured), None)

    def training_episode(self, key: PRNGKeyArray, problem: Problem) -> tuple[Any, Any]:
        """The task's context for this problem, and the point at which an episode begins."""
        link = Link.of(problem)
        return link, self.training_start(key, link)

    def training_start(self, key: PRNGKeyArray, link: Link) -> Any:
        """The point at which a training episode begins."""
        raise NotImplementedError
