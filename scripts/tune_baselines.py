"""Tune the hand-designed baselines, on channels that nothing is evaluated on. Prints the defaults to use.

Usage: python scripts/tune_baselines.py
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np

import psagml
from psagml.cli.machine import configure_jax
from psagml.methods import structured_coordinates as coordinates
from psagml.methods.structured import TUNED_ADAM, adam_rule
from psagml.model.link import Link
from psagml.model.scenario import INTERFERENCE_LIMITED, MAIN
from psagml.optim.ascent import ascend
from psagml.runner.mixture import mixed_problems

SEED = 30_000
STEP_SIZES = {
    psagml.Ao: (0.03, 0.06, 0.1, 0.15, 0.2, 0.3),
    psagml.PsoSgd: (0.001, 0.003, 0.01, 0.1, 0.3, 1.0),
    psagml.PsoAdam: (0.02, 0.035, 0.05, 0.1, 0.2, 0.4),
}
ADAM_GRID = (
    (0.2, 0.4, 0.8, 1.5, 3.0, 6.0),
    (0.1, 0.2, 0.4, 0.8, 1.5, 3.0, 6.0),
    (0.0, 0.3, 0.5, 0.7, 0.9),
    (0.1, 0.3, 0.5, 0.7, 0.9, 0.999),
    (0.0, 0.5, 1.0, 1.5, 2.0, 3.0),
)


def tune_step_sizes() -> None:
    key = jax.random.key(SEED)
    for kind, sizes in STEP_SIZES.items():
        for size in sizes:
            means = [
                psagml.solve_many(key, scenario, kind(step_size=size), realizations=128).wsr.mean()
                for scenario in (MAIN, INTERFERENCE_LIMITED)
            ]
            print(f"{kind.name} step {size:g}: main {means[0]:.3f}, interference {means[1]:.3f}", flush=True)


def tune_structured_adam(steps: int, links: list[Link]) -> None:
    """Coordinate search on the grid, for the best geometric mean WSR on the LSTM's own training mixture."""

    @jax.jit
    def log_wsr(settings: jax.Array, batch: Link) -> jax.Array:
        def one(key: jax.Array, link: Link) -> jax.Array:
            objective = functools.partial(coordinates.objective, link)
            return ascend(objective, coordinates.start(key, link), adam_rule(settings, steps), steps).value

        return jnp.log(jax.vmap(one)(jax.random.split(jax.random.key(SEED), len(batch.H)), batch)).mean()

    @functools.cache
    def score(settings: tuple[float, ...]) -> float:
        return float(np.mean([log_wsr(jnp.array(settings), batch) for batch in links]))

    best, previous = (0.8, 1.5, 0.5, 0.5, 1.0), None
    while best != previous:
        previous = best
        for axis, values in enumerate(ADAM_GRID):
            best = max(((*best[:axis], value, *best[axis + 1 :]) for value in values), key=score)
    print(f"structured-adam {steps}: {best}", flush=True)


if __name__ == "__main__":
    configure_jax()
    tune_step_sizes()
    mixture = [jax.vmap(Link.of)(problems) for problems in mixed_problems(jax.random.key(SEED), 96)]
    for budget in TUNED_ADAM:
        tune_structured_adam(budget, mixture)
