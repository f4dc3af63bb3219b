"""The kernels that a GPU would launch in series, and its waits for the host, from compiling for an A100 with no device.

Usage: python scripts/count_kernels.py [ROW ...]

It needs `pip install jax-cuda13-pjrt jax-cuda13-plugin nvidia-cuda-nvcc` at the version of JAX, and no GPU or driver.
With --quick it compiles for this CPU instead, and needs none of those.
"""

import dataclasses
import functools
import re
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
import options
from jax.experimental import topologies

import psagml
from psagml.channels.scenario import MAIN
from psagml.cli import display
from psagml.forms import program_form
from psagml.methods.link import Link
from psagml.methods.registry import resolve
from psagml.model.precision import prepare_problem
from psagml.runner.drawing import draw_block
from psagml.training.steps import HELD_OUT, held_out_wsr

BATCH, DRAWN = 1024, 4096
A100 = """
gpu_device_info {
  threads_per_block_limit: 1024  threads_per_warp: 32  threads_per_core_limit: 2048
  shared_memory_per_block: 49152  shared_memory_per_block_optin: 166912  shared_memory_per_core: 167936
  core_count: 108  fpus_per_core: 64  clock_rate_ghz: 1.41
  block_dim_limit_x: 2147483647  block_dim_limit_y: 65535  block_dim_limit_z: 65535
  memory_bandwidth: 2039000000000  l2_cache_size: 41943040  device_memory_size: 85899345920
  registers_per_core_limit: 65536  registers_per_block_limit: 65536
  cuda_compute_capability { major: 8 }
}
platform_name: "CUDA"
dnn_version_info { major: 9 }
device_description_str: "A100"
"""
_COMPUTATION = re.compile(r"^(ENTRY )?%(\S+) [^\n]*\{\n(.*?)^\}", re.MULTILINE | re.DOTALL)
_INSTRUCTION = re.compile(r"^\s*(?:ROOT )?%\S+ = (?:\(.*?\)|\S+) ([\w-]+)\((.*)$", re.MULTILINE)
_NO_KERNEL = {"parameter", "constant", "tuple", "get-tuple-element", "bitcast", "opt-barrier", "after-all"}
Program = tuple[Callable[..., Any], tuple[Any, ...]]


class Count(NamedTuple):
    kernels: int
    waits: int  # each time that the host reads a condition from the device
    exact: bool  # False if a loop's length is not known, and so counts as one pass


def count(module: str) -> Count:
    """From the text of a compiled module. A copy counts as a kernel, and a branch as its longest arm."""
    found = _COMPUTATION.findall(module)
    bodies = {name: body for _, name, body in found}

    def of_loop(operands: str) -> Count:
        body, test = (of(re.findall(rf"{role}=%([\w.-]+)", operands)[0]) for role in ("body", "condition"))
        known_length = re.search(r'"known_trip_count":\{"n":"(\d+)"', operands)
        if known_length is None:  # one pass, with the test before it and after it
            return Count(body.kernels + 2 * test.kernels, body.waits + 2, False)
        passes = int(known_length[1])
        return Count(passes * body.kernels, passes * body.waits, body.exact)

    def of_instruction(operation: str, operands: str) -> Count:
        if operation == "while":
            return of_loop(operands)
        if operation in ("call", "conditional"):
            longest = max(of(called) for called in re.findall(r"%([\w.-]+)", operands) if called in bodies)
            return longest._replace(waits=longest.waits + 1) if operation == "conditional" else longest
        return Count(0 if operation in _NO_KERNEL else 1, 0, True)

    @functools.cache
    def of(computation: str) -> Count:
        parts = [of_instruction(*instruction) for instruction in _INSTRUCTION.findall(bodies[computation])]
        return Count(sum(p.kernels for p in parts), sum(p.waits for p in parts), all(p.exact for p in parts))

    return of(next(name for entry, name, _ in found if entry))


def compiled_for_a100(function: Callable[..., Any], arguments: tuple[Any, ...]) -> str:
    (device,) = topologies.get_topology_desc("A100", "cuda", target_config=A100, topology="1x1x1").devices
    there = jax.sharding.SingleDeviceSharding(device)
    shapes = jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(leaf.shape, leaf.dtype, sharding=there), arguments)
    return jax.jit(function).lower(*shapes).compile({"xla_gpu_autotune_level": 0}).as_text()


def compiled_for_this_cpu(function: Callable[..., Any], arguments: tuple[Any, ...]) -> str:
    return jax.jit(function).lower(*arguments).compile().as_text()


def solving(method: str, **settings: Any) -> Program:
    scenario, solver = dataclasses.replace(MAIN, **settings), resolve(method)

    def solve(key: jax.Array, problem: psagml.Problem) -> tuple[psagml.Design, jax.Array]:
        found = solver.find(key, problem, None)
        return found.design, found.history

    keys = jax.random.split(jax.random.key(0), BATCH)
    problems = jax.eval_shape(jax.vmap(lambda key: prepare_problem(psagml.sample(key, scenario))), keys)
    return jax.vmap(solve), (keys, problems)


def drawing() -> Program:
    return draw_block, (jax.random.key(0), jax.tree.map(np.float32, MAIN.bare()), np.arange(DRAWN, dtype=np.uint32))


def validating() -> Program:
    method = psagml.PsaGml()

    def held_out(key: jax.Array) -> tuple[Link, Any]:
        link = Link.of(prepare_problem(psagml.sample(key, MAIN)))
        return link, method.training_start(key, link)

    pool = jax.eval_shape(jax.vmap(held_out), jax.random.split(jax.random.key(0), HELD_OUT))
    return functools.partial(held_out_wsr, method.task()), (method.params, pool)


ROWS: dict[str, Callable[[], Program]] = {
    "structured": lambda: solving("structured"),
    "16-users": lambda: solving("structured", users_t=8, users_r=8),
    "2-bits": lambda: solving("structured", surface=psagml.Surface(bits=2)),
    "max-min": lambda: solving("structured", objective="max-min"),
    "general": lambda: solving("general"),
    "drawing": drawing,
    "validation": validating,
}
QUICK_ROWS = ("structured", "drawing", "validation")


def main(argv: Sequence[str] | None = None) -> None:
    args = options.parser(__doc__, ROWS).parse_args(argv)
    compiled = compiled_for_this_cpu if args.quick else compiled_for_a100
    rows = []
    for row in args.parts or (QUICK_ROWS if args.quick else ROWS):
        with program_form("accelerator"):
            kernels, waits, exact = count(compiled(*ROWS[row]()))
        rows.append([row, *(f"{'' if exact else 'at least '}{number:,}" for number in (kernels, waits))])
    display.table(["one batch", "kernels in series", "waits for the host"], rows)


if __name__ == "__main__":
    jax.config.update("jax_platforms", "cpu")  # the plugin then looks for no driver
    main()
