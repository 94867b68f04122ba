"""The kinds of fit: draws of a posterior, and estimates with their covariance."""

from functools import cached_property
from math import inf
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtr, stdtr

from bayes_me.backend.runtime import in_double_precision
from bayes_me.data.differential import require_readings_first
from bayes_me.estimators.estimate import Estimate, Posterior
from bayes_me.exceptions import SpecificationError, require_count
from bayes_me.parameters import LIMITS, kinds_of, names_of
from bayes_me.results.fit import Fit
from bayes_me.results.inference import Fitting
from bayes_me.results.parameters import Approximated, Drawn, Request, draws_table, wald_table
from bayes_me.types import Array

#: Pareto smoothing needs a tail to fit.
_FEWEST_DRAWS = 100
_CHAINS, _DRAWS = 4, 1000


class PosteriorFit(Fit[Fitting]):
    """Draws from a posterior."""

    result: Posterior
    parameters: Drawn

    def __init__(self, model: Fitting, method: str, posterior: Posterior) -> None:
        super().__init__(model, method, posterior, Drawn(posterior.names, posterior.array))
        self._draws = self.parameters.draws.reshape(-1, len(posterior.names))[:, : len(self.index)]

    @property
    def cov(self) -> pd.DataFrame:
        return pd.DataFrame(self._draws - self._draws[0], columns=self.index).cov()

    def summary(self, level: float = 0.95) -> pd.DataFrame:
        return draws_table(self._draws, self.index, level).join(self.result.diagnostics)

    def loo(self, draws: int = Request.draws) -> Any:
        from bayes_me.results.inference_data import leave_one_subject_out

        require_count("The number of draws", min(draws, len(self._draws)), _FEWEST_DRAWS)
        require_readings_first(self.prepared, "loo()")
        logliks = self._logliks if draws == Request.draws else self._logliks_at(draws)
        return leave_one_subject_out(logliks[0], self.prepared.outcome)

    @property
    def influence(self) -> pd.DataFrame:
        # To first order it is the posterior covariance with the subject's log-likelihood.
        draws = self.parameters.sample(Request.draws)[:, : len(self.index)]
        loglik, draws = (x - x.mean(axis=0) for x in (np.add(*self._logliks), draws - draws[0]))
        values = loglik.T @ draws / (len(draws) - 1)
        return pd.DataFrame(values, self.prepared.panel.subject_labels, self.index)

    @cached_property
    def _logliks(self) -> tuple[Array, Array]:
        return self._logliks_at(Request.draws)

    @in_double_precision
    def _logliks_at(self, draws: int) -> tuple[Array, Array]:
        return self.post_fit.logliks(draws)

    def _groups(self) -> dict[str, Any]:
        from bayes_me.results.inference_data import labelled, parameter_groups

        posterior = self.result
        blocks = [*posterior.blocks, *posterior.nuisance]
        varying, constant = parameter_groups(blocks, self.parameters.draws, method=self.method)
        statistics = {name: ((), values) for name, values in posterior.statistics.items()}
        return {
            "posterior": varying.assign(labelled(posterior.latent, posterior.coords)),
            "sample_stats": labelled(statistics, {}),
            "constant_data": constant,
        }


class FrequentistFit(Fit[Fitting]):
    """Point estimates and their covariance.

    Attributes
    ----------
    iterations
        How many the solver took.
    """

    result: Estimate

    def __init__(self, model: Fitting, method: str, estimate: Estimate) -> None:
        uncertainty, self._kinds = estimate.uncertainty, kinds_of(estimate.blocks)
        self._freedom = estimate.details.get("degrees_of_freedom", inf)
        parameters = Approximated(
            names_of(estimate.blocks), self._kinds, estimate.values, uncertainty, self._freedom
        )
        super().__init__(model, method, estimate, parameters)
        self.iterations = estimate.iterations
        self._cov = np.where(
            uncertainty.undetermined | uncertainty.undetermined[:, None], np.nan, uncertainty.cov
        )

    @property
    def cov(self) -> pd.DataFrame:
        return pd.DataFrame(self._cov, index=self.index, columns=self.index, copy=True)

    @property
    def influence(self) -> pd.DataFrame:
        of_subjects = self.result.influence[: self.prepared.panel.n_subjects]
        values = np.where(np.isnan(np.diag(self._cov)), np.nan, of_subjects)
        return pd.DataFrame(values, self.prepared.panel.subject_labels, self.index)

    def summary(self, level: float = 0.95) -> pd.DataFrame:
        values, se = self.result.values, np.sqrt(np.abs(np.diag(self._cov)))
        # A Wald test does not hold at the end of a range.
        testable = (se > 0) & np.array([LIMITS[kind][0] < 0 for kind in self._kinds])
        z = np.divide(values, se, out=np.full_like(se, np.nan), where=testable)
        table = wald_table(values, se, self._kinds, self.index, level, self._freedom)
        tail = ndtr(-np.abs(z)) if self._freedom == inf else stdtr(self._freedom, -np.abs(z))
        return table.assign(z=z, p_value=2 * tail)

    def _footer(self) -> list[str]:
        parts = [f"Sandwich over {n:,} clusters" for n in [self.details.get("clusters")] if n]
        if self._freedom < inf:
            parts.append(f"Intervals and tests from t with {self._freedom} degrees of freedom")
        return parts

    def loo(self, draws: int = 1000) -> Any:
        raise SpecificationError(
            f"loo() needs a posterior, and {self.method.upper()} has none. Fit by NUTS, or compare "
            "fits by MCEM with compare(...).aic()."
        )

    def _groups(self) -> dict[str, Any]:
        from bayes_me.results.inference_data import parameter_groups

        draws = self.parameters.sample(_CHAINS * _DRAWS)
        draws[:, self.parameters.undetermined] = np.nan
        note = f"Normal approximation to the {self.method.upper()} estimates. Not a posterior."
        shaped = draws.reshape(_CHAINS, _DRAWS, -1)
        varying, constant = parameter_groups(
            self.result.blocks, shaped, method=self.method, note=note
        )
        return {"posterior": varying, "constant_data": constant}


class LikelihoodFit(FrequentistFit[Fitting]):
    """Maximum-likelihood estimates. The summary adds ``mcse``, their Monte Carlo error.

    Attributes
    ----------
    loglik, loglik_mcse
        The marginal log-likelihood of the responses and any readings, with all constants, and its
        Monte Carlo error.
    loglik_given_readings
        That of the responses alone. It is NaN if a reading depends on the response.
    n_parameters, aic
        To compare fits that differ in their errors, use ``compare(...).aic()``. With sampling
        weights there is no AIC.
    trace
        By iteration: the ``draws`` for each subject, their ``loglik``, the ``distance`` to the
        maximum and the ``monte_carlo_error`` (both in standard errors), and the parameters.
    """

    def __init__(self, model: Fitting, method: str, estimate: Estimate) -> None:
        super().__init__(model, method, estimate)
        likelihood = estimate.likelihood
        assert likelihood is not None
        self.loglik, self.loglik_mcse = likelihood.loglik, likelihood.loglik_mcse
        self.loglik_given_readings = likelihood.loglik - likelihood.readings
        if self.prepared.error_columns.differential:
            self.loglik_given_readings = np.nan
        self.n_parameters = likelihood.n_parameters
        is_weighted = self.prepared.specification.weights is not None
        self.aic = np.nan if is_weighted else 2 * (self.n_parameters - self.loglik)
        self.trace = likelihood.trace
        self._mcse = likelihood.mcse

    def summary(self, level: float = 0.95) -> pd.DataFrame:
        return super().summary(level).assign(mcse=self._mcse)

    def _footer(self) -> list[str]:
        of = " of responses and readings" * (self.loglik != self.loglik_given_readings)
        error = f" (Monte Carlo error {self.loglik_mcse:.2f})" * (self.loglik_mcse > 0)
        line = f"Log-likelihood{of} {self.loglik:.2f}{error}"
        line += ", weighted" if np.isnan(self.aic) else f", AIC {self.aic:.1f}"
        return [line, *super()._footer()]
