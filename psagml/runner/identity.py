"""What tells one run from another, so that the work of two is never mixed."""

import functools
import hashlib
import json
from pathlib import Path
from typing import Any

import jax
import numpy as np
from jaxtyping import PRNGKeyArray

# With their defaults, which stand in should JAX retire one.
_JAX_MODES = {"jax_enable_x64": False, "jax_disable_most_optimizations": False, "jax_threefry_partitionable": True}


def jax_modes() -> dict[str, Any]:
    """The JAX settings that change a run's draws or its digits."""
    return {name: jax.config.values.get(name, default) for name, default in _JAX_MODES.items()}


def key_words(key: PRNGKeyArray) -> list[int]:
    return np.asarray(jax.random.key_data(key)).tolist()


def fingerprint(key: PRNGKeyArray, description: dict[str, Any]) -> str:
    """A digest of the key, the described work, and the JAX settings that change its draws or its digits.

    Unfinished runs are filed under it, so it must stay the same from one release to the next.
    """
    whole = description | {"key": key_words(key), "generator": jax.random.key_impl(key)}
    whole |= jax_modes()
    return hashlib.sha256(json.dumps(whole, sort_keys=True, default=str).encode()).hexdigest()[:24]


@functools.cache
def code_digest() -> str:
    """Of this package's source and JAX's version. A version number would miss an edited checkout."""
    sources = sorted(Path(__file__).parents[1].rglob("*.py"))
    return hashlib.sha256(b"".join([jax.__version__.encode(), *map(Path.read_bytes, sources)])).hexdigest()[:16]
