"""Data sets for learning: channels with their best designs, written shard by shard."""

import dataclasses
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import PRNGKeyArray

from psagml.backend.devices import ceil_div
from psagml.backend.identity import code_digest, key_words
from psagml.backend.meshes import apart_from_the_mesh
from psagml.errors import InputError, require_count
from psagml.files.formats.atomic import PathLike, make_folder
from psagml.files.formats.records import Record
from psagml.files.formats.writing import check_room
from psagml.files.shards import claim_folder, shard_path, write_shard
from psagml.methods.base import Solver
from psagml.methods.registry import check_key, check_method, name_of, own_code, resolve, settings_of
from psagml.model import fields
from psagml.model.bounds import PREFIXES
from psagml.model.design import DESIGN, Design, parts_of
from psagml.model.precision import prepare_problem
from psagml.model.problem import LINKS, Problem
from psagml.model.slices import EACH
from psagml.model.solution import Solution
from psagml.physics.phases import kept_phases_warning, with_standard_phases
from psagml.physics.slices import as_design, per_slice_parts
from psagml.runner.batch import warn_of_nan_slopes
from psagml.runner.chunks import ChunkSolver, with_scores
from psagml.runner.progress import Arrays
from psagml.runner.sources import MAX_REALIZATIONS, Generated, Model, Source, Stored
from psagml.runner.work import chunk_size
from psagml.scoring import validation

SHARD_SIZE = 1024  # realizations: a few megabytes at the paper's sizes, and seconds of work to lose
_TEST_STREAM = 2**32 - 2  # folded into the key. No realization has this number, and the channels' stream is the next


class Shards(NamedTuple):
    """The files of a data set, in their order."""

    train: list[Path]
    test: list[Path]


class Split(NamedTuple):
    """The channels for training, or those for testing."""

    key: PRNGKeyArray
    source: Source
    realizations: range  # their numbers in the source


def splits_of(key: PRNGKeyArray, problems: Problem | Model, train: int, test: int) -> dict[str, Split]:
    """The splits that are not empty, by name. No channel is in both."""
    check_key(key)
    require_count("train", train, 0, MAX_REALIZATIONS)
    require_count("test", test, 0, MAX_REALIZATIONS)
    if train + test == 0:
        raise InputError("a data set needs at least one realization, but train and test are both 0")
    if isinstance(problems, Problem):
        stored = Stored(problems)
        if train + test > stored.count:
            raise InputError(f"train and test add up to {train + test}, but there are {stored.count} realizations")
        splits = {
            "train": Split(key, stored, range(train)),
            "test": Split(key, stored, range(stored.count - test, stored.count)),
        }
    else:
        test_key = jax.random.fold_in(key, np.uint32(_TEST_STREAM))
        splits = {
            "train": Split(key, Generated(key, problems, max(train, 1)), range(train)),
            "test": Split(test_key, Generated(test_key, problems, max(test, 1)), range(test)),
        }
    return {name: split for name, split in splits.items() if split.realizations}


def _channel_settings(source: Source) -> Record:
    """What tells these channels from others, by name."""
    if isinstance(source, Stored):
        identity = dict(source.identity)
        return {"the channels' digest": identity.pop("content"), **identity}
    model = source.identity["scenario"]
    assert isinstance(model, dict)
    if source.identified:
        return model
    # A function's name would miss an edit. Its first draw shows most, and few digits are the same on any processor.
    norms = {name: f"{np.linalg.norm(array.ravel()):.3g}" for name, array in fields.arrays(source.first).items()}
    choices = {name: value for name, value in Stored(source.first).identity.items() if name != "content"}
    return model | choices | {f"the norm of the first {name}": norm for name, norm in norms.items()}


def _settings(key: PRNGKeyArray, splits: dict[str, Split], method: Solver, shard_size: int) -> Record:
    """All that decides the shards' contents, by name."""
    source, words = next(iter(splits.values())).source, key_words(key)
    settings: Record = {"seed": words if any(words[:-1]) else words[-1], "shard_size": shard_size}
    settings |= {name: len(split.realizations) for name, split in splits.items()}
    settings |= _channel_settings(source)
    settings["method"] = name_of(method)
    user_code = own_code(method, source.first)
    for name, value in settings_of(method, source.first).items():
        is_plain_data = isinstance(value, bool | int | float | str)  # the text of any other may hold its address
        if value is not None:
            settings[f"the method's {name}"] = value if is_plain_data else type(value).__name__
    if user_code:
        settings["the digest of your own code"] = user_code
    if jax.config.values["jax_enable_x64"]:
        settings["jax_enable_x64"] = True
    return settings


def _warn_before_resuming(folder: Path, stored: Record, source: Source, method: Solver) -> None:
    """Warn if the shards that are to come may be made by other code than those in the folder."""
    if not source.identified or own_code(method, source.first) is None:
        changed = "code of your own, and psagml cannot tell whether that has changed"
    elif stored.get("code") != code_digest():
        changed = "another version of psagml or JAX"
    else:
        return
    warnings.warn(
        f"carrying on from shards that were made with {changed}; to start over, delete {folder}", stacklevel=1
    )


def _in_convention(problems: Problem, designs: Design) -> Design:
    """`with_standard_phases`, slice by slice if there are any. What the slices share turns alike in all of them."""
    if problems.slices is None:
        return with_standard_phases(problems, designs)
    # The convention asks only which links exist, in any slice. It reads no bound, but a system may need to have one.
    links = {name: np.abs(link).max(axis=1) for name, link in fields.own_arrays(problems).items() if name in LINKS}
    bounds = {side: {name.removeprefix(EACH): 1.0 for name in getattr(problems, side) or ()} for side in PREFIXES}
    unsliced = fields.unchecked_copy(problems, slices=None, **links, **bounds)
    own, parts = per_slice_parts(prepare_problem(problems[0])), parts_of(designs)
    each = []
    for place in range(problems.slices.count):
        in_slice = as_design({name: part[:, place] if name in own else part for name, part in parts.items()})
        each.append(parts_of(with_standard_phases(unsliced, in_slice)))
    return as_design(
        {name: np.stack([one[name] for one in each], 1) if name in own else each[0][name] for name in parts}
    )


def _labels(solver: ChunkSolver, indices: np.ndarray, problems: Problem) -> Arrays:
    """Solve a chunk, and return its solutions' arrays with the phases in their convention."""
    found = Solution.of(solver(indices, problems))
    design = _in_convention(problems, found.design())
    # The scores are computed again, so that they are those of the very numbers that are stored.
    labels = {name: getattr(design, name) for name in DESIGN}
    labels |= {f"variables.{name}": value for name, value in design.variables.items()}
    labels |= {name: getattr(found, name) for name in ("converged", "expected_wsr") if getattr(found, name) is not None}
    return with_scores(problems, labels)


def _solve_shard(solver: ChunkSolver, indices: np.ndarray, problems: Problem) -> Solution:
    rows = np.arange(len(indices))
    chunks = [rows[first : first + solver.size] for first in range(0, len(rows), solver.size)]
    parts = [_labels(solver, indices[chunk], validation.take(problems, chunk)) for chunk in chunks]
    joined = {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}
    return Solution.of(joined, name_of(solver.method))


@dataclasses.dataclass
class DatasetWriter:
    """Writes the shards that a folder lacks. Only one is in memory at a time.

    Attributes:
        key: The data set's key.
        splits: From `splits_of`.
        method: What makes the labels.
        shard_size: The realizations in each shard but a split's last.
        on_shard: Called with a split's name, its realizations that are done, and their total.
        resumed: How many realizations were found finished.
        outages: How many of the others got a design that misses a bound.
    """

    key: PRNGKeyArray
    splits: dict[str, Split]
    method: Solver
    shard_size: int
    on_shard: Callable[[str, int, int], None] = lambda split, done, total: None
    resumed: int = 0
    outages: int = 0

    def write(self, out: PathLike) -> Shards:
        """Check all that can be checked, write what is missing, and return the paths of all shards."""
        source = next(iter(self.splits.values())).source
        require_count("shard_size", self.shard_size)
        check_method(self.method, source.first)
        longest = min(self.shard_size, max(len(split.realizations) for split in self.splits.values()))
        for name, array in fields.arrays(source.first).items():
            check_room(out, f"{name} in a shard of {longest}", longest * array.size)

        folder = make_folder(out)
        settings = _settings(self.key, self.splits, self.method, self.shard_size)
        stored = claim_folder(folder, settings, code=code_digest())
        paths = {name: self._paths(folder, name) for name in self.splits}
        are_finished = [path.exists() for of_split in paths.values() for path in of_split]
        if any(are_finished) and not all(are_finished):
            _warn_before_resuming(folder, stored, source, self.method)
        left_alone = kept_phases_warning(source.first)
        if left_alone:
            warnings.warn(f"in the labels, {left_alone}", stacklevel=1)
        for name in self.splits:
            self._write_split(name, paths[name], seed=settings["seed"])
        return Shards(paths.get("train", []), paths.get("test", []))

    def _paths(self, folder: Path, name: str) -> list[Path]:
        count = ceil_div(len(self.splits[name].realizations), self.shard_size)
        return [shard_path(folder, name, number) for number in range(count)]

    def _write_split(self, name: str, paths: list[Path], seed: object) -> None:
        key, source, realizations = self.splits[name]
        solver = ChunkSolver(key, self.method, history=False, size=self._chunk_size(source))
        self.on_shard(name, 0, len(realizations))
        for number, path in enumerate(paths):
            first = number * self.shard_size
            indices = np.asarray(realizations[first : first + self.shard_size])
            if path.exists():  # it is whole, since it was written atomically
                self.resumed += len(indices)
            else:
                problems = source.take(indices)
                solutions = _solve_shard(solver, indices, problems)
                if number == 0:
                    warn_of_nan_slopes(Stored(problems), solutions)
                write_shard(path, problems, solutions, split=name, first=first, seed=seed)
                self.outages += int(np.sum(~solutions.feasible))
            self.on_shard(name, first + len(indices), len(realizations))

    def _chunk_size(self, source: Source) -> int:
        """The number of realizations in a chunk. Both splits get the same, so they share one compiled program."""
        longest = max(len(split.realizations) for split in self.splits.values())
        return chunk_size(source.first, min(self.shard_size, longest))


@apart_from_the_mesh
def make_dataset(
    key: PRNGKeyArray,
    problems: Problem | Model,
    out: PathLike,
    *,
    train: int,
    test: int = 0,
    method: str | Solver | None = None,
    shard_size: int = SHARD_SIZE,
) -> Shards:
    """Write channels with their best designs to a folder, in shards for training and for testing.

    A shard is a .npz file with the realizations first. It holds the problem's arrays (`G`, `H_t`, `H_r`, `power`, ...)
    and the solution's (`W`, `v_t`, `v_r`, `rates`, `value`, `feasible`, any variables and metrics). It opens with
    `numpy.load`, `load_channels` and `load_result`. A design that misses a bound is kept, with `feasible` False.

    The phases that do not matter follow a convention, so that the labels can be regressed on. In each beam, and on
    each side of the surface that no direct link holds in place, the first entry with at least a tenth of the largest
    magnitude is real and positive. Under a system of your own no phase is changed.

    The memory holds one shard at a time. After an interruption the same call writes the shards that are missing, and
    a call with other settings is refused.

    Args:
        key: A JAX random key. The training set has the channels that `sample_many` draws from it. The test set has
            others, which do not depend on `train`.
        problems: A `Scenario`, or your own function `(key) -> Problem`. Or a batch, whose first realizations are for
            training and whose last are for testing.
        out: The folder for train-00000.npz and so on, test-00000.npz and so on, and dataset.json with the settings.
        train: The number of realizations for training.
        test: The number for testing.
        method: What makes the designs, as for `solve`.
        shard_size: The realizations in each shard. A split's last shard may have fewer.

    Returns:
        A named tuple of two lists, `train` and `test`, with the shards' paths in their order.

    Example:
        >>> import tempfile, jax, numpy as np, psagml
        >>> scenario = psagml.Scenario(elements=8, antennas=4)
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     shards = psagml.make_dataset(jax.random.key(0), scenario, folder, train=3, test=2, method="random")
        ...     shard = dict(np.load(shards.test[0]))
        >>> shard["G"].shape, shard["v_t"].shape
        ((2, 8, 4), (2, 8))
    """
    splits = splits_of(key, problems, train, test)
    first = next(iter(splits.values())).source.first
    for message in validation.warnings_about(first):
        warnings.warn(message, stacklevel=3)
    return DatasetWriter(key, splits, resolve(method, first), shard_size).write(out)
