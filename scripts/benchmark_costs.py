"""What a share of the best WSR, an objective, a gradient and a tracking update each cost, on the main setting.

Usage: pip install ".[benchmark]" && python scripts/benchmark_costs.py [race] [objectives] [gradient] [tracking]
"""

import dataclasses
import functools
from collections.abc import Callable, Hashable, Mapping, Sequence
from typing import NamedTuple

import jax
import numpy as np
import options
from rivals import Lbfgs, least_power_by_alternation
from timing import SEED, in_turns, prepare, seconds, solving

import psagml
from psagml.channels.scenario import MAIN
from psagml.cli import display

SHARES = (0.99, 0.999)  # of the best WSR
CORRELATION = 0.99  # of each channel of a time series with the one before
Budget = dict[str, int]

# Each solver's budgets, from the cheapest.
_SEARCHES = [{"starts": 1, "steps": steps} for steps in (10, 14, 20, 40)] + [{"starts": 4, "steps": 20}, {}]
LADDERS: dict[type, list[Budget]] = {
    psagml.Structured: _SEARCHES,
    psagml.StructuredAdam: _SEARCHES,
    Lbfgs: [{"steps": steps} for steps in (100, 200, 400)] + [{"starts": starts, "steps": 400} for starts in (3, 8)],
    psagml.Wmmse: [{"steps": steps} for steps in (100, 400, 2000)],
    psagml.AoRestarts: [{"starts": 1}, {}],
    psagml.PsaGmlPlus: [{}],
    psagml.PsaGml: [{}],
}


class Sizes(NamedTuple):
    """The defaults are those of the published tables."""

    scenario: psagml.Scenario = MAIN
    channels: int = 128
    ladders: Mapping[type, list[Budget]] = LADDERS
    method: psagml.Structured = psagml.Structured()
    thorough: psagml.Structured = psagml.Structured(starts=100, steps=300)  # which stands for the best WSR
    afresh: psagml.Structured = psagml.Structured(starts=100)  # which tracking is held against
    rate: float = 8.0  # each user's minimum, in bit/s/Hz
    objectives: tuple[str, ...] = ("wsr", "max-min", "fair", "energy", "power", "wsr with minimum rates")
    cvxpy_channels: int = 4
    cvxpy_rounds: int = 30
    gradient_channels: int = 16

    def problems(self) -> psagml.Problem:
        return psagml.sample_many(jax.random.key(SEED), self.scenario, self.channels)


_SHORT = psagml.Structured(starts=1, steps=5)
QUICK = Sizes(
    options.QUICK_SCENARIO,
    options.QUICK_CHANNELS,
    ladders={psagml.Structured: [{"starts": 1, "steps": 5}], Lbfgs: [{"steps": 5}]},
    method=_SHORT,
    thorough=_SHORT,
    afresh=_SHORT,
    rate=0.5,
    objectives=("wsr", "power"),
    cvxpy_channels=1,
    cvxpy_rounds=2,
    gradient_channels=2,
)


def milliseconds(works: Mapping[Hashable, Callable[[], object]], channels: int) -> dict[Hashable, float]:
    """The time of each call for one of its channels."""
    times = in_turns({label: functools.partial(seconds, work) for label, work in works.items()})
    return {label: 1e3 * time / channels for label, time in times.items()}


def race(sizes: Sizes) -> None:
    """The time of each solver's cheapest budget that reaches each share of the best WSR in the run."""
    problems, works = sizes.problems(), {}
    for kind, ladder in sizes.ladders.items():
        works |= {(kind.name, str(budget)): solving(problems, kind(**budget)) for budget in ladder}
    found = {label: work() for label, work in works.items()}
    best = np.max([*found.values(), solving(problems, sizes.thorough)()], axis=0).mean()
    reached = {label: values.mean() / best for label, values in found.items()}

    cheapest = {}  # by solver and share
    for name, budget in works:
        for share in SHARES:
            if reached[name, budget] >= share:
                cheapest.setdefault((name, share), (name, budget))
    times = milliseconds({label: works[label] for label in cheapest.values()}, sizes.channels)

    rows = []
    for name in (kind.name for kind in sizes.ladders):
        labels = [cheapest.get((name, share)) for share in SHARES]
        cells = [f"{times[label]:.2f} with {label[1]}" if label else "not reached" for label in labels]
        most = max(share for (solver, _), share in reached.items() if solver == name)
        rows.append([name, *cells, f"{most:.2%}"])
    display.table(["solver", *(f"ms to {share:.1%}" for share in SHARES), "its most"], rows)


def objectives(sizes: Sizes) -> None:
    """The time of each objective, and the least power beside that of an alternation with CVXPY."""
    settings = {
        "wsr": {},
        "max-min": {"objective": "max-min"},
        "fair": {"objective": "fair"},
        "energy": {"objective": "energy", "circuit_power": 1.0},
        "power": {"objective": "power", "min_rates": sizes.rate},
        "wsr with minimum rates": {"min_rates": sizes.rate},
    }
    problems = sizes.problems()
    works = {name: solving(dataclasses.replace(problems, **settings[name]), sizes.method) for name in sizes.objectives}
    times = milliseconds(works, sizes.channels)
    rows = [[name, f"{time:.2f}", f"{time / times['wsr']:.1f}"] for name, time in times.items()]
    display.table(["objective", "ms for each channel", "times the WSR's"], rows)

    few, powers = problems[: sizes.cvxpy_channels], []
    least_power_by_alternation(few[0], sizes.rate, rounds=1)  # compiles
    spent = seconds(lambda: powers.extend(least_power_by_alternation(p, sizes.rate, sizes.cvxpy_rounds) for p in few))
    excess = 10 * np.log10(powers / works["power"]()[: len(few)]).mean()
    print(f"alternating with CVXPY: {1e3 * spent / len(few):.0f} ms for each channel, {excess:+.2f} dB of power")


def gradient(sizes: Sizes) -> None:
    """What the slope of the mean WSR adds, in the surface's position, a channel's gain and the power."""
    channel_keys, keys = jax.random.split(jax.random.key(SEED), (2, sizes.gradient_channels))

    def mean_wsr(point: jax.Array) -> jax.Array:
        y, gain, power_dbm = point
        layout = {"channel": "rician", "surface_position": (50.0, y, 5.0), "power_dbm": power_dbm}
        problems = jax.vmap(psagml.sample, (0, None))(channel_keys, dataclasses.replace(sizes.scenario, **layout))
        problems = dataclasses.replace(problems, H_t=gain * problems.H_t)
        return jax.vmap(functools.partial(psagml.solve, method=sizes.method))(keys, problems).wsr.mean()

    def run(program: Callable[[np.ndarray], object]) -> None:
        jax.block_until_ready(program(np.array([12.0, 1.0, 30.0])))

    programs = {"solve": jax.jit(mean_wsr), "gradient": jax.jit(jax.value_and_grad(mean_wsr))}
    times = milliseconds({name: functools.partial(run, one) for name, one in programs.items()}, len(keys))
    print(f"a solve with its gradient takes {times['gradient'] / times['solve']:.2f} times as long as without")


def tracking(sizes: Sizes) -> None:
    """The time and the WSR of following a series of correlated channels."""
    series = jax.tree.map(np.array, sizes.problems())
    for array in (series.G, series.H_t, series.H_r):
        for now in range(1, sizes.channels):
            array[now] = CORRELATION * array[now - 1] + (1 - CORRELATION**2) ** 0.5 * array[now]
    tracked = solving(series, dataclasses.replace(sizes.method, steps=5), track=True)
    share = tracked().mean() / solving(series, sizes.afresh)().mean()
    time = milliseconds({"tracked": tracked}, sizes.channels)["tracked"]
    print(
        f"tracking with 5 steps keeps {share:.2%} of a search from {sizes.afresh.starts} starts, "
        f"in {time:.2f} ms for each update"
    )


PARTS = {part.__name__: part for part in (race, objectives, gradient, tracking)}


def main(argv: Sequence[str] | None = None) -> None:
    args = options.parser(__doc__, PARTS).parse_args(argv)
    for name in args.parts or PARTS:
        PARTS[name](QUICK if args.quick else Sizes())


if __name__ == "__main__":
    prepare()
    main()
