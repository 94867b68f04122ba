"""Predictions of the models with a linear predictor."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import pytensor.tensor as pt

from bayes_me._types import Array, Tensor
from bayes_me.exceptions import SpecificationWarning, emit
from bayes_me.layers.families import INVERSE_LINKS
from bayes_me.marginal.draws import common_normals
from bayes_me.models.errors.new_readings import along, read_new, reading_columns, unread
from bayes_me.models.mixed.averaging import Spread, average_mean, unconditional
from bayes_me.models.mixed.conditional import KEPT
from bayes_me.models.mixed.data import MixedData, Regression
from bayes_me.models.mixed.outcome import MEAN_KINDS, Outcome, draw_responses
from bayes_me.models.mixed.stack import Stack, regression_at
from bayes_me.models.values import Values
from bayes_me.panel.frame import counts, numbers
from bayes_me.panel.measurements import Measurements
from bayes_me.panel.new_rows import NEW, NewRows, with_fitted_levels
from bayes_me.panel.timeline import Timeline, timelines, warn_if_unplaced
from bayes_me.results.derived import CORE_COLUMNS, Derived
from bayes_me.results.postfit import Request, warn_of_own_responses

if TYPE_CHECKING:
    from bayes_me.models.mixed.model import MixedModel
    from bayes_me.models.mixed.postfit import MixedPostFit


class Prediction:
    """One call of ``predict``."""

    def __init__(self, fit: "MixedPostFit", table: Any, request: Request) -> None:
        self._fit, self._request, self._model = fit, request, fit.model
        data: MixedData = fit.model._data
        self._data, self._names = data, [m.name for m in data.covariates]
        self._is_true = request.covariates == "true"
        rows, self._index = self._read(data.source if table is None else table)
        rows = with_fitted_levels(rows, data.design.terms, data.panel.frame[data.used])
        self._rows, errors = rows, fit.model._errors
        self._added = [
            unread(m, rows)
            if self._is_true
            else read_new(m, errors[m.name], data.needs, rows, data.panel)
            for m in data.covariates
        ]
        self._regression = data.regression_for(rows.frame, with_offset=True)

    def table(self) -> pd.DataFrame:
        values = np.full((len(self._index), len(CORE_COLUMNS)), np.nan)
        rows, stand_ins = self._rows, self._model._is_sequential
        is_linear = self._model._outcome.link == "identity"
        if stand_ins and (not is_linear or self._request.interval == "response"):
            warn_if_unplaced(self._data.panel, rows, self._model.time is not None)
        self._warn_of_own_responses()
        for timeline in timelines(self._data.panel, rows, stand_ins=stand_ins):
            is_new = rows.subject[timeline.chosen[0]] == NEW
            group = _Group(self, timeline, needs_law=not (is_new and self._is_true))
            values[rows.positions[timeline.chosen]] = group.averaged() if is_new else group.known()
        return pd.DataFrame(values, self._index, CORE_COLUMNS)

    def _warn_of_own_responses(self) -> None:
        model, data, seen = self._model, self._data, self._rows.visit[self._rows.visit != NEW]
        if not len(seen := seen[data.used[seen]]):
            return
        is_exact = model._outcome.link == "identity" and "var_residual" not in model._names
        if is_exact and not self._is_true:
            emit(
                SpecificationWarning(
                    "This model's effect on each row is its whole residual, so the prediction for "
                    "a fitted row is its own response. For fitted means, pass subjects='new'."
                )
            )
            return
        uncertain = [
            m.name
            for m in data.covariates
            if not self._is_true and m.variance != 0 and np.isnan(m.known_truth[seen]).any()
        ]
        has_row_effect = model._is_sequential or (model._has_effects and not data.has_repeats)
        warn_of_own_responses(uncertain, has_row_effect)

    def _read(self, table: Any) -> tuple[NewRows, pd.Index]:
        data, model = self._data, self._model
        formulas = [*data.offset_terms, *([] if self._is_true else data.needs.formulas)]
        complete = [
            name for name in data.design.terms.columns if self._is_true or name not in self._names
        ]
        complete += [name for terms in formulas for name in terms.columns]
        complete += model._covariance_columns
        if self._request.interval == "response" and model.trials:
            complete.append(model.trials)
        gaps = [] if self._is_true else reading_columns(model._errors, data.needs)
        truths = self._names if self._is_true else []
        has_latent = bool(self._names) or model._has_effects
        return model._fitted.read(
            table,
            [name for name in dict.fromkeys(complete) if name not in truths],
            [name for name in gaps if name not in complete],
            uncoded=truths,
            known=self._request.subjects == "known" and has_latent,
            is_sequential=model._is_sequential,
            is_timed=model._is_sequential or "rho" in model._names,
        )


class _Group:
    """The rows of one timeline."""

    def __init__(self, whole: Prediction, timeline: Timeline, *, needs_law: bool) -> None:
        frame = whole._rows.frame.iloc[timeline.chosen]
        self._fit, self._request, self._target = whole._fit, whole._request, timeline.target
        self._parameters = self._fit.complete if needs_law else self._fit.parameters
        self._values = Values(self._parameters.names)
        self._outcome, model = whole._model._outcome, whole._model
        data, outcome = laid_out(model, timeline, whole._rows, whole._added)
        data = data if needs_law else replace(data, covariates=())
        self._stack: Stack = model._stack_at(self._values, data, outcome)
        self._regression: Regression = whole._regression.take(timeline.chosen)
        self._truth = None
        if whole._is_true:
            self._truth = np.reshape([numbers(frame[n]) for n in whole._names], (-1, len(frame))).T
        trials = model.trials
        self._trials = counts(frame[trials]) if trials in frame else np.ones(len(frame))

    def known(self) -> Array:
        fit, request = self._fit, self._request
        fit.warn_if_undetermined("predictions for known subjects have no interval")
        conditional = fit.conditional(self._stack, self._values, with_latent=True)
        subject = self._stack.data.panel.subject[self._target]
        outputs = self._outputs(conditional.latent)
        subjects = np.tile(subject, len(outputs))
        points = self._parameters.sample(request.draws, request.seed)
        mean, draws = fit.sample(
            conditional, pt.concatenate(outputs), subjects, points, request.seed
        )
        return fit.table(mean[: len(subject)], self._spread(draws, points), request.level)

    def averaged(self) -> Array:
        request, link, size = self._request, self._outcome.link, len(self._target)
        spread = Spread.of(self._stack, self._target)
        if self._truth is not None:
            exact = np.zeros((*self._truth.shape, self._truth.shape[1]))
            spread = replace(spread, mean=pt.as_tensor(self._truth), cov=pt.as_tensor(exact))
        mean = average_mean(link, self._regression, self._stack.coefficients, spread)
        function, kinds = self._values.function([mean]), [MEAN_KINDS[link]] * size
        derived = Derived(pd.RangeIndex(size), lambda x: function(x)[0], kinds, request.draws)
        table = self._parameters.derive(derived, request.level).to_numpy()
        if request.interval == "mean":
            return table
        self._fit.warn_if_undetermined("responses have no interval")
        owner, latent = unconditional(self._stack, noise := pt.dmatrix())
        function = self._values.function([pt.concatenate(self._outputs(latent))], noise)
        points = self._parameters.sample(request.draws, request.seed)
        sets = common_normals(owner, len(points), KEPT, request.seed)
        draws = np.hstack([function(x, normal)[0] for x, normal in zip(points, sets, strict=True)])
        return self._fit.table(table[:, 0], self._spread(draws.T, points), request.level)

    def _outputs(self, latent: Mapping[str, Tensor]) -> list[Tensor]:
        """(rows, draws) The mean, and any chance that an event of the last count survives."""
        stack, target = self._stack, self._target
        truth = stack.truth_in(latent)[target] if self._truth is None else self._truth[:, :, None]
        fixed = regression_at(self._regression, stack.coefficients, truth)
        mean = INVERSE_LINKS[self._outcome.link](fixed + stack.effects(latent)[target])
        return stack.response.carried(mean, stack.predictor(latent), target)

    def _spread(self, draws: Array, points: Array) -> Array:
        """(draws, rows) Of the mean or of the response, from draws of `_outputs`."""
        mean, *kept = np.hsplit(draws, draws.shape[1] // len(self._target))
        if self._request.interval == "mean":
            return mean
        names = self._parameters.names
        extra = points[:, np.isin(names, ["var_residual", "dispersion"])].sum(axis=1).repeat(KEPT)
        last = self._stack.response.last_counts(self._target)
        columns = []
        for row, centre in enumerate(mean.T):
            rng = np.random.default_rng([self._request.seed, 2])
            chance = kept[0][:, row] if kept else np.zeros(len(centre))
            fresh = centre - chance * last[row]
            new = draw_responses(self._outcome.family, fresh, extra, self._trials[row], rng)
            columns.append(new / max(self._trials[row], 1) + rng.binomial(last[row], chance))
        return np.transpose(columns)


def laid_out(
    model: "MixedModel", timeline: Timeline, rows: NewRows, added: Sequence[Measurements]
) -> tuple[MixedData, Outcome]:
    """The model's arrays for a timeline, on which only the fitted rows have responses."""
    data, outcome = model._data, model._outcome
    used = timeline.gather(data.used, np.zeros(len(rows), dtype=bool))
    among_used = (np.cumsum(data.used) - 1)[timeline.origin[used]]
    regression = data.regression.take(among_used)
    pairs = zip(data.covariates, added, strict=True)
    laid_out = replace(
        data,
        panel=timeline.panel(data.panel, rows, model.time),
        used=used,
        polynomial=regression.polynomial,
        offset=regression.offset,
        covariates=tuple(along(timeline, fitted, new) for fitted, new in pairs),
    )
    return laid_out, replace(
        outcome, values=outcome.values[among_used], trials=outcome.trials[among_used]
    )
