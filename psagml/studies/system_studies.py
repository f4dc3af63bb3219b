"""The studies of `psagml reproduce` on the built-in systems, each on a physical layout in watts."""

import math
from typing import Any

import numpy as np

from psagml.channels.scenario import Scenario, watts
from psagml.model.problem import Problem
from psagml.model.solution import Solution
from psagml.studies.beams import beam_pattern
from psagml.studies.comparison import columns, summary_rows
from psagml.studies.context import StudyContext
from psagml.studies.curves import Curve
from psagml.studies.statistics import estimate, paired_gain
from psagml.studies.table import Row, Table

# The surface is 51 m from the base station. These users are 20 m from it, where the default ones are 6 m.
_DISTANT: dict[str, Any] = {
    "channel": "rician",
    "users_t_position": (70.0, 10.0, 1.5),
    "users_r_position": (30.0, 15.0, 1.5),
}
_AMPLIFIERS_SHARE = 0.01  # of the total power, as in Zhang et al. (2023)
_TARGETS: dict[str, Any] = {"listeners_t": 2, "listeners_r": 1, "listener_angles": (-45.0, 30.0, -30.0)}


def active(context: StudyContext) -> Table:
    """Compare an active surface, a passive one and none, at the same total power.

    What the amplifiers put out is taken from the base station's budget. They are as noisy as the users.
    """
    scenario, rows = Scenario(antennas=4, direct_link=True, **_DISTANT), []
    for total in context.pick((10.0, 20.0, 30.0, 40.0), (10.0, 40.0)):
        amplified = {
            "power_dbm": total + 10 * math.log10(1 - _AMPLIFIERS_SHARE),
            "max_surface_power": _AMPLIFIERS_SHARE * watts(total),
            "surface_noise_power": watts(scenario.noise_dbm),
        }
        curves = {
            "active": Curve("general", system="active", **amplified),
            "passive": Curve("structured", power_dbm=total),
            "no surface": Curve("structured", surface="none", power_dbm=total),
        }
        for row in summary_rows(context.compare(scenario, curves), ("passive", "no surface")):
            rows.append({"total_power_dbm": total} | row | curves[row["method"]].overrides)
    table = context.table(rows, scenario, {label: _without(curve, amplified) for label, curve in curves.items()})
    return Table(table.rows, table.settings | {"over": "total_power_dbm"})


def _without(curve: Curve, names: dict[str, float]) -> Curve:
    return Curve(curve.method, **{name: value for name, value in curve.overrides.items() if name not in names})


def multiple_access(context: StudyContext) -> Table:
    """Compare the access schemes by their least rate, against the number of users.

    The WSR would simply leave out the users that the antennas cannot separate.
    """
    systems = {"rate splitting": "rsma", "NOMA": "noma", "plain": "none", "orthogonal": "oma"}
    curves = {label: Curve(system=system) for label, system in systems.items()}
    users = context.pick((2, 3, 4, 6), [4])
    return context.sweep("users", users, curves, ["plain", "orthogonal"], antennas=3, objective="max-min", **_DISTANT)


def secrecy(context: StudyContext) -> Table:
    """Measure the secrecy rate with and without artificial noise, against the surface's size.

    There is one user, since a second one's beam would jam as well. The eavesdroppers outnumber the antennas.
    """
    curves = {"extra beams": Curve(system="secrecy+extra-beams", beams=2), "data alone": Curve(system="secrecy")}
    layout = {"antennas": 4, "users_t": 1, "users_r": 0, "listeners_t": 4, "listeners_r": 4, "direct_link": True}
    return context.sweep(
        "elements", context.pick((4, 8, 16, 32), [8]), curves, ["data alone"], channel="rician", **layout
    )


def harvesting(context: StudyContext) -> Table:
    """Measure the harvested power against the users' minimum rate, for a STAR-RIS and a conventional surface.

    Harvesting needs short hops: 7 m to the surface, and 3 m on to an energy receiver on each side.
    """
    places = {
        "bs_position": (0.0, 0.0, 3.0),
        "surface_position": (6.0, 4.0, 2.0),
        "listeners_t_position": (9.0, 4.0, 1.5),
        "listeners_r_position": (3.0, 5.0, 1.5),
        "users_t_position": (36.0, 14.0, 1.5),
        "users_r_position": (-20.0, 22.0, 1.5),
        "user_radius": 1.0,
    }
    sizes = {"antennas": 4, "users_t": 1, "users_r": 1, "listeners_t": 1, "listeners_r": 1}
    goal = {"channel": "rician", "power_dbm": 40.0, "noise_dbm": -80.0, "objective": "harvest", "min_rates": 1.0}
    curves = {"STAR-RIS": Curve(), "conventional": Curve(surface="halves")}
    rates = context.pick((1.0, 2.0, 3.0, 4.0, 5.0, 6.0), (1.0, 5.0))
    return context.sweep("min_rates", rates, curves, ["conventional"], **places, **sizes, **goal)


def _arriving_power(problems: Problem, solutions: Solution, degrees: np.ndarray) -> np.ndarray:
    """Return the watts of all beams that reach a point as far away as the targets: (realizations, 2 sides, angles)."""
    path_gain = float(np.abs(problems.L_t[0, 0, 0]) ** 2)
    patterns = []
    for problem, solution in zip(problems, solutions, strict=True):
        beams = beam_pattern(problem, solution, np.deg2rad(degrees))
        patterns.append(sum(beams.values()))
    return path_gain * np.array(patterns)


def sensing(context: StudyContext) -> Table:
    """Measure the power that arrives at each angle, 20 m from the surface as the targets are."""
    places: dict[str, Any] = {"listeners_t_position": (70.0, 10.0, 5.0), "listeners_r_position": (30.0, 10.0, 5.0)}
    scenario = Scenario(antennas=4, users_t=1, users_r=1, **_DISTANT, **_TARGETS, **places)
    curves = {"sensing": Curve("general", objective="sensing", min_rates=3.0), "WSR alone": Curve("structured")}
    results, angles = context.compare(scenario, curves), np.arange(-90, 91, context.pick(1, 5))
    problems = context.source(scenario).take(np.arange(context.realizations))
    patterns = {label: _arriving_power(problems, result.run.solutions, angles) for label, result in results.items()}
    rows: list[Row] = []
    for whole in summary_rows(results):
        label = whole["method"]
        met, both = results[label].run.solutions.feasible, results["sensing"].run.solutions.feasible
        for side, name in enumerate(("transmission", "reflection")):
            for number, angle in enumerate(angles.tolist()):
                ours, theirs = (patterns[curve][:, side, number] for curve in (label, "WSR alone"))
                row: Row = {"side": name, "angle_deg": angle} | columns("arriving_power", estimate(ours[met]))
                rows.append(whole | row | columns("gain_over_WSR alone", paired_gain(ours[both], theirs[both])))
    table = context.table([row | curves[row["method"]].overrides for row in rows], scenario, curves)
    return Table(table.rows, table.settings | {"over": "angle_deg"})
