"""What each curve is asked at each point, and that no setting is lost on the way. Nothing is solved."""

import dataclasses

import numpy as np
import pytest
from oracle import KEY

import psagml
from psagml import Active, Curve, InputError, Surface
from psagml.runner.sources import Generated, Stored
from psagml.studies.planning import SharedSettings, plan
from psagml.studies.sweeps import DEFAULT_METHODS

pytestmark = pytest.mark.filterwarnings("error")
SMALL = psagml.Scenario(elements=4, antennas=4, channel="rayleigh", direct_link=True)
ACTIVE = {"system": Active(0.1), "at_most": {"gain": 4.0, "antenna_power": 3.0}}


class Lossy(psagml.System):
    loss: float = psagml.array(default=2.0)

    def metrics(self, problem, design):
        return {"noise": self.loss * problem.noise_power, "heat": self.loss * (abs(design.W) ** 2).sum()}


def drawn(key, gain=1.0, **posed):
    rng = np.random.default_rng(0)
    return psagml.Problem(gain * rng.normal(size=(4, 4)), *rng.normal(size=(2, 2, 4)), np.ones((4, 4)), **posed)


SOURCES = {
    "scenario": lambda **posed: Generated(KEY, dataclasses.replace(SMALL, **posed), 2),
    "stored": lambda **posed: Stored(drawn(KEY, **posed)),
    "model": lambda **posed: Generated(KEY, lambda key, gain=1.0: drawn(key, gain, **posed), 2),
    "open model": lambda **posed: Generated(KEY, lambda key, **given: drawn(key, given.get("gain", 1), **posed), 2),
}


@pytest.fixture(params=SOURCES)
def source(request):
    return SOURCES[request.param]


def asked(source, curves, over=None, values=(), typed=None):
    """The first problem of each curve at each point."""
    points = [{over: value} for value in values] or [{}]
    planned = plan(source, dict(enumerate(curves)), points, shared_settings=SharedSettings(typed or {}))
    return [[lines[label].source.first[0] for lines in planned.points] for label in planned.curves]


def test_a_surface_object_follows_the_swept_bits_as_its_name_does(source):
    curves = [Curve(surface=Surface("ms")), Curve(surface="ms"), Curve(surface="none")]
    found = [[one.surface for one in line] for line in asked(source(), curves, "bits", [1, 3])]
    assert found == [[Surface("ms", 1), Surface("ms", 3)]] * 2 + [[Surface("none")] * 2]
    ((coarse, _),) = asked(source(), [Curve(bits=2)], "surface", [Surface("ms"), "es"])
    assert coarse.surface == Surface("ms", 2)


def test_a_swept_time_share_reaches_the_curves_that_switch_in_time(source):
    found = asked(source(), [Curve(surface="ts"), Curve(surface=Surface())], "time_share", [0.2, "free"])
    assert [[one.surface.time_share for one in line] for line in found] == [[0.2, "free"], [None, None]]


@pytest.mark.parametrize(
    ("curve", "over", "values", "message"),
    [
        (Curve(surface=Surface("ms", 2)), "bits", [1, 3], "sets bits, which is being swept"),
        (Curve(surface=Surface("ts", 0, 0.3)), "time_share", [0.1], "sets time_share, which is being swept"),
        (Curve(bits=1), "surface", [Surface("ms", 2)], "sets bits, which is being swept"),
        (Curve(at_most={"antenna_power": 1}), "max_antenna_power", [2], "sets max_antenna_power, which is being"),
        (Curve(surface=Surface("ms", 2), bits=1), None, [], "bits is given twice"),
        (Curve(), "circuit_power", [0.1, 1], "circuit_power has no effect without the objective energy"),
        (Curve(circuit_power=1), "objective", ["wsr", "fair"], "circuit_power has no effect"),
        (Curve(system=Lossy(), circuit_power=1), None, [], "circuit_power has no effect"),
        (Curve(surface="none"), "bits", [1, 2], "bits has no effect with the surface none"),
        (Curve(surface="none", bits=1), None, [], "bits has no effect"),
        (Curve(), "time_share", [0.2], "time_share applies to the ts surface alone"),
        (Curve(system="rsma"), "max_gain", [2], "unknown metric 'gain'; this problem has .*common_rate"),
        (Curve(), "min_received_power", [2], "needs listeners"),
        (Curve(), "streams", [1, 2], "streams"),
        (Curve(system="active", max_gain=2), None, [], "needs surface_noise_power"),
        (Curve(system=Active(0.1), min_gain=2), None, [], "needs an upper bound"),
    ],
)
def test_a_setting_that_would_be_lost_is_refused(source, curve, over, values, message):
    with pytest.raises(InputError, match=message):
        asked(source(), [curve], over, values)


@pytest.mark.parametrize("kind", ["scenario", "stored", "model"])
def test_a_field_needs_its_system(kind):
    with pytest.raises(InputError, match="surface_noise_power has no effect without the system active"):
        asked(SOURCES[kind](), [Curve(system="rsma")], "surface_noise_power", [0.1, 1])
    with pytest.raises(InputError, match="unknown setting.* 'los'.*loss"):
        asked(SOURCES[kind](system=Lossy()), [Curve()], "los", [1])


def test_a_curve_keeps_the_bounds_and_fields_that_its_system_has(source):
    curves = [Curve(system="none"), Curve(system="active+rsma"), Curve(at_most={"surface_power": 9.0})]
    (plain, _), (both, noisier), (rebounded, _) = asked(source(**ACTIVE), curves, "surface_noise_power", [0.2, 0.3])
    assert (plain.system, plain.at_most) == (None, {"antenna_power": 3})
    assert both.at_most == ACTIVE["at_most"] and rebounded.at_most == {"surface_power": 9}
    assert [one.name for one in both.systems] == ["rsma", "active"]
    assert [one.systems[1].surface_noise_power for one in (both, noisier)] == pytest.approx([0.2, 0.3])
    ((named,),) = asked(source(**ACTIVE), [Curve(system=["rsma", "active"], max_antenna_power=None)])
    assert (named.systems[1].surface_noise_power, named.at_most) == (pytest.approx(0.1), {"gain": 4})


def test_a_users_fields_and_metrics_are_swept(source):
    (line,) = asked(source(system=Lossy()), [Curve(max_heat=5)], "loss", [1.0, 3.0])
    assert [(one.system.loss, one.at_most) for one in line] == [(1, {"heat": 5}), (3, {"heat": 5})]


def test_what_is_typed_once_reaches_the_curves_that_need_it(source):
    typed = {"surface_noise_power": 0.5, "max_gain": 4, "circuit_power": 2}
    curves = [Curve(system="active"), Curve(objective="energy")]
    (active,), (plain,) = asked(source(), curves, typed=typed)
    assert (active.system.surface_noise_power, active.at_most) == (0.5, {"gain": 4})
    assert (plain.system, plain.at_most, plain.circuit_power) == (None, None, 2)
    with pytest.raises(InputError, match="circuit_power has no effect without"):
        asked(source(), curves[:1], typed=typed)
    with pytest.raises(InputError, match="bits has no effect, since every curve sets it anew"):
        asked(source(), [Curve(bits=1), Curve(surface=Surface())], typed={"bits": 2})


def test_a_curves_own_idle_setting_is_warned_of_if_another_uses_it(source):
    with pytest.warns(UserWarning, match="in the curve 0, circuit_power has no effect"):
        asked(source(), [Curve(objective=name, circuit_power=1) for name in ("wsr", "energy")])


@pytest.mark.parametrize(
    ("posed", "curve", "message"),
    [
        ({"circuit_power": 1.0}, Curve(), "circuit_power has no effect"),
        ({"surface": "none", "bits": 2}, Curve(), "bits has no effect"),
        (ACTIVE, Curve(system="rsma"), "max_gain bounds an unknown metric"),
        ({}, Curve(rays=8), "rays applies to channel sv"),
        ({}, Curve(**{"surface_position.x": 50.0}), "surface_position applies to channel rician"),
    ],
)
def test_a_scenarios_own_settings_must_be_used_too(posed, curve, message):
    with pytest.raises(InputError, match=message):
        asked(SOURCES["scenario"](**posed), [curve])


@pytest.mark.parametrize(
    ("kind", "curve", "over"), [("open model", Curve(), "gian"), ("model", Curve(surface="none"), "gain")]
)
def test_a_sweep_that_changes_nothing_is_warned_of(kind, curve, over):
    with pytest.warns(UserWarning, match=f"{over} has no effect: every value gives the same problems"):
        asked(SOURCES[kind](), [curve], over, [1.0, 2.0])


def test_channels_without_a_surface_cannot_be_given_one():
    with pytest.raises(InputError, match="have only H_d"):
        asked(Stored(psagml.Problem(H_d=np.eye(2))), [Curve(surface="ms")])


def test_a_models_own_keywords_are_not_taken_for_bounds():
    source = Generated(KEY, lambda key, **given: drawn(key, given["max_distance"] * given["order"]), 2)
    ((near, far),) = asked(source, [Curve(order=2.0)], "max_distance", [1.0, 3.0])
    np.testing.assert_allclose(far.G, 3 * near.G, rtol=1e-6)


def test_each_line_gets_the_default_method_of_its_own_problem():
    def methods(listed, *points):
        planned = plan(SOURCES["scenario"](), listed, points or [{}], DEFAULT_METHODS)
        return {label: [lines[label].method.name for lines in planned.points] for label in planned.curves}

    assert methods([Curve(bits=1), Curve(system="rsma")]) == {
        "structured, bits=1": ["structured"],
        "general, system=rsma": ["general"],
    }
    assert [*methods(None)] == ["random", "psa-gml", "wmmse", "structured"]
    assert [*methods(None, {"max_antenna_power": 1})] == ["random-surface", "general"]
    assert methods(None, {"system": "none"}, {"system": "noma"})["default"] == ["structured", "general"]
