"""What a fit knows of its parameters, and the tables in which it reports functions of them."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from math import inf
from numbers import Real

import numpy as np
import pandas as pd
from scipy.linalg import block_diag
from scipy.special import ndtri, stdtrit

from bayes_me.exceptions import SpecificationError, require_choice, require_count
from bayes_me.parameters import SCALES, Kind
from bayes_me.types import Array
from bayes_me.variance.freedom import Freedom
from bayes_me.variance.uncertainty import Uncertainty

CORE_COLUMNS = ["estimate", "se", "lower", "upper"]
#: The step of a finite difference, in standard errors.
_STEP = 1e-4


@dataclass(frozen=True)
class Derived:
    """Quantities that follow from a fit's parameters.

    ``function`` takes the vector of the parameters to one value for each of ``index``.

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


@dataclass(frozen=True)
class Request:
    """The arguments of ``fit.predict``."""

    subjects: str = "known"
    covariates: str = "readings"
    interval: str = "mean"
    level: float = 0.95
    draws: int = 1000
    seed: int = 0

    def __post_init__(self) -> None:
        require_choice("value of subjects", self.subjects, ["known", "new"])
        require_choice("value of covariates", self.covariates, ["readings", "true"])
        require_choice("interval", self.interval, ["mean", "response"])
        tails(self.level)
        require_count("draws", self.draws, 2)
        require_count("seed", self.seed, 0)


def is_summary(summary: object) -> bool:
    """The argument ``summary``, checked."""
    if not isinstance(summary, bool | np.bool_):
        raise SpecificationError(f"summary must be True or False, not {summary!r}.")
    return bool(summary)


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


def exponentials(table: pd.DataFrame) -> pd.DataFrame:
    """The exponentials of estimates and their limits, with errors by the delta method."""
    with np.errstate(over="ignore"):
        ratios = np.exp(table[["estimate", "lower", "upper"]])
        errors = table.filter(items=["se", "mcse"]).mul(ratios["estimate"].to_numpy(), axis=0)
    return table.assign(**{name: x.to_numpy() for name, x in (*ratios.items(), *errors.items())})


def wald_table(
    values: Array,
    se: Array,
    kinds: Sequence[Kind],
    index: pd.Index,
    level: float,
    law: tuple[Array, Array],
) -> pd.DataFrame:
    """Wald intervals, each on a scale where it cannot leave the parameter's range.

    ``law`` has their degrees of freedom and their widening, from `Freedom.each`.
    """
    (freedom, widening), ends = law, np.array(tails(level))[:, None]
    quantiles = np.where(freedom == inf, ndtri(ends), stdtrit(freedom, ends))
    limits = shifted(values, quantiles * widening * se, kinds)
    return pd.DataFrame(np.transpose([values, se, *limits]), index, CORE_COLUMNS)


def shifted(values: Array, reach: Array, kinds: Sequence[Kind]) -> Array:
    """About values + reach, but moved on a scale that keeps each in its range."""
    moved = values + reach
    for kind, scale in SCALES.items():
        with np.errstate(all="ignore"):
            on_scale = scale.moved(values, reach)
        moved = np.where((np.array(kinds) == kind) & (reach != 0), on_scale, moved)
    return moved


class Parameters(ABC):
    """A fit's parameters and their uncertainty.

    ``centre`` is the estimate, or the posterior median, of each of ``names``.

    Attributes
    ----------
    undetermined
        A mask of the parameters whose uncertainty `sample` cannot show. It holds them at the
        centre.
    is_constant
        A mask of the parameters that are fixed or stated.
    """

    names: tuple[str, ...]
    centre: Array
    undetermined: Array
    is_constant: Array

    @abstractmethod
    def sample(self, count: int, seed: int = 0) -> Array:
        """Draws of the parameters, with shape (at most count, names)."""

    @abstractmethod
    def joined(self, other: "Approximated") -> "Parameters":
        """The parameters with those of another fit that this one lacks, taken as independent."""

    def estimate_of(self, function: Callable[[Array], list[Array]], draws: int) -> Array:
        """A function's first output: its posterior mean, or its value at the estimates."""
        points = self.centre[None] if isinstance(self, Approximated) else self.sample(draws)
        return np.asarray(sum(function(point)[0] for point in points) / len(points))

    @abstractmethod
    def derive(self, derived: Derived, level: float) -> pd.DataFrame:
        """A table of ``estimate``, ``se``, ``lower`` and ``upper`` for functions of the
        parameters.
        """


class Drawn(Parameters):
    """Parameters as (chains, draws, names) draws. ``flat`` has them chain after chain."""

    def __init__(self, names: Sequence[str], draws: Array) -> None:
        self.names, self.draws = tuple(names), draws
        self.flat = draws.reshape(-1, len(names))
        self.centre = np.median(self.flat, axis=0)
        self.undetermined = np.zeros(len(names), dtype=bool)
        self.is_constant = np.ptp(self.flat, axis=0) == 0

    def joined(self, other: "Approximated") -> "Drawn":
        new = np.flatnonzero(~np.isin(other.names, self.names))
        added = other.sample(len(self.flat))[:, new].reshape(*self.draws.shape[:2], -1)
        names = [*self.names, *(other.names[i] for i in new)]
        return Drawn(names, np.concatenate([self.draws, added], axis=2))

    def sample(self, count: int, seed: int = 0) -> Array:
        return self.flat[evenly(count, len(self.flat))]

    def derive(self, derived: Derived, level: float) -> pd.DataFrame:
        draws = self.sample(derived.most_draws or len(self.flat))
        return draws_table(np.array([*map(derived.function, draws)]), derived.index, level)


class Approximated(Parameters):
    """Parameters as a normal law, on the Wald intervals' scales, so that draws stay in range."""

    def __init__(
        self,
        names: Sequence[str],
        kinds: Sequence[Kind],
        values: Array,
        uncertainty: Uncertainty,
        freedom: Freedom | None = None,
    ) -> None:
        self.names, self.kinds, self.centre = tuple(names), list(kinds), values
        self.uncertainty, self.freedom = uncertainty, freedom or Freedom()
        self.undetermined = uncertainty.undetermined & ~uncertainty.on_limit
        self.is_constant = (np.diag(uncertainty.cov) == 0) & ~uncertainty.undetermined

    def joined(self, other: "Approximated") -> "Approximated":
        new = np.flatnonzero(~np.isin(other.names, self.names))
        ours, theirs, block = self.uncertainty, other.uncertainty, np.ix_(new, new)
        uncertainty = Uncertainty(
            block_diag(ours.cov, theirs.cov[block]),
            block_diag(ours.flat, theirs.flat[block]),
            np.r_[ours.on_limit, theirs.on_limit[new]],
        )
        names, kinds = [other.names[i] for i in new], [other.kinds[i] for i in new]
        values = np.r_[self.centre, other.centre[new]]
        return Approximated(
            [*self.names, *names], self.kinds + kinds, values, uncertainty, self.freedom
        )

    def sample(self, count: int, seed: int = 0) -> Array:
        se, free, scales, axes = self._principal_axes()
        # Drawn by parameter, so that joining others leaves the draws of these as they were.
        half = np.random.default_rng(seed).normal(size=(len(free), -(-count // 2))).T
        reach = np.zeros((count, len(se)))
        reach[:, free] = np.vstack([half, -half])[:count] @ (axes * scales @ axes.T) * se[free]
        reach[:, free] = self.freedom.stretched(reach)[:, free]
        return shifted(self.centre, reach, self.kinds)

    def derive(self, derived: Derived, level: float) -> pd.DataFrame:
        """The estimates and intervals of functions of the parameters, by the delta method.

        Differences are taken along the principal axes. Those of single parameters would cancel
        where these are highly correlated, as in a polynomial of the calendar year.
        """
        (se, free, scales, axes), centre = self._principal_axes(), derived.function(self.centre)
        slopes, changes = np.zeros((len(centre), len(se))), np.zeros((len(centre), len(free)))
        for k, axis in enumerate(axes.T):
            step = np.zeros(len(se))
            step[free] = _STEP * scales[k] * axis * se[free]
            ends = [derived.function(self.centre + sign * step) for sign in (1, -1)]
            changes[:, k] = (ends[0] - ends[1]) / (2 * _STEP * scales[k])
        slopes[:, free] = changes @ axes.T / se[free]
        steps = np.where(self.uncertainty.on_limit, 1e-6, 1e-6 * se)
        for k in np.flatnonzero(self.uncertainty.undetermined & (steps > 0)).tolist():
            slopes[:, k] = (derived.function(self.centre + np.diag(steps)[k]) - centre) / steps[k]
        kinds = derived.kinds or ["plain"] * len(centre)
        se = self.uncertainty.standard_errors(slopes)
        return wald_table(centre, se, kinds, derived.index, level, self.law(slopes))

    def law(self, slopes: Array) -> tuple[Array, Array]:
        """The degrees of freedom and the widening of the functions with this Jacobian."""
        return self.freedom.each(slopes, self.uncertainty.cov)

    def _principal_axes(self) -> tuple[Array, Array, Array, Array]:
        """The standard errors, the places of the usable ones, and their correlation's axes.

        A usable one is known and not zero. The scales of the axes come before the axes themselves.
        """
        se = np.sqrt(np.abs(np.diag(self.uncertainty.cov)))
        free = np.flatnonzero((se > 0) & ~self.uncertainty.undetermined)
        correlation = self.uncertainty.cov[np.ix_(free, free)] / np.outer(se[free], se[free])
        # A parameter that follows from the others leaves an eigenvalue of zero, up to rounding.
        values, axes = np.linalg.eigh(correlation)
        return se, free, np.sqrt(np.maximum(values, 1e-16)), axes


def evenly(count: int, total: int) -> Array:
    """Evenly spread positions among ``total``, at most ``count`` of them."""
    count = min(count, total)
    return np.arange(count) * total // count
