"""The results of the frequentist estimators."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy.special import ndtr

from bayes_me.exceptions import SpecificationError
from bayes_me.parameters import LIMITS, kinds_of, names_of
from bayes_me.results.derived import wald_table
from bayes_me.results.fit import Fit
from bayes_me.results.parameters import Approximated

if TYPE_CHECKING:
    from bayes_me.frequentist.estimate import Estimate

_CHAINS, _DRAWS = 4, 1000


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
        raised, names = [*warnings, *estimate.warnings], names_of(estimate.blocks)
        spread, self._kinds = estimate.uncertainty, kinds_of(estimate.blocks)
        parameters = Approximated(names, self._kinds, estimate.values, spread)
        super().__init__(model, method, estimate.blocks, raised, estimate.details, parameters)
        self.iterations, self._estimate = estimate.iterations, estimate
        self._cov = np.where(spread.undetermined | spread.undetermined[:, None], np.nan, spread.cov)

    @property
    def cov(self) -> pd.DataFrame:
        return pd.DataFrame(self._cov, index=self._index, columns=self._index, copy=True)

    @property
    def influence(self) -> pd.DataFrame:
        values = np.where(np.isnan(np.diag(self._cov)), np.nan, self._estimate.influence)
        return pd.DataFrame(values, self.model._data.panel.subject_labels, self._index)

    def summary(self, level: float = 0.95) -> pd.DataFrame:
        values, se = self._estimate.values, np.sqrt(np.abs(np.diag(self._cov)))
        # A Wald test does not hold at the end of a range.
        testable = (se > 0) & np.array([LIMITS[kind][0] < 0 for kind in self._kinds])
        z = np.divide(values, se, out=np.full_like(se, np.nan), where=testable)
        table = wald_table(values, se, self._kinds, self._index, level)
        return table.assign(z=z, p_value=2 * ndtr(-np.abs(z)))

    def loo(self, draws: int = 1000) -> Any:
        raise SpecificationError(
            f"loo() needs a posterior, and {self.method.upper()} has none. Fit by NUTS, or compare "
            "fits by MCEM with compare(...).aic()."
        )

    def _groups(self) -> dict[str, Any]:
        from bayes_me.results.inference_data import parameter_groups

        draws = self._parameters.sample(_CHAINS * _DRAWS)
        draws[:, self._parameters.undetermined] = np.nan
        note = f"Normal approximation to the {self.method.upper()} estimates. Not a posterior."
        shaped = draws.reshape(_CHAINS, _DRAWS, -1)
        varying, constant = parameter_groups(self._blocks, shaped, method=self.method, note=note)
        return {"posterior": varying, "constant_data": constant}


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
