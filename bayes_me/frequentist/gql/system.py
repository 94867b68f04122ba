"""Evaluate the equations of GQL over all cohorts."""

from functools import partial

import numpy as np

from bayes_me._types import Array
from bayes_me.frequentist.gql.equations import functions, row_moments
from bayes_me.frequentist.gql.problem import Problem, cohorts
from bayes_me.frequentist.solver import Infeasible


class System:
    """The equations of a problem. Parameters are the coefficients, var_subject, survival, S_tt."""

    def __init__(self, problem: Problem, variant: str) -> None:
        self.problem, self.variant = problem, variant
        self._kind = bool(problem.errors), any(error.is_berkson for error in problem.errors)
        self._cohorts = list(cohorts(problem))
        self.variances = np.array([error.variance for error in problem.errors])

    def evaluate(
        self, parameters: Array, combinations: Array, *, full: bool = False
    ) -> tuple[Array, Array]:
        """Each subject's equations, and the Jacobian of these combinations of their sums."""
        problem, graphs = self.problem, functions(self.variant, *self._kind)
        working = problem.working @ parameters[:-3] + problem.offset + max(parameters[-3], 0) / 2
        # Predictions vary less than the truth, so their exponentials are too low.
        level = np.log(problem.counts.sum()) - np.logaddexp.reduce(working) if problem.errors else 0
        scores = np.zeros((problem.n_subjects, len(parameters)))
        jacobian = np.zeros((len(combinations), len(parameters) + len(self.variances)))
        for subjects, cohort in self._cohorts:
            inputs = [parameters, self.variances, *cohort]
            slopes = partial(graphs.full_slopes.for_each, *inputs, level)
            try:
                inputs += map(np.ascontiguousarray, graphs.weights(*inputs, level))
                scores[subjects] = graphs.scores(*inputs)[0].T
            except np.linalg.LinAlgError:
                raise Infeasible("a subject's covariance is singular") from None
            slopes = slopes if full else partial(graphs.slopes.for_each, *inputs)
            for row, parts in zip(jacobian, slopes(combinations), strict=True):
                row += np.concatenate(parts)
        return scores, jacobian

    def rows(self, parameters: Array) -> Array:
        """(4, rows) As `row_moments` gives them."""
        found = np.zeros((4, len(self.problem.subject)))
        for subjects, cohort in self._cohorts:
            values = row_moments(*self._kind)(parameters, self.variances, *cohort)
            first = np.searchsorted(self.problem.subject, subjects)
            found[:, first + np.arange(len(cohort.counts))[:, None]] = values
        return found
