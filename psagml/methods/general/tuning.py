"""The general search's constants.

`scripts/tune_general.py` tunes those that it names, and the others were set by trial.
"""

import dataclasses
from typing import NamedTuple

import optax

from psagml.optim.multistart.schedule import Ramp, Setting


class Strides(NamedTuple):
    """How far each kind of block moves for one unit of the rule's step. `coordinates.py` describes the blocks."""

    surface: float = 2.6
    weights: float = 3.2
    levels: float = 1.3
    back_off: float = 1.2
    mixing: float = 0.69
    free: float = 0.61
    variables: float = 0.91


class Scatter(NamedTuple):
    """The standard deviations of some blocks among the random starts."""

    weights: float = 0.94  # of the users
    listeners: float = 0.97  # the weights of the listeners
    levels: float = 1.0
    back_off: float = 1.8
    mixing: float = 0.15


class Variation(NamedTuple):
    """How a good start's copies differ from it."""

    surface: float = 0.12  # the standard deviation of the noise on that block
    levels: float = 0.61
    revival: float = 5.2  # no beam is left further than this below the strongest, in nepers of power


class Ramps(NamedTuple):
    """The first and the last value of the settings that move during a stage. `multistart.Stage` describes them."""

    step_size: Ramp
    penalty: Ramp
    sharpness: Ramp
    leniency: Ramp = (1.0, 1.0)


@dataclasses.dataclass(frozen=True)
class Tuning:
    """`stages.py` says what each stage does."""

    starts: int = 32
    starts_with_moving_links: int = 96  # a position's landscape has many peaks
    steps: int = 100  # of the finishing stage
    strides: Strides = Strides()
    scatter: Scatter = Scatter()
    variation: Variation = Variation()

    # Adam.
    learning_rate: Setting = 0.1
    decays: Ramp = (0.78, 0.78)

    # The stages of every search. A share is of the finishing stage's steps.
    scouting: Ramps = Ramps((1.3, 0.88), (0.12, 3.5), (1.4, 14.0), (0.03, 0.03))
    refining: Ramps = Ramps((1.0, 0.13), (1.0, 2.3), (6.2, 27.0), (0.07, 0.08))
    finishing: Ramps = Ramps((0.14, 0.0052), (3.4, 11.0), (51.0, 1600.0), (0.12, 1.0))
    scouting_share: float = 0.4
    refining_share: float = 0.7
    rounds: int = 2  # of varied copies
    rounds_with_an_order: int = 4
    following: Setting = 0.06
    diversity: Setting = 1.8
    margins: Ramp = (1e-4, 1e-2)

    # Discrete choices.
    pulls: Ramp = (0.3, 30.0)
    refitting: Ramps = Ramps((0.7, 0.05), (3.0, 10.0), (20.0, 50.0), (0.12, 0.12))
    refitting_share: float = 0.25
    refitting_diversity: float = 1.0
    local_rounds: int = 4

    # Bounds that the objective's search has not met.
    repairing: Ramps = Ramps((0.1, 1e-4), (1.0, 1.0), (100.0, 3e4))
    climbing: Ramps = Ramps((0.3, 0.003), (30.0, 100.0), (51.0, 1600.0))

    # Settling a finished design, to find its multipliers.
    pricing: Ramps = Ramps((0.03, 0.003), (10.0, 10.0), (100.0, 300.0))
    pricing_following: float = 0.1
    pricing_margin: float = 1e-6

    def adam(self) -> optax.GradientTransformation:
        """The search's default rule."""
        return optax.adam(self.learning_rate, *self.decays, eps=1e-12)


TUNING = Tuning()
