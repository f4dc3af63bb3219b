"""A run's work: how it is cut into chunks, and under what names the finished ones are found again."""

from typing import Any

import numpy as np
from jaxtyping import PRNGKeyArray

from psagml.backend import devices
from psagml.backend.identity import fingerprint
from psagml.files import compat
from psagml.forms import side_by_side
from psagml.methods.base import Learned, Solver, shipped_weights
from psagml.methods.registry import name_of, own_code, settings_of
from psagml.model.problem import Problem
from psagml.runner.progress import Arrays, Progress
from psagml.runner.sources import Source, entries


def chunk_size(problem: Problem, count: int) -> int:
    """Realizations in a chunk: few enough to bound memory and lost work, and even, so that little is padding.

    Devices and processes play no part, so a run can carry on with more or fewer of them. It is in the fingerprint.
    """
    most, budget = (4096, 2**23) if side_by_side() else (256, 2**21)
    largest = int(np.clip(budget // entries(problem), 1, most))
    size = -(-count // -(-count // largest))
    return min(devices.round_up(size, 16), largest) if size > 16 else size


def cut(count: int, size: int, processes: int) -> list[range]:
    """Chunks of that size, or one for each process where those would leave some idle."""
    if -(-count // size) >= (parts := min(processes, count)):
        return [range(start, min(start + size, count)) for start in range(0, count, size)]
    return [range(count * part // parts, count * (part + 1) // parts) for part in range(parts)]


def _all_settings(method: Solver) -> list[dict[str, Any]]:
    settings = settings_of(method)
    if isinstance(method, Learned) and settings["weights"] == shipped_weights(method.network).digest:
        return [settings, *compat.former_settings(method.network, settings)]
    return [settings]


class Work:
    """The chunks of one method on one source. `options` are whatever else changes them, such as `history`."""

    def __init__(
        self, key: PRNGKeyArray, source: Source, method: Solver, progress: Progress, processes: int, **options: bool
    ) -> None:
        self.count, self.size = source.count, chunk_size(source.first, source.count)
        # A time series cannot be shared out.
        self.chunks = cut(self.count, self.size, 1 if options.get("track") else processes)
        code = None if progress.folder is None and processes == 1 else own_code(method, source.first)
        # Nothing identifies what a user's method or channel model computes, so its chunks are never kept.
        self._progress = progress if source.identified and code is not None else Progress()
        self.runs = [""]  # the fingerprint, and then others whose chunks serve as well
        if self._progress.folder is not None or processes > 1:
            work = {"source": source.identity, "count": self.count, "chunk": self.size, "method": name_of(method)}
            work |= {"history": False} | {name: on for name, on in {**options, "own_code": code}.items() if on}
            unpadded = {name: value for name, value in work.items() if name != "padded"}
            self.runs = [fingerprint(key, unpadded | {"settings": settings}) for settings in _all_settings(method)]
            if work != unpadded:  # its times must not be taken for those of this size
                self.runs.insert(0, fingerprint(key, work | {"settings": settings_of(method)}))
        named = (name.split("-") for name in self._progress.pieces(self.runs) if "-" in name)
        self._odd_chunks = [range(*map(int, ends)) for ends in named if all(map(str.isdecimal, ends))]

    @property
    def begun(self) -> bool:
        return self._progress.holds(self.runs)

    def _whole_chunk(self, index: int) -> range:
        start = index - index % self.size
        return range(start, min(start + self.size, self.count))

    def _name(self, chunk: range) -> str:
        return str(chunk.start) if chunk == self._whole_chunk(chunk.start) else f"{chunk.start}-{chunk.stop}"

    def save(self, chunk: range, solved: Arrays) -> None:
        self._progress.save(self.runs[0], self._name(chunk), solved)

    def load(self, chunk: range) -> list[Arrays] | None:
        """It in parts, from whichever saved chunks cover it, however they were cut."""
        parts, index = [], chunk.start
        while index < chunk.stop:
            for held in (self._whole_chunk(index), *self._odd_chunks):
                if index in held and (saved := self._progress.load(self.runs, self._name(held))) is not None:
                    break
            else:
                return None
            parts.append({name: array[index - held.start : chunk.stop - held.start] for name, array in saved.items()})
            index = held.stop
        return parts
