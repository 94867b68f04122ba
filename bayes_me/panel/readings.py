"""The readings of a categorical column, as every method receives them."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from bayes_me._types import Array
from bayes_me.panel.categories import MISSING
from bayes_me.panel.design import Design, Scaling


@dataclass(frozen=True)
class Readings:
    """A categorical column, and what is known about its errors.

    Attributes
    ----------
    reading, truth
        (rows,) Codes, or ``MISSING``.
    matrix
        P[true, observed] if it was given, and the identity for an exact column.
    concentration
        (levels,) The weight of a Dirichlet prior around each row of ``matrix``.
    estimated
        Whether validated rows inform the rates.
    rate_design
        What the rates depend on. By default it is the intercept alone.
    per_subject
        Whether the truth is constant within a subject.
    """

    name: str
    levels: tuple[Any, ...]
    reading: Array
    truth: Array
    matrix: Array | None
    concentration: Array | None
    estimated: bool
    rate_design: Design
    per_subject: bool

    @property
    def n_levels(self) -> int:
        return len(self.levels)

    @property
    def best(self) -> Array:
        """(rows,) The truth where it is known, and otherwise the reading."""
        return np.where(self.truth != MISSING, self.truth, self.reading)

    @property
    def validated(self) -> Array:
        """(rows,) Whether a row has both a reading and the truth."""
        return (self.truth != MISSING) & (self.reading != MISSING)

    @property
    def rates_vary(self) -> bool:
        return len(self.rate_design.names) > 1

    @property
    def rate_scaling(self) -> Scaling:
        return Scaling.of(self.rate_design.values)

    @property
    def errors_possible(self) -> Array:
        """(levels, levels) The cells off the diagonal that are not known to be zero."""
        off_diagonal = ~np.eye(self.n_levels, dtype=bool)
        return off_diagonal if self.matrix is None else off_diagonal & (self.matrix > 0)

    @property
    def rates(self) -> Array:
        """(levels, levels) The stated matrix, or else the shares among the validated rows."""
        if self.matrix is not None:
            return self.matrix
        counts = self.validation_counts()
        return counts / counts.sum(axis=1, keepdims=True)

    def validation_counts(self) -> Array:
        """(levels, levels) Validated rows by truth and reading."""
        counts = np.zeros((self.n_levels, self.n_levels))
        np.add.at(counts, (self.truth[self.validated], self.reading[self.validated]), 1)
        return counts

    def rate_labels(self, cells: Array) -> tuple[str, ...]:
        """``S:0->1`` for each marked cell, or ``S:0->1|age`` for each of its coefficients."""
        terms = [f"|{term}" for term in self.rate_design.names] if self.rates_vary else [""]
        return tuple(
            f"{self.name}:{self.levels[true]}->{self.levels[read]}{term}"
            for true, read in np.argwhere(cells)
            for term in terms
        )
