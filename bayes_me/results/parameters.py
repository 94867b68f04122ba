"""What a fit knows of its parameters: draws of a posterior, or a normal approximation."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from scipy.linalg import block_diag

from bayes_me._types import Array
from bayes_me.parameters import Kind
from bayes_me.results.derived import Derived, draws_table, shifted, wald_table

if TYPE_CHECKING:
    from bayes_me.frequentist.estimate import Uncertainty

#: Of a difference, in standard errors.
_STEP = 1e-4


class Parameters(ABC):
    """``centre`` is the estimate, or the posterior median, of each of ``names``.

    Attributes
    ----------
    undetermined
        Marks those whose uncertainty `sample` cannot show. It holds them at the centre.
    """

    names: tuple[str, ...]
    centre: Array
    undetermined: Array

    @abstractmethod
    def sample(self, count: int, seed: int = 0) -> Array:
        """(at most count, names)"""

    @abstractmethod
    def derive(self, derived: Derived, level: float) -> pd.DataFrame:
        """``estimate``, ``se``, ``lower`` and ``upper`` of functions of the parameters."""


class Drawn(Parameters):
    """From (chains, draws, names)."""

    def __init__(self, names: Sequence[str], draws: Array) -> None:
        self.names, self.draws = tuple(names), draws
        self._flat = draws.reshape(-1, len(names))
        self.centre = np.median(self._flat, axis=0)
        self.undetermined = np.zeros(len(names), dtype=bool)

    def sample(self, count: int, seed: int = 0) -> Array:
        return self._flat[evenly(count, len(self._flat))]

    def derive(self, derived: Derived, level: float) -> pd.DataFrame:
        draws = self.sample(derived.most_draws or len(self._flat))
        return draws_table(np.array([*map(derived.function, draws)]), derived.index, level)


class Approximated(Parameters):
    """Normal on the scales of the Wald intervals, so that no draw leaves its range."""

    def __init__(
        self, names: Sequence[str], kinds: Sequence[Kind], values: Array, spread: "Uncertainty"
    ) -> None:
        self.names, self.kinds, self.centre, self.spread = tuple(names), list(kinds), values, spread
        self.undetermined = spread.undetermined & ~spread.on_limit

    def joined(self, other: "Approximated") -> "Approximated":
        """With those of another fit that this one lacks, taken as independent of its own."""
        new = np.flatnonzero(~np.isin(other.names, self.names))
        ours, theirs, block = self.spread, other.spread, np.ix_(new, new)
        spread = type(ours)(
            block_diag(ours.cov, theirs.cov[block]),
            block_diag(ours.flat, theirs.flat[block]),
            np.r_[ours.on_limit, theirs.on_limit[new]],
        )
        names, kinds = [other.names[i] for i in new], [other.kinds[i] for i in new]
        values = np.r_[self.centre, other.centre[new]]
        return Approximated([*self.names, *names], self.kinds + kinds, values, spread)

    def sample(self, count: int, seed: int = 0) -> Array:
        se, free, scales, axes = self._principal_axes()
        # Drawn by parameter, so that joining others leaves the draws of these as they were.
        half = np.random.default_rng(seed).normal(size=(len(free), -(-count // 2))).T
        reach = np.zeros((count, len(se)))
        reach[:, free] = np.vstack([half, -half])[:count] @ (axes * scales @ axes.T) * se[free]
        return shifted(self.centre, reach, self.kinds)

    def derive(self, derived: Derived, level: float) -> pd.DataFrame:
        """By the delta method.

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
        steps = np.where(self.spread.on_limit, 1e-6, 1e-6 * se)
        for k in np.flatnonzero(self.spread.undetermined & (steps > 0)).tolist():
            slopes[:, k] = (derived.function(self.centre + np.diag(steps)[k]) - centre) / steps[k]
        kinds = derived.kinds or ["plain"] * len(centre)
        return wald_table(centre, self.spread.standard_errors(slopes), kinds, derived.index, level)

    def _principal_axes(self) -> tuple[Array, Array, Array, Array]:
        """The standard errors, the places of those that are known and not zero, and the scales and
        axes of their correlation."""
        se = np.sqrt(np.abs(np.diag(self.spread.cov)))
        free = np.flatnonzero((se > 0) & ~self.spread.undetermined)
        correlation = self.spread.cov[np.ix_(free, free)] / np.outer(se[free], se[free])
        # A parameter that follows from the others leaves an eigenvalue of zero, up to rounding.
        values, axes = np.linalg.eigh(correlation)
        return se, free, np.sqrt(np.maximum(values, 1e-16)), axes


def evenly(count: int, total: int) -> Array:
    """At most ``count`` positions, spread over ``total``."""
    count = min(count, total)
    return np.arange(count) * total // count
