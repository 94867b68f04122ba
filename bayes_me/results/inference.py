"""The tables and predictions of a fit, read the same way under every method."""

from abc import ABC, abstractmethod
from functools import cached_property
from typing import TYPE_CHECKING, Any, Generic, Protocol, TypeVar

import numpy as np
import pandas as pd

from bayes_me.backend.runtime import in_double_precision
from bayes_me.data.design import INTERCEPT
from bayes_me.data.prepared import Prepared
from bayes_me.estimators.estimate import Estimate, Posterior
from bayes_me.estimators.table import ESTIMATORS
from bayes_me.exceptions import ConvergenceWarning, SpecificationError
from bayes_me.parameters import Kind, names_of
from bayes_me.results.parameters import CORE_COLUMNS, CovarianceMatrices, Parameters, Request
from bayes_me.types import Array

if TYPE_CHECKING:
    from bayes_me.results.post_fit import PostFit


class Fittable(Protocol):
    """What a result asks of its model."""

    prepared: Prepared

    def plain(self) -> dict[str, Any]: ...

    def plot_trajectories(self, column: str | None = None) -> Any: ...


#: The class of a fit's model.
Fitting = TypeVar("Fitting", bound=Fittable, covariant=True)


class Inference(ABC, Generic[Fitting]):
    """``result`` is what the estimator returned. Graphs are imported when they are first needed."""

    def __init__(
        self, model: Fitting, method: str, result: Posterior | Estimate, parameters: Parameters
    ) -> None:
        self.model, self.method, self.details = model, method, dict(result.details)
        self.prepared, self.result, self.parameters = model.prepared, result, parameters
        self.index = pd.Index(names_of(result.blocks), name="parameter")

    @property
    def warnings(self) -> list[str]:
        """The message of every warning that concerns this fit."""
        return [str(warning) for warning in (*self.prepared.notes, *self.result.warnings)]

    @property
    def converged(self) -> bool:
        """Whether the solver found its root, or the sampler passed all its checks."""
        return not any(isinstance(warning, ConvergenceWarning) for warning in self.result.warnings)

    @property
    @abstractmethod
    def cov(self) -> pd.DataFrame:
        """The covariance of the estimates, or of the posterior."""

    @abstractmethod
    def summary(self, level: float = 0.95) -> pd.DataFrame:
        """One row a parameter: ``estimate``, ``se``, ``lower``, ``upper``, and diagnostics.

        A posterior gives its mean, standard deviation and equal-tailed interval, then ``mcse``,
        ``ess_bulk``, ``ess_tail`` and ``r_hat``. A frequentist fit gives a Wald interval, then
        ``z`` and ``p_value``. Nothing is rounded.
        """

    def odds_ratios(self, level: float = 0.95) -> pd.DataFrame:
        """The exponentials of the coefficients and of their limits.

        ``se`` is by the delta method: the odds ratio times the coefficient's standard error.
        """
        return self._ratios("log_odds_ratio", level)

    def rate_ratios(self, level: float = 0.95) -> pd.DataFrame:
        """As `odds_ratios`, for a model with a log link."""
        return self._ratios("log_rate_ratio", level)

    def reliability(self, level: float = 0.95) -> pd.DataFrame:
        """For each error-prone covariate, the share of a reading's variance that is the truth's.

        That variance includes what the error-free terms explain.
        """
        block = next((b for b in self.result.blocks if b.variable == "reliability"), None)
        if block is None and any(m.assigned is None for m in self.prepared.continuous):
            raise SpecificationError(
                f"{ESTIMATORS[self.method].title} has no model of the true covariates, so no "
                "reliability. Fit by NUTS, MCEM or calibration."
            )
        if block is None:
            raise SpecificationError(
                "This fit has no covariate with a Classical or Calibrated error."
            )
        table = self.summary(level).loc[list(block.names), CORE_COLUMNS]
        return table.set_axis(pd.Index(block.labels, name="covariate"))

    @in_double_precision
    def population_averaged(self, level: float = 0.95) -> pd.DataFrame:
        """A GLMM's coefficients with the random effects averaged out, to compare with a GEE's.

        They are those of the model without random effects that best matches this one's marginal
        means, over the covariates in the data. A posterior is thinned to 1,000 draws for this.
        """
        from bayes_me.results.averaged import population_averaged

        derived = population_averaged(self.prepared, self.parameters.names)
        return self.parameters.derive(derived, level)

    @in_double_precision
    def covariance_matrices(self, visits: Any = None, level: float = 0.95) -> CovarianceMatrices:
        """A GLMM's T, D, Sigma and correlations for one subject, with their uncertainty.

        Parameters
        ----------
        visits
            The columns that the covariance depends on: a DataFrame with a row for each visit, or a
            dict such as ``{"group": 1}``. Given single values alone, the times are those of the
            subject with the most visits.
        """
        from bayes_me.results.covariance import covariance_matrices

        derived = covariance_matrices(self.prepared, self.parameters.names, visits)
        table = self.parameters.derive(derived, level)
        names = table.index.unique(0)
        return CovarianceMatrices(**{name: table.xs(name).unstack(sort=False) for name in names})

    @in_double_precision
    def random_effects(
        self, group: str | None = None, level: float = 0.95, *, draws: int = 1000, seed: int = 0
    ) -> pd.DataFrame:
        """Each subject's random effects, given all the data, or those of each level of a group.

        ``table["Intercept"]`` has ``estimate``, ``se``, ``lower`` and ``upper``, and so has each
        slope. The estimate is the conditional mean, and the rest includes the uncertainty of the
        parameters.

        Parameters
        ----------
        group
            As in the parameters' names, such as ``"clinic"`` or ``"clinic:ward"``.
        """
        from bayes_me.results.random_effects import random_effects

        return random_effects(self.post_fit, group, Request(level=level, draws=draws, seed=seed))

    @in_double_precision
    def fitted_by_time(self) -> pd.DataFrame:
        """For counts, their mean and SD at each time, beside those that the estimates imply.

        ``fitted_sd`` includes the spread of the covariates, so it is the one to compare with
        ``sd``. ``fitted_sd_given_covariates`` is the mean of each subject's own SD. Rows that lack
        a reading are left out.
        """
        from bayes_me.estimators.gql.setup import fitted_by_time

        return fitted_by_time(self.prepared, self.summary()["estimate"].to_dict())

    @in_double_precision
    def misclassification_matrices(self) -> dict[str, pd.DataFrame]:
        """P[true, observed] for each misclassified column, averaged over the rows if it varies."""
        from bayes_me.results.truths import misclassification_matrices

        return misclassification_matrices(self.prepared, self.parameters)

    @in_double_precision
    def predict(
        self,
        data: Any = None,
        *,
        subjects: str = "known",
        covariates: str = "readings",
        interval: str = "mean",
        level: float = 0.95,
        draws: int = 1000,
        seed: int = 0,
    ) -> pd.DataFrame:
        """The mean response of each row, with ``estimate``, ``se``, ``lower`` and ``upper``.

        For `Ordinal`, each of those has a column for the probability of each true category. A row
        is predicted from its own columns and from what the fit knows of its subject, and never
        from the other rows that come with it, unless a history term reads them.

        Parameters
        ----------
        data
            By default, the fitted rows. It needs no response. A count after its subject's last is
            a forecast, into which that last count carries over.
        subjects
            With ``"known"``, a subject whom the fit has seen gets its own random effects. Any
            other is new, and so is everyone with ``"new"``: the mean is then that of the
            population with these covariates. Other groups go by their own columns: a level that
            the fit has seen gets its effects, and any other, or none, is averaged over.
        covariates
            Whether the error-prone columns hold ``"readings"``, in which gaps are allowed, or
            ``"true"`` values.
        interval
            That of the ``"mean"``, or the wider one of a new ``"response"``.
        draws, seed
            How many draws of the parameters to use, and the seed for any that are simulated.
        """
        from bayes_me.results.prediction import predict

        request = Request(subjects, covariates, interval, level, draws, seed)
        return predict(self.post_fit, data, request)

    @in_double_precision
    def marginal_effects(self, level: float = 0.95) -> pd.DataFrame:
        """The average change in the mean response, or in each category's probability.

        It is per unit of a number, and against the first level of a category. An error-prone
        covariate changes in its true value. The average is over the fitted rows and the random
        effects, whose law is held as it is, and so is the offset.
        """
        from bayes_me.results.marginal_effects import marginal_effects

        return self.parameters.derive(marginal_effects(self.post_fit), level)

    @in_double_precision
    def true_values(self, level: float = 0.95, *, draws: int = 1000, seed: int = 0) -> pd.DataFrame:
        """What all the data, responses included, say of each row's error-prone values.

        ``table["w"]`` has ``estimate``, ``se``, ``lower`` and ``upper`` of a true covariate, or the
        probability of each true category. Do not regress on them: the fit has done that properly.
        """
        from bayes_me.results.truths import true_values

        return true_values(self.post_fit, Request(level=level, draws=draws, seed=seed))

    @abstractmethod
    def loo(self, draws: int = 1000) -> Any:
        """ArviZ's cross-validation, leaving out one subject's responses at a time.

        Each subject's responses are scored given its readings, with every latent value integrated
        out, so naive and corrected fits can be compared. ``compare(fits).loo()`` does that, and
        checks that they are of the same data. Effects of other groups count as parameters, so
        the subject is a new one in its own groups. It needs a posterior, thinned to ``draws``.
        """

    @property
    @abstractmethod
    def influence(self) -> pd.DataFrame:
        """By subject: about how much lower each estimate would be without that subject."""

    def __getstate__(self) -> dict[str, Any]:
        """Graphs stay behind when a fit goes to another process."""
        return {name: value for name, value in vars(self).items() if name != "post_fit"}

    def _ratios(self, kind: Kind, level: float) -> pd.DataFrame:
        if not any(block.kind == kind for block in self.result.blocks):
            raise SpecificationError(
                f"The coefficients of this model are not {kind.replace('_', ' ')}s. A logit link "
                "has odds_ratios(), and a log link rate_ratios()."
            )
        names = [name for name in names_of(self.result.blocks, kind) if name != INTERCEPT]
        table = self.summary(level).loc[names, CORE_COLUMNS]
        with np.errstate(over="ignore"):
            ratios = np.exp(table)
        return ratios.assign(se=ratios["estimate"] * table["se"])

    @cached_property
    def post_fit(self) -> "PostFit":
        from bayes_me.results.post_fit import PostFit

        is_calibrated = ESTIMATORS[self.method].truth == "readings"
        return PostFit(self.prepared, self.parameters, is_calibrated)

    @in_double_precision
    def replicates(self, draws: int, seed: int) -> Array:
        """(draws, responses) As `Fit.sample_posterior_predictive`, in the panel's order."""
        return self.post_fit.replicate(self.post_fit.complete.sample(draws), seed)
