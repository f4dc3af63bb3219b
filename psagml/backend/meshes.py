"""Working under the caller's device mesh, so that no method and no formula has to know of one.

A caller can bring a mesh in three ways, and each has its tool here:

- Under a mesh with explicit axes, a pure function is `sharded_by_compiler`.
- Inside `jax.shard_map`, a search runs `on_each_device`.
- A function that spreads its own work over the devices runs `apart_from_the_mesh`.
"""

import contextlib
import functools
from collections.abc import Callable, Hashable
from typing import ParamSpec, TypeVar

import jax
import numpy as np
from jax.extend.core import Primitive
from jax.interpreters import batching, mlir
from jax.sharding import AbstractMesh, NamedSharding, PartitionSpec

from psagml.aliases import AnyArray, PyTree
from psagml.errors import InputError, is_concrete

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")

_EXPLICIT_TYPE = "({Explicit:"  # how JAX's errors print the type of an array on a mesh with explicit axes


def _jax_arrays(tree: PyTree) -> list[jax.Array]:
    return [leaf for leaf in jax.tree.leaves(tree) if isinstance(leaf, jax.Array)]


def _as_function_of_arrays(function: Callable[..., Result], *args: PyTree, **kwargs: PyTree) -> Callable[..., Result]:
    """The call `function(*args, **kwargs)` as a function of the JAX arrays among its arguments, in their order."""
    leaves, layout = jax.tree.flatten((args, kwargs))

    def call(*arrays: jax.Array) -> Result:
        remaining = iter(arrays)
        replaced = [next(remaining) if isinstance(leaf, jax.Array) else leaf for leaf in leaves]
        args, kwargs = jax.tree.unflatten(layout, replaced)
        return function(*args, **kwargs)

    return call


# A mesh with explicit axes


def _mesh_of(arrays: list[jax.Array]) -> AbstractMesh:
    """The mesh that the caller has set, or else the first that one of the arrays lies on. It may be empty."""
    current = jax.sharding.get_abstract_mesh()
    for mesh in [current, *(jax.typeof(array).sharding.mesh for array in arrays)]:
        if not mesh.empty:
            return mesh
    return current


def sharded_by_compiler(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """Decorate a pure function so that XLA shards it, since JAX cannot type every operation on explicit mesh axes.

    A batch that `vmap` maps over stays sharded as it was.
    """

    @functools.wraps(function)
    def wrapped(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Result:
        arrays = _jax_arrays((args, kwargs))
        if is_concrete(arrays):
            return function(*args, **kwargs)
        mesh = _mesh_of(arrays)
        if not mesh.explicit_axes:
            return function(*args, **kwargs)
        call = _as_function_of_arrays(function, *args, **kwargs)
        with jax.sharding.use_abstract_mesh(mesh):
            automatic = jax.sharding.auto_axes(call, axes=mesh.explicit_axes, out_sharding=PartitionSpec())
            # This fails if a user's function closes over an array on explicit axes, so the plain call is tried next.
            # An error with any other cause is raised again by that call.
            with contextlib.suppress(ValueError, NotImplementedError):
                return jax.jit(automatic)(*arrays)
            return jax.jit(call)(*arrays)

    return wrapped


# Inside `jax.shard_map`


def _varying_axes(tree: PyTree) -> set[Hashable]:
    """The mesh axes along which the devices hold different values of any of the tree's arrays."""
    axes: set[Hashable] = set()
    for array in _jax_arrays(tree):
        axes |= jax.typeof(array).manual_axis_type.varying
    return axes


def varying_like(tree: Result, others: PyTree) -> Result:
    """The tree, with each array typed as varying along every mesh axis along which one of `others` varies."""
    axes = _varying_axes(others)
    if not axes:
        return tree
    return jax.tree.map(lambda array: jax.lax.pcast(array, tuple(axes - _varying_axes(array)), to="varying"), tree)


# The inverse of `pcast(to="varying")`, which JAX lacks. It changes an array's type, and computes nothing.
_unvary = Primitive("unvary")
_unvary.def_abstract_eval(lambda aval: aval.update(manual_axis_type=jax.sharding.ManualAxisType()))
batching.defvectorized(_unvary)
mlir.register_lowering(_unvary, lambda context, array: [array])


def on_each_device(search: Callable[..., Result], *args: PyTree) -> Result:
    """Call a function that neither communicates nor is differentiated, and that is given all it reads as arguments.

    Inside `shard_map`, an array's type says whether it varies between the devices. JAX refuses a loop whose state
    begins as a constant and then varies. So the function gets its arguments typed as not varying, and its result is
    typed as varying wherever an argument does.
    """
    if not _varying_axes(args):
        return search(*args)
    call = _as_function_of_arrays(search, *args)
    found = jax.jit(lambda *arrays: call(*map(_unvary.bind, arrays)))(*_jax_arrays(args))
    return varying_like(found, args)


# Setting the caller's mesh aside


def _is_on_a_mesh(leaf: object) -> bool:
    return isinstance(leaf, jax.Array) and is_concrete(leaf) and isinstance(leaf.sharding, NamedSharding)


def _copy_off_the_mesh(leaf: AnyArray) -> AnyArray:
    if not _is_on_a_mesh(leaf):
        return leaf
    if jax.dtypes.issubdtype(leaf.dtype, jax.dtypes.prng_key):
        words: AnyArray = np.asarray(jax.random.key_data(leaf))
        return jax.random.wrap_key_data(words, impl=jax.random.key_impl(leaf))
    return np.asarray(leaf)


def off_the_mesh(tree: Result) -> Result:
    """The tree, with a copy that is tied to no device in place of each array on a mesh."""
    if not any(map(_is_on_a_mesh, _jax_arrays(tree))):
        return tree
    return jax.tree.map(_copy_off_the_mesh, tree)


def apart_from_the_mesh(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """Decorate a function that spreads its own work over the devices, so that the caller's mesh is set aside."""

    @functools.wraps(function)
    def wrapped(*args: PyTree, **kwargs: PyTree) -> Result:
        has_mesh = not jax.sharding.get_abstract_mesh().empty
        with jax.set_mesh(None) if has_mesh else contextlib.nullcontext():
            try:
                return function(*map(off_the_mesh, args), **{name: off_the_mesh(x) for name, x in kwargs.items()})
            except (ValueError, NotImplementedError) as error:
                if _EXPLICIT_TYPE not in str(error):
                    raise
                raise InputError(
                    f"{function.__name__} spreads its own work over the devices, and your objective or system closes "
                    "over a JAX array on your mesh; make that a NumPy array, or use jax.vmap(psagml.solve)"
                ) from error

    return wrapped
