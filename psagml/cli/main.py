"""The entry point: run a command, and turn a user's mistake into one message and status 2."""

import contextlib
import gc
import io
import os
import sys
import traceback
import warnings
from argparse import Namespace
from collections.abc import Callable, Sequence

import jax

from psagml.backend.cache.jax_cache import DAMAGED_ENTRY, heal_cache
from psagml.backend.machine import configure_jax
from psagml.cli import commands, comparing, display, flags
from psagml.cli.evaluate import evaluate
from psagml.errors import InputError
from psagml.runner.team import Team, join

COMMANDS: dict[str, Callable[[Namespace, Team], int | None]] = {
    "compare": comparing.compare,
    "solve": commands.solve,
    "evaluate": evaluate,
    "channels": commands.channels,
    "dataset": commands.dataset,
    "train": commands.train,
    "sweep": comparing.sweep,
    "reproduce": comparing.reproduce,
}


def _team(args: Namespace) -> Team:
    """Join the other processes if the flags name any, and else return a team of one."""
    coordinator, processes, rank = (getattr(args, name, None) for name in ("coordinator", "processes", "process_id"))
    detect = getattr(args, "distributed", False)
    if detect or (coordinator, processes, rank) != (None, None, None):
        return join(coordinator, processes, rank, detect)
    return Team()


def _show_warning(message: Warning | str, *_: object, **__: object) -> None:
    if not heal_cache(str(message)):
        display.warn(str(message))


def _fail(text: str, status: int) -> int:
    print(f"psagml: {text}", file=sys.stderr, flush=True)
    return status


def main(argv: Sequence[str]) -> int:
    """Run the command with these words, and return its exit status.

    The status is 0 on success, 1 for a broken constraint or a lost connection, 2 for a user's mistake, and 130 after an
    interruption.
    """
    try:
        args = flags.build_parser().parse_args(argv or ["--help"])
        args.typed = ["psagml", *flags.without_reading(argv)]
        with warnings.catch_warnings():
            warnings.showwarning = _show_warning
            warnings.filterwarnings("always", DAMAGED_ENTRY)
            team = _team(args)
            with contextlib.redirect_stdout(sys.stdout if team.leads else io.StringIO()):
                return COMMANDS[args.command](args, team) or 0
    except InputError as error:
        return _fail(f"error: {error}", 2)
    except BrokenPipeError:
        return 1
    except ConnectionError as error:
        return _fail(f"error: {error}; run the same commands again to carry on", 1)
    except KeyboardInterrupt:
        return _fail("interrupted; solve, dataset, sweep, reproduce and train carry on when run again", 130)


def run() -> None:
    """Run `main` as the program `psagml`: set up the process for it, and exit with its status."""
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")  # a legacy code page lacks ‖ and ᴴ
    gc.freeze()
    gc.set_threshold(200_000)  # tracing makes many objects and little garbage
    configure_jax()
    try:
        status = main(sys.argv[1:])
    except Exception:
        if not jax.distributed.is_initialized():
            raise
        traceback.print_exc()
        status = 1
    if jax.distributed.is_initialized():
        # A failed process must not wait for the others at exit. Its silence is what ends them.
        os._exit(status)
    gc.freeze()  # or the collector would take most of a second to go through JAX at exit
    sys.exit(status)
