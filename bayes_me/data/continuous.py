"""From the stated errors and a panel to `Measurements`."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from bayes_me.data.clock import survival_unit
from bayes_me.data.design import (
    INTERCEPT,
    Columns,
    Design,
    Scaling,
    build_design,
    independent_columns,
    least_squares,
    require_full_rank,
)
from bayes_me.data.error_columns import ErrorColumns
from bayes_me.data.exposure import ExposureTerms, exposure_terms
from bayes_me.data.external import External, external_design, external_frame, in_validation_study
from bayes_me.data.frame import numbers, rows_where
from bayes_me.data.measurements import Calibration, Drift, Measurements, mean_by, range_by
from bayes_me.data.panel import Panel
from bayes_me.exceptions import (
    DataError,
    DataWarning,
    IdentificationWarning,
    SpecificationError,
    SpecificationWarning,
    counted,
    listing,
    unknown,
)
from bayes_me.specification.errors import (
    Berkson,
    Calibrated,
    ContinuousError,
    size_prior,
    stated_size,
    stated_sizes,
)
from bayes_me.types import Array

_WAYS = (
    "State its size (sd=, variance= or reliability=), or give data that determine it: replicates=, "
    "truth=, or level='subject' with several different readings a subject."
)


def read_measurements(
    panel: Panel, errors: Mapping[str, ContinuousError], error_columns: ErrorColumns
) -> tuple[tuple[Measurements, ...], list[Warning]]:
    """Check each covariate's columns, and gather them."""
    notes: list[Warning] = []
    formulas = {x: error_columns.exposure[x] for x in errors if x in error_columns.exposure}
    exposure = exposure_terms(formulas, panel)
    found = tuple(
        _read(panel, name, error, error_columns, exposure.get(name), notes)
        for name, error in errors.items()
    )
    return found, notes


def _read(
    panel: Panel,
    name: str,
    error: ContinuousError,
    error_columns: ErrorColumns,
    exposure: ExposureTerms | None,
    notes: list[Warning],
) -> Measurements:
    frame, nothing = panel.frame, np.full(panel.n_rows, np.nan)
    columns = error_columns.readings[name]
    readings = np.column_stack([numbers(frame[column]) for column in columns])
    truth = numbers(frame[error.truth]) if error.truth else nothing
    per_subject = error.level == "subject" or not (panel.is_followed & ~panel.is_first).any()
    naive = mean_by(readings, np.arange(panel.n_rows))
    if per_subject:
        naive = np.where(np.isnan(naive), mean_by(naive, panel.subject)[panel.subject], naive)
    sd, assigned = _row_sd(panel, name, error, readings, notes), None
    if isinstance(error, Berkson):
        assigned, readings = readings[:, 0], nothing[:, None]
        if per_subject:
            _require_constant(panel, name, assigned, panel.subject)
            _require_constant(panel, str(error.sd or error.variance), sd, panel.subject)
    else:
        readings = np.where(np.isnan(sd)[:, None], np.nan, readings)
        if per_subject:
            readings = np.column_stack([_once_if_copied(panel, r) for r in readings.T])
            notes += _copy_warnings(panel, name, readings)
    unit = panel.subject if per_subject else np.arange(panel.n_rows)
    if not isinstance(error, Calibrated | Berkson):
        exact = np.column_stack([truth, np.where(sd[:, None] == 0, readings, np.nan)])
        _require_constant(panel, name, exact, unit)
        truth = mean_by(exact, np.arange(panel.n_rows))
        readings = np.where(sd[:, None] == 0, np.nan, readings)
    if per_subject:
        _require_constant(panel, error.truth or name, truth, unit)
        truth = np.where(panel.is_first, mean_by(truth, unit)[unit], np.nan)

    is_stated = bool({"sd", "variance"} & set(stated_sizes(error))) and not size_prior(error)
    used = ~np.isnan(readings).all(axis=1) | (assigned is not None)
    mean_square = float(np.mean(sd[used] ** 2)) if used.any() else 0.0
    reliability = None if size_prior(error) else getattr(error, "reliability", None)
    measurements = Measurements(
        name=name,
        subject=panel.subject,
        readings=readings,
        truth=truth,
        assigned=assigned,
        variance=mean_square if is_stated or reliability == 1 else None,
        reliability=reliability if reliability != 1 else None,
        scale=np.where(used & (mean_square > 0), sd / np.sqrt(mean_square or 1), 1),
        correlation=float(error.correlation),
        per_subject=per_subject,
        exposure=Columns(np.empty((panel.n_rows, 0)), ()),
        calibration=None,
        naive=naive,
    )
    bias = build_design(error_columns.bias[name], frame) if isinstance(error, Calibrated) else None
    if error.validation is not None:
        with in_validation_study(name):
            measurements = replace(measurements, external=_external(error, columns, bias))
    if isinstance(error, Calibrated) and bias is not None:
        measurements = replace(measurements, calibration=_calibration(measurements, error, bias))
    _require_information(measurements, error)
    if exposure is not None:
        measurements = _with_exposure(panel, measurements, exposure, notes)
    if getattr(error, "drift", False):
        measurements = replace(measurements, drift=_drift(panel, name, notes))
    return measurements


def _external(error: ContinuousError, columns: Sequence[str], bias: Design | None) -> External:
    """Only rows with a reading and either the truth or a second reading say anything."""
    frame = external_frame(error)
    readings = np.column_stack([numbers(frame[column]) for column in columns])
    truth = numbers(frame[error.truth]) if error.truth else np.full(len(frame), np.nan)
    rows = np.sum(~np.isnan(readings), axis=1) + ~np.isnan(truth) > 1
    if not rows.any():
        raise DataError("No row has a reading with its true value or with a replicate.")
    design = np.empty((rows.sum(), 0)) if bias is None else external_design(bias, frame[rows])
    return External(readings[rows], truth[rows], design)


def _drift(panel: Panel, name: str, notes: list[Warning]) -> Drift | None:
    if np.bincount(panel.subject, panel.is_followed).max() > 2:
        visits = panel.subject[panel.is_followed], panel.time[panel.is_followed]
        return Drift(panel.time, survival_unit(*visits, f"exposure_rho[{name}]"))
    notes.append(
        SpecificationWarning(
            f"No subject has three visits, so a drift of {name!r} cannot be told from a subject's "
            "level, and the model is fitted without it. Leave out drift=True to say so."
        )
    )
    return None


def size_column(frame: pd.DataFrame, name: str) -> Array:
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
    """(rows,) The stated standard deviation of each row's error, or ones."""
    argument, size = stated_size(error)
    if size is None or size_prior(error):
        return np.ones(panel.n_rows)
    if argument == "reliability":
        return np.full(panel.n_rows, float(size < 1))
    if isinstance(size, str):
        values = size_column(panel.frame, size)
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


def _require_constant(panel: Panel, name: str, values: Array, unit: Array) -> None:
    if (varies := (range_by(values, unit) > 0)[unit]).any():
        raise DataError(
            f"The exact values of {name!r} disagree in {rows_where(panel.frame, varies)}, which "
            "have one true value. Correct them, or use level='visit' if the truth changes."
        )


def _once_if_copied(panel: Panel, column: Array) -> Array:
    if range_by(column, panel.subject).any():
        return column
    present = np.flatnonzero(~np.isnan(column))
    first = present[np.diff(panel.subject[present], prepend=-1) != 0]
    return np.where(np.isin(np.arange(len(column)), first), column, np.nan)


def _copy_warnings(panel: Panel, name: str, readings: Array) -> Iterator[Warning]:
    repeated = np.bincount(panel.subject, np.sum(~np.isnan(readings), axis=1)) > 1
    constant = repeated & (range_by(readings, panel.subject) == 0)
    if constant.sum() > repeated.sum() / 2:
        yield DataWarning(
            f"The readings of {name!r} never change in {constant.sum():,} of the "
            f"{repeated.sum():,} subjects who have several. If they were copied, they make the "
            "error look too small. Set the copies to NaN."
        )


def _calibration(given: Measurements, error: Calibrated, design: Design) -> Calibration:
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
    coefficients = np.array(stated, dtype=float)
    known = ~np.isnan(coefficients)
    line = Calibration(Columns(design.values, design.names), coefficients, known)
    if not known.all():
        columns, reading, _ = replace(given, calibration=line).calibration_rows()
        names = np.array([*design.names, str(error.truth)])[~known].tolist()
        if len(reading) < len(names) + (not stated_sizes(error)):
            raise DataError(
                f"The calibration of {given.name!r} has "
                f"{counted(len(names), 'unknown coefficient')}, and {error.truth!r} validates only "
                f"{counted(len(reading), 'reading')}. Give the known values, or drop terms."
            )
        require_full_rank(columns[:, ~known], names, f"The calibration of {given.name!r}")
        rest = reading - columns[:, known] @ coefficients[known]
        coefficients[~known] = least_squares(columns[:, ~known], rest)
    return replace(line, coefficients=coefficients)


def _require_information(given: Measurements, error: ContinuousError) -> None:
    name, best = given.name, given.best
    if np.isnan(best).all() or np.nanmax(best) == np.nanmin(best):
        raise DataError(
            f"Column {name!r} is constant or missing in the rows that are used, so it has no "
            "effect to estimate. Take it out of the formula."
        )
    squares, freedom = (x.sum() for x in given.error_squares())
    if not stated_sizes(error) and (freedom < 0.5 or not squares > 1e-18 * np.nansum(best**2)):
        raise SpecificationError(
            f"The data cannot tell the error of {name!r} from real variation: no true value has "
            f"two different readings, or a reading that differs from its validated value. {_WAYS}"
        )
    if not given.has_readings:
        return
    if given.correlation == 1 and (
        range_by(given.readings, given.unit).any()
        or range_by(given.unbiased - given.known_truth[:, None], given.subject).max()
        > 1e-6 * np.nanstd(best)
    ):
        raise SpecificationError(
            f"With correlation=1 a subject's error in {name!r} never changes, but its replicates "
            "or validated rows show that it does. Use a correlation below 1."
        )
    rows_read = np.bincount(given.subject, ~np.isnan(given.readings).all(axis=1))
    copied = not any(range_by(column, given.subject).any() for column in given.readings.T)
    if copied and rows_read.max() > 1 and not given.per_subject:
        raise SpecificationError(
            f"The reading of {name!r} never changes within a subject, so its rows are not separate "
            "readings. Pass level='subject'."
        )


def _with_exposure(
    panel: Panel, given: Measurements, terms: ExposureTerms, notes: list[Warning]
) -> Measurements:
    """Columns that the others determine are dropped: this model is not the point of the fit."""
    design = terms.design
    values = panel.at_entry(design.values) if given.per_subject else design.values
    rows = ~np.isnan(given.best)
    size = np.abs(design.values).max(axis=0)
    # A term that is centred within subjects has means that are only rounding error.
    values = np.where(np.abs(values) > 1e-12 * size, values, 0)
    keep = independent_columns(Scaling.of(values[rows]).apply(values[rows]))
    followed = values[panel.is_followed]
    if (unread := independent_columns(Scaling.of(followed).apply(followed)) & ~keep).any():
        notes.append(
            IdentificationWarning(
                f"No reading of {given.name!r} shows how it varies with "
                f"{listing(np.array(design.names)[unread].tolist())}, so the fit assumes that it "
                "does not. That term's coefficient includes any such effect. Consider dropping "
                "those rows."
            )
        )
    if len(np.unique(given.unit[rows])) <= keep.sum():
        raise DataError(
            f"{given.name!r} has too few readings for its exposure model, {design.terms.text!r}. "
            "Use exposure='1'."
        )
    exposure = Columns(values[:, keep], tuple(np.array(design.names)[keep].tolist()))
    # A placeholder's truth matters only if another row's terms read it.
    if terms.root is None or given.per_subject or not panel.keeps_records:
        return replace(given, exposure=exposure)
    return replace(given, exposure=exposure, blank_root=terms.root[:, keep])
