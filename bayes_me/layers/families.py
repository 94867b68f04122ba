"""The response distributions of a generalised linear mixed model."""

import numpy as np
import pytensor.tensor as pt
from scipy.stats import kstwobign

from bayes_me._types import Tensor
from bayes_me.layers.linear import LOG_2PI

#: Below this dispersion a negative binomial loses its digits, and is a Poisson for any purpose.
LEAST_DISPERSION = 1e-6
INVERSE_LINKS = {"logit": pt.sigmoid, "log": pt.exp, "identity": pt.as_tensor}


def binomial_logp(successes: Tensor, logit: Tensor, trials: Tensor) -> Tensor:
    ways = pt.gammaln(trials + 1) - pt.gammaln(successes + 1) - pt.gammaln(trials - successes + 1)
    return ways + successes * logit - trials * pt.softplus(logit)


def poisson_logp(count: Tensor, log_mean: Tensor) -> Tensor:
    return count * log_mean - pt.exp(log_mean) - pt.gammaln(count + 1)


def negative_binomial_logp(count: Tensor, log_mean: Tensor, dispersion: Tensor) -> Tensor:
    """The variance is mean + dispersion mean^2."""
    size, logit = 1 / dispersion, log_mean + pt.log(dispersion)
    ways = pt.gammaln(count + size) - pt.gammaln(size) - pt.gammaln(count + 1)
    return ways + count * logit - (count + size) * pt.softplus(logit)


def normal_logp(value: Tensor, mean: Tensor, variance: Tensor) -> Tensor:
    return -(pt.sqr(value - mean) / variance + (pt.log(variance) + LOG_2PI)) / 2


def logistic_logp(value: Tensor) -> Tensor:
    return value - 2 * pt.softplus(value)


def logistic_normal_mean(logit: Tensor, variance: Tensor) -> Tensor:
    """E expit(logit + u) for u ~ N(0, variance), both (rows,).

    A logistic variable is a normal one whose SD is twice a Kolmogorov variable, so this is a
    mixture of normal probabilities. The trapezoid rule over the logarithm of that SD is accurate
    to 1e-6 at any variance.
    """
    roots = np.geomspace(0.3, 3.4, 15)
    weights = kstwobign.pdf(roots) * roots
    standard = logit[:, None] / pt.sqrt(2 * variance[:, None] + 8 * roots**2)
    return pt.dot(pt.erfc(-standard), weights / (2 * weights.sum()))


def excess_variance(counts: Tensor, log_mean: Tensor) -> Tensor:
    """((y - mean)^2 - y) / (1 + mean): for a Poisson count, of mean 0 and a variance below 2."""
    mean = pt.exp(log_mean)
    return (pt.sqr(counts - mean) - counts) / (1 + mean)
