"""The JAX settings that make the most of this machine. The command line makes them, and an import makes none."""

import os
import warnings

import jax

from psagml.backend.cache.jax_cache import keep_programs


def usable_cores() -> int:
    """How many cores this process may run on. A scheduler can make them fewer than the machine has."""
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def use_every_core() -> None:
    """Make one CPU device for each core, unless the environment or the caller has chosen their number."""
    if jax.config.values["jax_num_cpu_devices"] > 0 or "platform_device_count" in os.environ.get("XLA_FLAGS", ""):
        return
    try:
        jax.config.update("jax_num_cpu_devices", usable_cores())
    except RuntimeError:
        if jax.default_backend() == "cpu" and jax.local_device_count() < usable_cores():
            warnings.warn("JAX has already started, so call configure_jax sooner to use every core", stacklevel=3)


def configure_jax() -> None:
    """Use every CPU core, and keep compiled programs on disk for later runs, as the command line does.

    Call it before any JAX computation. A number of devices or a cache folder that is already set stays as it is.
    """
    use_every_core()
    keep_programs()
