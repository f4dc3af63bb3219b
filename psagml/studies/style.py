"""One look for every plot: a column's width, labelled units, and series that differ even in grey."""

import contextlib
import re
import zlib
from collections.abc import Iterable, Mapping
from typing import Any

from psagml.model.bounds import split_flat
from psagml.model.objectives import OBJECTIVES, WSR, Objective

COLUMN_INCHES = 3.5
# Colour, marker and dashes. Any two differ in marker, so colour is never needed to tell them apart.
_METHODS: dict[str, tuple[str, Any, str]] = {
    "random": ("#8c8c8c", "x", ":"),
    "random-surface": ("#555555", "4", "--"),
    "ao": ("#e69f00", "v", "--"),
    "ao-restarts": ("#8a5a00", "^", "-."),
    "refine-only": ("#cc79a7", "<", ":"),
    "pso": ("#56b4e9", "s", "--"),
    "pso-sgd": ("#7f7f00", "+", ":"),
    "pso-adam": ("#5d3a9b", "p", "-."),
    "psa-gml": ("#0072b2", "o", "-"),
    "psa-gml-plus": ("#c51b7d", (4, 1, 0), "-"),
    "psa-gml-main": ("#003f66", "h", "--"),
    "psa-gml-interference": ("#3d9bd1", "8", "-."),
    "wmmse": ("#009e73", "D", "-."),
    "structured-adam": ("#000000", ">", "--"),
    "structured": ("#d55e00", "*", "-"),
    "general": ("#a50f15", (6, 1, 0), "-"),
}
_LEADING, _SECOND, _THIRD, _LAST = (
    ("#004c7a", "o", "-"),
    ("#c77c00", "s", "--"),
    ("#117733", "^", "-."),
    ("#666666", "v", ":"),
)
# The first choice for the curves of the studies on systems.
_CURVES = {
    **dict.fromkeys(("active", "rate splitting", "extra beams", "STAR-RIS", "sensing"), _LEADING),
    **dict.fromkeys(("passive", "NOMA", "data alone", "conventional", "WSR alone"), _SECOND),
    **{"plain": _THIRD, "orthogonal": _LAST, "no surface": _LAST},
}
_OTHERS = [
    ("#332288", "P", "-"),
    ("#117733", "X", "--"),
    ("#882255", "d", "-."),
    ("#44aa99", "1", ":"),
    ("#aa4499", "H", "-"),
    ("#999933", "2", "--"),
    ("#cc6677", "3", "-."),
    ("#444444", ".", ":"),
]
_LABELS = {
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
    "user_radius": "User radius (m)",
}
_UNITS = {"db": "dB", "dbm": "dBm", "deg": "degrees"}


def power_unit(channel: str | None) -> str:
    """Return the unit of power of a channel model. Other channels have whatever unit their `power` is in."""
    return "unit of power" if channel is None else "W" if channel == "rician" else "noise power"


def value_name(objective: Objective, channel: str | None) -> tuple[str, str]:
    """Return the name and the unit of an objective's value. A user's function has its own name and no unit."""
    if objective.unit == "{power}":
        return objective.label, unit_of("power", channel)
    return objective.label, objective.unit.format(power=power_unit(channel))


def objective_in(row: Mapping[str, Any]) -> Objective:
    """Return the objective of a table's row. Of a user's own, which has no unit, only the name is known."""
    name = str(row.get("objective", WSR.name))
    return OBJECTIVES[name] if name in OBJECTIVES and row.get("unit", True) else Objective(name, name, "", WSR.formula)


def unit_of(name: str, channel: str | None) -> str:
    """Return the unit of a metric, a bound or a system's field, as far as the last word of its name tells."""
    last, unit = name.rpartition("_")[2], power_unit(channel)
    return {"power": unit if unit == "W" else f"× {unit}", "rate": WSR.unit, "rates": WSR.unit}.get(last, "")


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
        words[0] = f"{'upper' if bound[0] == 'at_most' else 'lower'} bound on"
    if last in _UNITS:
        text = f"{' '.join(words)} ({_UNITS[last]})"
    else:
        text = with_unit(" ".join([*words, last]), "m" if "position" in column else unit_of(column, channel))
    return _LABELS.get(column, printable(text[:1].upper() + text[1:]))


def looks(names: Iterable[str]) -> dict[str, dict[str, Any]]:
    """Return line properties for each series. An unknown name keeps its look from plot to plot, unless two collide."""
    chosen: dict[str, tuple[str, str, str]] = {}
    for name in names:
        if name in _METHODS:
            chosen[name] = _METHODS[name]
            continue
        first = zlib.crc32(name.encode()) % len(_OTHERS)
        preferred = [_CURVES[name]] if name in _CURVES else []
        candidates = [*preferred, *_OTHERS[first:], *_OTHERS[:first], *_METHODS.values()]
        free = [look for look in candidates if look not in chosen.values()]
        chosen[name] = free[0] if free else _OTHERS[first]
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
