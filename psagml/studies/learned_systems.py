"""Whether learning pays in the general search: four rules and two kinds of start, on a typical problem of each kind."""

import functools
import itertools
import time
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np
import optax

from psagml.forms import quick_compile_options
from psagml.methods.general.coordinates import Coordinates
from psagml.methods.general.search import search
from psagml.methods.general.tuning import TUNING
from psagml.methods.paper.any_system import corrected_rule
from psagml.methods.paper.plus import SYSTEMS_WEIGHTS
from psagml.methods.registry import load_method
from psagml.model.problem import Problem
from psagml.runner.sources import for_device, sample_many
from psagml.scoring.scores import score_design
from psagml.studies import style
from psagml.studies.comparison import columns
from psagml.studies.experiments import Lab
from psagml.studies.statistics import estimate, paired_gain
from psagml.studies.table import Row, Table
from psagml.systems.typical import CASES, LEFT_OUT
from psagml.training import train

if TYPE_CHECKING:
    from matplotlib.figure import Figure

DEFAULT, TUNED, SHIPPED, TRAINED = "Adam, default", "Adam, tuned here", "LSTM, shipped", "LSTM, trained here"
SWARM = "swarm, then default Adam"
SYSTEMS = ("limits", "active", "noma", *LEFT_OUT)
BUDGETS = (12, 25, TUNING.steps // 2, TUNING.steps)  # steps of the finishing stage
META_STEPS = 5000
MOST_CHANNELS = 64
ADAMS = [*itertools.product((0.07, 0.1, 0.14), (0.65, TUNING.decays[0], 0.87), (TUNING.decays[1], 0.95))]
Searcher = Callable[[Any, int, Problem], tuple[np.ndarray, float]]


def _adam(settings: Any, coordinates: Coordinates) -> optax.GradientTransformation:
    return optax.adam(*settings, eps=1e-12)


def _searcher(rule_for: Callable[[Any, Coordinates], Any], begin: Any = None) -> Searcher:
    """From the rule's settings, the steps and problems to the values, 0 in outage, and the milliseconds for each.

    No simpler problem's solution is among the starts, so that the rule does all the work.
    """

    def one(settings: Any, lengths: Any, problem: Problem, index: Any) -> Any:
        coordinates = Coordinates(problem, TUNING)
        stages = TUNING.stages_for(coordinates, None, 0)
        # With a last stage of no steps, one program serves every budget.
        stages = [*(stage._replace(steps=lengths[n]) for n, stage in enumerate(stages)), stages[-1]]
        design = search(jax.random.key(index), coordinates, rule_for(settings, coordinates), stages, begin=begin).design
        return (found := score_design(problem, *design.parts)).value * found.feasible

    @functools.partial(jax.jit, compiler_options=quick_compile_options(older_emitters=True))
    def program(settings: Any, lengths: Any, problems: Problem) -> Any:
        pairs = problems, jnp.arange(len(problems))
        return jax.lax.map(lambda pair: one(settings, lengths, *pair), pairs, batch_size=4)

    def run(settings: Any, steps: int, problems: Problem) -> tuple[np.ndarray, float]:
        stages = TUNING.stages_for(Coordinates(jax.tree.map(jnp.asarray, problems[0]), TUNING), None, steps)
        started = time.perf_counter()
        values = np.asarray(program(settings, np.array([stage.steps for stage in stages], np.int32), problems))
        return values, 1e3 * (time.perf_counter() - started) / len(values)

    return run


def _rows(lab: Lab, name: str) -> list[Row]:
    count, budgets = min(lab.realizations, MOST_CHANNELS), lab.pick(BUDGETS, BUDGETS[:1])
    tuning_key, training_key = jax.random.split(jax.random.fold_in(lab.key, 1))
    problems, others = (for_device(sample_many(key, CASES[name], count)[:]) for key in (lab.key, tuning_key))
    shipped: Any = load_method(SYSTEMS_WEIGHTS)
    settings = {"meta_steps": lab.pick(META_STEPS, 2), "batch_size": 4, "realizations": lab.pick(1024, 10)}
    started = time.perf_counter()
    trained = train(training_key, shipped, CASES[name], **settings)
    training_seconds = time.perf_counter() - started
    adam, lstm, swarmed = _searcher(_adam), _searcher(corrected_rule), _searcher(_adam, shipped.on_any_system().begin)
    default = (TUNING.learning_rate, *TUNING.decays)

    def tuned(steps: int) -> Any:
        return max(lab.pick(ADAMS, ADAMS[:2]), key=lambda settings: adam(settings, steps, others)[0].mean())

    best = [adam(default, lab.pick(3, 1) * budgets[-1], problems)[0], lstm(shipped.params, 0, problems)[0]]
    best.append(swarmed(default, 0, problems)[0])  # all three are now compiled
    runs: dict[tuple[str, int], tuple[np.ndarray, float]] = {}
    for steps in budgets:
        rules = {DEFAULT: (adam, default), TUNED: (adam, tuned(steps)), SWARM: (swarmed, default)}
        rules |= {SHIPPED: (lstm, shipped.params), TRAINED: (lstm, trained.params)}
        runs |= {(label, steps): run(given, steps, problems) for label, (run, given) in rules.items()}
    known = np.max([*best, *(values for values, _ in runs.values())], 0)
    rows = []
    for (label, steps), (values, spent) in runs.items():
        # Random starts get as many more steps as the time that this run took beyond theirs.
        equal = adam(default, round(steps * spent / runs[DEFAULT, steps][1]), problems)[0]
        row = {"system": name, "method": label, "steps": steps, "ms_per_channel": spent, "realizations": count}
        row |= {"training_seconds": training_seconds * (label == TRAINED), "outage": float(np.mean(values == 0))}
        row |= columns("share", estimate(100 * values[known > 0] / known[known > 0]))
        against = {"steps": runs[DEFAULT, steps][0], "time": equal, "its_default": runs[DEFAULT, budgets[-1]][0]}
        for basis, baseline in against.items():
            row |= columns(f"gain_at_{basis}", paired_gain(values, baseline))
        rows.append(row)
    return rows


def learned_systems(lab: Lab) -> Table:
    """Gains are over default Adam from random starts: at equal steps, at equal time, and at its default steps."""
    rows = [row for name in lab.pick(SYSTEMS, SYSTEMS[:1]) for row in _rows(lab, name)]
    return Table(rows, lab.table([], CASES[SYSTEMS[0]], ["general"]).settings | {"left_out": LEFT_OUT})


def draw(table: Table, figure: "Figure") -> None:
    names, looks = table.distinct("system"), style.looks(table.distinct("method"))
    figure.set_size_inches(2 * style.COLUMN_INCHES, 3.4)
    axes = figure.subplots(2, len(names), squeeze=False, sharey=True)
    for column, name in zip(axes.T, names, strict=True):
        for (ax, x), (label, look) in itertools.product(
            zip(column, ("steps", "ms_per_channel"), strict=True), looks.items()
        ):
            line = table.where(system=name, method=label)
            ax.errorbar(line.column(x), line.column("share"), line.column("share_ci95"), elinewidth=0.5, **look)
            ax.set(xscale="log", xlabel="Steps" if x == "steps" else "Time (ms)")
            ax.minorticks_off()
        column[0].set_xticks(table.distinct("steps"), map(str, table.distinct("steps")))
        column[0].set_title(name + " (left out)" * (name in LEFT_OUT))
    for ax in axes[:, 0]:
        ax.set_ylabel("Share of the best (%)")
    figure.legend(
        *axes[0, 0].get_legend_handles_labels(), loc="outside upper center", ncols=5, frameon=False, fontsize="small"
    )
