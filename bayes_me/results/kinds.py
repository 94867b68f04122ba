"""The kinds of fit: draws of a posterior, and estimates with their covariance."""

from collections.abc import Mapping, Sequence
from functools import cached_property
from math import inf
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy.special import ndtr, ndtri, stdtr

from bayes_me.backend.runtime import in_double_precision
from bayes_me.data.formulas.design import INTERCEPT
from bayes_me.estimators.estimate import Estimate, Posterior
from bayes_me.estimators.table import ESTIMATORS
from bayes_me.exceptions import SpecificationError, counted, emit, require_count
from bayes_me.model.checks import require_readings_first
from bayes_me.parameters import LIMITS, Kind, kinds_of, names_of
from bayes_me.results.combinations import Combinations
from bayes_me.results.fit import Fit
from bayes_me.results.methods.estimates import Fitting
from bayes_me.results.parameters import (
    Approximated,
    Drawn,
    Request,
    draws_table,
    shifted,
    tails,
    wald_table,
)
from bayes_me.results.pseudo_likelihood import no_aic
from bayes_me.types import Array
from bayes_me.variance.skewness import skewed_reach

if TYPE_CHECKING:
    import xarray as xr

    from bayes_me.estimators.mcem.profile import Profile

#: Pareto smoothing needs a tail to fit.
_FEWEST_DRAWS = 100
_CHAINS, _DRAWS = 4, 1000
_INTEGRATIONS = {
    "exact": ", exact",
    "laplace": ", with Laplace's approximation for the groups",
    "monte-carlo": " by Monte Carlo EM",
    "monte-carlo and laplace": " by Monte Carlo EM, with Laplace's approximation for the groups",
}


class PosteriorFit(Fit[Fitting]):
    """Draws from a posterior."""

    result: Posterior
    parameters: Drawn

    def __init__(self, model: Fitting, method: str, posterior: Posterior) -> None:
        super().__init__(model, method, posterior, Drawn(posterior.names, posterior.array))
        self._draws = self.parameters.flat[:, : len(self.index)]

    @property
    def cov(self) -> pd.DataFrame:
        return pd.DataFrame(self._draws - self._draws[0], columns=self.index).cov()

    def _table(self, level: float) -> pd.DataFrame:
        return draws_table(self._draws, self.index, level).join(self.result.diagnostics)

    def _combined(self, combinations: Combinations, level: float) -> pd.DataFrame:
        from bayes_me.estimators.nuts.mixing import mixing_table

        table = draws_table(combinations.at(self.parameters.flat), combinations.index, level)
        by_chain = np.moveaxis(combinations.at(self.parameters.draws), -1, 0)
        mixing = mixing_table({str(row): draws for row, draws in enumerate(by_chain)})
        return table.assign(**{name: column.to_numpy() for name, column in mixing.items()})

    def _method_lines(self) -> list[str]:
        chains, draws, _ = self.parameters.draws.shape
        return [f"Posterior by NUTS, {counted(chains, 'chain')} of {draws:,} draws"]

    def compute_log_likelihood(self) -> Any:
        from bayes_me.backend.compat import set_group

        require_readings_first(self.prepared, "compute_log_likelihood()")
        # A copy, so that what the user does to it cannot reach `loo`.
        set_group(self.idata, "log_likelihood", self._log_likelihood.copy(deep=True))
        self.idata = self.idata  # the setter marks the new group
        return self.idata

    @in_double_precision
    def compute_log_prior(self) -> Any:
        from bayes_me.backend.compat import set_group
        from bayes_me.results.priors import log_prior

        set_group(self.idata, "log_prior", log_prior(self.prepared, self.parameters))
        return self.idata

    @in_double_precision
    def _complete(self, idata: Any) -> None:
        from bayes_me.backend.compat import groups_of, set_group
        from bayes_me.results.priors import with_forms

        before = groups_of(idata)["posterior"]
        if (after := with_forms(before, self.prepared, self.parameters)) is not before:
            set_group(idata, "posterior", after)

    def loo(self, draws: int | None = None) -> Any:
        from bayes_me.results.cross_validation import leave_one_subject_out
        from bayes_me.results.inference_data import log_likelihood

        total = len(self._draws)
        count = total if draws is None else min(draws, total)
        require_count("The number of draws", count, _FEWEST_DRAWS)
        require_readings_first(self.prepared, "loo()")
        if count == total:
            return leave_one_subject_out(self._log_likelihood, self._posterior)
        # Thinned draws are spread over the chains, which leaves them nearly independent.
        thinned = self._logliks_at(count)[0][None]
        return leave_one_subject_out(log_likelihood(thinned, self.prepared.response))

    @in_double_precision
    def loo_predictive(self, *, seed: int = 0) -> Any:
        from bayes_me.backend.compat import as_inference_data
        from bayes_me.results.cross_validation import held_out
        from bayes_me.results.inference_data import places_of_subjects, responses

        require_count("The number of draws", len(self._draws), _FEWEST_DRAWS)
        require_count("seed", seed, 0)
        require_readings_first(self.prepared, "loo_predictive()")
        observed, (chains, draws, _) = self.prepared.response, self.parameters.draws.shape
        found = self.post_fit.replicate_as_scored(chains * draws, seed)
        replicates = responses(observed, found.reshape(chains, draws, -1))
        weighing = self._log_likelihood, self._posterior, places_of_subjects(observed)
        return as_inference_data(held_out(responses(observed), replicates, *weighing, seed))

    @property
    def _posterior(self) -> "xr.Dataset":
        """The group from which ``arviz.loo`` takes the draws' efficiency."""
        from bayes_me.backend.compat import groups_of

        return groups_of(self.idata)["posterior"]

    @cached_property
    def _log_likelihood(self) -> "xr.Dataset":
        """Each subject's log-likelihood at every draw, which all cross-validation shares."""
        from bayes_me.results.inference_data import log_likelihood

        chains, draws, _ = self.parameters.draws.shape
        loglik = self._logliks_at(chains * draws)[0].reshape(chains, draws, -1)
        return log_likelihood(loglik, self.prepared.response)

    @property
    def influence(self) -> pd.DataFrame:
        # To first order it is the posterior covariance with the subject's log-likelihood.
        draws = self.parameters.sample(Request.draws)[:, : len(self.index)]
        loglik, draws = (x - x.mean(axis=0) for x in (np.add(*self._logliks), draws - draws[0]))
        values = loglik.T @ draws / (len(draws) - 1)
        return pd.DataFrame(values, self.prepared.panel.subject_labels, self.index)

    @cached_property
    @in_double_precision
    def _logliks(self) -> tuple[Array, Array]:
        return self.post_fit.logliks(Request.draws)

    @in_double_precision
    def _logliks_at(self, draws: int) -> tuple[Array, Array]:
        is_kept = draws == min(Request.draws, len(self._draws))
        return self._logliks if is_kept else self.post_fit.logliks(draws)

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
        The number of iterations that the solver took.
    """

    result: Estimate
    parameters: Approximated

    def __init__(self, model: Fitting, method: str, estimate: Estimate) -> None:
        uncertainty, self._kinds = estimate.uncertainty, kinds_of(estimate.blocks)
        parameters = Approximated(
            names_of(estimate.blocks), self._kinds, estimate.values, uncertainty, estimate.freedom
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
        # A fit from a file has the rows of any other units below its subjects'.
        of_subjects = self.result.influence.subjects[: self.prepared.panel.n_subjects]
        values = np.where(np.isnan(np.diag(self._cov)), np.nan, of_subjects)
        return pd.DataFrame(values, self.prepared.panel.subject_labels, self.index)

    @cached_property
    def _law(self) -> tuple[Array, Array]:
        return self.parameters.law(np.eye(len(self.index)))

    def _table(self, level: float) -> pd.DataFrame:
        values, se = self.result.values, np.sqrt(np.abs(np.diag(self._cov)))
        table = self._wald(values, se, self._kinds, self.index, level, self._law)
        for name, shape in self.result.standard_errors.skews.items():
            place = self.index.get_loc(name)
            reach = se[place] * skewed_reach(shape, tails(level), self._law[0][place])
            table.loc[name, ["lower", "upper"]] = shifted(
                values[place], reach, [self._kinds[place]]
            )
        return table

    def _combined(self, combinations: Combinations, level: float) -> pd.DataFrame:
        values, weights = combinations.at(self.result.values), combinations.weights
        se = self.result.uncertainty.standard_errors(weights)
        law = self.parameters.law(weights)
        table = self._wald(values, se, ["plain"] * len(se), combinations.index, level, law)
        is_positive = np.array([LIMITS[kind][0] == 0 for kind in self._kinds])
        table.loc[combinations.have_one_sign(is_positive), ["z", "p_value"]] = np.nan
        return table

    def _wald(
        self,
        values: Array,
        se: Array,
        kinds: Sequence[Kind],
        index: pd.Index,
        level: float,
        law: tuple[Array, Array],
    ) -> pd.DataFrame:
        # A Wald test does not hold at the end of a range.
        testable = (se > 0) & np.array([LIMITS[kind][0] < 0 for kind in kinds])
        z = np.divide(values, se, out=np.full_like(se, np.nan), where=testable)
        freedom, widening = law
        tail = np.where(freedom == inf, ndtr(-np.abs(z)), stdtr(freedom, -np.abs(z) / widening))
        table = wald_table(values, se, kinds, index, level, law)
        return table.assign(z=z, p_value=2 * tail)

    def _title(self) -> str:
        return ESTIMATORS[self.method].title

    def _method_lines(self) -> list[str]:
        lines, stated = [self._title()], self.result.standard_errors
        if stated.basis.is_sandwich:
            clusters = stated.n_clusters
            over = "" if clusters is None else f", over {counted(clusters, 'cluster')}"
            lines.append(f"Sandwich standard errors{over}")
        if stated.fewest_degrees is not None:
            lines.append(self._freedom_line(stated.degrees, stated.fewest_degrees))
        return lines

    def _freedom_line(self, of_each: Mapping[str, float], fewest: float) -> str:
        terms = [term for term in self.prepared.terms if term != INTERCEPT]
        most = max((of_each.get(term, fewest) for term in terms), default=fewest)
        low, high, intercept = (
            f"{x:,.0f}" if x >= 10 else f"{x:.2g}"
            for x in (fewest, most, of_each.get(INTERCEPT, fewest))
        )
        ends = " to ".join(dict.fromkeys([low, high]))
        apart = "" if intercept == low == high else f" ({intercept} for the intercept)"
        widened = ", widened as by REML" * (not self.result.standard_errors.basis.is_sandwich)
        line = f"Intervals and tests from t with {ends} degrees of freedom"
        return line + apart * (INTERCEPT in of_each) + widened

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
        Monte Carlo error. If a misclassified covariate is taken row by row, it is a
        pseudo-likelihood.
    loglik_given_readings
        The log-likelihood of the responses alone. It is NaN if a reading depends on the response.
    n_parameters
        The number of parameters that were estimated.
    trace
        A row for each iteration: the ``draws`` for each subject, their ``loglik``, the ``distance``
        to the maximum and the ``monte_carlo_error`` (both in standard errors), and the parameters.
    """

    def __init__(self, model: Fitting, method: str, estimate: Estimate) -> None:
        super().__init__(model, method, estimate)
        likelihood = estimate.objective
        assert likelihood is not None
        self._objective = likelihood
        self.loglik, self.loglik_mcse = likelihood.loglik, likelihood.loglik_mcse
        self.loglik_given_readings = likelihood.loglik - likelihood.readings
        if self.prepared.formulas.errors.differential:
            self.loglik_given_readings = np.nan
        self.n_parameters = likelihood.n_parameters
        self.trace = likelihood.trace

    @property
    def aic(self) -> float:
        """Akaike's criterion. A weighted likelihood and a pseudo-likelihood have none: NaN.

        To compare fits that differ in their errors, use ``compare(...).aic()``.
        """
        if self.prepared.specification.weights is not None:
            return np.nan
        if self.result.is_pseudo:
            emit(no_aic("This fit"))
            return np.nan
        return 2 * (self.n_parameters - self.loglik)

    def _table(self, level: float) -> pd.DataFrame:
        return super()._table(level).assign(mcse=self._objective.mcse)

    def _combined(self, combinations: Combinations, level: float) -> pd.DataFrame:
        # The Monte Carlo errors' covariance is not kept, so this is the most that it can be.
        most = np.abs(combinations.weights) @ self._objective.mcse
        return super()._combined(combinations, level).assign(mcse=most)

    def require_likelihood(self, what: str) -> None:
        """Refuse a fit whose log-likelihood is only an objective, and has no chi-square law."""
        if not self.result.standard_errors.basis.is_sandwich:
            return
        specification = self.prepared.specification
        cause, advice = "takes the misread categories row by row", "likelihood='joint'"
        if specification.cluster is not None:
            cause, advice = "has cluster=", f"(1 | {specification.cluster}) in place of cluster="
        if specification.weights is not None:
            cause, advice = "has weights=", "no weights, if the design can be ignored"
        raise SpecificationError(
            f"{what} needs a true likelihood. This fit {cause}, so only its sandwich measures the "
            f"uncertainty. Use the default intervals and fit.test(), or state the model with "
            f"{advice}."
        )

    @in_double_precision
    def _with_profile(self, table: pd.DataFrame, level: float) -> pd.DataFrame:
        self.require_likelihood("A profile interval")
        limits, warnings = self._profile.intervals(list(table.index), ndtri(tails(level)[1]))
        for warning in warnings:
            emit(warning)
        return table.assign(lower=limits[:, 0], upper=limits[:, 1])

    @cached_property
    def _profile(self) -> "Profile":
        from bayes_me.estimators.mcem.profile import Profile

        return Profile(self.prepared, self.result)

    def _title(self) -> str:
        return f"Maximum {self._objective.name}{_INTEGRATIONS[self._objective.integration]}"

    def _method_lines(self) -> list[str]:
        of = " of responses and readings" * (self.loglik != self.loglik_given_readings)
        error = f" (Monte Carlo error {self.loglik_mcse:.2f})" * (self.loglik_mcse > 0)
        line = f"{self._objective.log_name}{of} {self.loglik:.2f}{error}"
        if self.prepared.specification.weights is not None:
            line += ", weighted"
        elif not self.result.is_pseudo:
            line += f", AIC {self.aic:.1f}"
        return [*super()._method_lines(), line]
