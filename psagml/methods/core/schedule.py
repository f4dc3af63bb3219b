"""How many starts and steps a search gets. It follows from the shapes alone, so a new SNR compiles nothing."""


from psagml.methods.core.search import Stage
from psagml.model.link import Link

STEPS = 30


def stages(link: Link, starts: int | None, steps: int) -> list[Stage]:
    if starts == 1:
        return [Stage(1, steps)]
    count = starts or (12 if link.goal is None else 32)
    return [Stage(count, min(steps, 8)), Stage(max(count // 4, 1), min(steps, 12), 0.5), Stage(1, steps, 0.3)]
