"""The studies of `psagml reproduce` that go beyond the paper."""

import numpy as np

from psagml.channels.scenario import INTERFERENCE_LIMITED, MAIN, Scenario
from psagml.methods.paper.ablation import ablation
from psagml.studies.comparison import columns, summary_rows
from psagml.studies.context import StudyContext, stacked
from psagml.studies.curves import Curve
from psagml.studies.paper import TUNED
from psagml.studies.statistics import estimate
from psagml.studies.table import Table

# Each of these differs from another of the variants in the swarm, the coordinates or the rule alone.
_ABLATED = ("pso", "pso-adam", "psa-gml", "new coordinates, LSTM", "learned swarm, new coordinates, Adam")


def ablation_plus(context: StudyContext) -> Table:
    """Measure what each of the changes in `psa-gml-plus` adds to `psa-gml`."""
    parts, regimes = {}, {"main": MAIN, "high-snr": Scenario(snr_db=30.0), "interference": INTERFERENCE_LIMITED}
    for regime, scenario in [*regimes.items()][: context.pick(3, 2)]:
        tuned = TUNED.get(regime, TUNED["main"])
        methods = {label: tuned.get(label, method) for label, method in ablation().items()}
        parts[regime] = context.table(summary_rows(context.compare(scenario, methods), _ABLATED), scenario, methods)
    return stacked("regime", parts)


def power(context: StudyContext) -> Table:
    """Measure the least transmit power that gives every user a minimum rate, and the outage."""
    rates = context.pick((6.0, 7.0, 8.0, 9.0, 10.0, 11.0, 12.0), (6.0, 9.0, 12.0))
    methods = ("random-surface", "structured")
    return context.sweep("min_rates", rates, methods, methods[:1], objective="power", min_rates=rates[0])


def fairness(context: StudyContext) -> Table:
    """Measure the users' rates under three objectives. Users are alike, so they are told apart by their rank."""
    curves, rows = {name: Curve("structured", objective=name) for name in ("wsr", "fair", "max-min")}, []
    for label, result in context.compare(INTERFERENCE_LIMITED, curves).items():
        run = result.run
        whole = columns("wsr", estimate(run.solutions.wsr)) | {"realizations": context.realizations}
        for rank, rates in enumerate(np.sort(run.solutions.rates, 1).T, 1):
            rows.append({"method": label, "rank": rank} | columns("rate", estimate(rates)) | whole)
    table = context.table(rows, INTERFERENCE_LIMITED, curves)
    return Table(table.rows, table.settings | {"over": "rank"})


def antennas(context: StudyContext) -> Table:
    """Measure the WSR against the number of each user's antennas."""
    methods = ("random-surface", "wmmse", "structured")
    return context.sweep(
        "user_antennas", context.pick((1, 2, 4), [2]), methods, ["wmmse"], antennas=8, users_t=1, users_r=1
    )


def several_surfaces(context: StudyContext) -> Table:
    """Compare one surface of 32 elements with two of 16, for two groups of users 40 m apart."""
    first, second = (50.0, 20.0, 5.0), (50.0, -20.0, 5.0)
    curves = {
        "one, midway": Curve(surface_positions=[(50.0, 0.0, 5.0)]),
        "one, by a group": Curve(surface_positions=[first]),
        "one by each group": Curve(surface_positions=[first, second], elements=16),
    }
    groups = {"users_t_position": (55.0, 20.0, 1.5), "users_r_position": (45.0, -20.0, 1.5)}
    powers = context.pick((10.0, 20.0, 30.0, 40.0), (10.0, 40.0))
    return context.sweep("power_dbm", powers, curves, ["one, by a group"], channel="rician", antennas=8, **groups)
