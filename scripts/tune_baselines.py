"""Tune the hand-designed baselines, on channels that nothing is evaluated on. Prints the defaults to use.

Usage: python scripts/tune_baselines.py
"""

import functools
from collections.abc import Callable, Mapping, Sequence

import jax
import jax.numpy as jnp
import numpy as np
import options

import psagml
from psagml.backend.machine import configure_jax
from psagml.channels.scenario import INTERFERENCE_LIMITED, MAIN
from psagml.methods.dual_uplink import rules, schedule, search, starts
from psagml.methods.dual_uplink.uplink import Paths
from psagml.methods.link import Link
from psagml.methods.paper import refinement
from psagml.methods.paper.ablation import FollowingAdam, following_adam
from psagml.methods.paper.coordinates import FOLLOWING
from psagml.model.precision import prepare_problem
from psagml.training.mixture import mixed_problems

SEED = 30_000
STEP_SIZES = {
    psagml.Ao: (0.03, 0.06, 0.1, 0.15, 0.2, 0.3),
    psagml.PsoSgd: (0.001, 0.003, 0.01, 0.1, 0.3, 1.0),
    psagml.PsoAdam: (0.02, 0.035, 0.05, 0.1, 0.2, 0.4),
}
Settings = tuple[float, ...]
# Adam's first step, β1 and β2; for the search also the power of the step's decay.
SEARCH_GRID = ((0.4, 0.8, 1.5, 3.0, 6.0), (0.0, 0.3, 0.5, 0.7, 0.9), (0.1, 0.5, 0.9, 0.99), (0.5, 1.0, 2.0, 3.0))
FOLLOWING_GRID = ((0.1, 0.2, 0.4, 0.8, 1.5), (0.5, 0.7, 0.9, 0.95), (0.7, 0.9, 0.99, 0.999))


def tune_step_sizes(
    step_sizes: Mapping[type, Settings], scenarios: Mapping[str, psagml.Scenario], channels: int
) -> None:
    """Print each method's mean WSR at each of its step sizes, in each scenario."""
    key = jax.random.key(SEED)
    for kind, sizes in step_sizes.items():
        for size in sizes:
            means = []
            for name, scenario in scenarios.items():
                found = psagml.solve_many(key, scenario, kind(step_size=size), realizations=channels)
                means.append(f"{name} {found.wsr.mean():.3f}")
            print(f"{kind.name} step {size:g}: {', '.join(means)}", flush=True)


def searched(settings: jax.Array, key: jax.Array, problem: psagml.Problem) -> jax.Array:
    """The WSR of the default search, and of one start with 20 steps."""
    link, values = Link.of(prepare_problem(problem)), []
    paths = Paths.of(link)
    for stages in (schedule.stages(link, None, psagml.StructuredAdam.steps), schedule.stages(link, 1, 20)):
        pool = search.candidates(link, starts.at_random(key, paths, stages[0].runs))
        values.append(search.compete(paths, pool, stages, functools.partial(rules.adam, settings)).winner.merit.value)
    return jnp.stack(values)


def refined(settings: jax.Array, key: jax.Array, problem: psagml.Problem) -> jax.Array:
    """The WSR of `psa-gml-plus` with Adam in place of its LSTMs."""
    method, problem = FollowingAdam(), prepare_problem(problem)
    link, rule = Link.of(problem), following_adam(*settings, method.steps)
    return refinement.refine(problem, link, method.start(key, link), FOLLOWING, rule, method.steps).history.max()


def tune(wsr: Callable[..., jax.Array], grid: tuple[Settings, ...], mixture: list[psagml.Problem]) -> Settings:
    """Coordinate search on the grid, for the best geometric mean WSR on the learned rules' own training mixture."""

    @jax.jit
    def log_wsr(settings: jax.Array, batch: psagml.Problem) -> jax.Array:
        keys = jax.random.split(jax.random.key(SEED), len(batch))
        return jnp.log(jax.lax.map(lambda pair: wsr(settings, *pair), (keys, batch), batch_size=8)).mean()

    @functools.cache
    def score(settings: Settings) -> float:
        return float(np.mean([log_wsr(jnp.array(settings), batch) for batch in mixture]))

    best, previous = tuple(values[len(values) // 2] for values in grid), None
    while best != previous:
        previous = best
        for axis, values in enumerate(grid):
            best = max(((*best[:axis], value, *best[axis + 1 :]) for value in values), key=score)
    return best


def main(argv: Sequence[str] | None = None) -> None:
    is_quick, key = options.parser(__doc__).parse_args(argv).quick, jax.random.key(SEED)
    if is_quick:
        mixture = [psagml.sample_many(key, options.QUICK_SCENARIO, options.QUICK_CHANNELS)[:]]
    else:
        mixture = mixed_problems(key, 48)
    for name, wsr, grid in (("structured-adam", searched, SEARCH_GRID), ("following-adam", refined, FOLLOWING_GRID)):
        if is_quick:
            grid = tuple(values[:2] for values in grid)
        print(f"{name}:", tune(wsr, grid, mixture), flush=True)
    if is_quick:
        tune_step_sizes({psagml.Ao: (0.1,)}, {"small": options.QUICK_SCENARIO}, options.QUICK_CHANNELS)
    else:
        tune_step_sizes(STEP_SIZES, {"main": MAIN, "interference": INTERFERENCE_LIMITED}, channels=128)


if __name__ == "__main__":
    configure_jax()
    main()
