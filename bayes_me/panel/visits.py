"""The visits of a subject whom the user describes after a fit."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from bayes_me._types import Array
from bayes_me.exceptions import DataError, listing
from bayes_me.panel.frame import is_categorical, is_text, plain_column, select_columns
from bayes_me.panel.panel import Panel, read_clock


def new_visits(
    visits: Any, columns: Sequence[str], time: str | None, source: pd.DataFrame, panel: Panel
) -> tuple[pd.DataFrame, Array]:
    """Plain columns, coded as the panel's and indexed by time, and the times as numbers.

    ``visits`` is a DataFrame, or a dict of values and lists. If it has only single values, the
    times are those of the first subject who has the most visits.
    """
    longest = panel.positions[panel.subject == np.bincount(panel.subject).argmax()]
    if visits is None or isinstance(visits, Mapping):
        given = dict(visits or {})
        if all(np.ndim(value) == 0 for value in given.values()):
            times = {time: source[time].iloc[longest].to_numpy()} if time else {}
            visits = pd.DataFrame(times | given, index=range(len(longest)))
        elif len({len(value) for value in given.values() if np.ndim(value)}) == 1:
            visits = pd.DataFrame(given)
        else:
            raise DataError("Each list in visits must have one value for each visit.")
    names = list(dict.fromkeys([*columns, *([time] if time else [])]))
    if absent := [name for name in names if name not in visits.columns]:
        raise DataError(
            f"The covariance depends on {listing(absent)}. Give a value, or one for each visit, as "
            f"in {{{absent[0]!r}: ...}}."
        )
    table = select_columns(visits, names) if names else pd.DataFrame(index=range(len(visits)))
    if table.isna().any(axis=None):
        raise DataError(f"The visits have gaps in {listing(table.columns[table.isna().any()])}.")
    clock = np.arange(len(table), dtype=float)
    if time is not None:
        clock = read_clock(_joined(source[time], table[time]))[len(source) :]
    if np.any(np.diff(clock) <= 0):
        raise DataError("Give the visits of one subject, in order of time.")
    coded = {name: like_panel(table[name], source[name], panel.frame[name]) for name in columns}
    labels = pd.Index(table[time]) if time else pd.RangeIndex(1, len(table) + 1, name="visit")
    return pd.DataFrame(coded, index=table.index).set_axis(labels), clock


def like_panel(new: pd.Series, source: pd.Series, plain: pd.Series) -> pd.Series:
    """A new column, converted as ``source`` was converted to ``plain``."""
    if is_categorical(plain) or is_text(plain):
        return plain_column(new, as_category=True)
    # Dates count from the earliest, so they are converted together and counted from the same day.
    both = plain_column(_joined(source, new))
    if is_text(both):
        raise DataError(
            f"Column {new.name!r} must hold values of the kind that the model was given."
        )
    shift = both.iloc[: len(source)].min() - plain_column(source).min()
    return (both.iloc[len(source) :] - shift).set_axis(new.index)


def _joined(source: pd.Series, new: pd.Series) -> pd.Series:
    new = new.astype(source.dtype) if is_categorical(source) else new
    return pd.concat([source, new], ignore_index=True)
