"""Meta-training of the learned methods."""

from psagml.training.loop import BATCH_SIZE, META_STEPS, SCENARIO_REALIZATIONS, Report, train

__all__ = ["BATCH_SIZE", "META_STEPS", "SCENARIO_REALIZATIONS", "Report", "train"]
