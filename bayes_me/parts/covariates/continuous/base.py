"""What every kind of continuous error answers.

The true values of all continuous covariates have one joint normal law (`law`, `priors`). A kind of
error says how its records relate to the truth, and which parts of that law are its own.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, ClassVar, Literal, Self

import numpy as np

from bayes_me.backend.runtime import pt
from bayes_me.data.external import External
from bayes_me.data.formulas.design import Design
from bayes_me.data.new_rows.reading import NewRows
from bayes_me.data.panel.arrangement import Arrangement, by_row, gathered
from bayes_me.data.panel.groups import GroupCodes, mean_by
from bayes_me.data.panel.rows import Panel
from bayes_me.exceptions import counted
from bayes_me.parameters import Block
from bayes_me.parts.covariates.columns import ErrorColumns
from bayes_me.parts.covariates.continuous.cells import RecordCells
from bayes_me.parts.covariates.continuous.records import ErrorSize, Exposure
from bayes_me.parts.covariates.exposure import ExposureTerms
from bayes_me.parts.on_demand import priors
from bayes_me.parts.parameters.declarations import HALF_NORMAL, Declarations
from bayes_me.parts.parameters.survival import describe_survival
from bayes_me.parts.parameters.values import Values
from bayes_me.specification.errors import error_priors, own_columns, stated_sizes
from bayes_me.specification.formula import Terms
from bayes_me.types import Array, Tensor

#: What an estimator may refuse, in the words of its message.
ErrorKind = Literal[
    "Berkson error",
    "differential error",
    "misclassified covariate",
    "misclassified response",
    "misclassified covariate beside the random effects of",
]


@dataclass(frozen=True, kw_only=True)
class ContinuousCovariate(ABC):
    """A continuous covariate's records, and what is known of their errors. NaN marks a gap.

    Attributes
    ----------
    error
        The user's statement of the error.
    subject, truth
        Each row's subject and any validated value, with shape (rows,).
    readings
        The readings, with shape (rows, replicates). One that was copied down a subject's rows
        stands once.
    naive
        What an analysis that ignores the error would use, with shape (rows,).
    per_subject
        Whether the truth is constant within a subject.
    weight
        The sampling weight of each row, if there are any.
    external
        Another study's records of the same error.
    error_kinds
        What an estimator must take to fit it.
    scatters_truth
        Whether the error is part of the truth and independent of the `record`, and not the reverse.
    """

    name: str
    error: Any
    subject: Array = by_row(0)
    readings: Array = by_row(np.nan)
    truth: Array = by_row(np.nan)
    naive: Array = by_row(np.nan)
    per_subject: bool
    size: ErrorSize = by_row()
    exposure: Exposure = by_row()
    weight: Array | None = by_row(1, default=None)
    external: External | None = None

    error_kinds: ClassVar[tuple[ErrorKind, ...]] = ()
    scatters_truth: ClassVar[bool] = False

    # Reading the data

    @classmethod
    @abstractmethod
    def add_columns(
        cls,
        name: str,
        error: Any,
        columns: ErrorColumns,
        default: Terms,
        of_response: Collection[str],
    ) -> None:
        """Note in ``columns`` what the error reads.

        ``default`` has the error-free terms of the formula, and ``of_response`` the columns of the
        response that are no terms.
        """

    @classmethod
    def meaning_depends_on(cls, name: str, error: Any) -> tuple[list[str], list[str]]:
        """The columns without which some of a row's records mean nothing, and those records."""
        return [], own_columns(name, error)

    @classmethod
    @abstractmethod
    def read(cls, cells: RecordCells, columns: ErrorColumns, notes: list[Warning]) -> Self:
        """The covariate from its cells, without its exposure model. Warnings join ``notes``."""

    @abstractmethod
    def read_new(self, rows: NewRows, panel: Panel, terms: ExposureTerms | None) -> Self:
        """The covariate on rows to predict, whose exposure model has these ``terms``."""

    def with_group_intercepts(self, groups: Sequence[GroupCodes]) -> Self:
        """The covariate with an intercept of its truth in each group that can give it one."""
        return self

    def with_held_shifts(self, panel: Panel, fixed: Collection[str]) -> Self:
        """The covariate with any part of its line that dropped rows must not inform held."""
        return self

    # Other rows, and other statements

    def unread(self, n_rows: int) -> Self:
        """The covariate on rows that have no records, such as those whose true value is given."""
        without_blanks = replace(self, exposure=replace(self.exposure, blank_root=None))
        return gathered(without_blanks, np.full(n_rows, len(self.subject)))

    def arranged(self, rows: Arrangement, added: Self) -> Self:
        """The fitted rows and the ``added`` ones, in another arrangement."""
        roots = (x.exposure.blank_root for x in (self, added))
        width = max(0 if root is None else root.shape[2] for root in roots)
        own, new = (replace(x, exposure=x.exposure.with_blank_width(width)) for x in (self, added))
        joined, drift = gathered(own, rows.origin, new), self.exposure.drift
        has_no_fitted_row = rows.origin.min() >= len(self.subject)
        exposure = replace(
            joined.exposure,
            unseen=added.exposure.unseen if has_no_fitted_row else None,
            drift=drift and replace(drift, time=rows.panel.time),
        )
        readings = np.where(rows.is_stand_in[:, None], np.nan, joined.readings)
        return replace(joined, subject=rows.panel.subject, readings=readings, exposure=exposure)

    def with_size(self, **changes: Any) -> Self:
        """The covariate with other values for some fields of its `ErrorSize`."""
        return replace(self, size=replace(self.size, **changes))

    @property
    def of_other_study(self) -> Self:
        """The covariate on the ``external`` rows, each as a subject."""
        other = self.external
        assert other is not None
        own = replace(self, readings=other.readings, truth=other.truth, external=None)
        return replace(own, subject=np.arange(len(other))).with_size(scale=np.ones(len(other)))

    # The records

    @property
    def has_readings(self) -> bool:
        """Whether any row has a reading. An assigned value is none."""
        return not np.isnan(self.readings).all()

    @property
    def unit(self) -> Array:
        """A number for each row, which is equal for the rows that share their true value."""
        return self.subject if self.per_subject else np.arange(len(self.subject))

    @property
    def as_recorded(self) -> Array:
        """The error-prone values as they were recorded, with shape (rows, replicates)."""
        return self.readings

    @property
    def unbiased(self) -> Array:
        """The error-prone values on the scale of the truth, with shape (rows, replicates)."""
        return self.as_recorded

    @property
    def known_truth(self) -> Array:
        """The validated value that applies to each row, with shape (rows,)."""
        return mean_by(self.truth, self.unit)[self.unit]

    @property
    def best(self) -> Array:
        """Each row's truth where it is known, and otherwise the mean of its readings."""
        truth = self.known_truth
        return np.where(np.isnan(truth), mean_by(self.unbiased, self.unit)[self.unit], truth)

    @property
    def by_subject(self) -> Array:
        """Each row's `best` record, with gaps closed by the subject's mean if there is one."""
        best = self.best
        return np.where(np.isnan(best), mean_by(best, self.subject)[self.subject], best)

    @property
    def filled(self) -> Array:
        """Each row's `best` record, with gaps closed by the subject's or the overall mean."""
        best = self.by_subject
        return np.nan_to_num(best, nan=float(np.nanmean(best)))

    # The moments of the error, for the methods that have no law of the truth

    @property
    def record(self) -> Array:
        """The value on each row whose error `error_of_mean` describes, where `is_noisy`."""
        return self.best

    @property
    def is_noisy(self) -> Array:
        """The marks of the rows whose `record` is not the truth."""
        return np.isnan(self.known_truth)

    @abstractmethod
    def instrument(self, rows: Array, root_weight: Array) -> Array:
        """A prediction of these rows' true values that is free of their errors."""

    def error_of_mean(self) -> tuple[Array, Array]:
        """The error in the mean of a true value's records, for an error variance of one.

        The two (rows,) arrays are the SD of its persistent part, and the variance of the rest.
        """
        unit, scale, correlation = self.unit, self.size.scale, self.size.correlation
        counts = np.sum(~np.isnan(self.unbiased), axis=1)
        total = np.maximum(np.bincount(unit, counts), 1)
        persistent = np.bincount(unit, counts * scale) / total
        # Readings have an error each, which average out. A truth has only one.
        fresh = np.bincount(unit, counts * scale**2) / total ** (1 if self.scatters_truth else 2)
        return np.sqrt(correlation) * persistent[unit], (1 - correlation) * fresh[unit]

    @abstractmethod
    def informative_squares(self, squares: Array, counts: Array) -> tuple[Array, Array]:
        """Each row's share of `error_squares`, from its squares and its number of records."""

    def error_squares(self) -> tuple[Array, Array]:
        """Each subject's sum of squares and degrees of freedom, whose ratio estimates the error
        variance: around the truth where it is known, and else among its replicates.

        The rows of another study follow the subjects.
        """
        readings, unit, truth, scale = self.unbiased, self.unit, self.known_truth, self.size.scale
        weights = ~np.isnan(readings) / np.where(scale > 0, scale, 1)[:, None] ** 2
        centre = np.where(np.isnan(truth), mean_by(readings, unit, weights)[unit], truth)
        squares = np.nansum(weights * (self.slope * (readings - centre[:, None])) ** 2, axis=1)
        squares, counts = self.informative_squares(squares, np.sum(weights > 0, axis=1))
        squares, counts = np.bincount(self.subject, squares), np.bincount(self.subject, counts)
        if self.external is None:
            return squares, counts
        others = self.of_other_study.error_squares()
        return np.r_[squares, others[0]], np.r_[counts, others[1]]

    def size_squares(self) -> tuple[Array, Array] | None:
        """The `error_squares`, or those that a stated reliability implies. A stated variance needs
        none."""
        if self.size.reliability is None:
            return self.error_squares() if self.size.variance is None else None
        weights = 1.0 if self.weight is None else self.weight[:, None]
        overall = mean_by(self.unbiased, 0 * self.subject, weights)
        deviations = self.slope * (self.unbiased - overall)
        squares = (1 - self.size.reliability) * np.nansum(deviations**2, axis=1)
        counts = np.sum(~np.isnan(deviations), axis=1)
        return np.bincount(self.subject, squares), np.bincount(self.subject, counts)

    # The line from the truth to a reading's mean. By default it is the identity, and has no terms.

    @property
    def slope(self) -> float:
        return 1.0

    @property
    def line_block(self) -> Block:
        return Block("calibration", ())

    @property
    def line_coefficients(self) -> tuple[Array, Array]:
        """The values of the `line_block`, and the marks of those that the user has stated."""
        return np.empty(0), np.empty(0, dtype=bool)

    def line_rows(self) -> tuple[Array, Array, Array]:
        """The regression that estimates the line: its columns, the mean reading and the subject of
        each row that has a reading and the truth. Another study's are numbered after the subjects.
        """
        return np.empty((0, 0)), np.empty(0), np.empty(0, dtype=int)

    def with_line(self, coefficients: Array) -> Self:
        """The covariate with other values of its `line_block`."""
        return self

    def declare_line(self, declare: Declarations) -> None:
        """Declare the parameters of the `line_block`."""
        return

    def line_priors_in_units(self, is_open: Callable[[str], bool]) -> Iterator[str]:
        """The default prior of each open parameter of the `line_block`, as a printed line."""
        return iter(())

    def line(self, values: Values) -> tuple[Tensor, Tensor]:
        """The graphs of the shift of each row's reading, and of the slope."""
        return pt.as_tensor(np.zeros(len(self.subject))), pt.as_tensor(np.float64(1))

    def shift_by_response(self, values: Values, follow: Callable[[Design], Tensor]) -> Tensor:
        """How far each row's reading moves from its `line` under other responses than the observed
        ones. ``follow`` gives a design at those."""
        return pt.zeros(len(self.subject))

    def off_the_line(self, column: str, line: str) -> str:
        """What to say if the rows that ``column`` validates show the readings to follow
        ``line``."""
        return f"a reading is on average {line}, and not {column} itself. That biases the effects."

    # The law of the truth

    @property
    @abstractmethod
    def truth_parts(self) -> tuple[str, ...]:
        """The ways in which the truth varies with a variance of its own: ``between`` subjects,
        ``within`` them, and between the levels of named groups. Without any, it has no model."""

    @property
    def exposure_block(self) -> Block:
        terms = self.exposure.design.names
        return Block("exposure", tuple(f"{self.name}|{term}" for term in terms))

    @abstractmethod
    def truth_mean(self, values: Values) -> Tensor:
        """The graph of each row's mean true value, before its readings are seen."""

    def persistent_share(self, values: Values) -> Tensor:
        """The share of the error's variance that persists in a subject, as a number or a graph."""
        if self.size.has_correlation_prior:
            return values[f"correlation[{self.name}]"]
        return np.float64(self.size.correlation)

    def error_in_truth(self, values: Values) -> dict[str, Tensor]:
        """The shares of the error's variance that are the truth's own, ``between`` subjects and
        ``within`` them. A share that is known to be zero is left out."""
        return {}

    @property
    @abstractmethod
    def error_unit(self) -> float:
        """The spread of the records, by which the default prior of the error's SD is scaled."""

    # How it is shown

    @abstractmethod
    def equations(self) -> Iterator[str]:
        """The printout's lines for the covariate."""

    def heading(self, counts: Sequence[str]) -> str:
        """The first of the `equations`, with these counts of its records."""
        if validated := int(np.sum(~np.isnan(self.truth))):
            counts = [*counts, counted(validated, "exact value")]
        return f"{self.name}: {self.error!r}" + "".join(f", {count}" for count in counts)

    def prior_lines(self) -> Iterator[str]:
        """The printout's lines for the priors that are this covariate's alone."""
        if self.exposure.drift is not None:
            yield describe_survival(f"exposure_rho[{self.name}]", self.exposure.drift.spacing)
        if not self.line_coefficients[1].all():
            yield f"calibration of {self.name}: as the exposure coefficients"
        if not stated_sizes(self.error):
            yield f"error SD of {self.name} / SD of its readings ~ {HALF_NORMAL}"
        for argument, prior in error_priors(self.error).items():
            yield f"{argument} of {self.name} ~ {priors.describe_prior(prior)}"
