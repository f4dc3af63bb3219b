"""Two ways to steer XLA's CPU compiler. Neither changes a finite value."""

from jaxtyping import Array

# A sum of up to this many terms is written out as additions, which vectorise and fuse as a reduction would not.
MOST_UNROLLED_TERMS = 8


def computed_once(array: Array) -> Array:
    """The same values, which XLA will store and not compute again.

    Its CPU compiler copies cheap arithmetic into every reader of a result, but never copies a division. So this divides
    by 1, written so that the compiler cannot remove it. An infinite entry becomes NaN.
    """
    return array / (1 + 0 * array)
