"""What each study of `psagml reproduce` measures."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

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
from psagml.runner.batch import Runner
from psagml.runner.progress import Progress
from psagml.runner.sources import Generated
from psagml.studies.comparison import Result, columns, compare, history_rows, labelled, summary_rows
from psagml.studies.curves import Curve, Methods
from psagml.studies.statistics import estimate
from psagml.studies.sweeps import Sweep, scenario_columns, study_settings
from psagml.studies.table import Row, Table

BESIDE = ("wmmse", "structured")
COMPARED = ("random", "ao", "ao-restarts", "refine-only", "pso", "psa-gml", "psa-gml-plus", *BESIDE)
REGIMES = {"main": MAIN, "interference": INTERFERENCE_LIMITED}
# Each regime gets its own best step sizes, from scripts/tune_baselines.py.
TUNED: dict[str, dict[str, Solver]] = {
    "main": {"pso-sgd": PsoSgd(), "pso-adam": PsoAdam()},
    "interference": {"pso-sgd": PsoSgd(step_size=0.3), "pso-adam": PsoAdam(step_size=0.2)},
}
STEPS = 300
BUDGETS = (3, 10, 30, STEPS)


class Lab(NamedTuple):
    key: PRNGKeyArray
    realizations: int
    quick: bool
    runner: Runner

    def pick(self, full: Any, quick: Any) -> Any:
        """A quick run also takes fewer sizes and surfaces, since compiling for each is most of its time."""
        return quick if self.quick else full

    def source(self, scenario: Scenario) -> Generated:
        return Generated(self.key, scenario, self.realizations)

    def compare(self, scenario: Scenario, methods: Methods, history: bool = False) -> dict[str, Result]:
        return compare(self.key, self.source(scenario), methods, self.runner, history)

    def table(self, rows: list[Row], scenario: Scenario, methods: Methods) -> Table:
        settings = study_settings(self.source(scenario), methods)
        return Table([row | scenario_columns(scenario) | row for row in rows], settings)

    def sweep(
        self, over: str, values: Sequence[Any], methods: Methods, baselines: Sequence[str] = (), **settings: Any
    ) -> Table:
        sweep = Sweep(self.source(Scenario(**settings)), over, values)
        return sweep.run(sweep.plan(methods, *baselines), self.runner, baselines)


def stacked(column: str, parts: Mapping[str, Table]) -> Table:
    rows = [{column: name} | row for name, part in parts.items() for row in part.rows]
    first = next(iter(parts.values())).settings
    shared = {name: first[name] for name in ("seed", "realizations", "over") if name in first}
    return Table(rows, shared | {column: {name: part.settings for name, part in parts.items()}})


def _histories(lab: Lab, scenario: Scenario, methods: dict[str, Solver]) -> Table:
    methods = methods | labelled(["wmmse"])
    results = lab.compare(scenario, methods, history=True)
    rows = history_rows({label: result.run.solutions for label, result in results.items()}, STEPS)
    # `structured` spreads its schedule over its budget, so each budget is a run. One start makes them all its steps.
    budgets = {f"{steps} steps": Structured(starts=1, steps=steps) for steps in lab.pick(BUDGETS, BUDGETS[1:2])}
    for method, result in zip(budgets.values(), lab.compare(scenario, budgets).values(), strict=True):
        wsr = estimate(result.run.solutions.wsr)
        row = {"method": method.name, "step": method.steps} | columns("wsr", wsr) | columns("iterate_wsr", wsr)
        rows.append(row | {"realizations": lab.realizations})
    return lab.table(rows, scenario, methods | {f"structured, {label}": one for label, one in budgets.items()})


def _in_both_regimes(lab: Lab, methods: Mapping[str, Solver]) -> Table:
    parts = {}
    for regime, scenario in REGIMES.items():
        tuned = {label: TUNED[regime].get(label, method) for label, method in methods.items()}
        parts[regime] = lab.table(summary_rows(lab.compare(scenario, tuned), ("pso", "pso-adam")), scenario, tuned)
    return stacked("regime", parts)


def convergence(lab: Lab) -> Table:
    return _histories(lab, MAIN, labelled(["ao", "refine-only", "pso", "psa-gml"]))


def snr(lab: Lab) -> Table:
    values = [float(value) for value in range(-10, 31, lab.pick(5, 20))]
    return lab.sweep("snr_db", values, COMPARED, ("random", "ao", "ao-restarts", "psa-gml"))


def ablation(lab: Lab) -> Table:
    return _in_both_regimes(lab, labelled(["pso", "pso-sgd", "psa-gml", "pso-adam", *BESIDE]))


def trajectories(lab: Lab) -> Table:
    return _histories(lab, INTERFERENCE_LIMITED, TUNED["interference"] | labelled(["psa-gml"]))


def transfer(lab: Lab) -> Table:
    specialists = {f"psa-gml-{regime}": load_method(f"psa-gml-{regime}") for regime in REGIMES}
    return _in_both_regimes(lab, labelled(["pso"]) | specialists | labelled(["psa-gml", "pso-adam", *BESIDE]))


def _sizes(lab: Lab) -> tuple[int, ...]:
    return lab.pick((16, 32, 64, 128), (16, 32))


def elements(lab: Lab) -> Table:
    return lab.sweep("elements", _sizes(lab), COMPARED, ("random", "ao", "psa-gml"))


def users(lab: Lab) -> Table:
    return lab.sweep("users", lab.pick((2, 4, 6, 8), (4, 8)), COMPARED, ("ao", "psa-gml"))


def warm_start(lab: Lab) -> Table:
    methods = ("refine-only", "psa-gml", *BESIDE)
    parts = {
        name: lab.sweep("elements", _sizes(lab), methods, ["refine-only"], channel=name) for name in ("sv", "rayleigh")
    }
    return stacked("channel", parts)


def runtime(lab: Lab) -> Table:
    methods = labelled([name for name in METHODS if name != General.name])
    # Solved afresh, since the times of chunks kept from other studies are from other minutes.
    afresh = lab._replace(runner=dataclasses.replace(lab.runner, progress=Progress()))
    return lab.table(summary_rows(afresh.compare(MAIN, methods)), MAIN, methods)


def coefficients(lab: Lab) -> Table:
    methods, rows = labelled(["psa-gml", *BESIDE]), []
    for label, (run, *_) in lab.compare(MAIN, methods).items():
        for number, pair in enumerate(zip(run.solutions.v_t[0], run.solutions.v_r[0], strict=True), 1):
            row = {"method": label, "realization": 0, "element": number}
            for side, v in zip("tr", pair, strict=True):
                row |= {f"energy_{side}": float(abs(v) ** 2), f"phase_{side}": float(np.angle(v) % (2 * np.pi))}
            rows.append(row)
    return lab.table(rows, MAIN, methods)


def initialization(lab: Lab) -> Table:
    methods, seeds = labelled([name for name in COMPARED if name != "psa-gml-plus"]), lab.pick(8, 3)
    source = lab.source(MAIN)
    repeats = [compare(key, source, methods, lab.runner) for key in jax.random.split(lab.key, seeds)]
    rows = []
    for label in methods:
        wsr = np.stack([results[label].run.solutions.wsr for results in repeats]).astype(float)
        row = (
            {"method": label}
            | columns("wsr_spread", estimate(wsr.std(0, ddof=1)))
            | columns("wsr", estimate(wsr.mean(0)))
        )
        rows.append(row | {"seeds": seeds, "realizations": lab.realizations})
    return lab.table(rows, MAIN, methods)


def surfaces(lab: Lab) -> Table:
    modes = lab.pick([mode for mode in BUILT_IN_MODES if mode != "none"], ("es", "coupled", "ts"))
    curves = {mode: Curve("structured", surface=mode) for mode in modes}
    return lab.sweep("elements", lab.pick((16, 32, 128), [MAIN.elements]), curves, ["es"])


def rounded_afterwards(key: PRNGKeyArray, problem: Problem) -> Solution:
    """The ideal design's nearest feasible coefficients, with the precoder fitted to them again by WMMSE."""
    ideal = solve(key, dataclasses.replace(problem, surface=Surface()))
    if not problem.surface.discrete:
        return ideal
    v, link = problem.surface.coefficients(as_coordinates(jnp.stack([ideal.v_t, ideal.v_r]))), Link.of(problem)
    A = link.channel(v)
    # WMMSE moves power between users only slowly, so it starts from the ideal design's shares.
    W = with_column_powers(regularized_zero_forcing(A), abs2(ideal.W).sum(0) / problem.power)
    found = link.solution(problem, jax.lax.fori_loop(0, STEPS, lambda _, W: wmmse_update(A, W, link.weights), W), v)
    return Solution.unscored(found.design, history=found.history)


def bits(lab: Lab) -> Table:
    methods: Methods = {"random": "random", "rounded afterwards": rounded_afterwards, "structured": "structured"}
    return lab.sweep("bits", lab.pick((1, 2, 3, 4, 0), [1]), methods, ["rounded afterwards"])


def error_ignored(key: PRNGKeyArray, problem: Problem) -> Solution:
    return solve(key, dataclasses.replace(problem, csi_error=0.0))


def csi_error(lab: Lab) -> Table:
    methods: Methods = {"random": "random", "error ignored": error_ignored, "structured": "structured"}
    return lab.sweep("csi_error", lab.pick((0.0, 0.01, 0.03, 0.1, 0.2, 0.3), [0.1]), methods, ["error ignored"])
