"""Misclassification matrices, P[true, observed], and what a reading says about the truth.

Readings and truths are integer codes from 0, and -1 where they are missing.
"""

import numpy as np
import pytensor.tensor as pt
from pytensor.gradient import disconnected_grad

from bayes_me._types import Tensor


def misclassification_matrix(logits: Tensor, possible: Tensor | None = None) -> Tensor:
    """P[k, l] = exp(logits[k, l]) / sum over l, with exact zeros where ``possible`` is false.

    Both have the shape (..., levels, levels).
    """
    logits = pt.as_tensor(logits)
    possible = np.array(True) if possible is None else possible
    highest = pt.max(pt.switch(possible, logits, -np.inf), axis=-1, keepdims=True)
    odds = pt.exp(pt.switch(possible, logits - disconnected_grad(highest), 0)) * possible
    return odds / pt.sum(odds, axis=-1, keepdims=True)


def reading_likelihood(matrix: Tensor, reading: Tensor, truth: Tensor) -> Tensor:
    """The probability of each row's record, for each true category: (rows, levels).

    It is P[k, reading], or 1 without a reading, and 0 for any k other than a known truth.
    ``matrix`` is (levels, levels) or (rows, levels, levels).
    """
    matrix, reading = pt.as_tensor(matrix), pt.as_tensor(reading)
    read = _indicators(reading, matrix.shape[-1])
    likelihood = pt.sum(matrix * read[:, None, :], axis=-1) + (reading < 0)[:, None]
    truth = pt.as_tensor(truth)
    return likelihood * (_indicators(truth, matrix.shape[-1]) + (truth < 0)[:, None])


def unbiased_surrogates(matrix: Tensor, reading: Tensor, truth: Tensor) -> Tensor:
    """Values whose mean, given the truth, is its vector of indicators: (rows, levels).

    They are the indicators themselves where the truth is known, row ``reading`` of inv(P)
    elsewhere, and zeros where nothing was recorded. ``matrix`` is as in `reading_likelihood`.
    """
    matrix, truth = pt.as_tensor(matrix), pt.as_tensor(truth)
    read = _indicators(pt.as_tensor(reading), matrix.shape[-1])
    corrected = pt.sum(read[:, :, None] * pt.linalg.inv(matrix), axis=1)
    return _indicators(truth, matrix.shape[-1]) + corrected * (truth < 0)[:, None]


def _indicators(codes: Tensor, n_levels: Tensor) -> Tensor:
    return pt.eq(codes[:, None], pt.arange(n_levels)).astype("float64")
