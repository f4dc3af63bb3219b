"""What receivers hear, as a system's `decode` hook is given it."""

from typing import NamedTuple

from jaxtyping import Array, Float


class Reception(NamedTuple):
    """The powers that single-antenna receivers hear, in units of `noise_power`.

    User k's SINR in the plain model is `signals[k, k]` over the rest of row k plus `floor[k]`.

    Attributes:
        signals: Entry (k, j) is the power of user j's beam at user k, (K, K).
        floor: All else that each user hears, (K,): its noise, and every further beam that it does not cancel.
        cancelled: For each `Beams` variable that the users decode and cancel, its power at each user, (K, columns).
        overheard: Entry (e, j) is the power of user j's beam at listener e, (E, K).
        listener_floor: All else that each listener hears, (E,).
    """

    signals: Float[Array, "K K"]
    floor: Float[Array, " K"]
    cancelled: dict[str, Float[Array, "K columns"]]
    overheard: Float[Array, "E K"]
    listener_floor: Float[Array, " E"]
