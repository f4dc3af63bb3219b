"""Compiled code that is kept without its trace.

While a trace lives, JAX reuses its converted copy of each NumPy array that the code closed over. A user's later change
to that array would go unseen, so `jit`, which keeps traces, cannot hold the user's code.
"""

import collections
from collections.abc import Callable, Hashable
from typing import Any, TypeVar

import jax

from psagml.forms import side_by_side

Result = TypeVar("Result")
_REMEMBERED = 64
_known: collections.OrderedDict[Hashable, jax.stages.Compiled] = collections.OrderedDict()


def call_compiled(
    name: Hashable, function: Callable[..., Result], *args: Any, options: dict[str, Any] | None
) -> Result:
    """On concrete arrays. It is traced again only for another `name`, other types or other settings of JAX."""
    leaves, layout = jax.tree.flatten(args)
    types = tuple((jax.typeof(leaf), getattr(leaf, "sharding", None)) for leaf in leaves)
    name = (name, layout, types, str(jax.config.values), jax.sharding.get_abstract_mesh(), side_by_side())
    if name not in _known:
        flat = jax.jit(lambda *leaves: function(*jax.tree.unflatten(layout, leaves)))
        _known[name] = flat.lower(*leaves).compile(options)
        if len(_known) > _REMEMBERED:
            _known.popitem(last=False)
    return _known[name](*leaves)
