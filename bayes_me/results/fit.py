"""The result of a fit, read the same way under every method."""

from abc import abstractmethod
from collections.abc import Mapping, Sequence
from functools import cached_property
from os import PathLike
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from bayes_me._types import Array
from bayes_me.backend.runtime import in_double_precision
from bayes_me.exceptions import ConvergenceWarning, SpecificationError, require_count
from bayes_me.panel.design import INTERCEPT
from bayes_me.parameters import Block, Kind, names_of
from bayes_me.results.derived import CORE_COLUMNS, CovarianceMatrices
from bayes_me.results.display import Displayed, Page
from bayes_me.results.parameters import Drawn, Parameters, evenly
from bayes_me.results.postfit import PostFit, Request

if TYPE_CHECKING:
    from bayes_me.results.plots.of_fit import FitPlots


class Fit(Displayed):
    """What ``model.fit`` returns.

    Attributes
    ----------
    model
        The model that was fitted.
    method
        Such as ``"nuts"`` or ``"gee2"``.
    details
        What the method chose or measured, such as its quadrature rule.
    """

    def __init__(
        self,
        model: Any,
        method: str,
        blocks: Sequence[Block],
        warnings: Sequence[Warning],
        details: Mapping[str, Any],
        parameters: Parameters,
    ) -> None:
        self.model = model
        self.method = method
        self.details = dict(details)
        self._blocks = tuple(blocks)
        self._raised = tuple(warnings)
        self._index = pd.Index(names_of(blocks), name="parameter")
        self._parameters = parameters

    @property
    def warnings(self) -> list[str]:
        """The message of every warning that concerns this fit."""
        return [str(warning) for warning in (*self.model._notes, *self._raised)]

    @property
    def converged(self) -> bool:
        """Whether the solver found its root, or the sampler passed all its checks."""
        return not any(isinstance(warning, ConvergenceWarning) for warning in self._raised)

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
        block = next((b for b in self._blocks if b.variable == "reliability"), None)
        if block is None and self.method == "gql" and self.model.errors:
            raise SpecificationError(
                "GQL has no model of the true covariates, so no reliability. Fit by NUTS or MCEM."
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
        return self._parameters.derive(
            self.model._population_averaged(self._parameters.names), level
        )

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
        derived = self.model._covariance_matrices(self._parameters.names, visits)
        table = self._parameters.derive(derived, level)
        names = table.index.unique(0)
        return CovarianceMatrices(**{name: table.xs(name).unstack(sort=False) for name in names})

    @in_double_precision
    def fitted_by_time(self) -> pd.DataFrame:
        """For counts, their mean and SD at each time, beside those that the estimates imply.

        ``fitted_sd`` includes the spread of the covariates, so it is the one to compare with
        ``sd``. ``fitted_sd_given_covariates`` is the mean of each subject's own SD. Rows that lack
        a reading are left out.
        """
        return self.model._fitted_by_time(self.summary()["estimate"].to_dict())

    @in_double_precision
    def misclassification_matrices(self) -> dict[str, pd.DataFrame]:
        """P[true, observed] for each misclassified column, averaged over the rows if it varies."""
        if not (matrices := self._after.misclassification()):
            raise SpecificationError("This fit has no misclassified column.")
        return matrices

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
        from the other rows that come with it.

        Parameters
        ----------
        data
            By default, the fitted rows. It needs no response. A count after its subject's last is
            a forecast, into which that last count carries over.
        subjects
            With ``"known"``, a subject whom the fit has seen gets its own random effects. Any
            other is new, and so is everyone with ``"new"``: the mean is then that of the
            population with these covariates.
        covariates
            Whether the error-prone columns hold ``"readings"``, in which gaps are allowed, or
            ``"true"`` values.
        interval
            That of the ``"mean"``, or the wider one of a new ``"response"``.
        draws, seed
            How many draws of the parameters to use, and the seed for any that are simulated.
        """
        request = Request(subjects, covariates, interval, level, draws, seed)
        return self._after.predict(data, request)

    @in_double_precision
    def marginal_effects(self, level: float = 0.95) -> pd.DataFrame:
        """The average change in the mean response, or in each category's probability.

        It is per unit of a number, and against the first level of a category. An error-prone
        covariate changes in its true value. The average is over the fitted rows and the random
        effects, whose law is held as it is, and so is the offset.
        """
        return self._parameters.derive(self._after.marginal_effects(), level)

    @in_double_precision
    def true_values(self, level: float = 0.95, *, draws: int = 1000, seed: int = 0) -> pd.DataFrame:
        """What all the data, responses included, say of each row's error-prone values.

        ``table["w"]`` has ``estimate``, ``se``, ``lower`` and ``upper`` of a true covariate, or the
        probability of each true category. Do not regress on them: the fit has done that properly.
        """
        return self._after.true_values(Request(level=level, draws=draws, seed=seed))

    @abstractmethod
    def loo(self, draws: int = 1000) -> Any:
        """ArviZ's cross-validation, leaving out one subject's responses at a time.

        Each subject's responses are scored given its readings, with every latent value integrated
        out, so naive and corrected fits can be compared. ``compare(fits).loo()`` does that, and
        checks that they are of the same data. It needs a posterior, thinned to ``draws``.
        """

    @property
    @abstractmethod
    def influence(self) -> pd.DataFrame:
        """By subject: about how much lower each estimate would be without that subject."""

    @cached_property
    def idata(self) -> Any:
        """The draws, the observed responses and the constants, for any ArviZ function.

        A frequentist fit has draws of its normal approximation, as ``posterior.attrs`` says.
        """
        from bayes_me.backend.compat import as_inference_data
        from bayes_me.results.inference_data import responses

        groups = self._groups() | {"observed_data": responses(self.model._observed)}
        return as_inference_data({name: group for name, group in groups.items() if len(group)})

    @in_double_precision
    def sample_posterior_predictive(self, draws: int | None = None, *, seed: int = 0) -> Any:
        """Add replicated responses to `idata`, and return that.

        They are those of new subjects who have the fitted ones' covariates and readings. By
        default there is one set for each of the posterior's draws.
        """
        from bayes_me.backend.compat import set_group
        from bayes_me.results.inference_data import responses

        chains, length = (self.idata["posterior"].sizes[dim] for dim in ("chain", "draw"))
        if draws is not None:
            require_count("draws", draws)
        chosen = evenly(-(-(draws or chains * length) // chains), length)
        points = self._after.complete.sample(chains * length).reshape(chains, length, -1)[:, chosen]
        found = self._replicates(points.reshape(-1, points.shape[-1]), seed)
        group = responses(self.model._observed, found.reshape(chains, len(chosen), -1))
        set_group(self.idata, "posterior_predictive", group.assign_coords(draw=chosen))
        return self.idata

    @in_double_precision
    def sample_prior_predictive(self, draws: int = 500, *, seed: int = 0) -> Any:
        """Add draws of NUTS's prior, and the responses that they give, to `idata`. Returns that."""
        from bayes_me.backend.compat import set_group
        from bayes_me.results.inference_data import parameter_groups, responses

        require_count("draws", draws, 2)
        require_count("seed", seed, 0)
        blocks, points = self.model._prior_draws(draws, seed)
        prior = self.model._after(Drawn(names_of(blocks), points[None]))
        found = prior.replicate(points, np.random.default_rng(seed))
        set_group(self.idata, "prior", parameter_groups(blocks, points[None])[0])
        set_group(self.idata, "prior_predictive", responses(self.model._observed, found[None]))
        return self.idata

    @property
    def plot(self) -> "FitPlots":
        """Figures: ``fit.plot()``, ``fit.plot.odds_ratios()``, ``fit.plot.influence()``, ..."""
        from bayes_me.results.plots.of_fit import FitPlots

        return FitPlots(self)

    def save(self, path: str | PathLike[str]) -> None:
        """Write the fit, with its model and the columns of data that it uses, to a netCDF file.

        ``bayes_me.load`` opens it. An existing file is replaced only once the new one is whole.
        """
        from bayes_me.results.storage import write

        write(self, path)

    @abstractmethod
    def _groups(self) -> dict[str, Any]:
        """The method's own part of `idata`."""

    @cached_property
    def _after(self) -> PostFit:
        return self.model._after(self._parameters)

    @in_double_precision
    def _replicates(self, points: Array, seed: int) -> Array:
        require_count("seed", seed, 0)
        self._after.warn_if_undetermined("the replicates leave out that uncertainty")
        return self._after.replicate(points, np.random.default_rng(seed))

    def __getstate__(self) -> dict[str, Any]:
        """Graphs stay behind when a fit goes to another process."""
        return {name: value for name, value in vars(self).items() if name != "_after"}

    def _ratios(self, kind: Kind, level: float) -> pd.DataFrame:
        if not any(block.kind == kind for block in self._blocks):
            raise SpecificationError(
                f"The coefficients of this model are not {kind.replace('_', ' ')}s. A logit link "
                "has odds_ratios(), and a log link rate_ratios()."
            )
        names = [name for name in names_of(self._blocks, kind) if name != INTERCEPT]
        table = self.summary(level).loc[names, CORE_COLUMNS]
        with np.errstate(over="ignore"):
            ratios = np.exp(table)
        return ratios.assign(se=ratios["estimate"] * table["se"])

    def _footer(self) -> list[str]:
        return []

    def _page(self) -> Page:
        state = "" if self.converged else " (NOT CONVERGED)"
        title = f"{self.method.upper()} fit of {self.model.formula}{state}"
        return Page(title, [self.summary(), *self._footer()], self.warnings)
