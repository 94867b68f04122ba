"""The result of a fit, read the same way under every method."""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from numbers import Real
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy.special import expit, logit, ndtr, ndtri

from bayes_me.exceptions import ConvergenceWarning, SpecificationError
from bayes_me.parameters import Block, names_of

if TYPE_CHECKING:
    from bayes_me.bayes.nuts import Posterior
    from bayes_me.frequentist.estimate import Estimate

CORE_COLUMNS = ["estimate", "se", "lower", "upper"]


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
        return [str(warning) for warning in (*self.model._dropped, *self._raised)]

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
        table = self.summary(level).loc[names_of(self._blocks, "log_odds_ratio"), CORE_COLUMNS]
        with np.errstate(over="ignore"):
            ratios = np.exp(table)
        return ratios.assign(se=ratios["estimate"] * table["se"])

    def __repr__(self) -> str:
        state = "" if self.converged else " (NOT CONVERGED)"
        lines = [f"{self.method.upper()} fit of {self.model.formula}{state}"]
        lines.append(self.summary().to_string(float_format=format_number, index_names=False))
        return "\n".join(lines + [f"Warning: {message}" for message in self.warnings])


def format_number(value: float) -> str:
    """Three decimals, unless that would hide a small value or pad a large one."""
    if value == 0 or 0.01 <= abs(value) < 100:
        return f"{value:.3f}"
    return f"{value:.0f}" if 100 <= abs(value) < 1e7 else f"{value:.2g}"


def _tails(level: float) -> list[float]:
    if not (isinstance(level, Real) and 0 < level < 1):
        raise SpecificationError(f"level must be between 0 and 1, such as 0.95, not {level!r}.")
    return [(1 - level) / 2, (1 + level) / 2]


class PosteriorFit(Fit):
    """Draws from a posterior.

    Attributes
    ----------
    idata
        The draws and the sampler's statistics, for any ArviZ function.
    """

    def __init__(self, model: Any, posterior: "Posterior", warnings: Sequence[Warning]) -> None:
        raised = [*warnings, *posterior.warnings]
        super().__init__(model, "nuts", posterior.blocks, raised, posterior.details)
        self.idata = posterior.idata
        self._draws = pd.DataFrame(
            np.column_stack([posterior.draws[name].ravel() for name in self._index]),
            columns=self._index,
        )
        self._diagnostics = posterior.diagnostics

    @property
    def cov(self) -> pd.DataFrame:
        return (self._draws - self._draws.iloc[0]).cov()

    def summary(self, level: float = 0.95) -> pd.DataFrame:
        lower, upper = self._draws.quantile(_tails(level)).to_numpy()
        # Measured from the first draw, a fixed parameter has exactly its value and no spread.
        first = self._draws.iloc[0]
        rest = self._draws - first
        core = {"estimate": first + rest.mean(), "se": rest.std(), "lower": lower, "upper": upper}
        return pd.DataFrame(core, index=self._index).join(self._diagnostics)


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
        self._values, self._cov = estimate.values, estimate.cov

    @property
    def cov(self) -> pd.DataFrame:
        return pd.DataFrame(self._cov, index=self._index, columns=self._index, copy=True)

    def summary(self, level: float = 0.95) -> pd.DataFrame:
        values, se = self._values, np.sqrt(np.diag(self._cov))
        reach = np.outer(ndtri(_tails(level)), se)
        limits = values + reach
        share = self._index.isin(names_of(self._blocks, "probability"))
        inside = share & (se > 0)
        rate = values[inside]
        limits[:, inside] = expit(logit(rate) + reach[:, inside] / (rate * (1 - rate)))
        z = np.divide(values, se, out=np.full_like(se, np.nan), where=(se > 0) & ~share)
        columns = [values, se, *limits, z, 2 * ndtr(-np.abs(z))]
        return pd.DataFrame(np.transpose(columns), self._index, [*CORE_COLUMNS, "z", "p_value"])
