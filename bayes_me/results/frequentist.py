"""The results of the frequentist estimators."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy.special import ndtr

from bayes_me.parameters import LIMITS
from bayes_me.results.derived import Derived, wald_table
from bayes_me.results.fit import Fit

if TYPE_CHECKING:
    from bayes_me.frequentist.estimate import Estimate


class FrequentistFit(Fit):
    """Point estimates and their covariance.

    Attributes
    ----------
    iterations
        How many the solver took.
    """

    def __init__(
        self, model: Any, method: str, estimate: "Estimate", warnings: Sequence[Warning]
    ) -> None:
        raised = [*warnings, *estimate.warnings]
        super().__init__(model, method, estimate.blocks, raised, estimate.details)
        self.iterations = estimate.iterations
        self._values, self._influence = estimate.values, estimate.influence
        self._uncertainty, lost = estimate.uncertainty, estimate.uncertainty.undetermined
        self._cov = np.where(lost | lost[:, None], np.nan, estimate.uncertainty.cov)

    @property
    def cov(self) -> pd.DataFrame:
        return pd.DataFrame(self._cov, index=self._index, columns=self._index, copy=True)

    @property
    def influence(self) -> pd.DataFrame:
        """By subject: about how much lower each estimate would be without that subject."""
        values = np.where(np.isnan(np.diag(self._cov)), np.nan, self._influence)
        return pd.DataFrame(values, self.model._data.panel.subject_labels, self._index)

    def summary(self, level: float = 0.95) -> pd.DataFrame:
        values, se = self._values, np.sqrt(np.abs(np.diag(self._cov)))
        kinds = [block.kind for block in self._blocks for _ in block.names]
        # A Wald test does not hold at the end of a range.
        testable = (se > 0) & np.array([LIMITS[kind][0] < 0 for kind in kinds])
        z = np.divide(values, se, out=np.full_like(se, np.nan), where=testable)
        table = wald_table(values, se, kinds, self._index, level)
        return table.assign(z=z, p_value=2 * ndtr(-np.abs(z)))

    def _derive(self, derived: Derived, level: float) -> pd.DataFrame:
        """By the delta method."""
        se, centre = np.sqrt(np.abs(np.diag(self._uncertainty.cov))), derived.function(self._values)
        moving = np.flatnonzero((se > 0) | self._uncertainty.on_limit)
        steps = np.where(self._uncertainty.on_limit, 1e-6, 1e-6 * se)
        slopes = np.zeros((len(centre), len(se)))
        for index, step in zip(moving, np.diag(steps)[moving], strict=True):
            slopes[:, index] = (derived.function(self._values + step) - centre) / steps[index]
        kinds = derived.kinds or ["plain"] * len(centre)
        return wald_table(
            centre, self._uncertainty.standard_errors(slopes), kinds, derived.index, level
        )


class LikelihoodFit(FrequentistFit):
    """Maximum-likelihood estimates. The summary adds ``mcse``, their Monte Carlo error.

    Attributes
    ----------
    loglik, loglik_mcse
        The marginal log-likelihood of the responses and any readings, with all constants, and its
        Monte Carlo error.
    loglik_given_readings
        That of the responses alone.
    n_parameters, aic
        To compare fits that differ in their errors, use ``compare(...).aic()``.
    trace
        By iteration: the ``draws`` for each subject, their ``loglik``, the ``distance`` to the
        maximum and the ``monte_carlo_error`` (both in standard errors), and the parameters.
    """

    def __init__(
        self, model: Any, method: str, estimate: "Estimate", warnings: Sequence[Warning]
    ) -> None:
        super().__init__(model, method, estimate, warnings)
        likelihood = estimate.likelihood
        assert likelihood is not None
        self.loglik, self.loglik_mcse = likelihood.loglik, likelihood.loglik_mcse
        self.loglik_given_readings = likelihood.loglik - likelihood.readings
        self.n_parameters = likelihood.n_parameters
        self.aic = 2 * (self.n_parameters - self.loglik)
        self.trace = likelihood.trace
        self._mcse = likelihood.mcse

    def summary(self, level: float = 0.95) -> pd.DataFrame:
        return super().summary(level).assign(mcse=self._mcse)

    def _footer(self) -> list[str]:
        of = " of responses and readings" * (self.loglik != self.loglik_given_readings)
        error = f" (Monte Carlo error {self.loglik_mcse:.2f})" * (self.loglik_mcse > 0)
        return [f"Log-likelihood{of} {self.loglik:.2f}{error}, AIC {self.aic:.1f}"]
