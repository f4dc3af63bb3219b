"""Orthogonal multiple access, the baseline of the other access schemes."""

from psagml.model.system import System


class Oma(System):
    """Each user is served alone for 1/K of the time, with a design of its own and the whole budget::

        rate_k = log2(1 + |a_k w_k|² / noise_k) / K

    Column k of W is the beam of slot k. The variables `slot_v_t` and `slot_v_r`, (K, N), are each slot's coefficients,
    and `v_t` and `v_r` repeat the first's. Another system acts within each slot, and its variables gain a leading axis
    of slots. A metric's entry for one user is that of the user's own slot, and any other entry is the mean over the
    slots. Every bound holds in each slot.

    Each slot is optimised by itself: for `energy`, `power`, `harvest` or `sensing` if that is the objective, and
    otherwise for its user's rate.
    """

    name = "oma"
    excludes = ("noma", "rsma")
    gives_slots = True
