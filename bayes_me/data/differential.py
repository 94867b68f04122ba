"""Readings whose error depends on the response, which a row without one cannot interpret."""

from dataclasses import replace

import numpy as np

from bayes_me.data.categories import MISSING
from bayes_me.data.error_columns import ErrorColumns
from bayes_me.data.frame import rows_where
from bayes_me.data.panel import Panel
from bayes_me.data.prepared import Prepared
from bayes_me.exceptions import DataWarning, SpecificationError, counted, listing


def without_lone_readings(
    panel: Panel, response: str, columns: ErrorColumns
) -> tuple[Panel, list[Warning]]:
    """The panel as the errors read it. A missing response gets a stand-in, so that their designs
    can be built, and the readings beside it count as missing."""
    lacks = panel.frame[response].isna().to_numpy()
    if not columns.differential or lacks.all() or not lacks.any():
        return panel, []
    frame, notes = panel.frame.copy(), list[Warning]()
    frame[response] = frame[response].fillna(frame[response].iloc[int(np.argmin(lacks))])
    for name in columns.differential:
        if (lost := lacks & frame[columns.readings[name]].notna().any(axis=1).to_numpy()).any():
            notes.append(
                DataWarning(
                    f"The reading of {name!r} is treated as missing in "
                    f"{counted(int(lost.sum()), 'row')} without a response, on which its error "
                    f"depends ({rows_where(frame, lost)})."
                )
            )
        for reading in columns.readings[name]:
            frame[reading] = frame[reading].mask(lacks)
    return replace(panel, frame=frame), notes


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
