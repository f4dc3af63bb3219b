"""The JAX settings that the command line makes for its user. The library itself makes none."""

import contextlib
import glob
import os
import re
import zlib
from pathlib import Path

import jax
import platformdirs

from psagml.errors import InputError
from psagml.files.atomic import make_folder

DAMAGED_ENTRY = "Error reading persistent compilation cache entry for '(.+?)'"  # how JAX's warning begins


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


def _unpacks(entry: Path) -> bool:
    try:
        zlib.decompress(entry.read_bytes())
    except (OSError, zlib.error):
        return False
    return True


def heal_cache(warning: str) -> bool:
    """Remove the cache entry that this warning is about, and say whether that was done.

    JAX never overwrites an entry, so one that a kill cut short would stay for ever. The warning comes before JAX
    compiles and stores the program, and names only its function, which other entries may share.
    """
    named, folder = re.match(DAMAGED_ENTRY, warning), jax.config.values["jax_compilation_cache_dir"]
    if not (named and folder):
        return False
    entries = list(Path(folder).glob(f"{glob.escape(named[1])}-*-cache"))
    try:
        for entry in [entry for entry in entries if not _unpacks(entry)] or entries:
            entry.unlink(missing_ok=True)
    except OSError:
        return False
    return bool(entries)
