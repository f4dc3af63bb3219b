"""`psagml evaluate`: score a design from any source."""

import dataclasses
from argparse import Namespace
from collections.abc import Iterator, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from psagml.cli import display, inputs
from psagml.files.designs import StoredDesign, read_design
from psagml.files.reader import names
from psagml.files.results import design_record
from psagml.model import fields
from psagml.model.bounds import TOLERANCE, bounds_of
from psagml.model.design import Design
from psagml.model.objectives import WSR, objective_of
from psagml.model.precision import prepare_problem
from psagml.model.problem import Problem
from psagml.model.solution import DESIGN, Solution
from psagml.model.system_lists import name_of_system
from psagml.physics.combine import for_each_slot
from psagml.physics.hooks import spaces_of
from psagml.physics.shapes import infer_shapes
from psagml.runner.scoring import score_designs
from psagml.runner.sources import for_device
from psagml.runner.team import Team
from psagml.scoring import validation
from psagml.scoring.feasibility import bounds_met, entries_met, judged_metrics, violations
from psagml.scoring.scores import score_design


def _summarise(problems: Problem, solutions: Solution, method: str) -> None:
    """Of every realization, since what each breaks is told apart."""
    whole = dataclasses.replace(solutions, method=method, feasible=np.ones(len(solutions), bool))
    display.summarise(whole, dataclasses.replace(problems, min_rates=None, at_most=None, at_least=None))


def _false_claims(
    design: StoredDesign, problems: Problem, solutions: Solution, record: Mapping[str, Any]
) -> Iterator[str]:
    same = record.get("objective") == problems.objective and objective_of(problems) != WSR
    claims = {"wsr": "WSR"} | ({"value": "value"} if same else {})
    for name in filter(design.claims.__contains__, claims):
        if not np.allclose(design.claims[name], getattr(solutions, name), rtol=1e-3, atol=1e-3 * (name == "wsr")):
            yield (
                f"the file claims a mean {claims[name]} of {design.claims[name].mean():.4f}, which these channels do "
                "not give; check the conjugates, the power, the noise and the weights"
            )


def _missed_bounds(problems: Problem, solutions: Solution) -> Iterator[str]:
    """A line for each user's minimum rate, and one for each other bound."""
    metrics, count = judged_metrics(solutions.metrics), len(solutions)
    for bound in bounds_of(fields.with_batch_axis(problems, count)):
        missed = ~entries_met(np, problems, bound, metrics[bound.metric]).reshape(count, -1)
        values = metrics[bound.metric].reshape(count, -1)
        limits = np.broadcast_to(bound.limit, metrics[bound.metric].shape).reshape(count, -1)
        with np.errstate(invalid="ignore"):
            gaps = np.where(missed, np.nan_to_num(np.abs(values - limits), nan=np.inf), -1)
        of_rates = bound.name == "min_rates"
        for entry in np.flatnonzero(missed.any(0)) if of_rates else [gaps.max(0).argmax()] * bool(missed.any()):
            worst, times = gaps[:, entry].argmax(), (missed[:, entry] if of_rates else missed.any(1)).sum()
            what = f"the minimum rate of user {entry}" if of_rates else f"the bound {bound.name}"
            where = f"entry {entry} of " * (values.shape[1] > 1 and not of_rates)
            yield (
                f"{what}, in {times} of {count} realizations, with {values[worst, entry]:.5g} for "
                f"{limits[worst, entry]:.5g}{' bit/s/Hz' * of_rates} at worst "
                f"({where}realization {worst}, counting from 0)"
            )


def _inner_constraints(problem: Problem, design: Design) -> dict[str, Any]:
    """Whether each holds that the metrics do not show: the variables' ranges, and the bounds within time slots."""

    def within(one: Problem, part: Design, slot: Any = None) -> dict[str, Any]:
        metrics, spaces = score_design(one, *part.parts).metrics, spaces_of(one)
        held = {f"the range of the variable {n}": spaces[n].holds(x, metrics) for n, x in part.variables.items()}
        met = {} if slot is None else bounds_met(jnp, one, metrics)
        return held | {f"the bound {name} within a time slot": holds for name, holds in met.items()}

    problem = prepare_problem(problem)
    return (
        jax.tree.map(jnp.all, for_each_slot(within, problem, design)) if problem.in_slots else within(problem, design)
    )


def _broken_within(problems: Problem, solutions: Solution) -> Iterator[str]:
    suspects = np.flatnonzero(~solutions.feasible)
    if not (solutions.variables and len(suspects)):
        return
    with jax.enable_x64(True):
        chunk = validation.take(problems, suspects)
        wide = for_device(dataclasses.replace(chunk, G=chunk.G.astype(complex)))
        found = jax.device_get(jax.jit(jax.vmap(_inner_constraints))(wide, solutions[suspects].design()))
    for constraint, holds in found.items():
        if not holds.all():
            yield (
                f"{constraint}, in {(~holds).sum()} of {len(solutions)} realizations "
                f"(first in realization {suspects[holds.argmin()]}, counting from 0)"
            )


def evaluate(args: Namespace, team: Team) -> int:
    record = design_record(args.design)
    problems = inputs.stored_problems(args, record)
    rename = {
        names.canonical(
            name.removeprefix("design."), [*DESIGN, *infer_shapes(problems).variables], "--rename"
        ): variable
        for name, variable in inputs.renames(args, design=True).items()
    }
    design = read_design(args.design, problems, rename, args.batch_axis)
    system = f"the system {name_of_system(problems.system)}, " * bool(problems.systems)
    origin = " (from the design's record, where no flag was given)" * ("surface" in record)
    display.say(
        f"Read {args.design}, for {system}the objective {problems.objective}, the surface {problems.surface} "
        f"and channel error {problems.csi_error:g}{origin}"
    )
    if "objective_function" in record and args.objective is None:
        display.warn(f"the design was made for the Python function {record['objective_function']}, not for the WSR")
    if design.unused_variables:
        display.warn(
            f"the design's variables {', '.join(design.unused_variables)} play no part in this problem; see --system"
        )

    parts = design.W, design.v_t, design.v_r, design.variables
    solutions = score_designs(inputs.key_of(args), problems, *parts)
    _summarise(problems, solutions, record.get("method") or "design")
    if claim := next(_false_claims(design, problems, solutions, record), None):
        display.warn(claim)
    broken = [
        f"{violation.constraint}, in {violation.realizations} of {len(design.W)} realizations, "
        f"by up to {violation.amount:.4g} (realization {violation.realization}, counting from 0)"
        for violation in violations(problems, *parts)
    ]
    broken += [*_missed_bounds(problems, solutions), *_broken_within(problems, solutions)]
    if not (broken or solutions.feasible.all()):
        broken.append(f"a rate or the value is not finite, first in realization {solutions.feasible.argmin()}")
    for constraint in broken:
        display.say(f"Broken: {constraint}")
    display.say("The means include those realizations" if broken else f"Every constraint holds, to {TOLERANCE:g}")
    return 1 if broken else 0
