"""Working under the caller's device mesh, so that no method and no formula has to know of one."""

import contextlib
import functools
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

import jax
import numpy as np
from jax.extend.core import Primitive
from jax.interpreters import batching, mlir
from jax.sharding import AbstractMesh, NamedSharding, PartitionSpec

from psagml.errors import InputError, is_concrete

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")


def _arrays(tree: Any) -> list[jax.Array]:
    return [leaf for leaf in jax.tree.leaves(tree) if isinstance(leaf, jax.Array)]


def _of_arrays(function: Callable[..., Result], *args: Any, **kwargs: Any) -> Callable[..., Result]:
    """The call as a function of its JAX arrays alone, with every other argument held."""
    leaves, layout = jax.tree.flatten((args, kwargs))

    def call(*arrays: jax.Array) -> Result:
        given = iter(arrays)
        replaced = [next(given) if isinstance(leaf, jax.Array) else leaf for leaf in leaves]
        args, kwargs = jax.tree.unflatten(layout, replaced)
        return function(*args, **kwargs)

    return call


def _mesh_of(arrays: list[jax.Array]) -> AbstractMesh:
    meshes = [jax.sharding.get_abstract_mesh(), *(jax.typeof(array).sharding.mesh for array in arrays)]
    return next((mesh for mesh in meshes if not mesh.empty), meshes[0])


def sharded_by_compiler(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """For a pure function: its explicit mesh axes are left to XLA, since JAX cannot type every operation on them.

    A batch that `vmap` maps over stays sharded as it was.
    """

    @functools.wraps(function)
    def wrapped(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Result:
        arrays = _arrays((args, kwargs))
        if is_concrete(arrays) or not (mesh := _mesh_of(arrays)).explicit_axes:
            return function(*args, **kwargs)
        call = _of_arrays(function, *args, **kwargs)
        with jax.sharding.use_abstract_mesh(mesh):
            automatic = jax.sharding.auto_axes(call, axes=mesh.explicit_axes, out_sharding=PartitionSpec())
            # A user's function may close over an array that stays explicit. Any other error just comes again.
            with contextlib.suppress(ValueError, NotImplementedError):
                return jax.jit(automatic)(*arrays)
            return jax.jit(call)(*arrays)

    return wrapped


def _varying(tree: Any) -> frozenset[Any]:
    """Inside `shard_map`, the axes along which the devices hold different values of any of its arrays."""
    return frozenset().union(*(jax.typeof(array).manual_axis_type.varying for array in _arrays(tree)))


def varying_like(tree: Result, others: Any) -> Result:
    """With each array typed as differing between the devices wherever one of the others does."""
    if not (axes := _varying(others)):
        return tree
    return jax.tree.map(lambda array: jax.lax.pcast(array, tuple(axes - _varying(array)), to="varying"), tree)


# The inverse of `pcast(to="varying")`, which JAX lacks. It changes an array's type, and computes nothing.
_unvary = Primitive("unvary")
_unvary.def_abstract_eval(lambda aval: aval.update(manual_axis_type=jax.sharding.ManualAxisType()))
batching.defvectorized(_unvary)
mlir.register_lowering(_unvary, lambda context, array: [array])


def on_each_device(search: Callable[..., Result], *args: Any) -> Result:
    """Call a function that neither communicates nor is differentiated, and that is given all it reads as arguments.

    `shard_map` refuses a loop that begins with a constant and ends with a device's own value. So inside the function
    nothing is typed as a device's own, and its result is typed as all its arguments together are.
    """
    if not _varying(args):
        return search(*args)
    call = _of_arrays(search, *args)
    return varying_like(jax.jit(lambda *arrays: call(*map(_unvary.bind, arrays)))(*_arrays(args)), args)


def _is_on_a_mesh(leaf: Any) -> bool:
    return isinstance(leaf, jax.Array) and is_concrete(leaf) and isinstance(leaf.sharding, NamedSharding)


def off_the_mesh(tree: Result) -> Result:
    """With a copy that is tied to no device in place of each array on a mesh."""

    def freed(leaf: Any) -> Any:
        if not _is_on_a_mesh(leaf):
            return leaf
        if jax.dtypes.issubdtype(leaf.dtype, jax.dtypes.prng_key):
            words: Any = np.asarray(jax.random.key_data(leaf))
            return jax.random.wrap_key_data(words, impl=jax.random.key_impl(leaf))
        return np.asarray(leaf)

    return jax.tree.map(freed, tree) if any(map(_is_on_a_mesh, _arrays(tree))) else tree


def apart_from_the_mesh(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """For a function that spreads its own work over the devices: the caller's mesh is set aside while it runs."""

    @functools.wraps(function)
    def wrapped(*args: Any, **kwargs: Any) -> Result:
        with contextlib.nullcontext() if jax.sharding.get_abstract_mesh().empty else jax.set_mesh(None):
            try:
                return function(*map(off_the_mesh, args), **{name: off_the_mesh(x) for name, x in kwargs.items()})
            except (ValueError, NotImplementedError) as error:
                if "({Explicit:" not in str(error):  # how JAX prints the type of such an array
                    raise
                raise InputError(
                    f"{function.__name__} spreads its own work over the devices, and your objective or system closes "
                    "over a JAX array on your mesh; make that a NumPy array, or use jax.vmap(psagml.solve)"
                ) from error

    return wrapped
