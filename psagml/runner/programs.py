"""The compiled program that runs a method on a chunk. It gives designs, and leaves their scoring to the host."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray

from psagml.backend import devices
from psagml.backend.compiler import Compiling, Program, from_disk_or_traced, lowered, once
from psagml.backend.meshes import off_the_mesh
from psagml.forms import quick_compile_options
from psagml.methods.base import Solver
from psagml.methods.registry import name_of, own_code, settings_of
from psagml.methods.solve import call, scores_itself
from psagml.model.design import Design
from psagml.model.fields import declared
from psagml.model.problem import Problem
from psagml.model.solution import DESIGN, SearchResult, Solution
from psagml.physics.metrics import infer_shapes
from psagml.runner.sources import NEEDS_VALUES
from psagml.scoring.evaluation import under_error


class Plan(NamedTuple):
    method: Solver
    devices: int
    per_device: int
    lanes: int  # realizations under one vmap, or 0 if each starts from the one before
    quick_compile: bool = False  # whether XLA may skip its slowest optimisations
    older_emitters: bool = False


def _solve_one(method: Any, key: PRNGKeyArray, index: Array, problem: Problem, start: Design | None) -> Solution:
    key = jax.random.fold_in(key, index)
    if scores_itself(method):
        found = method.find(key, problem, start)
    else:
        solution = call(key, problem, method, start)
        found = SearchResult(solution.design(), solution.history, solution.converged)
    expected = under_error(key, problem, *found.design.parts)
    # The history costs little, and always making it saves a second compilation.
    extras = {"history": found.history, "converged": found.converged, "expected_wsr": expected}
    return Solution.unscored(found.design, **extras)


def _on_device(plan: Plan, key: PRNGKeyArray, indices: Array, problems: Problem, start: Design | None) -> Solution:
    solve = functools.partial(_solve_one, plan.method, key)
    if plan.lanes:
        return jax.lax.map(lambda pair: solve(pair[0], pair[1], None), (indices, problems), batch_size=plan.lanes)

    def follow(last: Any, pair: tuple[Array, Problem]) -> tuple[Design, Solution]:
        found = solve(*pair, last)
        return found.design(), found

    return jax.lax.scan(follow, start, (indices, problems))[1]


def _one_by_one(method: Solver, key: PRNGKeyArray, indices: Array, problems: Problem, start: Any) -> Solution:
    """For a function that needs concrete values, such as one written in NumPy."""
    key, indices, problems, start = jax.device_put(off_the_mesh((key, indices, problems, start)))
    found: list[Solution] = []
    for index, problem in zip(indices, problems, strict=True):
        found.append(_solve_one(method, key, index, problem, found[-1].design() if found and start else start))
    return jax.tree.map(lambda *leaves: np.stack(leaves), *found)


_SPECS = (devices.SHARED, devices.SPLIT, devices.SPLIT, devices.SHARED)


def placed(plan: Plan, *arguments: Any) -> list[Array]:
    """The key, indices, problems and start as a program takes them: flat, and on its devices."""
    return jax.tree.leaves(jax.device_put(arguments, tuple(devices.sharding(spec, plan.devices) for spec in _SPECS)))


def _on_all_devices(plan: Plan, layout: Any) -> Callable[..., Solution]:
    run, mesh = functools.partial(_on_device, plan), devices.mesh(plan.devices)

    def solve_chunk(*leaves: Array) -> Solution:
        spread = jax.shard_map(run, mesh=mesh, in_specs=_SPECS, out_specs=devices.SPLIT, check_vma=False)
        return spread(*layout.unflatten(leaves))

    return solve_chunk


def _users_own(plan: Plan, layout: Any, leaves: tuple[Any, ...]) -> Callable[[], Program]:
    def eager() -> Program:
        return lambda *leaves: _one_by_one(plan.method, *layout.unflatten(leaves))

    try:
        first, second = (lowered(_on_all_devices(plan, layout), leaves) for _ in range(2))
        # Two traces differ if it draws from NumPy, and compiling would give that one draw to every realization.
        return first.compile if first.as_text() == second.as_text() else eager
    except (*NEEDS_VALUES, NotImplementedError):  # as when it closes over an array on the caller's mesh
        return eager


def compiling(plan: Plan, key: PRNGKeyArray, example: Problem) -> Compiling:
    """The program for chunks of problems like the example, which has a batch axis on every array."""
    count = plan.devices * plan.per_device
    shared, split = (devices.sharding(spec, plan.devices) for spec in (devices.SHARED, devices.SPLIT))
    problems = jax.tree.map(lambda x: jax.ShapeDtypeStruct((count, *x.shape[1:]), x.dtype, sharding=split), example)
    shapes = (tuple(example.sizes[axis] for axis in declared(Solution)[name].axes) for name in DESIGN)
    W, v_t, v_r = (jax.ShapeDtypeStruct(shape, example.G.dtype, sharding=shared) for shape in shapes)
    types = {"c": example.G.dtype, "f": example.weights.dtype, "i": jnp.int32}
    wanted = infer_shapes(example).variables
    variables = {n: jax.ShapeDtypeStruct(x.shape, types[x.dtype.kind], sharding=shared) for n, x in wanted.items()}
    arguments = (
        jax.ShapeDtypeStruct(key.shape, key.dtype, sharding=shared),
        jax.ShapeDtypeStruct((count,), jnp.uint32, sharding=split),
        problems,
        None if plan.lanes else Design(W, v_t, v_r, variables),
    )
    leaves, layout = tuple(jax.tree.leaves(arguments)), jax.tree.structure(arguments)
    if (code := own_code(plan.method, example)) is None:
        # A user's method is traced anew for each run: what it closes over may have changed.
        return Compiling(lambda: _users_own(plan, layout, leaves))
    function = _on_all_devices(plan, layout)
    options = quick_compile_options(plan.older_emitters) if plan.quick_compile else None
    if code:  # the digest stands for the objective, which may be a new function at each point of a sweep
        posed = jax.tree.structure(dataclasses.replace(example, objective="wsr")), type(example.objective)
        return once((plan, posed, leaves, code), lambda: functools.partial(lowered(function, leaves).compile, options))
    described = (name_of(plan.method), settings_of(plan.method), *plan[1:])
    used = jax.local_devices()[: plan.devices]
    return once(
        (plan, layout, leaves), lambda: from_disk_or_traced((described, layout), function, leaves, options, used)
    )
