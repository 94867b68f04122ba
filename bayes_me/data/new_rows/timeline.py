"""Put each row to predict in a sequence of visits that depends on no other such row.

A visit that the fit has seen keeps its place. Any other row gets its own copy of its subject's
fitted rows, and joins them as a visit without a response. Only where a row's terms read other rows'
readings do all of a subject's share one sequence.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import product

import numpy as np
import pandas as pd

from bayes_me.data.columns.frame import rows_where
from bayes_me.data.new_rows.reading import NEW, NewRows
from bayes_me.data.panel.rows import Panel, subject_bounds, visit_numbers
from bayes_me.exceptions import DataError, SpecificationWarning, emit
from bayes_me.types import Array

_MOST_STAND_INS = 500
#: Sequences are worked through in groups of about this many rows, to bound the memory.
_GROUP = 2000


@dataclass(frozen=True)
class Timeline:
    """Sequences of visits, which hold some of the rows to predict.

    Attributes
    ----------
    chosen, target
        The positions of this timeline's rows to predict, among all rows to predict and among its
        own rows.
    sequence, time
        The number of each row's sequence, and the row's time, with shape (rows,).
    origin
        Each row's position among the fitted rows followed by the rows to predict, with shape
        (rows,).
    is_stand_in
        Marks visits that the study's schedule puts before a row to predict, with shape (rows,).
        They copy its error-free columns, and have no readings.
    """

    chosen: Array
    target: Array
    sequence: Array
    time: Array
    origin: Array
    is_stand_in: Array

    def gather(self, fitted: Array, new: Array) -> Array:
        return np.concatenate([fitted, new])[self.origin]

    def panel(self, fitted: Panel, rows: NewRows, time: str | None) -> Panel:
        """The timeline as a panel, with the columns that both the fitted and the new rows have.

        A stand-in has its own time, and its own value of any column that goes by the schedule.
        """
        shared = rows.frame.columns.intersection(fitted.frame.columns)
        frames = [fitted.frame[shared], rows.frame[shared]]
        frame = pd.concat(frames, ignore_index=True).iloc[self.origin].reset_index(drop=True)
        if time in frame and self.is_stand_in.any():
            first = np.unique(fitted.time, return_index=True)[1]
            seen = pd.Index(fitted.time[first].round(9)).get_indexer(self.time.round(9))
            named, between = self.is_stand_in & (seen >= 0), self.is_stand_in & (seen < 0)
            frame.loc[named, time] = fitted.frame[time].iloc[first[seen[named]]].array
            if frame[time].dtype == float:
                frame.loc[between, time] = self.time[between]
        if self.is_stand_in.any():
            self._follow_schedule(frame, fitted, shared.drop(time, errors="ignore"))
        labels = pd.RangeIndex(self.sequence[-1] + 1)
        visit, none = visit_numbers(self.sequence), np.zeros(len(frame), dtype=bool)
        return Panel(frame, self.origin, self.sequence, labels, self.time, visit, none)

    def _follow_schedule(self, frame: pd.DataFrame, fitted: Panel, names: pd.Index) -> None:
        """Give the stand-ins their own values of the columns that go by the schedule.

        Such a column, like a visit's name, is the same for all subjects at a visit or time.
        """
        by_number = visit_numbers(fitted.subject), visit_numbers(self.sequence)
        for old, new in (by_number, (fitted.time.round(9), self.time.round(9))):
            keys, first, codes = np.unique(old, return_index=True, return_inverse=True)
            if 2 * len(keys) > len(old):  # too few rows share one to show anything
                continue
            place = pd.Index(keys).get_indexer(new)
            named = self.is_stand_in & (place >= 0)
            for name in names:
                values = pd.factorize(fitted.frame[name])[0]
                if values.min() == 0 < values.max() and (values == values[first][codes]).all():
                    frame.loc[named, name] = fitted.frame[name].iloc[first[place[named]]].array


def warn_if_unplaced(panel: Panel, rows: NewRows, has_time: bool) -> None:
    """Warn if rows of unseen subjects must be predicted as first visits.

    It is for models in which a row's place among its subject's visits changes the prediction.
    """
    unplaced = rows.seen_as == NEW
    if unplaced.any() and not (has_time and _Schedule(panel).has_common_start):
        cause = "subjects start at different times" if has_time else "the model has no time="
        emit(
            SpecificationWarning(
                f"Since {cause}, each row of an unseen subject is predicted as a first visit "
                f"({rows_where(rows.frame, unplaced)}). For later visits, fit the model with the "
                "time since entry as time=."
            )
        )


def timelines(
    panel: Panel,
    rows: NewRows,
    *,
    stand_ins: bool,
    together: bool = False,
    apart: Array | bool = False,
) -> Iterator[Timeline]:
    """Lay out the rows to predict in timelines of a bounded size.

    Known subjects and new ones come separately, and so do the rows that ``apart`` marks.
    """
    bounds = subject_bounds(panel.subject)
    schedule = _Schedule(panel) if stand_ins else None
    for is_new, is_apart in product((False, True), repeat=2):
        parts, size = [], 0
        among = np.flatnonzero(((rows.subject == NEW) == is_new) & (apart == is_apart))
        for chosen in _by_subject(rows, among) if together else _sharing(rows, among):
            subject = rows.subject[chosen[0]]
            history = np.arange(0) if is_new else np.arange(*bounds[subject : subject + 2])
            if together:
                parts.append(_merged(panel, history, rows, chosen))
            else:
                parts.append(_sequence(panel, history, rows, chosen, schedule))
            if (size := size + len(parts[-1].time)) >= _GROUP:
                yield joined_timelines(parts)
                parts, size = [], 0
        if parts:
            yield joined_timelines(parts)


def _sharing(rows: NewRows, among: Array) -> Iterator[Array]:
    """Group the rows that share a sequence: a subject's fitted visits, or any other row alone."""
    yield from _by_subject(rows, among[rows.visit[among] != NEW])
    yield from among[rows.visit[among] == NEW][:, None]


def _by_subject(rows: NewRows, among: Array) -> list[Array]:
    among = among[np.argsort(rows.group[among], kind="stable")]
    return np.split(among, np.flatnonzero(np.diff(rows.group[among])) + 1) if len(among) else []


def _merged(panel: Panel, history: Array, rows: NewRows, chosen: Array) -> Timeline:
    """A subject's fitted rows and its new ones, in order of time."""
    is_added = rows.visit[chosen] == NEW
    origin = np.r_[history, panel.n_rows + chosen[is_added]]
    times = np.r_[panel.time[history], rows.time[chosen[is_added]]]
    order = np.argsort(times, kind="stable")
    wanted = np.where(is_added, panel.n_rows + chosen, rows.visit[chosen])
    target = pd.Index(origin[order]).get_indexer(wanted)
    none = np.zeros(len(times), dtype=int)
    return Timeline(chosen, target, none, times[order], origin[order], none.astype(bool))


def _sequence(
    panel: Panel, history: Array, rows: NewRows, chosen: Array, schedule: "_Schedule | None"
) -> Timeline:
    times, origin, target = panel.time[history], history, rows.visit[chosen] - history[:1].sum()
    is_stand_in = np.zeros(len(history), dtype=bool)
    if rows.visit[chosen[0]] == NEW:
        time = rows.time[chosen[0]]
        # It takes the place that a placeholder has held for it.
        stays = ~(panel.is_placeholder[history] & (times.round(9) == time.round(9)))
        history, times, is_stand_in = history[stays], times[stays], is_stand_in[stays]
        missed = [] if schedule is None else schedule.before(time, times, rows.seen_as[chosen[0]])
        place = int(np.searchsorted(times, time))
        times = np.insert(times, place, [*missed, time])
        origin = np.insert(history, place, [panel.n_rows + chosen[0]] * (len(missed) + 1))
        is_stand_in = np.insert(is_stand_in, place, [True] * len(missed) + [False])
        target = np.array([place + len(missed)])
    return Timeline(chosen, target, np.zeros(len(times), dtype=int), times, origin, is_stand_in)


def joined_timelines(parts: list[Timeline]) -> Timeline:
    """One timeline with each part as a sequence of its own."""
    lengths = [len(part.time) for part in parts]
    starts = np.cumsum(lengths) - lengths
    return Timeline(
        chosen=np.concatenate([part.chosen for part in parts]),
        target=np.concatenate([p.target + start for p, start in zip(parts, starts, strict=True)]),
        sequence=np.repeat(np.arange(len(parts)), lengths),
        time=np.concatenate([part.time for part in parts]),
        origin=np.concatenate([part.origin for part in parts]),
        is_stand_in=np.concatenate([part.is_stand_in for part in parts]),
    )


class _Schedule:
    """The median gap after each visit, and the start if the subjects have a common one."""

    def __init__(self, panel: Panel) -> None:
        later = ~panel.is_first
        gaps = pd.Series(np.diff(panel.time)[later[1:]])
        self._gaps = gaps.groupby(visit_numbers(panel.subject)[later]).median().tolist()
        low, start, high = np.quantile(panel.time[~later], [0.25, 0.5, 0.75])
        self._typical = float(gaps.median())
        self.has_common_start = not self._gaps or high - low <= self._typical
        self._start, self._panel = start if self.has_common_start else np.inf, panel

    def before(self, time: float, history: Array, seen_as: int) -> list[float]:
        """The times of the stand-in visits that come before a row to predict.

        Without a common start, a subject who is only taken as new keeps the times of its own
        visits.
        """
        if len(history) or self.has_common_start or seen_as == NEW:
            return self._between(history, time)
        bounds = np.searchsorted(self._panel.subject, [seen_as, seen_as + 1])
        own = self._panel.time[slice(*bounds)]
        return [*own[own < time - 1e-9].tolist(), *self._between(own, time)]

    def _between(self, history: Array, time: float) -> list[float]:
        """The visits that are due after ``history``, and at least half a gap before ``time``."""
        if not self._gaps:
            return []
        missed: list[float] = []
        due = history[-1] + self._gap(len(history) - 1) if len(history) else self._start
        while due + (gap := self._gap(len(history) + len(missed))) / 2 < time:
            missed.append(due)
            due += gap
            if len(missed) > _MOST_STAND_INS:
                raise DataError(
                    f"A row to predict lies more than {_MOST_STAND_INS} visits ahead. Check the "
                    "unit of its time."
                )
        return missed

    def _gap(self, after: int) -> float:
        return float(self._gaps[after]) if after < len(self._gaps) else self._typical
