import os
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import oracle
import pytest

import psagml
from psagml import InputError
from psagml.forms import program_form, side_by_side
from psagml.runner.chunks import _vmap_width
from psagml.runner.drawing import draw_block
from psagml.runner.work import chunk_size


def test_a_jitted_function_follows_the_chosen_form():
    form = jax.jit(lambda: jnp.asarray(side_by_side()))
    seen = []
    for name in ("cpu", "accelerator", "cpu"):
        with program_form(name):
            seen.append(bool(form()))
    assert seen == [False, True, False]


def test_an_unknown_form_is_refused():
    with pytest.raises(InputError, match="unknown form 'gpu'; choose from auto, cpu, accelerator"):
        program_form("gpu")


def test_the_environment_chooses_the_form():
    code = "from psagml.forms import side_by_side; assert side_by_side()"
    subprocess.run([sys.executable, "-c", code], env=os.environ | {"PSAGML_FORM": "accelerator"}, check=True)


def test_both_forms_draw_the_same_channels_and_find_the_same_designs():
    scenario, key, found = psagml.Scenario(elements=4, antennas=4, channel="rayleigh"), jax.random.key(0), []
    for name in ("cpu", "accelerator"):
        with program_form(name):
            found.append(
                (psagml.sample_many(key, scenario, 21), psagml.solve_many(key, scenario, "random", realizations=21))
            )
            assert ("scan" in str(jax.make_jaxpr(draw_block)(key, scenario, jnp.arange(2)))) == (name == "cpu")
    np.testing.assert_allclose(found[0][0].G, found[1][0].G, atol=1e-5)
    np.testing.assert_allclose(found[0][1].wsr, found[1][1].wsr, 1e-3)


def test_an_accelerator_takes_a_batch_in_one_pass():
    problem = oracle.problem(elements=32, antennas=32)
    with program_form("accelerator"):
        assert chunk_size(problem, 1008) == _vmap_width(psagml.Structured(), problem, 1008) == 1008
