"""The probabilities of the true response's categories."""

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import pytensor.tensor as pt

from bayes_me._types import Array
from bayes_me.exceptions import SpecificationError
from bayes_me.layers.ordinal import category_probabilities
from bayes_me.layers.ordinal_kernels import emission_kernel
from bayes_me.models.ordinal.data import OrdinalData, design_by_state, state_of
from bayes_me.models.ordinal.exposure import ExposureModel
from bayes_me.models.ordinal.hidden import Hidden, Rows, marginal_logits
from bayes_me.models.ordinal.readings import spread_over_subject
from bayes_me.models.values import Values
from bayes_me.panel.categories import MISSING, encode
from bayes_me.panel.new_rows import NEW, NewRows, require_as_fitted, with_fitted_levels
from bayes_me.panel.readings import Readings
from bayes_me.panel.timeline import Timeline, timelines, warn_if_unplaced
from bayes_me.results.derived import CORE_COLUMNS, Derived
from bayes_me.results.parameters import Approximated
from bayes_me.results.postfit import Request, warn_of_own_responses

if TYPE_CHECKING:
    from bayes_me.models.ordinal.postfit import OrdinalPostFit

#: The rows of a known subject get this many draws of its latent values, over all points.
_LATENT_DRAWS = 4


class Prediction:
    """One call of ``predict``."""

    def __init__(self, fit: "OrdinalPostFit", table: Any, request: Request) -> None:
        if request.interval == "response":
            raise SpecificationError(
                "The probabilities of the categories are already the law of a new response. Leave "
                "interval= out."
            )
        self._fit, self._request, data = fit, request, fit.model._data
        self._data: OrdinalData = data
        self._is_true = request.covariates == "true" or not data.covariates
        rows, self._index = self._read(data.source if table is None else table)
        exact = data.recorded.terms.free_of([c.name for c in data.covariates])
        self._rows = with_fitted_levels(rows, exact, data.panel.frame[data.has_response])
        frame = self._rows.frame
        self._codes = [encode(frame[c.name], c.levels, c.name) for c in data.covariates]
        data.recorded.terms.require_rowwise()
        self._design = design_by_state(data.recorded, frame, data.covariates)
        self._fitted = Rows.fitted(data)

    def table(self) -> pd.DataFrame:
        data, rows = self._data, self._rows
        values = np.full((len(self._index), len(CORE_COLUMNS), data.n_cuts + 1), np.nan)
        if self._is_sequential:
            warn_if_unplaced(data.panel, rows, self._fit.model.time is not None)
        seen = rows.visit[rows.visit != NEW]
        seen = seen[data.has_response[seen]]
        if not self._is_true:
            unknown = [c.name for c in data.covariates if (c.truth[seen] == MISSING).any()]
            warn_of_own_responses(unknown)
        for timeline in timelines(data.panel, rows, stand_ins=self._is_sequential):
            is_new = rows.subject[timeline.chosen[0]] == NEW
            found = self._averaged(timeline) if is_new else self._known(timeline)
            by_row = found.reshape(len(timeline.chosen), -1, len(CORE_COLUMNS))
            values[rows.positions[timeline.chosen]] = by_row.swapaxes(1, 2)
        columns = pd.MultiIndex.from_product([CORE_COLUMNS, data.response.levels])
        return pd.DataFrame(values.reshape(len(values), -1), self._index, columns)

    @property
    def _is_sequential(self) -> bool:
        return not (self._is_true or all(c.per_subject for c in self._data.covariates))

    def _read(self, table: Any) -> tuple[NewRows, pd.Index]:
        data, model = self._data, self._fit.model
        names = [c.name for c in data.covariates]
        complete = [name for name in data.recorded.terms.columns if name not in names]
        if not self._is_true:
            designs = [*data.exposure, *(c.rate_design for c in data.covariates)]
            complete += [name for design in designs for name in design.terms.columns]
        has_latent = bool(names or model._association.names)
        return model._fitted.read(
            table,
            list(dict.fromkeys(complete)),
            [] if self._is_true else names,
            uncoded=names if self._is_true else [],
            known=self._request.subjects == "known" and has_latent,
            is_sequential=self._is_sequential,
            is_timed=self._is_sequential,
        )

    def _averaged(self, timeline: Timeline) -> Array:
        parameters = self._fit.parameters if self._is_true else self._fit.complete
        values, design = Values(parameters.names), self._design[timeline.chosen]
        probabilities = category_probabilities(marginal_logits(self._data, design, values))
        if self._is_true:
            mean = probabilities[np.arange(len(design)), self._states(timeline)]
        else:
            states = Hidden(self._data, self._laid_out(timeline), values, 3).states()
            mean = pt.sum(states[timeline.target][:, :, None] * probabilities, axis=1)
        function, size = values.function([mean.ravel()]), len(design) * (self._data.n_cuts + 1)
        derived = Derived(
            pd.RangeIndex(size),
            lambda x: function(x)[0],
            ["probability"] * size,
            self._request.draws,
        )
        return parameters.derive(derived, self._request.level).to_numpy()

    def _known(self, timeline: Timeline) -> Array:
        fit, request, data = self._fit, self._request, self._data
        fit.warn_if_undetermined("predictions for known subjects have no interval")
        values = Values(fit.complete.names)
        hidden = Hidden(data, self._laid_out(timeline), values, fit.n_nodes)
        design, joint = self._design[timeline.chosen], hidden.states_and_nodes()[timeline.target]
        if self._is_true:
            design = design[np.arange(len(design)), self._states(timeline)][:, None]
            joint = joint.sum(axis=1, keepdims=True)
        logits = marginal_logits(data, design, values) / hidden.attenuation
        anything = pt.ones((len(design), data.n_cuts + 1))
        mean = pt.grad(
            None, anything, known_grads={emission_kernel(logits, hidden.nodes, anything): joint}
        )

        # Evenly spread draws of each row's state and node, from their joint law.
        marks, cumulative = pt.dvector(), joint.reshape((len(design), -1)).cumsum(axis=1)
        drawn = pt.sum(cumulative[:, None, :-1] < marks[:, None], axis=2)
        state, node = drawn // len(hidden.weights), drawn % len(hidden.weights)
        conditional = (
            logits[np.arange(len(design))[:, None], state] + hidden.nodes[node][:, :, None]
        )
        function = values.function([mean, category_probabilities(conditional)], marks)
        points = fit.complete.sample(request.draws, request.seed)
        offsets = np.random.default_rng(request.seed).random((len(points), 1))
        spread = (np.arange(_LATENT_DRAWS) + offsets) / _LATENT_DRAWS
        means, draws = zip(*map(function, points, spread), strict=True)
        estimate = np.mean(means, axis=0)
        if isinstance(fit.complete, Approximated):
            estimate = function(fit.complete.centre, spread[0])[0]
        flat = np.swapaxes(draws, 1, 2).reshape(-1, estimate.size)
        return fit.table(estimate.ravel(), flat, request.level)

    def _states(self, timeline: Timeline) -> Array:
        return state_of(self._data.covariates, self._codes, len(self._rows))[timeline.chosen]

    def _laid_out(self, timeline: Timeline) -> Rows:
        """On the timeline, only the fitted rows have responses."""
        data, rows, fitted = self._data, self._rows, self._fitted
        records = np.full((len(rows), *fitted.records.shape[1:]), MISSING)
        rate_designs = [np.tile(design[0], (len(rows), 1)) for design in fitted.rate_designs]
        for v, readings in enumerate(() if self._is_true else data.covariates, 1):
            records[:, v, 0] = self._new_readings(readings, self._codes[v - 1])
            rate_designs[v] = readings.rate_design.for_new(rows.frame)
        records = timeline.gather(fitted.records, records)
        records[timeline.is_stand_in] = MISSING
        return Rows(
            timeline.sequence,
            timeline.gather(fitted.design, self._design),
            records,
            tuple(map(timeline.gather, fitted.rate_designs, rate_designs)),
            self._exposure(timeline),
        )

    def _new_readings(self, readings: Readings, codes: Array) -> Array:
        rows, panel = self._rows, self._data.panel
        as_given = encode(panel.frame[readings.name], readings.levels, readings.name)
        numbers = (np.where(x == MISSING, np.nan, x) for x in (codes, as_given))
        require_as_fitted(rows, readings.name, *numbers)
        is_read_once = np.bincount(panel.subject, readings.reading != MISSING).max() <= 1
        if not (readings.per_subject and is_read_once):
            return codes
        first = spread_over_subject(panel, readings.reading)[
            np.searchsorted(panel.subject, rows.subject)
        ]
        return np.where((rows.subject != NEW) & (codes == first), MISSING, codes)

    def _exposure(self, timeline: Timeline) -> Array:
        data, rows = self._data, self._rows
        if not data.covariates:
            return np.empty((len(timeline.time), 0))
        model, panel = ExposureModel(data), timeline.panel(data.panel, rows, self._fit.model.time)
        first, designs = np.searchsorted(data.panel.subject, rows.subject), []
        for design, fitted, readings in zip(
            data.exposure, model.designs, data.covariates, strict=True
        ):
            # Where the true value is given, the row's state plays no part.
            values = timeline.gather(fitted, fitted[first])
            is_own = not (readings.per_subject and rows.subject[timeline.chosen[0]] != NEW)
            if not self._is_true and is_own and (added := timeline.origin >= len(fitted)).any():
                values[added] = design.for_new(panel.frame[added])
                if readings.per_subject:
                    own = design.for_new(rows.frame)[timeline.origin[added] - len(fitted)]
                    values[added] = data.panel.expected_means(design.values, own)[0]
            designs.append(values)
        return model.columns(panel, designs)
