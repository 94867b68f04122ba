"""What a fit says of the mean response: predictions, averages and residuals."""

from collections.abc import Mapping
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from bayes_me.backend.runtime import in_double_precision
from bayes_me.exceptions import require_count
from bayes_me.parameters import Names
from bayes_me.results.methods.estimates import Estimates, Fitting, thinned_draws
from bayes_me.results.parameters import Derived, Request, exponentials, is_summary, tails
from bayes_me.types import Array

if TYPE_CHECKING:
    import xarray as xr


class Means(Estimates[Fitting]):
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
        summary: bool = True,
    ) -> "pd.DataFrame | xr.DataArray":
        """The mean response of each row.

        A row is predicted from its own columns and from what the fit knows of its subject, and
        never from the other rows that come with it, unless a history term reads them.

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
            The interval of the ``"mean"``, or the wider one of a new ``"response"``.
        level
            Its coverage.
        draws, seed
            How many draws of the parameters to use, and the seed for any that are simulated.
        summary
            With ``False``, the draws themselves: of the mean, or of a new response. They are joint
            across the rows of one call, so sums and differences of rows have the right spread. A
            subject's rows share its effects, and are given all its readings in ``data``.

        Returns
        -------
        DataFrame or DataArray
            ``estimate``, ``se``, ``lower`` and ``upper`` by row. For `Ordinal`, each of those has a
            column for the probability of each true category.

            Draws have the dimensions ``chain``, ``draw`` and ``row``, and ``category`` for an
            ordinal response. ``row`` is the position in ``data``. Each belongs to the draw of
            ``idata.posterior`` that has its labels. Those are thinned evenly within the chains to
            ``draws`` in all, and any number from the posterior's size up gives every one.

        Examples
        --------
        >>> new = pd.DataFrame({"w": [0, 2], "z": 0, "group": 1, "visit": 1})
        >>> fit.predict(new, covariates="true").round(2)
           estimate    se  lower  upper
        0      3.18  0.20   2.79   3.56
        1      7.16  0.19   6.78   7.54
        >>> means = fit.predict(new, covariates="true", summary=False)
        >>> dict(means.sizes)
        {'chain': 4, 'draw': 250, 'row': 2}
        >>> print(f"{means.diff('row').std().item():.2f}")
        0.14
        """
        from bayes_me.results.draws.of_predictions import predicted_draws
        from bayes_me.results.prediction import predict

        request = Request(subjects, covariates, interval, level, draws, seed)
        if is_summary(summary):
            return predict(self.post_fit, data, request)
        return predicted_draws(self.post_fit, data, request, thinned_draws(self, draws))

    @in_double_precision
    def marginal_means(
        self,
        by: Names = None,
        *,
        at: Mapping[str, Any] | None = None,
        over: str | None = None,
        level: float = 0.95,
        draws: int | None = None,
        summary: bool = True,
    ) -> "pd.DataFrame | xr.DataArray":
        """The mean response if everyone in the study had the given values of some covariates.

        This is standardisation. Those covariates are set on the fitted rows, the others stay as
        they are, and the mean response is averaged over the subjects and the random effects. An
        error-prone covariate is set in its true value. The interval takes the study's covariates as
        given.

        Parameters
        ----------
        by
            Columns of the model, each of which takes all its values in turn.
        at
            By column, a value or a list of values. A history term such as ``"lag(w)"`` is a column
            of its own, and so is that of an offset: they too stay as they are unless named.
        over
            With ``"subjects"``, each subject counts equally, however soon it left. If the time is
            set, its other covariates are then those of its first visits, as many as every subject
            has. With ``"rows"``, each response counts equally. The default is ``"subjects"`` if the
            model has ``time=`` or a covariate that goes with the visits, and otherwise ``"rows"``.
        level
            The coverage of the intervals.
        draws
            How many draws of the parameters to use. By default, all under an identity link, and
            1,000 under any other. A frequentist fit's summary needs none.
        summary
            With ``False``, the draws themselves, labelled and thinned as in `predict`.

        Returns
        -------
        DataFrame or DataArray
            ``estimate``, ``se``, ``lower`` and ``upper`` for each combination of values, and for
            `Ordinal` for each true category. They are on the scale of the response.

            Draws have the dimensions ``chain`` and ``draw``, one for each column that is set, and
            ``category`` for an ordinal response.

        Examples
        --------
        >>> fit.marginal_means("group", at={"visit": [1, 4]}).round(2)
                     estimate    se  lower  upper
        group visit
        0     1          2.71  0.18   2.36   3.07
              4          3.02  0.18   2.66   3.38
        1     1          5.05  0.18   4.69   5.40
              4          4.75  0.18   4.40   5.11
        >>> fit.marginal_means("group", at={"visit": [1, 4]}, summary=False).dims
        ('chain', 'draw', 'group', 'visit')
        """
        from bayes_me.results.marginal_means import marginal_means

        derived = marginal_means(self.post_fit, by, at, over)
        return self._reported(derived, "mean", level, draws, summary)

    @in_double_precision
    def marginal_differences(
        self,
        of: str,
        by: Names = None,
        *,
        at: Mapping[str, Any] | None = None,
        reference: Any = None,
        over: str | None = None,
        level: float = 0.95,
        draws: int | None = None,
        summary: bool = True,
    ) -> "pd.DataFrame | xr.DataArray":
        """Differences between `marginal_means`, such as that between two arms at each visit.

        For a binary response they are risk differences.

        Parameters
        ----------
        of
            The column whose values are compared. ``at`` may list them.
        by, at, over, level, draws, summary
            As in `marginal_means`.
        reference
            The value that the others are compared with. By default, the first.

        Returns
        -------
        DataFrame or DataArray
            ``estimate``, ``se``, ``lower`` and ``upper`` of each other value's mean less the
            reference's, or the draws of that difference.

        Examples
        --------
        >>> fit.marginal_differences("group", by="visit").round(2)
                     estimate    se  lower  upper
        visit group
        1     1 - 0      2.33  0.26   1.83   2.84
        2     1 - 0      2.13  0.20   1.75   2.52
        3     1 - 0      1.93  0.20   1.55   2.32
        4     1 - 0      1.73  0.26   1.22   2.24
        """
        from bayes_me.results.marginal_contrasts import ComparedMeans

        compared = ComparedMeans(self.post_fit, "difference", of, by, at, reference, over)
        return self._reported(compared.differences(), "difference", level, draws, summary)

    @in_double_precision
    def marginal_ratios(
        self,
        of: str,
        by: Names = None,
        *,
        at: Mapping[str, Any] | None = None,
        reference: Any = None,
        over: str | None = None,
        level: float = 0.95,
        draws: int | None = None,
        summary: bool = True,
    ) -> "pd.DataFrame | xr.DataArray":
        """Ratios of `marginal_means`: risk ratios for a binary response, rate ratios for counts.

        They are worked out on the log scale, as odds ratios are. So a posterior's estimate is the
        geometric mean of its draws. Means that are not positive are refused.

        Parameters
        ----------
        of, reference
            As in `marginal_differences`.
        by, at, over, level, draws, summary
            As in `marginal_means`.

        Returns
        -------
        DataFrame or DataArray
            ``estimate``, ``se``, ``lower`` and ``upper`` of each other value's mean over the
            reference's, or the draws of that ratio.

        Examples
        --------
        >>> fit.marginal_ratios("group", at={"visit": [1, 4]}).round(2)
                     estimate    se  lower  upper
        visit group
        1     1 / 0      1.86  0.14   1.60   2.16
        4     1 / 0      1.57  0.11   1.36   1.81
        """
        from bayes_me.results.marginal_contrasts import ComparedMeans

        compared = ComparedMeans(self.post_fit, "ratio", of, by, at, reference, over)
        logs = self._reported(compared.log_ratios(), "ratio", level, draws, summary)
        compared.warn_if_near_zero(level)
        return (
            exponentials(logs)
            if isinstance(logs, pd.DataFrame)
            else logs.copy(data=np.exp(logs.data))
        )

    def _reported(
        self, derived: Derived, name: str, level: float, draws: int | None, summary: bool
    ) -> "pd.DataFrame | xr.DataArray":
        """The table of standardised means or of their contrasts, or else their draws."""
        tails(level)
        if draws is not None:
            require_count("draws", draws, 2)
            derived = replace(derived, most_draws=draws)
        if is_summary(summary):
            return self.parameters.derive(derived, level)
        thinned = thinned_draws(self, derived.most_draws)
        of_categories = self.prepared.response.name
        return thinned.labelled(thinned.derive(derived), derived.index, name, of_categories)

    @in_double_precision
    def marginal_effects(self, level: float = 0.95, *, over: str | None = None) -> pd.DataFrame:
        """The average change in the mean response, or in each category's probability.

        It is per unit of a number, and against the first level of a category. An error-prone
        covariate changes in its true value. The average is over the subjects and the random
        effects, whose law is held as it is, and so is the offset.

        Parameters
        ----------
        level
            The coverage of the intervals.
        over
            ``"subjects"`` or ``"rows"``, as in `marginal_means`.

        Returns
        -------
        DataFrame
            ``estimate``, ``se``, ``lower`` and ``upper`` for each covariate.

        Examples
        --------
        >>> fit.marginal_effects().round(2)
               estimate    se  lower  upper
        term
        w          1.99  0.07   1.86   2.13
        z          2.23  0.12   2.00   2.45
        group      2.03  0.19   1.67   2.40
        visit      0.00  0.06  -0.11   0.12
        """
        from bayes_me.results.marginal_effects import marginal_effects

        return self.parameters.derive(marginal_effects(self.post_fit, over), level)

    @in_double_precision
    def population_averaged(self, level: float = 0.95) -> pd.DataFrame:
        """A GLMM's coefficients with the random effects averaged out, to compare with a GEE's.

        They are those of the model without random effects that best matches this one's marginal
        means, over the covariates in the data. A posterior is thinned to 1,000 draws for this.

        Parameters
        ----------
        level
            The coverage of the intervals.

        Returns
        -------
        DataFrame
            ``estimate``, ``se``, ``lower`` and ``upper`` for each coefficient.

        Examples
        --------
        For a Gaussian response they are the coefficients themselves:

        >>> fit.population_averaged().loc[["w"]].round(2)
                   estimate    se  lower  upper
        parameter
        w              1.99  0.07   1.86   2.13
        """
        from bayes_me.results.averaged import population_averaged

        derived = population_averaged(self.prepared, self.parameters.names)
        return self.parameters.derive(derived, level)

    @in_double_precision
    def residuals(
        self,
        kind: str = "response",
        *,
        subjects: str | None = None,
        draws: int = 1000,
        seed: int = 0,
    ) -> pd.Series:
        """How far each response is from what the fit expects of it.

        The expectation is given the covariates' readings, with their truth averaged out. So are any
        serial effects, and what carries over from an earlier count: their correlation stays in the
        residuals. A misread response is compared with its expected reading, and an ordinal one
        counts as 0, 1, 2 and so on. A reading that itself depends on the response is not used.

        Parameters
        ----------
        kind
            ``"response"`` is the response less its mean. ``"pearson"`` divides that by the root of
            the family's variance function, which is 1 for a Gaussian response. ``"quantile"`` ranks
            the response among its replicates, breaks ties at random, and gives the normal quantile
            of that rank. If the model is right those are standard normal under any family, though
            a subject's are correlated.
        subjects
            With ``"known"``, the default, the mean has the subject's estimated random effects. With
            ``"new"`` it is averaged over them. Other groups keep their effects either way. Quantile
            residuals are always those of new subjects in new groups.
        draws, seed
            How many replicates, or draws of a posterior, to use, and the seed.

        Returns
        -------
        Series
            With the index of the data. A row without a fitted response has NaN.

        Examples
        --------
        >>> fit.residuals().head(3).round(1).tolist()
        [-0.3, -2.0, -1.1]
        >>> print(f"{fit.residuals('quantile').std():.1f}")
        1.0
        """
        from bayes_me.results.residuals import residuals

        return residuals(self.post_fit, kind, subjects, Request(draws=draws, seed=seed))

    @in_double_precision
    def fitted_by_time(self) -> pd.DataFrame:
        """The mean and SD of a count response at each time, beside those that the estimates imply.

        Rows that lack a reading are left out.

        Returns
        -------
        DataFrame
            A row for each time. ``fitted_sd`` includes the spread of the covariates, so it is the
            one to compare with ``sd``. ``fitted_sd_given_covariates`` is the mean of each subject's
            own SD.

        Examples
        --------
        >>> counts = bme.studies.simulate_counts(100, seed=1).model().fit("gql", progress=False)
        >>> counts.fitted_by_time()[["mean", "fitted_mean", "sd", "fitted_sd"]].round(1)
           mean  fitted_mean   sd  fitted_sd
        t
        1   1.4          1.3  1.7        1.7
        2   1.5          1.4  1.9        1.8
        3   1.3          1.3  1.6        1.7
        4   1.4          1.3  1.9        1.7
        """
        from bayes_me.estimators.gql.setup import fitted_by_time

        return fitted_by_time(self.prepared, self.summary()["estimate"].to_dict())

    @in_double_precision
    def replicates(self, draws: int, seed: int) -> Array:
        """Replicated (draws, responses) values, as for a predictive check, in the panel's order."""
        return self.post_fit.replicates(draws, seed)
