"""Finished pieces of a long run, kept on disk so that running it again carries on."""

import contextlib
import io
import shutil
import warnings
import zipfile
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from psagml.backend.identity import code_digest
from psagml.errors import InputError
from psagml.files.formats import records
from psagml.files.formats.atomic import PathLike, replacing

Arrays = dict[str, np.ndarray]


def pack(arrays: Arrays) -> bytes:
    buffer = io.BytesIO()
    np.savez(buffer, allow_pickle=False, record=records.encode("progress", code=code_digest()), **arrays)
    return buffer.getvalue()


def unpack(content: bytes, origin: PathLike) -> Arrays:
    arrays = dict(np.load(io.BytesIO(content)))
    if records.decode(str(arrays.pop("record")), origin).get("code") != code_digest():
        warnings.warn(
            f"carrying on from work that was saved before psagml or JAX changed; to start over, delete {origin}",
            stacklevel=1,
        )
    return arrays


class Progress:
    """Pieces are filed under the fingerprint of all that decides them, so other settings never see them.

    With no folder, nothing is kept. As a context manager, it removes its pieces once the block has succeeded.
    """

    def __init__(self, folder: PathLike | None = None) -> None:
        self.folder = None if folder is None else Path(folder)
        self._used: set[Path] = set()

    def holds(self, runs: Sequence[str]) -> bool:
        return self.folder is not None and any((self.folder / run).is_dir() for run in runs)

    def pieces(self, runs: Sequence[str]) -> list[str]:
        return [path.stem for run in runs for path in (self.folder / run).glob("*.npz")] if self.folder else []

    def load(self, runs: str | Sequence[str], piece: str) -> Arrays | None:
        """The piece under the first fingerprint that has it."""
        if self.folder is None:
            return None
        folders = [self.folder / run for run in ([runs] if isinstance(runs, str) else runs)]
        self._used.update(folders)
        for folder in folders:
            try:
                return unpack((folder / f"{piece}.npz").read_bytes(), folder)
            except InputError:
                raise
            except (OSError, ValueError, KeyError, EOFError, zipfile.BadZipFile):
                continue  # missing or damaged: it is computed again
        return None

    def save(self, run: str, piece: str, arrays: Arrays) -> None:
        if self.folder is None:
            return
        self._used.add(self.folder / run)
        try:
            (self.folder / run).mkdir(parents=True, exist_ok=True)
            with replacing(self.folder / run / f"{piece}.npz") as temporary:
                temporary.write_bytes(pack(arrays))
        except (OSError, InputError):
            warnings.warn(f"cannot save progress in {self.folder}; an interrupted run would start over", stacklevel=1)

    def __enter__(self) -> "Progress":
        return self

    def __exit__(self, error_type: type | None, *_: object) -> None:
        if error_type is None and self.folder is not None:
            for used in self._used:
                shutil.rmtree(used, ignore_errors=True)
            with contextlib.suppress(OSError):  # it may hold another run's pieces
                self.folder.rmdir()
