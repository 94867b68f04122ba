"""The model for the true misclassified covariates, which a likelihood needs and GEE2 does not.

A state is one combination of their true categories. Across a subject's visits the states are a
first-order Markov chain, with a multinomial logit for each step::

    log P(state | previous) = constant + sum over covariates c of
            z_c . gamma_c[x_c]  +  persistence_c[previous x_c, x_c]  +  decay_c log(gap) [x_c stays]
        + sum over pairs of covariates c, d of  dependence_cd[x_c, x_d]

First visits have their own gamma and dependence. A subject-level covariate is drawn at the first
visit, from its subject's mean z, and keeps its category.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import combinations, product

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from bayes_me._types import Array, Tensor
from bayes_me.layers.misclassification import misclassification_matrix
from bayes_me.models.declarations import declare_dim
from bayes_me.models.ordinal.data import OrdinalData, state_table
from bayes_me.panel.design import Scaling, independent_columns
from bayes_me.parameters import COEFFICIENT_SD


@dataclass(frozen=True)
class _Term:
    """One coefficient. It adds ``row[r] * cells[previous, state]`` to the logits of row r."""

    label: str
    row: Array
    cells: Array


class ExposureModel:
    """``columns`` (rows, any) holds all that the transition of a row depends on."""

    def __init__(self, data: OrdinalData) -> None:
        self._data = data
        self._states = state_table(data.covariates)
        self._first = data.panel.is_first
        self._terms = [*self._regression(), *self._persistence(), *self._dependence()]
        distinct = {id(term.row): term.row for term in self._terms}
        self._column_of = [list(distinct).index(id(term.row)) for term in self._terms]
        self.columns = np.column_stack([*distinct.values(), self._first])

    def transition(self, rows: Array) -> Tensor:
        """Declare the coefficients, and return P(state | previous): (rows, states, states)."""
        n_states = len(self._states)
        dim = declare_dim("exposure_term", [term.label for term in self._terms])
        coefficients = pm.Normal("exposure", 0, COEFFICIENT_SD, dims=dim)
        cells = np.array([np.broadcast_to(t.cells, (n_states, n_states)) for t in self._terms])
        scaled = coefficients[:, None] * cells.reshape(len(cells), -1)
        logits = pt.dot(self.columns[rows][:, self._column_of], scaled)
        constant = self._states[:, [c.per_subject for c in self._data.covariates]]
        keeps_constants = np.all(constant[:, None] == constant, axis=-1)
        possible = keeps_constants | self._first[rows, None, None]
        # A transition matrix is the same row-wise softmax as a misclassification matrix.
        return misclassification_matrix(logits.reshape((len(rows), n_states, n_states)), possible)

    def _is(self, covariate: int, code: int) -> Array:
        return (self._states[:, covariate] == code).astype(float)

    def _name(self, covariate: int, code: int) -> str:
        readings = self._data.covariates[covariate]
        return f"{readings.name}={readings.levels[code]}"

    def _others(self, covariate: int) -> range:
        """The codes but the reference category's."""
        return range(1, self._data.covariates[covariate].n_levels)

    def _stages(self, *covariates: int) -> Iterator[tuple[str, Array]]:
        yield "first", self._first
        varies = not all(self._data.covariates[c].per_subject for c in covariates)
        if varies and not self._first.all():
            yield "later", ~self._first

    def _regression(self) -> Iterator[_Term]:
        for c, design in enumerate(self._data.exposure):
            values = design.values
            if self._data.covariates[c].per_subject:
                values = self._data.panel.subject_means(values)
            for stage, rows in self._stages(c):
                standard = Scaling.of(values[rows]).apply(values) * rows[:, None]
                # Terms such as the visit are constant among first visits.
                for column in np.flatnonzero(independent_columns(standard[rows])):
                    row = standard[:, column]
                    for code in self._others(c):
                        label = f"{self._name(c, code)}|{stage}:{design.names[column]}"
                        yield _Term(label, row, self._is(c, code))

    def _persistence(self) -> Iterator[_Term]:
        later = ~self._first
        if not later.any():
            return
        log_gap = np.zeros(len(later))
        log_gap[later] = np.log(np.diff(self._data.panel.time)[later[1:]])
        log_gap[later] -= np.median(log_gap[later])
        for c, readings in enumerate(self._data.covariates):
            if readings.per_subject:
                continue
            for before, now in product(self._others(c), repeat=2):
                label = f"{self._name(c, now)}|after {readings.levels[before]}"
                # Centred, so that the prior on the intercepts favours no previous category.
                previous = self._is(c, before) - 1 / readings.n_levels
                yield _Term(label, later, np.outer(previous, self._is(c, now)))
            if np.ptp(log_gap) > 1e-6:
                stays = self._states[:, c, None] == self._states[:, c]
                yield _Term(f"{readings.name} stays|log gap", log_gap, stays)

    def _dependence(self) -> Iterator[_Term]:
        for c, d in combinations(range(len(self._data.covariates)), 2):
            for (stage, rows), x, y in product(
                self._stages(c, d), self._others(c), self._others(d)
            ):
                label = f"{self._name(c, x)},{self._name(d, y)}|{stage}"
                yield _Term(label, rows, self._is(c, x) * self._is(d, y))
