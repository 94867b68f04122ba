"""The equation for thresholds and coefficients, U1 = D' inv(V) (Y* - mu), in its two forms.

In both, ``weights`` (subjects, visits, states) are the surrogates of the true covariates, and
``responses`` (subjects, visits, K) those of I(Y >= k).
"""

import numpy as np

from bayes_me._types import Array
from bayes_me.frequentist.gee2.moments import Margins, Pairs, path_covariance
from bayes_me.frequentist.gee2.problem import Batch


class ExactMeanEquation:
    """U1 at every path of true categories, weighted by the product of its surrogates."""

    def __init__(self, batch: Batch, margins: Margins, pairs: Pairs) -> None:
        n_patterns, n_visits, n_states, _, n_mean = margins.jacobian.shape
        self._batch = batch
        self._visits = np.arange(n_visits)
        place = n_states**self._visits
        self._paths = np.arange(n_states**n_visits)[:, None] // place % n_states
        shape = (n_patterns, len(self._paths), -1)
        mean = margins.mean[:, self._visits, self._paths].reshape(shape)
        self._jacobian = margins.jacobian[:, self._visits, self._paths].reshape(*shape, n_mean)
        self._gain = np.linalg.solve(path_covariance(margins, pairs, self._paths), self._jacobian)
        self._centre = np.einsum("upvb,upv->upb", self._gain, mean)

    def _path_weights(self, weights: Array) -> Array:
        return weights[:, self._visits, self._paths].prod(axis=-1)

    def scores(self, weights: Array, responses: Array) -> Array:
        """(subjects, mean parameters)"""
        pattern, n_subjects = self._batch.pattern, len(weights)
        by_path = responses.reshape(n_subjects, 1, 1, -1) @ self._gain[pattern]
        residual = by_path[:, :, 0] - self._centre[pattern]
        return np.einsum("np,npb->nb", self._path_weights(weights), residual)

    def bread(self, subject_weight: Array, weights: Array) -> Array:
        """The weighted sum of D' inv(V) D."""
        total = self._batch.sum_by_pattern(subject_weight, self._path_weights(weights))
        return summed_products(total[..., None, None] * self._gain, self._jacobian)


class PairwiseMeanEquation:
    """U1 with V = L R L', where no term involves more than two visits.

    L is block diagonal, with the Cholesky factor of each visit's own covariance at its true
    category. The working correlation R is the model's at the average of the categories' logits, so
    it depends on no true category. The sum over paths then factorises, and stays unbiased. Without
    ``correlation`` the visits are independent, and this is the exact equation.
    """

    def __init__(self, batch: Batch, margins: Margins, correlation: Array | None) -> None:
        self._batch = batch
        self._whiten = _whitening(margins)
        self._mean = margins.mean
        self._jacobian = self._whiten @ margins.jacobian
        self._gain, self._between = self._jacobian, None
        if correlation is not None:
            n_patterns, n_visits, _, n_cuts = margins.mean.shape
            visits = np.arange(n_visits)
            inverse = np.linalg.inv(correlation)
            blocks = inverse.reshape(n_patterns, n_visits, n_cuts, n_visits, n_cuts).swapaxes(2, 3)
            self._gain = blocks[:, visits, visits][:, :, None] @ self._jacobian
            blocks[:, visits, visits] = 0
            self._between = blocks.swapaxes(2, 3).reshape(inverse.shape)

    def _expected_jacobian(self, weights: Array) -> Array:
        jacobian = np.einsum("nmh,nmhkb->nmkb", weights, self._jacobian[self._batch.pattern])
        return jacobian.reshape(len(weights), -1, jacobian.shape[-1])

    def scores(self, weights: Array, responses: Array) -> Array:
        """(subjects, mean parameters)"""
        pattern = self._batch.pattern
        residual = weights[..., None] * (responses[:, :, None] - self._mean[pattern])
        residual = np.einsum("nmhkl,nmhl->nmhk", self._whiten[pattern], residual)
        scores = np.einsum("nmhk,nmhkb->nb", residual, self._gain[pattern])
        if self._between is None:
            return scores
        others = self._between[pattern] @ residual.sum(axis=2).reshape(len(weights), -1, 1)
        return scores + np.einsum("nv,nvb->nb", others[..., 0], self._expected_jacobian(weights))

    def bread(self, subject_weight: Array, weights: Array) -> Array:
        """The weighted sum of D' inv(V) D."""
        total = self._batch.sum_by_pattern(subject_weight, weights)
        bread = summed_products(total[..., None, None] * self._gain, self._jacobian)
        if self._between is None:
            return bread
        jacobian = self._expected_jacobian(weights)
        others = self._between[self._batch.pattern] @ jacobian
        return bread + summed_products(subject_weight[:, None, None] * jacobian, others)


def working_correlation(batch: Batch, parameters: Array, log_odds_ratio: Array) -> Array:
    """(patterns, visits * K, visits * K) The R of `PairwiseMeanEquation`."""
    margins = Margins.at(batch.mean_design.mean(axis=2, keepdims=True), parameters)
    n_patterns, n_visits, _, n_cuts = margins.mean.shape
    only_path = np.zeros((1, n_visits), dtype=int)
    matrix = path_covariance(margins, Pairs.at(margins, log_odds_ratio), only_path)[:, 0]
    whiten = _whitening(margins)[:, :, 0]
    for _ in range(2):  # once from each side
        rows = whiten @ matrix.reshape(n_patterns, n_visits, n_cuts, -1)
        matrix = rows.reshape(matrix.shape).swapaxes(1, 2)
    return matrix


def _whitening(margins: Margins) -> Array:
    return np.linalg.inv(np.linalg.cholesky(margins.covariance()))


def summed_products(left: Array, right: Array) -> Array:
    """The sum of the outer products of the last axes, over all other axes."""
    return left.reshape(-1, left.shape[-1]).T @ right.reshape(-1, right.shape[-1])
