"""The users send, and the base station receives."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from psagml.aliases import AnyArray
from psagml.errors import InputError, is_concrete
from psagml.model.fields import array
from psagml.model.problem import Problem
from psagml.model.spaces import USER_POWER, Powers, Space
from psagml.model.system import System


class Uplink(System):
    """Single-antenna users send over the same channels, and the base station combines its antennas for each.

    Column k of `W` is user k's combiner w_k, whose length does not matter. With the variable `user_power`, p, (K,)::

        rate_k = log2(1 + p_k |a_k w_k|² / (Σ_{j ≠ k} p_j |a_j w_k|² + noise_power ‖w_k‖²))

    A search sets the combiners to the MMSE ones. `transmit_power` is Σ_k p_k, which the objectives `power` and `energy`
    count. With `noma` the base station decodes the users in `order`, and cancels each.

    Attributes:
        budgets: The most power that each user may send, (K,), in the unit of `noise_power`. By default it is `power`
            for each. Over subcarriers it bounds the mean.

    Example:
        >>> import numpy as np, psagml
        >>> problem = psagml.Problem(H_d=np.eye(2), system="uplink")
        >>> psagml.evaluate(problem, np.eye(2), variables={"user_power": np.array([1.0, 3.0])}).rates.tolist()
        [1.0, 2.0]
    """

    name = "uplink"
    excludes = ("rsma", "secrecy", "extra-beams", "multicast", "oma")
    users_send = True
    budgets: Float[AnyArray, " K"] = array("K", default=None)

    def check(self, problem: Problem) -> None:
        if problem.listeners:
            raise InputError("listeners have no meaning with the system uplink, which has no channels between users")
        if problem.user_antennas > 1:
            raise InputError(
                f"the system uplink needs single-antenna users, not user_antennas = {problem.user_antennas}"
            )
        if problem.csi_error:
            raise InputError("the system uplink cannot be combined with csi_error; leave one of them out")
        if self.budgets is not None and is_concrete(self.budgets) and np.any(np.less(self.budgets, 0)):
            raise InputError(f"budgets must not be negative, but one is {np.min(self.budgets):g}")

    def variables(self, problem: Problem) -> dict[str, Space]:
        budgets = problem.power if self.budgets is None else self.budgets
        return {USER_POWER: Powers(jnp.broadcast_to(budgets, (problem.users,)))}
