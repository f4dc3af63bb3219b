"""What every built-in method has in common."""

import dataclasses
import functools
from collections.abc import Callable
from pathlib import Path
from typing import Any, ClassVar

from jaxtyping import PRNGKeyArray

from psagml.errors import InputError, require_count, require_number, require_positive
from psagml.files.weights import Weights, read_weights
from psagml.model.link import Link
from psagml.model.problem import Problem, Solution, as_jax
from psagml.model.surfaces import Surface
from psagml.optim.meta import Task

Solver = Callable[[PRNGKeyArray, Problem], Solution]
SHIPPED = Path(__file__).parent / "weights"

_CHECKS: dict[str, Callable[[str, Any], None]] = {
    **dict.fromkeys(("steps", "iterations"), functools.partial(require_count, least=0, most=1_000_000)),
    **dict.fromkeys(("starts", "particles", "surface_steps"), functools.partial(require_count, most=100_000)),
    **dict.fromkeys(("inertia", "cognitive", "social", "tolerance"), functools.partial(require_number, least=0)),
    **dict.fromkeys(("step_size", "output_scale"), require_positive),
}


@dataclasses.dataclass(frozen=True, kw_only=True)
class Method:
    """A method's settings. Calling it solves one problem."""

    name: ClassVar[str]
    any_hardware: ClassVar[bool] = False  # whether it honours every surface and a channel error

    def __post_init__(self) -> None:
        for field in dataclasses.fields(self):
            value = getattr(self, field.name)
            if field.name in _CHECKS and not (value is None and field.default is None):
                _CHECKS[field.name](field.name, value)

    def honours(self, surface: Surface, csi_error: float) -> bool:
        return self.any_hardware or (surface == Surface() and not csi_error)

    def check(self, surface: Surface, csi_error: float) -> None:
        if self.honours(surface, csi_error):
            return
        choice = f"csi_error = {csi_error:g}" if csi_error else f"the surface '{surface}'"
        raise InputError(
            f"{self.name} cannot honour {choice}: it assumes ideal energy splitting and exact channels; "
            "use structured, structured-adam or random"
        )

    def population(self, problem: Problem | Link) -> int:
        """How many designs it works on at once, which tells the runner how much memory a realization takes."""
        return 1

    def __call__(self, key: PRNGKeyArray, problem: Problem) -> Solution:
        problem = as_jax(problem)
        self.check(problem.surface, problem.csi_error)
        return self.design(key, problem, Link.of(problem))

    def design(self, key: PRNGKeyArray, problem: Problem, link: Link) -> Solution:
        raise NotImplementedError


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
        """What meta-training optimises. Its contexts are `Link`s."""
        raise NotImplementedError

    def training_start(self, key: PRNGKeyArray, link: Link) -> Any:
        """The point at which a training episode begins."""
        raise NotImplementedError
