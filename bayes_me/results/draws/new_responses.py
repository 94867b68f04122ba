"""New responses on the rows to predict, given their subjects' latent values.

They are independent, unless events carry over. Each of a subject's counts then follows the one
that is drawn before it::

    y = Binomial(earlier count, chance) + a new response around the mean of the new events

A forecast starts from the subject's last fitted count. Rows up to that one are a chain apart.
"""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
import pytensor.tensor as pt

from bayes_me.integration.integrators import means_at
from bayes_me.model.build import Graph
from bayes_me.model.to_predict import Targets
from bayes_me.parts.parameters.values import FittedValues
from bayes_me.types import Array, Tensor

_NONE = -1


class NewResponses:
    """The new responses of a graph's ``targets``."""

    def __init__(self, graph: Graph, targets: Targets, values: FittedValues) -> None:
        self._graph, self._targets, self._values = graph, targets, values
        self._last, self._order = graph.response.last_counts(targets.rows), np.argsort(targets.rows)
        self._earlier = np.full(len(targets.rows), _NONE)
        response, subject = graph.data.response, graph.data.panel.subject
        if response.links_visits:
            last_row = np.full(graph.data.panel.n_subjects, _NONE)
            np.maximum.at(last_row, response.subject, response.rows)
            rows = targets.rows[self._order]
            chain = 2 * subject[rows] + (rows > last_row[subject[rows]])
            follows = np.diff(chain) == 0
            self._earlier[self._order[1:][follows]] = self._order[:-1][follows]

    def moments(self, latent: Mapping[str, Tensor]) -> list[Tensor]:
        """The mean of each row's new events, and the chance that an earlier one carries over, each
        with shape (rows, draws)."""
        graph, targets, response = self._graph, self._targets, self._graph.data.response
        mean, *kept = means_at(graph, targets, latent)
        chance = kept[0] + pt.zeros_like(mean) if kept else pt.zeros_like(mean)
        fresh = mean - chance * self._last[:, None]
        if not (follows := self._earlier != _NONE).any():
            return [fresh, chance]
        alone = replace(graph, response=response.marginal().law(self._values, graph.effects))
        (plain,), time = means_at(alone, targets, latent), graph.data.panel.time[targets.rows]
        gaps = np.where(follows, time - time[self._earlier], 1)
        share, carried = graph.response.step(plain, plain[np.maximum(self._earlier, 0)], gaps)
        pairs = (plain * share, fresh), (carried, chance)
        return [pt.where(follows[:, None], *pair) for pair in pairs]

    def draw(self, rng: np.random.Generator, moments: Array, named: Mapping[str, Array]) -> Array:
        """Responses per trial, with shape (draws, rows), from draws of the `moments` side by side
        and of the ``named`` parameters."""
        (fresh, chance), trials = np.hsplit(moments, 2), self._targets.trials
        found = np.zeros(fresh.shape)
        for row in self._order:
            earlier = self._earlier[row]
            count = self._last[row] if earlier == _NONE else found[:, earlier].astype(np.int64)
            new = self._graph.response.draw_around(rng, fresh[:, row], trials[row], named)
            found[:, row] = new / max(trials[row], 1) + rng.binomial(count, chance[:, row])
        return found
