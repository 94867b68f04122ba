"""All the error-prone covariates of one model."""

from __future__ import annotations

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np
import pandas as pd

from bayes_me.backend.runtime import pm
from bayes_me.data.columns.categories import MISSING
from bayes_me.data.columns.clock import Spacing
from bayes_me.data.formulas.history import TrueHistories
from bayes_me.data.panel.arrangement import Arrangement
from bayes_me.data.panel.rows import Panel
from bayes_me.parameters import COEFFICIENT_SD
from bayes_me.parts.covariates.columns import ErrorColumns
from bayes_me.parts.covariates.continuous.base import ContinuousCovariate
from bayes_me.parts.covariates.exposure import exposure_terms
from bayes_me.parts.covariates.misclassified.controls import Controls
from bayes_me.parts.covariates.misclassified.law import HiddenCategories
from bayes_me.parts.covariates.misclassified.states import (
    at_codes,
    filled_codes,
    known_codes,
    state_of,
)
from bayes_me.parts.covariates.misclassified.transitions import TransitionDesign
from bayes_me.parts.misclassification.rates import misclassification
from bayes_me.parts.misclassification.readings import Readings
from bayes_me.parts.on_demand import variables
from bayes_me.parts.parameters.declarations import Declarations
from bayes_me.parts.parameters.values import Values
from bayes_me.types import Array


@dataclass(frozen=True)
class Covariates:
    """The error-prone covariates on the rows of a ``panel``.

    Attributes
    ----------
    continuous, categorical
        The covariates. Categorical ones that are constant within a subject come first.
    histories
        The history terms of the continuous ones.
    record_variances
        Roughly the fitted variance of each continuous one's readings, and then of each one's truth.
    transitions
        The design of the true categories' law, if there are any.
    controls
        The further terms of a model that mixes over the categories row by row. Its likelihood is
        then a pseudo-likelihood.
    """

    panel: Panel
    continuous: tuple[ContinuousCovariate, ...]
    categorical: tuple[Readings, ...]
    histories: TrueHistories
    record_variances: Array
    transitions: TransitionDesign | None = None
    controls: Controls | None = None

    @classmethod
    def none(cls, panel: Panel) -> Covariates:
        """The covariates of a model without errors."""
        histories = TrueHistories((), (), (), np.empty((panel.n_rows, 0), dtype=bool))
        return cls(panel, (), (), histories, np.empty(0))

    @classmethod
    def of(
        cls,
        panel: Panel,
        continuous: Sequence[ContinuousCovariate],
        categorical: tuple[Readings, ...],
        histories: TrueHistories,
    ) -> Covariates:
        """The fitted covariates, as yet without the true categories' law."""
        variances = [[np.nanvar(m.best) * m.slope**power for m in continuous] for power in (2, 0)]
        return cls(panel, tuple(continuous), categorical, histories, np.ravel(variances))

    def with_transitions(self, columns: ErrorColumns) -> Covariates:
        """The covariates with the design of any true categories' Markov chain."""
        if not self.categorical:
            return self
        found = exposure_terms(
            {c.name: columns.exposure[c.name] for c in self.categorical}, self.panel
        )
        exposure, names = (
            [each.design for each in found.values()],
            [m.name for m in self.continuous],
        )
        on_truth = [columns.on_truth[c.name] for c in self.categorical]
        chain = TransitionDesign(self.panel, self.categorical, exposure, names, on_truth)
        return replace(self, transitions=chain)

    @property
    def names(self) -> list[str]:
        return [m.name for m in self.continuous] + [c.name for c in self.categorical]

    @property
    def best(self) -> Array:
        """The best record of each continuous covariate or NaN, with shape (rows, covariates)."""
        return self._side_by_side([m.best for m in self.continuous])

    @property
    def recorded_states(self) -> Array:
        """A first guess of each row's true categories, as a state, with shape (rows,)."""
        codes = [filled_codes(self.panel, readings) for readings in self.categorical]
        return state_of(self.categorical, codes, self.panel.n_rows)

    def recorded_variables(self, centre: Array) -> Array:
        """A first guess of the true values and their history terms, with shape (rows, variables).

        A subject without any record gets the ``centre``.
        """
        best = self._side_by_side([m.by_subject for m in self.continuous])
        return self.histories.variables(np.where(np.isnan(best), centre[: best.shape[1]], best))

    def recorded_frame(self) -> pd.DataFrame:
        """The panel's columns, with each covariate at its best record."""
        codes = [filled_codes(self.panel, c) for c in self.categorical]
        return self._frame_at([m.filled for m in self.continuous], codes)

    def frame_as_read(self) -> pd.DataFrame:
        """The panel's columns, with each covariate as a naive analysis has it.

        Validated values are left aside, since which rows have one may depend on the responses. A
        gap has the mean reading, or the first category.
        """
        naive = [np.nan_to_num(m.naive, nan=float(np.nanmean(m.naive))) for m in self.continuous]
        as_read = (replace(c, truth=np.full_like(c.truth, MISSING)) for c in self.categorical)
        return self._frame_at(naive, [np.maximum(known_codes(self.panel, c), 0) for c in as_read])

    def _frame_at(self, values: Sequence[Array], codes: Sequence[Array]) -> pd.DataFrame:
        columns = self.histories.variables(self._side_by_side(values))
        names = [*(m.name for m in self.continuous), *self.histories.names]
        frame = self.panel.frame.assign(**dict(zip(names, columns.T, strict=True)))
        return at_codes(frame, self.categorical, codes)

    @property
    def has_changing_categories(self) -> bool:
        """Whether some covariate may be misread, and may truly change between visits."""
        is_changing = (c.errors_possible.any() and not c.per_subject for c in self.categorical)
        return any(is_changing) and not self.panel.is_first.all()

    @property
    def survivals(self) -> dict[str, Spacing]:
        """The correlation of each truth that drifts, by name, with the gaps that it refers to."""
        drifts = {m.name: m.exposure.drift for m in self.continuous}
        return {f"exposure_rho[{name}]": x.spacing for name, x in drifts.items() if x}

    def without_readings_of(self, names: Collection[str]) -> Covariates:
        """The covariates as if the named ones had never been read."""
        continuous = (
            replace(m, readings=m.readings + np.nan) if m.name in names else m
            for m in self.continuous
        )
        categorical = (
            replace(c, reading=np.full_like(c.reading, MISSING)) if c.name in names else c
            for c in self.categorical
        )
        return replace(self, continuous=tuple(continuous), categorical=tuple(categorical))

    def without_records_on(self, rows: Array) -> Covariates:
        """The covariates as if the marked rows had neither readings nor validated values."""
        continuous = (
            replace(
                m,
                readings=np.where(rows[:, None], np.nan, m.readings),
                truth=np.where(rows, np.nan, m.truth),
            )
            for m in self.continuous
        )
        categorical = (
            replace(
                c,
                reading=np.where(rows, MISSING, c.reading),
                truth=np.where(rows, MISSING, c.truth),
            )
            for c in self.categorical
        )
        return replace(self, continuous=tuple(continuous), categorical=tuple(categorical))

    def arranged(self, rows: Arrangement, added: AddedCovariates | None = None) -> Covariates:
        """The covariates on rows in another arrangement. Without ``added``, no row is new."""
        panel, n_fitted = rows.panel, self.panel.n_rows
        if not self.names:
            return Covariates.none(panel)
        added = added or AddedCovariates([m.unread(1) for m in self.continuous], 1)
        is_read = [~np.isnan(m.unbiased).all(axis=1) for m in added.continuous]
        recorded = np.reshape(is_read, (-1, added.n_rows)).T
        histories = TrueHistories.of(
            self.histories.terms,
            [m.name for m in self.continuous],
            panel.subject,
            np.concatenate([self.histories.recorded, recorded])[rows.origin],
            is_fitted=rows.origin < n_fitted,
        )
        if (chain := self.transitions) is not None:
            chain = chain.at(panel, added.exposure or [x[rows.origin] for x in chain.fitted])
        pairs = zip(self.continuous, added.continuous, strict=True)
        return replace(
            self,
            panel=panel,
            continuous=tuple(fitted.arranged(rows, new) for fitted, new in pairs),
            categorical=tuple(
                c.arranged(rows, added.categorical.get(c.name)) for c in self.categorical
            ),
            histories=histories,
            transitions=chain,
        )

    def declare_categories(self, unit: float, declare: Declarations) -> None:
        """Declare the parameters of the true categories' law, and of any controls.

        ``unit`` is the size of a typical effect on the response's predictor.
        """
        if self.transitions is not None:
            block = self.transitions.block
            normal = partial(pm.Normal.dist, 0, COEFFICIENT_SD)
            declare.values.put(block.names, declare.plain(block.variable, block.names, normal))
            declare.nuisance.append(block)
        if self.controls is not None:
            block, units = self.controls.block, unit / self.controls.scale
            dim = variables.declare_dim(block.dim, block.labels or ())
            standard = pm.Normal(f"standardised_{block.variable}", 0, COEFFICIENT_SD, dims=dim)
            declare.values.put(
                block.names, pm.Deterministic(block.variable, units * standard, dims=dim)
            )
            declare.note_normal(block.names, units * standard, standard, np.diag(1 / units))
            declare.nuisance.append(block)

    def hidden_categories(self, values: Values) -> HiddenCategories:
        """The graphs of the true categories and their records, at these values."""
        if self.transitions is None:
            return HiddenCategories()
        errors = tuple(misclassification(readings, values) for readings in self.categorical)
        coefficients = values.take(self.transitions.block.names)
        of_controls = None if self.controls is None else values.take(self.controls.block.names)
        return HiddenCategories(errors, self.transitions, coefficients, self.controls, of_controls)

    def _side_by_side(self, columns: Sequence[Array]) -> Array:
        return np.reshape(columns, (-1, self.panel.n_rows)).T


@dataclass(frozen=True)
class AddedCovariates:
    """What rows to predict bring to an arrangement.

    Attributes
    ----------
    continuous, categorical
        Their records. A categorical covariate that has no entry, or None, is unread.
    exposure
        The design of each true category's model, on all rows of the arrangement.
    """

    continuous: Sequence[ContinuousCovariate]
    n_rows: int
    categorical: Mapping[str, Readings | None] = field(default_factory=dict)
    exposure: Sequence[Array] = ()
