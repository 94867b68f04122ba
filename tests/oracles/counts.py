"""The thinning process by direct sums."""

import numpy as np
from scipy.stats import binom, poisson


def transition(before, after, mean_before, mean, kept):
    survivors = np.arange(min(before, after) + 1).reshape(-1, *[1] * np.ndim(mean))
    new = poisson.pmf(after - survivors, mean - kept * mean_before)
    return np.sum(binom.pmf(survivors, before, kept) * new, axis=0)


def path_logp(counts, times, means, rho):
    """``means`` is (visits, ...). There is no cap, so they must not fall fast."""
    logp = poisson.logpmf(counts[0], means[0])
    for t in range(1, len(counts)):
        kept = rho ** (times[t] - times[t - 1])
        logp = logp + np.log(transition(counts[t - 1], counts[t], means[t - 1], means[t], kept))
    return logp
