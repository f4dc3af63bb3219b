"""The general search beside SLSQP and successive convex approximation, and how its cost grows.

Usage: pip install ".[benchmark]" && python scripts/benchmark_systems.py [slsqp] [convex] [growth]
"""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import numpy as np
import options
from system_rivals import convex_approximation, slsqp
from timing import SEED, in_turns, prepare, seconds, solving

import psagml
from psagml.cli import display
from psagml.forms import quick_compile_options
from psagml.runner.sources import for_device
from psagml.systems.typical import CASES

GROWTH_CHANNELS = 4


class Sizes(NamedTuple):
    """The defaults are those of the published tables."""

    elements: int = 32
    channels: int = 64
    method: psagml.General = psagml.General()
    cases: tuple[str, ...] = tuple(CASES)
    slsqp_channels: int = 8
    convex_channels: int = 3
    convex_rounds: int = 40
    with_more_elements: tuple[str, ...] = ("active", "secrecy", "noma")
    with_more_users: tuple[str, ...] = ("noma",)

    def scenario(self, case: str) -> psagml.Scenario:
        return dataclasses.replace(CASES[case], elements=self.elements)

    def problems(self, case: str) -> psagml.Problem:
        return psagml.sample_many(jax.random.key(SEED), self.scenario(case), self.channels)


QUICK = Sizes(
    elements=8,
    channels=2,
    method=psagml.General(starts=1, steps=10),
    cases=("limits",),
    slsqp_channels=1,
    convex_channels=1,
    convex_rounds=2,
    with_more_elements=("secrecy",),
    with_more_users=(),
)


def our_results(problems: psagml.Problem, method: psagml.General) -> tuple[np.ndarray, float]:
    """The values, with 0 for an outage, and the milliseconds for each channel once compiled."""
    found = psagml.solve_many(jax.random.key(SEED), problems, method)
    spent = min(seconds(solving(problems, method)) for _ in range(2))
    return found.value * found.feasible, 1e3 * spent / len(problems)


def their_results(problems: psagml.Problem, rival: Callable[[psagml.Problem], float]) -> tuple[np.ndarray, float]:
    """As `our_results`, for a rival that solves one problem at a time."""
    values: list[float] = []
    spent = seconds(lambda: values.extend(map(rival, problems)))
    return np.array(values), 1e3 * spent / len(problems)


def against_slsqp(sizes: Sizes) -> None:
    rows = []
    for case in sizes.cases:
        problems = sizes.problems(case)
        ours, our_time = our_results(problems, sizes.method)
        with jax.enable_x64(True):
            rival = slsqp(problems[0])
            rival(problems[0])  # compiles
            theirs, their_time = their_results(problems[: sizes.slsqp_channels], rival)
        met = theirs > 0
        share = theirs.sum() / ours[: len(theirs)][met].sum()
        times = [f"{our_time:.1f}", f"{their_time:.0f}", f"{their_time / our_time:.1f}"]
        rows.append([case, *times, f"{share:.1%}", str(np.sum(~met))])
    headers = ["case", "general (ms)", "SLSQP (ms)", "times as fast", "its share where feasible", "its outages"]
    display.table(headers, rows)


def against_convex_approximation(sizes: Sizes) -> None:
    problems = sizes.problems("limits")
    ours, our_time = our_results(problems, sizes.method)
    rival = functools.partial(convex_approximation, rounds=sizes.convex_rounds)
    theirs, their_time = their_results(problems[: sizes.convex_channels], rival)
    print(
        f"limits: convex approximation takes {their_time:.0f} ms, {their_time / our_time:.0f} times as long, "
        f"for {theirs.mean() / ours[: len(theirs)].mean():.1%} of the WSR"
    )


def timer_and_memory(scenario: psagml.Scenario, method: psagml.General) -> tuple[Callable[[], float], int]:
    """A timer of the compiled search alone, and the bytes of its working memory."""
    key = jax.random.key(SEED)
    problems = for_device(psagml.sample_many(key, scenario, GROWTH_CHANNELS)[:])
    search = jax.jit(jax.vmap(lambda problem: method.find(key, problem, None)))
    program = search.lower(problems).compile(quick_compile_options(older_emitters=True))
    timer = functools.partial(seconds, lambda: jax.block_until_ready(program(problems)))
    return timer, program.memory_analysis().temp_size_in_bytes


def growth_of(sizes: Sizes, case: str, **larger: int) -> str:
    small_timer, small_memory = timer_and_memory(sizes.scenario(case), sizes.method)
    large_timer, large_memory = timer_and_memory(dataclasses.replace(sizes.scenario(case), **larger), sizes.method)
    times = in_turns({"small": small_timer, "large": large_timer})
    slowdown = times["large"] / times["small"]
    return f"{slowdown:.1f} times the time and {large_memory / small_memory:.1f} times the working memory"


def growth(sizes: Sizes) -> None:
    for case in sizes.with_more_elements:
        print(f"{case}, ten times the elements: {growth_of(sizes, case, elements=10 * sizes.elements)}", flush=True)
    for case in sizes.with_more_users:
        print(f"{case}, 16 users against 4: {growth_of(sizes, case, users_t=8, users_r=8)}")


PARTS = {"slsqp": against_slsqp, "convex": against_convex_approximation, "growth": growth}


def main(argv: Sequence[str] | None = None) -> None:
    args = options.parser(__doc__, PARTS).parse_args(argv)
    for name in args.parts or PARTS:
        PARTS[name](QUICK if args.quick else Sizes())


if __name__ == "__main__":
    prepare()
    main()
