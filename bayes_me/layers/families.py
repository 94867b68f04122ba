"""The response distributions of a generalised linear mixed model."""

import numpy as np
import pytensor.tensor as pt
from scipy.special import expit

from bayes_me._types import Tensor
from bayes_me.layers.linear import LOG_2PI

#: Below this dispersion a negative binomial loses its digits, and is a Poisson for any purpose.
LEAST_DISPERSION = 1e-6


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

    It is P(logit + u + L > 0) for a logistic L. The trapezoid rule runs over the narrower of the
    two, where the integrand is smooth, and is accurate to 1e-6 at any variance.
    """
    logit, sd = logit[:, None], pt.sqrt(variance)[:, None]
    points = np.linspace(-1, 1, 33)
    normal, logistic = np.exp(-((6 * points) ** 2) / 2), expit(16 * points) * expit(-16 * points)
    over_u = pt.dot(pt.sigmoid(logit + sd * 6 * points), normal / normal.sum())
    shifted = (logit + 16 * points) / (np.sqrt(2) * pt.maximum(sd, 1))
    over_logistic = pt.dot(pt.erfc(-shifted) / 2, logistic / logistic.sum())
    return pt.switch(variance < 9, over_u, over_logistic)
