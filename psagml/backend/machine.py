"""The JAX settings that make the most of this machine. The command line makes them, and an import makes none."""

import os
import warnings

import jax

from psagml.backend import cache


def usable_cores() -> int:
    """Those that this process may run on, which a scheduler can make fewer than the machine has."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def use_every_core() -> None:
    """One CPU device for each core, unless the environment or the caller chose otherwise."""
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
    cache.keep_programs()
