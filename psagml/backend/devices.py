"""Spreading work over this process's devices."""

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

AXIS = "devices"
SPLIT, SHARED = PartitionSpec(AXIS), PartitionSpec()


def mesh(count: int | None = None) -> Mesh:
    """Of the first `count` devices, or of all."""
    return Mesh(np.array(jax.local_devices()[:count]), (AXIS,))


def sharding(spec: PartitionSpec, count: int | None = None) -> NamedSharding:
    return NamedSharding(mesh(count), spec)


def round_up(count: int, multiple: int) -> int:
    return -(-count // multiple) * multiple
