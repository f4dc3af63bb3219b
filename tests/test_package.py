import re
import runpy
import subprocess
import sys
from pathlib import Path

import psagml

ROOT = Path(__file__).parents[1]
IMPORT = """
import sys, jax
from jax._src import xla_bridge
before = dict(jax.config.values)
import psagml
assert {name: jax.config.values[name] for name in before} == before
assert not xla_bridge.backends_are_initialized()
assert not {"matplotlib", "psagml.cli", "torch", "evosax"} & set(sys.modules)
"""


def test_importing_changes_nothing():
    done = subprocess.run([sys.executable, "-c", IMPORT], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr


def test_the_readme_example_runs(tmp_path):
    (example,) = re.findall(r"```python\n(.*?)```", (ROOT / "README.md").read_text("utf-8"), re.S)
    printed = subprocess.check_output([sys.executable, "-c", example], cwd=tmp_path, text=True)
    assert all(5 < float(line.split()[-1]) < 20 for line in printed.splitlines())
    assert printed


def test_the_profile_script_finds_the_parts_that_it_names(capsys):
    script = runpy.run_path(str(ROOT / "scripts/profile_kernels.py"))
    script["profile"](psagml.PsaGml(iterations=2, steps=2))
    assert set(re.findall(r"(\w+) +\d+% +\d+%", capsys.readouterr().out)) == {*script["PARTS"], "other"}


def test_the_manual_covers_every_public_name():
    manual = (ROOT / "docs/usage.md").read_text("utf-8")
    assert [name for name in psagml.__all__ if not re.search(rf"`{name}\b", manual)] == []
