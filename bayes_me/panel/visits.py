"""The visits of a subject whom the user describes after a fit."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from bayes_me._types import Array
from bayes_me.exceptions import DataError, listing, unknown
from bayes_me.panel.categories import encode
from bayes_me.panel.frame import is_categorical, is_text, plain_column, select_columns, spelt_as
from bayes_me.panel.panel import Panel, read_clock


def new_visits(
    visits: Any, columns: Sequence[str], time: str | None, source: pd.DataFrame, panel: Panel
) -> tuple[pd.DataFrame, Array]:
    """Plain columns, coded as the panel's and indexed by time, and the times as numbers.

    ``visits`` is a DataFrame, or a dict of values and lists. If it has only single values, the
    times are those of the first subject who has the most visits.
    """
    if visits is None or isinstance(visits, Mapping | pd.Series):
        visits = _from_values({} if visits is None else dict(visits), time, source, panel)
    if not hasattr(visits, "columns"):
        raise DataError("visits must be a DataFrame, or a dict by column such as {'group': 1}.")
    names = list(dict.fromkeys([*columns, *([time] if time else [])]))
    visits = spelt_as(visits, names)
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
        clock = clock_like_panel(table[time], source[time], panel)
    if np.any(np.diff(clock) <= 0):
        raise DataError("Give the visits of one subject, in order of time.")
    coded = {name: like_panel(table[name], source[name], panel.frame[name]) for name in columns}
    labels = pd.Index(table[time]) if time else pd.RangeIndex(1, len(table) + 1, name="visit")
    return pd.DataFrame(coded, index=range(len(table))).set_axis(labels), clock


def _from_values(
    given: dict[Any, Any], time: str | None, source: pd.DataFrame, panel: Panel
) -> pd.DataFrame:
    lengths = {len(value) for value in given.values() if np.ndim(value)}
    if len(lengths) > 1:
        raise DataError("Each list in visits must have one value for each visit.")
    for name in given:
        if name not in source.columns:
            raise DataError(unknown("column of the model", name, list(source.columns)))
    if lengths:
        return pd.DataFrame(given)
    longest = panel.positions[panel.subject == np.bincount(panel.subject).argmax()]
    times = {time: source[time].iloc[longest].array} if time else {}
    return pd.DataFrame(times | given, index=range(len(longest)))


def like_panel(new: pd.Series, source: pd.Series, plain: pd.Series) -> Any:
    """The values of a new column, converted as ``source`` was converted to ``plain``."""
    if is_categorical(plain) or is_text(plain):
        levels = pd.Index(plain.dropna().unique().tolist(), dtype=object)
        codes = encode(plain_column(new, as_category=True), levels.tolist(), str(source.name))
        return pd.Series(levels[codes]).astype(plain.dtype).array
    # Dates count from the earliest, so they are converted together and counted from the same day.
    both = plain_column(_joined(source, new))
    shift = both.iloc[: len(source)].min() - plain_column(source).min()
    return both.to_numpy()[len(source) :] - shift


def clock_like_panel(new: pd.Series, source: pd.Series, panel: Panel) -> Array:
    """New times as numbers, from the panel's origin."""
    both = read_clock(_joined(source, new))
    return both[len(source) :] - (both[panel.positions[0]] - panel.time[0])


def _joined(source: pd.Series, new: pd.Series) -> pd.Series:
    if is_categorical(source):
        levels = plain_column(source).cat.categories.tolist()
        codes = encode(plain_column(new, as_category=True), levels, str(source.name))
        new = pd.Series(pd.Categorical.from_codes(codes, dtype=source.dtype), name=source.name)
    both = pd.concat([source, new], ignore_index=True)
    if is_text(plain_column(both)):
        raise DataError(
            f"Column {new.name!r} has {new.iloc[0]!r}, but the model was given values such as "
            f"{source.dropna().iloc[0]!r}. Give the same kind."
        )
    return both
