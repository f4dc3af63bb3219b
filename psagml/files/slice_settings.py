"""Slices under the plain names that flags, sweeps and tables give them, such as `subcarriers` and `held_out`."""

from collections.abc import Mapping

from psagml.aliases import PyTree
from psagml.errors import InputError
from psagml.model.slices import Fading, Slices, Slots, Subcarriers

SLICE_COUNTS = ("subcarriers", "fading_draws", "slots")  # each chooses a kind of slices
_COUNT_NEEDED = {"held_out": "fading_draws", "shared_precoder": "fading_draws", "slot_shares": "slots"}
SLICE_SETTINGS = (*SLICE_COUNTS, *_COUNT_NEEDED)


def flat_slices(slices: Slices | None) -> dict[str, PyTree]:
    """Return the settings that describe these slices, by name."""
    if isinstance(slices, Fading):
        shared = not slices.has_own_precoders
        return {"fading_draws": slices.draws, "held_out": slices.held_out, "shared_precoder": shared}
    if isinstance(slices, Slots):
        return {"slots": slices.count} | ({} if slices.shares is None else {"slot_shares": slices.shares})
    return {} if slices is None else {"subcarriers": slices.count}


def slices_from(settings: Mapping[str, PyTree], before: Slices | None = None) -> Slices | None:
    """Return the slices that the `SLICE_SETTINGS` among these settings describe.

    What they leave open is as in `before`, unless they choose another kind. Held-out draws that were as many as the
    designed ones stay so.
    """
    chosen = {name: settings[name] for name in SLICE_SETTINGS if name in settings}
    if not chosen:
        return before
    counts = [name for name in SLICE_COUNTS if name in chosen]
    if len(counts) > 1:
        raise InputError(f"a problem has one kind of slices, so {' and '.join(counts)} cannot be given together")
    kept = flat_slices(before)
    if counts and counts[0] not in kept:
        kept = {}
    if kept.get("held_out") == kept.get("fading_draws"):
        kept.pop("held_out", None)
    flat = kept | chosen
    for name, count in _COUNT_NEEDED.items():
        if name in flat and count not in flat:
            raise InputError(f"{name} has no effect without {count}")
    if "subcarriers" in flat:
        return Subcarriers(flat["subcarriers"])
    if "slots" in flat:
        shares = flat.get("slot_shares")
        return Slots(flat["slots"], (shares,) if isinstance(shares, int | float) else shares)
    is_shared = flat.get("shared_precoder", False)
    if is_shared not in (True, False):
        raise InputError(f"shared_precoder must be true or false, not {is_shared!r}")
    held_out: PyTree = flat.get("held_out", flat["fading_draws"])
    return Fading(flat["fading_draws"], held_out, "shared" if is_shared else "own")


def slice_flags(slices: Slices | None) -> list[str]:
    """Return the words that choose these slices on the command line."""
    words = []
    for name, value in flat_slices(slices).items():
        flag = "--" + name.replace("_", "-")
        if value is True:
            words.append(flag)
        elif value is not False:
            words += [flag, ",".join(map(str, value)) if isinstance(value, tuple) else str(value)]
    return words
