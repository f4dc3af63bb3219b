"""The JAX settings that the command line makes for its user. The library itself makes none."""

import contextlib
import os
from pathlib import Path

import jax
import platformdirs

from psagml.errors import InputError
from psagml.files.atomic import make_folder


def cache_folder(name: str) -> Path | None:
    """A folder in the user's cache, or None if it cannot be written."""
    with contextlib.suppress(InputError, OSError, RuntimeError):
        return make_folder(platformdirs.user_cache_path("psagml") / name)
    return None


def usable_cores() -> int:
    """Those that this process may run on, which a scheduler can make fewer than the machine has."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def use_every_core() -> None:
    """One CPU device for each core, unless the environment chose otherwise."""
    if "JAX_NUM_CPU_DEVICES" not in os.environ and "platform_device_count" not in os.environ.get("XLA_FLAGS", ""):
        jax.config.update("jax_num_cpu_devices", usable_cores())


def configure_jax() -> None:
    """Every core, and a persistent compilation cache unless the environment names one."""
    use_every_core()
    if "JAX_COMPILATION_CACHE_DIR" not in os.environ and (folder := cache_folder("compiled")):
        jax.config.update("jax_compilation_cache_dir", str(folder))
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
