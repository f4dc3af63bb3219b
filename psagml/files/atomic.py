"""Writing a file so that a failure leaves the old one as it was."""

import contextlib
import os
import uuid
from collections.abc import Iterable, Iterator
from pathlib import Path

from psagml.errors import InputError

PathLike = str | os.PathLike[str]


def _sibling(path: Path) -> Path:
    return path.with_name(f".{uuid.uuid4().hex}.tmp{path.suffix}")


@contextlib.contextmanager
def replacing(path: PathLike) -> Iterator[Path]:
    """Yield a temporary path, and move it onto `path` once the block has succeeded."""
    target = Path(os.path.realpath(path))
    temporary = _sibling(target)
    try:
        yield temporary
        with temporary.open("rb+") as written:
            os.fsync(written.fileno())
        temporary.replace(target)
    except OSError as error:
        raise InputError(f"cannot write {path}: {error.strerror or error}") from error
    finally:
        with contextlib.suppress(OSError):
            temporary.unlink()


def check_writable(path: PathLike, inputs: Iterable[PathLike | None] = ()) -> None:
    """Refuse, before any work, an output that cannot be written or that is one of the inputs."""
    target = Path(os.path.realpath(path))
    try:
        if target.is_dir():
            raise InputError(f"cannot write {path}: it is a folder")
        if not target.parent.is_dir():
            raise InputError(f"cannot write {path}: the folder {Path(path).parent} does not exist")
        if target.exists():
            if any(given is not None and Path(given).exists() and target.samefile(given) for given in inputs):
                raise InputError(f"the output {path} is also an input; choose another name")
            if not target.is_file() or not os.access(target, os.W_OK):
                raise InputError(f"cannot write {path}: it is read-only or not a regular file")
        probe = _sibling(target)
        probe.touch()
        probe.unlink()
    except OSError as error:
        raise InputError(f"cannot write {path}: {error.strerror or error}") from error


def make_folder(path: PathLike) -> Path:
    try:
        Path(path).mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"cannot make the folder {path}: {error.strerror or error}") from error
    check_writable(Path(path) / uuid.uuid4().hex)
    return Path(path)
