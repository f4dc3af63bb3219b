"""What tells one run from another, so that the work of two is never mixed."""

import functools
import hashlib
import importlib
import io
import json
import os
import pickle
import platform
import re
import sys
import time
from pathlib import Path
from typing import Any

import jax
import numpy as np
from jaxtyping import PRNGKeyArray

from psagml.forms import side_by_side

_PACKAGE, _IMPORTED_AT = Path(__file__).parents[1], time.time()
_TRACED_LIBRARIES = ("jax", "jaxlib", "numpy", "optax", "flax", "chex")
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
    sources = sorted(_PACKAGE.rglob("*.py"))
    return hashlib.sha256(b"".join([jax.__version__.encode(), *map(Path.read_bytes, sources)])).hexdigest()[:16]


def _processor() -> list[str]:
    """XLA compiles for the very processor that it runs on, and a cluster's nodes may share one home folder."""
    try:
        first = Path("/proc/cpuinfo").read_text().partition("\n\n")[0]
    except OSError:
        first = ""
    features = re.findall(r"^(?:model name|CPU part|flags|Features)\s*:.*", first, re.M)
    return [platform.machine(), *(features or [platform.node()])]


@functools.cache
def _installation() -> list[Any] | None:
    """None if psagml was edited after it was imported, so that its files no longer say what runs."""
    weights = sorted(_PACKAGE.rglob("*.safetensors"))
    found = [code_digest(), [hashlib.sha256(path.read_bytes()).digest() for path in weights], sys.version]
    if any(_IMPORTED_AT < path.stat().st_mtime <= time.time() for path in [*weights, *_PACKAGE.rglob("*.py")]):
        return None
    device = jax.local_devices()[0]
    versions = [importlib.import_module(name).__version__ for name in _TRACED_LIBRARIES]
    return [*found, versions, _processor(), device.device_kind, device.client.platform_version]


def program_digest(description: Any) -> str | None:
    """Of a program and all else that its machine code depends on, if that can be known."""
    if (installation := _installation()) is None:
        return None
    settings = [str(sorted(jax.config.values.items())), *map(os.environ.get, ("XLA_FLAGS", "LIBTPU_INIT_ARGS"))]
    pickler = pickle.Pickler(content := io.BytesIO())
    pickler.fast = True  # equal values then give equal bytes, whether or not they are the same object
    pickler.dump((description, installation, settings, side_by_side()))
    return hashlib.sha256(content.getvalue()).hexdigest()[:40]
