"""One look for every plot: a column's width, labelled units, and series that differ even in grey."""

import contextlib
import itertools
import zlib
from collections.abc import Iterable
from typing import Any

COLUMN_INCHES = 3.5
# Colour, marker and dashes. Any two differ in marker, so colour is never needed to tell them apart.
_METHODS = {
    "random": ("#8c8c8c", "x", ":"),
    "ao": ("#e69f00", "v", "--"),
    "ao-restarts": ("#8a5a00", "^", "-."),
    "refine-only": ("#cc79a7", "<", ":"),
    "pso": ("#56b4e9", "s", "--"),
    "pso-sgd": ("#7f7f00", "+", ":"),
    "pso-adam": ("#5d3a9b", "p", "-."),
    "psa-gml": ("#0072b2", "o", "-"),
    "psa-gml-main": ("#003f66", "h", "--"),
    "psa-gml-interference": ("#3d9bd1", "8", "-."),
    "wmmse": ("#009e73", "D", "-."),
    "structured-adam": ("#000000", ">", "--"),
    "structured": ("#d55e00", "*", "-"),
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
    "user_radius": "User radius (m)",
}
_UNITS = {"db": "dB", "dbm": "dBm", "deg": "degrees"}


def label(column: str) -> str:
    if column.startswith("gain_over_"):
        return f"Gain over {column.removeprefix('gain_over_')} (%)"
    *words, last = column.replace(".", "_").split("_")
    if last in _UNITS:
        text = f"{' '.join(words)} ({_UNITS[last]})"
    else:
        text = " ".join([*words, last]) + " (m)" * ("position" in column)
    return _LABELS.get(column, text[0].upper() + text[1:])


def looks(names: Iterable[str]) -> dict[str, dict[str, Any]]:
    """Line properties for each series. An unknown name keeps its look from plot to plot, unless two collide."""
    chosen: dict[str, tuple[str, str, str]] = {}
    for name in names:
        first = zlib.crc32(name.encode()) % len(_OTHERS)
        spare = itertools.chain(_OTHERS[first:], _OTHERS[:first], _METHODS.values())
        chosen[name] = _METHODS.get(name) or next(
            (look for look in spare if look not in chosen.values()), _OTHERS[first]
        )
    return {
        name: {"color": color, "marker": marker, "linestyle": dashes, "markerfacecolor": "none", "label": name}
        for name, (color, marker, dashes) in chosen.items()
    }


def for_print() -> contextlib.AbstractContextManager[None]:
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
