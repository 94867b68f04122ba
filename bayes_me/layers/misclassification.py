"""Misclassification matrices, P[true, observed], and what a reading says about the truth.

Readings and truths are integer codes from 0, and -1 where they are missing.
"""

from dataclasses import dataclass

import numpy as np
import pytensor.tensor as pt
from pytensor.gradient import disconnected_grad

from bayes_me.data.categorical import Readings
from bayes_me.data.controls import Controls
from bayes_me.data.transitions import TransitionDesign
from bayes_me.types import Array, Tensor


def misclassification_matrix(logits: Tensor, possible: Tensor | None = None) -> Tensor:
    """P[k, l] = exp(logits[k, l]) / sum over l, with exact zeros where ``possible`` is false.

    Both have the shape (..., levels, levels).
    """
    logits = pt.as_tensor(logits)
    possible = np.array(True) if possible is None else possible
    highest = pt.max(pt.switch(possible, logits, -np.inf), axis=-1, keepdims=True)
    odds = pt.exp(pt.switch(possible, logits - disconnected_grad(highest), 0)) * possible
    return odds / pt.sum(odds, axis=-1, keepdims=True)


def reading_likelihood(matrix: Tensor, reading: Tensor, truth: Tensor) -> Tensor:
    """The probability of each row's record, for each true category: (rows, levels).

    It is P[k, reading], or 1 without a reading, and 0 for any k other than a known truth.
    ``matrix`` is (levels, levels) or (rows, levels, levels).
    """
    matrix, reading = pt.as_tensor(matrix), pt.as_tensor(reading)
    read = _indicators(reading, matrix.shape[-1])
    likelihood = pt.sum(matrix * read[:, None, :], axis=-1) + (reading < 0)[:, None]
    truth = pt.as_tensor(truth)
    return likelihood * (_indicators(truth, matrix.shape[-1]) + (truth < 0)[:, None])


def unbiased_surrogates(matrix: Tensor, reading: Tensor, truth: Tensor) -> Tensor:
    """Values whose mean, given the truth, is its vector of indicators: (rows, levels).

    They are the indicators themselves where the truth is known, row ``reading`` of inv(P)
    elsewhere, and zeros where nothing was recorded. ``matrix`` is as in `reading_likelihood`.
    """
    matrix, truth = pt.as_tensor(matrix), pt.as_tensor(truth)
    read = _indicators(pt.as_tensor(reading), matrix.shape[-1])
    corrected = pt.sum(read[:, :, None] * pt.linalg.inv(matrix), axis=1)
    return _indicators(truth, matrix.shape[-1]) + corrected * (truth < 0)[:, None]


def _indicators(codes: Tensor, n_levels: Tensor) -> Tensor:
    return pt.eq(codes[:, None], pt.arange(n_levels)).astype("float64")


@dataclass(frozen=True)
class Misclassification:
    """A categorical column's records, and its rates.

    Attributes
    ----------
    table
        (levels, levels) P[true, observed]. If ``possible`` marks its cells that are not zero, it is
        instead (terms, levels, levels), the coefficients of a multinomial logit.
    """

    readings: Readings
    table: Tensor
    possible: Array | None = None

    def matrix(self, rows: Array) -> Tensor:
        """(rows, levels, levels)"""
        if self.possible is None:
            return self.table + np.zeros((len(rows), 1, 1))
        design = self.readings.rate_design.values[rows, :, None, None]
        return misclassification_matrix(pt.sum(design * self.table, axis=1), self.possible)

    @property
    def records(self) -> Array:
        """(rows, 2) Each reading and validated truth."""
        return np.column_stack([self.readings.reading, self.readings.truth])


@dataclass(frozen=True)
class HiddenCategories:
    """The misclassified covariates. Without any, there is one state."""

    errors: tuple[Misclassification, ...] = ()
    design: TransitionDesign | None = None
    coefficients: Tensor = None
    controls: Controls | None = None
    of_controls: Tensor = None

    def controlled(self, example: Array, kind: Array) -> Tensor:
        """(examples,) What the `Controls` add to the predictor. Each row is of the ``kind`` of one
        ``example``, which has its design and its records."""
        if (controls := self.controls) is None:
            return pt.zeros(len(example))
        chances = self.transition(example, as_first=True)[:, 0] * controls.evidence[example]
        by_state = pt.sum(controls.design[example] * self.of_controls, axis=2)
        expected = pt.sum(chances * by_state, axis=1) / chances.sum(axis=1)
        projection = np.array([np.bincount(kind, weights) for weights in controls.projection])
        return expected - pt.dot(controls.instruments[example], pt.dot(projection, expected))

    def transition(self, rows: Array, *, as_first: bool = False) -> Tensor:
        """(rows, states, states) P(state | previous). On a first row any state may follow."""
        if (design := self.design) is None:
            return pt.ones((len(rows), 1, 1))
        by_cell = self.coefficients[:, None] * design.cells.reshape(len(design.cells), -1)
        possible = design.keeps_constants | design.is_first[rows, None, None] | as_first
        logits = pt.dot(design.columns[rows], by_cell).reshape(possible.shape)
        # A transition matrix is the same row-wise softmax as a misclassification matrix.
        return misclassification_matrix(logits, possible)
