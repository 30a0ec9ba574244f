"""The mean of runs, with its confidence interval."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

CONFIDENCE = 0.95


class Estimate(NamedTuple):
    """A mean, and its 95% confidence interval by Student's t. One run gives no interval."""

    mean: float
    low: float
    high: float
    runs: int


def estimate(values: Sequence[float]) -> Estimate:
    from scipy.special import stdtrit

    count = len(values)
    mean = float(np.mean(values)) if count else math.nan
    if count < 2:
        return Estimate(mean, math.nan, math.nan, count)
    half = float(stdtrit(count - 1, (1 + CONFIDENCE) / 2) * np.std(values, ddof=1) / math.sqrt(count))
    return Estimate(mean, mean - half, mean + half, count)
