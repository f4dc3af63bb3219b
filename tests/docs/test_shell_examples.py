"""The manual's shell examples, page by page and at tiny sizes. They run in this process, and share what is compiled."""

import re
import shlex
import sys
from pathlib import Path

import pytest
from samples import save

from psagml.cli.flags import build_parser
from psagml.studies.reproduce import chosen_studies

ROOT = Path(__file__).parents[2]
# Installing, building and launching processes, which test_installation.py, .ci/run and test_processes.py do.
OTHER_PROGRAMS = ("pip ", "python3 -m venv ", "mpirun ")
STUDY_TO_RUN = "bits"  # the others are only looked up, since test_reproduce.py runs every study


def shell_lines(page):
    blocks = re.findall(r"```sh\n(.*?)```", page.read_text("utf-8"), re.S)
    return "".join(blocks).replace("\\\n", "").splitlines()


PAGES = [page for page in sorted((ROOT / "docs").rglob("*.md")) if shell_lines(page)]


def commands_of(page):
    """The words of each psagml command, after its name."""
    lines = [line.removeprefix("mpirun -np 2 ").removesuffix("&") for line in shell_lines(page)]
    return [shlex.split(line, comments=True)[1:] for line in lines if line.startswith("psagml ")]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_every_line_is_a_valid_command(page):
    for line in shell_lines(page):
        if line.startswith("python scripts/"):  # test_scripts.py runs them
            assert (ROOT / line.split()[1]).exists()
        else:
            assert line.startswith(("psagml ", *OTHER_PROGRAMS))
    for words in commands_of(page):
        args = build_parser().parse_args(words)
        if args.command == "reproduce":
            chosen_studies(args.studies)


def smaller(words):
    """Flags that make a command quick. The last of two equal flags counts."""
    args = build_parser().parse_args(words)
    if args.command in ("evaluate", "reproduce"):
        return []
    flags = {"dataset": "--train 2 --test 2", "train": "--realizations 10 --meta-steps 1 --batch-size 2"}
    small = flags.get(args.command, "--realizations 2")
    if args.command == "sweep":
        small += f" --values {args.values[0]}"
    if args.command == "compare" and not (args.methods or args.curves):
        small += " --methods structured"
    if not getattr(args, "channels", None) and getattr(args, "over", None) != "elements":
        small += " --elements 4"
    if args.command == "channels" or ":" in (getattr(args, "method", None) or ""):
        return small.split()
    small += " --steps 2"
    if args.command != "train" and not args.checkpoint:
        small += " --starts 1"
    return small.split()


def with_last_curve(words):
    """Each curve would compile a search of its own."""
    curves = getattr(build_parser().parse_args(words), "curves", None) or []
    return [word for word in words if word not in curves[:-1]]


def runs_here(words):
    if words[0] == "reproduce":
        return words[1] == STUDY_TO_RUN
    return not {"--coordinator", "--distributed"} & set(words)


@pytest.mark.slow
@pytest.mark.parametrize("page", [p for p in PAGES if any(map(runs_here, commands_of(p)))], ids=lambda page: page.stem)
def test_the_commands_of_a_page_run(page, cli, monkeypatch):
    if page.stem == "own-channels":  # in place of its MATLAB code, which test_commands.py runs
        save("channels.mat")
    if page.stem == "own-parts":
        recipe = re.search(r"```python\n(.*?)\ntable = ", page.read_text("utf-8"), re.S)[1]
        Path("mine.py").write_text(recipe)
        monkeypatch.setattr(sys, "path", list(sys.path))
    try:
        for words in filter(runs_here, commands_of(page)):
            more = [] if page.stem == "own-channels" else smaller(words)
            status, out, err = cli("", *with_last_curve(words), *more)
            assert status == 0 and out, f"psagml {shlex.join(words)}\n{out}{err}"
    finally:
        sys.modules.pop("mine", None)
