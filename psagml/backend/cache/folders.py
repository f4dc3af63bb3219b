"""The user's cache folder, which nobody else may be able to write to."""

import contextlib
import os
import stat
from pathlib import Path

import platformdirs

_OWNER_ONLY = 0o700


def is_private(status: os.stat_result) -> bool:
    """Whether this user owns a file or folder, and nobody else can write to it."""
    if not hasattr(os, "getuid"):  # Windows guards the user's folders by other means
        return True
    return status.st_uid == os.getuid() and not status.st_mode & (stat.S_IWGRP | stat.S_IWOTH)


def cache_folder(name: str) -> Path | None:
    """A folder in the user's cache, or None if it cannot be written, or others could write to it too."""
    try:
        root = platformdirs.user_cache_path("psagml")
        for folder in (root, root / name):
            folder.mkdir(_OWNER_ONLY, parents=True, exist_ok=True)
            with contextlib.suppress(OSError):
                folder.chmod(_OWNER_ONLY)
            if not is_private(folder.stat()):
                return None
    except (OSError, RuntimeError):  # the second if the user has no home folder
        return None
    return root / name if os.access(root / name, os.W_OK | os.X_OK) else None


def is_cache_folder(folder: Path) -> bool:
    """Whether `cache_folder` gives this folder, which the user then did not choose."""
    try:
        return folder.parent == platformdirs.user_cache_path("psagml")
    except (OSError, RuntimeError):
        return False
