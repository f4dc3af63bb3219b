"""Writing files so that a failure leaves the old ones as they were."""

import contextlib
import errno
import os
import stat
import uuid
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path

from psagml.errors import InputError

PathLike = str | os.PathLike[str]
# How a file system says that it has no fsync. Any other failure means that the data may not have been stored.
_NO_SYNC = (errno.EINVAL, errno.ENOSYS, errno.ENOTSUP, errno.EOPNOTSUPP, errno.EPERM, errno.EACCES, errno.ENOTTY)


def _temporary_beside(path: Path) -> Path:
    return path.with_name(f".{uuid.uuid4().hex}.tmp{path.suffix}")


def _create_temporary(temporary: Path, target: Path) -> None:
    """Create the empty temporary file. If the target exists, it may be private, so only the owner may read this one."""
    if not target.exists():
        temporary.touch(0o666, exist_ok=False)
        return
    temporary.touch(0o600, exist_ok=False)
    try:
        os.chmod(temporary, 0o600)
    except OSError:  # as on FAT and some network shares, where a file keeps the mode that it was made with
        temporary.unlink()
        temporary.touch(stat.S_IMODE(target.stat().st_mode) | 0o600, exist_ok=False)


def _flush_and_copy_permissions(temporary: Path, target: Path) -> None:
    with temporary.open("rb+") as written:
        try:
            os.fsync(written.fileno())
        except OSError as error:
            if error.errno not in _NO_SYNC:
                raise
    if target.exists():
        if hasattr(os, "chown"):
            with contextlib.suppress(OSError):  # only a member may give a file to a group, and only root to a user
                os.chown(temporary, -1, target.stat().st_gid)
                os.chown(temporary, target.stat().st_uid, -1)
        with contextlib.suppress(OSError):
            os.chmod(temporary, stat.S_IMODE(target.stat().st_mode))


def _move_all(temporaries: Sequence[Path], targets: Sequence[Path]) -> None:
    """Move each temporary onto its target, and undo every move if one fails.

    The old files are renamed first, so that not even a killed process leaves a new file beside an old one.
    """
    if len(targets) == 1:
        temporaries[0].replace(targets[0])
        return
    old_files = []
    with contextlib.ExitStack() as undo:
        for target in filter(Path.is_file, targets):
            old = target.replace(_temporary_beside(target))
            old_files.append(old)
            undo.callback(old.replace, target)
        for temporary, target in zip(temporaries, targets, strict=True):
            temporary.replace(target)
            undo.callback(target.unlink)
        undo.pop_all()
    for old in old_files:
        with contextlib.suppress(OSError):  # the new files are in place
            old.unlink()


@contextlib.contextmanager
def replacing_together(paths: Sequence[PathLike]) -> Iterator[list[Path]]:
    """Yield a temporary path for each of `paths`. Once the block has succeeded, all are replaced or none is.

    A replaced file keeps its permissions, where the file system allows that.
    """
    targets = [Path(os.path.realpath(path)) for path in paths]
    temporaries = [_temporary_beside(target) for target in targets]
    try:
        for temporary, target in zip(temporaries, targets, strict=True):
            _create_temporary(temporary, target)
        yield temporaries
        for temporary, target in zip(temporaries, targets, strict=True):
            _flush_and_copy_permissions(temporary, target)
        _move_all(temporaries, targets)
    except OSError as error:
        raise InputError(f"cannot write {', '.join(map(str, paths))}: {error.strerror or error}") from error
    finally:
        for temporary in temporaries:
            with contextlib.suppress(OSError):
                temporary.unlink()


@contextlib.contextmanager
def replacing(path: PathLike) -> Iterator[Path]:
    """Yield a temporary path, and move it onto `path` once the block has succeeded."""
    with replacing_together([path]) as (temporary,):
        yield temporary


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
        probe = _temporary_beside(target)
        probe.touch()
        probe.unlink()
    except OSError as error:
        raise InputError(f"cannot write {path}: {error.strerror or error}") from error


def make_folder(path: PathLike) -> Path:
    """Make the folder if it is missing, check that it can be written in, and return it."""
    try:
        Path(path).mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"cannot make the folder {path}: {error.strerror or error}") from error
    check_writable(Path(path) / uuid.uuid4().hex)
    return Path(path)
