"""The studies of `psagml reproduce` that repeat the paper's experiments, and those on imperfect hardware."""

import dataclasses
from collections.abc import Mapping

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PRNGKeyArray

from psagml.channels.scenario import INTERFERENCE_LIMITED, MAIN, Scenario
from psagml.methods.base import Solver
from psagml.methods.dual_uplink.method import Structured
from psagml.methods.general import General
from psagml.methods.link import Link
from psagml.methods.paper import PsoAdam, PsoSgd
from psagml.methods.registry import METHODS, load_method
from psagml.methods.solve import solve
from psagml.model.modes import BUILT_IN_MODES
from psagml.model.problem import Problem
from psagml.model.solution import Solution
from psagml.model.surfaces import Surface, as_coordinates
from psagml.numerics.linalg import abs2
from psagml.physics.precoders import regularized_zero_forcing, with_column_powers, wmmse_update
from psagml.runner.progress import Progress
from psagml.studies.comparison import columns, compare, history_rows, labelled, summary_rows
from psagml.studies.context import StudyContext, stacked
from psagml.studies.curves import Curve, Methods
from psagml.studies.statistics import estimate
from psagml.studies.table import Table

STRONG_BASELINES = ("wmmse", "structured")  # not in the paper, but drawn beside its methods
COMPARED = ("random", "ao", "ao-restarts", "refine-only", "pso", "psa-gml", "psa-gml-plus", *STRONG_BASELINES)
REGIMES = {"main": MAIN, "interference": INTERFERENCE_LIMITED}
# Each regime gets its own best step sizes, from scripts/tune_baselines.py.
TUNED: dict[str, dict[str, Solver]] = {
    "main": {"pso-sgd": PsoSgd(), "pso-adam": PsoAdam()},
    "interference": {"pso-sgd": PsoSgd(step_size=0.3), "pso-adam": PsoAdam(step_size=0.2)},
}
STEPS = 300  # the paper's number of refinement steps
BUDGETS = (3, 10, 30, STEPS)  # the numbers of steps at which `structured` is measured


def _histories(context: StudyContext, scenario: Scenario, methods: dict[str, Solver]) -> Table:
    """Return the mean WSR after each step of these methods, and of the strong baselines."""
    methods = methods | labelled(["wmmse"])
    results = context.compare(scenario, methods, history=True)
    rows = history_rows({label: result.run.solutions for label, result in results.items()}, STEPS)
    # `structured` spreads its schedule over its budget, so each budget is a run. One start makes them all its steps.
    budgets = {f"{steps} steps": Structured(starts=1, steps=steps) for steps in context.pick(BUDGETS, BUDGETS[1:2])}
    for method, result in zip(budgets.values(), context.compare(scenario, budgets).values(), strict=True):
        wsr = estimate(result.run.solutions.wsr)
        row = {"method": method.name, "step": method.steps} | columns("wsr", wsr) | columns("iterate_wsr", wsr)
        rows.append(row | {"realizations": context.realizations})
    return context.table(rows, scenario, methods | {f"structured, {label}": one for label, one in budgets.items()})


def _in_both_regimes(context: StudyContext, methods: Mapping[str, Solver]) -> Table:
    """Compare the methods in each of `REGIMES`, with that regime's tuned step sizes."""
    parts = {}
    for regime, scenario in REGIMES.items():
        tuned = {label: TUNED[regime].get(label, method) for label, method in methods.items()}
        parts[regime] = context.table(
            summary_rows(context.compare(scenario, tuned), ("pso", "pso-adam")), scenario, tuned
        )
    return stacked("regime", parts)


def convergence(context: StudyContext) -> Table:
    """Measure the WSR against the step, in the main setting."""
    return _histories(context, MAIN, labelled(["ao", "refine-only", "pso", "psa-gml"]))


def snr(context: StudyContext) -> Table:
    """Measure the WSR against the transmit SNR."""
    values = [float(value) for value in range(-10, 31, context.pick(5, 20))]
    return context.sweep("snr_db", values, COMPARED, ("random", "ao", "ao-restarts", "psa-gml"))


def ablation(context: StudyContext) -> Table:
    """Measure what the LSTM adds to the swarm, beside SGD and Adam in its place."""
    return _in_both_regimes(context, labelled(["pso", "pso-sgd", "psa-gml", "pso-adam", *STRONG_BASELINES]))


def trajectories(context: StudyContext) -> Table:
    """Measure the WSR against the step of the LSTM, SGD and Adam, where interference limits it."""
    return _histories(context, INTERFERENCE_LIMITED, TUNED["interference"] | labelled(["psa-gml"]))


def transfer(context: StudyContext) -> Table:
    """Measure how an LSTM that was trained in one regime does in the other."""
    specialists = {f"psa-gml-{regime}": load_method(f"psa-gml-{regime}") for regime in REGIMES}
    return _in_both_regimes(
        context, labelled(["pso"]) | specialists | labelled(["psa-gml", "pso-adam", *STRONG_BASELINES])
    )


def _sizes(context: StudyContext) -> tuple[int, ...]:
    return context.pick((16, 32, 64, 128), (16, 32))


def elements(context: StudyContext) -> Table:
    """Measure the WSR against the surface's size."""
    return context.sweep("elements", _sizes(context), COMPARED, ("random", "ao", "psa-gml"))


def users(context: StudyContext) -> Table:
    """Measure the rates against the number of users."""
    return context.sweep("users", context.pick((2, 4, 6, 8), (4, 8)), COMPARED, ("ao", "psa-gml"))


def warm_start(context: StudyContext) -> Table:
    """Measure what the swarm's start adds to the LSTM, on two channel models."""
    methods = ("refine-only", "psa-gml", *STRONG_BASELINES)
    parts = {
        name: context.sweep("elements", _sizes(context), methods, ["refine-only"], channel=name)
        for name in ("sv", "rayleigh")
    }
    return stacked("channel", parts)


def runtime(context: StudyContext) -> Table:
    """Measure each method's time for one channel."""
    methods = labelled([name for name in METHODS if name != General.name])
    # Solved afresh, since the times of chunks kept from other studies are from other minutes.
    afresh = context._replace(runner=dataclasses.replace(context.runner, progress=Progress()))
    return context.table(summary_rows(afresh.compare(MAIN, methods)), MAIN, methods)


def coefficients(context: StudyContext) -> Table:
    """List each element's energy and phase on both sides, for the first channel."""
    methods, rows = labelled(["psa-gml", *STRONG_BASELINES]), []
    for label, result in context.compare(MAIN, methods).items():
        first = result.run.solutions[0]
        for number, pair in enumerate(zip(first.v_t, first.v_r, strict=True), 1):
            row = {"method": label, "realization": 0, "element": number}
            for side, v in zip("tr", pair, strict=True):
                row |= {f"energy_{side}": float(abs(v) ** 2), f"phase_{side}": float(np.angle(v) % (2 * np.pi))}
            rows.append(row)
    return context.table(rows, MAIN, methods)


def initialization(context: StudyContext) -> Table:
    """Measure how much each method's WSR depends on its random start."""
    methods, seeds = labelled([name for name in COMPARED if name != "psa-gml-plus"]), context.pick(8, 3)
    source = context.source(MAIN)
    repeats = [compare(key, source, methods, context.runner) for key in jax.random.split(context.key, seeds)]
    rows = []
    for label in methods:
        wsr = np.stack([results[label].run.solutions.wsr for results in repeats]).astype(float)
        row = (
            {"method": label}
            | columns("wsr_spread", estimate(wsr.std(0, ddof=1)))
            | columns("wsr", estimate(wsr.mean(0)))
        )
        rows.append(row | {"seeds": seeds, "realizations": context.realizations})
    return context.table(rows, MAIN, methods)


def surfaces(context: StudyContext) -> Table:
    """Measure the WSR of each mode of the surface against its size."""
    modes = context.pick([mode for mode in BUILT_IN_MODES if mode != "none"], ("es", "coupled", "ts"))
    curves = {mode: Curve("structured", surface=mode) for mode in modes}
    return context.sweep("elements", context.pick((16, 32, 128), [MAIN.elements]), curves, ["es"])


def rounded_afterwards(key: PRNGKeyArray, problem: Problem) -> Solution:
    """Return the ideal design's nearest feasible coefficients, with the precoder fitted to them again by WMMSE."""
    ideal = solve(key, dataclasses.replace(problem, surface=Surface()))
    if not problem.surface.discrete:
        return ideal
    v, link = problem.surface.coefficients(as_coordinates(jnp.stack([ideal.v_t, ideal.v_r]))), Link.of(problem)
    A = link.channel(v)
    # WMMSE moves power between users only slowly, so it starts from the ideal design's shares.
    W = with_column_powers(regularized_zero_forcing(A), abs2(ideal.W).sum(0) / problem.power)
    found = link.solution(problem, jax.lax.fori_loop(0, STEPS, lambda _, W: wmmse_update(A, W, link.weights), W), v)
    return Solution.unscored(found.design, history=found.history)


def bits(context: StudyContext) -> Table:
    """Measure the WSR against the phase resolution, when the search knows of it and when it is rounded afterwards."""
    methods: Methods = {"random": "random", "rounded afterwards": rounded_afterwards, "structured": "structured"}
    return context.sweep("bits", context.pick((1, 2, 3, 4, 0), [1]), methods, ["rounded afterwards"])


def error_ignored(key: PRNGKeyArray, problem: Problem) -> Solution:
    """Solve as if the estimated channels were exact."""
    return solve(key, dataclasses.replace(problem, csi_error=0.0))


def csi_error(context: StudyContext) -> Table:
    """Measure the expected WSR against the channel error, when the search knows of it and when it does not."""
    methods: Methods = {"random": "random", "error ignored": error_ignored, "structured": "structured"}
    return context.sweep("csi_error", context.pick((0.0, 0.01, 0.03, 0.1, 0.2, 0.3), [0.1]), methods, ["error ignored"])
