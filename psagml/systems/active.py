"""Elements that amplify."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from psagml.errors import InputError, is_concrete
from psagml.model.design import Design
from psagml.model.fields import array
from psagml.model.problem import Problem
from psagml.model.spaces import Gain, Space
from psagml.model.system import System
from psagml.numerics.linalg import abs2, matmul

_LIMITS = ("gain", "element_power", "surface_power")


class Active(System):
    """Elements amplify, and add a noise of their own, as in Zhang et al. (2023), "Active RIS vs. passive RIS".

    With σ² for `surface_noise_power`, a receiver with the row h hears the extra noise σ² ‖h ∘ v‖². The metrics are

        gain_n = |v_t,n|² + |v_r,n|²
        element_power_n = gain_n (‖row n of G times all beams‖² + σ²)
        surface_power = Σ_n element_power_n

    These are output powers, with no static consumption, and `at_most` must bound one of them. A gain may be below 1.
    The surface's mode still says how an element splits its output, and the objective `energy` counts `surface_power`.

    Attributes:
        surface_noise_power: The noise at each amplifier's input, in the unit of `power`.
    """

    name = "active"
    surface_noise_power: float = array()

    def check(self, problem: Problem) -> None:
        if problem.surface.mode == "none":
            raise InputError("the system active has no meaning with the surface none")
        limits = [limit for name, limit in (problem.at_most or {}).items() if name in _LIMITS]
        if all(is_concrete(limit) and np.all(np.isposinf(limit)) for limit in limits):
            raise InputError(f"the system active needs an upper bound (at_most, --at-most) on {' or '.join(_LIMITS)}")
        if is_concrete(self.surface_noise_power) and np.any(np.less(self.surface_noise_power, 0)):
            raise InputError(f"surface_noise_power must not be negative, but is {np.min(self.surface_noise_power):g}")

    def variables(self, problem: Problem) -> dict[str, Space]:
        most, each, whole = (problem.at_most.get(name, np.inf) for name in _LIMITS)
        arriving = problem.power * abs2(problem.G).mean(1) + self.surface_noise_power + 1e-37
        affordable = jnp.minimum(each / arriving, whole / arriving.sum())
        return {"gain": Gain(jnp.clip(jnp.minimum(most, affordable), 1e-12, 1e12), most)}

    def metrics(self, problem: Problem, design: Design) -> dict[str, Array]:
        gain = abs2(design.v_t) + abs2(design.v_r)
        each = gain * (abs2(matmul(problem.G, design.beams)).sum(1) + self.surface_noise_power)
        noise = jnp.asarray(self.surface_noise_power)
        return {"gain": gain, "element_power": each, "surface_power": each.sum(), "element_noise": noise}
