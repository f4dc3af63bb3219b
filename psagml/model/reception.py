"""What receivers hear."""

from typing import NamedTuple

from jaxtyping import Array


class Reception(NamedTuple):
    """The powers that single-antenna receivers hear, in units of `noise_power`.

    Attributes:
        signals: The power of user j's beam at user k, (K, K).
        floor: What else user k hears, (K,): its noise, and every other beam that it does not cancel.
        cancelled: For each `Beams` variable that users decode and cancel, its power at each user, (K, columns).
        overheard: The power of user j's beam at listener e, (E, K).
        listener_floor: What else each listener hears, (E,).
    """

    signals: Array
    floor: Array
    cancelled: dict[str, Array]
    overheard: Array
    listener_floor: Array
