"""First and second moments of the indicators I(Y >= k), from the ordinal layer's graphs.

These indicators are a linear bijection of the paper's I(Y = k), and so are their products. The
estimating equations are the same for both.
"""

from dataclasses import dataclass
from functools import cache

import numpy as np
import pytensor.tensor as pt

from bayes_me._types import Array
from bayes_me.backend.derivatives import with_partials
from bayes_me.backend.evaluate import NumpyFunction
from bayes_me.frequentist.solver import Infeasible
from bayes_me.layers.ordinal import cumulative_probability, joint_survival

#: Added to working variances, which rounding can take below zero at extreme logits. The equations
#: are unbiased under any working covariance.
VARIANCE_FLOOR = 1e-12


@cache
def _margin() -> NumpyFunction:
    logits = pt.dvector("logits")
    return with_partials([logits], cumulative_probability(logits))


@cache
def _joint() -> NumpyFunction:
    inputs = pt.dvectors("first", "second", "log_odds_ratio")
    return with_partials(inputs, joint_survival(*inputs))


def _elementwise(function: NumpyFunction, *arguments: Array) -> list[Array]:
    arrays = np.broadcast_arrays(*arguments)
    return [result.reshape(arrays[0].shape) for result in function(*(a.ravel() for a in arrays))]


@dataclass(frozen=True)
class Margins:
    """P(Y >= k), (patterns, visits, states, K), and its Jacobian in the mean parameters."""

    mean: Array
    jacobian: Array

    @classmethod
    def at(cls, design: Array, parameters: Array) -> "Margins":
        mean, slope = _elementwise(_margin(), design @ parameters)
        if np.any(np.diff(mean, axis=-1) > 0):
            raise Infeasible("the thresholds would cross, which leaves a category no probability")
        return cls(mean, slope[..., None] * design)

    def covariance(self) -> Array:
        """(patterns, visits, states, K, K) Within one visit."""
        first, second = self.mean[..., :, None], self.mean[..., None, :]
        floor = VARIANCE_FLOOR * np.eye(self.mean.shape[-1])
        return np.minimum(first, second) - first * second + floor


@dataclass(frozen=True)
class Pairs:
    """P(Y >= k, Y' >= k') and its derivatives in the two margins and the log odds ratio.

    Each is (patterns, pairs, states, states, K, K), with pairs as in ``numpy.triu_indices``.
    """

    joint: Array
    d_first: Array
    d_second: Array
    d_association: Array
    covariance: Array

    @classmethod
    def at(cls, margins: Margins, log_odds_ratio: Array) -> "Pairs":
        earlier, later = np.triu_indices(margins.mean.shape[1], 1)
        first = margins.mean[:, earlier][:, :, :, None, :, None]
        second = margins.mean[:, later][:, :, None, :, None, :]
        joint, d_first, d_second, d_association = _elementwise(
            _joint(), first, second, log_odds_ratio[:, :, None, None]
        )
        return cls(joint, d_first, d_second, d_association, joint - first * second)


def path_covariance(margins: Margins, pairs: Pairs, paths: Array) -> Array:
    """(patterns, paths, visits * K, visits * K) For each path of states, (paths, visits)."""
    n_patterns, n_visits, _, n_cuts = margins.mean.shape
    visits, (earlier, later) = np.arange(n_visits), np.triu_indices(n_visits, 1)
    between = pairs.covariance[:, np.arange(len(earlier)), paths[:, earlier], paths[:, later]]
    blocks = np.empty((n_patterns, len(paths), n_visits, n_visits, n_cuts, n_cuts))
    blocks[:, :, visits, visits] = margins.covariance()[:, visits, paths]
    blocks[:, :, earlier, later] = between
    blocks[:, :, later, earlier] = between.swapaxes(-1, -2)
    covariance = blocks.swapaxes(3, 4).reshape(n_patterns, len(paths), n_visits * n_cuts, -1)
    try:
        np.linalg.cholesky(covariance)
    except np.linalg.LinAlgError:
        raise Infeasible("no distribution has the odds ratios that the data lead to") from None
    return covariance
