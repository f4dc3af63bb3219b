"""Finished pieces of a long run, kept on disk so that running it again carries on.

A piece is a chunk of solutions, or the state of a training. It lies in `FOLDER/FINGERPRINT/PIECE.npz`.
"""

import contextlib
import io
import shutil
import warnings
import zipfile
from collections.abc import Sequence
from pathlib import Path
from typing import TypeAlias

import numpy as np

from psagml.backend.cache.folders import is_cache_folder
from psagml.backend.identity import FINGERPRINT_LENGTH, code_digest
from psagml.errors import InputError
from psagml.files.formats import records
from psagml.files.formats.atomic import PathLike, replacing

Arrays: TypeAlias = dict[str, np.ndarray]

_CHUNK_FILES = "[0-9a-f]" * FINGERPRINT_LENGTH + "/[0-9]*.npz"  # a glob for FINGERPRINT/PIECE.npz with a numbered piece


def pack(arrays: Arrays) -> bytes:
    """The arrays as the content of an .npz file, with a record of the code that made them."""
    buffer = io.BytesIO()
    np.savez(buffer, allow_pickle=False, record=records.encode("progress", code=code_digest()), **arrays)
    return buffer.getvalue()


def unpack(content: bytes, origin: PathLike) -> Arrays:
    """The arrays that `pack` was given. `origin` says in messages where they came from."""
    arrays = dict(np.load(io.BytesIO(content)))
    record = records.decode(str(arrays.pop("record")), origin)
    if record.get("code") != code_digest():
        warnings.warn(
            f"carrying on from work that was saved before psagml or JAX changed; to start over, delete {origin}",
            stacklevel=1,
        )
    return arrays


class Progress:
    """A folder of finished pieces. Each is filed under the fingerprint of all that decides it.

    With no folder, nothing is kept. As a context manager, it removes the pieces of its own runs once the block has
    succeeded, and leaves any others.
    """

    def __init__(self, folder: PathLike | None = None) -> None:
        self.folder = None if folder is None else Path(folder)
        self._used: set[Path] = set()
        # The fingerprints of the chunks that were there at first, and that no run has yet recognised as its own.
        self._unclaimed: set[str] = set()
        if self.folder is not None:
            with contextlib.suppress(OSError):
                self._unclaimed = {path.parent.name for path in self.folder.glob(_CHUNK_FILES)}
        self._any_run_resumes = False
        self._a_run_with_user_code_resumes = False
        self._has_warned = False

    def claim(self, fingerprints: Sequence[str], has_user_code: bool) -> None:
        """Note that any chunks under these fingerprints belong to a coming run, for `warn_if_starting_over`."""
        if self._unclaimed.intersection(fingerprints):
            self._unclaimed.difference_update(fingerprints)
            self._any_run_resumes = True
            self._a_run_with_user_code_resumes |= has_user_code

    def warn_if_starting_over(self, has_user_code: bool) -> None:
        """Warn, once, if a run that is about to begin may have been meant to carry on from the chunks in the folder.

        Once any run of a sweep has found its chunks, the rest are taken for those of other points. That says nothing
        for a run with a user's code, whose fingerprint can change on its own.
        """
        if self.folder is None or self._has_warned or not self._unclaimed:
            return
        if has_user_code:
            is_explained = self._a_run_with_user_code_resumes
        else:  # every command without an output file shares the folder in the cache
            is_explained = self._any_run_resumes or is_cache_folder(self.folder)
        if is_explained:
            return
        self._has_warned = True
        warnings.warn(
            f"starting over: the unfinished work in {self.folder} was saved for other channels, another seed, other "
            "settings or other code of your own. Your code also counts as changed if it cannot be identified, and "
            "after some upgrades of psagml or JAX. The old files are kept; delete them if you no longer need them",
            stacklevel=1,
        )

    def holds(self, fingerprints: Sequence[str]) -> bool:
        """Whether a run has begun under any of these fingerprints."""
        return self.folder is not None and any((self.folder / name).is_dir() for name in fingerprints)

    def pieces(self, fingerprints: Sequence[str]) -> list[str]:
        """The names of all pieces under these fingerprints."""
        if self.folder is None:
            return []
        return [path.stem for name in fingerprints for path in (self.folder / name).glob("*.npz")]

    def load(self, fingerprints: Sequence[str], piece: str) -> Arrays | None:
        """The piece under the first fingerprint that has it, or None."""
        if self.folder is None:
            return None
        folders = [self.folder / name for name in fingerprints]
        self._used.update(folders)
        for folder in folders:
            try:
                return unpack((folder / f"{piece}.npz").read_bytes(), folder)
            except InputError:  # a newer format, which is a ValueError too
                raise
            except (OSError, ValueError, KeyError, EOFError, zipfile.BadZipFile):
                continue  # missing or damaged, so it is computed again
        return None

    def save(self, fingerprint: str, piece: str, arrays: Arrays) -> None:
        """Write a piece atomically. A failure is only a warning, since the run itself can go on."""
        if self.folder is None:
            return
        folder = self.folder / fingerprint
        self._used.add(folder)
        try:
            folder.mkdir(parents=True, exist_ok=True)
            with replacing(folder / f"{piece}.npz") as temporary:
                temporary.write_bytes(pack(arrays))
        except (OSError, InputError):
            warnings.warn(f"cannot save progress in {self.folder}; an interrupted run would start over", stacklevel=1)

    def __enter__(self) -> "Progress":
        return self

    def __exit__(self, error_type: type | None, *_: object) -> None:
        if error_type is not None or self.folder is None:
            return
        for folder in self._used:
            shutil.rmtree(folder, ignore_errors=True)
        with contextlib.suppress(OSError):  # it may hold another run's pieces
            self.folder.rmdir()
