"""What the gallery's scripts share: random channels, a grid of settings as one batch, and the look of a figure.

Each script has `solve`, which states a batch of problems and solves it, and `plot`, which draws the solutions. The
noise power is 1 throughout, so a power is also a signal-to-noise ratio at unit gain.
"""

import argparse
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import jax
import numpy as np
from matplotlib.figure import Figure
from numpy.typing import ArrayLike
from PIL import Image

import psagml

MARKERS = "osD^v<>"


def solve_all(
    problems: psagml.Problem, method: psagml.General | None = None, fixed: Mapping[str, np.ndarray] | None = None
) -> psagml.Solution:
    """The solutions of a batch, from the same key on every run."""
    return psagml.solve_many(jax.random.key(0), problems, method, fixed=fixed)


def rayleigh(seed: int, *shape: int) -> np.ndarray:
    """Independent complex Gaussian entries of unit power."""
    real, imaginary = np.random.default_rng(seed).normal(size=(2, *shape))
    return (real + 1j * imaginary) / np.sqrt(2)


def grid(*axes: ArrayLike) -> list[np.ndarray]:
    """Every combination of the axes' values, as one flat array for each axis. The last axis changes fastest."""
    return [values.ravel() for values in np.meshgrid(*axes, indexing="ij")]


def decibels(ratio: ArrayLike) -> np.ndarray:
    return 10 * np.log10(ratio)


def where_feasible(found: psagml.Solution) -> np.ndarray:
    """Each value, or NaN where a bound is missed, so that a curve has a gap there."""
    return np.where(found.feasible, found.value, np.nan)


def curves(
    x: ArrayLike,
    solved: Mapping[str, ArrayLike],
    xlabel: str,
    ylabel: str,
    references: Mapping[str, ArrayLike] | None = None,
) -> Figure:
    """A figure with a marked line for each of `solved`, and a grey one for each of `references`."""
    figure = Figure(figsize=(4.8, 3.5), layout="constrained")
    axes = figure.subplots()
    for (label, y), marker in zip(solved.items(), MARKERS, strict=False):
        axes.plot(x, y, marker=marker, markersize=4, label=label)
    for (label, y), style in zip((references or {}).items(), ("--", ":"), strict=False):
        axes.plot(x, np.broadcast_to(y, np.shape(x)), style, color="0.3", label=label)
    axes.set(xlabel=xlabel, ylabel=ylabel)
    axes.grid(alpha=0.3)
    if solved:
        axes.legend(fontsize=8)
    return figure


def main(script: str, solve: Callable[[], tuple[Any, ...]], plot: Callable[..., Figure]) -> None:
    """Solve, and save the figure under the script's name in the folder that the command line gives."""
    parser = argparse.ArgumentParser(description="Draw one figure of the gallery.")
    parser.add_argument("folder", nargs="?", type=Path, default=Path(), help="where to save it (default: here)")
    path = parser.parse_args().folder / f"{Path(script).stem}.png"
    path.parent.mkdir(parents=True, exist_ok=True)
    psagml.configure_jax()
    plot(*solve()).savefig(path, dpi=80)
    Image.open(path).convert("RGB").quantize(dither=Image.Dither.NONE).save(path)  # a palette halves the file
    print(f"wrote {path}")
