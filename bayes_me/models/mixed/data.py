"""From a formula and statements about errors to the arrays that every method shares."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from bayes_me._types import Array, Tensor
from bayes_me.exceptions import DataError, SpecificationError, listing, unknown
from bayes_me.models.errors.columns import read_measurements
from bayes_me.models.errors.needs import Needs, find_needs
from bayes_me.models.errors.statements import ContinuousError
from bayes_me.panel.design import Design, build_design, require_full_rank
from bayes_me.panel.doubts import panel_warnings
from bayes_me.panel.formula import (
    Terms,
    parse_expression,
    parse_formula,
    refuse_response,
    refuse_uncertain,
)
from bayes_me.panel.frame import select_columns
from bayes_me.panel.measurements import Measurements
from bayes_me.panel.panel import (
    PAIR_COLUMNS,
    Panel,
    blaming_dropped_rows,
    build_panel,
    key_columns,
    shadowed_columns,
    typical_gap,
)
from bayes_me.panel.polynomial import Polynomial, expand
from bayes_me.panel.response import refuse_errors_within, with_response


@dataclass(frozen=True)
class Regression:
    """The design of some rows at any true values, and their offset."""

    polynomial: Polynomial
    offset: Array

    def take(self, rows: Array) -> "Regression":
        coefficients = self.polynomial.coefficients[:, rows]
        return Regression(replace(self.polynomial, coefficients=coefficients), self.offset[rows])


@dataclass(frozen=True)
class MixedData:
    """The checked arrays of a model with continuous error-prone covariates.

    Attributes
    ----------
    source
        A private copy of the user's columns.
    used
        (rows,) Whether a row has a response. The others still carry readings and latent values.
    design
        On the used rows, at the best record of each error-prone covariate.
    polynomial
        The same at any true values, on the used rows.
    offset
        On the used rows.
    notes
        Warnings about the data.
    offset_terms, needs
        What any offset and the errors read.
    formulas
        All of the model's.
    spread
        The variance of each covariate's readings, and then of each one's true values, roughly.
    """

    source: pd.DataFrame
    panel: Panel
    response: str
    used: Array
    design: Design
    polynomial: Polynomial
    offset: Array
    covariates: tuple[Measurements, ...]
    notes: tuple[Warning, ...]
    offset_terms: tuple[Terms, ...]
    needs: Needs
    formulas: tuple[Terms, ...]
    spread: Array

    @property
    def regression(self) -> Regression:
        return Regression(self.polynomial, self.offset)

    def regression_for(self, frame: pd.DataFrame, *, with_offset: bool) -> Regression:
        """For other rows. Without their own offset, they must be the used ones."""
        names, offset = [m.name for m in self.covariates], self.offset
        if with_offset:
            designs = [build_design(t, self.panel.frame[self.used]) for t in self.offset_terms]
            offset = designs[0].for_new(frame)[:, 0] if designs else np.zeros(len(frame))
        return Regression(self.polynomial.for_new(self.design, frame, names), offset)

    @property
    def has_repeats(self) -> bool:
        """Whether any subject has two responses."""
        return bool(np.bincount(self.panel.subject[self.used]).max() > 1)

    @property
    def typical_gap(self) -> float:
        return typical_gap(self.panel.subject[self.used], self.panel.time[self.used])

    @property
    def has_steady_slopes(self) -> bool:
        """Whether the design's slopes in the true covariates are constant within each subject."""
        slopes, subject = self.polynomial.coefficients[1:], self.panel.subject[self.used]
        return bool(
            np.allclose(slopes, slopes[:, np.searchsorted(subject, subject)], rtol=1e-11, atol=0)
        )

    def on_all_rows(self, values: Array, axis: int = 0) -> Array:
        """Values of the used rows, with zeros on the others."""
        padded = np.insert(values, 0, 0, axis=axis)
        return np.take(padded, np.cumsum(self.used) * self.used, axis=axis)

    def on_used_rows(self, values: Tensor) -> Tensor:
        return values if self.used.all() else values[np.flatnonzero(self.used)]

    def readings_as_truth(self) -> pd.DataFrame:
        """The user's columns for a model without errors."""
        frame = self.source.copy()
        for covariate in self.covariates:
            # A row that the panel dropped keeps its own readings. It may be of use without errors.
            given = self.source[self.needs.readings[covariate.name]].astype(object)
            values = given.apply(pd.to_numeric, errors="coerce").mean(axis=1).to_numpy(float, True)
            kept = ~self.panel.is_placeholder
            values[self.panel.positions[kept]] = covariate.naive[kept]
            frame[covariate.name] = values
        return frame


def prepare(
    formula: str,
    data: Any,
    subject: str,
    time: str | None,
    errors: Mapping[str, ContinuousError],
    offset: str | None,
    side_terms: Sequence[Terms] = (),
    pair_terms: Sequence[Terms] = (),
    sequence: Sequence[str] | None = None,
) -> MixedData:
    """Check a specification against the data. The other terms must be free of error.

    ``sequence`` is as in `build_panel`.
    """
    left, terms = parse_formula(formula)
    response = left.text
    refuse_errors_within(left, errors)
    _check_keys(errors, response, terms)
    errors = {name: errors[name] for name in terms.columns if name in errors}
    needs = find_needs(errors, terms)
    offset_terms = [] if offset is None else [parse_expression(offset, "offset=")]
    side_terms = [*side_terms, *offset_terms]
    refuse_uncertain([*side_terms, *pair_terms], [*errors, *needs.records])
    refuse_response([*side_terms, *pair_terms, *needs.formulas], left)

    formulas = [*side_terms, *needs.formulas]
    read = [name for name in terms.columns if name not in errors]
    read += [name for t in formulas for name in t.columns]
    read += [name for t in pair_terms for name in t.columns if name not in PAIR_COLUMNS]
    optional = needs.optional(read)
    source = select_columns(data, [*key_columns(subject, time), *left.columns, *optional, *read])
    formulas += [terms, *pair_terms]
    panel = build_panel(
        with_response(source, left),
        subject=subject,
        time=time,
        formulas=formulas,
        may_be_missing=[response, *optional],
        sequence=sequence,
    )
    used = panel.frame[response].notna().to_numpy()
    if not used.any():
        raise DataError(f"The response {response!r} is missing in every row that can be used.")

    with blaming_dropped_rows(source, panel, needs.records):
        covariates, notes = read_measurements(panel, errors, needs)
    frame = panel.frame.assign(**{m.name: m.filled for m in covariates})[used]
    design = build_design(terms, frame)
    if not design.names:
        raise SpecificationError(f"{formula!r} has no terms. Write '{response} ~ 1' for a mean.")
    require_full_rank(design.values, design.names, "The formula")
    return MixedData(
        source=source,
        panel=panel,
        response=response,
        used=used,
        design=design,
        polynomial=expand(design, frame, list(errors)),
        offset=_offset(offset_terms[0], frame) if offset_terms else np.zeros(len(frame)),
        covariates=covariates,
        notes=(*panel_warnings(panel, formulas), *notes, *shadowed_columns(data, pair_terms)),
        offset_terms=tuple(offset_terms),
        needs=needs,
        formulas=tuple(formulas),
        spread=np.ravel([[np.nanvar(m.best) * m.slope**k for m in covariates] for k in (2, 0)]),
    )


def _check_keys(errors: Mapping[str, ContinuousError], response: str, terms: Terms) -> None:
    for name in errors:
        if name == response:
            raise SpecificationError(
                f"errors= describes covariates, but {name!r} is the response. For a misclassified "
                "response, use Ordinal."
            )
        if name not in terms.columns:
            raise SpecificationError(
                "errors= must name columns of the formula. "
                f"{unknown('column', name, terms.columns)}"
            )
        if name in terms.categorical:
            raise SpecificationError(
                f"Term 'C({name})' cannot be built from a continuous true value. For misclassified "
                "categories, use Ordinal."
            )


def _offset(terms: Terms, frame: pd.DataFrame) -> Array:
    design = build_design(terms, frame)
    if len(design.names) != 1:
        raise SpecificationError(
            "offset= takes one numeric column or expression, such as 'np.log(years)', but "
            f"{terms.text!r} gives {listing(design.names) or 'none'}."
        )
    return design.values[:, 0]
