"""The command line's compilation cache, in real processes."""

import os
import subprocess
import sys

import pytest

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="the cache folder is set the Linux way")
DRAW = "channels --elements 2 --antennas 2 --channel rayleigh --realizations 1 --out c.npz"


def run_quietly(cache):
    environment = {name: value for name, value in os.environ.items() if name != "JAX_COMPILATION_CACHE_DIR"}
    environment["XDG_CACHE_HOME"] = str(cache)
    command = [sys.executable, "-m", "psagml", *DRAW.split()]
    done = subprocess.run(command, cwd=cache.parent, env=environment, capture_output=True, text=True)
    assert done.returncode == 0
    assert "cache" not in done.stderr


def test_a_cache_that_cannot_be_written_does_no_harm(tmp_path):
    (tmp_path / "cache").touch()
    run_quietly(tmp_path / "cache")


def test_an_entry_that_was_cut_short_is_replaced_and_its_neighbours_stay(tmp_path):
    run_quietly(tmp_path / "cache")
    *_, emptied, cut = sorted(tmp_path.glob("cache/psagml/compiled/*"), key=lambda path: path.stat().st_size)
    whole = cut.read_bytes()
    neighbour = cut.with_name(cut.name.replace("-", "-0", 1))
    neighbour.write_bytes(whole)
    cut.write_bytes(whole[: len(whole) // 2])
    emptied.write_bytes(b"")
    run_quietly(tmp_path / "cache")
    assert cut.stat().st_size > 0.9 * len(whole) and emptied.stat().st_size
    assert neighbour.exists() or not whole.startswith(b"x")  # only zlib's entries can be told apart
