"""`psagml evaluate`: score a design from any source."""

import dataclasses
from argparse import Namespace

import numpy as np

from psagml.cli import display, flags, inputs
from psagml.files import names
from psagml.files.results import DESIGN, read_design
from psagml.model import validation
from psagml.runner.scoring import score_designs
from psagml.runner.team import Team


def evaluate(args: Namespace, team: Team) -> int:
    problems = inputs.stored_problems(args)
    rename = {
        names.canonical(name, DESIGN, "--rename"): variable
        for name, variable in inputs.renames(args, design=True).items()
    }
    design = read_design(args.design, problems, rename, args.batch_axis)
    record = design.record or {}
    # A surface is one choice: its flags replace the record's together.
    unset = [] if inputs.given(args, ("surface", "bits", "time_share")) else ["surface", "bits", "time_share"]
    unset += ["csi_error"] * (args.csi_error is None)
    if recorded := {name: record[name] for name in flags.HARDWARE if name in unset and name in record}:
        problems = dataclasses.replace(problems, **inputs.hardware_of(Namespace(**vars(args) | recorded)))
    origin = " (from the design's record, where no flag was given)" if recorded else ""
    display.say(
        f"Read {args.design}, for the surface {problems.surface} and channel error {problems.csi_error:g}{origin}"
    )

    solutions = score_designs(inputs.key_of(args), problems, design.W, design.v_t, design.v_r)
    display.summarise(dataclasses.replace(solutions, method=record.get("method", "design")), problems)
    if design.claimed_wsr is not None and not np.allclose(design.claimed_wsr, solutions.wsr, rtol=1e-3, atol=1e-3):
        display.warn(
            f"the file claims a mean WSR of {design.claimed_wsr.real.mean():.4f}, which these channels do not give; "
            "check the conjugates, the power, the noise and the weights"
        )
    broken = validation.violations(problems, design.W, design.v_t, design.v_r)
    for violation in broken:
        display.say(
            f"Broken: {violation.constraint}, in {violation.realizations} of {len(design.W)} realizations, "
            f"by up to {violation.amount:.4g} (realization {violation.realization}, counting from 0)"
        )
    if not broken:
        display.say(f"Every constraint holds, to {validation.TOLERANCE:g}")
    return 1 if broken else 0
