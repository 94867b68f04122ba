"""Both sets of equations, added up over all subjects."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from bayes_me._types import Array
from bayes_me.frequentist.gee2.association_equation import AssociationEquation
from bayes_me.frequentist.gee2.mean_equation import (
    ExactMeanEquation,
    PairwiseMeanEquation,
    working_correlation,
)
from bayes_me.frequentist.gee2.moments import Margins, Pairs
from bayes_me.frequentist.gee2.problem import Batch, Cohort, Problem, batches
from bayes_me.panel.categories import MISSING


@dataclass(frozen=True)
class Surrogates:
    """Unbiased stand-ins for the indicators of what is true.

    Attributes
    ----------
    response
        (rows, K) For I(Y >= k).
    visit_state, subject_state
        (rows, visit states) and (subjects, subject states).
    """

    response: Array
    visit_state: Array
    subject_state: Array

    @classmethod
    def of(cls, problem: Problem, by_variable: Sequence[Array]) -> "Surrogates":
        """Combine the surrogates (rows, levels) of the response and of each covariate."""
        response, *covariates = by_variable
        visit_state, subject_state = np.ones((len(response), 1)), np.ones((problem.n_subjects, 1))
        first_rows = np.flatnonzero(np.diff(problem.subject, prepend=-1))
        for readings, surrogates in zip(problem.covariates, covariates, strict=True):
            if readings.per_subject:  # the mean over replicates is unbiased too
                is_read = readings.reading != MISSING
                is_unread = (np.bincount(problem.subject, is_read) == 0)[problem.subject]
                counted = is_read | (is_unread & (readings.truth != MISSING))
                total = np.add.reduceat(surrogates * counted[:, None], first_rows)
                mean = total / np.maximum(np.bincount(problem.subject, counted), 1)[:, None]
                subject_state = _row_products(subject_state, mean)
            else:
                visit_state = _row_products(visit_state, surrogates)
        return cls(np.cumsum(response[:, :0:-1], axis=1)[:, ::-1], visit_state, subject_state)


def _row_products(left: Array, right: Array) -> Array:
    return (left[:, :, None] * right[:, None, :]).reshape(len(left), -1)


@dataclass(frozen=True)
class Evaluation:
    """Each subject's score, the bread, and the lowest probability of a pair of categories."""

    scores: Array
    bread: Array
    lowest_cell: float


@dataclass(frozen=True)
class Equations:
    """U1 and U2 of a problem. Without ``has_association``, visits count as independent."""

    problem: Problem
    cohorts: list[Cohort]
    exact: bool
    has_association: bool

    def evaluate(
        self, parameters: Array, surrogates: Surrogates, *, with_bread: bool = True
    ) -> Evaluation:
        """The equations at standardised parameters."""
        n_mean, size = self.problem.n_mean, len(parameters)
        scores = np.zeros((self.problem.n_subjects, size), dtype=surrogates.response.dtype)
        bread, lowest_cell = np.zeros((size, size)), 1.0
        for batch in batches(self.problem, self.cohorts, self.exact):
            weight = surrogates.subject_state[batch.subjects, batch.subject_state]
            states, responses = surrogates.visit_state[batch.rows], surrogates.response[batch.rows]
            mean, association = self._of_batch(batch, parameters[:n_mean], parameters[n_mean:])
            scores[batch.subjects, :n_mean] += weight[:, None] * mean.scores(states, responses)
            if with_bread:
                bread[:n_mean, :n_mean] += mean.bread(weight, states)
            if association is None:
                continue
            scores[batch.subjects, n_mean:] += weight[:, None] * association.scores(
                states, responses
            )
            lowest_cell = min(lowest_cell, association.lowest_cell)
            if with_bread:
                bread[n_mean:] += association.bread(weight, states)
        return Evaluation(scores, bread, lowest_cell)

    def _of_batch(
        self, batch: Batch, beta: Array, alpha: Array
    ) -> tuple[ExactMeanEquation | PairwiseMeanEquation, AssociationEquation | None]:
        margins = Margins.at(batch.mean_design, beta)
        if not self.has_association or batch.rows.shape[1] == 1:
            return PairwiseMeanEquation(batch, margins, None), None
        log_odds_ratio = batch.association_design @ alpha
        pairs = Pairs.at(margins, log_odds_ratio)
        association = AssociationEquation(batch, margins, pairs)
        if self.exact:
            return ExactMeanEquation(batch, margins, pairs), association
        correlation = working_correlation(batch, beta, log_odds_ratio)
        return PairwiseMeanEquation(batch, margins, correlation), association
