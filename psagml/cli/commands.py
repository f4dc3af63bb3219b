"""The commands that solve, generate and train. Each checks all that it can before any work."""

import contextlib
import dataclasses
import time
from argparse import Namespace
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import jax

from psagml.cli import display, flags, inputs
from psagml.cli.machine import cache_folder
from psagml.errors import InputError
from psagml.files.atomic import check_writable, make_folder
from psagml.files.channels import write_channels
from psagml.files.results import write_result
from psagml.files.writing import check_output, check_room
from psagml.methods.base import Solver
from psagml.methods.registry import DEFAULT_METHOD, METHODS, settings_of
from psagml.methods.solve import run_method
from psagml.model.problem import arrays
from psagml.runner import training
from psagml.runner.batch import Runner, limit_notice, run_batch
from psagml.runner.mixture import mixed_problems
from psagml.runner.progress import Progress
from psagml.runner.sources import Generated, Source, for_device, sample_many
from psagml.runner.team import Team
from psagml.runner.training_steps import HELD_OUT, LARGEST_POOL
from psagml.studies import comparison, experiments, sweeps
from psagml.studies import reproduce as studies
from psagml.studies.table import write_study


@contextlib.contextmanager
def _runner(progress_folder: Path | None, team: Team) -> Iterator[Runner]:
    with Progress(progress_folder) as progress, display.progress_bar() as show:
        yield Runner(progress, team, show)
        team.disband()  # before any process removes its finished chunks


def _problem_record(args: Namespace, source: Source) -> dict[str, Any]:
    first = source.first
    if isinstance(source, Generated):
        origin: dict[str, Any] = {"scenario": dataclasses.asdict(source.scenario)}
    else:
        origin = {"file": Path(args.channels).name, **inputs.given(args, flags.READING)}
    hardware = {"surface": first.surface.mode, "bits": first.surface.bits, "time_share": first.surface.time_share}
    units = {name: getattr(first, name)[0] for name in ("weights", "power", "noise_power")}
    return {"channels": origin, **hardware, "csi_error": first.csi_error, **units}


def _check_result_room(args: Namespace, source: Source, method: Solver) -> None:
    check_room(args.out, "W", source.count * source.first.antennas * source.first.users)
    check_room(args.out, "v_t", source.count * source.first.elements)
    if args.history:  # only a trace of the method tells its length
        traced = jax.vmap(lambda problem: run_method(inputs.key_of(args), problem, method, history=True))
        if (history := jax.eval_shape(traced, for_device(source.first)).history) is not None:
            check_room(args.out, "history", source.count * history.size, float)


def compare(args: Namespace, team: Team) -> None:
    hardware = inputs.hardware_of(args)
    methods = inputs.methods_of(args, args.methods, inputs.able_methods(METHODS, [tuple(hardware.values())]))
    source = inputs.source_of(args, flags.REALIZATIONS)
    with _runner(None, team) as runner:
        runs = comparison.compare(inputs.key_of(args), source, methods, runner)
    measures = {"wsr": "WSR (bit/s/Hz)"} | ({"expected_wsr": "expected WSR"} if hardware["csi_error"] else {})
    rows = [
        [row["method"], *(display.interval(row[name], row[f"{name}_ci95"]) for name in measures)]
        + [f"{row['unserved_users']:.2f}", f"{row['ms_per_channel']:.2f}", f"{run.compile_seconds:.1f}"]
        for row, run in zip(comparison.summary_rows(runs), runs.values(), strict=True)
    ]
    display.table(["method", *measures.values(), "unserved", "ms/channel", "compile (s)"], rows)
    display.say("Means with 95% intervals. Unserved users get at most 1% of the best user's rate.")
    for run in runs.values():
        if notice := limit_notice(run.solutions):
            display.say(notice)


def solve(args: Namespace, team: Team) -> None:
    if args.out is None and args.history:
        raise InputError("--history needs --out, where it is stored")
    if args.out is not None and team.leads:
        check_output(args.out, [args.channels, args.checkpoint])
    (method,) = inputs.methods_of(args, args.method and [args.method], [DEFAULT_METHOD]).values()
    source = inputs.source_of(args, flags.REALIZATIONS)
    if args.out is not None:
        _check_result_room(args, source, method)
    with _runner(Path(f"{args.out}.progress") if args.out else cache_folder("progress"), team) as runner:
        run = run_batch(inputs.key_of(args), source, method, runner, args.history)
        if run is None:
            return
        display.summarise(run.solutions)
        display.say(
            f"  {1e3 * run.seconds / source.count:.2f} ms for each channel, and {run.compile_seconds:.1f} s to compile"
        )
        if run.resumed:
            display.say(f"  resumed: {run.resumed} realizations were already finished")
        if notice := limit_notice(run.solutions):
            display.warn(notice)
        if args.out is not None:
            write_result(
                args.out, run.solutions, settings=settings_of(method), seed=args.seed, **_problem_record(args, source)
            )
            display.say(f"Wrote {args.out}")


def channels(args: Namespace, team: Team) -> None:
    check_output(args.out)
    scenario, count = inputs.scenario_of(args), inputs.realizations_of(args, flags.REALIZATIONS)
    for name, array in arrays(sample_many(inputs.key_of(args), scenario, 1)).items():
        check_room(args.out, name, count * array.size)
    problems = sample_many(inputs.key_of(args), scenario, count)
    write_channels(args.out, problems, scenario=dataclasses.asdict(scenario), seed=args.seed)
    display.say(f"Wrote {args.out}: {scenario.channel} channels, seed {args.seed}")
    display.describe(problems, count, {})


def _training_data(args: Namespace, method: str, count: int) -> Any:
    if args.channels is not None:
        return inputs.stored_problems(args)
    scenario = inputs.scenario_of(args)
    if method == "structured" and not inputs.given(args, flags.SCENARIO):
        display.say("Training on a mixture of sizes, SNRs, weights, fading models and direct links")
        return mixed_problems(jax.random.fold_in(inputs.key_of(args), 2**31 - 1), min(count, HELD_OUT + LARGEST_POOL))
    display.say(
        f"Training on {scenario.channel} channels" + "".join(f", {n} {v}" for n, v in scenario.changes().items())
    )
    return scenario


def train(args: Namespace, team: Team) -> None:
    check_writable(args.out, [args.channels, args.checkpoint])
    ((name, method),) = inputs.methods_of(args, args.method and [args.method], ["psa-gml"]).items()
    count = inputs.realizations_of(args, training.SCENARIO_REALIZATIONS)
    data = _training_data(args, name, count)
    with display.progress_bar() as show:

        def report(latest: training.Report) -> None:
            show(name, latest.step, args.meta_steps)
            if latest.validated:
                display.say(f"step {latest.step:6d}: held-out WSR {latest.wsr:.4f} bit/s/Hz, {latest.gain:+.2%}")

        options = inputs.given(args, ("meta_steps", "batch_size", "learning_rate"))
        trainee: Any = method
        key = inputs.key_of(args)
        trained = training.train(key, trainee, data, realizations=count, report=report, out=args.out, **options)
    best = trained.weights.training
    display.say(
        f"Wrote {args.out}: {name} at step {best['best_step']}, held-out WSR {best['held_out_wsr']:.4f} bit/s/Hz"
    )


def sweep(args: Namespace, team: Team) -> None:
    over = sweeps.setting_name(args.over)
    inputs.refuse(args, ("users_t", "users_r") if over == "users" else [over], f"cannot be given while {over} is swept")
    values = [flags.sweep_value(over, text) for text in args.values]
    # The other flags may make sense only beside the swept one, as --time-share does with --over surface.
    scenario = inputs.scenario_of(args, **({over: values[0]} if over in flags.SCENARIO else {}))
    points = [sweeps.vary(scenario, over, value) for value in values]
    for point in points:
        point.refuse_unread(inputs.given(args, flags.SCENARIO))
    hardware = [(point.hardware, point.csi_error) for point in points]
    methods = inputs.methods_of(args, args.methods, inputs.able_methods(sweeps.DEFAULT_METHODS, hardware))
    plan = sweeps.Sweep(over, values, methods, scenario, [args.baseline] if args.baseline else [])
    key, count = inputs.key_of(args), inputs.realizations_of(args, sweeps.REALIZATIONS)
    folder = make_folder(args.out)
    with _runner(folder / "sweep.progress", team) as runner:
        table = plan.run(key, count, runner)
        if not team.leads:
            return
        write_study(folder, "sweep", table, sweeps.draw_sweep)
    cells = [
        [
            text,
            *(
                display.interval(row["expected_wsr"], row["expected_wsr_ci95"])
                for row in table.where(**{over: value}).rows
            ),
        ]
        for text, value in zip(args.values, values, strict=True)
    ]
    display.table([over, *methods], cells)
    measure = "expected WSR" if any(error for _, error in hardware) else "WSR"
    display.say(f"Mean {measure} in bit/s/Hz over {count} channels, with 95% intervals.")
    if limited := dict.fromkeys(row["method"] for row in table.rows if row["hit_limit"]):
        display.say(f"Some runs of {', '.join(limited)} hit the iteration limit; the column hit_limit counts them.")
    display.say(f"Wrote {folder / 'sweep'}.csv, .json, .png and .pdf")


def reproduce(args: Namespace, team: Team) -> None:
    names, key = studies.chosen_studies(args.studies), inputs.key_of(args)
    count = inputs.realizations_of(args, studies.QUICK_REALIZATIONS if args.quick else studies.REALIZATIONS)
    folder, started = make_folder(args.out), time.monotonic()
    if args.quick:
        jax.config.update("jax_disable_most_optimizations", True)  # on so few channels, compiling is all the time
        display.say("A quick run: few channels and sizes, and unoptimised code, so publish neither rates nor times")
    with _runner(folder / "reproduce.progress", team) as runner:
        for name in studies.reproduce(names, experiments.Lab(key, count, args.quick, runner), folder):
            display.say(f"Wrote {folder / name}.csv, .json, .png and .pdf ({time.monotonic() - started:.0f} s so far)")
