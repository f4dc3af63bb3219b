"""The commands that a message offers. Each was tried, and together they cover every reading that fits."""

import itertools
from collections.abc import Callable

from psagml.errors import InputError
from psagml.files.conventions import Conventions, Unclear
from psagml.files.plan import Plan, Planner, Way

_CONJUGATES = (
    "The file cannot say whether swapping rows and columns includes a conjugate: --conjugate lists the arrays that "
    "your model uses as h' * x (hᴴ), and leaves out those that it uses as h.' * x (hᵀ)"
)


def _sizes(way: Way) -> str:
    problems = way.plan.problems
    users = f"{problems.users_t} + {problems.users - problems.users_t} users"
    users += f" of {problems.user_antennas} antennas" * (problems.user_antennas > 1)
    return f"B = {way.plan.layout.realizations}, N = {problems.elements}, Nt = {problems.antennas} and {users}"


def _loadable(planner: Planner, ways: list[Way], load: Callable[[Plan], object]) -> list[Way]:
    """Values can be at fault too. They do not depend on the axes, so one trial does for each choice of variables."""
    sound: dict[tuple[tuple[str, str], ...], bool] = {}
    for way in ways:
        if (choice := tuple(way.plan.found.items())) not in sound:
            try:
                sound[choice] = load(way.plan) is not None
            except InputError as error:
                sound[choice], planner.obstacle = False, error
    return [way for way in ways if sound[tuple(way.plan.found.items())]]


def with_commands(
    refusal: Unclear, planner: Planner, given: Conventions, command: str, load: Callable[[Plan], object] | None = None
) -> str:
    """The refusal's text, and `command` with the flags of each way round it."""
    ways = list(itertools.islice(planner.ways(refusal, given), refusal.most + 1))
    complete = len(ways) <= refusal.most and not planner.exhausted  # a part of them might lack the right one
    if complete and load is not None:
        ways = _loadable(planner, ways, load)
    if not ways:
        return f"{refusal}" + (f". Other flags do not help: {planner.obstacle}" if planner.obstacle else "")
    texts = [str(one) for one in ways[0].refusals]
    if any({*way.plan.conventions.transpose} & way.plan.arrays.keys() - {*given.transpose} for way in ways):
        texts.append(_CONJUGATES)
    if not complete:
        return ". ".join([*texts, "Too many readings fit to list them, so give the flags that you are sure of"])
    groups: dict[str, dict[str, None]] = {}
    for way in ways:
        groups.setdefault(_sizes(way), {})[f"`{command} {way.plan.conventions.flags(given)}`"] = None
    return ". ".join(texts + [f"For {sizes}, run {' or '.join(commands)}" for sizes, commands in groups.items()])
