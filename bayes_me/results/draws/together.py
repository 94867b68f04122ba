"""Lay out all of a subject's rows to predict in one sequence, so that they share its latent values.

A summary gives each new visit a sequence of its own. Here those are merged, and whatever has no
joint law in that layout is refused.
"""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd

from bayes_me.data.columns.frame import has_column, rows_where, select_columns, spelt_as
from bayes_me.data.new_rows.reading import NEW, NewRows, clock_like_panel, label_text
from bayes_me.data.new_rows.timeline import Timeline, joined_timelines
from bayes_me.exceptions import DataError, SpecificationError, listing
from bayes_me.model.prepared import Prepared
from bayes_me.model.to_predict import ToPredict
from bayes_me.types import Array

#: Sequences are worked through in groups of about this many rows, to bound the memory.
_GROUP = 2000


def _with_subjects(data: Prepared, asked: ToPredict, table: Any) -> NewRows:
    """The rows with their ids and times, which a summary does not always read for new subjects.

    A time that is not given is NaN, and so is that of a new visit in a model without one.
    """
    rows, fitted = asked.rows, data.fitted
    if asked.reads_other_rows:
        return rows
    table, is_new = spelt_as(table, list(data.source.columns)), rows.subject == NEW
    group, time = rows.group, np.where(rows.visit == NEW, np.nan, rows.time)
    if has_column(table, fitted.subject):
        ids = select_columns(table, [fitted.subject])[fitted.subject]
        group = fitted.groups(ids)[rows.positions]
    if fitted.time is not None and has_column(table, fitted.time):
        given = select_columns(table, [fitted.time])[fitted.time].iloc[rows.positions]
        time = np.where(is_new, np.nan, rows.time)
        if (is_read := is_new & given.notna().to_numpy()).any():
            time[is_read] = clock_like_panel(given[is_read], data.source[fitted.time], data.panel)
    return replace(rows, group=group, time=time)


class Together:
    """The sequences of the subjects whose latent values are drawn.

    ``of_response`` says that new responses are drawn too.
    """

    def __init__(self, data: Prepared, asked: ToPredict, table: Any, *, of_response: bool) -> None:
        self._data, self._asked, self._table = data, asked, table
        self._rows = _with_subjects(data, asked, table)
        self._is_chained = of_response and data.response.links_visits
        drifts = not asked.are_true and any(m.exposure.drift for m in data.covariates.continuous)
        has_serial = data.effects.serial is not None
        self._is_ordered = asked.is_sequential or has_serial or drifts or self._is_chained

    def timelines(self, separate: Sequence[Timeline]) -> Iterator[Timeline]:
        """The rows of the ``separate`` timelines, with one sequence for each subject."""
        rows, chosen = self._rows, np.concatenate([timeline.chosen for timeline in separate])
        self._require_own_levels(chosen)
        self._require_distinct_visits(chosen)
        if self._asked.reads_other_rows:  # then they share their sequences already
            yield from separate
            return
        self._require_no_constant_truth(chosen)
        by_subject = defaultdict(list)
        for part in (part for timeline in separate for part in _sequences(timeline)):
            by_subject[rows.group[part.chosen[0]]].append(part)
        for is_new in (False, True):
            subjects = (
                x for x in by_subject.values() if (rows.subject[x[0].chosen[0]] == NEW) == is_new
            )
            yield from _in_groups(map(self._merged, subjects))

    def _merged(self, parts: list[Timeline]) -> Timeline:
        """One subject's sequences as one. A stand-in stays unless another row takes its place."""
        if len(parts) == 1:
            return parts[0]
        n_fitted, rows = self._data.panel.n_rows, self._rows
        # A placeholder that is missing from any sequence has given its place to a row to predict.
        kept = sorted(set.intersection(*({*x.origin[x.origin < n_fitted]} for x in parts)))
        visits = [(self._data.panel.time[row], row, False) for row in kept]
        wanted = {row: rows.visit[row] for part in parts for row in part.chosen}
        added = [part for part in parts if rows.visit[part.chosen[0]] == NEW]
        holders: dict[tuple[bool, float], int] = {}
        for part in sorted(added, key=lambda x: np.nan_to_num(rows.time[x.chosen[0]])):
            row, place = part.chosen[0], part.target[0]
            is_timed = not np.isnan(rows.time[row])
            time = rows.time[row] if is_timed else part.time[place] + len(holders)
            origin = n_fitted + row
            wanted[row] = holders.setdefault((is_timed, round(time, 9)), origin)
            if wanted[row] != origin:
                continue
            before = [visit[0] for visit in visits if visit[0] < time]
            for due in range(len(before), place):
                if part.is_stand_in[due] and part.time[due] > max(before, default=-np.inf):
                    visits.append((part.time[due], origin, True))
            visits.append((time, origin, False))
        times, origins, is_stand_in = map(np.array, zip(*sorted(visits), strict=True))
        places = {x: place for place, x in enumerate(origins) if not is_stand_in[place]}
        target = np.array([places[x] for x in wanted.values()])
        sequence = np.zeros(len(times), dtype=int)
        return Timeline(np.array([*wanted]), target, sequence, times, origins, is_stand_in)

    def _require_distinct_visits(self, chosen: Array) -> None:
        """Refuse rows whose order is unknown, and versions of a visit that cannot share it."""
        asked, rows, serial = self._asked, self._rows.take(chosen), self._data.effects.serial
        is_added = rows.visit == NEW
        has_others = pd.Series(rows.group).duplicated(keep=False).to_numpy()
        if self._data.specification.time is None:  # a known subject's next visit has its place
            has_others = has_others & (rows.subject == NEW)
        if self._is_ordered and (is_lost := has_others & np.isnan(rows.time)).any():
            raise DataError(
                "Joint draws need the time of each of a subject's visits, which is not known in "
                f"{rows_where(rows.frame, is_lost)}. Give it in the model's time= column, or leave "
                "out the ids to take each row as another subject."
            )
        visits = pd.DataFrame({"group": rows.group, "time": rows.time.round(9)})
        is_repeat = visits.duplicated().to_numpy() & ~np.isnan(rows.time)
        is_refused = is_repeat & (is_added | self._is_chained)
        if asked.are_true and not self._is_chained:
            for place, name in enumerate([] if serial is None else serial.columns):
                visits[str(place)] = rows.frame[name].to_numpy()
            is_refused &= ~visits.duplicated().to_numpy()
        if is_refused.any():
            raise DataError(
                f"A subject's visit comes a second time in {rows_where(rows.frame, is_refused)}. "
                "Versions of one visit have joint draws only with covariates='true', equal columns "
                "of the covariance, and no count that carries over. To compare settings of a "
                "covariate, use marginal_differences()."
            )

    def _require_no_constant_truth(self, chosen: Array) -> None:
        """Refuse a new subject's rows if each says something else of one true value."""
        covariates, rows = self._data.covariates, self._rows.take(chosen)
        names = [m.name for m in covariates.continuous if m.per_subject]
        names += [c.name for c in covariates.categorical if c.per_subject]
        has_several = pd.Series(rows.group[rows.subject == NEW]).duplicated().any()
        if names and has_several and not self._asked.are_true:
            raise SpecificationError(
                f"The truth of {listing(names)} is constant within a subject, so several rows of a "
                "new subject have no joint draws from readings. Pass covariates='true', or one row "
                "for each new subject."
            )

    def _require_own_levels(self, chosen: Array) -> None:
        """Refuse unseen levels unless they go one to a subject: their effects count as its own."""
        rows = self._rows.take(chosen)
        for group in self._data.effects.random.groups:
            if not all(has_column(self._table, key) for key in group.keys):
                continue
            given = select_columns(spelt_as(self._table, group.keys), list(group.keys))
            given = given.iloc[rows.positions]
            is_unseen = (group.levels_in(given) == NEW) & given.notna().all(axis=1).to_numpy()
            labels = [":".join(map(label_text, x)) for x in given[is_unseen].to_numpy(dtype=object)]
            pairs = pd.DataFrame({"level": labels, "subject": rows.group[is_unseen]})
            pairs = pairs.drop_duplicates()
            if (is_shared := pairs["level"].duplicated() | pairs["subject"].duplicated()).any():
                shared = listing(pairs["level"][is_shared].unique())
                raise SpecificationError(
                    f"The fit has not seen {group.name} {shared}. There are no joint draws for "
                    "subjects who share such a level, or for one who has several. Leave "
                    f"{listing(group.keys)} blank to give each new subject a new level of its own."
                )


def _sequences(timeline: Timeline) -> Iterator[Timeline]:
    """Each of a timeline's sequences as a timeline."""
    bounds = np.searchsorted(timeline.sequence, np.arange(timeline.sequence[-1] + 2))
    of_targets = timeline.sequence[timeline.target]
    for number, (start, stop) in enumerate(pairwise(bounds)):
        own, span = of_targets == number, slice(start, stop)
        visits = timeline.time[span], timeline.origin[span], timeline.is_stand_in[span]
        sequence = np.zeros(stop - start, dtype=int)
        yield Timeline(timeline.chosen[own], timeline.target[own] - start, sequence, *visits)


def _in_groups(sequences: Iterable[Timeline]) -> Iterator[Timeline]:
    parts, size = [], 0
    for sequence in sequences:
        parts.append(sequence)
        if (size := size + len(sequence.time)) >= _GROUP:
            yield joined_timelines(parts)
            parts, size = [], 0
    if parts:
        yield joined_timelines(parts)
