"""Type aliases that the whole package shares, and the names of the axes in its annotations.

    N     the surface's elements            K     users                 E     listeners
    Nt    the base station's antennas       R     the users' antennas   S     the users' streams

With one antenna for each user, R = S = K. A leading `*batch` stands for an axis of realizations that may be absent.
"""

from collections.abc import Mapping
from typing import Any, TypeAlias

# A NumPy or a JAX array, for use with a shape, as in `Complex[AnyArray, "N Nt"]`. Problems and solutions hold NumPy
# arrays on the host and JAX arrays on a device, which no static type can follow.
AnyArray: TypeAlias = Any

# The module `numpy` or `jax.numpy`. A formula that serves both calls it `xp`.
ArrayModule: TypeAlias = Any

# Arrays in any nest of tuples, dicts and registered dataclasses.
PyTree: TypeAlias = Any

Shape: TypeAlias = tuple[int, ...]

# What a design achieves, by name: `rates` (K,), `transmit_power` (), and so on.
Metrics: TypeAlias = dict[str, AnyArray]

# The values of a design's variables, by name.
Variables: TypeAlias = Mapping[str, AnyArray]
