"""A user's program for the release of format 3: the names, arguments and flags it added. Run it in an empty folder.

It stands for what users have written, so it is never changed to suit the package.
"""

import contextlib
import dataclasses
import inspect
import io
import warnings

import jax
import jax.numpy as jnp
import matplotlib
import numpy as np
import optax

import psagml
import psagml.forms
from psagml.systems import active, extra_beams, noma, oma, rsma, secrecy, typical

psagml.configure_jax()
matplotlib.use("Agg")
warnings.simplefilter("ignore")
jax.config.update("jax_disable_most_optimizations", True)
key, quick = jax.random.key(0), psagml.General(starts=1, steps=5, rule=None)

# The built-in systems, under both of their paths.
assert (active.Active, extra_beams.ExtraBeams, noma.Noma) == (psagml.Active, psagml.ExtraBeams, psagml.Noma)
assert (oma.Oma, rsma.RateSplitting, secrecy.Secrecy) == (psagml.Oma, psagml.RateSplitting, psagml.Secrecy)
assert isinstance(typical.CASES["noma"], psagml.Scenario)
assert psagml.Noma(groups=[0, 0], order=[1, 0], pairing=None).name == "noma"
assert psagml.Noma(groups="strong-weak").pairing == "strong-weak"
assert (psagml.ExtraBeams(beams=2).beams, psagml.Secrecy(eavesdroppers=[0]).eavesdroppers) == (2, (0,))
assert psagml.Oma.gives_slots and psagml.RateSplitting.optional and "noma" in psagml.Oma.excludes

# Scenarios and problems, whose new arguments follow the old ones. The same seed draws the same listeners.
small = psagml.Scenario(elements=4, antennas=2, users_t=1, users_r=1)
added = dict(system="secrecy", at_most={"antenna_power": 0.6}, at_least={"received_power": 1e-16})
added |= dict(listeners_t=1, listeners_r=1, listeners_t_position=(56.0, 9.0, 1.5))
added |= dict(listeners_r_position=(44.0, 9.0, 1.5), listener_angles=None)
assert list(inspect.signature(psagml.Scenario).parameters)[35:43] == list(added)
watched = psagml.sample_many(key, dataclasses.replace(small, channel="rician", direct_link=True, **added), 3)
aimed = psagml.sample(key, dataclasses.replace(small, channel="rician", listeners_r=1, listener_angles=(20.0,)))
corners = [complex(rows.ravel()[-1]) for rows in (watched.L_t, watched.L_r, watched.L_d, aimed.L_r)]
np.testing.assert_allclose(
    corners,
    [0.00020506 + 0.0016175j, -0.0022523 - 9.3015e-05j, 1.7536e-05 - 1.6409e-05j, -0.0032854 - 0.00026958j],
    1e-3,
)
fields = ["system", "at_most", "at_least", "L_t", "L_r", "L_d", "listener_reflects"]
assert list(inspect.signature(psagml.Problem).parameters)[16:23] == fields
assert list(inspect.signature(psagml.Solution).parameters)[12:14] == ["variables", "metrics"]
assert (watched.listeners, watched.listeners_t, watched.system.name) == (2, 1, "secrecy")
assert psagml.Problem(H_d=watched.H_d[0]).surface.mode == "none"

found = psagml.solve_many(key, watched, quick)
assert found.metrics["leakage"].shape == (3, 2) and found.metrics["received_power"].shape == (3, 2)
assert (found.metrics["antenna_power"][found.feasible] < 0.601).all()

problem = psagml.sample(key, small)
amplified = dataclasses.replace(problem, system=psagml.Active(surface_noise_power=0.1), at_most={"gain": 4.0})
assert (
    psagml.solve(key, amplified, psagml.General(starts=1, steps=5, rule=optax.adam(0.1))).metrics["gain"].max() < 4.01
)


# A system of one's own, with every hook and every kind of variable.
@dataclasses.dataclass(frozen=True)
class Angle(psagml.Space):
    shape: tuple = (1,)

    def value(self, coordinates):
        return jnp.pi * coordinates.reshape(self.shape)

    def coordinates(self, value):
        return value.ravel() / jnp.pi


class Harvesting(psagml.System):
    name = "harvesting"
    stage = 5
    excludes = ("oma",)
    optional = False
    efficiency: float = psagml.array("K", kind=float, default=0.5)
    label: str = "mine"

    def check(self, problem):
        if problem.user_antennas > 1:
            raise psagml.InputError("harvesting needs users of one antenna")

    def variables(self, problem):
        return {
            "split": psagml.Interval(shape=(problem.users,), lower=0.1, upper=0.9),
            "shares": psagml.Simplex(count=problem.users, total=1.0),
            "W_energy": psagml.Beams(count=1, cancelled=False),
            "angle": Angle(),
        }

    def metrics(self, problem, design):
        rows = psagml.composite_channel(problem, design.v_t, design.v_r)
        received = (jnp.abs(rows @ design.beams) ** 2).sum(1)
        harvested = self.efficiency * (1 - design.variables["split"]) * received
        return {"harvested": harvested, "noise": problem.noise_power / design.variables["split"]}

    def decode(self, problem, design, heard, rates):
        return {
            "least_signal": design.least(jnp.diagonal(heard.signals) / heard.floor),
            "rates": design.positive(rates),
        }


assert psagml.Gain(typical=jnp.ones(4), most=2.0).shape == (4,)
assert psagml.Order(jnp.ones(2), jnp.zeros(2, int), None).shape == (2,)
goal = psagml.Maximize(lambda metrics: metrics["harvested"].sum())
own = dataclasses.replace(problem, system=Harvesting(efficiency=0.7), objective=goal, at_least={"rates": 0.01})
best = psagml.solve(key, own, quick)
assert best.variables.keys() == {"split", "shares", "W_energy", "angle"}
scored = psagml.evaluate(own, best.W, best.v_t, best.v_r, variables=best.variables)
np.testing.assert_allclose(scored.value, best.metrics["harvested"].sum(), 1e-3)
least = dataclasses.replace(own, system="harvesting", objective=psagml.Minimize(function=lambda m: m["transmit_power"]))
np.testing.assert_allclose(psagml.evaluate(least, *best.parts).value, best.transmit_power, 1e-3)

# The two forms of a program.
with psagml.forms.program_form("accelerator"):
    assert psagml.forms.side_by_side()
with psagml.forms.program_form(name="cpu"):
    assert not psagml.forms.side_by_side()

# Curves of systems, and files.
curves = {"plain": psagml.Curve("random"), "slots": psagml.Curve(quick, system="oma")}
table = psagml.sweep(key, "snr_db", [0.0, 10.0], curves, scenario=small, realizations=2)
assert len(table.rows) == 4
psagml.save_channels("watched.mat", watched)
psagml.save_result("found.mat", found, watched)
np.testing.assert_allclose(psagml.load_result("found.mat").metrics["leakage"], found.metrics["leakage"])
loaded = psagml.load_channels(
    "watched.mat", system="secrecy", at_most={"antenna_power": 0.7}, at_least={"received_power": 0.0}
)
assert (loaded.listeners, float(loaded.at_most["antenna_power"])) == (2, 0.7)
assert psagml.load_method("psa-gml-plus-systems").name == "psa-gml-plus"


def run(command, status=0):
    from psagml.cli.main import main

    with contextlib.redirect_stdout(io.StringIO()) as printed:
        assert main(command.split()) == status, command
    return printed.getvalue()


SMALL, QUICK = "--elements 4 --antennas 2 --users-t 1 --users-r 1 --realizations 3", "--starts 1 --steps 5"
LISTENERS = "--channel rician --listeners-t 1 --listeners-r 1 --listeners-t-position 56 9 1.5"
LISTENERS += " --listeners-r-position 44 9 1.5 --listener-angles 10 -20"
run(f"channels {SMALL} {LISTENERS} --at-most antenna_power=0.6,0.7 --at-least received_power=1e-16 --out aimed.npz")
assert "beams 2" in run(f"solve aimed.npz --system extra-beams --set beams=2 --objective sensing {QUICK} --out r.npz")
run("evaluate aimed.npz r.npz --objective harvest --rename design.W_extra=W_extra --at-most antenna_power=1e-9", 1)
run("evaluate watched.mat found.mat --system secrecy --set eavesdroppers=0 --at-most antenna_power=1e-9", status=1)
run(f"solve {SMALL} --set beams=2", status=2)
assert "system=oma" in run(f"compare {SMALL} --methods general {QUICK} --curves system=plain system=oma")
run(f"sweep {SMALL} --methods general {QUICK} --over max-antenna-power --values 3 6 --out bounded")
