"""Draw the README's sketch of the system, system.png.

Usage: python scripts/draw_readme.py docs/figures
"""

import argparse
from collections.abc import Sequence

import numpy as np
from matplotlib.figure import Figure
from matplotlib.patches import Rectangle

from psagml.files.formats.atomic import make_folder, replacing
from psagml.studies import style

TRANSMITTED, REFLECTED, INCIDENT = "#004c7a", "#c77c00", "0.2"


def system() -> Figure:
    figure = Figure(figsize=(4.4, 2.6))
    ax = figure.add_axes((0, 0, 1, 1), xlim=(0, 11), ylim=(0, 6.5), aspect="equal")
    ax.set_axis_off()

    def write(x: float, y: float, text: str, color: str = INCIDENT) -> None:
        ax.text(x, y, text, color=color, ha="center", va="center")

    def arrow(start: tuple[float, float], end: tuple[float, float], color: str, bend: float = 0.0) -> None:
        look = {"arrowstyle": "-|>", "color": color, "linestyle": ":" if bend else "-"}
        ax.annotate("", end, start, arrowprops=look | {"connectionstyle": f"arc3,rad={bend}"})

    ax.plot([0.7, 1.2, 1.7, 1.45, 0.95], [2.6, 4.6, 2.6, 3.6, 3.6], color=INCIDENT)
    ax.plot([0.6, 1.8], [4.6, 4.6], color=INCIDENT)
    ax.plot(np.linspace(0.6, 1.8, 4), [4.8] * 4, "1", color=INCIDENT, markersize=10)
    write(1.3, 5.7, "base station,\nprecoder $W$")
    for bottom, share in zip(np.arange(8) * 0.45 + 1.7, (0.3, 0.7, 0.5, 0.2, 0.8, 0.4, 0.6, 0.35), strict=True):
        ax.add_patch(Rectangle((6.3, bottom), 0.5 * share, 0.38, color=REFLECTED, linewidth=0))
        ax.add_patch(Rectangle((6.3 + 0.5 * share, bottom), 0.5 * (1 - share), 0.38, color=TRANSMITTED, linewidth=0))
    write(6.55, 5.9, "STAR-RIS: each element splits\nits energy, $|v_r|^2 + |v_t|^2 = 1$")
    arrow((2.1, 4.7), (6.2, 3.9), INCIDENT)
    write(4.1, 4.65, "$G$")
    sides = {
        ("reflection", "$H_r$", REFLECTED, (6.2, 3.3)): ([(3.3, 1.9), (4.7, 1.2)], (4.5, 2.9), (4.0, 0.4)),
        ("transmission", "$H_t$", TRANSMITTED, (6.9, 3.5)): ([(9.9, 3.9), (9.2, 1.6)], (8.7, 3.1), (9.2, 0.4)),
    }
    for (side, channel, color, origin), (users, channel_at, side_at) in sides.items():
        for x, y in users:
            ax.add_patch(Rectangle((x - 0.15, y - 0.3), 0.3, 0.55, edgecolor=color, facecolor="white"))
            ax.plot([x + 0.1] * 2, [y + 0.25, y + 0.42], color=color)
            arrow(origin, (x + 0.25 * np.sign(origin[0] - x), y + 0.15), color)
        write(*channel_at, channel, color)
        write(*side_at, f"{side} users", color)
    arrow((1.9, 4.3), (3.05, 2.2), "0.5", bend=0.15)
    write(2.8, 3.3, "$H_d$", "0.4")
    return figure


def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("out", metavar="OUT_DIR", help="the folder for system.png")
    folder = make_folder(parser.parse_args(argv).out)
    with style.for_print(), replacing(folder / "system.png") as path:
        system().savefig(path, format="png", dpi=200)


if __name__ == "__main__":
    main()
