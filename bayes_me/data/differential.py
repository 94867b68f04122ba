"""Readings whose error depends on the response, which a row without one cannot interpret."""

from collections.abc import Collection
from dataclasses import replace

import numpy as np

from bayes_me.data.categories import MISSING
from bayes_me.data.design import least_squares
from bayes_me.data.error_columns import ErrorColumns
from bayes_me.data.frame import rows_where
from bayes_me.data.measurements import Measurements
from bayes_me.data.panel import Panel
from bayes_me.data.prepared import Prepared
from bayes_me.exceptions import DataWarning, SpecificationError, counted, listing


def without_lone_readings(
    panel: Panel, response: str, columns: ErrorColumns
) -> tuple[Panel, list[Warning]]:
    """The panel as the errors read it. Where there is no response, the readings that depend on it
    count as missing, and it gets a stand-in so that their designs can be built.

    A dropped row may have a response that the model leaves out, as a first visit does beside
    ``lag(w)``. A continuous reading there still serves, less that response's shift. A category's
    does not: how often it is read so depends on the response's own law.
    """
    is_unfitted = panel.frame[response].isna().to_numpy()
    if not columns.differential or is_unfitted.all() or not is_unfitted.any():
        return panel, []
    frame, notes = panel.frame.copy(), list[Warning]()
    given = frame[response] if panel.responses is None else panel.responses
    lacks = given.isna().to_numpy()
    frame[response] = given.fillna(given.iloc[int(np.argmin(is_unfitted))]).array
    for name in columns.differential:
        reasons = {"without a response, on which its error depends": lacks}
        if name in columns.on_truth:  # it is misclassified
            dropped = "that the fit drops: its error depends on a response that is then left out"
            reasons[dropped] = is_unfitted & ~lacks
        for reason, rows in reasons.items():
            if (lost := rows & frame[columns.readings[name]].notna().any(axis=1).to_numpy()).any():
                notes.append(
                    DataWarning(
                        f"The reading of {name!r} is treated as missing in "
                        f"{counted(int(lost.sum()), 'row')} {reason} ({rows_where(frame, lost)})."
                    )
                )
            for reading in columns.readings[name]:
                frame[reading] = frame[reading].mask(rows)
    return replace(panel, frame=frame), notes


def with_held_shifts(
    given: Measurements, panel: Panel, columns: ErrorColumns, fixed: Collection[str]
) -> Measurements:
    """Keep the unvalidated readings of dropped rows from estimating the response's shift.

    Their responses go with their true values, and the model does not say so. A likelihood would
    take that for a shift of the readings. So there it uses the shift that the validated rows give.
    That is taken as known, so it applies only to what the exposure terms leave of the response.
    """
    line = given.calibration
    rows = panel.is_placeholder & np.isnan(given.known_truth) & ~np.isnan(given.best)
    if line is None or given.name not in columns.differential or not rows.any():
        return given
    is_free = [f"calibration[{given.name}|{term}]" not in fixed for term in line.design.names]
    terms, exposure = line.design.values, given.exposure.values
    slopes = np.transpose([least_squares(exposure[rows], term) for term in terms[rows].T])
    held = (terms - exposure @ slopes) * rows[:, None] * is_free
    return replace(given, calibration=replace(line, held=held))


def require_readings_first(data: Prepared, what: str) -> None:
    if names := data.error_columns.differential:
        raise SpecificationError(
            f"{what} scores the responses given the readings, but the reading of {listing(names)} "
            "depends on the response. Compare the estimates and their intervals instead."
            + " AIC can compare fits by MCEM that have the same errors=."
            * (not data.outcome.levels)
        )


def without_differential_readings(data: Prepared) -> Prepared:
    """For what is asked of subjects whose responses are not known."""
    names = data.error_columns.differential
    continuous = (
        replace(m, readings=m.readings + np.nan) if m.name in names else m for m in data.continuous
    )
    categorical = (
        replace(c, reading=np.full_like(c.reading, MISSING)) if c.name in names else c
        for c in data.categorical
    )
    return replace(data, continuous=tuple(continuous), categorical=tuple(categorical))
