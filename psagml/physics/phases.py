"""One convention for the phases that no metric depends on, so that equal designs have equal numbers.

A search leaves those phases wherever its random start put them, and a network cannot be fitted to such labels. The
convention is the same for every group of numbers that can be turned together: its reference entry is real and positive.
The reference is the first entry that has at least a tenth of the magnitude of the group's largest.
"""

import dataclasses

import numpy as np
from jaxtyping import Bool, Complex, Int

from psagml.model import fields
from psagml.model.design import Design
from psagml.model.modes import BUILT_IN_MODES
from psagml.model.problem import Problem
from psagml.physics.channel import users_of
from psagml.physics.shapes import infer_shapes
from psagml.physics.slots import SLOT_COEFFICIENTS

_REFERENCE_SHARE = 0.1  # of the largest magnitude. A fainter entry's phase differs too much from search to search
# A sign is chosen so that the reference lies within 90° of this phase, in radians. No phase of a grid is exactly 90°
# from it, so rounding cannot flip the sign.
_SIGN_DIRECTION = 1.0


def _reference_phasors(values: Complex[np.ndarray, " n"], groups: Int[np.ndarray, " n"]) -> Complex[np.ndarray, " n"]:
    """For each entry, exp(j angle) of its group's reference entry. `groups` numbers the groups from 0 to n - 1."""
    magnitudes, count = np.abs(values), len(values)
    largest = np.zeros(count)
    np.maximum.at(largest, groups, magnitudes)
    candidates = np.flatnonzero(magnitudes >= _REFERENCE_SHARE * largest[groups])
    first = np.full(count, count)
    np.minimum.at(first, groups[candidates], candidates)
    return np.exp(1j * np.angle(values[first[groups]]))


def _shaped_like(values: np.ndarray, original: np.ndarray) -> np.ndarray:
    """The values in the original's shape and precision. A zero is +0, since the angle of -0 is π."""
    values = values.reshape(original.shape).astype(np.result_type(original, np.complex64))
    return np.where(values == 0, 0, values)


def _standard_beams(beams: Complex[np.ndarray, "*batch Nt columns"]) -> Complex[np.ndarray, "*batch Nt columns"]:
    """Beams that count only through B Bᴴ, made orthogonal, with the strongest first and each in the convention."""
    beams = beams.astype(complex)
    if beams.shape[-1] > 1:
        _, eigenvectors = np.linalg.eigh(beams.conj().mT @ beams)
        beams = beams @ eigenvectors[..., ::-1]
    magnitudes = np.abs(beams)
    is_candidate = magnitudes >= _REFERENCE_SHARE * magnitudes.max(axis=-2, keepdims=True)
    references = np.take_along_axis(beams, is_candidate.argmax(axis=-2, keepdims=True), axis=-2)
    return beams * np.exp(-1j * np.angle(references))


def _with_standard_beams(problems: Problem, designs: Design) -> Design:
    """The designs with W and every further beam in the convention."""
    by_user = designs.W.reshape(len(designs.W), problems.antennas, problems.users, -1).swapaxes(1, 2)
    W = _shaped_like(_standard_beams(by_user).swapaxes(1, 2), designs.W)
    further = {}
    leading_axes = 2 if problems.in_slots else 1  # realizations, and any slots
    for name in infer_shapes(problems).beams:
        beams = np.asarray(designs.variables[name])
        as_matrices = beams.reshape(*beams.shape[:leading_axes], problems.antennas, -1)
        further[name] = _shaped_like(_standard_beams(as_matrices), beams)
    return dataclasses.replace(designs, W=W).with_variables(further)


def _receivers(problems: Problem) -> tuple[Bool[np.ndarray, "B rows N"], Bool[np.ndarray, "B rows"]]:
    """Which elements reach each receiver by reflection, and whether it has a direct link. Listeners come last."""
    count, elements = fields.realizations(problems), problems.elements
    listeners_reflect = problems.listener_reflects
    if listeners_reflect is None:
        listeners_reflect = (np.arange(problems.listeners) >= problems.listeners_t)[:, None]
    kinds = [(problems.rows, users_of(problems, np).reflects, problems.H_d)]
    if problems.L_t is not None or problems.L_r is not None:  # other listeners hear nothing of the surface
        kinds.append((problems.listeners, listeners_reflect, problems.L_d))
    reflects, has_direct_link = [], []
    for rows, sides, direct in kinds:
        reflects.append(np.broadcast_to(np.asarray(sides, bool), (count, rows, elements)))
        has_direct_link.append(np.broadcast_to(False if direct is None else np.any(direct, axis=-1), (count, rows)))
    return np.concatenate(reflects, axis=1), np.concatenate(has_direct_link, axis=1)


def _free_turns(
    v: Complex[np.ndarray, " n"],
    groups: Int[np.ndarray, " n"],
    heard: Bool[np.ndarray, "rows n"],
    has_direct_link: Bool[np.ndarray, " rows"],
) -> Complex[np.ndarray, " n"]:
    """The phasor that can be taken out of each coefficient, which is 1 where its phase matters.

    The coefficients that one receiver hears can only turn together, and not at all if it also has a direct link.

    Args:
        groups: Coefficients with the same number must turn together for the hardware's sake.
        heard: Whether each receiver hears each coefficient.
    """
    for of_receiver in heard:
        if of_receiver.any():
            joined = groups[of_receiver]
            groups = np.where(np.isin(groups, joined), joined.min(), groups)
    is_held = np.isin(groups, groups[heard[has_direct_link].any(axis=0)])
    return np.where(is_held, 1, _reference_phasors(v, groups))


def _standard_surface(
    v: Complex[np.ndarray, "2 N"],
    reflects: Bool[np.ndarray, "rows N"],
    has_direct_link: Bool[np.ndarray, " rows"],
    is_coupled: bool,
) -> Complex[np.ndarray, "2 N"]:
    """One surface in the convention. Each turn is by a coefficient's own phase or by π, so it keeps a phase grid."""
    flat, elements = v.astype(complex).ravel(), v.shape[1]
    heard = np.concatenate([~reflects, reflects], axis=1) & (flat != 0)
    each_alone = np.arange(2 * elements)
    if not is_coupled:
        return _shaped_like(flat / _free_turns(flat, each_alone, heard, has_direct_link), v)
    # An element's two phases must stay 90° apart. So they turn together, and only their signs can change apart.
    flat = flat / _free_turns(flat, each_alone % elements, heard, has_direct_link)
    references = _free_turns(flat, each_alone, heard, has_direct_link)
    return _shaped_like(np.where(np.cos(np.angle(references) - _SIGN_DIRECTION) < 0, -flat, flat), v)


def _with_standard_surfaces(problems: Problem, designs: Design) -> Design:
    """The designs with v_t and v_r in the convention, in each realization and, under `oma`, each user's slot."""
    reflects, has_direct_link = _receivers(problems)
    user_of_row = np.arange(reflects.shape[1]) // problems.user_antennas
    is_listener = np.arange(reflects.shape[1]) >= problems.rows
    if problems.in_slots:
        v = np.stack([designs.variables[name] for name in SLOT_COEFFICIENTS], axis=2)
        rows_in_slot = [(user_of_row == user) | is_listener for user in range(problems.users)]
    else:
        v = np.stack([designs.v_t, designs.v_r], axis=1)[:, None]
        rows_in_slot = [np.ones(len(user_of_row), bool)]

    v = v.astype(np.result_type(v, np.complex64))  # (B, slots, 2, N)
    is_coupled = problems.surface.mode == "coupled"
    for index, slot in np.ndindex(v.shape[:2]):
        rows = rows_in_slot[slot]
        v[index, slot] = _standard_surface(
            v[index, slot], reflects[index, rows], has_direct_link[index, rows], is_coupled
        )
    designs = dataclasses.replace(designs, v_t=v[:, 0, 0], v_r=v[:, 0, 1])
    if problems.in_slots:
        return designs.with_variables(dict(zip(SLOT_COEFFICIENTS, (v[:, :, 0], v[:, :, 1]), strict=True)))
    return designs


def kept_phases_warning(problems: Problem) -> str | None:
    """A warning about the phases that `with_standard_phases` keeps, since a user's code could see them, or None."""
    own = [system.name for system in problems.systems if not system.is_built_in()]
    if own:
        return f"all phases stay as the search left them, since the system {own[0]} could depend on any of them"
    if problems.surface.mode not in BUILT_IN_MODES:
        mode = problems.surface.mode
        return f"the surface's phases stay as the search left them, since the mode {mode} could depend on them"
    return None


def with_standard_phases(problems: Problem, designs: Design) -> Design:
    """Designs with the same metrics, in which every phase that does not matter follows the convention.

    - Each beam, of a user or a further one, is a group. The streams of one user, and the columns of one `Beams`
      variable, are first made orthogonal and sorted by falling power.
    - Each side of the surface is a group, in each time slot. The two are one group if a receiver hears both, through
      `reflects`. A group stays as it is if one of its receivers has a direct link.
    - Under `coupled` the sides turn together, and each then gets the sign that brings its reference nearest to 1 rad.
    - A coefficient that nobody hears is a group of its own, and a coefficient of 0 has the phase 0.

    Args:
        problems: A checked batch in NumPy, with a leading axis of realizations on every array.
        designs: Their designs, likewise.
    """
    if not all(system.is_built_in() for system in problems.systems):
        return designs
    designs = _with_standard_beams(problems, designs)
    return _with_standard_surfaces(problems, designs) if problems.surface.mode in BUILT_IN_MODES else designs
