"""Spreading work over this process's devices."""

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

AXIS = "devices"
SPLIT, SHARED = PartitionSpec(AXIS), PartitionSpec()


def mesh() -> Mesh:
    return Mesh(np.array(jax.local_devices()), (AXIS,))


def sharding(spec: PartitionSpec) -> NamedSharding:
    return NamedSharding(mesh(), spec)


def on_cpu() -> bool:
    return jax.local_devices()[0].platform == "cpu"


def round_up(count: int, multiple: int) -> int:
    return -(-count // multiple) * multiple
