"""The studies of `psagml reproduce` on slices: what it costs that one surface serves many channels."""

import dataclasses
from collections.abc import Mapping

import numpy as np
from jaxtyping import Float

from psagml.aliases import AnyArray
from psagml.channels.scenario import Scenario
from psagml.methods.given import Fixed, checked_given
from psagml.methods.registry import resolve
from psagml.model import fields
from psagml.model.problem import CHANNELS, Problem
from psagml.model.slices import Fading, Subcarriers
from psagml.model.solution import Solution
from psagml.runner.batch import run_batch
from psagml.runner.sources import Stored
from psagml.studies.comparison import columns
from psagml.studies.context import StudyContext
from psagml.studies.statistics import estimate, paired_gain
from psagml.studies.sweeps import scenario_columns
from psagml.studies.table import Row, Table

_METHOD = "structured"
_ANTENNAS = 8


def _solved(context: StudyContext, problems: Problem, method: str = _METHOD, fixed: Fixed | None = None) -> Solution:
    source = Stored(problems)
    given = checked_given(source.problems, None, fixed, source.count)
    run = run_batch(context.key, source, resolve(method), context.runner, given=given)
    assert run is not None
    return run.solutions


def _apart(problems: Problem, places: range) -> Problem:
    """Return these slices of every realization as a batch without slices, in which the slices vary fastest."""
    repeated: dict[str, AnyArray] = {
        name: np.repeat(array, len(places), axis=0) for name, array in fields.batched(problems).items()
    }
    for name in repeated.keys() & CHANNELS:
        links = getattr(problems, name)[:, places]
        repeated[name] = links.reshape(len(links) * len(places), *links.shape[2:])
    return dataclasses.replace(problems, **repeated, slices=None)


def _mean_wsr(apart: Solution, realizations: int) -> Float[np.ndarray, " B"]:
    """Return each realization's mean WSR over its slices, from the solutions of a batch that was taken `_apart`."""
    return apart.wsr.reshape(realizations, -1).mean(axis=1)


def _rows(over: str, scenario: Scenario, wsrs: Mapping[str, np.ndarray], baseline: str) -> list[Row]:
    """Return a row for each label's WSRs, with their paired gain over the baseline's."""
    rows = []
    for label, wsr in wsrs.items():
        row: Row = {over: getattr(scenario, over), "method": label} | columns("wsr", estimate(wsr))
        row |= columns(f"gain_over_{baseline}", paired_gain(wsr, wsrs[baseline]))
        rows.append(row | {"realizations": len(wsr)} | scenario_columns(scenario))
    return rows


def statistical(context: StudyContext) -> Table:
    """Compare a surface for each fading draw, one for the statistics and a random one, against the Rician factor.

    All three are scored on the same held-out draws, and have the best precoder for each.
    """
    slices = Fading(*context.pick((32, 8), (4, 2)))
    base, rows = Scenario(channel="rician", antennas=_ANTENNAS, slices=slices), []
    methods = {"perfect knowledge": _METHOD, "statistical": _METHOD, "random surface": "random-surface"}
    for factor in context.pick((-10.0, -5.0, 0.0, 5.0, 10.0, 15.0, 20.0), (-10.0, 20.0)):
        scenario = dataclasses.replace(base, rician_factor_db=factor)
        problems = context.source(scenario).take(np.arange(context.realizations))
        each_draw = _solved(context, _apart(problems, range(slices.draws, slices.count)))
        wsrs = {
            "perfect knowledge": _mean_wsr(each_draw, context.realizations),
            "statistical": _solved(context, problems).wsr,
            "random surface": _solved(context, problems, methods["random surface"]).wsr,
        }
        rows += _rows("rician_factor_db", scenario, wsrs, "random surface")
    table = context.table(rows, base, methods)
    return Table(table.rows, table.settings | {"over": "rician_factor_db"})


def wideband(context: StudyContext) -> Table:
    """Compare a surface for each subcarrier, one for the whole band and one for its centre, against the taps.

    No hardware can give each subcarrier its own surface. That curve gives all subcarriers the same power, and the
    other two share the power out.
    """
    count = context.pick(16, 4)
    base, rows = Scenario(antennas=_ANTENNAS, slices=Subcarriers(count)), []
    for taps in context.pick((1, 2, 4, 8, 16), (1, 4)):
        scenario = dataclasses.replace(base, taps=taps)
        problems = context.source(scenario).take(np.arange(context.realizations))
        each_subcarrier = _solved(context, _apart(problems, range(count)))
        centre = each_subcarrier[count // 2 :: count]
        wsrs = {
            "each subcarrier": _mean_wsr(each_subcarrier, context.realizations),
            "whole band": _solved(context, problems).wsr,
            "centre subcarrier": _solved(context, problems, fixed={"v_t": centre.v_t, "v_r": centre.v_r}).wsr,
        }
        rows += _rows("taps", scenario, wsrs, "centre subcarrier")
    table = context.table(rows, base, dict.fromkeys(wsrs, _METHOD))
    return Table(table.rows, table.settings | {"over": "taps"})
