"""A continuous covariate's cells as numbers, before its kind of error has interpreted them."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from bayes_me.data.columns.frame import numbers, rows_where
from bayes_me.data.external import External, external_design, external_frame, in_validation_study
from bayes_me.data.formulas.design import Columns, Design
from bayes_me.data.new_rows.reading import NewRows, require_as_fitted
from bayes_me.data.panel.groups import mean_by, range_by
from bayes_me.data.panel.rows import Panel
from bayes_me.exceptions import DataError, DataWarning, counted
from bayes_me.parts.covariates.continuous.records import ErrorSize, Exposure
from bayes_me.parts.on_demand import priors
from bayes_me.specification.errors import (
    ContinuousError,
    error_priors,
    own_columns,
    size_prior,
    stated_size,
    stated_sizes,
)
from bayes_me.types import Array


@dataclass(frozen=True)
class RecordCells:
    """The columns of one error on a panel. NaN marks a blank.

    Attributes
    ----------
    values
        The covariate's own columns, with shape (rows, replicates).
    truth, sd
        Each row's validated value, and the stated SD of its error or else one.
    per_subject
        Whether the truth is constant within a subject.
    """

    name: str
    error: Any
    panel: Panel
    values: Array
    truth: Array
    sd: Array
    per_subject: bool

    @classmethod
    def of(
        cls, panel: Panel, name: str, error: ContinuousError, notes: list[Warning]
    ) -> "RecordCells":
        values = np.column_stack([numbers(panel.frame[x]) for x in own_columns(name, error)])
        truth = numbers(panel.frame[error.truth]) if error.truth else np.full(panel.n_rows, np.nan)
        per_subject = error.level == "subject" or not (panel.is_followed & ~panel.is_first).any()
        sd = _row_sd(panel, name, error, values, notes)
        return cls(name, error, panel, values, truth, sd, per_subject)

    @property
    def unit(self) -> Array:
        """A number for each row, which is equal for the rows that share their true value."""
        return self.panel.subject if self.per_subject else np.arange(self.panel.n_rows)

    def common_fields(self, readings: Array, truth: Array, has_error: Array) -> dict[str, Any]:
        """The fields that every kind of covariate has, from its ``readings`` and its ``truth``.

        ``has_error`` marks the rows whose stated SD counts.
        """
        panel, error, sd = self.panel, self.error, self.sd
        naive = mean_by(self.values, np.arange(panel.n_rows))
        if self.per_subject:
            naive = np.where(np.isnan(naive), mean_by(naive, panel.subject)[panel.subject], naive)
            require_constant(panel, error.truth or self.name, truth, self.unit)
            truth = np.where(panel.is_first, mean_by(truth, self.unit)[self.unit], np.nan)
        is_stated = bool({"sd", "variance"} & set(stated_sizes(error))) and not size_prior(error)
        mean_square = float(np.mean(sd[has_error] ** 2)) if has_error.any() else 0.0
        reliability = None if size_prior(error) else getattr(error, "reliability", None)
        size = ErrorSize(
            variance=mean_square if is_stated or reliability == 1 else None,
            reliability=reliability if reliability != 1 else None,
            correlation=_correlation(error),
            has_correlation_prior="correlation" in error_priors(error),
            scale=np.where(has_error & (mean_square > 0), sd / np.sqrt(mean_square or 1), 1),
        )
        return {
            "name": self.name,
            "error": error,
            "subject": panel.subject,
            "readings": readings,
            "truth": truth,
            "naive": naive,
            "per_subject": self.per_subject,
            "size": size,
            "exposure": Exposure(Columns(np.empty((panel.n_rows, 0)), ())),
        }

    def other_study(self, bias: Design | None = None) -> External | None:
        """The records of any ``validation=`` table, with the columns of a calibration's design."""
        if self.error.validation is None:
            return None
        with in_validation_study(self.name):
            return _external_records(self.error, own_columns(self.name, self.error), bias)


def _correlation(error: ContinuousError) -> float:
    """The stated share of the error variance that persists, or the mean of its prior."""
    if "correlation" in error_priors(error):
        return priors.mean_of_share(error.correlation, "correlation=")
    return float(error.correlation)


def new_cells(
    name: str, error: ContinuousError, fitted: ErrorSize, rows: NewRows, panel: Panel
) -> tuple[Array, Array]:
    """The covariate's own columns on rows to predict, and the `ErrorSize.scale` of each row."""
    columns = own_columns(name, error)
    for own in columns:
        require_as_fitted(rows, own, numbers(rows.frame[own]), numbers(panel.frame[own]))
    values = np.column_stack([numbers(rows.frame[own]) for own in columns])
    argument, column = stated_size(error)
    if not (isinstance(column, str) and fitted.variance):
        return values, np.ones(len(rows))
    sizes = _size_column(rows.frame, column)
    return values, np.sqrt((sizes if argument == "variance" else sizes**2) / fitted.variance)


def size_columns(error: ContinuousError) -> list[str]:
    """The columns that give the error's size row by row."""
    return [value for value in stated_sizes(error).values() if isinstance(value, str)]


def _size_column(frame: pd.DataFrame, name: str) -> Array:
    values = numbers(frame[name])
    if (negative := values < 0).any():
        raise DataError(
            f"Column {name!r} gives the error's size, but is negative in "
            f"{rows_where(frame, negative)}. Correct those rows."
        )
    return values


def _row_sd(
    panel: Panel, name: str, error: ContinuousError, readings: Array, notes: list[Warning]
) -> Array:
    """The stated standard deviation of each row's error, or ones, with shape (rows,)."""
    argument, size = stated_size(error)
    if size is None or size_prior(error):
        return np.ones(panel.n_rows)
    if argument == "reliability":
        return np.full(panel.n_rows, float(size < 1))
    if isinstance(size, str):
        values = _size_column(panel.frame, size)
    else:
        values = np.full(panel.n_rows, size, dtype=float)
    if np.isnan(values).all():
        raise DataError(f"Column {size!r} gives the error's size, but is missing in every row.")
    if (lost := np.isnan(values) & ~np.isnan(readings).all(axis=1)).any():
        notes.append(
            DataWarning(
                f"The reading of {name!r} is treated as missing in "
                f"{counted(int(lost.sum()), 'row')} in which {size!r} is missing "
                f"({rows_where(panel.frame, lost)})."
            )
        )
    return np.asarray(values, dtype=float) ** (0.5 if argument == "variance" else 1)


def require_constant(panel: Panel, name: str, values: Array, unit: Array) -> None:
    if (varies := (range_by(values, unit) > 0)[unit]).any():
        raise DataError(
            f"The exact values of {name!r} disagree in {rows_where(panel.frame, varies)}, which "
            "have one true value. Correct them, or use level='visit' if the truth changes."
        )


def _external_records(
    error: ContinuousError, columns: Sequence[str], bias: Design | None
) -> External:
    """The other study's rows that have a reading, and either the truth or a second reading."""
    frame = external_frame(error)
    readings = np.column_stack([numbers(frame[column]) for column in columns])
    truth = numbers(frame[error.truth]) if error.truth else np.full(len(frame), np.nan)
    rows = np.sum(~np.isnan(readings), axis=1) + ~np.isnan(truth) > 1
    if not rows.any():
        raise DataError("No row has a reading with its true value or with a replicate.")
    design = np.empty((rows.sum(), 0)) if bias is None else external_design(bias, frame[rows])
    return External(readings[rows], truth[rows], design)
