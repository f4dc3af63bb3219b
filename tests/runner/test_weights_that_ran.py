"""`psa-gml-plus` ships weights for the paper's problem and for any other, and a run is known by those that ran."""

import dataclasses

import jax
import pytest

import psagml
from psagml import PsaGmlPlus
from psagml.files.results import design_record
from psagml.methods.registry import settings_of
from psagml.runner.progress import Progress
from psagml.runner.sources import Generated
from psagml.runner.work import Work

KEY = jax.random.key(0)
PAPERS = psagml.Scenario(elements=4, antennas=4, channel="rayleigh")
NOMA = dataclasses.replace(PAPERS, system="noma")
FOR_PAPER, FOR_SYSTEMS = (psagml.load_method(name) for name in ("psa-gml-plus", "psa-gml-plus-systems"))


def fingerprints(method, scenario, folder, track=False):
    return Work(KEY, Generated(KEY, scenario, 2), method, Progress(folder), 1, track=track).fingerprints


def test_the_settings_name_the_weights_that_run():
    plain, noma = (psagml.sample_many(KEY, scenario, 1) for scenario in (PAPERS, NOMA))
    paper, systems = FOR_PAPER.weights.digest, FOR_SYSTEMS.weights.digest
    assert settings_of(PsaGmlPlus(), plain)["weights"] == settings_of(FOR_PAPER, noma)["weights"] == paper
    assert settings_of(PsaGmlPlus(), noma)["weights"] == settings_of(FOR_SYSTEMS, plain)["weights"] == systems
    assert settings_of(PsaGmlPlus(), plain, tracks=True)["weights"] == f"{paper}+{systems}"
    assert settings_of(PsaGmlPlus(), plain, noma, plain)["weights"] == f"{paper}+{systems}"


def test_a_result_and_a_sweep_record_them(cli):
    sizes = "--elements 4 --antennas 2 --channel rayleigh --realizations 2 --steps 2 --iterations 1 --objective fair"
    assert cli(f"solve {sizes} --method psa-gml-plus --out r.npz")[0] == 0
    assert design_record("r.npz")["settings"]["weights"] == FOR_SYSTEMS.weights.digest
    assert cli(f"sweep {sizes} --methods psa-gml-plus --over snr-db --values 0 --out s")[0] == 0
    assert psagml.load_sweep("s").settings["methods"]["psa-gml-plus"]["weights"] == FOR_SYSTEMS.weights.digest


def test_the_default_and_the_papers_weights_never_share_chunks_on_a_system(tmp_path):
    default, papers = (fingerprints(method, NOMA, tmp_path) for method in (PsaGmlPlus(), FOR_PAPER))
    assert default[0] not in papers and papers[0] not in default


@pytest.mark.parametrize(
    ("method", "scenario", "track", "of_format_3"),
    [
        (PsaGmlPlus(), NOMA, False, "fd5193cde8daba2a5715bf20"),
        (PsaGmlPlus(), PAPERS, True, "85df7afc0ae3a401b9d10bb4"),
        (FOR_SYSTEMS, PAPERS, False, "9fa6f934a2c5dee62b971915"),
        (PsaGmlPlus(), PAPERS, False, "f96aa455e66f44b3352646b0"),
        (psagml.PsaGml(), PAPERS, False, "032083e0fee66128f8f0d6ca"),
        (psagml.General(), PAPERS, False, "42c1b8aa7687cb21cf5fcca1"),
    ],
)
def test_unfinished_runs_of_format_3_are_still_found(tmp_path, method, scenario, track, of_format_3):
    """The fingerprints are those that format 3 computed, under this suite's JAX settings."""
    assert of_format_3 in fingerprints(method, scenario, tmp_path, track)
