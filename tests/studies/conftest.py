import dataclasses
import types
import zlib

import numpy as np
import pytest

import psagml
from psagml.methods.registry import name_of
from psagml.model import fields
from psagml.physics.shapes import infer_shapes
from psagml.runner.batch import Run
from psagml.runner.sources import Generated
from psagml.scoring import validation


@pytest.fixture
def stand_in(monkeypatch):
    """Replaces the solvers and the channels, so that a study's own code runs with nothing compiled.

    The test gives `stand_in.results`, from a method's name and a scenario to the fields and metrics that matter to it.
    """
    given = types.SimpleNamespace(results=None)

    def first(source):
        scenario = source.scenario
        G, rows = np.ones((scenario.elements, scenario.antennas)), scenario.user_antennas
        H_t, H_r = (np.ones((rows * users, len(G))) for users in (scenario.users_t, scenario.users_r))
        H_d = np.ones((rows * scenario.users, scenario.antennas)) if scenario.direct_link else None
        counts = {"L_t": scenario.listeners_t, "L_r": scenario.listeners_r}
        posed = scenario.problem_settings | {name: np.ones((count, len(G))) for name, count in counts.items() if count}
        # The scenario is in the channels, so that no setting seems to be without effect.
        mark = 1 + zlib.crc32(repr(scenario.bare()).encode()) / 2**32
        problem = psagml.Problem(G, H_t, H_r, H_d, np.ones(scenario.users), mark, user_antennas=rows, **posed)
        return fields.with_batch_axis(validation.validate(problem), 1)

    def run_batch(key, source, method, runner, history=False):
        found = {name: np.array(value) for name, value in given.results(name_of(method), source.scenario).items()}
        wsr, v = found["wsr"], np.full((source.count, source.scenario.elements), 0.5 + 0.5j)
        rates = wsr[:, None] * np.linspace(1.5, 0.5, source.scenario.users)
        W = np.ones((source.count, source.first.antennas, source.first.columns))
        usual = psagml.Solution(W, v, v, rates, wsr, np.tile(wsr[:, None], 9), value=wsr, transmit_power=wsr)
        feasible = found.setdefault("feasible", np.ones(len(wsr), bool))
        shapes = infer_shapes(source.first).metrics
        metrics = {name: np.multiply.outer(wsr * feasible, np.ones(shape)) for name, shape in shapes.items()}
        metrics |= {name: found.pop(name) for name in metrics.keys() & found.keys() - {"transmit_power"}}
        return Run(dataclasses.replace(usual, metrics=metrics, **found), 1.0, 0.0, 0)

    monkeypatch.setattr(Generated, "take", lambda source, indices: validation.take(first(source), 0 * indices))
    monkeypatch.setattr("psagml.studies.comparison.run_batch", run_batch)
    monkeypatch.setattr("psagml.studies.comparison.compile_ahead", lambda *_: None)
    return given
