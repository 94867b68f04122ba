"""A `Calibrated` error, whose readings are biased::

reading = design . coefficients[:-1] + coefficients[-1] x truth + error
"""

from collections.abc import Callable, Collection, Iterator
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from bayes_me.backend.runtime import pt
from bayes_me.data.formulas.design import (
    INTERCEPT,
    Design,
    build_design,
    least_squares,
    require_full_rank,
)
from bayes_me.data.new_rows.reading import NewRows
from bayes_me.data.panel.arrangement import by_row
from bayes_me.data.panel.groups import mean_by
from bayes_me.data.panel.rows import Panel
from bayes_me.exceptions import DataError, SpecificationError, counted, listing, unknown
from bayes_me.parameters import Block
from bayes_me.parts.covariates.columns import ErrorColumns
from bayes_me.parts.covariates.continuous.cells import RecordCells
from bayes_me.parts.covariates.continuous.classical import ClassicalCovariate, distinct_readings
from bayes_me.parts.covariates.exposure import ExposureTerms
from bayes_me.parts.parameters.declarations import Declarations
from bayes_me.parts.parameters.defaults import RegressionPrior
from bayes_me.parts.parameters.values import Values
from bayes_me.specification.errors import Calibrated, stated_sizes
from bayes_me.specification.formula import Terms, column_terms, parse_terms
from bayes_me.types import Array, Tensor


@dataclass(frozen=True, kw_only=True)
class CalibratedCovariate(ClassicalCovariate):
    """Readings that scatter around a line in their true value.

    Attributes
    ----------
    design
        The terms of the line besides the truth.
    coefficients, known
        The line's values, and the marks of those that were stated. The others are least-squares
        estimates from the validated rows.
    held
        Any part of the design for which a likelihood keeps to those estimates.
    is_differential
        Whether the design reads the response.
    """

    design: Design = by_row(0)
    coefficients: Array
    known: Array
    held: Array | None = by_row(0, default=None)
    is_differential: bool

    @classmethod
    def add_columns(
        cls,
        name: str,
        error: Any,
        columns: ErrorColumns,
        default: Terms,
        of_response: Collection[str],
    ) -> None:
        columns.bias[name] = _calibration_terms(error)
        # Otherwise a real difference between groups would be taken for a bias.
        default = default.plus(columns.bias[name].without(of_response))
        super().add_columns(name, error, columns, default, of_response)

    @classmethod
    def read(cls, cells: RecordCells, columns: ErrorColumns, notes: list[Warning]) -> Self:
        readings = distinct_readings(cells, notes)
        common = cells.common_fields(readings, cells.truth, np.sum(~np.isnan(readings), axis=1) > 0)
        design = build_design(columns.bias[cells.name], cells.panel.frame)
        external, stated = cells.other_study(design), _stated_line(cells.error, design)
        found = cls(
            **common,
            external=external,
            design=design,
            coefficients=stated,
            known=~np.isnan(stated),
            is_differential=cells.name in columns.differential,
        )
        return found if found.known.all() else found.with_line(found._estimated_line())

    def _estimated_line(self) -> Array:
        (columns, reading, _), known, error = self.line_rows(), self.known, self.error
        names = np.array([*self.design.names, str(error.truth)])[~known].tolist()
        if len(reading) < len(names) + (not stated_sizes(error)):
            raise DataError(
                f"The calibration of {self.name!r} has "
                f"{counted(len(names), 'unknown coefficient')}, and {error.truth!r} validates only "
                f"{counted(len(reading), 'reading')}. Give the known values, or drop terms."
            )
        require_full_rank(columns[:, ~known], names, f"The calibration of {self.name!r}")
        coefficients = self.coefficients.copy()
        rest = reading - columns[:, known] @ coefficients[known]
        coefficients[~known] = least_squares(columns[:, ~known], rest)
        return coefficients

    def read_new(self, rows: NewRows, panel: Panel, terms: ExposureTerms | None) -> Self:
        new = super().read_new(rows, panel, terms)
        if self.is_differential:  # the response that the reading depends on is yet to come
            return replace(new, readings=new.readings + np.nan)
        return replace(new, design=replace(self.design, values=self.design.for_new(rows.frame)))

    def with_held_shifts(self, panel: Panel, fixed: Collection[str]) -> Self:
        """Keep the unvalidated readings of dropped rows from estimating the response's shift.

        Their responses go with their true values, and the model does not say so. A likelihood would
        take that for a shift of the readings. So there it uses the shift that the validated rows
        give. That is taken as known, so it applies only to what the exposure terms leave of the
        response.
        """
        rows = panel.is_placeholder & np.isnan(self.known_truth) & ~np.isnan(self.best)
        if not (self.is_differential and rows.any()):
            return self
        is_free = [name not in fixed for name in self.line_block.names[:-1]]
        terms, exposure = self.design.values, self.exposure.design.values
        slopes = np.transpose([least_squares(exposure[rows], term) for term in terms[rows].T])
        return replace(self, held=(terms - exposure @ slopes) * rows[:, None] * is_free)

    @property
    def of_other_study(self) -> Self:
        assert self.external is not None
        design = replace(self.design, values=self.external.design)
        return replace(super().of_other_study, design=design, held=None)

    @property
    def unbiased(self) -> Array:
        shift = self.design.values @ self.coefficients[:-1]
        return (self.readings - shift[:, None]) / self.slope

    @property
    def slope(self) -> float:
        return float(self.coefficients[-1])

    @property
    def line_block(self) -> Block:
        return Block(
            "calibration", tuple(f"{self.name}|{x}" for x in (*self.design.names, "truth"))
        )

    @property
    def line_coefficients(self) -> tuple[Array, Array]:
        return self.coefficients, self.known

    def line_rows(self) -> tuple[Array, Array, Array]:
        reading = mean_by(self.readings, np.arange(len(self.subject)))
        rows = ~np.isnan(reading + self.known_truth)
        columns = np.column_stack([self.design.values, self.known_truth])
        found = columns[rows], reading[rows], self.subject[rows]
        if self.external is None:
            return found
        columns, reading, subject = self.of_other_study.line_rows()
        subject = subject + self.subject[-1] + 1
        return np.r_[found[0], columns], np.r_[found[1], reading], np.r_[found[2], subject]

    def with_line(self, coefficients: Array) -> Self:
        return replace(self, coefficients=coefficients)

    def declare_line(self, declare: Declarations) -> None:
        prior = self._line_prior
        declare = replace(declare, fixed={**declare.fixed, **self._known_coefficients})
        declare.regression(prior, start=prior.design @ self.coefficients)

    def line_priors_in_units(self, is_open: Callable[[str], bool]) -> Iterator[str]:
        return self._line_prior.lines(lambda x: is_open(x) and x not in self._known_coefficients)

    @property
    def _line_prior(self) -> RegressionPrior:
        design = np.column_stack([self.design.values, self.filled])
        fitted = design @ self.coefficients
        return RegressionPrior(self.line_block, design, fitted.mean(), fitted.std())

    @property
    def _known_coefficients(self) -> dict[str, float]:
        each = zip(self.line_block.names, self.coefficients, self.known, strict=True)
        return {name: value for name, value, is_known in each if is_known}

    def line(self, values: Values) -> tuple[Tensor, Tensor]:
        coefficients = values.take(self.line_block.names)
        shift = pt.dot(self.design.values, coefficients[:-1])
        if self.held is not None:
            shift += pt.dot(self.held, self.coefficients[:-1] - coefficients[:-1])
        return shift, coefficients[-1]

    def shift_by_response(self, values: Values, follow: Callable[[Design], Tensor]) -> Tensor:
        if not self.is_differential:
            return super().shift_by_response(values, follow)
        coefficients = values.take(self.line_block.names)[:-1]
        return pt.dot(follow(self.design) - self.design.values, coefficients)

    def off_the_line(self, column: str, line: str) -> str:
        return (
            f"once calibrated, a reading is on average {line}, and not {column} itself. That "
            "biases the effects. Leave out any intercept=, slope= and coefficients=, to estimate "
            "them."
        )

    @property
    def mean_reading(self) -> str:
        return f"calibration({' + '.join(self.design.names)} + true {self.name})"


def _stated_line(error: Calibrated, design: Design) -> Array:
    """The stated coefficients of the design and then the slope, with NaN for the others."""
    values = {INTERCEPT: error.intercept, **(error.coefficients or {})}
    for term in values:
        if term not in design.names:
            raise SpecificationError(unknown("term in coefficients=", term, design.names))
    stated = [*map(values.get, design.names), error.slope]
    if error.truth is None:
        stated[0], stated[-1] = stated[0] or 0.0, stated[-1] or 1.0
        if None in stated:
            raise SpecificationError(
                "Without truth=, coefficients= needs a value for "
                f"{listing(name for name in design.names[1:] if name not in values)}."
            )
    return np.array(stated, dtype=float)


def _calibration_terms(error: Calibrated) -> Terms:
    if error.formula is not None:
        return parse_terms(error.formula, "formula=")
    names = list(error.coefficients or {})
    if coded := [name for name in names if "[T." in name or name.endswith(")")]:
        raise SpecificationError(
            f"coefficients= has {listing(coded)}, which is not a column. Give its term in formula=."
        )
    return parse_terms("1", "formula=").plus(column_terms(names))
