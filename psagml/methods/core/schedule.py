"""How many starts and steps a search gets. It follows from the shapes alone, so a new SNR compiles nothing."""

import numpy as np

from psagml.methods.core.search import Stage
from psagml.model.link import Link

STEPS = 60
ROOMY = 8  # antennas for each stream, from which streams hardly compete and local optima are few


def stages(link: Link, starts: int | None, steps: int) -> list[Stage]:
    """Only the last stage has all the `steps`, and none has more."""
    if starts == 1:
        return [Stage(1, steps)]
    roomy = link.antennas >= ROOMY * link.columns
    if roomy and link.goal is None:
        count = starts or 10
        planned = [Stage(count, 8), Stage(max(count // 3, 1), 10, 0.35), Stage(1, steps, 0.35)]
    else:
        count = starts or (12 if roomy else int(np.clip(10 * link.columns - 16, 16, 64)))
        scouting = int(np.clip(4 * link.columns, 20, 32))
        planned = [Stage(count, scouting), Stage(max(count // 4, 1), 32, 0.35)]
        planned += [Stage(max(count // 12, 1), STEPS, 0.2), Stage(1, steps, 0.1)]
    return [stage._replace(steps=min(stage.steps, steps)) for stage in planned]
