"""Getting a compiled program: from this process's memory, from the disk, or from XLA in a thread."""

import collections
import concurrent.futures
import functools
import time
import uuid
from collections.abc import Callable, Hashable, Sequence
from pathlib import Path
from typing import Any

import jax

from psagml.backend import cache
from psagml.backend.identity import jax_modes, program_digest
from psagml.forms import side_by_side

Program = Callable[..., Any]
Build = Callable[[], Callable[[], Program | None]]  # it traces, and returns what is left for a thread
_REMEMBERED = 128
_known: collections.OrderedDict[Hashable, "Compiling"] = collections.OrderedDict()
_unloadable: set[Path] = set()


@functools.cache
def _threads() -> concurrent.futures.Executor:
    return concurrent.futures.ThreadPoolExecutor(min(jax.local_device_count(), 4))


class Compiling:
    """A program that is compiled or loaded in a thread, so that the next one can be traced meanwhile."""

    def __init__(self, build: Build) -> None:
        self._seconds = 0.0
        self._build: Build | None = build
        self._begin(build)

    def _begin(self, build: Build) -> None:
        started = time.perf_counter()
        finish = build()
        self._seconds += time.perf_counter() - started

        def timed() -> Program | None:
            started, program = time.perf_counter(), finish()
            self._seconds += time.perf_counter() - started
            return program

        self._future = _threads().submit(timed)

    def wait(self) -> Program:
        while (program := self._future.result()) is None:
            assert self._build is not None
            self._begin(self._build)  # here, since a trace depends on the caller's settings of JAX
        self._build = None  # it may hold the user's code
        return program

    def collect(self) -> tuple[Program, float]:
        """The program, and the seconds that it took unless they have been collected before."""
        program = self.wait()
        seconds, self._seconds = self._seconds, 0.0
        return program, seconds


def once(name: Hashable, build: Build) -> Compiling:
    """The program of this name, which is built only if this process has not done so lately under the same settings."""
    name = (name, *jax_modes().values(), side_by_side())
    _known[name] = compiling = _known.pop(name, None) or Compiling(build)
    if len(_known) > _REMEMBERED:
        _known.popitem(last=False)
    return compiling


def lowered(function: Callable[..., Any], arguments: Sequence[Any], suffix: str = "") -> jax.stages.Lowered:
    """Always traced anew, and named after the function."""

    def named(*arguments: Any) -> Any:
        return function(*arguments)

    named.__name__ = function.__name__ + suffix
    return jax.jit(named).lower(*arguments)


def from_disk_or_traced(
    description: Any,
    function: Callable[..., Any],
    arguments: Sequence[Any],
    options: dict[str, Any] | None,
    devices: list[Any],
) -> Callable[[], Program | None]:
    """What is left to do for a program of psagml's code alone. `description` must say all that chooses its trace."""
    folder, types = cache.program_folder(), [(leaf.shape, str(leaf.dtype)) for leaf in jax.tree.leaves(arguments)]
    digest = folder and program_digest((description, types, options, [device.id for device in devices]))
    if not (folder and digest):
        return functools.partial(lowered(function, arguments).compile, options)
    path = folder / f"psagml-{digest}"

    def load(content: bytes) -> Program | None:
        if (program := cache.load_program(content, devices)) is None:
            _unloadable.add(path)
        return program

    if path not in _unloadable and (content := cache.read_program(path)):
        return functools.partial(load, content)
    # A program that was read from JAX's cache loses its machine code when saved again, so it gets a name never seen.
    suffix = f"_{uuid.uuid4().hex}"
    traced = lowered(function, arguments, suffix)

    def compile_and_keep() -> Program:
        cache.save_program(path, program := traced.compile(options))
        cache.drop_entries(function.__name__ + suffix)
        return program

    return compile_and_keep
