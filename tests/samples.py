"""One set of channels, the same as in the committed .mat files, and ways to save it."""

from pathlib import Path

import h5py
import numpy as np
import scipy.io

DATA = Path(__file__).parent / "files" / "data"


def _entries(shape, rate):
    n = np.arange(1, np.prod(shape) + 1)
    return np.moveaxis((np.exp(1j * rate * n**2) * (1 + n % 3) / 2).reshape(shape, order="F"), -1, 0)


CLEAN = {
    "G": _entries((6, 4, 5), 0.3),
    "H_t": _entries((1, 6, 5), 0.7),
    "H_r": _entries((2, 6, 5), 1.1),
    "H_d": _entries((3, 4, 5), 1.3),
    "weights": np.array([3.0, 2.0, 1.0]),
    "power": 2.0,
    "noise_power": 0.5,
}


def save(path, **changes):
    """The clean channels with these variables changed, or left out if None. A .mat file has realizations last."""
    variables = {name: value for name, value in (CLEAN | changes).items() if value is not None}
    with open(path, "wb") as stream:
        if str(path).lower().endswith(".mat"):
            scipy.io.savemat(stream, {n: np.moveaxis(v, 0, -1) if np.ndim(v) == 3 else v for n, v in variables.items()})
        else:
            np.savez(stream, **variables)
    return path


def cells(entries):
    """A row of a MATLAB cell array."""
    row = np.empty((1, len(entries)), object)
    for number, entry in enumerate(entries):
        row[0, number] = entry
    return row


def write(path, variables):
    """These variables as they stand, in the format of the suffix. Returns the paths: for .npy, one for each."""
    if path.suffix == ".npy":
        for name, value in variables.items():
            np.save(path.with_stem(name), value)
        return [path.with_stem(name) for name in variables]
    if path.suffix == ".h5":
        with h5py.File(path, "w") as file:
            file.update(variables)
    elif path.suffix == ".mat":
        scipy.io.savemat(path, variables, do_compression=True)
    else:
        np.savez(path, **variables)
    return [path]
