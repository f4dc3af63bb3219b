"""Where a method's time goes on the main setting, from JAX's profiler on a CPU.

Usage: python scripts/profile_kernels.py [METHOD ...]

Tracing adds about a microsecond to each kernel, so it overstates the share of the smallest ones.
"""

import collections
import re
import tempfile
from collections.abc import Iterator, Sequence
from pathlib import Path

import jax
import numpy as np
import options

from psagml.backend.machine import use_every_core
from psagml.channels.scenario import MAIN, Scenario
from psagml.cli import display
from psagml.methods.base import Method
from psagml.methods.registry import METHODS, resolve
from psagml.runner.chunks import ChunkSolver
from psagml.runner.sources import Generated

SEED, CHANNELS = 0, 32
# Named scopes in the package, the innermost first. Flax names the LSTM's.
PARTS = ("fitness", "swarm", "gradient", "CoordinateLstm", "update_rule")
_INSTRUCTION = re.compile(r"^\s*(?:ROOT )?%(\S+) = (?:\(.*?\)|\S+) ([\w-]+)\((.*)$", re.MULTILINE)


def kernels_of(program: str) -> dict[str, tuple[str, bool]]:
    """For each kernel of a compiled program, its part of the method and whether it is a matrix product."""
    found = {}
    for name, operation, rest in _INSTRUCTION.findall(program):
        if operation not in ("while", "call", "conditional"):  # their time is that of the kernels inside
            scopes = "".join(re.findall(r'op_name="([^"]*)"', rest))
            part = next((part for part in PARTS if re.search(rf"\b{part}\b", scopes)), "other")
            found[name] = (part, operation == "dot" or scopes.endswith("dot_general"))
    return found


def events_in(folder: str) -> Iterator[tuple[str, float]]:
    (path,) = Path(folder).rglob("*.xplane.pb")
    for plane in jax.profiler.ProfileData.from_file(str(path)).planes:
        for line in plane.lines:
            yield from ((event.name, event.duration_ns) for event in line.events)


def profile(method: Method, scenario: Scenario, channels: int) -> None:
    """Print each part's share of the time that this method spends in kernels."""
    key, indices = jax.random.key(SEED), np.arange(channels)
    solver, problems = ChunkSolver(key, method, False, channels), Generated(key, scenario, channels).take(indices)
    solver(indices, problems)  # compiles
    kernels = kernels_of(solver.program.as_text())
    time, in_products, calls = (collections.Counter() for _ in range(3))
    with tempfile.TemporaryDirectory() as folder:
        with jax.profiler.trace(folder):
            solver(indices, problems)
        for name, nanoseconds in events_in(folder):
            if name in kernels:
                part, is_product = kernels[name]
                time[part] += nanoseconds
                in_products[part] += nanoseconds * is_product
                calls[part] += 1
    rows = []
    for part, spent in time.most_common():
        shares = [f"{spent / time.total():.0%}", f"{in_products[part] / time.total():.0%}"]
        rows.append([part, *shares, f"{spent / calls[part] / 1e3:.1f}"])
    display.table([method.name, "share of the time", "in matrix products", "µs for each kernel"], rows)


def main(argv: Sequence[str] | None = None) -> None:
    args = options.parser(__doc__, METHODS).parse_args(argv)
    scenario, channels = (options.QUICK_SCENARIO, options.QUICK_CHANNELS) if args.quick else (MAIN, CHANNELS)
    for name in args.parts or ("pso", "psa-gml", "structured"):
        profile(resolve(name), scenario, channels)


if __name__ == "__main__":
    use_every_core()
    main()
