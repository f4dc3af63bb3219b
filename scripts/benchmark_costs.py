"""What a share of the best WSR, an objective, a gradient and a tracking update each cost, on the main setting.

Usage: pip install ".[benchmark]" && python scripts/benchmark_costs.py [race] [objectives] [gradient] [tracking]
"""

import dataclasses
import functools
import sys
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from rivals import Lbfgs, least_power_by_alternation
from timing import SEED, in_turns, prepare, seconds, solving

import psagml
from psagml.cli import display

CHANNELS, FEW_CHANNELS, SHARES, RATE = 128, 4, (0.99, 0.999), 8.0
# Each solver's budgets, from the cheapest.
_SEARCHES = [{"starts": 1, "steps": steps} for steps in (10, 14, 20, 40)] + [{"starts": 4, "steps": 20}, {}]
LADDERS: dict[type, list[dict[str, int]]] = {
    psagml.Structured: _SEARCHES,
    psagml.StructuredAdam: _SEARCHES,
    Lbfgs: [{"steps": steps} for steps in (100, 200, 400)] + [{"starts": starts, "steps": 400} for starts in (3, 8)],
    psagml.Wmmse: [{"steps": steps} for steps in (100, 400, 2000)],
    psagml.AoRestarts: [{"starts": 1}, {}],
    psagml.PsaGmlPlus: [{}],
    psagml.PsaGml: [{}],
}
GOALS: dict[str, dict[str, Any]] = {
    "wsr": {},
    "max-min": {"objective": "max-min"},
    "fair": {"objective": "fair"},
    "energy": {"objective": "energy", "circuit_power": 1.0},
    "power": {"objective": "power", "min_rates": RATE},
    "wsr with minimum rates": {"min_rates": RATE},
}


def channels() -> psagml.Problem:
    return psagml.sample_many(jax.random.key(SEED), psagml.Scenario(), CHANNELS)


def milliseconds(works: dict[Any, Callable[[], Any]], count: int = CHANNELS) -> dict[Any, float]:
    times = in_turns({label: functools.partial(seconds, work) for label, work in works.items()})
    return {label: 1e3 * time / count for label, time in times.items()}


def race() -> None:
    """The time of each solver's cheapest budget that reaches each share of the best WSR in the run."""
    problems = channels()
    works = {
        (kind.name, str(budget)): solving(problems, kind(**budget))
        for kind, ladder in LADDERS.items()
        for budget in ladder
    }
    found = {label: work() for label, work in works.items()}
    best = np.max([*found.values(), solving(problems, psagml.Structured(starts=100, steps=300))()], 0).mean()
    shares = {label: values.mean() / best for label, values in found.items()}

    def first_to(name: str, share: float) -> tuple[str, str] | None:
        return next((label for label in works if label[0] == name and shares[label] >= share), None)

    winners = {kind.name: [first_to(kind.name, share) for share in SHARES] for kind in LADDERS}
    times = milliseconds({label: works[label] for labels in winners.values() for label in labels if label})
    rows = [
        [name, *(f"{times[label]:.2f} with {label[1]}" if label else "not reached" for label in labels)]
        + [f"{max(share for label, share in shares.items() if label[0] == name):.2%}"]
        for name, labels in winners.items()
    ]
    display.table(["solver", *(f"ms to {share:.1%}" for share in SHARES), "its most"], rows)


def objectives() -> None:
    problems = {name: dataclasses.replace(channels(), **goal) for name, goal in GOALS.items()}
    works = {name: solving(posed, psagml.Structured()) for name, posed in problems.items()}
    times = milliseconds(works)
    rows = [[name, f"{time:.2f}", f"{time / times['wsr']:.1f}"] for name, time in times.items()]
    display.table(["objective", "ms for each channel", "times the WSR's"], rows)

    few, powers = problems["wsr"][:FEW_CHANNELS], []
    least_power_by_alternation(few[0], RATE, rounds=1)  # compiles
    spent = seconds(lambda: powers.extend(least_power_by_alternation(problem, RATE) for problem in few))
    excess = 10 * np.log10(powers / works["power"]()[:FEW_CHANNELS]).mean()
    print(f"alternating with CVXPY: {1e3 * spent / FEW_CHANNELS:.0f} ms for each channel, {excess:+.2f} dB of power")


def gradient() -> None:
    """Of the mean WSR, in the surface's position, a channel's gain and the power."""
    keys = jax.random.split(jax.random.key(SEED), (2, 16))

    def mean_wsr(knobs: jax.Array) -> jax.Array:
        scenario = psagml.Scenario(channel="rician", surface_position=(50.0, knobs[0], 5.0), power_dbm=knobs[2])
        problems = jax.vmap(psagml.sample, (0, None))(keys[0], scenario)
        problems = dataclasses.replace(problems, H_t=knobs[1] * problems.H_t)
        return jax.vmap(psagml.solve)(keys[1], problems).wsr.mean()

    programs = {"solve": jax.jit(mean_wsr), "gradient": jax.jit(jax.value_and_grad(mean_wsr))}
    at = np.array([12.0, 1.0, 30.0])
    times = milliseconds({name: lambda run=run: jax.block_until_ready(run(at)) for name, run in programs.items()}, 16)
    print(f"a solve with its gradient takes {times['gradient'] / times['solve']:.2f} times as long as without")


def tracking() -> None:
    """Along a series in which each channel has a correlation of 0.99 with the one before."""
    series = jax.tree.map(np.array, channels())
    for array in (series.G, series.H_t, series.H_r):
        for time in range(1, CHANNELS):
            array[time] = 0.99 * array[time - 1] + (1 - 0.99**2) ** 0.5 * array[time]
    tracked = solving(series, psagml.Structured(steps=5), track=True)
    share = tracked().mean() / solving(series, psagml.Structured(starts=100))().mean()
    time = milliseconds({"tracked": tracked})["tracked"]
    print(f"tracking with 5 steps keeps {share:.2%} of a search from 100 starts, in {time:.2f} ms for each update")


PARTS = {part.__name__: part for part in (race, objectives, gradient, tracking)}

if __name__ == "__main__":
    if not set(sys.argv[1:]) <= set(PARTS):
        sys.exit(__doc__)
    prepare()
    for name in sys.argv[1:] or PARTS:
        PARTS[name]()
