"""The studies of `psagml reproduce` that go beyond the paper."""

import numpy as np

from psagml.channels.scenario import INTERFERENCE_LIMITED, MAIN, Scenario
from psagml.methods.paper.ablation import ablation
from psagml.studies.comparison import columns, summary_rows
from psagml.studies.curves import Curve
from psagml.studies.experiments import TUNED, Lab, stacked
from psagml.studies.statistics import estimate
from psagml.studies.table import Table

# Each of these differs from another of the variants in the swarm, the coordinates or the rule alone.
_ABLATED = ("pso", "pso-adam", "psa-gml", "new coordinates, LSTM", "learned swarm, new coordinates, Adam")


def ablation_plus(lab: Lab) -> Table:
    parts, regimes = {}, {"main": MAIN, "high-snr": Scenario(snr_db=30.0), "interference": INTERFERENCE_LIMITED}
    for regime, scenario in [*regimes.items()][: lab.pick(3, 2)]:
        tuned = TUNED.get(regime, TUNED["main"])
        methods = {label: tuned.get(label, method) for label, method in ablation().items()}
        parts[regime] = lab.table(summary_rows(lab.compare(scenario, methods), _ABLATED), scenario, methods)
    return stacked("regime", parts)


def power(lab: Lab) -> Table:
    rates = lab.pick((6.0, 7.0, 8.0, 9.0, 10.0, 11.0, 12.0), (6.0, 9.0, 12.0))
    methods = ("random-surface", "structured")
    return lab.sweep("min_rates", rates, methods, methods[:1], objective="power", min_rates=rates[0])


def fairness(lab: Lab) -> Table:
    """The users are alike in distribution, so they are told apart by their rank in each realization."""
    curves, rows = {name: Curve("structured", objective=name) for name in ("wsr", "fair", "max-min")}, []
    for label, (run, *_) in lab.compare(INTERFERENCE_LIMITED, curves).items():
        whole = columns("wsr", estimate(run.solutions.wsr)) | {"realizations": lab.realizations}
        for rank, rates in enumerate(np.sort(run.solutions.rates, 1).T, 1):
            rows.append({"method": label, "rank": rank} | columns("rate", estimate(rates)) | whole)
    table = lab.table(rows, INTERFERENCE_LIMITED, curves)
    return Table(table.rows, table.settings | {"over": "rank"})


def antennas(lab: Lab) -> Table:
    methods = ("random-surface", "wmmse", "structured")
    return lab.sweep("user_antennas", lab.pick((1, 2, 4), [2]), methods, ["wmmse"], antennas=8, users_t=1, users_r=1)


def several_surfaces(lab: Lab) -> Table:
    """Two groups of users 40 m apart, and 32 elements in all."""
    first, second = (50.0, 20.0, 5.0), (50.0, -20.0, 5.0)
    curves = {
        "one, midway": Curve(surface_positions=[(50.0, 0.0, 5.0)]),
        "one, by a group": Curve(surface_positions=[first]),
        "one by each group": Curve(surface_positions=[first, second], elements=16),
    }
    groups = {"users_t_position": (55.0, 20.0, 1.5), "users_r_position": (45.0, -20.0, 1.5)}
    powers = lab.pick((10.0, 20.0, 30.0, 40.0), (10.0, 40.0))
    return lab.sweep("power_dbm", powers, curves, ["one, by a group"], channel="rician", antennas=8, **groups)
