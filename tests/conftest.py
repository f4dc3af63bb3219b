import gc
import os

import jax
import matplotlib
import pytest
import shape_checks

# Compiling is most of the suite's time, and these cut it to a quarter. `test_optimised.py` runs without them.
QUICK_XLA = ["--xla_cpu_parallel_codegen_split_count=1"]
QUICK_XLA += ["--xla_cpu_use_fusion_emitters=false"] * (jax.__version_info__ < (0, 11))
os.environ["XLA_FLAGS"] = " ".join([*QUICK_XLA, os.environ.get("XLA_FLAGS", "")])
OPTIMISED = (
    "test_rates",
    "test_precoders",
    "test_general",
    "test_prices",
    "test_any_system",
    "test_learned_search",
    "test_brute_force",
    "test_outages",
    "test_sliced_searches",
    "test_uplink_and_multicast",
)
gc.set_threshold(200_000)  # tracing makes many objects and little garbage

jax.config.update("jax_num_cpu_devices", 2)
jax.config.update("jax_numpy_rank_promotion", "raise")
matplotlib.use("Agg")
shape_checks.install()


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    for item in items:
        if item.path.suffix == ".ipynb":  # a notebook cannot mark itself
            item.add_marker(pytest.mark.slow)
    # The longest go first, so that the workers end together.
    items.sort(key=lambda item: not (item.path.stem == "test_installation" or item.path.suffix == ".ipynb"))


@pytest.fixture(autouse=True)
def quick_compilation(request):
    """LLVM optimises only the core numerics, long searches, and whatever runs in a subprocess."""
    jax.config.update("jax_disable_most_optimizations", request.path.stem not in OPTIMISED)


@pytest.fixture(scope="session", autouse=True)
def private_cache(tmp_path_factory):
    """Workers and subprocesses keep off the user's cache folder, and share what they have compiled."""
    base = tmp_path_factory.getbasetemp()
    folder = (base.parent if "PYTEST_XDIST_WORKER" in os.environ else base) / "cache"
    if jax.config.values["jax_compilation_cache_dir"] is None:
        jax.config.update("jax_compilation_cache_dir", str(folder / "workers"))
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.2)
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("XDG_CACHE_HOME", str(folder))
        yield


@pytest.fixture
def float64():
    with jax.enable_x64(True):
        yield


@pytest.fixture
def cli(capsys, tmp_path, monkeypatch):
    """Runs a command in a scratch folder, and returns its status, stdout and stderr."""
    from psagml.cli.main import main

    monkeypatch.chdir(tmp_path)

    def run(command, *more):
        status = main([*command.split(), *map(str, more)])
        return status, *capsys.readouterr()

    return run


@pytest.fixture
def refused(cli, monkeypatch):
    """Runs a command that must exit with status 2 before solving anything, and returns its message."""

    def run(*command):
        with monkeypatch.context() as patch:
            patch.setattr("psagml.runner.chunks.ChunkSolver.begin", lambda *_: pytest.fail("work began"))
            status, _, message = cli(*command)
        assert status == 2
        assert message.count("\n") == 1
        return message

    return run


@pytest.fixture
def float16():
    """Skips a test on a processor for which XLA cannot compile that type, such as one with only SSE4.2."""
    try:
        jax.jit(lambda x: x.astype("float16").astype("float32") * 2)(1.0).block_until_ready()
    except jax.errors.JaxRuntimeError:
        pytest.skip("XLA cannot compile float16 for this processor")
