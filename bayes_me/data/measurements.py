"""The readings of a continuous covariate, as every method receives them."""

from dataclasses import dataclass, replace

import numpy as np

from bayes_me.data.clock import Spacing
from bayes_me.data.design import Columns
from bayes_me.data.external import External
from bayes_me.types import Array


@dataclass(frozen=True)
class Calibration:
    """reading = design . coefficients[:-1] + coefficients[-1] truth + error.

    The coefficients that are not ``known`` are least-squares estimates from the validated rows.
    ``held`` is any part of the design for which a likelihood keeps to those estimates: see
    `differential.with_held_shifts`.
    """

    design: Columns
    coefficients: Array
    known: Array
    held: Array | None = None


@dataclass(frozen=True)
class Drift:
    """The (rows,) ``time`` of a truth that drifts, and the gaps between the fitted visits."""

    time: Array
    spacing: Spacing


@dataclass(frozen=True)
class Measurements:
    """A continuous covariate, and what is known about its errors. NaN marks what is missing.

    Attributes
    ----------
    subject, truth
        (rows,)
    readings
        (rows, replicates) A reading that was copied down a subject's rows stands once.
    assigned
        (rows,) The value that the truth scatters around, if the error is Berkson's.
    variance, reliability
        The error's size, if it was stated as one of these.
    scale
        (rows,) A row's error has the standard deviation ``scale * sqrt(variance)``.
    correlation
        The share of the error variance that persists within a subject.
    per_subject
        Whether the truth is constant within a subject.
    exposure
        What the mean of the truth depends on.
    naive
        (rows,) What an analysis that ignores the error would use.
    unseen
        If ``exposure`` is itself a prediction, a root of the covariance of its error.
    blank_root
        (rows, exposure terms, any) The same for each row by itself, where a term was blank.
    groups
        The names of the groups beyond the subject in which the truth has an intercept.
    weight
        (rows,) The sampling weight of each fitted row, if there are any.
    external
        Another study's records of the same error.
    """

    name: str
    subject: Array
    readings: Array
    truth: Array
    assigned: Array | None
    variance: float | None
    reliability: float | None
    scale: Array
    correlation: float
    per_subject: bool
    exposure: Columns
    calibration: Calibration | None
    naive: Array
    unseen: Array | None = None
    blank_root: Array | None = None
    drift: Drift | None = None
    groups: tuple[str, ...] = ()
    weight: Array | None = None
    external: External | None = None

    @property
    def has_readings(self) -> bool:
        """Whether any row has one. An assigned value is none."""
        return self.assigned is None and not np.isnan(self.readings).all()

    @property
    def slope(self) -> float:
        return 1.0 if self.calibration is None else float(self.calibration.coefficients[-1])

    @property
    def unit(self) -> Array:
        """(rows,) Rows with the same number share their true value."""
        return self.subject if self.per_subject else np.arange(len(self.subject))

    @property
    def unbiased(self) -> Array:
        """(rows, replicates) The readings, on the scale of the truth."""
        if self.assigned is not None:
            return self.assigned[:, None]
        if self.calibration is None:
            return self.readings
        shift = self.calibration.design.values @ self.calibration.coefficients[:-1]
        return (self.readings - shift[:, None]) / self.slope

    @property
    def known_truth(self) -> Array:
        """(rows,) The validated value that applies to each row."""
        return mean_by(self.truth, self.unit)[self.unit]

    @property
    def best(self) -> Array:
        """(rows,) The truth where it is known, and otherwise the mean of its readings."""
        truth = self.known_truth
        return np.where(np.isnan(truth), mean_by(self.unbiased, self.unit)[self.unit], truth)

    @property
    def filled(self) -> Array:
        """(rows,) `best`, with gaps closed by the subject's or the overall mean."""
        best = self.by_subject
        return np.nan_to_num(best, nan=float(np.nanmean(best)))

    @property
    def by_subject(self) -> Array:
        """(rows,) `best`, with gaps closed by the subject's mean if there is one."""
        best = self.best
        return np.where(np.isnan(best), mean_by(best, self.subject)[self.subject], best)

    @property
    def of_other_study(self) -> "Measurements":
        """The ``external`` rows, each as a subject."""
        other = self.external
        assert other is not None
        line, is_assigned = self.calibration, self.assigned is not None
        return replace(
            self,
            subject=np.arange(len(other)),
            readings=other.readings + (np.nan if is_assigned else 0),
            assigned=other.readings[:, 0] if is_assigned else None,
            truth=other.truth,
            scale=np.ones(len(other)),
            calibration=line
            and replace(line, design=Columns(other.design, line.design.names), held=None),
            external=None,
        )

    def calibration_rows(self) -> tuple[Array, Array, Array]:
        """Of the rows that have a reading and the truth: the columns of the calibration, the mean
        reading, and the subject. Those of another study are numbered after the subjects."""
        assert self.calibration is not None
        reading = mean_by(self.readings, np.arange(len(self.subject)))
        rows = ~np.isnan(reading + self.known_truth)
        columns = np.column_stack([self.calibration.design.values, self.known_truth])
        found = columns[rows], reading[rows], self.subject[rows]
        if self.external is None:
            return found
        columns, reading, subject = self.of_other_study.calibration_rows()
        subject = subject + self.subject[-1] + 1
        return np.r_[found[0], columns], np.r_[found[1], reading], np.r_[found[2], subject]

    def error_of_mean(self) -> tuple[Array, Array]:
        """(rows,) The error in the mean of a true value's readings, for an error variance of one:
        the SD of its persistent part, and the variance of the rest."""
        unit, counts = self.unit, np.sum(~np.isnan(self.unbiased), axis=1)
        total = np.maximum(np.bincount(unit, counts), 1)
        persistent = np.bincount(unit, counts * self.scale) / total
        # An assigned value stands on each of its rows, but has one error.
        fresh = np.bincount(unit, counts * self.scale**2) / total ** (
            2 if self.assigned is None else 1
        )
        return np.sqrt(self.correlation) * persistent[unit], (1 - self.correlation) * fresh[unit]

    def size_squares(self) -> tuple[Array, Array] | None:
        """As `error_squares`, from whatever determines the error variance, unless it is stated."""
        if self.reliability is None:
            return self.error_squares() if self.variance is None else None
        weights = 1.0 if self.weight is None else self.weight[:, None]
        overall = mean_by(self.unbiased, 0 * self.subject, weights)
        deviations = self.slope * (self.unbiased - overall)
        squares = (1 - self.reliability) * np.nansum(deviations**2, axis=1)
        counts = np.sum(~np.isnan(deviations), axis=1)
        return np.bincount(self.subject, squares), np.bincount(self.subject, counts)

    def error_squares(self) -> tuple[Array, Array]:
        """(subjects,) Sums of squares and their degrees of freedom, whose ratio estimates the
        error variance: around the truth where it is known, and else among its replicates.

        The rows of another study follow the subjects.
        """
        readings, unit, truth = self.unbiased, self.unit, self.known_truth
        weights = ~np.isnan(readings) / np.where(self.scale > 0, self.scale, 1)[:, None] ** 2
        centre = np.where(np.isnan(truth), mean_by(readings, unit, weights)[unit], truth)
        squares = np.nansum(weights * (self.slope * (readings - centre[:, None])) ** 2, axis=1)
        counts = np.sum(weights > 0, axis=1)
        if self.assigned is not None:
            # The assigned value stands on every row, and a subject-level truth on one.
            counts = counts * ~np.isnan(self.truth)
            squares = squares * counts
        elif self.correlation < 1:
            in_unit = np.maximum(np.bincount(unit, counts), 1)[unit]
            counts = counts * (1 - np.isnan(truth) / in_unit)
            squares = squares / (1 - self.correlation * np.isnan(truth))
        else:
            counts = counts * ~np.isnan(truth)
        squares, counts = np.bincount(self.subject, squares), np.bincount(self.subject, counts)
        if self.external is None:
            return squares, counts
        others = self.of_other_study.error_squares()
        return np.r_[squares, others[0]], np.r_[counts, others[1]]


def mean_by(values: Array, group: Array, weights: Array | float = 1.0) -> Array:
    """The mean of the (rows, ...) values that are present in each group, or NaN."""
    present = (weights * ~np.isnan(values)).reshape(len(values), -1)
    sums = np.sum(present * np.nan_to_num(values).reshape(present.shape), axis=1)
    with np.errstate(invalid="ignore"):
        return np.bincount(group, sums) / np.bincount(group, present.sum(axis=1))


def range_by(values: Array, group: Array) -> Array:
    """The range of the (rows, ...) values that are present in each sorted group.

    It is zero if there are none, or if they differ only by rounding.
    """
    table, starts = values.reshape(len(values), -1), np.flatnonzero(np.diff(group, prepend=-1))
    high, low = (f.reduceat(f.reduce(table, axis=1), starts) for f in (np.fmax, np.fmin))
    return np.where(high - low > 1e-9 * np.nanmax(np.abs(table), initial=0), high - low, 0)
