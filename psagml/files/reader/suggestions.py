"""The commands that a message offers when a file does not fit, or fits several readings.

Each command has been tried, and together they cover every reading that fits, unless the message says otherwise.
"""

import dataclasses
import itertools
from collections.abc import Callable

from psagml.errors import InputError
from psagml.files.reader.conventions import AXIS_ORDER, AmbiguousFile, Conventions
from psagml.files.reader.interpretation import FEW_COMMANDS, Alternative, Interpretation, Interpreter

Loader = Callable[[Interpretation], object]

_ABOUT_CONJUGATES = (
    "The file cannot say whether swapping rows and columns includes a conjugate: --conjugate lists the arrays that "
    "your model uses as h' * x (hᴴ), and leaves out those that it uses as h.' * x (hᵀ)"
)
_OTHERS_FIT_TOO = (
    "Other readings fit too, which turn an array or leave one out; for those, give the flags that you are sure of, "
    "such as --rename or --transpose"
)
_TOO_MANY = "Too many readings fit to list them, so give the flags that you are sure of"


def _sizes_text(interpretation: Interpretation) -> str:
    problems = interpretation.problems
    users = f"{problems.users_t} + {problems.users - problems.users_t} users"
    if problems.user_antennas > 1:
        users += f" of {problems.user_antennas} antennas"
    surface = f"N = {problems.elements}" if "G" in interpretation.found else "no surface"
    return f"B = {interpretation.layout.realizations}, {surface}, Nt = {problems.antennas} and {users}"


def _loadable(interpreter: Interpreter, alternatives: list[Alternative], load: Loader) -> list[Alternative]:
    """Return those whose values are sound too. The axes play no part, so each set of variables is loaded once."""
    loads: dict[tuple[tuple[str, str], ...], bool] = {}
    kept = []
    for alternative in alternatives:
        interpretation = alternative.interpretation
        variables = tuple(interpretation.found.items())
        if variables not in loads:
            try:
                load(interpretation)
                loads[variables] = True
            except InputError as error:
                loads[variables] = False
                interpreter.obstacle = (interpretation.conventions, error)
        if loads[variables]:
            kept.append(alternative)
    return kept


def _plainest(error: AmbiguousFile, interpreter: Interpreter, given: Conventions) -> list[Alternative]:
    """Return the plausible readings that transpose nothing. Those that leave the fewest variables unused come first."""
    for fixed in (AXIS_ORDER, ("transpose",)):
        search = dataclasses.replace(interpreter, fixed=fixed, tried=set())
        plausible = [one for one in search.alternatives(error, given) if not one.interpretation.layout.is_implausible]
        if plausible and not search.exhausted:
            return sorted(plausible, key=lambda one: len(one.interpretation.unused))
    return []


def _with_runners_up(best: list[Alternative], alternatives: list[Alternative]) -> list[Alternative]:
    """Return the best readings, and those of the next likeliest names and axes if all fit in `FEW_COMMANDS`."""

    def choice(alternative: Alternative) -> tuple[object, ...]:
        reading = alternative.interpretation
        return reading.found, reading.conventions.transpose, reading.conventions.batch_axis, reading.layout.sizes

    others = [one for one in alternatives if choice(one) not in map(choice, best)]
    runners_up = [one for one in others if choice(one) == choice(others[0])]
    return best + runners_up if len(best) + len(runners_up) <= FEW_COMMANDS else best


def _why_no_flag_helps(interpreter: Interpreter, given: Conventions) -> str:
    """Return a sentence to append to an error, on why other flags failed too. It is empty if none failed."""
    if interpreter.obstacle is None:
        return ""
    tried, error = interpreter.obstacle
    guesses = Conventions({name: variable for name, variable in tried.rename.items() if name not in given.rename})
    if guesses.rename:
        return f". Other flags do not help: with {guesses.flags(guesses)}, {error}"
    return f". Other flags do not help: {error}"


def _explanations(
    error: AmbiguousFile, alternatives: list[Alternative], interpreter: Interpreter, given: Conventions
) -> list[str]:
    """Return the errors that the first alternative answers, and a word on conjugates if any transposes an array."""
    listing = f"it holds {interpreter.container.listing()}"
    texts = []
    for answered in alternatives[0].errors:
        repeats_listing = answered is not error and listing in str(answered) and listing in str(error)
        if not repeats_listing:
            texts.append(str(answered))
    for interpretation, _ in alternatives:
        newly_transposed = set(interpretation.conventions.transpose) - set(given.transpose)
        if newly_transposed & interpretation.arrays.keys():
            return [*texts, _ABOUT_CONJUGATES]
    return texts


def _commands(alternatives: list[Alternative], given: Conventions, command: str) -> list[str]:
    """Return a sentence for each set of sizes, with the commands that give those sizes."""
    by_sizes: dict[str, list[str]] = {}
    for interpretation, _ in alternatives:
        flags = interpretation.conventions.flags(given)
        by_sizes.setdefault(_sizes_text(interpretation), []).append(f"`{command} {flags}`")
    return [f"For {sizes}, run {' or '.join(dict.fromkeys(commands))}" for sizes, commands in by_sizes.items()]


def with_commands(
    error: AmbiguousFile, interpreter: Interpreter, given: Conventions, command: str, load: Loader | None = None
) -> str:
    """Return the error's text, and `command` with the flags of each reading that fits, or of the plainest ones."""
    plainest = _plainest(error, interpreter, given)
    found = [*plainest, *itertools.islice(interpreter.alternatives(error, given), error.max_commands + 1)]
    alternatives = list({one.interpretation.conventions.flags(given): one for one in found}.values())
    # A part of the readings might lack the right one, so it is never passed off as all of them.
    can_list = len(alternatives) <= error.max_commands and not interpreter.exhausted
    fewest_unused = min((len(one.interpretation.unused) for one in alternatives), default=0)
    best = [one for one in plainest if len(one.interpretation.unused) == fewest_unused]
    is_shortened = 0 < len(best) <= FEW_COMMANDS < len(alternatives)
    if is_shortened:
        alternatives, can_list = _with_runners_up(best, alternatives), True
    if can_list and load is not None:
        alternatives = _loadable(interpreter, alternatives, load)
    if not alternatives:
        return f"{error}{_why_no_flag_helps(interpreter, given)}"
    sentences = _explanations(error, alternatives, interpreter, given)
    sentences += _commands(alternatives, given, command) if can_list else [_TOO_MANY]
    if is_shortened:
        sentences.append(_OTHERS_FIT_TOO)
    return ". ".join(sentences)
