"""Rows to predict, prepared as the fitted ones were and laid out among them."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from bayes_me.data.blank_terms import Blanks, has_blank
from bayes_me.data.categorical import Readings, spread_over_subject, state_of
from bayes_me.data.categories import MISSING, encode
from bayes_me.data.exposure import exposure_terms
from bayes_me.data.external import with_absent_records
from bayes_me.data.frame import counts, has_column, numbers, select_columns
from bayes_me.data.history import TrueHistories, histories_in
from bayes_me.data.measurements import Measurements
from bayes_me.data.new_histories import as_context, reads_absent_visits, with_new_histories
from bayes_me.data.new_readings import along, read_new, reading_columns, unread
from bayes_me.data.new_rows import NEW, NewRows, require_as_fitted, unpredicted, with_fitted_levels
from bayes_me.data.panel import Panel
from bayes_me.data.prepared import Prepared
from bayes_me.data.regression import Regression
from bayes_me.data.timeline import Timeline, timelines
from bayes_me.data.transitions import TransitionDesign
from bayes_me.data.units import Units
from bayes_me.types import Array


@dataclass(frozen=True)
class Targets:
    """Rows of some prepared data whose mean response is wanted.

    Attributes
    ----------
    rows, regression, trials
        Their positions, and their own design and number of trials.
    truth
        (rows, variables) If their true covariates are given. The regression is then
        that of their true state alone.
    """

    rows: Array
    regression: Regression
    trials: Array
    truth: Array | None = None


class ToPredict:
    """The user's table, read for a model.

    Attributes
    ----------
    rows, index
        The usable rows, and the labels of all.
    are_true
        Whether the error-prone columns, if any, hold true values.
    is_sequential
        Whether a row's place among its subject's visits matters.
    needs_stand_ins
        Whether that place must come from visits that are put before the row.
    reads_other_rows
        Whether its terms are built from the truth behind other rows' readings.
    has_known_level
        (rows,) Whether the fit has seen a group that the row's prediction depends on.
    """

    def __init__(
        self, data: Prepared, table: Any, *, are_true: bool, known: bool, with_trials: bool
    ) -> None:
        self._data, self.are_true = data, are_true or not data.covariate_names
        is_markov = not (self.are_true or all(c.per_subject for c in data.categorical))
        self.is_sequential = bool(data.serial and data.serial.counts_visits) or is_markov
        self.reads_other_rows = bool(data.histories.terms) and not self.are_true
        has_schedule = data.serial is not None and data.serial.schedule is not None
        is_placed = self.reads_other_rows or (has_schedule and not is_markov)
        self.needs_stand_ins = self.is_sequential and not is_placed
        rows, self.index = self._read(table, known, with_trials)
        exact = data.design.terms.free_of(data.covariate_names)
        self.rows = rows = with_fitted_levels(rows, exact, data.panel.frame[data.outcome.used])
        self._codes = [encode(rows.frame[c.name], c.levels, c.name) for c in data.categorical]
        errors = data.specification.errors
        self._blanks = self._blank_cells()
        formulas = {} if self.are_true else data.error_columns.exposure
        exposure = exposure_terms(
            {m.name: formulas[m.name] for m in data.continuous if m.name in formulas},
            data.panel,
            rows,
            self._blanks,
        )
        self._continuous = [
            unread(m, rows)
            if self.are_true
            else read_new(
                m, errors[m.name], data.error_columns, rows, data.panel, exposure.get(m.name)
            )
            for m in data.continuous
        ]
        levels = self._levels(table, known)
        self._regression = replace(data.regression_for(rows.frame), levels=levels)
        self.has_known_level = (levels != NEW).any(axis=1)
        if self.reads_other_rows:
            self.has_known_level = np.bincount(rows.group, self.has_known_level)[rows.group] > 0

    def timelines(self) -> Iterator[Timeline]:
        together, stand_ins = self.reads_other_rows, self.needs_stand_ins
        panel, apart = self._data.panel, self.has_known_level
        return timelines(panel, self.rows, stand_ins=stand_ins, together=together, apart=apart)

    def note_gaps(self, timeline: Timeline, laid: Prepared) -> None:
        """Mark the rows that have no earlier visit, or none with a record, for a history term."""
        if self.reads_other_rows:
            has_value = laid.histories.has_value(self._data.specification.errors)[timeline.target]
            places = self.rows.positions[timeline.chosen]
            self._gaps.iloc[places, -has_value.shape[1] :] |= ~has_value

    def unpredicted(self) -> Array:
        """Once all gaps are noted: the marks of the rows that served only as others' history."""
        return unpredicted(self._gaps)

    def targets(self, timeline: Timeline) -> Targets:
        data, chosen = self._data, timeline.chosen
        frame, regression = self.rows.frame.iloc[chosen], self._regression.take(chosen)
        name = data.specification.trials
        trials = counts(frame[name]) if name in frame else np.ones(len(frame))
        if not self.are_true:
            return Targets(timeline.target, regression, trials)
        states = state_of(data.categorical, self._codes, len(self.rows))[chosen]
        polynomial = regression.polynomial
        truth = np.tile(polynomial.centre, (len(frame), 1))  # the formula may lack a variable
        for place, name in enumerate(polynomial.names):
            if name in frame:
                truth[:, place] = numbers(frame[name])
        polynomial.require_within_curves(truth)
        return Targets(timeline.target, regression.in_states(states), trials, truth)

    def laid_out(self, timeline: Timeline) -> Prepared:
        data = self._data
        laid = on_timeline(data, timeline, self.rows, self._continuous, self._regression.levels)
        if data.transitions is None:
            return laid
        pairs = zip(data.categorical, self._codes, strict=True)
        return replace(
            laid,
            categorical=tuple(self._categorical(timeline, c, codes) for c, codes in pairs),
            transitions=self._transitions(timeline, data.transitions, laid.panel),
        )

    def _blank_cells(self) -> Blanks:
        """On rows that serve only as others' history. A subject's other rows give the value of a
        column that never changes."""
        if not self.reads_other_rows or self._data.specification.former_rules:
            return {}
        panel, gaps = self._data.panel, self._gaps.iloc[self.rows.positions]
        names = [x for x in gaps if x not in self._data.histories.names and gaps[x].any()]
        changes = panel.frame[names].reset_index(drop=True).groupby(panel.subject).nunique() > 1
        return {name: gaps[name].to_numpy() for name in names if changes[name].any()}

    def _levels(self, table: Any, known: bool) -> Array:
        """(rows, groups) A known subject who stays in one level needs no column to say which."""
        data, rows = self._data, self.rows
        levels = np.full((len(rows), len(data.random.groups)), NEW)
        for place, group in enumerate(data.random.groups):
            keys = [
                key for key in (*group.keys, data.specification.subject) if has_column(table, key)
            ]
            if not keys:
                continue
            given = select_columns(table, keys).iloc[rows.positions]
            levels[:, place], fitted = group.levels_in(given), data.regression.levels[:, place]
            if known and data.specification.subject in given:
                starts = np.flatnonzero(data.panel.is_first)
                low, high = (f.reduceat(fitted, starts) for f in (np.minimum, np.maximum))
                subject = data.fitted.groups(given[data.specification.subject])
                own = np.r_[np.where(low == high, low, NEW), NEW][np.minimum(subject, len(low))]
                is_unsaid = given.reindex(columns=list(group.keys)).isna().any(axis=1).to_numpy()
                levels[is_unsaid, place] = own[is_unsaid]
        return levels

    def _read(self, table: Any, known: bool, with_trials: bool) -> tuple[NewRows, pd.Index]:
        data, specification = self._data, self._data.specification
        table = with_absent_records(table, specification.errors)
        formulas = [] if self.are_true else data.error_columns.covariate_formulas
        formulas += [] if data.offset_terms is None else [data.offset_terms]
        uncertain, columns = (
            [*data.covariate_names, *data.histories.names],
            [*data.design.terms.columns, *data.random.columns],
        )
        complete = [name for name in columns if name not in uncertain]
        complete += [name for terms in formulas for name in terms.columns]
        complete += [] if data.serial is None else data.serial.columns
        complete += [specification.trials] if with_trials and specification.trials else []
        truths = [name for name in uncertain if self.are_true and name in columns]
        gaps = [] if self.are_true else reading_columns(specification.errors, data.error_columns)
        has_latent = bool(data.covariate_names or data.association) or data.has_normal_effects
        complete = [name for name in dict.fromkeys(complete) if name not in truths]
        if histories_in(data.formulas):
            table = with_new_histories(data, table, [*complete, *truths])
        if self.reads_other_rows:
            given, table = table, as_context(data, table, complete)
            closed = given.filter(items=complete).isna() & table.filter(items=complete).notna()
            # A known subject's fitted visits join the given ones. Any other's must be given.
            is_new = data.fitted.groups(given[specification.subject]) >= data.panel.n_subjects
            lacks = reads_absent_visits(data, given, data.histories.terms).to_numpy()
            lacks = lacks & (is_new | (not known))[:, None]
            self._gaps = closed.assign(**dict(zip(data.histories.names, lacks.T, strict=True)))
        is_timed = any(m.drift for m in data.continuous) or bool(histories_in(data.formulas))
        is_timed |= data.serial is not None
        is_timed |= data.family.kind == "thinned" and data.has_repeats
        rows, index = data.fitted.read(
            table,
            complete,
            [name for name in gaps if name not in complete],
            uncoded=truths,
            known=known and has_latent,
            is_sequential=self.is_sequential or self.reads_other_rows,
            is_timed=is_timed,
        )
        if self.reads_other_rows and specification.time is None:  # a new subject's come in order
            in_order = pd.Series(rows.group).groupby(rows.group).cumcount().to_numpy(dtype=float)
            rows = replace(rows, time=np.where(rows.seen_as == NEW, in_order, rows.time))
        return rows, index

    def _categorical(self, timeline: Timeline, fitted: Readings, codes: Array) -> Readings:
        if self.are_true or fitted.is_differential:
            return _readings_along(timeline, fitted, np.full(len(codes), MISSING))
        design = fitted.rate_design.for_new(self.rows.frame)
        if not fitted.per_subject:  # as in `without_records_at_blanks`
            terms = self._data.error_columns.exposure[fitted.name]
            codes = np.where(has_blank(terms, self._blanks, len(codes)), MISSING, codes)
        return _readings_along(timeline, fitted, self._new_readings(fitted, codes), design)

    def _new_readings(self, readings: Readings, codes: Array) -> Array:
        """Without copies of a subject's one reading, which the fit has already."""
        rows, panel = self.rows, self._data.panel
        as_given = encode(panel.frame[readings.name], readings.levels, readings.name)

        as_numbers = (np.where(x == MISSING, np.nan, x) for x in (codes, as_given))
        require_as_fitted(rows, readings.name, *as_numbers)
        is_read_once = np.bincount(panel.subject, readings.reading != MISSING).max() <= 1
        if not (readings.per_subject and is_read_once):
            return codes
        first = spread_over_subject(panel, readings.reading)[panel.is_first][rows.subject]
        return np.where((rows.subject != NEW) & (codes == first), MISSING, codes)

    def _transitions(
        self, timeline: Timeline, design: TransitionDesign, panel: Panel
    ) -> TransitionDesign:
        data, rows, designs = self._data, self.rows, []
        first = np.searchsorted(data.panel.subject, rows.subject)
        added = timeline.origin >= data.panel.n_rows
        is_known = rows.subject[timeline.chosen[0]] != NEW
        parts = zip(design.exposure, design.fitted, data.categorical, strict=True)
        for exposure, fitted, readings in parts:
            # Its subject's first row serves where a row's own terms play no part: if the truth is
            # given, or is constant within a known subject.
            values = timeline.gather(fitted, fitted[first])
            if added.any() and not (self.are_true or (readings.per_subject and is_known)):
                values[added] = exposure.for_new(panel.frame[added])
                of_rows = timeline.origin[added] - len(fitted)
                if readings.per_subject or self._blanks:
                    terms = {readings.name: exposure.terms}
                    own = exposure_terms(terms, data.panel, rows, self._blanks)[readings.name]
                    values[added] = own.design.values[of_rows]
                if readings.per_subject:
                    values[added] = data.panel.expected_at_entry(exposure.values, values[added])[0]
            designs.append(values)
        return design.at(panel, designs)


def on_timeline(
    data: Prepared, timeline: Timeline, rows: NewRows, added: Sequence[Measurements], levels: Array
) -> Prepared:
    """Only the fitted rows have responses there. ``added`` has the new rows' continuous records,
    and ``levels`` their groups. Their categories are unread."""
    outcome, panel = data.outcome, timeline.panel(data.panel, rows, data.specification.time)
    used = timeline.gather(outcome.used, np.zeros(len(rows), dtype=bool))
    among_used = (np.cumsum(outcome.used) - 1)[timeline.origin[used]]
    readings, unread = outcome.readings, np.full(len(rows), MISSING)
    outcome = replace(
        outcome,
        panel=panel,
        used=used,
        values=outcome.values[among_used],
        trials=outcome.trials[among_used],
        readings=readings and _readings_along(timeline, readings, unread),
    )
    kept = data.regression.take(timeline.origin[used])
    pairs = zip(data.continuous, added, strict=True)
    is_read = np.reshape([~np.isnan(m.unbiased).all(axis=1) for m in added], (-1, len(rows))).T
    histories = TrueHistories.of(
        data.histories.terms,
        [m.name for m in data.continuous],
        panel.subject,
        timeline.gather(data.histories.recorded, is_read),
        is_fitted=timeline.origin < data.panel.n_rows,
    )
    if (chain := data.transitions) is not None:
        designs = [timeline.gather(x, np.zeros((len(rows), x.shape[1]))) for x in chain.fitted]
        chain = chain.at(panel, designs)
    return replace(
        data,
        outcome=outcome,
        categorical=tuple(_readings_along(timeline, c, unread) for c in data.categorical),
        transitions=chain,
        regression=kept.spread(outcome, timeline.gather(data.regression.levels, levels)),
        continuous=tuple(along(timeline, fitted, new) for fitted, new in pairs),
        histories=histories,
        units=Units.independent(panel.n_subjects),
        serial=data.serial and data.serial.at(panel.frame, panel.time, panel.subject),
    )


def _readings_along(
    timeline: Timeline, fitted: Readings, codes: Array, design: Array | None = None
) -> Readings:
    """The new rows have these readings and this design of their rates, and no validated truth."""
    rates = fitted.rate_design
    design = np.tile(rates.values[0], (len(codes), 1)) if design is None else design
    return replace(
        fitted,
        reading=np.where(timeline.is_stand_in, MISSING, timeline.gather(fitted.reading, codes)),
        truth=timeline.gather(fitted.truth, np.full(len(codes), MISSING)),
        rate_design=replace(rates, values=timeline.gather(rates.values, design)),
    )
