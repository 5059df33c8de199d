"""How many independent samples a correlated series is worth."""

import numpy as np
from scipy.fft import irfft, next_fast_len, rfft

UNCORRELATED = 0.05  # the sum of the autocorrelation ends here, before its tail adds only noise


def effective_sizes(series: np.ndarray) -> np.ndarray:
    """For each column, its length over its correlation time."""
    size = next_fast_len(len(series) * 5 // 4, real=True)
    correlation = irfft(np.abs(rfft(series.T, size)) ** 2, size)[:, : len(series) // 4 + 1] + 1e-300
    correlation /= correlation[:, :1]
    lasting = np.logical_and.accumulate(correlation > UNCORRELATED, 1)
    return len(series) / (2 * (correlation * lasting).sum(1) - 1)
