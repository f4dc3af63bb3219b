"""The search's tuning constants."""

import dataclasses
from typing import NamedTuple


class StagePlan(NamedTuple):
    """A stage of the search, for any number of starts."""

    one_in: int  # one in this many of the starts gets this far
    steps: int
    step_scale: float


class RobustSteps(NamedTuple):
    """The first step size of each block of a point under a channel error."""

    surface: float
    powers: float
    offset: float


@dataclasses.dataclass(frozen=True)
class Tuning:
    """The constants that were set by trial. None follows from theory or from training.

    The learned step sizes are in the shipped weights, and Adam's come from scripts/tune_baselines.py. A step scale
    multiplies the rule's steps, and is 1 for those from a random start.
    """

    steps: int = 60  # of the finishing run, by default

    # Starts. With many antennas for each stream, streams hardly compete and local optima are few.
    ample_antennas: int = 8
    starts_if_ample: int = 8
    starts_per_rival: int = 8  # for each stream beyond the first
    starts_range: tuple[int, int] = (16, 48)
    widest_spread: float = 3.0  # the standard deviation of the last start's log powers
    widest_from: int = 16  # with fewer starts than this, the last has less
    spread_exponent: float = 1.5  # above 1, so that most starts have a small spread
    # Where power costs, starts begin well below the best power for a random surface. From above, they miss the optima
    # that serve few users.
    first_power: float = 0.05
    largest_backoff: float = 1e9  # budget beyond this multiple of their power is left out of account

    # Stages of the plain WSR with ample antennas. Long steps escape poor optima, but overshoot with many streams.
    ample_stages: tuple[StagePlan, ...] = (StagePlan(1, 12, 2.0), StagePlan(3, 12, 0.6))
    ample_finish: float = 0.35
    # Stages of any other problem: all starts, these, then the finishing run at its step scale.
    first_steps_per_stream: int = 4
    first_steps_range: tuple[int, int] = (20, 28)
    free_stages: tuple[StagePlan, ...] = (StagePlan(4, 32, 0.35), StagePlan(12, 60, 0.2))
    free_finish: float = 0.1
    # Rate targets on a channel of low rank leave a narrow valley, which takes many short steps with much momentum.
    target_stages: tuple[StagePlan, ...] = (StagePlan(4, 60, 0.2), StagePlan(12, 60, 0.025))
    valley_length: int = 7  # the last of those runs for this multiple of `steps`
    valley_length_if_ample: int = 2
    target_finish: float = 0.003
    climbing: float = 0.01  # the step scale from a design that only just meets the targets

    # Subcarriers and fading draws. Their mean has fewer local optima than one slice, so it takes fewer starts.
    sliced_starts: int = 12
    sliced_stages: tuple[StagePlan, ...] = (StagePlan(1, 24, 1.0), StagePlan(4, 32, 0.35))
    slice_stages: tuple[tuple[int, int], ...] = ((8, 12), (1, 20))  # runs and steps of each slice's powers at the end

    # Carrying on from a design.
    carrying_on: float = 0.7  # step scale
    starved_side: float = 0.05  # a side with less of the energy is perturbed, or it would have no gradient
    starved_noise: float = 0.3  # the standard deviation of that perturbation

    # The heavy-ball rule.
    opening_steps: int = 12  # the most that follow the learned table
    after_opening: float = 0.35  # step scale
    refining_steps: tuple[float, float] = (2.0, 0.07)  # the first and the last step size, at a step scale of 1
    least_decay: float = 0.8  # the least ratio of a step to the one before, which matters in short runs
    friction: float = 0.55  # after the opening, the momentum is 1 − friction · √(step scale)
    # The limit on a log power's step rises over the opening. Switching users off early helps one run, not the search.
    opening_power_steps: tuple[float, float] = (0.2, 0.5)

    # Power control, in natural logarithms of power.
    longest_newton_step: float = 2.0
    longest_pricing_step: float = 10.0
    longest_slot_step: float = 1.5
    settling_steps: int = 24  # on the final beams

    # Discrete surfaces. A small surface has few choices, each of which weighs more, and its attempts are cheap.
    attempt_elements: int = 160  # the number of attempts is this over the number of elements
    attempts_range: tuple[int, int] = (5, 32)
    attempt_noise: tuple[float, float] = (0.1, 0.3)  # of the first attempt, and the least of the last
    noise_per_attempt: float = 0.05  # the last attempt's noise is at least this times their number
    rotations: int = 16  # the best is within π / 32 of the optimal one, which costs one user at most 0.05 dB
    penalties: tuple[float, float] = (0.15, 2.0)  # first and last, as multiples of the typical gradient
    hardening_length: int = 4  # as a multiple of `steps`
    hardening: float = 7.0  # step scale. Steps that overshoot at first shake elements out of poor choices
    polishing: float = 0.4  # step scale
    sweeps: int = 2  # over all elements, each of which tries its neighbouring choices
    sweep_settling_steps: int = 3  # of the powers, before a choice is judged under rate targets

    # Under a channel error.
    least_share: float = 1e-3  # of the power at first, so that a user who was switched off can come back
    fresh_surfaces: int = 4  # random ones, which get a trial beside the surface for exact channels
    robust_length: int = 4  # as a multiple of `steps`
    trial_sizes: RobustSteps = RobustSteps(1.5, 0.3, 0.0)  # leaving the offset alone ranks the trials better
    robust_sizes: RobustSteps = RobustSteps(0.15, 0.1, 0.12)
    robust_decay: float = 0.2  # the surface's last step, as a share of its first
    robust_momentum: float = 0.6  # of the surface
    robust_beta2: float = 0.99  # of Adam, for the powers and the offset


TUNING = Tuning()
