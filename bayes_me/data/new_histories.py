"""History terms on rows to predict. A subject's visits are the given rows and its fitted ones."""

from collections.abc import Collection, Sequence

import numpy as np
import pandas as pd

from bayes_me.data.frame import rows_where, select_columns, spelt_as
from bayes_me.data.history import histories_in, visit_order, with_histories
from bayes_me.data.new_rows import clock_like_panel
from bayes_me.data.panel import read_clock
from bayes_me.data.prepared import Prepared
from bayes_me.exceptions import DataError, listing
from bayes_me.types import Array

#: No formula can name these columns.
_GROUP, _CLOCK = "`subject`", "`time`"


def with_new_histories(data: Prepared, table: object, needed: Collection[str]) -> pd.DataFrame:
    """The table's columns that the model knows, and each ``needed`` history term that it lacks."""
    known = list(dict.fromkeys([*data.source.columns, *data.regression.polynomial.names]))
    table = spelt_as(table, known)
    given = [name for name in known if name in getattr(table, "columns", [])]
    frame = select_columns(table, given)
    wanted = [x for x in histories_in(data.formulas) if x.name in needed and x.name not in frame]
    if not wanted:
        return frame
    sources = list(dict.fromkeys(name for history in wanted for name in history.inner.sources))
    names = [history.name for history in wanted]
    new = visits(data, frame, names, f", or a column named {names[0]!r}")
    new[sources] = select_columns(table, sources).reset_index(drop=True)

    # A given row takes the place of a fitted one. Fitted readings are no true values.
    old = visits(data, data.source, names)
    exact = [name for name in sources if name not in data.covariate_names]
    old[exact] = data.source[exact].reset_index(drop=True)
    is_fitted = old[_GROUP] < data.panel.n_subjects
    keys = [pd.MultiIndex.from_frame(x[[_GROUP, _CLOCK]]) for x in (old, new)]
    kept = old[is_fitted & old[_GROUP].isin(new[_GROUP]) & ~keys[0].isin(keys[1])]
    both = pd.concat([new, kept], ignore_index=True) if len(kept) else new
    in_order = [each for history in wanted for each in (*history.inner.histories, history)]
    found = with_histories(both, in_order, _GROUP, _CLOCK)[names].iloc[: len(new)]
    return frame.assign(**{name: column.array for name, column in found.items()})


def visits(
    data: Prepared, frame: pd.DataFrame, terms: Sequence[str], way_out: str = ""
) -> pd.DataFrame:
    """Each row's subject, and its time on the panel's clock."""
    subject, time, source = data.specification.subject, data.specification.time, data.source
    if absent := [name for name in (subject, time) if name is not None and name not in frame]:
        raise DataError(
            f"Term {listing(terms)} reads a subject's other visits. Give the column "
            f"{listing(absent)} and a row for each visit{way_out}."
        )
    group = data.fitted.groups(frame[subject])
    if time is None:
        clock = _places_by_label(data, frame, group)
    elif frame is source:
        clock = read_clock(source[time])
    else:
        clock = clock_like_panel(frame[time], source[time], data.panel)
    found = pd.DataFrame({_GROUP: group, _CLOCK: clock.round(9)})
    if (twice := found.duplicated(keep=False).to_numpy() & ~np.isnan(clock)).any():
        raise DataError(
            f"Term {listing(terms)} reads a subject's other visits, but {rows_where(frame, twice)} "
            f"are of the same subject and time. Give each scenario its own id{way_out}."
        )
    return found


def _places_by_label(data: Prepared, frame: pd.DataFrame, group: Array) -> Array:
    """Without a time column, a fitted row is known by its label. Any other comes after those."""
    fitted = zip(
        data.fitted.groups(data.source[data.specification.subject]), data.source.index, strict=True
    )
    places = {key: place for place, key in enumerate(fitted)}
    if frame is data.source or frame.index.equals(data.source.index):
        return np.arange(len(frame), dtype=float)
    keys = enumerate(zip(group, frame.index, strict=True), len(data.source))
    return np.array([places.get(key, after) for after, key in keys], dtype=float)


def as_context(data: Prepared, frame: pd.DataFrame, complete: Sequence[str]) -> pd.DataFrame:
    """A row that has a gap cannot be predicted, but its readings are other rows' history. So its
    gaps are closed as a placeholder's are, from its subject's next visit or else its last."""
    order = visit_order(visits(data, frame, data.histories.names), _GROUP, _CLOCK)
    filled = data.error_columns.without_uncalibrated(frame).reset_index(drop=True)
    for name in (name for name in complete if name in filled):
        by_subject = filled[name].iloc[order.index].groupby(order)
        filled[name] = filled[name].fillna(by_subject.bfill().fillna(by_subject.ffill()))
    return filled.set_axis(frame.index)
