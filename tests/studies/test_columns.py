"""A sweep's columns, files and texts, over a stand-in whose sums can be worked by hand."""

import csv
import math
import re
from pathlib import Path

import numpy as np
import pytest
from matplotlib.figure import Figure
from oracle import KEY

import psagml
from psagml import Curve, InputError, Scenario
from psagml.studies import summaries
from psagml.studies.table import write_study

STUDENT_3 = 3.182446  # the 97.5% point for three degrees of freedom
WSR = {"random": [1, 1, 3, 3], "ao": [2, 4, 6, 8], "structured": [3, 6, 7, 12]}


def by_hand(name, scenario):
    return {"wsr": np.array(WSR[name], float) + scenario.snr_db - 2 * (scenario.surface == "ms")}


def run(methods=tuple(WSR), **options):
    return psagml.sweep(KEY, "snr_db", [0.0, 5.0], methods, realizations=4, **options)


@pytest.fixture(autouse=True)
def worked(stand_in):
    stand_in.results = by_hand


def test_each_row_has_its_own_methods_mean_at_its_own_value():
    rows = run().rows
    assert [(row["snr_db"], row["method"], row["wsr"]) for row in rows] == [
        *[(0, "random", 2), (0, "ao", 5), (0, "structured", 7)],
        *[(5, "random", 7), (5, "ao", 10), (5, "structured", 12)],
    ]
    assert rows[1]["wsr_ci95"] == pytest.approx(STUDENT_3 * math.sqrt((9 + 1 + 1 + 9) / 3) / 2)
    assert (rows[1]["sum_rate"], rows[1]["ms_per_channel"], rows[1]["outage_high"]) == pytest.approx((20, 250, 0))


def test_gains_are_paired_and_over_the_named_baseline():
    table = run(baseline="ao")
    assert table.column("gain_over_ao") == pytest.approx([-60, 0, 40, -30, 0, 20])
    # What is left of the differences 1, 2, 1, 4 after 40% of the baseline is 0.2, 0.4, -1.4, 0.8.
    assert table.column("gain_over_ao_ci95")[1:3] == pytest.approx([0, 100 * STUDENT_3 * math.sqrt(2.8 / 3) / 2 / 5])


def test_each_line_is_drawn_under_its_own_label():
    ax = psagml.plot_sweep(run(), Figure().add_subplot())
    drawn = {line.get_marker(): list(line.get_ydata()) for line in ax.lines}
    legend = ax.get_legend()
    shown = {
        text.get_text(): drawn[key.get_marker()] for text, key in zip(legend.texts, legend.get_lines(), strict=True)
    }
    assert shown == {"random": [2, 7], "ao": [5, 10], "structured": [7, 12]}


def test_curves_have_their_own_settings_and_gains_over_the_first():
    table = run({"STAR-RIS": "structured", "switched": Curve(surface="ms", bits=2)})
    assert [(row["surface"], row["bits"], row["wsr"]) for row in table.rows[:2]] == [("es", 0, 7), ("ms", 2, 5)]
    assert table.column("gain_over_STAR-RIS") == pytest.approx([0, -200 / 7, 0, -200 / 12])
    assert table.settings["methods"]["switched"]["overrides"] == {"surface": "ms", "bits": 2}


def test_a_curve_drops_what_its_surface_has_no_use_for():
    scenario = Scenario(surface="ts", time_share=0.3, bits=2, direct_link=True)
    rows = run([Curve(surface="es"), Curve(surface="none"), Curve(bits=1)], scenario=scenario).rows[:3]
    assert [(row["bits"], row.get("time_share")) for row in rows] == [(2, None), (0, None), (1, 0.3)]


@pytest.mark.parametrize(
    ("curves", "message"),
    [
        ([Curve(snr_db=3.0)], "which is being swept"),
        ([Curve(surfce="ms")], "unknown setting 'surfce'"),
        ([Curve("ao", surface="ms")], "ao cannot honour"),
        ([Curve(bits=1), Curve(bits=1)], "appears twice"),
    ],
)
def test_a_bad_curve_is_refused_before_any_work(stand_in, tmp_path, curves, message):
    stand_in.results = None
    with pytest.raises(InputError, match=message):
        run(curves, out=tmp_path / "out")
    assert not (tmp_path / "out").exists()


def test_no_surface_and_no_direct_link_is_warned_of():
    with pytest.warns(UserWarning, match="no direct link"):
        run([Curve(surface="none")])


def test_the_default_methods_are_those_that_are_able(stand_in):
    stand_in.results = lambda *_: {"wsr": np.ones(4)}
    assert run(None).distinct("method") == ["random", "psa-gml", "wmmse", "structured"]
    assert run(None, scenario=Scenario(surface="ms")).distinct("method") == ["random", "structured"]


def named(name):
    """A user's own method, which is free to take any problem."""
    return type(name, (), {"__call__": None})()


def test_a_missed_target_is_in_no_mean_and_is_told(stand_in):
    found = {
        "base": {"value": [4, 8, 100, 100], "feasible": [True, True, False, False]},
        "mine": {"value": [100, 2, 3, 4], "feasible": [False, True, True, True]},
        "hopeless": {"value": [100] * 4, "feasible": [False] * 4},
    }
    stand_in.results = lambda name, _: found[name] | {"wsr": np.where(found[name]["feasible"], 2.0, 0.5)}
    methods = list(map(named, found))
    scenario = Scenario(channel="rician", objective="power", min_rates=1.0)
    table = psagml.sweep(KEY, "min_rates", [1.0], methods, scenario=scenario, realizations=4, baseline="base")
    base, mine, hopeless = table.rows
    assert (base["value"], mine["value"], mine["wsr"], mine["unit"]) == (6, 3, 2, "W")
    assert (table.column("feasible"), table.column("outage")) == ([2, 3, 0], [0.5, 0.25, 1])
    assert (mine["gain_over_base"], mine["gain_over_base_pairs"]) == (75, 1)  # 2 W in place of 8
    assert math.isnan(hopeless["value"]) and math.isnan(hopeless["gain_over_base"])
    assert (hopeless["outage_low"], mine["outage_low"]) == pytest.approx((0.025**0.25, 1 - 0.975**0.25))
    printed = summaries.of_sweep(table)
    assert printed.cells[0][2].startswith("3.000 ± 2.484, outage 25.0% (0.6% to 80.6%)")
    assert "transmit power in W" in printed.notes[0] and "leave those channels out" in printed.notes[1]
    label = psagml.plot_sweep(table, Figure().add_subplot()).get_ylabel()
    assert label == "Transmit power (W),\nwhere the rates are met"


def test_different_objectives_are_compared_by_their_wsr(stand_in):
    stand_in.results = lambda _, scenario: {"wsr": [2 + (scenario.objective == "wsr")] * 4, "value": [9] * 4}
    mine = named("mine")
    table = run({"sum": mine, "fair": Curve(mine, objective="fair")})
    assert (table.rows[1]["gain_over_sum"], table.rows[1]["gain_in"]) == (pytest.approx(-100 / 3), "expected_wsr")
    assert psagml.plot_sweep(table, Figure().add_subplot()).get_ylabel() == "WSR (bit/s/Hz)"


def test_labels_stay_text_and_come_back(tmp_path):
    labels = ["=1+1", "-10 dB", "'@x", "_mine", "cost in $_$", r"$\alpha$", "10", "True"]
    table = run(dict.fromkeys(labels, "ao"), baseline="cost in $_$", out=tmp_path)
    with open(tmp_path / "sweep.csv") as stream:
        assert [row["method"] for row in csv.DictReader(stream) if re.match(r"[-+=@]", row["method"])] == []
    assert psagml.load_sweep(tmp_path).distinct("method") == labels
    texts = psagml.plot_sweep(table, Figure().add_subplot()).get_legend().get_texts()
    assert [text.get_text() for text in texts] == labels
    assert [text.get_text() for text in texts if not text.get_parse_math()] == ["cost in $_$"]


@pytest.mark.parametrize(
    ("over", "values", "scenario"),
    [
        ("snr_db", [-1 / 3, 5.0], Scenario(weights=(1, 2, 3, 4))),
        ("bs_position", [(-1, 2.5, 3), (4, 5, 6)], Scenario(channel="rician")),
        ("direct_link", [False, True], Scenario()),
        ("surface", ["es", "ms"], Scenario()),
    ],
)
def test_a_saved_sweep_loads_as_it_was(tmp_path, over, values, scenario):
    table = psagml.sweep(KEY, over, values, ["random", "structured"], scenario=scenario, realizations=4)
    write_study(tmp_path, "sweep", table, lambda *_: None)
    loaded = psagml.load_sweep(tmp_path / "sweep.csv")
    assert loaded.distinct(over) == values
    for ours, theirs in zip(table.rows, loaded.rows, strict=True):
        assert theirs == {name: pytest.approx(x) if isinstance(x, float) else x for name, x in ours.items()}
    assert psagml.plot_sweep(loaded, Figure().add_subplot()).lines[0].get_ydata()[1] == pytest.approx(
        table.rows[2]["wsr"]
    )


def test_a_failed_figure_leaves_the_old_files(tmp_path):
    table = run(out=tmp_path)
    before = {path: path.read_bytes() for path in tmp_path.iterdir()}
    with pytest.raises(ZeroDivisionError):
        write_study(tmp_path, "sweep", table.where(method="ao"), lambda *_: 1 / 0)
    assert {path: path.read_bytes() for path in tmp_path.iterdir()} == before

    (tmp_path / "sweep.csv").write_bytes(before[tmp_path / "sweep.csv"][:-40])
    for path, message in ((tmp_path, "damaged"), (Path(tmp_path, "nothing"), "cannot read")):
        with pytest.raises(InputError, match=message):
            psagml.load_sweep(path)


class Warm(psagml.System):
    loss: float = psagml.array(default=2.0)

    def metrics(self, problem, design):
        return {"heat": self.loss * (abs(design.W) ** 2).sum(), "outage": self.loss, "spread": abs(design.v_t)}


def test_a_metric_is_a_column_and_an_axis(stand_in, tmp_path):
    stand_in.results = lambda _, scenario: {
        "wsr": np.array([2, 4, 6, 8]) * (scenario.system.loss if scenario.system else 1),
        **({"heat": np.array([1, 1, 3, 3]) * scenario.system.loss, "outage": [7] * 4} if scenario.system else {}),
    }
    curves = {"warm": Curve(system=Warm(), max_heat=50.0), "plain": Curve()}
    table = psagml.sweep(KEY, "loss", [3.0, 1.0], curves, realizations=4, out=tmp_path)
    for rows in (table, psagml.load_sweep(tmp_path)):
        warm, plain = rows.rows[:2]
        assert (warm["system"], warm["max_heat"], warm["solver"]) == ("Warm", 50, "general")
        assert (plain["system"], plain["max_heat"], plain["solver"], plain["heat"]) == (
            "plain",
            None,
            "structured",
            None,
        )
        assert (warm["heat"], warm["heat_ci95"]) == pytest.approx((6, 3 * STUDENT_3 / math.sqrt(3)))
        assert (warm["outage"], warm["metric_outage"], warm["mean_spread"]) == (0, 7, 15)
        ax = psagml.plot_sweep(rows, Figure().add_subplot(), x="heat")
        assert ax.lines[0].get_xydata().tolist() == [[2, 5], [6, 15]] and ax.get_xlabel() == "Heat"
        assert np.ptp(ax.collections[0].get_segments()[1][:, 0]) == pytest.approx(2 * warm["heat_ci95"])
    with pytest.raises(InputError, match="cannot be an axis"):
        psagml.plot_sweep(table, Figure().add_subplot(), x="system")


def test_the_bounds_that_were_missed_are_named(stand_in):
    found = {"wsr": [4] * 4, "heat": [1.0, 9.0, 9.0, 1.0], "feasible": [True, False, False, True]}
    stand_in.results = lambda *_: found
    scenario = Scenario(system=Warm(), at_most={"antenna_power": 100.0})
    table = psagml.sweep(KEY, "max_heat", [2.0], [None], scenario=scenario, realizations=4)
    (row,) = table.rows
    assert (row["outage"], row["missed_max_heat"], row["missed_max_antenna_power"], row["heat"]) == (0.5, 2, 0, 1)
    assert "general at max_heat = 2 missed max_heat on 2 of 4 channels." in summaries.of_sweep(table).notes


def test_only_the_plain_wsr_takes_the_expected_one_for_its_value(stand_in):
    stand_in.results = lambda *_: {"wsr": [5] * 4, "expected_wsr": [4] * 4, "value": [3] * 4}
    table = run([Curve(), Curve(system="rsma"), Curve(objective="fair")], scenario=Scenario(csi_error=0.1))
    assert table.column("value")[:3] == [4, 3, 3]


def test_less_of_what_a_user_minimises_is_a_gain(stand_in, tmp_path):
    def power(metrics):
        return metrics["antenna_power"].max()

    stand_in.results = lambda name, _: {"wsr": [1] * 4, "value": [3 if name == "general" else 4] * 4}
    scenario = Scenario(objective=psagml.Minimize(power), min_rates=0.1)
    run(None, scenario=scenario, baseline="random-surface", out=tmp_path)
    table = psagml.load_sweep(tmp_path)
    assert table.column("gain_over_random-surface")[:2] == [0, 25]
    assert psagml.plot_sweep(table, Figure().add_subplot()).get_ylabel() == "Power"  # not the built-in one's name
