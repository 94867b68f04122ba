"""A `Berkson` error: truth = assigned value + error. The truth needs no exposure model."""

from collections.abc import Collection, Iterator
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from bayes_me.backend.runtime import pt
from bayes_me.data.new_rows.reading import NEW, NewRows
from bayes_me.data.panel.arrangement import by_row
from bayes_me.data.panel.rows import Panel
from bayes_me.parts.covariates.columns import ErrorColumns
from bayes_me.parts.covariates.continuous.base import ContinuousCovariate
from bayes_me.parts.covariates.continuous.cells import (
    RecordCells,
    new_cells,
    require_constant,
    size_columns,
)
from bayes_me.parts.covariates.exposure import ExposureTerms
from bayes_me.parts.parameters.values import Values
from bayes_me.specification.formula import Terms, column_terms
from bayes_me.types import Array, Tensor


@dataclass(frozen=True, kw_only=True)
class BerksonCovariate(ContinuousCovariate):
    """True values that scatter around each row's ``assigned`` one. There are no readings."""

    assigned: Array = by_row(0)

    error_kinds = ("Berkson error",)
    scatters_truth = True

    @classmethod
    def add_columns(
        cls,
        name: str,
        error: Any,
        columns: ErrorColumns,
        default: Terms,
        of_response: Collection[str],
    ) -> None:
        columns.assigned.append(name)
        columns.complete.append(column_terms([name, *size_columns(error)]))

    @classmethod
    def meaning_depends_on(cls, name: str, error: Any) -> tuple[list[str], list[str]]:
        return [name], [error.truth] if error.truth else []

    @classmethod
    def read(cls, cells: RecordCells, columns: ErrorColumns, notes: list[Warning]) -> Self:
        panel, error, assigned = cells.panel, cells.error, cells.values[:, 0]
        if cells.per_subject:
            require_constant(panel, cells.name, assigned, panel.subject)
            require_constant(panel, str(error.sd or error.variance), cells.sd, panel.subject)
        none, every = np.full((panel.n_rows, 1), np.nan), np.ones(panel.n_rows, dtype=bool)
        common = cells.common_fields(none, cells.truth, every)
        return cls(**common, assigned=assigned, external=cells.other_study())

    def read_new(self, rows: NewRows, panel: Panel, terms: ExposureTerms | None) -> Self:
        values, scale = new_cells(self.name, self.error, self.size, rows, panel)
        is_known = self.per_subject & (rows.subject != NEW)
        first = np.searchsorted(panel.subject, rows.subject)
        new = self.unread(len(rows)).with_size(
            scale=np.where(is_known, self.size.scale[first], scale)
        )
        return replace(new, assigned=np.where(is_known, self.assigned[first], values[:, 0]))

    @property
    def of_other_study(self) -> Self:
        other = super().of_other_study
        return replace(other, assigned=other.readings[:, 0], readings=other.readings + np.nan)

    @property
    def as_recorded(self) -> Array:
        return self.assigned[:, None]

    @property
    def record(self) -> Array:
        """The assigned value. A validated one holds the subject's persistent error, and so is no
        instrument."""
        return self.assigned

    @property
    def is_noisy(self) -> Array:
        return np.ones(len(self.assigned), dtype=bool)

    def instrument(self, rows: Array, root_weight: Array) -> Array:
        return self.assigned[rows]

    def informative_squares(self, squares: Array, counts: Array) -> tuple[Array, Array]:
        # The assigned value stands on every row, and a subject-level truth on one.
        counts = counts * ~np.isnan(self.truth)
        return squares * counts, counts

    @property
    def truth_parts(self) -> tuple[str, ...]:
        return ()

    def truth_mean(self, values: Values) -> Tensor:
        return pt.as_tensor(self.assigned)

    def error_in_truth(self, values: Values) -> dict[str, Tensor]:
        if self.per_subject or self.size.correlation in (0, 1):
            return {"between" if self.per_subject or self.size.correlation else "within": 1.0}
        persistent = self.persistent_share(values)
        return {"between": persistent, "within": 1 - persistent}

    @property
    def error_unit(self) -> float:
        return float(np.nanstd(np.r_[self.truth, self.assigned]))

    def equations(self) -> Iterator[str]:
        yield self.heading([])
        yield f"  true {self.name} = assigned {self.name} + error"
