"""Spreading work over this process's devices."""

from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

AXIS = "devices"
SPLIT, SHARED = PartitionSpec(AXIS), PartitionSpec()
HASTY: dict[str, Any] = {"xla_backend_optimization_level": 2}  # compiler options that skip the slowest optimisations


def mesh(count: int | None = None) -> Mesh:
    """Of the first `count` devices, or of all."""
    return Mesh(np.array(jax.local_devices()[:count]), (AXIS,))


def sharding(spec: PartitionSpec, count: int | None = None) -> NamedSharding:
    return NamedSharding(mesh(count), spec)


def on_cpu() -> bool:
    return jax.local_devices()[0].platform == "cpu"


def round_up(count: int, multiple: int) -> int:
    return -(-count // multiple) * multiple
