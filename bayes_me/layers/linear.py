"""Linear algebra on stacks of small matrices, one for each row or subject."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pytensor.tensor as pt

from bayes_me.backend.indexing import as_index
from bayes_me.exceptions import SpecificationError
from bayes_me.types import Array, Tensor

#: Cross-products are taken row by row up to `_NARROW` columns, and also if padding the groups
#: to one length would take more than `_MOST_PADDING` times the room.
_NARROW, _MOST_PADDING = 6, 4


def subject_codes(subject: Array) -> Array:
    """Number the subjects from 0, in the order of their rows."""
    subject = np.asarray(subject)
    if subject.ndim != 1 or not len(subject):
        raise SpecificationError("subject must hold one id for each row.")
    codes = np.cumsum(np.r_[False, subject[1:] != subject[:-1]])
    if codes[-1] + 1 != len(np.unique(subject)):
        raise SpecificationError("Each subject's rows must be adjacent. Sort them by subject.")
    return codes


def take(values: Tensor, places: Array) -> Tensor:
    """Index the first axis, as ``values[places]`` does, by way of `as_index`."""
    return pt.as_tensor(values)[as_index(places)]


def sum_by(values: Tensor, group: Array, n_groups: int | None = None) -> Tensor:
    """Sum the first axis within groups that are numbered from 0."""
    values = pt.as_tensor(values)
    n_groups, rest = n_groups or int(group.max()) + 1, values.type.shape[1:]
    if None not in rest:
        # PyTensor 2's rewrites can turn the zeros below into a false error of shape.
        return take(pt.as_tensor(np.zeros((n_groups, *rest))), group).inc(values)
    # pytensor.tensor.zeros would run its rewrites to find the shape, which is slow.
    column = np.zeros((n_groups, *[1] * len(rest)))
    return take(column + pt.zeros_like(values[:1].sum(axis=0)), group).inc(values)


def product(left: Tensor, right: Tensor) -> Tensor:
    """The matrix product of two stacks, with shapes (..., i, k) and (..., k, j)."""
    return pt.sum(pt.expand_dims(left, -1) * pt.expand_dims(right, -3), axis=-2)


def transposed(matrix: Tensor) -> Tensor:
    return pt.swapaxes(matrix, -1, -2)


def split_columns(values: Tensor, n_first: int, rest: Tensor) -> tuple[Tensor, Tensor]:
    """Split the last axis after ``n_first`` columns.

    The second part gets the known width of ``rest``, which may broadcast.
    """
    shape = *[None] * (values.ndim - 1), rest.type.shape[-1]
    return values[..., :n_first], pt.specify_shape(values[..., n_first:], shape)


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


def gram_by(values: Tensor, weight: Tensor, group: Array, n_groups: int, width: int) -> Tensor:
    """The weighted cross-products of the values in each group, with shape (groups, width, width).

    ``values`` has shape (rows, width), and ``group`` is sorted.
    """
    weighted, sizes = values * pt.shape_padright(weight), np.bincount(group, minlength=n_groups)
    if width <= _NARROW or n_groups * sizes.max() > _MOST_PADDING * len(group):
        return sum_by(weighted[:, :, None] * values[:, None, :], group, n_groups)
    # Padded to one length, the groups are a stack of matrix products, which is far faster.
    places = np.arange(sizes.max())
    rows = np.minimum((np.cumsum(sizes) - sizes)[:, None] + places, len(group) - 1).ravel()
    left, right = (x[rows].reshape((n_groups, len(places), width)) for x in (weighted, values))
    return pt.matmul(transposed(left * (places < sizes[:, None])[:, :, None]), right)


def lower_root(matrix: Tensor, size: int) -> Tensor:
    """The Cholesky factor of one small positive definite matrix."""
    return pt.dot(matrix, inverse_root(matrix[None], size)[0][0].T) * np.tri(size)


def with_correlations(correlations: dict[tuple[int, int], Tensor], size: int) -> Tensor:
    """The identity matrix with these correlations, which are keyed by pair of places."""
    matrix = pt.eye(size)
    for (i, j), correlation in correlations.items():
        matrix = matrix[[i, j], [j, i]].set(correlation)
    return matrix


def dense_root(variances: Tensor, correlations: dict[tuple[int, int], Tensor], size: int) -> Tensor:
    """A root of the covariance with these variances and correlations, with shape (size, size).

    ``correlations`` is keyed by pair of places.
    """
    root = with_correlations(correlations, size)
    if correlations:
        # Unlike Cholesky's, this root exists when a correlation is on its limit.
        scales, vectors = pt.linalg.eigh(root)
        root = pt.dot(vectors * pt.sqrt(pt.maximum(scales, 0)), vectors.T)
    return pt.specify_shape(pt.sqrt(variances)[:, None] * root, (size, size))


def block_diagonal(blocks: Sequence[Tensor]) -> Tensor:
    """The block-diagonal matrix of square blocks whose shapes are known."""
    ends = np.cumsum([block.type.shape[0] for block in blocks]).tolist()
    rows = []
    for block, end in zip(blocks, ends, strict=True):
        size = block.type.shape[0]
        sides = np.zeros((size, end - size)), np.zeros((size, ends[-1] - end))
        rows.append(pt.concatenate([sides[0], block, sides[1]], axis=1))
    return blocks[0] if len(blocks) == 1 else pt.concatenate(rows)


class Squares(NamedTuple):
    """One part of a subject's sum of squares: each row's ``weight`` x its ``values`` squared.

    ``values`` has shape (n, columns). ``weight`` and the subjects in ``owner`` have shape (n,).
    """

    values: Tensor
    owner: Array
    weight: Tensor = 1.0

    @classmethod
    def of(cls, values: Tensor, owner: Array, size: int, weight: Tensor = 1.0) -> "Squares":
        """Build the squares from values with shape (len(owner), size, columns)."""
        width = values.type.shape[2] or values.shape[2]
        return cls(values.reshape((len(owner) * size, width)), owner.repeat(size), weight)


def cross_products(parts: Sequence[Squares], n_subjects: int, width: int) -> Tensor:
    """Each subject's cross-products, summed over the parts, with shape (subjects, width, width)."""
    grams = [
        gram_by(x.values, pt.as_tensor(x.weight), x.owner, n_subjects, width)
        for x in parts
        if len(x.owner)
    ]
    return sum(grams, pt.zeros((n_subjects, width, width)))
