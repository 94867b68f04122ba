"""What GQL can make of validated rows and replicates that were chosen by their readings.

Its equations take every error to have the mean zero. That fails on the rows that were passed over,
and among the chosen ones, if a high or a low reading decided.
"""

from dataclasses import replace

import numpy as np
import pandas as pd
from scipy.special import ndtr

from bayes_me.data.measurements import Measurements, mean_by
from bayes_me.data.prepared import Prepared
from bayes_me.data.regression import recorded_frame
from bayes_me.estimators.selection import CERTAIN, SUSPECTED, Choice, in_bands, schedule_terms
from bayes_me.exceptions import DataError, SpecificationWarning

_USE_LIKELIHOOD = "MCEM and NUTS hold however the rows were chosen from what was recorded."


def without_selection(data: Prepared) -> tuple[Prepared, list[Warning]]:
    """The data less any such values, if the size of the error is known without them."""
    covariates, warnings = [], list[Warning]()
    for given, stated in zip(data.continuous, data.with_stated_sizes, strict=True):
        first = int(np.argmax(np.sum(~np.isnan(given.readings), axis=0)))
        p_value = _p_value(given, first, data)
        lead = (
            f"The rows in which {given.name!r} is validated or read again seem to be chosen by "
            "their readings, as in a two-phase study"
        )
        if p_value < SUSPECTED and (stated.variance, stated.reliability) != (None, None):
            given = _first_readings(given, first)
            message = f"{lead}, so GQL uses the first readings alone. {_USE_LIKELIHOOD}"
            warnings.append(SpecificationWarning(message))
        elif p_value < SUSPECTED:
            message = f"{lead}, which would bias GQL's estimate of the error. {_USE_LIKELIHOOD}"
            if p_value < CERTAIN and _readings_are_off(given, first):
                raise DataError(f"{message} Fit by one of those, or state the error's size.")
            warnings.append(SpecificationWarning(message))
        covariates.append(given)
    if all(new is old for new, old in zip(covariates, data.continuous, strict=True)):
        return data, warnings
    frame = recorded_frame(data.panel, tuple(covariates), ())[data.outcome.used]
    design = replace(data.design, values=data.design.at(frame))
    return replace(data, continuous=tuple(covariates), design=design), warnings


def _p_value(given: Measurements, first: int, data: Prepared) -> float:
    """Of no dependence on the reading. The choice may well depend on the counts."""
    if given.assigned is not None:  # a Berkson error is independent of the assigned value
        return 1.0
    unit, subject = given.unit, given.subject
    reading = mean_by(given.unbiased[:, first], unit)[unit]
    has_more = ~np.isnan(np.column_stack([np.delete(given.readings, first, axis=1), given.truth]))
    chosen = (np.bincount(unit, has_more.any(axis=1)) > 0)[unit]
    rows = ~np.isnan(reading) & (np.diff(unit, prepend=-1) != 0)
    if chosen[rows].all() or not chosen[rows].any():
        return 1.0
    on_row = data.outcome.on_all_rows(data.outcome.values + 1.0)
    of_subject = mean_by(on_row, subject)[subject]
    others = [given.exposure.values[rows], in_bands(on_row[rows]), in_bands(of_subject[rows])]
    others.append(schedule_terms(data.panel)[rows])
    rank = pd.Series(reading[rows]).rank(pct=True).to_numpy() - 0.5
    choice = Choice.given(np.hstack(others), chosen[rows], subject[rows])
    return choice.p_value(np.column_stack([rank, rank**2]))


def _readings_are_off(given: Measurements, first: int) -> bool:
    """Whether the first readings clearly differ, on average, from the values that check them.

    Rows that were chosen by something else, such as a clinic with high true values, show no such
    regression to the mean.
    """
    checks = np.column_stack([np.delete(given.unbiased, first, axis=1), given.truth])
    gaps = mean_by(given.unbiased[:, first], given.unit) - mean_by(checks, given.unit)
    totals = np.bincount(given.subject, np.nan_to_num(gaps)[given.unit])
    return bool(2 * ndtr(-abs(totals.sum()) / (np.linalg.norm(totals) + 1e-300)) < SUSPECTED)


def _first_readings(given: Measurements, first: int) -> Measurements:
    """Where there is no first reading, none can have decided, and the other values stay."""
    is_read = (np.bincount(given.unit, ~np.isnan(given.readings[:, first])) > 0)[given.unit]
    is_later = is_read[:, None] & (np.arange(given.readings.shape[1]) != first)
    return replace(
        given,
        readings=np.where(is_later, np.nan, given.readings),
        truth=np.where(is_read, np.nan, given.truth),
    )
