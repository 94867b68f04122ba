"""Sum out true categories and a bridge intercept, by the forward algorithm and by quadrature."""

from typing import Literal

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from bayes_me.data.formulas.design import find_patterns
from bayes_me.data.panel.rows import subject_bounds
from bayes_me.layers.bridge import bridge_nodes, bridge_rule
from bayes_me.layers.ordinal_kernels import emission_kernel, forward_kernel
from bayes_me.layers.ordinal_likelihood import MisclassifiedOrdinal, ordinal_loglik, record_evidence
from bayes_me.layers.variables import declare_dim
from bayes_me.model.build import Graph
from bayes_me.types import Array, Tensor

#: The rules' numbers of nodes. Each has about 1.4 times those of the one before.
NODES = (9, 13, 17, 23, 33, 47, 65, 93, 131, 185, 261, 369, 523, 739, 1045)
_RULE = "quadrature_points", "quadrature_weights"


class _Parts:
    """What the ordinal likelihood takes from a graph, on one ``example`` of each kind of row."""

    def __init__(self, graph: Graph, kind_by: Literal["row", "design", "records"]) -> None:
        cumulative = graph.response.cumulative_logits
        assert cumulative is not None
        data, errors = graph.data, (cumulative.errors, *graph.categories.errors)
        self.records = np.stack([each.readings.records for each in errors], axis=1)
        parts = [data.regression.designs[0], *(x.readings.rate_design.values for x in errors)]
        if graph.categories.design is not None:
            parts += [graph.categories.design.columns, graph.categories.design.is_first]
        if data.covariates.controls is not None:
            parts += [data.covariates.controls.evidence, data.covariates.controls.instruments]
        parts += [self.records] if kind_by == "records" else []
        self.example = self.kind = np.arange(data.panel.n_rows)
        if kind_by != "row":
            keys = np.hstack([part.reshape(len(part), -1) for part in parts])
            self.example, self.kind = find_patterns(keys)
        controlled = graph.categories.controlled(self.example, self.kind)[:, None]
        self.logits = cumulative.of(graph.fixed.by_state(self.example) + controlled)
        self.matrices = [each.matrix(self.example) for each in errors]
        self.transition = graph.categories.transition(self.example)


def observe_summed(graph: Graph) -> list[dict[str, Array]]:
    """Add the records to the current ``pm.Model``. Returns its `Target.rules`."""
    data = graph.data
    rules: list[dict[str, Array]] = [{}]
    if graph.effects.attenuation is not None:
        rules = [dict(zip(_RULE, bridge_rule(n), strict=True)) for n in NODES]
    nodes, weights = declare_rule(graph, NODES[0])
    if data.specification.weights is not None:  # which makes it no distribution of the records
        loglik = Summation(graph, shared=True, rule=(nodes, weights)).loglik
        pm.Potential("records", pt.sum(data.units.weight * loglik))
        return rules
    parts = _Parts(graph, "design")
    MisclassifiedOrdinal(
        "records",
        logits=parts.logits,
        matrices=parts.matrices,
        nodes=nodes,
        weights=weights,
        subject=data.panel.subject,
        observed=parts.records,
        transition=parts.transition,
        pattern=parts.kind,
        dims=(
            declare_dim("row", data.panel.positions.tolist()),
            declare_dim("column", [readings.name for readings in data.categorical_columns]),
            declare_dim("record", ["reading", "truth"]),
        ),
    )
    return rules


def declare_rule(graph: Graph, n_nodes: int) -> tuple[Tensor, Tensor]:
    """The nodes and the weights of any bridge intercept, from a rule that the current model holds
    as data."""
    if graph.effects.attenuation is None:
        return pt.as_tensor(np.zeros(1)), pt.as_tensor(np.ones(1))
    points, weights = map(pm.Data, _RULE, bridge_rule(n_nodes))
    return bridge_nodes(points, graph.effects.attenuation), weights


def records_loglik(graph: Graph, records: Tensor, nodes: Tensor, weights: Tensor) -> Tensor:
    """Each subject's log-likelihood of any (rows, columns, 2) records, by this quadrature rule."""
    has_own_designs = any(each.design is not None for each in graph.categories.errors)
    parts = _Parts(graph, "row" if has_own_designs else "design")
    rows = pt.as_tensor(subject_bounds(graph.data.panel.subject)), pt.as_tensor(parts.kind)
    laws = parts.logits, nodes, weights, parts.transition, *parts.matrices
    return ordinal_loglik(records, *rows, *laws, fused=True)


class Summation:
    """A graph's likelihood with true categories and any bridge intercept summed out, and what it
    says of those values.

    It is linear in each factor, so a factor times the log-likelihood's slope in it is the
    probability, given a subject's records, of what that factor stands for. With ``shared``, equal
    rows share their work, and only the two log-likelihoods may be used.

    Attributes
    ----------
    loglik, readings
        The log-likelihoods of all records and of the covariates' alone, each with shape
        (subjects,). The second needs no nodes.
    """

    def __init__(
        self,
        graph: Graph,
        n_nodes: int = NODES[0],
        *,
        shared: bool = False,
        rule: tuple[Tensor, Tensor] | None = None,
    ) -> None:
        """Build the two log-likelihoods. ``rule`` has nodes and weights, in place of
        ``n_nodes``.
        """
        parts, subject = _Parts(graph, "records" if shared else "row"), graph.data.panel.subject
        self.bounds = subject_bounds(subject)
        self.weights: Tensor
        self.nodes, self.weights = rule or (pt.zeros(1), np.ones(1))
        if graph.effects.attenuation is not None and rule is None:
            points, self.weights = bridge_rule(n_nodes)
            self.nodes = bridge_nodes(points, graph.effects.attenuation)
        self._evidence, by_state = record_evidence(parts.matrices, parts.records[parts.example])
        self._moves = parts.transition * by_state[:, None, :]
        self._emission = emission_kernel(parts.logits, self.nodes, self._evidence)
        self._silence = pt.ones((len(parts.example), graph.data.regression.designs.shape[2], 1))
        rows = parts.kind, self.bounds
        self.loglik = forward_kernel(self._emission, self._moves, self.weights, *rows)
        self.readings = forward_kernel(self._silence, self._moves, np.ones(1), *rows)

    def responses(self) -> Tensor:
        """The chance of each true response, given all records, with shape (rows, levels)."""
        return _probability(self.loglik, self._evidence)

    def states_and_nodes(self) -> Tensor:
        """The chance of each state and node, given all records, with shape
        (rows, states, nodes).
        """
        return _probability(self.loglik, self._emission)

    def states(self) -> Tensor:
        """The chance of each state, given the covariates' records, with shape (rows, states)."""
        return _probability(self.readings, self._silence)[:, :, 0]

    def transitions(self) -> Tensor:
        """The transition probabilities P(state | previous, the covariates' records), with shape
        (rows, states, states).
        """
        pairs = _probability(self.readings, self._moves) + 1e-300
        return pairs / pairs.sum(axis=2, keepdims=True)


def _probability(loglik: Tensor, factor: Tensor) -> Tensor:
    return factor * pt.grad(loglik.sum(), factor)
