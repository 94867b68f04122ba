"""A fit's table of estimates, on which its other methods build."""

from abc import ABC, abstractmethod
from functools import cached_property
from typing import TYPE_CHECKING, Any, Generic, Protocol, Self, TypeVar

import pandas as pd

from bayes_me.data.formulas.design import INTERCEPT
from bayes_me.estimators.estimate import Estimate, Posterior
from bayes_me.estimators.table import ESTIMATORS
from bayes_me.exceptions import (
    ConvergenceWarning,
    SpecificationError,
    SpecificationWarning,
    emit,
    listing,
    require_choice,
)
from bayes_me.model.prepared import Prepared
from bayes_me.parameters import Kind, Names, chosen_names, names_of
from bayes_me.results.formula_terms import FormulaTerms
from bayes_me.results.parameters import CORE_COLUMNS, Parameters, exponentials

if TYPE_CHECKING:
    from bayes_me.results.draws.thinned import Thinned
    from bayes_me.results.post_fit import PostFit


class Fittable(Protocol):
    """What a result asks of its model."""

    prepared: Prepared

    def plain(self) -> dict[str, Any]: ...

    def replace(self, **changes: Any) -> Self: ...

    def fit(self, method: str, *, seed: int | None, progress: bool, checks: bool) -> Any: ...

    def plot_trajectories(self, column: str | None = None) -> Any: ...


#: The class of a fit's model.
Fitting = TypeVar("Fitting", bound=Fittable, covariant=True)


class Estimates(ABC, Generic[Fitting]):
    """A fit's estimates and their table. ``result`` is what the estimator returned.

    Graphs are imported when they are first needed.
    """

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

    @abstractmethod
    def _groups(self) -> dict[str, Any]:
        """The method's own part of ``idata``."""

    @property
    @abstractmethod
    def cov(self) -> pd.DataFrame:
        """The covariance of the estimates, or of the posterior."""

    @property
    @abstractmethod
    def influence(self) -> pd.DataFrame:
        """About how much lower each estimate would be without each subject, by subject."""

    def summary(
        self, level: float = 0.95, *, interval: str | None = None, parameters: Names = None
    ) -> pd.DataFrame:
        """The estimates, with their standard errors and intervals. Nothing is rounded.

        Parameters
        ----------
        level
            The coverage of the intervals.
        interval
            By default, a posterior's is equal-tailed and a frequentist fit's is ``"wald"``. A fit
            by ``"mcem"`` also has ``"profile"``, which follows the likelihood instead of taking it
            for normal. That is better for variances and GARPs, and takes longer than the fit. It
            changes ``lower`` and ``upper`` alone.
        parameters
            The names of the rows that are wanted. By default, all.

        Returns
        -------
        DataFrame
            A row for each parameter, with ``estimate``, ``se``, ``lower`` and ``upper``. For a
            posterior the first two are its mean and standard deviation, and ``mcse``, ``ess_bulk``,
            ``ess_tail`` and ``r_hat`` follow. A frequentist fit adds Wald's ``z`` and ``p_value``.

        Examples
        --------
        >>> fit.summary().loc[["w", "var_subject"], ["estimate", "lower", "upper"]].round(2)
                     estimate  lower  upper
        parameter
        w                1.99   1.86   2.13
        var_subject      0.84   0.54   1.21
        >>> table = fit.summary(interval="profile", parameters="var_subject")
        >>> table[["estimate", "lower", "upper"]].round(2)
                     estimate  lower  upper
        parameter
        var_subject      0.84   0.54   1.22
        """
        table = self._table(level)
        if parameters is not None:
            table = table.loc[chosen_names(self.result.blocks, parameters)]
        if interval is None:
            return table
        require_choice("interval", interval, ["wald", "profile"])
        if isinstance(self.result, Posterior):
            raise SpecificationError(
                "A posterior's intervals are its quantiles, which already follow the shape of the "
                "likelihood. Leave interval= out."
            )
        return table if interval == "wald" else self._with_profile(table, level)

    @abstractmethod
    def _table(self, level: float) -> pd.DataFrame:
        """The default summary."""

    def _with_profile(self, table: pd.DataFrame, level: float) -> pd.DataFrame:
        raise SpecificationError(
            f"{ESTIMATORS[self.method].title} solves estimating equations, so it has no likelihood "
            "to profile. Leave interval= out, or fit by NUTS, whose intervals need not be "
            "symmetric either."
        )

    def odds_ratios(self, level: float = 0.95, *, interval: str | None = None) -> pd.DataFrame:
        """The exponentials of the coefficients and of their limits, under a logit link.

        Parameters
        ----------
        level, interval
            As in `summary`.

        Returns
        -------
        DataFrame
            ``estimate``, ``se``, ``lower`` and ``upper`` of each term but the intercept. ``se`` is
            by the delta method: the odds ratio times the coefficient's standard error.

        Examples
        --------
        >>> ordinal = bme.studies.simulate_ordinal(300, seed=1).model().fit("gee2", progress=False)
        >>> ordinal.odds_ratios().loc[["treatment"]].round(2)
                   estimate    se  lower  upper
        parameter
        treatment      0.53  0.09   0.38   0.74
        """
        return self._ratios("log_odds_ratio", level, interval)

    def rate_ratios(self, level: float = 0.95, *, interval: str | None = None) -> pd.DataFrame:
        """The exponentials of the coefficients and of their limits, under a log link.

        Parameters
        ----------
        level, interval
            As in `summary`.

        Returns
        -------
        DataFrame
            As from `odds_ratios`.

        Examples
        --------
        >>> counts = bme.studies.simulate_counts(100, seed=1).model().fit("gql", progress=False)
        >>> counts.rate_ratios().round(2)
                   estimate    se  lower  upper
        parameter
        x1             1.30  0.09   1.11   1.51
        x2             1.12  0.05   1.00   1.26
        """
        return self._ratios("log_rate_ratio", level, interval)

    def _ratios(self, kind: Kind, level: float, interval: str | None) -> pd.DataFrame:
        if not any(block.kind == kind for block in self.result.blocks):
            raise SpecificationError(
                f"The coefficients of this model are not {kind.replace('_', ' ')}s. A logit link "
                "has odds_ratios(), and a log link rate_ratios()."
            )
        names = [name for name in names_of(self.result.blocks, kind) if name != INTERCEPT]
        if levels := FormulaTerms(self.prepared).holding_the_level():
            emit(
                SpecificationWarning(
                    f"The formula has no intercept, so the rows {listing(levels)} are "
                    f"{'odds' if kind == 'log_odds_ratio' else 'rates'}, and not ratios. Remove "
                    "its '0 +' or '- 1', or compare two with contrast(..., exponentiate=True)."
                )
            )
        return exponentials(self.summary(level, interval=interval, parameters=names)[CORE_COLUMNS])

    @cached_property
    def post_fit(self) -> "PostFit":
        from bayes_me.results.post_fit import PostFit

        is_calibrated = ESTIMATORS[self.method].truth == "readings"
        return PostFit(self.prepared, self.parameters, is_calibrated)

    def __getstate__(self) -> dict[str, Any]:
        """The fit's state without its graphs, which stay behind when it goes to another process."""
        return {name: x for name, x in vars(self).items() if name not in ("post_fit", "_profile")}


def thinned_draws(fit: Estimates[Fittable], draws: int | None) -> "Thinned":
    """About so many of the draws in ``fit.idata.posterior``, or all of them.

    They are taken from the fit itself, since a user may have cut ``idata`` down.
    """
    from bayes_me.results.draws.thinned import Thinned

    return Thinned(fit.post_fit, fit._groups()["posterior"], draws)
