"""Whether stated misclassification rates are ones that the readings allow."""

from collections.abc import Iterator

import numpy as np
from scipy.optimize import linear_sum_assignment
from scipy.special import ndtr

from bayes_me._types import Array
from bayes_me.exceptions import SpecificationWarning, listing
from bayes_me.panel.categories import MISSING
from bayes_me.panel.panel import Panel
from bayes_me.panel.readings import Readings

#: A contradiction is reported if chance would give it this rarely.
_UNLIKELY = 1e-4
#: And if it is at least this large, as a share. Rates are seldom known more closely.
_MATERIAL = 0.02


def rate_warnings(panel: Panel, readings: Readings) -> Iterator[Warning]:
    """A prior's mean is checked for its order alone, since the data may move the rates."""
    name, matrix, rates = readings.name, readings.matrix, readings.rates
    best = linear_sum_assignment(rates, maximize=True)[1]
    if rates[np.arange(len(rates)), best].sum() > np.trace(rates) + 1e-9:
        levels = np.array(readings.levels, dtype=object)
        moved = best != np.arange(len(best))
        source = "Its matrix says" if matrix is not None else "Its validated rows say"
        remedy = (
            "Check that the rows (true) and columns (observed) are both in the order "
            f"{listing(levels, 10)}"
            if matrix is not None
            else "Check that the reading and the truth are coded alike"
        )
        yield SpecificationWarning(
            f"The readings of {name!r} are worse than chance. {source} that the true "
            f"{listing(levels[moved])} tend to be read as {listing(levels[best][moved])}, which "
            f"can reverse the signs of the effects. {remedy}."
        )
    elif matrix is not None and readings.concentration is None:
        for evidence in _contradictions(panel, readings, matrix):
            yield SpecificationWarning(
                f"The data speak against the stated rates of {name!r}. {evidence} Check the "
                "matrix and its order. With too much error stated, the effects are overstated."
            )
            return


def _contradictions(panel: Panel, readings: Readings, matrix: Array) -> Iterator[str]:
    rows = np.flatnonzero(readings.reading != MISSING)
    codes, subject = readings.reading[rows], panel.subject[rows]
    # The readings' shares are the true ones times the matrix, and no true share is negative.
    for level, values in zip(readings.levels, np.linalg.inv(matrix)[codes].T, strict=True):
        if _is_below(values, 0, subject):
            yield f"They would make the true share of {level!r} negative ({values.mean():.2f})."

    # Two readings agree most often when both have the same truth, the one that is read best.
    follows = subject[1:] == subject[:-1]
    differ, least = (codes[1:] != codes[:-1])[follows], 1 - (matrix**2).sum(axis=1).max()
    if _is_below(differ.astype(float), least, subject[1:][follows]):
        yield (
            f"Consecutive readings differ in {differ.mean():.1%} of the pairs, and such errors "
            f"alone would make them differ in at least {least:.1%}, unless the errors persist."
        )


def _is_below(values: Array, limit: float, subject: Array) -> bool:
    """Whether the mean is clearly below the limit, allowing for a subject's rows being alike."""
    if not len(values) or (shortfall := limit - values.mean()) < _MATERIAL:
        return False
    totals = np.bincount(subject, values - limit)
    return bool(ndtr(-shortfall * len(values) / np.linalg.norm(totals)) < _UNLIKELY)
