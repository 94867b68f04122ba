"""Normal values that are linked across a subject's visits, conditioned in one pass over them.

::

    prior v ~ N(0, I),    g ~ N(0, I),        observation = shared . g + seen v + N(0, 1 / weight)

A subject has one g, and some coordinates of v for each visit. ``prior`` and ``seen`` are sparse, so
the precision of v is a band matrix, whose width is how far apart linked visits are.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pytensor.tensor as pt

from bayes_me.backend.band_ops import band_cholesky, band_solve
from bayes_me.data.pairs import pairs_within
from bayes_me.data.panel import visit_numbers
from bayes_me.layers.linear import inverse_root, product, split_columns, sum_by, transposed
from bayes_me.types import Array, Tensor


@dataclass(frozen=True)
class Sparse:
    """A matrix whose entries have known places. Entries in the same place add up."""

    rows: Array
    columns: Array
    values: Tensor
    shape: tuple[int, int]

    @classmethod
    def of(cls, matrix: Any) -> "Sparse":
        """From SciPy's."""
        entries = matrix.tocoo()
        places = (x.astype(np.int64) for x in entries.coords)
        return cls(*places, pt.as_tensor(entries.data), entries.shape)  # type: ignore[call-arg]

    @classmethod
    def of_band(cls, band: Tensor, subject: Array) -> "Sparse":
        """From a lower band matrix of a known width, which links no two subjects."""
        below, rows = np.nonzero(np.arange(band.type.shape[0])[:, None] <= visit_numbers(subject))
        values = band.ravel()[below * len(subject) + rows]
        return cls(rows, rows - below, values, (len(subject), len(subject)))

    @classmethod
    def sum_of(cls, parts: Sequence["Sparse"]) -> "Sparse":
        rows, columns = np.hstack([(part.rows, part.columns) for part in parts])
        return cls(rows, columns, pt.concatenate([part.values for part in parts]), parts[0].shape)

    def among(self, places: Array, size: int) -> "Sparse":
        """A square matrix, as part of a larger one in which its coordinates have these places."""
        return Sparse(places[self.rows], places[self.columns], self.values, (size, size))

    def transposed(self) -> "Sparse":
        return replace(self, rows=self.columns, columns=self.rows, shape=self.shape[::-1])

    def times(self, matrix: Tensor) -> Tensor:
        """With a (columns, any) matrix."""
        return sum_by(self.values[:, None] * matrix[self.columns], self.rows, self.shape[0])

    def gram(self, weight: Tensor | None = None) -> "Sparse":
        """The lower triangle of A' diag(weight) A."""
        order = np.argsort(self.rows, kind="stable")
        first, second = (order[x] for x in pairs_within(self.rows[order]))
        twice = np.r_[self.columns[first] == self.columns[second], np.zeros(len(order), bool)]
        first, second = np.r_[first, order], np.r_[second, order]
        weighted = self.values if weight is None else self.values * weight[self.rows]
        values = weighted[first] * self.values[second] * (1.0 + twice)
        low, high = np.sort([self.columns[first], self.columns[second]], axis=0)
        return Sparse(high, low, values, (self.shape[1], self.shape[1]))

    def band(self) -> Tensor:
        """A lower triangular matrix by its diagonals, as `band_ops` takes it."""
        below, size = self.rows - self.columns, self.shape[0]
        shape = int(below.max()) + 1, size
        flat = sum_by(self.values, below * size + self.rows, shape[0] * size)
        return pt.specify_shape(flat.reshape(shape), shape)


class Conditioned:
    """The law of g and v, given the observations.

    Parameters
    ----------
    shared, weight, observed
        (observations, n_shared), (observations,) and (observations, 1 or draws).
    subject, owner
        The subject of each observation, and of each coordinate of v.

    Attributes
    ----------
    root
        A lower band. Given g, ``root v`` has unit variance.
    log_jacobian
        (subjects,) Of `at`.
    """

    def __init__(
        self,
        prior: Sparse,
        seen: Sparse,
        shared: Tensor,
        weight: Tensor,
        observed: Tensor,
        *,
        n_shared: int,
        subject: Array,
        owner: Array,
    ) -> None:
        # 1. The precision of v, given g.
        precision = Sparse.sum_of([prior.gram(), seen.gram(weight)]).band()
        self.root, self._owner = band_cholesky(precision), owner

        # 2. Integrate v out. By Woodbury's identity it takes its share off the cross-products.
        weighted = weight[:, None] * pt.concatenate([shared, observed], axis=1)
        absorbed = band_solve(self.root, seen.transposed().times(weighted), transposed=True)
        cross = sum_by(shared[:, :, None] * weighted[:, None, :], subject)
        cross -= sum_by(absorbed[:, :n_shared, None] * absorbed[:, None, :], owner)

        # 3. What remains is a Bayesian linear regression of the observations on g's loadings.
        self._factor, log_det = inverse_root(cross[:, :, :n_shared] + np.eye(n_shared), n_shared)
        self._on_g, self._absorbed = split_columns(absorbed, n_shared, observed)
        self._pull = product(self._factor, split_columns(cross, n_shared, observed)[1])
        self.log_jacobian = log_det - sum_by(pt.log(self.root[0]), owner)

    def at(self, for_shared: Tensor, for_linked: Tensor) -> tuple[Tensor, Tensor]:
        """g (subjects, n_shared, draws) and v (coordinates, draws), from standard normal noise."""
        g = product(transposed(self._factor), self._pull + for_shared)
        through_g = pt.sum(self._on_g[:, :, None] * g[self._owner], axis=1)
        return g, band_solve(self.root, self._absorbed - through_g + for_linked)
