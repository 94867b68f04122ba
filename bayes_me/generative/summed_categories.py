"""Records and responses as observed variables, with the true categories summed out.

``records`` has the reading and the validated category of each column that is read as categories,
with -1 where there is none. Draws leave missing what the data have missing. A response that is not
among those columns is a variable of its own. It is drawn given the records, or before them if their
errors depend on it. Each log-density has a value for each subject.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cache

import numpy as np
import pytensor.tensor as pt
from pytensor.raise_op import CheckAndRaise

from bayes_me.backend.evaluate import NumpyFunction, plain_function
from bayes_me.data.columns.categories import MISSING
from bayes_me.data.panel.rows import subject_bounds
from bayes_me.exceptions import SpecificationError
from bayes_me.generative.response_design import design_at, given_response
from bayes_me.integration.summation import NODES, declare_rule, records_loglik
from bayes_me.layers.bridge import bridge_nodes, bridge_rule
from bayes_me.layers.chain import chain_paths
from bayes_me.layers.ordinal_likelihood import draw_category
from bayes_me.layers.variables import DataOrder, NumpyDraws, declare_dim, random_variable
from bayes_me.model.build import Graph
from bayes_me.model.mixture import Mixture, Unanswered
from bayes_me.parts.covariates.misclassified.states import state_table
from bayes_me.parts.misclassification.readings import Readings
from bayes_me.parts.responses.law import ResponseRows
from bayes_me.types import Array, Tensor

_ROW_BY_ROW = CheckAndRaise(
    SpecificationError,
    "This model takes each true category given the subject's other readings in the data, so it "
    "has no density for other readings. State it with likelihood='joint', or build it on the other "
    "data with model.replace(data=...).",
)


def observe_summed_records(
    graph: Graph,
    latent: dict[str, Tensor],
    order: DataOrder,
    rows: ResponseRows,
    n_nodes: int | None,
) -> Tensor:
    """Add the records and the responses to the current model, given the normal ``latent`` values,
    and return the responses on their sorted rows.

    With ``n_nodes``, the fused kernel sums out any bridge intercept too.
    """
    summed = _Summed(graph, latent, order)
    if graph.data.response.readings is not None:
        return summed.observe_together(n_nodes)
    if any(readings.is_differential for readings in graph.data.covariates.categorical):
        response = summed.observe_response(rows, None)
        summed.observe_records(response)
        return response
    return summed.observe_response(rows, summed.observe_records(None))


@dataclass(frozen=True)
class _Summed:
    """The law of the responses and of the records. Either may be left out, as None.

    Records are (rows, columns, 2) on the sorted rows, and responses are on those that have one.
    """

    graph: Graph
    latent: dict[str, Tensor]
    order: DataOrder

    def observe_records(self, response: Tensor | None) -> Tensor:
        """Add the covariates' records, given the responses or before them."""
        columns, graph = self.graph.data.covariates.categorical, self._following(response)
        everywhere = np.arange(graph.data.panel.n_rows)

        def draw(rng: np.random.Generator, emission: Array, moves: Array, *rates: Array) -> Array:
            states = self._states(rng, emission, moves)
            return _as_recorded(columns, self._draw_records(rng, states, rates))

        def logp(records: Tensor) -> Tensor:
            return self._loglik(response, records) - self._loglik(response, None)

        rates = [each.matrix(everywhere) for each in graph.categories.errors]
        draws = NumpyDraws(draw, [self._emission(response), self._moves(None, None), *rates])
        return self._observe(columns, "Misclassified", logp, draws)

    def observe_response(self, rows: ResponseRows, records: Tensor | None) -> Tensor:
        """Add the responses, given the covariates' records or before them."""
        law, observed = self.graph.response, self.graph.data.response

        def draw(
            rng: np.random.Generator, silence: Array, moves: Array, by_state: Array, *others: Array
        ) -> Array:
            states = self._states(rng, silence, moves)[observed.rows]
            return rows.order.shown(law.draw(rng, by_state[observed.rows, states], *others))

        def logp(value: Tensor) -> Tensor:
            joint = self._loglik(rows.order.sorted(value), records)
            return rows.order.by_subject(joint - self._loglik(None, records))

        inputs = [self._emission(None), self._moves(None, records), self._by_state[:, :, 0]]
        draws = NumpyDraws(draw, [*inputs, *law.parameters])
        return rows.observe("response", "Mixture", law.observed_values, logp, draws)

    def observe_together(self, n_nodes: int | None) -> Tensor:
        """Add the records of a response that is read as categories, with the covariates'."""
        graph, data = self.graph, self.graph.data
        law, observed, covariates = graph.response, data.response, graph.categories.errors
        rule = None if n_nodes is None else declare_rule(graph, n_nodes)
        # A draw takes any intercept that is summed out from the finest rule.
        points, weights = bridge_rule(NODES[-1])
        shifts = pt.zeros(len(points))
        if rule is not None and (attenuation := graph.effects.attenuation) is not None:
            shifts = attenuation * bridge_nodes(points, attenuation)

        def draw(
            rng: np.random.Generator,
            silence: Array,
            moves: Array,
            by_state: Array,
            shifts: Array,
            *others: Array,
        ) -> Array:
            states = self._states(rng, silence, moves)
            intercept = rng.choice(shifts, data.panel.n_subjects, p=weights)[observed.subject]
            predictor = by_state[observed.rows, states[observed.rows]] + intercept
            own = observed.on_all_rows(law.draw_records(rng, predictor, *others[len(covariates) :]))
            rates = [
                x[own[:, 0] * (len(x) > 1), np.arange(len(own))] for x in others[: len(covariates)]
            ]
            found = [own, *self._draw_records(rng, states, rates)]
            return _as_recorded(data.categorical_columns, found)

        def logp(records: Tensor) -> Tensor:
            response = _responses(observed.rows, records)
            if rule is not None:
                loglik = records_loglik(self._following(response), records, *rule)
                return self._if_own_readings(loglik, records[:, 1:])
            summed = replace(self, graph=replace(graph, response=law.with_records(records[:, 0])))
            return summed._loglik(response, records[:, 1:])

        inputs = [self._emission(None), self._moves(None, None), self._by_state[:, :, 0], shifts]
        inputs += [*self._rates_by_response(), *law.parameters]
        records = self._observe(data.categorical_columns, law.title, logp, NumpyDraws(draw, inputs))
        return _responses(observed.rows, records)

    def _observe(
        self,
        columns: Sequence[Readings],
        title: str,
        logp: Callable[[Tensor], Tensor],
        draws: NumpyDraws,
    ) -> Tensor:
        order, names = self.order, [readings.name for readings in columns]
        variable = random_variable(
            "records",
            title,
            logp=lambda value: order.by_subject(logp(order.sorted(value))),
            draw=draws._replace(function=lambda *x: order.shown(draws.function(*x))),
            observed=order.shown(np.stack([x.records for x in columns], axis=1)),
            dims=("row", declare_dim("column", names), declare_dim("record", ["reading", "truth"])),
        )
        return order.sorted(variable)

    def _loglik(self, response: Tensor | None, records: Tensor | None) -> Tensor:
        """Each subject's log-likelihood."""
        if response is not None:
            mixture = self._mixture(response, records)
            return self._if_own_readings(mixture.logp(self._no_predictor)[:, 0], records)
        if records is None:
            return pt.zeros(self.graph.data.panel.n_subjects)
        loglik = Unanswered(self._moves(None, records), self.order.subject).loglik[:, 0]
        return self._if_own_readings(loglik, records)

    def _if_own_readings(self, loglik: Tensor, records: Tensor | None) -> Tensor:
        """Refuse other covariates' records than the data's, if the design was made from those."""
        if records is None or self.graph.categories.controls is None:
            return loglik
        own = np.stack([x.records for x in self.graph.data.covariates.categorical], axis=1)
        return _ROW_BY_ROW(loglik, pt.all(pt.eq(records, own)))

    def _mixture(self, response: Tensor, records: Tensor | None) -> Mixture:
        law, moves = self.graph.response.with_values(response), self._moves(response, records)
        return Mixture(law, self._by_state, moves, self.graph.data.regression.n_states)

    def _moves(self, response: Tensor | None, records: Tensor | None) -> Tensor:
        """The `Graph.moves`, with the chance of these records."""
        graph = self._following(response)
        if not graph.categories.errors:
            return pt.ones((graph.data.panel.n_rows, 1, 1, 1))
        categories = graph.categories.without_records()
        if records is not None:
            categories = graph.categories.with_records(records)
        return replace(graph, categories=categories).moves(graph.variables_in(self.latent))

    def _emission(self, response: Tensor | None) -> Tensor:
        if response is None:
            data = self.graph.data
            return pt.zeros((data.panel.n_rows, 1, data.regression.n_states, 1))
        return self._mixture(response, None).emission(self._no_predictor)

    def _following(self, response: Tensor | None) -> Graph:
        return self.graph if response is None else given_response(self.graph, None, response)

    @property
    def _by_state(self) -> Tensor:
        """The predictor in each state, with shape (rows, states, 1)."""
        return self.graph.by_state(self.latent)

    @property
    def _no_predictor(self) -> Tensor:
        return pt.as_tensor(np.zeros((self.graph.data.panel.n_rows, 1)))

    def _rates_by_response(self) -> list[Tensor]:
        """Each covariate's matrices, as (1 or the response's categories, rows, levels, levels)."""
        data, found = self.graph.data, []
        everywhere, values = np.arange(data.panel.n_rows), data.response.values
        for errors in self.graph.categories.errors:
            versions = [errors]
            if errors.readings.is_differential:
                design, codes = errors.readings.rate_design, np.unique(values)
                designs = (design_at(data, design, np.full_like(values, code)) for code in codes)
                versions = [replace(errors, design=x) for x in designs]
            found.append(pt.stack([each.matrix(everywhere) for each in versions]))
        return found

    def _states(self, rng: np.random.Generator, emission: Array, moves: Array) -> Array:
        """Draw each row's state, given whatever ``emission`` and ``moves`` have the chance of."""
        rows = subject_bounds(self.order.subject), self.graph.data.response.used
        uniform = rng.random((len(moves), 1))
        return _path_function()(emission, moves, uniform, *rows)[0][:, 0].astype(np.int64)

    def _draw_records(
        self, rng: np.random.Generator, states: Array, rates: Sequence[Array]
    ) -> list[Array]:
        """Draw each covariate's reading and give its truth, with shape (rows, 2)."""
        truths = state_table(self.graph.data.covariates.categorical)[states].T
        return [
            np.column_stack([draw_category(rng, matrices[np.arange(len(truth)), truth]), truth])
            for matrices, truth in zip(rates, truths, strict=True)
        ]


@cache
def _path_function() -> NumpyFunction:
    inputs = [pt.dtensor4(), pt.dtensor4(), pt.dmatrix(), pt.lvector(), pt.lvector()]
    return plain_function(inputs, [chain_paths(*inputs)])


def _as_recorded(columns: Sequence[Readings], drawn: Sequence[Array]) -> Array:
    """The columns' drawn records side by side, without those that the data lack."""
    pairs = zip(columns, drawn, strict=True)
    return np.stack([np.where(x.records == MISSING, MISSING, own) for x, own in pairs], axis=1)


def _responses(rows: Array, records: Tensor) -> Tensor:
    """The first column's reading on these rows, or else its validated category."""
    reading, truth = records[rows, 0, 0], records[rows, 0, 1]
    return pt.switch(pt.eq(reading, MISSING), truth, reading)
