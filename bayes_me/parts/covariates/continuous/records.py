"""The pieces that describe a continuous covariate: its error's size and its exposure model."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from bayes_me.data.columns.clock import Spacing
from bayes_me.data.formulas.design import Columns
from bayes_me.data.panel.arrangement import by_row
from bayes_me.types import Array


@dataclass(frozen=True)
class ErrorSize:
    """What is stated of an error's size.

    Attributes
    ----------
    variance, reliability
        The size, if it was stated as a number in one of these ways.
    correlation
        The share of the error variance that persists within a subject. If it
        ``has_correlation_prior``, this is that prior's mean, for first guesses and checks.
    scale
        A row's error has the standard deviation ``scale * sqrt(variance)``. The shape is (rows,).
    """

    variance: float | None
    reliability: float | None
    correlation: float
    scale: Array = by_row(1)
    has_correlation_prior: bool = False


@dataclass(frozen=True)
class Drift:
    """The ``time`` of each row of a truth that drifts, and the gaps between the fitted visits."""

    spacing: Spacing
    time: Array = by_row(0)


@dataclass(frozen=True)
class Exposure:
    """The design of an exposure model: what a true value's mean and variation depend on.

    Attributes
    ----------
    design
        The error-free terms of the mean.
    unseen
        If the design is itself a prediction, a root of the covariance of its error.
    blank_root
        Such a root for each row by itself where a term was blank, with shape (rows, terms, any).
    drift
        Whether the truth drifts between visits, and over which times.
    groups
        The names of the groups beyond the subject in which the truth has an intercept.
    """

    design: Columns = by_row(0)
    unseen: Array | None = None
    blank_root: Array | None = by_row(0, default=None)
    drift: Drift | None = by_row(default=None)
    groups: tuple[str, ...] = ()

    def with_blank_width(self, width: int) -> Exposure:
        """A copy of the exposure design, with zeros that give ``blank_root`` this many columns."""
        root = np.zeros((*self.design.values.shape, width))
        if self.blank_root is not None:
            root[:, :, : self.blank_root.shape[2]] = self.blank_root
        return replace(self, blank_root=root if width else None)
