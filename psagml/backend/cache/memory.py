"""The compiled programs that this process keeps.

They are kept without their traces. While a trace lives, JAX reuses its converted copy of each NumPy array that the code
closed over. A user's later change to that array would go unseen, so `jax.jit`, which keeps traces, cannot hold the
user's code.
"""

import collections
from collections.abc import Callable, Hashable
from typing import TypeVar, cast

import jax

from psagml.aliases import PyTree
from psagml.forms import CompilerOptions, side_by_side

Result = TypeVar("Result")

_MOST_PROGRAMS = 192  # more than a large sweep compiles ahead, and few enough to bound a long-lived process's memory
_programs: collections.OrderedDict[Hashable, object] = collections.OrderedDict()  # the least recently used first


def remembered(name: Hashable, make_program: Callable[[], Result]) -> Result:
    """The program of this name. It is made only if none was used lately under the same settings of JAX.

    Args:
        name: All that decides the program, apart from JAX's settings, the caller's mesh and the program's form.
        make_program: Gives the program, or an object that will.
    """
    key = (name, str(jax.config.values), jax.sharding.get_abstract_mesh(), side_by_side())
    program = _programs.pop(key, None)
    if program is None:
        program = make_program()
    _programs[key] = program
    if len(_programs) > _MOST_PROGRAMS:
        _programs.popitem(last=False)
    return cast(Result, program)


def call_compiled(
    name: Hashable, function: Callable[..., Result], *args: PyTree, options: CompilerOptions | None
) -> Result:
    """`function(*args)` on concrete arrays, compiled with these options of XLA.

    It is traced again only for another `name`, for arguments of other types, or under other settings of JAX.
    """
    leaves, layout = jax.tree.flatten(args)
    types = tuple((jax.typeof(leaf), getattr(leaf, "sharding", None)) for leaf in leaves)

    def compile_now() -> jax.stages.Compiled:
        of_leaves = jax.jit(lambda *leaves: function(*jax.tree.unflatten(layout, leaves)))
        return of_leaves.lower(*leaves).compile(options)

    return remembered((name, layout, types), compile_now)(*leaves)
