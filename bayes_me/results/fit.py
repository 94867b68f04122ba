"""The result of a fit, read the same way under every method."""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from bayes_me.exceptions import ConvergenceWarning, SpecificationError
from bayes_me.panel.design import INTERCEPT
from bayes_me.parameters import Block, Kind, names_of
from bayes_me.results.derived import CORE_COLUMNS, CovarianceMatrices, Derived


class Fit(ABC):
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
    ) -> None:
        self.model = model
        self.method = method
        self.details = dict(details)
        self._blocks = tuple(blocks)
        self._raised = tuple(warnings)
        self._index = pd.Index(names_of(blocks), name="parameter")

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
        if block is None:
            raise SpecificationError(
                "This fit has no covariate with a Classical or Calibrated error."
            )
        table = self.summary(level).loc[list(block.names), CORE_COLUMNS]
        return table.set_axis(pd.Index(block.labels, name="covariate"))

    def population_averaged(self, level: float = 0.95) -> pd.DataFrame:
        """A GLMM's coefficients with the random effects averaged out, to compare with a GEE's.

        They are those of the model without random effects that best matches this one's marginal
        means, over the covariates in the data. A posterior is thinned to 1,000 draws for this.
        """
        return self._derive(self.model._population_averaged(), level)

    def covariance_matrices(self, visits: Any = None, level: float = 0.95) -> CovarianceMatrices:
        """A GLMM's T, D, Sigma and correlations for one subject, with their uncertainty.

        Parameters
        ----------
        visits
            The columns that the covariance depends on: a DataFrame with a row for each visit, or a
            dict such as ``{"group": 1}``. Given single values alone, the times are those of the
            subject with the most visits.
        """
        table = self._derive(self.model._covariance_matrices(visits), level)
        names = table.index.unique(0)
        return CovarianceMatrices(**{name: table.xs(name).unstack(sort=False) for name in names})

    def fitted_by_time(self) -> pd.DataFrame:
        """For counts, their mean and SD at each time, beside those that the estimates imply.

        ``fitted_sd`` includes the spread of the covariates, so it is the one to compare with
        ``sd``. ``fitted_sd_given_covariates`` is the mean of each subject's own SD. Rows that lack
        a reading are left out.
        """
        return self.model._fitted_by_time(self.summary()["estimate"].to_dict())

    @abstractmethod
    def _derive(self, derived: Derived, level: float) -> pd.DataFrame:
        """``estimate``, ``se``, ``lower`` and ``upper`` of functions of the parameters."""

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

    def __repr__(self) -> str:
        state = "" if self.converged else " (NOT CONVERGED)"
        lines = [f"{self.method.upper()} fit of {self.model.formula}{state}"]
        lines.append(self.summary().to_string(float_format=format_number, index_names=False))
        lines += self._footer()
        return "\n".join(lines + [f"Warning: {message}" for message in self.warnings])


def format_number(value: float) -> str:
    """Three decimals, unless that would hide a small value or pad a large one."""
    if 0.9995 <= value < 1:  # a rho per day or second
        return f"{value:.9g}"
    if value == 0 or 0.01 <= abs(value) < 100:
        return f"{value:.3f}"
    return f"{value:.0f}" if 100 <= abs(value) < 1e7 else f"{value:.2g}"
