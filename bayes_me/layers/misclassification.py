"""Misclassification matrices, P[true, observed], and what a reading says about the truth.

Readings and truths are integer codes from 0, and -1 where they are missing.
"""

from dataclasses import dataclass

import numpy as np
import pytensor.tensor as pt
from pytensor.gradient import disconnected_grad

from bayes_me.data.categorical import Readings, state_table
from bayes_me.data.controls import Controls
from bayes_me.data.design import find_patterns
from bayes_me.data.transitions import TransitionDesign
from bayes_me.layers.linear import sum_by
from bayes_me.types import Array, Tensor

#: Of a log odds, far beyond any that matters.
_LARGEST_TILT = 200.0


def misclassification_matrix(logits: Tensor, possible: Tensor | None = None) -> Tensor:
    """P[k, l] = exp(logits[k, l]) / sum over l, with exact zeros where ``possible`` is false.

    Parameters
    ----------
    logits
        (..., levels, levels), with a row for each true category.
    possible
        Booleans of that shape. By default every reading is possible.

    Returns
    -------
    tensor
        P[true, observed], (..., levels, levels). Each row sums to one.

    Examples
    --------
    >>> bme.layers.misclassification_matrix(np.log([[9, 1], [1, 4]])).eval().round(2)
    array([[0.9, 0.1],
           [0.2, 0.8]])
    """
    logits = pt.as_tensor(logits)
    possible = np.array(True) if possible is None else possible
    highest = pt.max(pt.switch(possible, logits, -np.inf), axis=-1, keepdims=True)
    odds = pt.exp(pt.switch(possible, logits - disconnected_grad(highest), 0)) * possible
    return odds / pt.sum(odds, axis=-1, keepdims=True)


def reading_likelihood(matrix: Tensor, reading: Tensor, truth: Tensor) -> Tensor:
    """The probability of each row's record, for each true category.

    It is P[k, reading], or 1 without a reading, and 0 for any k other than a known truth.

    Parameters
    ----------
    matrix
        P[true, observed], (levels, levels) or (rows, levels, levels).
    reading, truth
        (rows,) Integer codes from 0, with -1 where there is none.

    Returns
    -------
    tensor
        (rows, levels)

    Examples
    --------
    The first row is read as 1, the second has no record, and the third is read as 1 but is known to
    be 0:

    >>> P = np.array([[0.9, 0.1], [0.2, 0.8]])
    >>> bme.layers.reading_likelihood(P, reading=[1, -1, 1], truth=[-1, -1, 0]).eval().round(2)
    array([[0.1, 0.8],
           [1. , 1. ],
           [0.1, 0. ]])
    """
    matrix, reading = pt.as_tensor(matrix), pt.as_tensor(reading)
    read = _indicators(reading, matrix.shape[-1])
    likelihood = pt.sum(matrix * read[:, None, :], axis=-1) + (reading < 0)[:, None]
    truth = pt.as_tensor(truth)
    return likelihood * (_indicators(truth, matrix.shape[-1]) + (truth < 0)[:, None])


def unbiased_surrogates(matrix: Tensor, reading: Tensor, truth: Tensor) -> Tensor:
    """Values whose mean, given the truth, is its vector of indicators.

    They are the indicators themselves where the truth is known, row ``reading`` of inv(P)
    elsewhere, and zeros where nothing was recorded.

    Parameters
    ----------
    matrix
        P[true, observed], (levels, levels) or (rows, levels, levels).
    reading, truth
        (rows,) Integer codes from 0, with -1 where there is none.

    Returns
    -------
    tensor
        (rows, levels)

    References
    ----------
    Chen, Z., Yi, G. Y. and Wu, C. (2014). Marginal analysis of longitudinal ordinal data with
    misclassification in both response and covariates. *Biometrical Journal*, 56(1), 69-85.

    Examples
    --------
    The first row is read as 1, the second has no record, and the third is read as 1 but is known to
    be 0:

    >>> P = np.array([[0.9, 0.1], [0.2, 0.8]])
    >>> bme.layers.unbiased_surrogates(P, reading=[1, -1, 1], truth=[-1, -1, 0]).eval().round(2)
    array([[-0.29,  1.29],
           [ 0.  ,  0.  ],
           [ 1.  ,  0.  ]])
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

    def evidence(self, rows: Array) -> Tensor:
        """(rows, levels) Their `reading_likelihood`."""
        records = self.records[rows]
        example, kind = find_patterns(np.hstack([records, self.readings.rate_design.values[rows]]))
        return reading_likelihood(self.matrix(rows[example]), *records[example].T)[kind]

    @property
    def records(self) -> Array:
        """(rows, 2) Each reading and validated truth."""
        return np.column_stack([self.readings.reading, self.readings.truth])


@dataclass(frozen=True)
class HiddenCategories:
    """The misclassified covariates. Without any, there is one state.

    Where a method takes a ``truth``, it is (rows, continuous covariates, draws) and standardised.
    """

    errors: tuple[Misclassification, ...] = ()
    design: TransitionDesign | None = None
    coefficients: Tensor = None
    controls: Controls | None = None
    of_controls: Tensor = None

    @property
    def reads_truth(self) -> bool:
        """Whether their law depends on true continuous values."""
        return self.design is not None and bool(self.design.features)

    def controlled(self, example: Array, kind: Array, truth: Tensor = None) -> Tensor:
        """(examples,) What the `Controls` add to the predictor. Each row is of the ``kind`` of one
        ``example``, which has its design and its records. The truth has one draw."""
        if (controls := self.controls) is None:
            return pt.zeros(len(example))
        chances = self.transition(example, as_first=True)[:, 0] * controls.evidence[example]
        if self.reads_truth:
            chances *= self._tilt(truth)[example, :, 0]
        by_state = pt.sum(controls.design[example] * self.of_controls, axis=2)
        expected = pt.sum(chances * by_state, axis=1) / chances.sum(axis=1)
        projection = np.array([np.bincount(kind, weights) for weights in controls.projection])
        return expected - pt.dot(controls.instruments[example], pt.dot(projection, expected))

    def transition(self, rows: Array, *, as_first: bool = False) -> Tensor:
        """(rows, states, states) P(state | previous), at a truth of zero. On a first row any state
        may follow, and ``as_first`` gives that one law for every row."""
        if (design := self.design) is None:
            return pt.ones((len(rows), 1, 1))
        n_plain = len(design.cells) - len(design.features)
        cells = design.cells[:n_plain, :1] if as_first else design.cells[:n_plain]
        by_cell = self.coefficients[:n_plain, None] * cells.reshape(n_plain, -1)
        logits = pt.dot(design.columns[rows, :n_plain], by_cell)
        possible = design.keeps_constants | design.is_first[rows, None, None]
        # A transition matrix is the same row-wise softmax as a misclassification matrix.
        shape = len(rows), *cells.shape[1:]
        return misclassification_matrix(logits.reshape(shape), None if as_first else possible)

    def moves(self, truth: Tensor) -> Tensor:
        """Those of `chain`."""
        design = self.design
        assert design is not None
        rows = np.arange(len(design.subject))
        example, kind = find_patterns(np.column_stack([design.columns, design.is_first]))
        moves = self.transition(example, as_first=not design.is_chained)[kind][..., None]
        if self.reads_truth:
            moves *= self._tilt(truth)[:, None]
            moves /= moves.sum(axis=2, keepdims=True)
        table = state_table(tuple(each.readings for each in self.errors))
        for each, codes in zip(self.errors, table.T, strict=True):
            by_state = pt.dot(each.evidence(rows), np.eye(each.readings.n_levels)[:, codes])
            moves *= by_state[:, None, :, None]
        return moves

    def _tilt(self, truth: Tensor) -> Tensor:
        """(rows, states, draws) The factor by which the truth multiplies each state's odds."""
        design = self.design
        assert design is not None
        n_covariates, logits = len(design.continuous), 0
        share = design.in_mean / np.bincount(design.subject, design.in_mean)[design.subject]
        for feature in dict.fromkeys(design.features):
            values = truth[:, feature % n_covariates]
            if feature >= n_covariates:
                values = sum_by(share[:, None] * values, design.subject)[design.subject]
            terms = np.flatnonzero(np.equal(design.features, feature)) - len(design.features)
            terms += len(design.cells)
            by_state = self.coefficients[terms, None] * design.cells[terms, 0]
            logits += pt.dot(design.columns[:, terms], by_state)[:, :, None] * values[:, None]
        return pt.exp(pt.clip(logits, -_LARGEST_TILT, _LARGEST_TILT))
