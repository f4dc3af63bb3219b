"""A gradient search under bounds, in which many starts compete stage by stage. It knows nothing of radio.

Every array has the starts along its last axis, called the lanes, since a CPU vectorises even the smallest operation
along that axis. Read `landscape.py` first, and then `gradient_step.py`.

    landscape.py       what the search is given: a function of real coordinates, and limits
    schedule.py        the settings of a stage, and of one step within it
    gradient_step.py   one step of all starts on the augmented Lagrangian
    rules.py           update rules for all lanes at once, and an optax optimizer as one
    local_search.py    changing one discrete choice at a time
    competition.py     the stages in their order, each on the best of the one before
"""

from psagml.optim.multistart.competition import MET, Best, Result, compete
from psagml.optim.multistart.gradient_step import Population, StepRecord, excesses, init, step
from psagml.optim.multistart.landscape import LANES, DiscreteChoices, Landscape, Reading, across_lanes
from psagml.optim.multistart.rules import LaneRule, Rule, first_state
from psagml.optim.multistart.schedule import Stage, StepSettings, When, setting_at, table_of

__all__ = [
    "LANES",
    "MET",
    "Best",
    "DiscreteChoices",
    "Landscape",
    "LaneRule",
    "Population",
    "Reading",
    "Result",
    "Rule",
    "Stage",
    "StepRecord",
    "StepSettings",
    "When",
    "across_lanes",
    "compete",
    "excesses",
    "first_state",
    "init",
    "setting_at",
    "step",
    "table_of",
]
