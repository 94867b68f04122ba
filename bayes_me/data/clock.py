"""A time column as numbers, and the gaps between visits."""

from typing import Any

import numpy as np
import pandas as pd

from bayes_me.data.frame import (
    is_categorical,
    is_text,
    plain_column,
    refuse_numbers_as_text,
)
from bayes_me.exceptions import (
    DataError,
    SpecificationError,
    listing,
)
from bayes_me.types import Array

#: A survival over a shorter typical gap than this could underflow.
_SHORTEST_GAP = 0.01


def typical_gap(subject: Array, time: Array) -> float:
    """The median time between a subject's consecutive rows, or one if there are none."""
    gaps = np.diff(time)[subject[1:] == subject[:-1]]
    return float(np.median(gaps)) if len(gaps) else 1.0


def survival_unit(subject: Array, time: Array, parameter: str) -> float:
    """The `typical_gap`, for a parameter that is a survival over one unit of time."""
    if (gap := typical_gap(subject, time)) < _SHORTEST_GAP:
        raise SpecificationError(
            f"{parameter} is what survives one unit of time (a day, for dates), but visits are "
            f"only {gap:.2g} units apart, so it could underflow. Give the time in smaller units."
        )
    return gap


def row_order(ids: pd.Series) -> Array:
    codes = pd.Series(pd.factorize(ids)[0])
    return codes.groupby(codes).cumcount().to_numpy(dtype=float)


def refuse_lost_spacing(time: pd.Series, codes: list[Any] | None) -> None:
    """Ordered labels count as one unit apart, which their codes in the file may not be."""
    is_labelled = is_categorical(time) and all(isinstance(x, str) for x in time.cat.categories)
    if is_labelled and codes and not isinstance(codes[0], str) and np.any(np.diff(codes) != 1):
        raise DataError(
            f"The time column {time.name!r} has labels for the codes {listing(codes)}, and labels "
            f"count as one unit apart. To use the codes, read the file with types={{{time.name!r}: "
            "'number'}. For equal steps, list the labels there."
        )


def read_clock(column: pd.Series) -> Array:
    """A time column as numbers."""
    if is_categorical(column):
        labels = column.cat.categories
        if not pd.api.types.is_string_dtype(labels):
            column = column.astype(object)
        elif column.cat.ordered:
            return np.where(column.isna(), np.nan, column.cat.codes)
    column = plain_column(column)
    refuse_numbers_as_text(column, "")
    if column.isna().all():
        raise DataError(f"The time column {column.name!r} is missing in every row.")
    if is_text(column) or is_categorical(column):
        raise DataError(
            f"The time column {column.name!r} holds text with no stated order, such as "
            f"{column.dropna().iloc[0]!r}. Give the times as numbers or dates, with .map({{...}}) "
            "or pandas.to_datetime. Only if the visits are evenly spaced, an ordered "
            "pandas.Categorical will do, or for a file the list of its values in types=."
        )
    return column.to_numpy()
