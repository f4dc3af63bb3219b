"""Meta-training of a method's update rule.

    loop.py      `train`: its arguments, and the loop of updates and validations. Read this first
    data.py      what a method is trained on, and whether it can be
    mixture.py   the varied problems on which the shipped weights were trained
    steps.py     the compiled parts: pools of episodes, updates on all devices, and validation
    state.py     where a run stands, and how it is stored and found again

The meta-loss itself is in `psagml.optim.meta`. Each method's `task` says what that loss is taken of.
"""

from psagml.training.loop import BATCH_SIZE, META_STEPS, SCENARIO_REALIZATIONS, Report, train

__all__ = ["BATCH_SIZE", "META_STEPS", "SCENARIO_REALIZATIONS", "Report", "train"]
