"""From the point that the search found to its downlink precoder."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Complex, Float

from psagml.methods.dual_uplink import powers, uplink
from psagml.methods.dual_uplink.powers import OperatingPoint, PowerState
from psagml.methods.dual_uplink.search import Candidate
from psagml.methods.dual_uplink.tuning import TUNING
from psagml.methods.dual_uplink.uplink import Paths
from psagml.model.objectives import objective_of


def _meeting_targets(paths: Paths, gains: Float[Array, "S S"], first: PowerState) -> Float[Array, " S"]:
    """The log powers that meet the rate targets through fixed beams of these gains."""

    def settle(count: Array, state: PowerState) -> PowerState:
        uplink_powers = jnp.exp(state.log_powers)
        through_beams = uplink.uplink_through_beams(gains, uplink_powers)
        whole_budget = jnp.ones_like(uplink_powers)
        operating = OperatingPoint.of(paths.link, paths.served, through_beams, uplink_powers, whole_budget)
        assessment = powers.assess(operating, state.rate_weights)
        # Streams that no target binds move only in the first half, so that Newton's method can settle the others.
        moves = jnp.where(count < TUNING.settling_steps // 2, jnp.clip(assessment.power_steps, -1, 1) / 3, 0)
        return powers.next_state(operating, assessment, state, moves)

    return jax.lax.fori_loop(0, TUNING.settling_steps, settle, first).log_powers


def precoder(paths: Paths, A: Float[Array, "R packed"], found: Candidate) -> Complex[Array, "Nt S"]:
    """W at unit power for the packed channel A. The powers settle on its own beams, so that targets hold exactly."""
    link, log_powers = paths.link, found.point["log_powers"]
    rows = uplink.stream_rows(link, found.point.get("combiners"), A)
    mmse = uplink.mmse_uplink(link, uplink.gains_of(link, rows), jnp.exp(log_powers))
    beams = uplink.beam_directions(mmse, rows)
    gains = uplink.beam_gains(link, rows, beams)
    if objective_of(link).spends_all:
        log_powers -= jnp.log(uplink.slot_sum(link, jnp.exp(log_powers)))
    if powers.has_targets(link):
        log_powers = _meeting_targets(paths, gains, PowerState(log_powers, found.rate_weights))
    return uplink.dual_precoder(link, beams, gains, jnp.exp(log_powers))
