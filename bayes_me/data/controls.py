"""Terms that keep a row-by-row mixture's coefficients at those that exact categories would give.

Given the readings, a row's expected design D varies less within a subject than the true one does.
A fit on it would lean on the differences between subjects, whose effect is often larger. The row's
own unbiased surrogate S has no such fault. So the predictor gains the *controls*::

    H = D - its regression on S,   weighted as the fit weighs a subject's rows

The coefficients of D are then those that S gives as an instrument. If the model is right, the
controls have no effect, since they are functions of the readings. Without error they vanish.
"""

from dataclasses import dataclass

import numpy as np

from bayes_me.parameters import Block
from bayes_me.types import Array


@dataclass(frozen=True)
class Controls:
    """H = D - ``instruments`` . ``projection`` . D, where D is ``design`` averaged over the states.

    Attributes
    ----------
    design, evidence
        (rows, states, controls) and (rows, states). The second is about the chance of a row's own
        records.
    instruments, projection
        (rows, terms) and (terms, rows).
    scale
        (controls,) The SD of each one's column in the formula.
    """

    block: Block
    design: Array
    evidence: Array
    instruments: Array
    projection: Array
    scale: Array


def weighted_projection(columns: Array, subject: Array, used: Array, correlation: float) -> Array:
    """(columns, rows) Generalised least squares on the used rows, which are equally correlated."""
    sizes = np.bincount(subject, used)[subject, None]
    totals = np.zeros((subject[-1] + 1, columns.shape[1]))
    np.add.at(totals, subject, columns * used[:, None])
    shared = correlation / (1 + (sizes - 1) * correlation) * totals[subject]
    weighted = (columns - shared) * used[:, None]
    return np.linalg.pinv(columns.T @ weighted, hermitian=True) @ weighted.T
