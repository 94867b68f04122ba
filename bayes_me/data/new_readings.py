"""The readings on rows to predict for, described as the fitted ones are."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from bayes_me.data.continuous import size_column
from bayes_me.data.design import Columns, build_design
from bayes_me.data.error_columns import ErrorColumns
from bayes_me.data.exposure import ExposureTerms, design_on_follow_up
from bayes_me.data.frame import numbers
from bayes_me.data.measurements import Measurements, mean_by
from bayes_me.data.new_rows import NEW, NewRows, require_as_fitted
from bayes_me.data.panel import Panel
from bayes_me.data.timeline import Timeline
from bayes_me.specification.errors import ContinuousError, stated_size
from bayes_me.types import Array


def reading_columns(errors: Mapping[str, Any], error_columns: ErrorColumns) -> list[str]:
    """Those of readings and of errors' sizes. New rows' validation columns are not read."""
    validated = {error.truth for error in errors.values()}
    return [
        name for name in [*error_columns.records, *error_columns.sizes] if name not in validated
    ]


def unread(fitted: Measurements, rows: NewRows) -> Measurements:
    """For rows whose true value is given, and so plays no part in the error layer."""
    return _by_rows(fitted, lambda of, gap: np.full((len(rows), *of(fitted).shape[1:]), gap))


def read_new(
    fitted: Measurements,
    error: ContinuousError,
    error_columns: ErrorColumns,
    rows: NewRows,
    panel: Panel,
    terms: ExposureTerms | None,
) -> Measurements:
    """``terms`` are those of the exposure model on these rows."""
    columns = error_columns.readings[fitted.name]
    for name in columns:
        require_as_fitted(rows, name, numbers(rows.frame[name]), numbers(panel.frame[name]))
    readings = np.column_stack([numbers(rows.frame[name]) for name in columns])
    scale = _scale(fitted, error, rows)
    new = replace(unread(fitted, rows), scale=np.nan_to_num(scale, nan=1))
    is_known = fitted.per_subject & (rows.subject != NEW)
    first = np.searchsorted(panel.subject, rows.subject)
    if fitted.assigned is not None:
        assigned = np.where(is_known, fitted.assigned[first], readings[:, 0])
        return replace(new, assigned=assigned, scale=np.where(is_known, fitted.scale[first], scale))

    for new_column, column in zip(readings.T, fitted.readings.T, strict=True):
        if fitted.per_subject and np.bincount(panel.subject, ~np.isnan(column)).max() <= 1:
            copied = np.isclose(new_column, mean_by(column, panel.subject)[rows.subject], 1e-9, 0)
            new_column[is_known & copied] = np.nan
    if is_differential := fitted.name in error_columns.differential:
        readings[:] = np.nan
    assert terms is not None
    kept = [terms.design.names.index(name) for name in fitted.exposure.names]
    exposure = terms.design.values[:, kept]
    if terms.root is not None and not fitted.per_subject:
        new = replace(new, blank_root=terms.root[:, kept])
    if fitted.per_subject:
        on_fitted = design_on_follow_up(terms.design.terms, panel).values[:, kept]
        at_entry, root = panel.expected_at_entry(on_fitted, exposure)
        exposure = np.where(is_known[:, None], fitted.exposure.values[first], at_entry)
        new = replace(new, unseen=root if root.any() else None)
    new = replace(
        new,
        readings=np.where(np.isnan(scale)[:, None], np.nan, readings),
        exposure=Columns(exposure, fitted.exposure.names),
    )
    if fitted.calibration is None or is_differential:
        return new
    names = fitted.calibration.design.names
    bias = Columns(
        build_design(error_columns.bias[fitted.name], panel.frame).for_new(rows.frame), names
    )
    return replace(new, calibration=replace(fitted.calibration, design=bias))


def along(timeline: Timeline, fitted: Measurements, new: Measurements) -> Measurements:
    """The fitted and the new rows, laid out on a timeline."""
    joined = _by_rows(fitted, lambda of, _: timeline.gather(of(fitted), of(new)))
    readings = np.where(timeline.is_stand_in[:, None], np.nan, joined.readings)
    is_new = timeline.origin.min() >= len(fitted.subject)
    unseen = new.unseen if is_new else None
    drift = fitted.drift and replace(fitted.drift, time=timeline.time)
    joined = replace(
        joined, subject=timeline.sequence, readings=readings, unseen=unseen, drift=drift
    )
    roots = [x.blank_root for x in (fitted, new)]
    if not (width := max(0 if root is None else root.shape[2] for root in roots)):
        return joined
    padded = [np.zeros((*x.exposure.values.shape, width)) for x in (fitted, new)]
    for wide, root in zip(padded, roots, strict=True):
        if root is not None:
            wide[:, :, : root.shape[2]] = root
    return replace(joined, blank_root=timeline.gather(*padded))


def _scale(fitted: Measurements, error: ContinuousError, rows: NewRows) -> Array:
    argument, size = stated_size(error)
    if not (isinstance(size, str) and fitted.variance):
        return np.ones(len(rows))
    values = size_column(rows.frame, size)
    return np.sqrt((values if argument == "variance" else values**2) / fitted.variance)


def _by_rows(
    given: Measurements, change: Callable[[Callable[[Any], Array], float], Array]
) -> Measurements:
    """Replace each array over the rows by ``change(its getter, what stands for a gap)``."""
    calibration = given.calibration
    if calibration is not None:
        values = change(lambda m: m.calibration.design.values, 0.0)
        held = calibration.held
        if held is not None:
            held = change(lambda m: m.calibration.held, 0.0)
        design = replace(calibration.design, values=values)
        calibration = replace(calibration, design=design, held=held)
    return replace(
        given,
        readings=change(lambda m: m.readings, np.nan),
        truth=change(lambda m: m.truth, np.nan),
        assigned=None if given.assigned is None else change(lambda m: m.assigned, 0.0),
        scale=change(lambda m: m.scale, 1.0),
        exposure=replace(given.exposure, values=change(lambda m: m.exposure.values, 0.0)),
        calibration=calibration,
        blank_root=None,
        naive=change(lambda m: m.naive, np.nan),
    )
