"""One program for several sizes. An element or an antenna whose channels are zero changes no rate."""

import dataclasses
from collections.abc import Hashable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from psagml.methods.base import Method, Solver
from psagml.methods.link import Link
from psagml.methods.registry import is_identified
from psagml.model.fields import declared, own_arrays
from psagml.model.problem import Problem
from psagml.model.solution import DESIGN, Solution
from psagml.physics.metrics import infer_shapes
from psagml.runner.progress import Arrays
from psagml.runner.sources import Source, for_device
from psagml.runner.work import chunk_size

_MOST_ADDED = 2**21  # zeros in a whole run. Solving them takes about a third as long as compiling does


class Size(NamedTuple):
    elements: int
    antennas: int


def size_of(problem: Problem) -> Size:
    return Size(problem.elements, problem.antennas)


def _entries(size: Size, problem: Problem) -> int:
    return size.elements * size.antennas + problem.rows * sum(size)


def _places(problem: Problem, size: Size) -> dict[str, np.ndarray]:
    """Where the real entries lie on each padded axis. Elements keep to their surface's middle, where `halves` parts."""
    counts = problem.surface_sizes or (problem.elements,)
    width = size.elements // len(counts)
    elements = [number * width + width // 2 - count // 2 + np.arange(count) for number, count in enumerate(counts)]
    places = {"N": np.concatenate(elements), "Nt": np.arange(problem.antennas)}
    return {
        axis: places[axis] for axis, own, wanted in zip(places, size_of(problem), size, strict=True) if own != wanted
    }


def _without_elements(problems: Problem) -> Problem:
    """With no surface, one dead element stands for any number."""
    fields = declared(Problem)
    kept = {name: value for name, value in own_arrays(problems).items() if "N" in fields[name].axes}
    changes: dict[str, Any] = {name: x.take([0], 1 + fields[name].axes.index("N")) for name, x in kept.items()}
    return dataclasses.replace(problems, **changes, surface_sizes=None)


def padded(problems: Problem, size: Size) -> Problem:
    """A batch with zeros up to this size."""
    if size.elements < problems.elements:
        problems = _without_elements(problems)
    places, lengths = _places(problems, size), dict(zip(("N", "Nt"), size, strict=True))
    changes: dict[str, Any] = {}
    for name, value in own_arrays(problems).items():
        for position, axis in enumerate(declared(Problem)[name].axes, 1):
            if axis in places:
                wider = np.zeros((*value.shape[:position], lengths[axis], *value.shape[position + 1 :]), value.dtype)
                wider[(slice(None),) * position + (places[axis],)] = value
                changes[name] = value = wider
    if "N" in places and (counts := problems.surface_sizes):
        changes["surface_sizes"] = (size.elements // len(counts),) * len(counts)
    return dataclasses.replace(problems, **changes)


def trimmed(found: Arrays, problems: Problem, size: Size) -> Arrays:
    """Designs for the padded batch, at the size of the batch itself."""
    if size.elements < problems.elements:
        found = found | {name: np.repeat(found[name], problems.elements, 1) for name in ("v_t", "v_r")}
        size = size._replace(elements=problems.elements)
    places = _places(problems, size)
    first_axes = {name: declared(Solution)[name].axes[0] for name in DESIGN}
    return found | {name: found[name][:, places[axis]] for name, axis in first_axes.items() if axis in places}


def _free_axes(problem: Problem, method: Solver) -> set[str]:
    """Those on which zeros change neither the problem nor the method's search. The user's code never sees any."""
    if not (isinstance(method, Method) and is_identified(method, problem)):
        return set()
    # A channel error is relative to a row's mean square, and an amplifier draws power even with no channel.
    if problem.csi_error or infer_shapes(problem).amplifies:
        return set()
    axes = set(method.padded_axes(problem))
    if len(set(problem.surface_sizes or ())) > 1:
        axes -= {"N"}
    if problem.systems or problem.at_most or problem.at_least:  # they may speak of each antenna
        axes -= {"Nt"}
    return axes


def _least_size(problem: Problem, method: Solver) -> Size:
    idle = problem.surface.mode == "none" and "N" in _free_axes(problem, method)
    return Size(1 if idle else problem.elements, problem.antennas)


def _family(source: Source, method: Any) -> Hashable | None:
    """What runs must have in common to share a program, or None if this one cannot."""
    if not (free := _free_axes(source.first, method)):
        return None
    problem = for_device(source.first)
    leaves, layout = jax.tree.flatten(dataclasses.replace(problem, surface_sizes=None))
    fixed = tuple(length for axis, length in problem.sizes.items() if axis not in free)
    chunks = source.count, chunk_size(problem, source.count)
    effort = method.effort(jax.eval_shape(Link.of, problem[0]))
    return method, layout, tuple(leaf.dtype for leaf in leaves), len(problem.surface_sizes or ()), fixed, chunks, effort


def shared_sizes(jobs: Sequence[tuple[Source, Solver]]) -> list[Size | None]:
    """For each run, the size of a program that it should share, if that is quicker than compiling its own."""
    sizes: list[Size | None] = [None] * len(jobs)
    if len({size_of(source.first) for source, _ in jobs}) < 2:
        return sizes
    least = [_least_size(source.first, method) for source, method in jobs]
    hosts: dict[Hashable, list[Size]] = {}
    for number in sorted(range(len(jobs)), key=least.__getitem__, reverse=True):
        source, own = jobs[number][0], least[number]
        if (family := _family(*jobs[number])) is None:
            continue
        for host in reversed(hosts.setdefault(family, [])):
            added = source.count * (_entries(host, source.first) - _entries(own, source.first))
            if host.elements >= own.elements and host.antennas >= own.antennas and added <= _MOST_ADDED:
                break
        else:
            hosts[family].append(host := own)
        sizes[number] = None if host == size_of(source.first) else host
    return sizes
