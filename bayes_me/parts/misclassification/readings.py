"""A categorical column's records, checked against what is stated of their errors."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from bayes_me.data.columns.categories import MISSING, encode, find_levels, positive_last
from bayes_me.data.columns.frame import rows_where
from bayes_me.data.external import External, external_design, external_frame, in_validation_study
from bayes_me.data.formulas.design import Design, Scaling, build_design, require_full_rank
from bayes_me.data.panel.arrangement import Arrangement, by_row, gathered
from bayes_me.data.panel.rows import Panel
from bayes_me.exceptions import DataError, SpecificationError, listing
from bayes_me.specification.formula import parse_terms
from bayes_me.specification.misclassified import (
    Misclassified,
    accuracy_priors,
    is_positional,
    rates_in_order,
)
from bayes_me.types import Array

#: Stands in for rates of which only a model's priors speak, where rough ones will do.
_USUALLY_WRONG = 0.1


@dataclass(frozen=True, kw_only=True)
class Readings:
    """A categorical column, and what is known about its errors.

    Attributes
    ----------
    reading, truth
        Each row's codes, or ``MISSING``.
    matrix
        P[true, observed] if it was given, and the identity for an exact column.
    concentration
        The weight of a Dirichlet prior around each row of ``matrix``.
    estimated
        Whether validated rows inform the rates.
    rate_design
        What the rates depend on. By default it is the intercept alone.
    per_subject
        Whether the truth is constant within a subject.
    priors
        Any priors of the sensitivity and the specificity. ``matrix`` then has their means.
    external
        Another study's validated readings.
    is_differential
        Whether the rates depend on the response.
    rough
        Roughly P(true, observed) on the fitted rows, with shape (levels, levels).
    """

    name: str
    levels: tuple[Any, ...]
    reading: Array = by_row(MISSING)
    truth: Array = by_row(MISSING)
    matrix: Array | None
    concentration: Array | None
    estimated: bool
    rate_design: Design = by_row(0)
    per_subject: bool
    priors: Mapping[str, Any] = field(default_factory=dict)
    external: External | None = None
    is_differential: bool = False
    rough: Array = field(default_factory=lambda: np.eye(0))

    @property
    def n_levels(self) -> int:
        return len(self.levels)

    @property
    def best(self) -> Array:
        """Each row's truth where it is known, and otherwise its reading."""
        return np.where(self.truth != MISSING, self.truth, self.reading)

    @property
    def records(self) -> Array:
        """Each row's reading and validated truth, with shape (rows, 2)."""
        return np.column_stack([self.reading, self.truth])

    @property
    def validated(self) -> Array:
        """The marks of the rows that have both a reading and the truth."""
        return (self.truth != MISSING) & (self.reading != MISSING)

    @property
    def rates_vary(self) -> bool:
        return len(self.rate_design.names) > 1

    @property
    def are_rates_known(self) -> bool:
        return self.matrix is not None and self.concentration is None and not self.priors

    @property
    def prior_counts(self) -> Array | None:
        """The validated readings that any Dirichlet prior is worth, with shape (levels, levels)."""
        if self.matrix is None or self.concentration is None:
            return None
        return self.concentration[:, None] * self.matrix

    @property
    def with_other_study(self) -> "Readings":
        """The column with the ``external`` rows after its own."""
        if (other := self.external) is None:
            return self
        design = replace(self.rate_design, values=np.r_[self.rate_design.values, other.design])
        reading, truth = np.r_[self.reading, other.readings[:, 0]], np.r_[self.truth, other.truth]
        return replace(self, reading=reading, truth=truth, rate_design=design, external=None)

    @property
    def rate_scaling(self) -> Scaling:
        return Scaling.of(self.rate_design.values)

    @property
    def errors_possible(self) -> Array:
        """The marks of the cells off the diagonal that are not known to be zero."""
        off_diagonal = ~np.eye(self.n_levels, dtype=bool)
        return off_diagonal if self.matrix is None else off_diagonal & (self.matrix > 0)

    @property
    def rates(self) -> Array:
        """The stated matrix, or else the shares among the validated rows."""
        if self.matrix is not None:
            return self.matrix
        if not self.estimated:
            wrong = _USUALLY_WRONG / (self.n_levels - 1)
            return np.where(self.errors_possible, wrong, 1 - _USUALLY_WRONG)
        counts = self.validation_counts()
        return counts / counts.sum(axis=1, keepdims=True)

    def arranged(self, rows: Arrangement, added: "Readings | None" = None) -> "Readings":
        """The fitted rows and any ``added`` ones, in another arrangement."""
        joined = gathered(self, rows.origin, added)
        return replace(joined, reading=np.where(rows.is_stand_in, MISSING, joined.reading))

    def as_read(self, codes: Array, rate_design: Array) -> "Readings":
        """The column on other rows, which have these readings and no validated truth."""
        design = replace(self.rate_design, values=rate_design)
        return replace(self, reading=codes, truth=np.full_like(codes, MISSING), rate_design=design)

    def validation_counts(self) -> Array:
        """The numbers of validated rows by truth and reading, with any other study's."""
        counts, both = np.zeros((self.n_levels, self.n_levels)), self.with_other_study
        np.add.at(counts, (both.truth[both.validated], both.reading[both.validated]), 1)
        return counts

    def rate_labels(self, cells: Array) -> tuple[str, ...]:
        """The labels of the marked cells' rates: ``S:0->1``, or ``S:0->1|age`` for each
        coefficient.
        """
        terms = [f"|{term}" for term in self.rate_design.names] if self.rates_vary else [""]
        return tuple(
            f"{self.name}:{self.levels[true]}->{self.levels[read]}{term}"
            for true, read in np.argwhere(cells)
            for term in terms
        )


def read_column(
    panel: Panel, name: str, error: Misclassified | None, *, is_response: bool
) -> Readings:
    """The readings of the response or of a misclassified covariate."""
    reason = None
    if is_response:
        reason = "an ordinal response needs one"
    elif error is not None and error.sensitivity is not None:
        reason = "sensitivity= is the chance of reading the higher one rightly"
    elif error is not None and is_positional(error):
        reason = "the rows of its matrix are matched by order (a labelled DataFrame needs none)"
    levels = find_levels(panel.frame[name], order_matters=reason)
    reading = encode(panel.frame[name], levels, name)
    truth = np.full_like(reading, MISSING)
    error = error or Misclassified(np.eye(len(levels)))
    if error.truth is not None:
        truth = encode(panel.frame[error.truth], levels, name)
    if error.level == "subject":
        reading, truth = _one_truth_per_subject(panel, reading, truth, error)

    matrix, concentration = rates_in_order(error, name, levels)
    readings = Readings(
        name=name,
        levels=levels,
        reading=reading,
        truth=truth,
        matrix=matrix,
        concentration=concentration,
        estimated=False,
        rate_design=build_design(parse_terms(error.formula or "1", "formula="), panel.frame),
        per_subject=error.level == "subject",
        priors=accuracy_priors(error),
    )
    readings = replace(readings, estimated=error.truth is not None and not readings.are_rates_known)
    if error.validation is not None:
        with in_validation_study(name):
            readings = replace(readings, external=_external(readings, error))
    if matrix is not None:
        _refuse_impossible_records(panel, readings, matrix)
    elif error.truth is not None:
        _require_validation(readings.with_other_study, error)
    if not is_response and not readings.per_subject:
        _refuse_copied_readings(panel, readings)
    seen = np.bincount(readings.best[readings.best != MISSING], minlength=len(levels))
    shares = np.maximum(seen / seen.sum() @ np.linalg.pinv(readings.rates), 0.01)
    return replace(readings, rough=shares[:, None] * readings.rates)


def _external(readings: Readings, error: Misclassified) -> External:
    frame, name = external_frame(error), readings.name
    if readings.are_rates_known:
        raise SpecificationError(
            "The rates are stated as known, so these rows would go unused. Leave out the rates, or "
            "add concentration= to make them a prior."
        )
    reading, truth = (encode(frame[x], readings.levels, name) for x in (name, str(error.truth)))
    if not (rows := (reading != MISSING) & (truth != MISSING)).any():
        raise DataError(f"No row has both {name!r} and {error.truth!r}.")
    if readings.matrix is not None:
        _refuse_zeros(name, frame, rows & (readings.matrix[truth, reading] == 0))
    design = external_design(readings.rate_design, frame[rows])
    return External(reading[rows, None], truth[rows], design)


def spread_over_subject(panel: Panel, codes: Array) -> Array:
    """The first code that each row's subject has, or ``MISSING``, with shape (rows,)."""
    rows = np.flatnonzero(codes != MISSING)
    subjects, first = np.unique(panel.subject[rows], return_index=True)
    by_subject = np.full(panel.n_subjects, MISSING)
    by_subject[subjects] = codes[rows[first]]
    return by_subject[panel.subject]


def _changes(panel: Panel, codes: Array) -> Array:
    return (codes != MISSING) & (codes != spread_over_subject(panel, codes))


def _repeats(panel: Panel, codes: Array) -> Array:
    """The rows with a code that follow another of their subject."""
    rows = np.flatnonzero(codes != MISSING)
    return rows[1:][np.diff(panel.subject[rows]) == 0]


def _one_truth_per_subject(
    panel: Panel, reading: Array, truth: Array, error: Misclassified
) -> tuple[Array, Array]:
    if (changed := _changes(panel, truth)).any():
        raise DataError(
            f"level='subject' says that the truth is constant, but {error.truth!r} changes within "
            f"a subject in {rows_where(panel.frame, changed)}. Correct it, or use level='visit'."
        )
    if not _changes(panel, reading).any():
        reading = reading.copy()
        reading[_repeats(panel, reading)] = MISSING
    return reading, spread_over_subject(panel, truth)


def _require_validation(readings: Readings, error: Misclassified) -> None:
    seen = readings.validation_counts().sum(axis=1) > 0
    if not seen.all():
        absent = [level for level, found in zip(readings.levels, seen, strict=True) if not found]
        raise DataError(
            f"No row with a reading of {readings.name!r} has {error.truth!r} equal to "
            f"{listing(absent)}, so the rates of that category cannot be estimated. Add matrix= "
            "with concentration= as a prior for NUTS, or merge categories."
        )
    design = readings.rate_design
    for code, level in enumerate(readings.levels):
        rows = readings.validated & (readings.truth == code)
        where = f"Where {error.truth!r} is {level!r}, the formula for the rates"
        require_full_rank(design.values[rows], design.names, where)


def _refuse_impossible_records(panel: Panel, readings: Readings, matrix: Array) -> None:
    impossible = readings.validated & (matrix[readings.truth, readings.reading] == 0)
    if readings.per_subject:
        excluded = (matrix.T[readings.reading] == 0) & (readings.reading != MISSING)[:, None]
        impossible |= (panel.subject_totals(excluded.astype(float)) > 0).all(axis=1)
    _refuse_zeros(readings.name, panel.frame, impossible)


def _refuse_zeros(name: str, frame: pd.DataFrame, impossible: Array) -> None:
    if impossible.any():
        raise DataError(
            f"The matrix for {name!r} gives probability zero to what was recorded in "
            f"{rows_where(frame, impossible)}. Correct those rows, or replace the zero."
        )


def _refuse_copied_readings(panel: Panel, readings: Readings) -> None:
    """Copies of one reading would be corrected as if each had its own error."""
    if _changes(panel, readings.reading).any():
        return
    repeats = readings.reading[_repeats(panel, readings.reading)]
    if np.log(np.diag(readings.rates)[repeats] + 1e-300).sum() < np.log(1e-4):
        raise SpecificationError(
            f"{readings.name!r} never changes within a subject, although separate readings with "
            "these error rates would. If one reading was copied to each of a subject's rows, add "
            "level='subject' to its Misclassified."
        )


def in_stated_order(panel: Panel, name: str, error: Misclassified | None) -> Panel:
    """The panel from which to read a categorical column: with any ``positive=`` as its higher."""
    if error is None or error.positive is None:
        return panel
    column = positive_last(panel.frame[name], error.positive)
    return replace(panel, frame=panel.frame.assign(**{name: column.array}))
