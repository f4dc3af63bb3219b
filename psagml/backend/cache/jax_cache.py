"""JAX's own cache of compiled programs on disk: turning it on, and repairing it."""

import contextlib
import glob
import importlib
import re
import types
import warnings
import zlib
from pathlib import Path
from typing import Any

import jax

from psagml.backend.cache.folders import cache_folder

DAMAGED_ENTRY = "Error reading persistent compilation cache entry for '(.+?)'"  # how JAX's warning begins
_is_turned_on = False


def keep_programs() -> None:
    """Keep compiled programs on disk from now on: in JAX's cache folder if one was chosen, and else in the user's."""
    global _is_turned_on
    if jax.config.values["jax_compilation_cache_dir"] is None:
        folder = cache_folder("compiled")
        if folder is not None:
            jax.config.update("jax_compilation_cache_dir", str(folder))
            jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
    if not _is_turned_on:
        _is_turned_on = True
        _heal_in_place_of_warning()


def program_folder() -> Path | None:
    """The local folder in which programs are kept, or None if they are not."""
    folder = jax.config.values["jax_compilation_cache_dir"]
    if not (_is_turned_on and folder and jax.config.values["jax_enable_compilation_cache"]):
        return None
    return None if "://" in folder else Path(folder)


def _heal_in_place_of_warning() -> None:
    """Catch JAX's warning about a damaged entry, and remove that entry in place of showing it."""
    show = warnings.showwarning

    def heal_or_show(message: Warning | str, *args: Any, **kwargs: Any) -> None:
        if not heal_cache(str(message)):
            show(message, *args, **kwargs)

    warnings.showwarning = heal_or_show
    warnings.filterwarnings("always", DAMAGED_ENTRY)


def _compression_library() -> types.ModuleType:
    """The library with which JAX compresses its entries, which is the first of three that is installed."""
    for name in ("compression.zstd", "zstandard"):
        with contextlib.suppress(ImportError):
            return importlib.import_module(name)
    return zlib


def _is_sound(entry: Path) -> bool:
    """Whether this file of JAX's cache can be read and decompressed."""
    library = _compression_library()
    try:
        return bool(library.decompress(entry.read_bytes()))
    except (OSError, getattr(library, "ZstdError", zlib.error)):
        return False


def heal_cache(warning: str) -> bool:
    """Remove the entry of JAX's cache that this warning is about, and say whether that was done.

    JAX never overwrites an entry, so one that a kill cut short would stay for ever. The warning comes before JAX
    compiles and stores the program, and names only its function, which other entries may share.
    """
    match = re.match(DAMAGED_ENTRY, warning)
    folder = jax.config.values["jax_compilation_cache_dir"]
    if not (match and folder):
        return False
    entries = list(Path(folder).glob(f"{glob.escape(match[1])}-*-cache"))
    try:
        damaged = [entry for entry in entries if not _is_sound(entry)]
        for entry in damaged or entries:
            entry.unlink(missing_ok=True)
    except OSError:
        return False
    return bool(entries)


def drop_entries(function_name: str) -> None:
    """Remove from JAX's cache every program of the function with this name."""
    for entry in Path(jax.config.values["jax_compilation_cache_dir"]).glob(f"jit_{function_name}-*"):
        with contextlib.suppress(OSError):
            entry.unlink()
