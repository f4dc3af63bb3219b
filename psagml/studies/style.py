"""One look for every plot: a column's width, labelled units, and series that differ even in grey."""

import contextlib
import re
import zlib
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

from psagml.model.bounds import split_flat
from psagml.model.objectives import OBJECTIVES, WSR, Objective

COLUMN_INCHES = 3.5  # the width of one column of an IEEE journal


class _Look(NamedTuple):
    """How one series is drawn, in Matplotlib's terms."""

    color: str
    marker: str | tuple[int, int, int]  # (n, 1, 0) is a star with n points
    linestyle: str


# Any two methods differ in marker, so colour is never needed to tell them apart.
_METHOD_LOOKS = {
    "random": _Look("#8c8c8c", "x", ":"),
    "random-surface": _Look("#555555", "4", "--"),
    "ao": _Look("#e69f00", "v", "--"),
    "ao-restarts": _Look("#8a5a00", "^", "-."),
    "refine-only": _Look("#cc79a7", "<", ":"),
    "pso": _Look("#56b4e9", "s", "--"),
    "pso-sgd": _Look("#7f7f00", "+", ":"),
    "pso-adam": _Look("#5d3a9b", "p", "-."),
    "psa-gml": _Look("#0072b2", "o", "-"),
    "psa-gml-plus": _Look("#c51b7d", (4, 1, 0), "-"),
    "psa-gml-main": _Look("#003f66", "h", "--"),
    "psa-gml-interference": _Look("#3d9bd1", "8", "-."),
    "wmmse": _Look("#009e73", "D", "-."),
    "structured-adam": _Look("#000000", ">", "--"),
    "structured": _Look("#d55e00", "*", "-"),
    "general": _Look("#a50f15", (6, 1, 0), "-"),
}
# In a study on systems, the scheme that is studied looks alike in every figure, and so do its rivals.
_STUDIED = _Look("#004c7a", "o", "-")
_RIVAL = _Look("#c77c00", "s", "--")
_SECOND_RIVAL = _Look("#117733", "^", "-.")
_BASELINE = _Look("#666666", "v", ":")
_CURVE_LOOKS = {
    **dict.fromkeys(("active", "rate splitting", "extra beams", "STAR-RIS", "sensing"), _STUDIED),
    **dict.fromkeys(("statistical", "whole band"), _STUDIED),
    **dict.fromkeys(("perfect knowledge", "each subcarrier"), _RIVAL),
    **dict.fromkeys(("random surface", "centre subcarrier"), _BASELINE),
    **dict.fromkeys(("passive", "NOMA", "data alone", "conventional", "WSR alone"), _RIVAL),
    **{"plain": _SECOND_RIVAL, "orthogonal": _BASELINE, "no surface": _BASELINE},
}
# For a series of any other name.
_OTHER_LOOKS = [
    _Look("#332288", "P", "-"),
    _Look("#117733", "X", "--"),
    _Look("#882255", "d", "-."),
    _Look("#44aa99", "1", ":"),
    _Look("#aa4499", "H", "-"),
    _Look("#999933", "2", "--"),
    _Look("#cc6677", "3", "-."),
    _Look("#444444", ".", ":"),
]
_AXIS_LABELS = {
    "wsr": "WSR (bit/s/Hz)",
    "expected_wsr": "Expected WSR (bit/s/Hz)",
    "sum_rate": "Sum rate (bit/s/Hz)",
    "wsr_spread": "Deviation over seeds (bit/s/Hz)",
    "ms_per_channel": "Time for each channel (ms)",
    "snr_db": "Transmit SNR (dB)",
    "elements": "Surface elements $N$",
    "antennas": "Base station antennas $N_t$",
    "users": "Users $K$",
    "users_t": "Transmission users $K_t$",
    "users_r": "Reflection users $K_r$",
    "bits": "Phase resolution (bits)",
    "csi_error": "Relative error variance $E$",
    "time_share": "Transmission side's share of the time",
    "min_rates": "Minimum rate (bit/s/Hz)",
    "rank": "User, from the weakest to the strongest",
    "rate": "Rate (bit/s/Hz)",
    "outage": "Outage share",
    "power_dbm": "Transmit power (dBm)",
    "user_antennas": "Antennas of each user",
    "rician_factor_db": "Rician factor (dB)",
    "taps": "Delay taps",
    "user_radius": "User radius (m)",
}
_UNIT_OF_SUFFIX = {"db": "dB", "dbm": "dBm", "deg": "degrees"}


def power_unit(channel: str | None) -> str:
    """Return the unit of power of a channel model. None stands for channels from a file or from a user's model."""
    if channel is None:
        return "unit of power"
    return "W" if channel == "rician" else "noise power"


def value_name(objective: Objective, channel: str | None) -> tuple[str, str]:
    """Return the name and the unit of an objective's value. A user's function has its own name and no unit."""
    if objective.unit == "{power}":
        return objective.label, unit_of("power", channel)
    return objective.label, objective.unit.format(power=power_unit(channel))


def objective_in(row: Mapping[str, object]) -> Objective:
    """Return the objective of a table's row. For a user's own objective, only the result's name is meaningful."""
    name = str(row.get("objective", WSR.name))
    has_unit = "unit" not in row or bool(row["unit"])  # a user's function may bear a built-in objective's name
    if name in OBJECTIVES and has_unit:
        return OBJECTIVES[name]
    return Objective(name, name, "", WSR.formula)


def unit_of(name: str, channel: str | None) -> str:
    """Return the unit of a metric, a bound or a system's field, as far as the last word of its name tells."""
    last_word = name.rpartition("_")[2]
    if last_word == "power":
        unit = power_unit(channel)
        return unit if unit == "W" else f"× {unit}"
    return WSR.unit if last_word in ("rate", "rates") else ""


def with_unit(name: str, unit: str) -> str:
    return f"{name} ({unit})" if unit else name


def printable(text: str) -> str:
    """Return valid mathtext as it is, and any other text with its dollar signs made literal."""
    from matplotlib.cbook import is_math_text
    from matplotlib.mathtext import MathTextParser

    try:
        for line in filter(is_math_text, text.split("\n")):
            MathTextParser("path").parse(line)
    except ValueError:
        return re.sub(r"(?<!\\)\$", r"\\$", text)
    return text


def label(column: str, channel: str | None = None) -> str:
    """Return the text of an axis for a table's column, with its unit."""
    if column.startswith("gain_over_"):
        return printable(f"Gain over {column.removeprefix('gain_over_')} (%)")
    *words, last = column.replace(".", "_").split("_")
    bound = split_flat(column)
    if bound:
        words[0] = "upper bound on" if bound[0] == "at_most" else "lower bound on"  # in place of "max" or "min"
    if last in _UNIT_OF_SUFFIX:
        text = f"{' '.join(words)} ({_UNIT_OF_SUFFIX[last]})"
    else:
        text = with_unit(" ".join([*words, last]), "m" if "position" in column else unit_of(column, channel))
    return _AXIS_LABELS.get(column, printable(text[:1].upper() + text[1:]))


def looks(names: Iterable[str]) -> dict[str, dict[str, Any]]:
    """Return the keywords of Matplotlib's `plot` for each series, by its name.

    A name that has no look of its own gets one from its hash. So it looks the same in every plot, unless an earlier
    series has taken that look.
    """
    chosen: dict[str, _Look] = {}
    for name in names:
        if name in _METHOD_LOOKS:
            chosen[name] = _METHOD_LOOKS[name]
            continue
        first = zlib.crc32(name.encode()) % len(_OTHER_LOOKS)
        preferred = [_CURVE_LOOKS[name]] if name in _CURVE_LOOKS else []
        candidates = [*preferred, *_OTHER_LOOKS[first:], *_OTHER_LOOKS[:first], *_METHOD_LOOKS.values()]
        free = [look for look in candidates if look not in chosen.values()]
        chosen[name] = free[0] if free else _OTHER_LOOKS[first]
    return {
        name: {"color": color, "marker": marker, "linestyle": dashes, "markerfacecolor": "none", "label": name}
        for name, (color, marker, dashes) in chosen.items()
    }


def for_print() -> contextlib.AbstractContextManager[None]:
    """Return a context in which figures are one column of a journal wide."""
    import matplotlib

    return matplotlib.rc_context(
        {
            "figure.figsize": (COLUMN_INCHES, 3.1),
            "font.size": 8,
            "axes.titlesize": 8,
            "lines.linewidth": 1.0,
            "lines.markersize": 4.5,
            "lines.markeredgewidth": 0.8,
            "savefig.dpi": 300,
            "pdf.fonttype": 42,  # publishers refuse Type 3 fonts
        }
    )
