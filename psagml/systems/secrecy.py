"""Rates that no eavesdropper can decode."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from psagml.errors import InputError, require_count
from psagml.model.design import Design
from psagml.model.problem import Problem
from psagml.model.reception import Reception
from psagml.model.system import System
from psagml.physics.rates import bits_per_use


class Secrecy(System):
    """Secrecy rates of the Gaussian wiretap channel (Leung-Yan-Cheong and Hellman, 1978), for each user's stream.

    With l_e for the composite row of eavesdropper e::

        leakage_k = max_e log2(1 + |l_e w_k|² / (Σ_{other beams b} |l_e b|² + noise_e))
        secrecy rate_k = max(rate_k − leakage_k, 0)

    Eavesdroppers neither collude nor cancel anything, their channels are known, and the other users are trusted.

    Attributes:
        eavesdroppers: The listeners that eavesdrop, as indices from 0 or as one boolean for each. All if not given.
    """

    name = "secrecy"
    stage = 2  # it acts on the rates that noma or rsma leave
    eavesdroppers: tuple[int, ...] | None = None

    def check(self, problem: Problem) -> None:
        if not problem.listeners:
            raise InputError("the system secrecy needs listeners: L_t, L_r or L_d, or --listeners-t or --listeners-r")
        if not self._is_eavesdropper(problem.listeners).any():
            raise InputError("eavesdroppers names no listener")

    def _is_eavesdropper(self, listeners: int) -> Bool[np.ndarray, " E"]:
        """Whether each listener eavesdrops."""
        chosen = np.ravel(range(listeners) if self.eavesdroppers is None else self.eavesdroppers)
        if chosen.dtype == bool and len(chosen) == listeners:
            return chosen
        for index in chosen:
            require_count("each of eavesdroppers, a listener's index,", index, 0, listeners - 1)
        return np.isin(np.arange(listeners), chosen)

    def decode(self, problem: Problem, design: Design, heard: Reception, rates: Float[Array, " K"]) -> dict[str, Array]:
        # Entry (e, k) is for user k's stream at listener e.
        interference = jnp.where(np.eye(problem.users, dtype=bool)[None], 0, heard.overheard[:, None]).sum(2)
        sinr = heard.overheard / (interference + heard.listener_floor[:, None])
        # The largest is taken before the logarithm, whose slope would favour the nulls that are already deep.
        largest_sinr = -design.least(-sinr, where=self._is_eavesdropper(problem.listeners)[:, None], axis=0)
        leakage = bits_per_use(largest_sinr)
        return {"leakage": leakage, "rates": design.positive(rates - leakage)}
