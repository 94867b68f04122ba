"""Joint draws of the mean response of any rows, or of new responses there."""

from dataclasses import replace
from typing import Any
from zlib import crc32

import numpy as np
import pandas as pd
import pytensor.tensor as pt
import xarray as xr

from bayes_me.data.new_rows.reading import NEW, NewRows
from bayes_me.data.new_rows.timeline import Timeline
from bayes_me.integration.averaging import average_mean
from bayes_me.integration.conditional import Sampled
from bayes_me.integration.given_readings import GivenReadings
from bayes_me.integration.integrators import means_at
from bayes_me.integration.joint import given_all, given_readings
from bayes_me.integration.level_draws import graph_at
from bayes_me.model.build import Graph
from bayes_me.model.to_predict import Targets, ToPredict
from bayes_me.parts.parameters.values import FittedValues
from bayes_me.results.draws.new_responses import NewResponses
from bayes_me.results.draws.thinned import CATEGORY, Thinned
from bayes_me.results.draws.together import Together
from bayes_me.results.parameters import Derived, Request
from bayes_me.results.post_fit import PostFit
from bayes_me.results.prediction import is_taken_as_new, read_rows
from bayes_me.types import Array


def predicted_draws(fit: PostFit, table: Any, request: Request, thinned: Thinned) -> xr.DataArray:
    data, of_response = fit.data, request.interval == "response"
    table = data.source if table is None else table
    asked = read_rows(fit, table, request)
    found = np.full((len(thinned), len(asked.index), data.response.n_means), np.nan)

    def keep(timeline: Timeline, draws: Array) -> None:
        by_row = draws.reshape(len(draws), len(timeline.chosen), -1)
        found[:, asked.rows.positions[timeline.chosen]] = by_row

    with_latent = []
    for timeline in asked.timelines():
        if of_response or not is_taken_as_new(fit, asked, timeline):
            with_latent.append(timeline)
        else:
            keep(timeline, _OnTimeline(fit, asked, timeline, thinned).population_means())
    if with_latent:
        rng = np.random.default_rng([request.seed, 5, _fingerprint(asked.rows)])
        together = Together(data, asked, table, of_response=of_response)
        for timeline in together.timelines(with_latent):
            keep(timeline, _OnTimeline(fit, asked, timeline, thinned).draws(rng, of_response))
    if asked.reads_other_rows:
        found[:, asked.unpredicted()] = np.nan
    index = data.response.index_of_means([range(len(asked.index))], ["row"], CATEGORY)
    return thinned.labelled(found, index, request.interval)


def _fingerprint(rows: NewRows) -> int:
    """A number for the rows' subjects and times, so that calls for other rows do not repeat the
    same random numbers under the same seed."""
    of_new = pd.util.hash_pandas_object(rows.frame[rows.subject == NEW]).to_numpy()
    return crc32(np.concatenate([rows.group, rows.time, of_new], dtype="<f8").tobytes())


class _OnTimeline:
    """The draws of one timeline's rows. Each method's have shape (draws, rows x categories)."""

    def __init__(
        self, fit: PostFit, asked: ToPredict, timeline: Timeline, thinned: Thinned
    ) -> None:
        asked.note_gaps(timeline, laid := asked.laid_out(timeline))
        self._fit, self._thinned, self._data = fit, thinned, fit.as_fitted(laid)
        self._targets: Targets = fit.targets_as_fitted(laid, asked.targets(timeline))
        self._is_new = is_taken_as_new(fit, asked, timeline)
        self._has_known_level = bool(asked.has_known_level[timeline.chosen].any())
        # True covariates need none of the errors' parameters.
        self._are_read = self._targets.truth is None

    def population_means(self) -> Array:
        """The means of new subjects, which follow from the parameters and any known groups."""
        (graph, values, points), targets = self._graph(), self._targets
        law = GivenReadings.of(graph, targets.rows, targets.truth)
        function = values.function([average_mean(graph, targets.regression, law).ravel()])
        if self._are_read or self._has_known_level:
            return self._thinned.checked(Sampled.of(function, points))
        index = pd.RangeIndex(len(targets.rows) * self._data.response.n_means)
        return self._thinned.derive(Derived(index, lambda point: function(point)[0]))

    def draws(self, rng: np.random.Generator, of_response: bool) -> Array:
        """The means at draws of the subjects' latent values, or new responses around those."""
        (graph, values, points), targets = self._graph(), self._targets
        joint = (
            given_readings(graph, values)
            if self._is_new
            else given_all(self._fit.integrator, graph)
        )
        subject = self._data.panel.subject[targets.rows].repeat(self._data.response.n_means)
        if not of_response:
            mean = means_at(graph, targets, joint.latent)[0]
            return self._thinned.checked(joint.sample(mean, subject, points, rng))
        responses = NewResponses(graph, targets, values)
        moments = pt.concatenate(responses.moments(joint.latent))
        found = joint.sample(moments, np.tile(subject, 2), points, rng)
        names = self._fit.parameters.names  # which come first among any values
        named = dict(zip(names, points.T, strict=False))
        return self._thinned.checked(replace(found, draws=responses.draw(rng, found.draws, named)))

    def _graph(self) -> tuple[Graph, FittedValues, Array]:
        """The timeline's graph, the values that it reads, and the draws of those."""
        fit, with_covariates = self._fit, self._are_read or not self._is_new
        if self._has_known_level or not self._is_new:
            graph = graph_at(
                self._data, fit.values, with_covariates=with_covariates, with_unseen=True
            )
            return graph, fit.values, self._thinned.points()
        values = FittedValues((fit.complete if self._are_read else fit.parameters).names)
        graph = graph_at(self._data, values, with_covariates=with_covariates)
        return graph, values, self._thinned.parameters(complete=self._are_read)
