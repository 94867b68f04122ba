"""The law of the true categories and of their records, as graphs."""

from dataclasses import dataclass, replace

import numpy as np

from bayes_me.backend.runtime import pt
from bayes_me.data.formulas.design import find_patterns
from bayes_me.parts.covariates.misclassified.controls import Controls
from bayes_me.parts.covariates.misclassified.states import state_table
from bayes_me.parts.covariates.misclassified.transitions import TransitionDesign
from bayes_me.parts.misclassification.rates import Misclassification
from bayes_me.parts.on_demand import linear
from bayes_me.parts.on_demand import misclassification as matrices
from bayes_me.types import Array, Tensor

#: The bound at which a log odds is clipped, far beyond any that matters.
_LARGEST_TILT = 200.0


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
    is_recorded: bool = True

    @property
    def reads_truth(self) -> bool:
        """Whether the categories' law depends on true continuous values."""
        return self.design is not None and bool(self.design.features)

    def with_records(self, records: Tensor) -> "HiddenCategories":
        """The covariates with other records, which have the shape (rows, covariates, 2)."""
        errors = (replace(each, given=records[:, place]) for place, each in enumerate(self.errors))
        return replace(self, errors=tuple(errors))

    def without_records(self) -> "HiddenCategories":
        """The covariates before anything is recorded, whose `moves` are the chain's own."""
        return replace(self, is_recorded=False)

    def controlled(self, example: Array, kind: Array, truth: Tensor = None) -> Tensor:
        """What the `Controls` add to the predictor, with shape (examples,).

        Each row is of the ``kind`` of one ``example``, which has its design and its records. The
        truth has one draw.
        """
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
        """P(state | previous) at a truth of zero, with shape (rows, states, states).

        On a first row any state may follow, and ``as_first`` gives that one law for every row.
        """
        if (design := self.design) is None:
            return pt.ones((len(rows), 1, 1))
        n_plain = len(design.cells) - len(design.features)
        cells = design.cells[:n_plain, :1] if as_first else design.cells[:n_plain]
        by_cell = self.coefficients[:n_plain, None] * cells.reshape(n_plain, -1)
        logits = pt.dot(design.columns[rows, :n_plain], by_cell)
        possible = design.keeps_constants | design.is_first[rows, None, None]
        # A transition matrix is the same row-wise softmax as a misclassification matrix.
        shape = len(rows), *cells.shape[1:]
        return matrices.misclassification_matrix(
            logits.reshape(shape), None if as_first else possible
        )

    def moves(self, truth: Tensor) -> Tensor:
        """The hidden chain's transition probabilities, times the chance of each row's records, for
        the forward algorithm of `chain`.
        """
        design = self.design
        assert design is not None
        rows = np.arange(len(design.subject))
        example, kind = find_patterns(np.column_stack([design.columns, design.is_first]))
        moves = self.transition(example, as_first=not design.is_chained)[kind][..., None]
        if self.reads_truth:
            moves *= self._tilt(truth)[:, None]
            moves /= moves.sum(axis=2, keepdims=True)
        if not self.is_recorded:
            return moves
        table = state_table(tuple(each.readings for each in self.errors))
        for each, codes in zip(self.errors, table.T, strict=True):
            by_state = pt.dot(each.evidence(rows), np.eye(each.readings.n_levels)[:, codes])
            moves *= by_state[:, None, :, None]
        return moves

    def _tilt(self, truth: Tensor) -> Tensor:
        """The factor by which the truth multiplies each state's odds, as (rows, states, draws)."""
        design = self.design
        assert design is not None
        n_covariates, logits = len(design.continuous), 0
        share = design.in_mean / np.bincount(design.subject, design.in_mean)[design.subject]
        for feature in dict.fromkeys(design.features):
            values = truth[:, feature % n_covariates]
            if feature >= n_covariates:
                values = linear.sum_by(share[:, None] * values, design.subject)[design.subject]
            terms = np.flatnonzero(np.equal(design.features, feature)) - len(design.features)
            terms += len(design.cells)
            by_state = self.coefficients[terms, None] * design.cells[terms, 0]
            logits += pt.dot(design.columns[:, terms], by_state)[:, :, None] * values[:, None]
        return pt.exp(pt.clip(logits, -_LARGEST_TILT, _LARGEST_TILT))
