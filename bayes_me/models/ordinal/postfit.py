"""After a fit of the ordinal model."""

from collections.abc import Iterator
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import pytensor.tensor as pt

from bayes_me._types import Array
from bayes_me.backend.space import Space
from bayes_me.bayes.pilot import run_pilot
from bayes_me.exceptions import SpecificationError
from bayes_me.frequentist.estimate import Uncertainty
from bayes_me.layers.ordinal import category_probabilities
from bayes_me.layers.ordinal_likelihood import draw_records
from bayes_me.models.ordinal.data import design_by_state, state_of, state_table
from bayes_me.models.ordinal.hidden import Hidden, Rows, marginal_logits, matrix_at
from bayes_me.models.ordinal.posterior import NODES, ordinal_target
from bayes_me.models.ordinal.prediction import Prediction
from bayes_me.models.values import Values
from bayes_me.panel.categories import MISSING
from bayes_me.panel.contrasts import contrasts
from bayes_me.panel.design import find_patterns
from bayes_me.parameters import Block, kinds_of, names_of
from bayes_me.results.derived import Derived
from bayes_me.results.parameters import Approximated
from bayes_me.results.postfit import PostFit, Request

if TYPE_CHECKING:
    from bayes_me.models.ordinal.model import Ordinal

#: A rule is fine enough if the next moves no subject's log-likelihood by more than this.
_ACCURACY, _FEWEST_NODES = 1e-3, 33


class OrdinalPostFit(PostFit):
    model: "Ordinal"

    def _remaining(self) -> Approximated | None:
        """GEE2 has no random intercept and no model of the true covariates. Their parameters are
        taken at the posterior mode, with the thresholds and coefficients held at GEE2's."""
        data, correlated = self.model._data, bool(self.model._association.names)
        if not (correlated or data.covariates):
            return None
        known = dict(zip(self.parameters.names, self.parameters.centre.tolist(), strict=True))
        held = {name: known[name] for name in names_of([data.thresholds, data.coefficients])}
        target = ordinal_target(
            data, correlated=correlated, priors={}, fixed=self.model._fixed | held
        )
        blocks = [*[Block("attenuation", kind="probability")] * correlated, *target.nuisance]
        graph = pt.concatenate([target.model[block.variable].ravel() for block in blocks])
        if not target.model.free_RVs:
            values, cov = np.array([self.model._fixed["attenuation"]]), np.zeros((1, 1))
        else:
            laplace = run_pilot(target, space := Space(target)).laplace
            steps = 1e-4 * np.eye(len(laplace.mode) + 1, len(laplace.mode), -1)
            values, *moved = space.evaluate([graph], laplace.points(steps))[0]
            slopes = (np.array(moved) - values) / 1e-4
            cov = slopes.T @ slopes
        spread = Uncertainty(cov, 0 * cov, np.zeros(len(cov), dtype=bool))
        return Approximated(names_of(blocks), kinds_of(blocks), values, spread)

    @cached_property
    def n_nodes(self) -> int:
        """The quadrature rule, from all fitted rows."""
        values, before = Values(self.complete.names), None
        for n_nodes in (n for n in NODES if n >= _FEWEST_NODES):
            graph = Hidden(self.model._data, self._rows, values, n_nodes, shared=True).loglik
            loglik = values.function([graph])(self.complete.centre)[0]
            if before is not None and np.abs(loglik - before[1]).max() < _ACCURACY:
                return int(before[0])
            before = n_nodes, loglik
        return NODES[-1]

    def predict(self, data: Any, request: Request) -> pd.DataFrame:
        return Prediction(self, data, request).table()

    def true_values(self, request: Request) -> pd.DataFrame:
        data = self.model._data
        if not self.model._errors:
            raise SpecificationError("This model has no misclassified column. Give it errors=.")
        values, hidden = self._hidden()
        states, table = hidden.states_and_nodes().sum(axis=2), state_table(data.covariates)
        graphs = [hidden.responses()]
        graphs += [
            pt.dot(states, np.eye(c.n_levels)[table[:, i]]) for i, c in enumerate(data.covariates)
        ]
        function = values.function([pt.concatenate(graphs, axis=1)])
        is_plug_in = isinstance(self.complete, Approximated)
        points = self.complete.centre[None] if is_plug_in else self.complete.sample(request.draws)
        mean = sum(function(point)[0] for point in points) / len(points)
        columns = [(v.name, level) for v in data.variables for level in v.levels]
        found = pd.DataFrame(mean, data.panel.frame.index, pd.MultiIndex.from_tuples(columns))
        # A row without a response has no design, and so says nothing of the response.
        found.iloc[~data.has_response, : data.n_cuts + 1] = np.nan
        names = [v.name for v in data.variables if v.name in self.model._errors]
        return found[names].iloc[np.argsort(data.panel.positions)]

    def marginal_effects(self) -> Derived:
        data, values = self.model._data, Values(self.parameters.names)
        weights = np.ones((data.panel.n_rows, 1))
        if data.covariates:
            complete, hidden = self._hidden()
            weights = complete.function([hidden.states()])(self.complete.centre)[0]
        weights = weights[data.has_response] / data.has_response.sum()
        names, effects = [], []
        for name, width, low, high in self._changes():
            both = np.stack([low, high], axis=2).reshape(-1, 2, low.shape[-1])
            example, pattern = find_patterns(both.reshape(len(both), -1))
            shares = np.bincount(pattern, (weights / np.reshape(width, (-1, 1))).ravel())
            ends = category_probabilities(marginal_logits(data, both[example], values))
            names.append(name)
            effects.append(pt.dot(shares, ends[:, 1] - ends[:, 0]))
        if not names:
            raise SpecificationError("The formula has no covariate, so there is no effect.")
        function = values.function([pt.concatenate(effects)])
        index = pd.MultiIndex.from_product(
            [names, data.response.levels], names=["term", "category"]
        )
        return Derived(index, lambda point: function(point)[0], most_draws=Request.draws)

    def _changes(self) -> Iterator[tuple[str, Any, Array, Array]]:
        """Each effect's name and width, and the (rows, states, terms) design at its two ends."""
        data = self.model._data
        data.recorded.terms.require_rowwise()
        design, frame = data.design[data.has_response], data.panel.frame[data.has_response]
        uncertain, table = [c.name for c in data.covariates], state_table(data.covariates)
        for name in data.recorded.terms.columns:
            if name not in uncertain:
                for change in contrasts(data.recorded.terms, frame, name):
                    ends = [
                        design_by_state(data.recorded, x, data.covariates)
                        for x in (change.low, change.high)
                    ]
                    yield change.name, change.width, ends[0], ends[1]
                continue
            levels, is_it = (
                data.covariates[uncertain.index(name)].levels,
                np.array(uncertain) == name,
            )
            at = [
                design[:, state_of(data.covariates, np.where(is_it, code, table).T, len(table))]
                for code in range(len(levels))
            ]
            yield from (
                (f"{name}[T.{levels[k]}]", 1.0, at[0], at[k]) for k in range(1, len(levels))
            )

    def logliks(self, points: Array) -> tuple[Array, Array]:
        values, hidden = self._hidden(shared=True)
        function = values.function([hidden.loglik - hidden.readings, hidden.readings])
        responses, readings = map(np.array, zip(*map(function, points), strict=True))
        return responses, readings

    def replicate(self, points: Array, rng: np.random.Generator) -> Array:
        (values, hidden), rows = self._hidden(), self._rows
        graphs = [hidden.logits, hidden.nodes, hidden.transitions(), hidden.matrices[0]]
        function, each = values.function(graphs), np.arange(len(rows.subject))
        response, draws = self.model._data.response, []
        for logits, nodes, moves, matrix in map(function, points):
            drawn = draw_records(
                np.array(True),
                rows.bounds,
                each,
                logits,
                nodes,
                hidden.weights,
                moves,
                matrix,
                rng=rng,
                size=None,
            )
            draws.append(np.where(response.reading != MISSING, drawn[:, 0, 0], drawn[:, 0, 1]))
        return np.array(draws)[:, self.model._data.has_response]

    def misclassification(self) -> dict[str, pd.DataFrame]:
        values, tables = Values(self.parameters.names), {}
        is_plug_in = isinstance(self.parameters, Approximated)
        points = (
            self.parameters.centre[None] if is_plug_in else self.parameters.sample(Request.draws)
        )
        for v in (v for v in self.model._data.variables if v.name in self.model._errors):
            example, pattern = find_patterns(v.rate_design.values)
            matrices = matrix_at(v, v.rate_design.values[example], values)
            shares = np.bincount(pattern)[:, None, None] / len(pattern)
            function = values.function([pt.sum(shares * matrices, axis=0)])
            mean = np.mean([function(point)[0] for point in points], axis=0)
            labels = [pd.Index(v.levels, name=name) for name in ("true", "observed")]
            tables[v.name] = pd.DataFrame(mean, *labels)
        return tables

    @cached_property
    def _rows(self) -> Rows:
        return Rows.fitted(self.model._data)

    def _hidden(self, *, shared: bool = False) -> tuple[Values, Hidden]:
        values = Values(self.complete.names)
        return values, Hidden(self.model._data, self._rows, values, self.n_nodes, shared=shared)
