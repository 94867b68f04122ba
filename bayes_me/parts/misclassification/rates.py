"""A categorical column's rates of misclassification, as graphs of their parameters."""

from dataclasses import dataclass

import numpy as np

from bayes_me.backend.runtime import pt
from bayes_me.data.formulas.design import find_patterns
from bayes_me.parameters import Block
from bayes_me.parts.misclassification.readings import Readings
from bayes_me.parts.on_demand import misclassification as matrices
from bayes_me.parts.parameters.values import Values
from bayes_me.types import Array, Tensor


@dataclass(frozen=True)
class Misclassification:
    """A categorical column's records, and its rates.

    Attributes
    ----------
    table
        The rates P[true, observed], with shape (levels, levels). If ``possible`` marks its cells
        that are not zero, it is instead the coefficients of a multinomial logit, with shape
        (terms, levels, levels).
    given, design
        Any graphs that take the place of the column's records, and of its rates' design.
    """

    readings: Readings
    table: Tensor
    possible: Array | None = None
    given: Tensor | None = None
    design: Tensor | None = None

    def matrix(self, rows: Array) -> Tensor:
        """The matrix P[true, observed] on each of these rows, with shape (rows, levels, levels)."""
        if self.possible is None:
            return self.table + np.zeros((len(rows), 1, 1))
        design = self.readings.rate_design.values if self.design is None else self.design
        design = design[rows][:, :, None, None]
        return matrices.misclassification_matrix(pt.sum(design * self.table, axis=1), self.possible)

    def evidence(self, rows: Array) -> Tensor:
        """The `reading_likelihood` of these rows' records, with shape (rows, levels)."""
        if self.given is not None:
            return matrices.reading_likelihood(
                self.matrix(rows), *(self.given[rows, k] for k in (0, 1))
            )
        records = self.readings.records[rows]
        example, kind = find_patterns(np.hstack([records, self.readings.rate_design.values[rows]]))
        return matrices.reading_likelihood(self.matrix(rows[example]), *records[example].T)[kind]


def rate_block(readings: Readings, cells: Array) -> Block:
    """The parameters of the rates in the marked cells."""
    return Block("misclassification", readings.rate_labels(cells))


def misclassification(readings: Readings, values: Values) -> Misclassification:
    """A column's rates at these values. An error with no parameter and no stated rate does not
    occur.
    """
    size = readings.n_levels
    cells = np.eye(size**2, dtype=bool).reshape(-1, size, size)
    free = np.reshape([rate_block(readings, x).names[0] in values for x in cells], (size, size))
    if not free.any():
        known = np.eye(size) if readings.matrix is None else readings.matrix
        return Misclassification(readings, pt.as_tensor(known))
    by_cell = values.take(rate_block(readings, free).names).reshape((int(free.sum()), -1))
    table = in_cells(by_cell.T, free)
    if readings.rates_vary:
        return Misclassification(readings, table, free | np.eye(size, dtype=bool))

    def completed() -> Tensor:
        # Draws of a normal approximation may add to more than one.
        rates = table[0] + np.eye(size) * pt.maximum(1 - table[0].sum(axis=1), 1e-9)
        return rates / rates.sum(axis=1, keepdims=True)

    return Misclassification(readings, values.form(f"matrix of {readings.name}", completed))


def in_cells(values: Tensor, cells: Array) -> Tensor:
    """Tables (any, levels, levels) that have the (any, marked cells) values, and zeros
    elsewhere."""
    return pt.dot(values, np.eye(cells.size)[cells.ravel()]).reshape((-1, *cells.shape))
