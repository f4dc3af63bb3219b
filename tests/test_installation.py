"""The package as users get it: in fresh environments, outside the checkout. These download its dependencies."""

import os
import re
import shutil
import subprocess
import sys
import tomllib
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
PROJECT = tomllib.loads((ROOT / "pyproject.toml").read_text("utf-8"))["project"]
SMALL = "--elements 4 --antennas 2 --realizations 4"
OURS = ("PYTHONPATH", "PYTHONDONTWRITEBYTECODE", "XLA_FLAGS")  # variables that a user would not have
pytestmark = [pytest.mark.slow, pytest.mark.skipif(os.name != "posix", reason="the manual's commands are for a shell")]


class Environment:
    def __init__(self, folder, *requirements, python=sys.executable):
        self.folder, self.variables = folder, {n: value for n, value in os.environ.items() if n not in OURS}
        self.variables |= {"PATH": f"{folder / 'venv/bin'}{os.pathsep}{os.environ['PATH']}", "MPLBACKEND": "Agg"}
        self.run(python, "-m", "venv", "venv")
        self.run("pip", "install", "-q", "--no-compile", *requirements)
        assert self.run("python", "-c", "import psagml; print(psagml.__file__)").startswith(str(folder))

    def run(self, *words, cwd=None):
        done = subprocess.run(words, cwd=cwd or self.folder, env=self.variables, capture_output=True, text=True)
        assert done.returncode == 0, f"{words}\n{done.stdout}\n{done.stderr}"
        return done.stdout

    def shell(self, script, cwd=None):
        return self.run("bash", "-euo", "pipefail", "-c", script, cwd=cwd)


@pytest.fixture(scope="module")
def wheel(tmp_path_factory):
    folder = tmp_path_factory.mktemp("wheel")
    subprocess.run([sys.executable, "-m", "pip", "wheel", "-q", "--no-deps", "-w", folder, ROOT], check=True)
    return next(folder.glob("psagml-*.whl"))


def assert_solves(environment, solve="psagml solve"):
    """Through every dependency: a file in and out, the default solver, shipped weights, HDF5, and a figure."""
    environment.shell(f"psagml channels {SMALL} --out c.mat")
    solved = environment.shell(f"{solve} c.mat --out r.npz")
    mean = re.search(r"mean WSR \S+", solved)[0]
    assert mean in environment.shell("psagml evaluate c.mat r.npz")
    assert float(mean.split()[-1]) > 1
    matlab = ROOT / "tests/files/data/hdf5storage_v73.mat"
    environment.run("psagml", "solve", matlab, "--method", "refine-only", "--steps", "2")
    environment.shell(f"psagml sweep {SMALL} --methods random --over snr-db --values 0 10 --out study")


def assert_works_in_the_callers_jax(environment, *selection):
    """Meshes and kept programs lean on the parts of JAX that change most between its versions."""
    chosen = [ROOT / "tests" / name for name in ("backend/test_meshes.py", "backend/test_cache.py")]
    options = ("-q", "-o", "addopts=--import-mode=importlib", "-p", "no:cacheprovider", *selection)
    environment.run("pytest", *options, *chosen)


def test_every_dependency_at_its_lower_bound(tmp_path, wheel):
    lowest = [requirement.replace(">=", "==") for requirement in PROJECT["dependencies"]]
    assert all("==" in requirement for requirement in lowest)
    environment = Environment(tmp_path, wheel, "pytest", *lowest)
    assert_solves(environment)
    assert_works_in_the_callers_jax(environment, "-m", "not slow")


def newest_python():
    """Of those on the path, and those that pyenv or uv keeps."""
    managers = [os.environ.get("PYENV_ROOT", "~/.pyenv") + "/versions", "~/.local/share/uv/python"]
    folders = [*map(Path, os.get_exec_path()), *(b for m in managers for b in Path(m).expanduser().glob("*/bin"))]
    asked = "import ensurepip, sys; assert sys.version_info.releaselevel == 'final'; print(*sys.version_info[:3])"
    found = {}
    for python in {path.resolve() for folder in folders for path in folder.glob("python3.*")}:
        if re.fullmatch(r"python3\.\d\d", python.name):
            done = subprocess.run([python, "-c", asked], capture_output=True, text=True)
            found[tuple(map(int, done.stdout.split()))] = python
    return found[max(found)]


def test_the_newest_python_and_jax_from_a_git_url(tmp_path):
    environment = Environment(tmp_path, f"git+{ROOT.as_uri()}", "pytest", "zstandard", python=newest_python())
    assert "Would install" not in environment.shell("pip install --dry-run --upgrade --no-deps jax")
    launcher = "mpirun --allow-run-as-root --oversubscribe --mca oob_tcp_if_include lo -np 2"
    assert_solves(environment, f"{launcher} psagml solve --distributed" if shutil.which("mpirun") else "psagml solve")
    assert_works_in_the_callers_jax(environment)


def blocks(page):
    return re.findall(r"```(sh|python)\n(.*?)```", (ROOT / page).read_text("utf-8"), re.S)


def without_setup(script):
    """Installing is what the test has done, and the test suite needs the checkout."""
    setup = re.compile(r"python3 -m venv|\. \.venv|pip install|pytest|\.ci/run")
    lines = script.replace("\\\n", "").splitlines()
    return "\n".join(" && ".join(part for part in line.split(" && ") if not setup.match(part)) for line in lines)


def test_the_readme_and_every_recipe_run_from_the_wheel(tmp_path, wheel):
    environment, ran = Environment(tmp_path, wheel), 0
    commands = [("bash", "-ec", without_setup(code)) for language, code in blocks("README.md") if language == "sh"]
    for page in ("README.md", "docs/how-to/sweeps.md", "docs/how-to/own-parts.md", "docs/how-to/in-your-program.md"):
        commands += [("python", "-c", code) for _, code in blocks(page) if code.startswith("import ")]
    for command in commands:
        if command[-1].strip():
            ran += 1
            (tmp_path / str(ran)).mkdir()
            environment.run(*command, cwd=tmp_path / str(ran))
    assert ran >= 2 + 7  # the README's command and program, and seven recipes
