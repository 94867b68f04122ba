"""Functions of the parameters, and the tables in which a fit reports them."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from numbers import Real

import numpy as np
import pandas as pd
from scipy.special import expit, logit, ndtri

from bayes_me._types import Array
from bayes_me.exceptions import SpecificationError
from bayes_me.parameters import Kind

CORE_COLUMNS = ["estimate", "se", "lower", "upper"]


@dataclass(frozen=True)
class Derived:
    """``function`` takes the vector of a fit's parameters to one value for each of ``index``.

    If it is costly, a posterior is thinned to ``most_draws``.
    """

    index: pd.Index
    function: Callable[[Array], Array]
    kinds: Sequence[Kind] | None = None
    most_draws: int | None = None


@dataclass(frozen=True)
class CovarianceMatrices:
    """The covariance of one subject's random effects, with T Sigma T' = D.

    Each attribute is a DataFrame with a row for each visit. ``Sigma["estimate"]`` is the matrix,
    and ``"se"``, ``"lower"`` and ``"upper"`` give its uncertainty, entry by entry.

    Attributes
    ----------
    T
        Unit lower triangular, with minus the GARPs below its diagonal.
    D
        The innovation variances, on a diagonal.
    """

    T: pd.DataFrame
    D: pd.DataFrame
    Sigma: pd.DataFrame
    correlation: pd.DataFrame

    def __repr__(self) -> str:
        return "\n\n".join(f"{k}\n{v['estimate'].round(3)}" for k, v in vars(self).items())


def tails(level: float) -> list[float]:
    if not (isinstance(level, Real) and 0 < level < 1):
        raise SpecificationError(f"level must be between 0 and 1, such as 0.95, not {level!r}.")
    return [(1 - level) / 2, (1 + level) / 2]


def draws_table(draws: Array, index: pd.Index, level: float) -> pd.DataFrame:
    """The mean, standard deviation and equal-tailed interval of (draws, quantities)."""
    # Measured from the first draw, a fixed parameter has exactly its value and no spread.
    rest = draws - draws[0]
    columns = [draws[0] + rest.mean(axis=0), rest.std(axis=0, ddof=1)]
    columns += list(np.quantile(draws, tails(level), axis=0))
    return pd.DataFrame(np.transpose(columns), index, CORE_COLUMNS)


def wald_table(
    values: Array, se: Array, kinds: Sequence[Kind], index: pd.Index, level: float
) -> pd.DataFrame:
    """Wald intervals, each on a scale where it cannot leave the parameter's range."""
    limits = shifted(values, np.outer(ndtri(tails(level)), se), kinds)
    return pd.DataFrame(np.transpose([values, se, *limits]), index, CORE_COLUMNS)


def shifted(values: Array, reach: Array, kinds: Sequence[Kind]) -> Array:
    """About values + reach, but moved on a scale that keeps each in its range."""
    with np.errstate(all="ignore"):
        root = np.sqrt(values)
        on_other_scales = {
            "probability": expit(logit(values) + reach / (values * (1 - values))),
            "variance": np.maximum(root + reach / (2 * root), 0) ** 2,
            "rate": values * np.exp(reach / values),
            "correlation": np.tanh(np.arctanh(values) + reach / (1 - values**2)),
        }
    moved = values + reach
    for kind, others in on_other_scales.items():
        moved = np.where((np.array(kinds) == kind) & (reach != 0), others, moved)
    return moved
