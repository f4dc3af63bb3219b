"""Slices: the subcarriers, fading draws or time slots of one problem.

Each slice has its own channels and its own precoder, and a metric is the mean over the slices. The three kinds differ
in what the slices have in common. `physics/slices.py` takes a problem apart into them.
"""

import dataclasses
from typing import ClassVar

import numpy as np

from psagml.errors import InputError, as_python_scalar, is_concrete, require_choice, require_count
from psagml.model.bounds import TOLERANCE
from psagml.model.surfaces import FREE

MAX_SLICES = 4096  # more than any band has subcarriers, so a larger count is a slip
EACH = "each_"  # before a metric's name, this asks for every slice's value in place of their mean
SLOT_SHARES = "slot_shares"  # the variable that holds each time slot's share of the time
PRECODERS = ("own", "shared")


class Slices:
    """What the kinds of slices have in common.

    Attributes:
        count: The number of slices.
        noun: What messages call the slices.
        has_own_surfaces: Whether each slice has coefficients of its own.
        pools_power: Whether the budget bounds the mean power over the slices, and not each slice's.
    """

    count: int
    noun: ClassVar[str]
    has_own_surfaces: ClassVar[bool] = False
    pools_power: ClassVar[bool] = False

    @property
    def has_own_precoders(self) -> bool:
        """Whether each slice has a precoder of its own."""
        return True

    @property
    def first_scored(self) -> int:
        """The index of the first slice that counts in the means. Those before it are only designed on."""
        return 0

    @property
    def first_number(self) -> int:
        """The number that hooks see as `design.slice` in the first slice. It is 0 except in `SomeDraws`."""
        return 0


@dataclasses.dataclass(frozen=True)
class Subcarriers(Slices):
    """A band of subcarriers under one surface. Each has its own precoder, and `power` bounds their mean power.

    Attributes:
        count: The number of subcarriers.

    Example:
        >>> import jax, psagml
        >>> scenario = psagml.Scenario(elements=8, antennas=2, slices=psagml.Subcarriers(16), taps=4)
        >>> psagml.sample(jax.random.key(0), scenario).G.shape
        (16, 8, 2)
    """

    count: int
    noun = "subcarriers"
    pools_power = True

    def __post_init__(self) -> None:
        vars(self).update(count=as_python_scalar(self.count))
        require_count("the number of subcarriers", self.count, 1, MAX_SLICES)


@dataclasses.dataclass(frozen=True)
class Fading(Slices):
    """Draws of a fading channel under one surface, which is thus designed for the channel's statistics.

    The surface is chosen on the first `draws` alone. The metrics and `value` are those of the held-out draws after
    them, which the surface has not been fitted to. `power` bounds each draw.

    Attributes:
        draws: The number of draws on which the surface is designed.
        held_out: The number of further draws on which it is scored; as many as `draws` if not given. With 0, the
            designed draws are scored.
        precoder: "own" gives each draw its own precoder, and "shared" gives all one, chosen with the surface.
    """

    draws: int
    held_out: int = None  # type: ignore[assignment]
    precoder: str = "own"
    noun = "fading draws"

    def __post_init__(self) -> None:
        held_out = self.draws if self.held_out is None else self.held_out
        vars(self).update(draws=as_python_scalar(self.draws), held_out=as_python_scalar(held_out))
        require_count("the number of fading draws", self.draws, 1, MAX_SLICES)
        require_count("held_out", self.held_out, 0, MAX_SLICES)
        require_choice("precoder", self.precoder, PRECODERS)

    @property
    def count(self) -> int:  # type: ignore[override]
        return self.draws + self.held_out

    @property
    def has_own_precoders(self) -> bool:
        return self.precoder == "own"

    @property
    def first_scored(self) -> int:
        return self.draws if self.held_out else 0


@dataclasses.dataclass(frozen=True)
class SomeDraws(Fading):
    """Only the designed draws, or only the held-out ones. `first` is the number of the first among all the draws."""

    first: int = 0

    @property
    def first_number(self) -> int:
        return self.first


@dataclasses.dataclass(frozen=True)
class Slots(Slices):
    """Time slots, each with its own surface and precoder. `power` bounds each slot.

    Attributes:
        count: The number of slots.
        shares: Each slot's share of the time, or "free" to have them optimised. They are equal if not given. The
            variable `slot_shares` holds them. If they sum to less than 1, nothing is sent in the rest of the time.
    """

    count: int
    shares: tuple[float, ...] | str | None = None
    noun = "time slots"
    has_own_surfaces = True

    def __post_init__(self) -> None:
        vars(self).update(count=as_python_scalar(self.count))
        require_count("the number of time slots", self.count, 1, MAX_SLICES)
        if isinstance(self.shares, str):
            require_choice("shares of the time slots, unless they are numbers:", self.shares, [FREE])
        elif self.shares is not None:
            vars(self).update(shares=_checked_shares(self.shares, self.count))


def _checked_shares(given: object, count: int) -> tuple[float, ...]:
    if not is_concrete(given):
        raise InputError(f'the shares of the time slots cannot be traced; use shares="{FREE}", and fix {SLOT_SHARES}')
    shares = np.asarray(given)
    if shares.dtype.kind not in "iuf" or shares.shape != (count,):
        raise InputError(f"shares needs one number for each of the {count} time slots, not {given!r}")
    if not np.all(shares >= 0):
        raise InputError(f"the shares of the time slots must not be negative or NaN, but are {shares.tolist()}")
    if not 0 < shares.sum() <= 1 + TOLERANCE:
        raise InputError(
            f"the shares of the time slots sum to {shares.sum():g}, but must sum to more than 0 and at most 1"
        )
    return tuple(shares.astype(float).tolist())


KINDS: dict[str, type[Slices]] = {"subcarriers": Subcarriers, "fading": Fading, "slots": Slots}


def check_slices(slices: object) -> None:
    """Raise `InputError` unless this is None or one of the kinds of slices."""
    if slices is not None and not isinstance(slices, tuple(KINDS.values())):
        raise InputError(f"slices must be a psagml.Subcarriers, Fading or Slots, not {slices!r}")


def as_record(slices: Slices) -> dict[str, object]:
    """The slices as plain data, for files and fingerprints."""
    kind = next(name for name, kind in KINDS.items() if isinstance(slices, kind))
    return {"kind": kind, **vars(slices)}


def from_record(record: object) -> Slices:
    """The slices that `as_record` wrote as this plain data."""
    try:
        settings = dict(record)  # type: ignore[call-overload]
        return KINDS[settings.pop("kind")](**settings)
    except (TypeError, KeyError, ValueError) as error:
        raise InputError(f"the record's slices are damaged: {record!r}") from error
