"""Means and gains over channel realizations, with 95% intervals."""

from typing import NamedTuple

import numpy as np


class Estimate(NamedTuple):
    mean: float
    ci95: float  # half the interval's width; NaN for a single sample


def estimate(samples: np.ndarray) -> Estimate:
    """Return the mean of the samples, with Student's 95% interval."""
    from scipy.special import stdtrit

    values = np.asarray(samples, float)
    count = len(values)
    if count < 2:
        return Estimate(float(values[0]) if count else np.nan, np.nan)
    quantile = stdtrit(count - 1, 0.975)
    return Estimate(float(values.mean()), float(quantile * values.std(ddof=1) / count**0.5))


def paired_gain(samples: np.ndarray, baseline: np.ndarray) -> Estimate:
    """Return 100 · mean(samples − baseline) / abs(mean(baseline)), for samples on the same channels."""
    base = np.asarray(baseline, float)
    if not (base.size and base.mean()):
        return Estimate(np.nan, np.nan)
    difference = np.asarray(samples, float) - base
    ratio, size = float(difference.mean() / base.mean()), abs(float(base.mean()))
    # The second term accounts for the baseline's mean being an estimate too.
    return Estimate(100 * float(difference.mean()) / size, 100 * estimate(difference - ratio * base).ci95 / size)


class Share(NamedTuple):
    """A proportion, and the ends of its 95% interval."""

    share: float
    low: float
    high: float


def share_of(events: np.ndarray) -> Share:
    """Return the share of true events. Clopper and Pearson's interval holds even if none or all are true."""
    from scipy.special import betaincinv

    count, others = int(np.sum(events)), int(np.sum(~events))
    low = float(betaincinv(count, others + 1, 0.025)) if count else 0.0
    high = float(betaincinv(count + 1, others, 0.975)) if others else 1.0
    return Share(count / (count + others), low, high)
