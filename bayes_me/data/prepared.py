"""The checked arrays of a model, which every method shares."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from bayes_me.data.categorical import (
    Readings,
    filled_codes,
    known_codes,
    spread_over_subject,
    state_of,
)
from bayes_me.data.categories import MISSING, decode
from bayes_me.data.clock import Spacing
from bayes_me.data.controls import Controls
from bayes_me.data.dependence import AssociationDesign
from bayes_me.data.design import Design, Scaling, build_design, require_full_rank
from bayes_me.data.error_columns import ErrorColumns
from bayes_me.data.frame import plain_column
from bayes_me.data.grouping import Grouping, RandomDesign
from bayes_me.data.history import TrueHistories
from bayes_me.data.measurements import Measurements
from bayes_me.data.new_rows import NEW, Fitted
from bayes_me.data.origins import as_dates_if_so
from bayes_me.data.outcome import Outcome
from bayes_me.data.panel import Panel, dropped_rows
from bayes_me.data.regression import Regression, designs_by_state, random_designs
from bayes_me.data.serial import SerialDesign
from bayes_me.data.transitions import TransitionDesign
from bayes_me.data.units import Units
from bayes_me.exceptions import DataError
from bayes_me.specification.covariances import Covariance
from bayes_me.specification.families import Family
from bayes_me.specification.formula import Terms
from bayes_me.specification.labels import plain_label
from bayes_me.specification.model import Specification
from bayes_me.types import Array


@dataclass(frozen=True)
class Prepared:
    """What `prepare` returns. Prediction lays out the same for other rows.

    Attributes
    ----------
    source
        A private copy of the user's columns.
    design
        On the fitted rows with a response, at the best record of each error-prone covariate.
    continuous, categorical
        The error-prone covariates. Categorical ones that are constant within a subject come first.
    histories
        The history terms of the continuous ones.
    covariance
        The stated one, less what the data have no repeats for.
    random, serial, association, transitions
        The designs of the random terms, with any default intercept, of the serial effects, of an
        `Association` that has terms, and of the true categories.
    units
        The fitted subjects' weights and clusters.
    has_repeats, spacing
        Whether any fitted subject has two responses, and the times between two.
    predictor_unit
        A link makes the predictor free of units. Without one, it has those of the residuals.
    record_variances
        Roughly, those of each continuous covariate's readings, and then of each one's true values.
    error_columns, offset_terms, formulas
        What the errors read, what any offset does, and all of the model's formulas.
    notes
        Warnings about the data. Every fit keeps them.
    controls
        Only on the data that `rowwise.as_sampled` returns.
    """

    specification: Specification
    source: pd.DataFrame
    outcome: Outcome
    design: Design
    regression: Regression
    continuous: tuple[Measurements, ...]
    histories: TrueHistories
    categorical: tuple[Readings, ...]
    covariance: Covariance
    random: RandomDesign
    serial: SerialDesign | None
    association: AssociationDesign | None
    transitions: TransitionDesign | None
    units: Units
    has_repeats: bool
    spacing: Spacing
    predictor_unit: float
    record_variances: Array
    error_columns: ErrorColumns
    offset_terms: Terms | None
    formulas: tuple[Terms, ...]
    notes: tuple[Warning, ...]
    controls: Controls | None = None

    @property
    def panel(self) -> Panel:
        return self.outcome.panel

    @property
    def family(self) -> Family:
        return self.specification.family

    @property
    def fitted(self) -> Fitted:
        return Fitted(self.source, self.panel, self.specification.subject, self.specification.time)

    @property
    def terms(self) -> tuple[str, ...]:
        """The names of the coefficients. Thresholds take the place of an intercept."""
        return self.design.names[bool(self.outcome.levels) :]

    @property
    def scaling(self) -> Scaling:
        """Of the coefficients' columns."""
        return Scaling.of(self.design.values[:, bool(self.outcome.levels) :])

    @property
    def best(self) -> Array:
        """(rows, continuous covariates) The best record of each, or NaN."""
        return np.reshape([m.best for m in self.continuous], (-1, self.panel.n_rows)).T

    @property
    def recorded_variables(self) -> Array:
        """(rows, variables) A first guess of the true ones, with no gaps."""
        centre = self.regression.polynomial.centre
        best = np.reshape([m.by_subject for m in self.continuous], (-1, self.panel.n_rows)).T
        return self.histories.variables(np.where(np.isnan(best), centre[: best.shape[1]], best))

    @property
    def recorded_states(self) -> Array:
        """(rows,) The same of the true categories."""
        codes = [filled_codes(self.panel, readings) for readings in self.categorical]
        return state_of(self.categorical, codes, self.panel.n_rows)

    @property
    def covariate_names(self) -> list[str]:
        """Of the error-prone ones."""
        return [m.name for m in self.continuous] + [c.name for c in self.categorical]

    @property
    def categorical_columns(self) -> tuple[Readings, ...]:
        """An ordinal or misread response, and then the misclassified covariates."""
        response = self.outcome.readings
        return self.categorical if response is None else (response, *self.categorical)

    @property
    def has_changing_categories(self) -> bool:
        """Whether some covariate may be misread, and may truly change between visits."""
        is_changing = (c.errors_possible.any() and not c.per_subject for c in self.categorical)
        return any(is_changing) and not self.panel.is_first.all()

    @property
    def is_rowwise(self) -> bool:
        """A differential reading tells of its row's response, so no other row may be given it."""
        is_asked = self.specification.likelihood == "rowwise" and self.has_changing_categories
        return is_asked and not any(readings.is_differential for readings in self.categorical)

    @property
    def is_summed(self) -> bool:
        """Whether all that is latent is summed out, as categories and nodes. Otherwise there may
        be normal latent values, and any categories are summed out given those."""
        return bool(self.outcome.levels) and not self.continuous

    @property
    def has_normal_effects(self) -> bool:
        """Whether a subject has any of its own."""
        return self.random.of_subject is not None or self.serial is not None

    @property
    def with_stated_sizes(self) -> list[Measurements]:
        """The continuous covariates, with a fixed ``error_var`` as their stated variance."""
        fixed = self.specification.fixed
        return [
            replace(m, variance=fixed.get(f"error_var[{m.name}]", m.variance))
            for m in self.continuous
        ]

    def level_of_rows(self, grouping: Grouping) -> Array:
        """(rows,) Each one's position among the grouping's labels."""
        names = [group.name for group in self.random.groups]
        if grouping.name not in names:
            return self.panel.subject
        return self.regression.levels[:, names.index(grouping.name)]

    def regression_for(self, frame: pd.DataFrame, offset: Array | None = None) -> Regression:
        """For other rows at new levels of any groups, and by default with their own offset."""
        for design in (self.design, *self.random.designs):
            design.terms.require_rowwise()
        if offset is None and self.offset_terms is not None:
            design = build_design(self.offset_terms, self.panel.frame[self.outcome.used])
            offset = design.for_new(frame)[:, 0]
        polynomial = self.regression.polynomial
        designs = designs_by_state(self.design, polynomial, frame, self.categorical)
        offset = np.zeros(len(frame)) if offset is None else offset
        random = random_designs(self.random, polynomial, frame)
        levels = np.full((len(frame), len(self.random.groups)), NEW)
        return Regression(
            polynomial, designs[..., bool(self.outcome.levels) :], random, levels, offset
        )

    def rows_with_readings(self, method: str, others: str) -> tuple[Array, list[Warning]]:
        """Estimating equations cannot integrate a missing reading out, so its row is left out."""
        rows, warnings = self.outcome.used, list[Warning]()
        names = self.regression.polynomial.names
        unread = zip(names, np.isnan(self.histories.variables(self.best)).T, strict=True)
        gaps = {name: gap for name, gap in unread if name in self.design.terms.columns}
        gaps |= {c.name: known_codes(self.panel, c) == MISSING for c in self.categorical}
        for name, gap in gaps.items():
            if (lost := rows & gap).any():
                reason = f"{name!r} is missing, which {method} cannot use, though {others} can"
                warnings.append(dropped_rows(self.panel.frame, lost, reason))
                rows = rows & ~lost
        if not rows.any():
            others = others.replace("and", "or")
            raise DataError(
                f"No row has a response and every reading, as {method} needs. Fit by {others}."
            )
        if warnings:
            where = "Without the rows that lack a reading, the formula"
            require_full_rank(self.design.values[rows[self.outcome.used]], self.design.names, where)
        return rows, warnings

    def readings_as_truth(self) -> pd.DataFrame:
        """The user's columns for a model without errors. Categories stay categories.

        A row that the panel dropped keeps its own readings. It may be of use without errors.
        """
        frame, panel = self.source.copy(), self.panel
        for m in self.continuous:
            given = self.source[self.error_columns.readings[m.name]].astype(object)
            values = given.apply(pd.to_numeric, errors="coerce").mean(axis=1).to_numpy(float, True)
            values[panel.positions[~panel.is_placeholder]] = m.naive[~panel.is_placeholder]
            frame[m.name] = as_dates_if_so(values, self.source, m.name)
        for c in self.categorical:
            fills = c.per_subject & (c.reading == MISSING)
            codes = _codes_of(frame[c.name], c)
            of_subject = spread_over_subject(panel, c.reading)
            codes[panel.positions] = np.where(fills, of_subject, c.reading)
            frame[c.name] = decode(codes, c.levels)
        # The naive model must have the same event.
        error, own = self.specification.errors.get(self.outcome.name), self.outcome.readings
        if own is not None and error is not None and error.positive is not None:
            frame[own.name] = decode(_codes_of(frame[own.name], own), own.levels)
        return frame


def _codes_of(column: pd.Series, readings: Readings) -> Array:
    """The codes of one of the user's columns. A label that no fitted row has counts as missing."""
    labels = plain_column(column).astype(object).map(plain_label)
    return pd.Index(readings.levels, dtype=object).get_indexer(labels)
