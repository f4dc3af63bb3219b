"""How many starts and steps a search gets. It follows from the shapes alone, so a new SNR compiles nothing."""

import numpy as np

from psagml.methods.core.search import Stage
from psagml.model.link import Link

STEPS = 60
ROOMY = 8  # antennas for each stream, from which streams hardly compete and local optima are few


def stages(link: Link, starts: int | None, steps: int) -> list[Stage]:
    """Only the last stage has all the `steps`, and none has more."""
    roomy = link.antennas >= ROOMY * link.columns
    easy = roomy and link.goal is None
    boldness = 2.0 if easy else 1.0  # long steps leave poor optima behind, but overshoot where streams crowd each other
    if starts == 1:
        return [Stage(1, steps, boldness)]
    if easy:
        count = starts or 8
        planned = [Stage(count, 12, boldness), Stage(-(-count // 3), 12, 0.6), Stage(1, steps, 0.35)]
    else:
        count = starts or (12 if roomy else int(np.clip(8 * (link.columns - 1), 16, 48)))
        planned = [Stage(count, int(np.clip(4 * link.columns, 20, 28))), Stage(max(count // 4, 1), 32, 0.35)]
        planned += [Stage(max(count // 12, 1), STEPS, 0.2), Stage(1, steps, 0.1)]
    return [stage._replace(steps=min(stage.steps, steps)) for stage in planned]
