"""One program for several sizes of a sweep. An element or an antenna whose channels are zero changes no rate.

`shared_sizes` chooses the size at which each run is solved, `padded` adds the zeros to its problems, and `trimmed`
takes them out of its designs.
"""

import dataclasses
from collections.abc import Hashable, Sequence
from typing import NamedTuple

import jax
import numpy as np

from psagml.aliases import AnyArray
from psagml.methods.base import Method, Solver
from psagml.methods.link import Link
from psagml.methods.registry import is_identified
from psagml.model.design import DESIGN
from psagml.model.fields import declared, own_arrays
from psagml.model.problem import Problem
from psagml.model.solution import Solution
from psagml.physics.shapes import infer_shapes
from psagml.runner.progress import Arrays
from psagml.runner.sources import Source, for_device
from psagml.runner.work import chunk_size

_MOST_ZEROS = 2**21  # in a whole run. Solving them takes about a third as long as compiling does


class Size(NamedTuple):
    elements: int
    antennas: int


def size_of(problem: Problem) -> Size:
    return Size(problem.elements, problem.antennas)


def _positions(problem: Problem, size: Size) -> dict[str, np.ndarray]:
    """Where the problem's own entries lie among the zeros, for each of the axes "N" and "Nt" that grows."""
    positions = {}
    if size.elements != problem.elements:
        # Each surface's elements keep to the middle of its stretch, which is where the mode `halves` splits them.
        counts = problem.surface_sizes or (problem.elements,)
        stretch = size.elements // len(counts)
        firsts = [number * stretch + stretch // 2 - count // 2 for number, count in enumerate(counts)]
        positions["N"] = np.concatenate([first + np.arange(count) for first, count in zip(firsts, counts, strict=True)])
    if size.antennas != problem.antennas:
        positions["Nt"] = np.arange(problem.antennas)
    return positions


def _with_one_element(problems: Problem) -> Problem:
    """A batch with no surface, in which one unused element stands for any number."""
    changes: dict[str, AnyArray] = {}
    for name, array in own_arrays(problems).items():
        axes = declared(Problem)[name].axes
        if "N" in axes:
            changes[name] = array.take([0], 1 + axes.index("N"))
    return dataclasses.replace(problems, **changes, surface_sizes=None)


def _among_zeros(array: np.ndarray, axis: int, length: int, positions: np.ndarray) -> np.ndarray:
    """The array's entries at these positions along an axis of this length, with zeros elsewhere."""
    wider = np.zeros((*array.shape[:axis], length, *array.shape[axis + 1 :]), array.dtype)
    np.moveaxis(wider, axis, 0)[positions] = np.moveaxis(array, axis, 0)
    return wider


def padded(problems: Problem, size: Size) -> Problem:
    """A batch with zeros up to this size."""
    if size.elements < problems.elements:
        problems = _with_one_element(problems)
    positions = _positions(problems, size)
    lengths = {"N": size.elements, "Nt": size.antennas}
    changes: dict[str, AnyArray] = {}
    for name, array in own_arrays(problems).items():
        for number, axis in enumerate(declared(Problem)[name].axes, start=1):  # axis 0 holds the realizations
            if axis in positions:
                array = _among_zeros(array, number, lengths[axis], positions[axis])
                changes[name] = array
    if "N" in positions and problems.surface_sizes:
        surfaces = len(problems.surface_sizes)
        changes["surface_sizes"] = (size.elements // surfaces,) * surfaces
    return dataclasses.replace(problems, **changes)


def trimmed(found: Arrays, problems: Problem, size: Size) -> Arrays:
    """Designs for the batch that was padded to this size, at the size of the batch itself."""
    found = dict(found)
    if size.elements < problems.elements:
        for name in ("v_t", "v_r"):
            found[name] = np.repeat(found[name], problems.elements, 1)
        size = size._replace(elements=problems.elements)
    positions = _positions(problems, size)
    for name in DESIGN:
        axis = declared(Solution)[name].axes[0]
        if axis in positions:
            found[name] = found[name][:, positions[axis]]
    return found


def _paddable_axes(problem: Problem, method: Solver) -> set[str]:
    """The axes on which zeros change neither the problem nor the method's search. The user's code never sees any."""
    if not (isinstance(method, Method) and is_identified(method, problem)):
        return set()
    # A channel error is relative to a row's mean square, and an amplifier draws power even with no channel.
    if problem.csi_error or problem.slices or infer_shapes(problem).amplifies:
        return set()
    axes = set(method.padded_axes(problem))
    if len(set(problem.surface_sizes or ())) > 1:
        axes.discard("N")
    if problem.systems or problem.at_most or problem.at_least:  # they may speak of each antenna
        axes.discard("Nt")
    return axes


def _least_size(problem: Problem, method: Solver) -> Size:
    """The smallest size at which a problem can be solved. With no surface, one element is enough."""
    if problem.surface.mode == "none" and "N" in _paddable_axes(problem, method):
        return Size(1, problem.antennas)
    return size_of(problem)


def _family(source: Source, method: Solver) -> Hashable | None:
    """What runs must have in common to share a program, or None if this one cannot share any."""
    paddable = _paddable_axes(source.first, method)
    if not paddable:
        return None
    assert isinstance(method, Method)
    problem = for_device(source.first)
    leaves, layout = jax.tree.flatten(dataclasses.replace(problem, surface_sizes=None))
    dtypes = tuple(leaf.dtype for leaf in leaves)
    surfaces = len(problem.surface_sizes or ())
    fixed_lengths = tuple(length for axis, length in problem.sizes.items() if axis not in paddable)
    chunks = source.count, chunk_size(problem, source.count)
    settings = method.size_dependent_settings(jax.eval_shape(Link.of, problem[0]))
    return method, layout, dtypes, surfaces, fixed_lengths, chunks, settings


def _smallest_worth_sharing(source: Source, own: Size, compiled: list[Size]) -> Size | None:
    """The smallest of the `compiled` sizes, in falling order, that holds this run without too many zeros."""

    def entries(size: Size) -> int:
        return size.elements * size.antennas + source.first.rows * (size.elements + size.antennas)

    for size in reversed(compiled):
        zeros = source.count * (entries(size) - entries(own))
        if size.elements >= own.elements and size.antennas >= own.antennas and zeros <= _MOST_ZEROS:
            return size
    return None


def shared_sizes(jobs: Sequence[tuple[Source, Solver]]) -> list[Size | None]:
    """For each run, the size of a program that it should share, or None if it is solved at its own size."""
    sizes: list[Size | None] = [None] * len(jobs)
    if len({size_of(source.first) for source, _ in jobs}) < 2:
        return sizes
    least_sizes = [_least_size(source.first, method) for source, method in jobs]
    largest_first = sorted(range(len(jobs)), key=lambda number: least_sizes[number], reverse=True)
    compiled: dict[Hashable, list[Size]] = {}  # for each family, the sizes that get a program
    for number in largest_first:
        source, method = jobs[number]
        family = _family(source, method)
        if family is None:
            continue
        size = _smallest_worth_sharing(source, least_sizes[number], compiled.setdefault(family, []))
        if size is None:
            size = least_sizes[number]
            compiled[family].append(size)
        if size != size_of(source.first):
            sizes[number] = size
    return sizes
