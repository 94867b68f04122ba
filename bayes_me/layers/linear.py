"""Linear algebra on stacks of small matrices, one for each row or subject."""

import numpy as np
import pytensor.tensor as pt

from bayes_me.exceptions import SpecificationError
from bayes_me.types import Array, Tensor


def subject_codes(subject: Array) -> Array:
    """Number the subjects from 0, in the order of their rows."""
    subject = np.asarray(subject)
    if subject.ndim != 1 or not len(subject):
        raise SpecificationError("subject must hold one id for each row.")
    codes = np.cumsum(np.r_[False, subject[1:] != subject[:-1]])
    if codes[-1] + 1 != len(np.unique(subject)):
        raise SpecificationError("Each subject's rows must be adjacent. Sort them by subject.")
    return codes


def sum_by(values: Tensor, group: Array, n_groups: int | None = None) -> Tensor:
    """Sum the first axis within groups that are numbered from 0."""
    values = pt.as_tensor(values)
    column = np.zeros((n_groups or int(group.max()) + 1, *[1] * (values.ndim - 1)))
    # pytensor.tensor.zeros would run its rewrites to find the shape, which is slow.
    return (column + pt.zeros_like(values[:1].sum(axis=0)))[group].inc(values)


def product(left: Tensor, right: Tensor) -> Tensor:
    """(..., i, k) times (..., k, j)."""
    return pt.sum(pt.expand_dims(left, -1) * pt.expand_dims(right, -3), axis=-2)


def times(matrix: Tensor, vector: Tensor) -> Tensor:
    """(..., i, k) times (..., k)."""
    return pt.sum(matrix * pt.expand_dims(vector, -2), axis=-1)


def transposed(matrix: Tensor) -> Tensor:
    return pt.swapaxes(matrix, -1, -2)


def inverse_root(matrix: Tensor, size: int) -> tuple[Tensor, Tensor]:
    """The lower F with F M F' = I for each positive definite M in a stack, and log det F.

    This is Gaussian elimination on [M | I]. ``size`` counts covariates, never visits.
    """
    if size == 0:
        return matrix, pt.zeros_like(matrix.sum(axis=(1, 2)))
    rest = pt.concatenate([matrix, pt.zeros_like(matrix) + np.eye(size)], axis=2)
    rows, log_det = [], 0
    for remaining in range(size - 1, -1, -1):
        pivot = rest[:, 0, 0]
        row = rest[:, 0, 1:] / pt.sqrt(pivot)[:, None]
        rows.append(row[:, remaining:])
        log_det -= pt.log(pivot) / 2
        rest = rest[:, 1:, 1:] - row[:, :remaining, None] * row[:, None, :]
    return pt.stack(rows, axis=1), log_det
