"""Error-free terms that are blank on a row whose truth the model still needs.

The truth on a row is ``B z`` plus noise. If another row reads it, as ``lag(w)`` does, the row must
stay in the model even where z is blank. No value can stand in for z: the model would take it as
known, find the readings far from it, and correct too little. So z is integrated out::

    z | what was seen  ~  N(expected, root root')
    truth              =  B expected + B root u + noise,         u ~ N(0, I)

That law comes from three regressions on the rows where z was seen, each on what the last one left:
on time and the terms that are never blank, on the subject's other visits, and on the row's other
terms. It needs only to be a good linear prediction, with its own variance.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from bayes_me.data.design import Design, Scaling, find_patterns
from bayes_me.types import Array

#: With no more distinct times than this, each has its own mean. Otherwise the trend is a line.
_MOST_TIMES = 20
#: A regression needs this many rows for each of its coefficients.
_ROWS_EACH = 5
_RCOND = 1e-9


@dataclass(frozen=True)
class TermRows:
    """Some designs side by side, on rows that are sorted by ``subject`` and ``time``.

    Attributes
    ----------
    values
        (rows, columns) NaN where a column reads a blank cell.
    is_history
        (columns,) Marks those that read other visits. Such a column holds a row's own value where
        that was seen and lacks it where it was blank, so it predicts nothing.
    """

    values: Array
    is_history: Array
    subject: Array
    time: Array

    @classmethod
    def of(
        cls,
        designs: Sequence[Design],
        values: Sequence[Array],
        blanks: Mapping[str, Array],
        subject: Array,
        time: Array,
    ) -> "TermRows":
        """``values`` are those of each design here, and ``blanks`` has marks by data column."""
        is_blank, is_history = [], []
        for design in designs:
            histories = {history.name for history in design.terms.histories}
            for term in design.encoding.structure:
                read = _columns_read(design, term.term)
                marks = [np.zeros(len(subject), dtype=bool)]
                marks += [blanks[name] for name in read if name in blanks]
                is_blank += [np.any(marks, axis=0)] * len(term.columns)
                is_history += [bool(histories & read)] * len(term.columns)
        found = np.where(np.transpose(is_blank), np.nan, np.hstack(values))
        return cls(found, np.array(is_history), subject, time)

    def take(self, rows: Array) -> "TermRows":
        return TermRows(self.values[rows], self.is_history, self.subject[rows], self.time[rows])


def _columns_read(design: Design, term: object) -> set[str]:
    (own,) = (each for each in design.terms.each() if each.parsed[0] == term)
    return set(own.columns)


def law_of_blanks(fitted: TermRows, asked: TermRows) -> tuple[Array, Array]:
    """For the ``asked`` rows, by regressions on the ``fitted`` ones, which may be the same.

    Returns
    -------
    expected
        (rows, columns) The values, with the expectation of each blank one.
    root
        (rows, columns, any) A root of the covariance of what that leaves out.
    """
    is_blank = np.isnan(asked.values)
    if not is_blank.any():
        return asked.values.copy(), np.zeros((*is_blank.shape, 0))
    has_gaps = is_blank.any(axis=0) | np.isnan(fitted.values).any(axis=0)
    old, new = _always_seen(fitted, asked, ~has_gaps & ~fitted.is_history)
    # The mean, SD and standardised residual of each column with gaps, given all but its own row's.
    parts = [_given_other_rows(fitted, asked, c, old, new) for c in np.flatnonzero(has_gaps)]
    mean, sd, seen, residual = (np.transpose(each) for each in zip(*parts, strict=True))
    complete = seen[~np.isnan(seen).any(axis=1)]
    is_enough = len(complete) >= _ROWS_EACH * seen.shape[1]
    correlation = complete.T @ complete / len(complete) if is_enough else np.eye(seen.shape[1])

    lacks, may_predict = is_blank[:, has_gaps], ~fitted.is_history[has_gaps]
    root = np.zeros((*lacks.shape, lacks.sum(axis=1).max()))
    examples, pattern = find_patterns(lacks.astype(float))
    for kind, blank in enumerate(lacks[examples]):
        rows, given = np.flatnonzero(pattern == kind), ~blank & may_predict
        across = correlation[np.ix_(blank, given)]
        slopes = across @ np.linalg.pinv(correlation[np.ix_(given, given)], _RCOND, hermitian=True)
        mean[np.ix_(rows, blank)] += sd[rows][:, blank] * (residual[rows][:, given] @ slopes.T)
        sizes, axes = np.linalg.eigh(correlation[np.ix_(blank, blank)] - slopes @ across.T)
        # The largest first, so that copies of a column leave the last ones empty.
        left = (axes * np.sqrt(np.where(sizes > _RCOND, sizes, 0)))[:, ::-1]
        root[np.ix_(rows, blank, np.arange(blank.sum()))] = sd[rows][:, blank, None] * left

    expected = asked.values.copy()
    expected[:, has_gaps] = np.where(lacks, mean, expected[:, has_gaps])
    root = root[:, :, root.any(axis=(0, 1))]
    of_all = np.zeros((*expected.shape, root.shape[2]))
    of_all[:, has_gaps] = root
    return expected, of_all


def _always_seen(fitted: TermRows, asked: TermRows, columns: Array) -> tuple[Array, Array]:
    """On each set of rows, standardised: an intercept, time, and these columns."""
    times = np.unique(fitted.time[~np.isnan(fitted.values).any(axis=1)])
    if len(times) > _MOST_TIMES or not np.isin(asked.time, times).any():
        times = times[:0]
    old, new = (
        np.column_stack(
            [np.ones(len(x.time)), x.time, x.time[:, None] == times, x.values[:, columns]]
        )
        for x in (fitted, asked)
    )
    scaling = Scaling.of(old)
    return scaling.apply(old), scaling.apply(new)


def _given_other_rows(
    fitted: TermRows, asked: TermRows, column: int, old: Array, new: Array
) -> tuple[Array, Array, Array, Array]:
    """One column's mean and SD on the asked rows, given the ``old`` and ``new`` predictors and the
    subject's other visits. Then its standardised residuals, on the fitted and the asked rows."""
    values = fitted.values[:, column], asked.values[:, column]
    is_seen = ~np.isnan(values[0])
    trend = np.linalg.lstsq(old[is_seen], values[0][is_seen], rcond=_RCOND)[0]
    mean, left = new @ trend, values[0] - old @ trend
    around = _other_visits(left, fitted.subject), _other_visits(values[1] - mean, asked.subject)
    sd, seen = np.empty(len(mean)), np.full(len(left), np.nan)
    floor = _RCOND * max(np.abs(values[0][is_seen]).max(), 1e-300)
    for has in ([0, 0, 0], [1, 0, 1], [0, 1, 1], [1, 1, 1]):
        own = [(np.isnan(x) != has).all(axis=1) for x in around]
        used = np.flatnonzero(has)
        # Any row that has these neighbours shows how well they predict, whatever else it has.
        rows = is_seen & ~np.isnan(around[0][:, used]).any(axis=1)
        if rows.sum() < _ROWS_EACH * len(used):
            rows, used = is_seen, used[:0]
        slopes = np.linalg.lstsq(around[0][rows][:, used], left[rows], rcond=_RCOND)[0]
        residual = left - around[0][:, used] @ slopes
        size = max(np.sqrt(np.mean(residual[rows] ** 2)), floor)
        mean[own[1]] += around[1][own[1]][:, used] @ slopes
        sd[own[1]], seen[own[0]] = size, residual[own[0]] / size
    return mean, sd, seen, (values[1] - mean) / sd


def _other_visits(values: Array, subject: Array) -> Array:
    """(rows, 3) The subject's last value before the row, its next after it, and the mean of all
    but the row's own. NaN stands for none."""
    by_subject = pd.Series(values).groupby(subject)
    before = by_subject.shift(1).groupby(subject).ffill()
    after = by_subject.shift(-1).groupby(subject).bfill()
    total = by_subject.transform("sum") - np.nan_to_num(values)
    count = by_subject.transform("count") - ~np.isnan(values)
    return np.column_stack([before, after, total / count.where(count > 0)])
