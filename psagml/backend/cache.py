"""Compiled programs on disk: JAX's cache, which saves compiling, and whole programs, which save tracing too.

What is found there gets run, so only its owner may be able to write to it.
"""

import contextlib
import glob
import hashlib
import importlib
import os
import pickle
import re
import stat
import tempfile
import warnings
import zlib
from pathlib import Path
from typing import Any

import jax
import platformdirs
from jax.experimental import serialize_executable

DAMAGED_ENTRY = "Error reading persistent compilation cache entry for '(.+?)'"  # how JAX's warning begins
_SEAL_BYTES = hashlib.sha256().digest_size
_keeping = False


def _is_private(status: os.stat_result) -> bool:
    if not hasattr(os, "getuid"):  # Windows guards the user's folders by other means
        return True
    return status.st_uid == os.getuid() and not status.st_mode & (stat.S_IWGRP | stat.S_IWOTH)


def cache_folder(name: str) -> Path | None:
    """A folder in the user's cache, or None if it cannot be written, or others could write to it too."""
    try:
        root = platformdirs.user_cache_path("psagml")
        for folder in (root, root / name):
            folder.mkdir(0o700, parents=True, exist_ok=True)
            with contextlib.suppress(OSError):
                folder.chmod(0o700)
            if not _is_private(folder.stat()):
                return None
        return root / name if os.access(root / name, os.W_OK | os.X_OK) else None
    except (OSError, RuntimeError):
        return None


def keep_programs() -> None:
    """From now on, in JAX's cache folder if one was chosen, and else in the user's."""
    global _keeping
    if jax.config.values["jax_compilation_cache_dir"] is None and (folder := cache_folder("compiled")):
        jax.config.update("jax_compilation_cache_dir", str(folder))
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
    if not _keeping:
        _keeping, show = True, warnings.showwarning

        def heal_or_show(message: Warning | str, *rest: Any, **named: Any) -> None:
            if not heal_cache(str(message)):
                show(message, *rest, **named)

        warnings.showwarning = heal_or_show
        warnings.filterwarnings("always", DAMAGED_ENTRY)


def _unpacks(entry: Path) -> bool:
    """With the library that JAX uses, which is the first of these that is installed."""
    for name in ("compression.zstd", "zstandard", "zlib"):
        with contextlib.suppress(ImportError):
            library = importlib.import_module(name)
            break
    try:
        return bool(library.decompress(entry.read_bytes()))
    except (OSError, getattr(library, "ZstdError", zlib.error)):
        return False


def heal_cache(warning: str) -> bool:
    """Remove the entry of JAX's cache that this warning is about, and say whether that was done.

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


def drop_entries(function_name: str) -> None:
    """From JAX's cache."""
    for entry in Path(jax.config.values["jax_compilation_cache_dir"]).glob(f"jit_{function_name}-*"):
        with contextlib.suppress(OSError):
            entry.unlink()


def program_folder() -> Path | None:
    """Where whole programs are kept, if they are."""
    folder = jax.config.values["jax_compilation_cache_dir"]
    wanted = _keeping and folder and jax.config.values["jax_enable_compilation_cache"]
    return Path(folder) if wanted and "://" not in folder else None


def read_program(path: Path) -> bytes | None:
    """None if it is missing or damaged, or if someone else could have written it."""
    with contextlib.suppress(OSError), path.open("rb") as file:
        seal, content = file.read(_SEAL_BYTES), file.read()
        if _is_private(os.fstat(file.fileno())) and seal == hashlib.sha256(content).digest():
            return content
    return None


def load_program(content: bytes, devices: list[Any]) -> jax.stages.Compiled | None:
    """What `read_program` gave, ready to run. None if this JAX cannot load it."""
    with contextlib.suppress(Exception):  # whatever goes wrong, it is compiled again
        code, inputs, outputs = pickle.loads(zlib.decompress(content))
        return serialize_executable.deserialize_and_load(code, inputs, outputs, devices[0].client, devices)
    return None


def save_program(path: Path, program: jax.stages.Compiled) -> None:
    """Atomically. A program that cannot be kept is only compiled again."""
    with contextlib.suppress(Exception), tempfile.TemporaryDirectory(dir=path.parent) as scratch:
        content = zlib.compress(pickle.dumps(serialize_executable.serialize(program)), 1)
        temporary = Path(scratch, path.name)
        temporary.touch(0o600)
        temporary.write_bytes(hashlib.sha256(content).digest() + content)
        temporary.replace(path)
