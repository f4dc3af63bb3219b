"""The mesh over which psagml spreads its own work. It has one axis, along this process's devices."""

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

AXIS = "devices"
SPLIT = PartitionSpec(AXIS)  # each device holds a part of the leading axis
SHARED = PartitionSpec()  # each device holds the whole array


def mesh(count: int | None = None) -> Mesh:
    """The mesh of the first `count` devices, or of all."""
    return Mesh(np.array(jax.local_devices()[:count]), (AXIS,))


def sharding(spec: PartitionSpec, count: int | None = None) -> NamedSharding:
    return NamedSharding(mesh(count), spec)


def ceil_div(count: int, divisor: int) -> int:
    """`count / divisor`, rounded up."""
    return -(-count // divisor)


def round_up(count: int, multiple: int) -> int:
    return ceil_div(count, multiple) * multiple
