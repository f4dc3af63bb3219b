"""Means and gains over channel realizations, with 95% intervals."""

from typing import NamedTuple

import numpy as np


class Estimate(NamedTuple):
    mean: float
    ci95: float  # half the interval's width; NaN for a single sample


def estimate(samples: np.ndarray) -> Estimate:
    from scipy.special import stdtrit

    values = np.asarray(samples, float)
    if len(values) < 2:
        return Estimate(float(values.mean()), np.nan)
    return Estimate(
        float(values.mean()), float(stdtrit(len(values) - 1, 0.975) * values.std(ddof=1) / len(values) ** 0.5)
    )


def paired_gain(samples: np.ndarray, baseline: np.ndarray) -> Estimate:
    """The mean difference on the same channels, in percent of the baseline's mean."""
    base = np.asarray(baseline, float)
    if not base.mean():
        return Estimate(np.nan, np.nan)
    difference = np.asarray(samples, float) - base
    gain = float(difference.mean() / base.mean())
    # The second term accounts for the baseline's mean being an estimate too.
    return Estimate(100 * gain, 100 * estimate(difference - gain * base).ci95 / float(base.mean()))
