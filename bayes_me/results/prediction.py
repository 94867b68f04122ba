"""The mean response of any rows, under any model and method."""

from typing import Any

import numpy as np
import pandas as pd
import pytensor.tensor as pt

from bayes_me.data.columns.categories import MISSING
from bayes_me.data.new_rows.reading import NEW, NewRows
from bayes_me.data.new_rows.timeline import Timeline, warn_if_unplaced
from bayes_me.exceptions import SpecificationWarning, emit, listing
from bayes_me.integration.averaging import average_mean
from bayes_me.integration.conditional import KEPT, Sampled
from bayes_me.integration.draws import common_normals
from bayes_me.integration.given_readings import GivenReadings, draws_needed, unconditional
from bayes_me.integration.integrators import means_at
from bayes_me.integration.level_draws import graph_at
from bayes_me.model.build import Graph
from bayes_me.model.prepared import Prepared
from bayes_me.model.to_predict import Targets, ToPredict
from bayes_me.parts.parameters.values import FittedValues
from bayes_me.results.parameters import CORE_COLUMNS, Derived, Parameters, Request
from bayes_me.results.post_fit import PostFit
from bayes_me.types import Array


def predict(fit: PostFit, table: Any, request: Request) -> pd.DataFrame:
    data, asked = fit.data, read_rows(fit, table, request)
    found = np.full((len(asked.index), len(CORE_COLUMNS), data.response.n_means), np.nan)
    for timeline in asked.timelines():
        learns_nothing = is_taken_as_new(fit, asked, timeline)
        for_subjects = _for_new_subjects if learns_nothing else _for_known_subjects
        if learns_nothing and asked.has_known_level[timeline.chosen[0]]:
            for_subjects = _for_new_subjects_of_known_groups
        asked.note_gaps(timeline, laid := asked.laid_out(timeline))
        targets = fit.targets_as_fitted(laid, asked.targets(timeline))
        values = for_subjects(fit, fit.as_fitted(laid), targets, request)
        by_row = values.reshape(len(timeline.chosen), -1, len(CORE_COLUMNS))
        found[asked.rows.positions[timeline.chosen]] = by_row.swapaxes(1, 2)
    if asked.reads_other_rows:
        found[asked.unpredicted()] = np.nan
    columns = data.response.index_of_means([CORE_COLUMNS], [None], None)
    return pd.DataFrame(found.reshape(len(found), -1), asked.index, columns)


def read_rows(fit: PostFit, table: Any, request: Request) -> ToPredict:
    """The rows to predict, with a warning for whatever limits their predictions."""
    data, of_response = fit.data, request.interval == "response"
    if of_response:
        data.response.require("intervals of responses")
    asked = ToPredict(
        data,
        data.source if table is None else table,
        are_true=request.covariates == "true",
        known=request.subjects == "known",
        with_trials=of_response,
    )
    # Under an identity link, a row's place moves the spread of its response but not the mean.
    is_placed = not asked.needs_stand_ins
    if not is_placed and (of_response or not data.response.link.is_identity):
        warn_if_unplaced(data.panel, asked.rows, data.specification.time is not None)
    _warn_of_own_responses(fit, asked.rows, request)
    if (
        (names := data.formulas.errors.differential)
        and not asked.are_true
        and (asked.rows.visit == NEW).any()
    ):
        emit(
            SpecificationWarning(
                f"A reading of {listing(names)} depends on the response that is to be predicted, "
                "so it is ignored on all but the fitted subjects' own rows. Pass covariates='true' "
                "to predict from true values."
            )
        )

    if asked.are_true and (of_response or not data.response.link.is_identity):
        fit.warn_if_calibrated()
    return asked


def is_taken_as_new(fit: PostFit, asked: ToPredict, timeline: Timeline) -> bool:
    """Whether the fitted responses say nothing of the timeline's subjects."""
    is_new = bool(asked.rows.subject[timeline.chosen[0]] == NEW)
    # Under regression calibration, responses say nothing of the truth.
    return is_new or (fit.is_calibrated and not fit.data.effects.has_normal_effects)


def _for_known_subjects(fit: PostFit, data: Prepared, targets: Targets, request: Request) -> Array:
    """The table of predictions given all of each subject's data, with shape
    (rows x categories, 4).
    """
    fit.warn_if_undetermined("predictions for known subjects have no interval")
    graph = graph_at(data, fit.values, with_unseen=True)
    size = len(targets.rows) * data.response.n_means
    found = fit.sample(fit.integrator.means(graph, targets), request)
    draws = found.draws[:, :size]
    if request.interval == "response":
        draws = _new_responses(graph, targets, found.draws, fit.complete, request)
    return fit.table(found.mean[:size], draws, request.level)


def _for_new_subjects(fit: PostFit, data: Prepared, targets: Targets, request: Request) -> Array:
    """The table of predictions given any readings alone, with shape (rows x categories, 4).

    True covariates need none of the errors' parameters.
    """
    are_read = targets.truth is None
    parameters = fit.complete if are_read else fit.parameters
    values = FittedValues(parameters.names)
    graph = graph_at(data, values, with_covariates=are_read)
    law = GivenReadings.of(graph, targets.rows, targets.truth)
    function = values.function([average_mean(graph, targets.regression, law).ravel()])
    kinds = [data.response.link.mean_kind] * len(targets.rows) * data.response.n_means
    derived = Derived(pd.RangeIndex(len(kinds)), lambda x: function(x)[0], kinds, request.draws)
    table = parameters.derive(derived, request.level).to_numpy()
    if request.interval == "mean":
        return table

    fit.warn_if_undetermined("responses have no interval")
    points = parameters.sample(request.draws, request.seed)
    means = _means_given_readings(graph, targets, values, points, request.seed)
    return fit.table(
        table[:, 0], _new_responses(graph, targets, means, parameters, request), request.level
    )


def _for_new_subjects_of_known_groups(
    fit: PostFit, data: Prepared, targets: Targets, request: Request
) -> Array:
    """The table of predictions for new subjects, given any readings and what the fit knows of their
    groups' effects, with shape (rows x categories, 4).
    """
    fit.warn_if_undetermined("predictions in known groups have no interval")
    graph = graph_at(data, fit.values, with_covariates=targets.truth is None, with_unseen=True)
    law = GivenReadings.of(graph, targets.rows, targets.truth)
    function = fit.values.function([average_mean(graph, targets.regression, law).ravel()])
    found = fit.sample(lambda points, _: Sampled.of(function, points), request)
    draws = found.draws
    if request.interval == "response":
        points = fit.points(request.draws, request.seed)
        means = _means_given_readings(graph, targets, fit.values, points, request.seed)
        draws = _new_responses(graph, targets, means, fit.complete, request)
    return fit.table(found.mean, draws, request.level)


def _means_given_readings(
    graph: Graph, targets: Targets, values: FittedValues, points: Array, seed: int
) -> Array:
    """Draws of the targets' means (`means_at`) given the readings, with shape
    (points x KEPT, any).
    """
    owner, latent = unconditional(graph, noise := pt.dmatrix())
    function = values.function([pt.concatenate(means_at(graph, targets, latent))], noise)
    sets = common_normals(owner, len(points), draws_needed(graph, KEPT), seed)
    pairs = zip(points, sets, strict=True)
    return np.hstack([function(point, normal)[0][:, :KEPT] for point, normal in pairs]).T


def _new_responses(
    graph: Graph, targets: Targets, means: Array, parameters: Parameters, request: Request
) -> Array:
    """New responses per trial, from draws of `means_at`, with shape (draws, rows).

    No row's draws depend on another's.
    """
    law, last = graph.response, graph.response.last_counts(targets.rows)
    mean, *kept = np.hsplit(means, means.shape[1] // len(targets.rows))
    points = parameters.sample(request.draws, request.seed)
    draws = dict(zip(parameters.names, points.repeat(KEPT, axis=0).T, strict=True))
    columns = []
    for row, trials in enumerate(targets.trials):
        rng = np.random.default_rng([request.seed, 2])
        chance = kept[0][:, row] if kept else np.zeros(len(mean))
        new = law.draw_around(rng, mean[:, row] - chance * last[row], trials, draws)
        columns.append(new / max(trials, 1) + rng.binomial(last[row], chance))
    return np.transpose(columns)


def _warn_of_own_responses(fit: PostFit, rows: NewRows, request: Request) -> None:
    """The latent values of a fitted row have been informed by the response to be predicted."""
    data, seen, are_read = fit.data, rows.visit[rows.visit != NEW], request.covariates == "readings"
    if not len(seen := seen[data.response.used[seen]]):
        return
    if data.response.equals_predictor and are_read:
        emit(
            SpecificationWarning(
                "This model's effect on each row is its whole residual, so the prediction for "
                "a fitted row is its own response. For fitted means, pass subjects='new'."
            )
        )
        return
    noisy = (m for m in data.covariates.continuous if m.size.variance != 0)
    uncertain = [m.name for m in noisy if np.isnan(m.known_truth[seen]).any()]
    uncertain += [c.name for c in data.covariates.categorical if (c.truth[seen] == MISSING).any()]
    is_inferred = uncertain and are_read and not fit.is_calibrated
    latent = [f"the true value of {listing(uncertain)}"] if is_inferred else []
    if data.effects.serial is not None or (
        data.effects.has_normal_effects and not data.response.has_repeats
    ):
        latent.append("the row's random effect")
    if latent:
        emit(
            SpecificationWarning(
                f"The prediction for a fitted row uses its own response, to infer "
                f"{' and '.join(latent)}. So it is closer to that response than a forecast would "
                "be. To judge accuracy, predict held-out rows, or pass subjects='new'."
            )
        )
