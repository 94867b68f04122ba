"""What a fit says of the things that nobody observed: random effects, true values and errors."""

from typing import TYPE_CHECKING, Any

import pandas as pd

from bayes_me.backend.runtime import in_double_precision
from bayes_me.estimators.table import ESTIMATORS
from bayes_me.exceptions import SpecificationError
from bayes_me.results.methods.estimates import Estimates, Fitting, thinned_draws
from bayes_me.results.parameters import CORE_COLUMNS, CovarianceMatrices, Request, is_summary

if TYPE_CHECKING:
    import xarray as xr


class LatentAnswers(Estimates[Fitting]):
    @in_double_precision
    def random_effects(
        self, group: str | None = None, level: float = 0.95, *, draws: int = 1000, seed: int = 0
    ) -> pd.DataFrame:
        """Each subject's random effects, given all the data, or those of each level of a group.

        Parameters
        ----------
        group
            As in the parameters' names, such as ``"clinic"`` or ``"clinic:ward"``.
        level
            The coverage of the intervals.
        draws, seed
            How many draws of the parameters to use, and the seed.

        Returns
        -------
        DataFrame
            ``table["Intercept"]`` has ``estimate``, ``se``, ``lower`` and ``upper``, and so has
            each slope. The estimate is the conditional mean, and the rest includes the uncertainty
            of the parameters.

        Examples
        --------
        >>> fit.random_effects()["Intercept", "estimate"].head(3).round(1).tolist()
        [-0.4, 0.9, -0.2]
        """
        from bayes_me.results.random_effects import random_effects

        return random_effects(self.post_fit, group, Request(level=level, draws=draws, seed=seed))

    @in_double_precision
    def covariance_matrices(self, visits: Any = None, level: float = 0.95) -> CovarianceMatrices:
        """A GLMM's covariance of one subject's random effects, and its modified Cholesky factors.

        Parameters
        ----------
        visits
            The columns that the covariance depends on: a DataFrame with a row for each visit, or a
            dict such as ``{"group": 1}``. Given single values alone, the times are those of the
            subject with the most visits.
        level
            The coverage of the intervals.

        Returns
        -------
        CovarianceMatrices
            ``T``, ``D``, ``Sigma`` and ``correlation``, with their uncertainty.

        Examples
        --------
        >>> serial = naive.model.replace(covariance=bme.Cholesky()).fit("mcem", progress=False)
        >>> serial.covariance_matrices().correlation["estimate"].round(2)
        visit     1     2     3     4
        visit
        1      1.00  0.38  0.15  0.06
        2      0.38  1.00  0.40  0.16
        3      0.15  0.40  1.00  0.41
        4      0.06  0.16  0.41  1.00
        """
        from bayes_me.results.covariance import covariance_matrices

        derived = covariance_matrices(self.prepared, self.parameters.names, visits)
        table = self.parameters.derive(derived, level)
        names = table.index.unique(0)
        return CovarianceMatrices(**{name: table.xs(name).unstack(sort=False) for name in names})

    @in_double_precision
    def true_values(
        self, level: float = 0.95, *, draws: int = 1000, seed: int = 0, summary: bool = True
    ) -> "pd.DataFrame | xr.DataArray":
        """What all the data, responses included, say of each row's error-prone values.

        Do not regress the response on them: the fit has done that properly.

        Parameters
        ----------
        level
            The coverage of the intervals.
        draws, seed
            How many draws of the parameters to use, and the seed.
        summary
            With ``False``, the draws themselves, which are joint across rows and columns. They are
            labelled and thinned as in `predict`.

        Returns
        -------
        DataFrame or DataArray
            ``table["w"]`` has ``estimate``, ``se``, ``lower`` and ``upper`` of a true covariate, or
            the probability of each true category.

            Draws have the dimensions ``chain``, ``draw``, ``row`` and ``covariate``. ``row`` is the
            position in the fitted data. A misclassified column, which may be the response, has a
            draw of its true category. That is the label if the labels are numbers, and otherwise
            its place among them, from 0, with the key in ``attrs["categories[name]"]``. A row
            without a response has NaN for the true response.

        Examples
        --------
        >>> fit.true_values()["w", "estimate"].head(3).round(1).tolist()
        [1.0, 0.2, 1.2]

        The share of rows whose true value is above 2:

        >>> truth = fit.true_values(summary=False).sel(covariate="w")
        >>> (truth > 2).mean("row").quantile([0.025, 0.975]).values.round(2).tolist()
        [0.24, 0.28]
        """
        from bayes_me.results.draws.of_truths import true_draws
        from bayes_me.results.truths import true_values

        request = Request(level=level, draws=draws, seed=seed)
        if is_summary(summary):
            return true_values(self.post_fit, request)
        return true_draws(self.post_fit, thinned_draws(self, draws), seed)

    def reliability(self, level: float = 0.95) -> pd.DataFrame:
        """The share of a reading's variance that is the truth's, for each error-prone covariate.

        That variance includes what the error-free terms explain.

        Parameters
        ----------
        level
            The coverage of the intervals.

        Returns
        -------
        DataFrame
            ``estimate``, ``se``, ``lower`` and ``upper`` by covariate.

        Examples
        --------
        >>> fit.reliability().round(2)
                   estimate    se  lower  upper
        covariate
        w              0.77  0.01   0.74   0.79
        """
        block = next((b for b in self.result.blocks if b.variable == "reliability"), None)
        if block is None and any(m.truth_parts for m in self.prepared.covariates.continuous):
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
    def misclassification_matrices(self) -> dict[str, pd.DataFrame]:
        """The chance of each reading, given each true category.

        Returns
        -------
        dict of DataFrame
            P[true, observed] for each misclassified column, averaged over the rows if it varies.

        Examples
        --------
        >>> ordinal = bme.studies.simulate_ordinal(300, seed=1).model().fit("gee2", progress=False)
        >>> ordinal.misclassification_matrices()["W"].round(2)
        observed     0     1     2
        true
        0         0.95  0.04  0.01
        1         0.03  0.95  0.02
        2         0.01  0.04  0.95
        """
        from bayes_me.results.truths import misclassification_matrices

        return misclassification_matrices(self.prepared, self.parameters)
