"""The commands that set methods side by side. Each checks all that it can before any work."""

import time
from argparse import Namespace
from collections.abc import Iterable, Sequence

import jax

from psagml.cli import display, flags, inputs
from psagml.files.atomic import make_folder
from psagml.methods.registry import DEFAULT_METHOD, METHODS
from psagml.runner.sources import Generated, Source
from psagml.runner.team import Team
from psagml.studies import comparison, curves, experiments, summaries, sweeps
from psagml.studies import reproduce as studies


def _curves(args: Namespace, defaults: Iterable[str], sources: Sequence[Source]) -> dict[str, curves.Curve]:
    """Without --methods: the default method under each of --curves, or else every default that is able."""
    able = [DEFAULT_METHOD]
    if not (args.methods or args.curves):
        able = comparison.able_methods(defaults, [source.first for source in sources])
    return curves.parse_curves(args.curves, inputs.methods_of(args, args.methods, able), flags.sweep_value)


def _refuse_unread(sources: Iterable[Source], typed: Iterable[str]) -> None:
    """A scenario cannot tell a default that was typed from one that was left out."""
    for scenario in filter(None, map(comparison.scenario_of, sources)):
        scenario.refuse_unread([name.partition(".")[0] for name in typed])


def _show(printed: summaries.Printed) -> None:
    display.table(printed.headers, printed.cells)
    for note in printed.notes:
        display.say(note)


def compare(args: Namespace, team: Team) -> None:
    source = inputs.source_of(args, flags.REALIZATIONS)
    chosen = _curves(args, [name for name in METHODS if name != "random-surface"], [source])
    for curve in chosen.values():
        _refuse_unread([curves.with_settings(source, curve.settings)], curve.overrides)
    baselines = comparison.baselines_of(chosen, args.baseline)
    with display.runner(None, team) as runner:
        runner.hasty = source.count <= flags.REALIZATIONS
        results = comparison.compare(inputs.key_of(args), source, chosen, runner)
    _show(summaries.of_comparison(results, baselines))
    if runner.hasty:
        display.say(f"Up to {flags.REALIZATIONS} channels, compiling is cut short, which slows the baselines.")


def sweep(args: Namespace, team: Team) -> None:
    over = curves.setting_name(args.over)
    inputs.refuse(args, ("users_t", "users_r") if over == "users" else [over], f"cannot be given while {over} is swept")
    values = [flags.sweep_value(over, text) for text in args.values]
    # The other flags may make sense only beside the swept one, as --time-share does with --over surface.
    scenario = inputs.scenario_of(args, **({over: values[0]} if over in flags.SCENARIO else {}))
    source = Generated(inputs.key_of(args), scenario, inputs.realizations_of(args, sweeps.REALIZATIONS))
    plan = sweeps.Sweep(source, over, values)
    _refuse_unread(plan.sources(), inputs.given(args, flags.SCENARIO))
    chosen = _curves(args, sweeps.DEFAULT_METHODS, plan.sources())
    for curve in chosen.values():
        _refuse_unread(plan.sources(curve.settings), curve.overrides)
    plan.check(chosen, args.baseline)
    folder = make_folder(args.out)
    with display.runner(folder / "sweep.progress", team) as runner:
        table = plan.write(chosen, runner, args.baseline, folder)
    if team.leads:
        _show(summaries.of_sweep(table))
        display.say(f"Wrote {folder / 'sweep'}.csv, .json, .png and .pdf")


def reproduce(args: Namespace, team: Team) -> None:
    names, key = studies.chosen_studies(args.studies), inputs.key_of(args)
    count = inputs.realizations_of(args, studies.QUICK_REALIZATIONS if args.quick else studies.REALIZATIONS)
    folder, started = make_folder(args.out), time.monotonic()
    if args.quick:
        jax.config.update("jax_disable_most_optimizations", True)  # on so few channels, compiling is all the time
        display.say("A quick run: few channels and sizes, and unoptimised code, so publish neither rates nor times")
    with display.runner(folder / "reproduce.progress", team) as runner:
        for name in studies.reproduce(names, experiments.Lab(key, count, args.quick, runner), folder):
            display.say(f"Wrote {folder / name}.csv, .json, .png and .pdf ({time.monotonic() - started:.0f} s so far)")
