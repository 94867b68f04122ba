"""The likelihood of a model with groups beyond the subject, such as clinics.

Given the groups' effects b, the subjects are independent, and have the likelihood of `subjects`.
b itself is integrated out by Laplace's approximation::

    log L = sum over subjects of loglik(b) + log p(b) - log det(precision of b) / 2,   at b's mode

The mode and the precision come from normal working responses (see `levels`), so the result is
exact for a normal response. For any other they are tuned to the true scores, and two terms keep the
approximation Laplace's own while the tuning is held:

* The *tilt* is the change in the log-determinant as the working precisions follow the predictor.
  Without it the estimates would have the bias of penalised quasi-likelihood.
* The *offset* is any part of the true score of b that a tangent to the predictor misses.

NUTS draws b through the same law. That is a change of variables, and no approximation.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pytensor.tensor as pt
from pytensor.gradient import disconnected_grad

from bayes_me.backend.program import substituted
from bayes_me.integration.complete import CompleteData, Tuning
from bayes_me.integration.given_readings import categories_loglik
from bayes_me.integration.levels import Layout, Levels, Message
from bayes_me.integration.plan import Plan, plan_of
from bayes_me.integration.subjects import complete_data, working_precision
from bayes_me.integration.tangent import Tangent, expected_variables
from bayes_me.integration.transport import combine
from bayes_me.layers.effects import GroupEffects
from bayes_me.layers.linear import Squares, cross_products, sum_by
from bayes_me.layers.predictor import at_levels
from bayes_me.model.build import Graph
from bayes_me.model.prepared import Prepared
from bayes_me.model.truth import Truth
from bayes_me.types import Array, Tensor

#: The step of the finite differences of a row's score, on the scale of the predictor.
_STEP = 1e-2
#: The share of the way that the offset moves in one sweep.
_DAMPING = 0.6


def likelihood(graph: Graph, plan: Plan | None = None) -> CompleteData:
    """The likelihood of any graph with normal latent values, by default by its quickest plan."""
    plan = plan or plan_of(graph)
    if plan.of_groups == "none":
        return complete_data(graph, plan)
    laplace = _Laplace(graph, plan)
    return laplace.around(complete_data(laplace.given, plan))


def readings_likelihood(truth: Truth, groups: Sequence[GroupEffects]) -> CompleteData:
    """The likelihood of the true covariates' records alone, which has a closed form."""
    data, groups = truth.data, [group.without_response() for group in groups]
    levels, common = None, 0.0
    if any(group.size for group in groups):
        layout = Layout(data, groups)
        levels = Levels.given(layout, _message(data, layout, _of_records(truth, layout)[1]))
        truth = truth.given(groups, levels.by_group, with_unseen=False)
        common = _shared_out(
            data, sum_by(levels.logp, layout.component, data.units.component.max() + 1)
        )
    loglik, none = (truth.given_records.logp + common)[:, None], np.empty(0, dtype=int)
    return CompleteData(loglik, pt.dmatrix(), none, data.units.weight, levels=levels)


def _records_loglik(graph: Graph) -> Tensor:
    """Each subject's log-likelihood of all covariates' records. The categories take the groups'
    true levels at their mode.
    """
    continuous, truth = readings_likelihood(graph.truth, graph.groups), graph.truth
    if continuous.levels is not None:
        levels = continuous.levels
        truth = truth.given(levels.layout.groups, levels.by_group, with_unseen=False)
    return continuous.loglik[:, 0] + categories_loglik(replace(graph, truth=truth))


def _of_records(truth: Truth, layout: Layout) -> tuple[Tensor | None, list[Squares]]:
    """The `TrueValues.shifted` of the records, for the layout's local columns."""
    shifted, shape = truth.given_records.shifted, (truth.data.panel.n_rows, 1, 1)
    if shifted is None or not any(len(group.covariates) for group in layout.groups):
        return None, []
    each, loadings = np.eye(len(truth.data.covariates.continuous)), []
    for group in layout.groups:
        on_truth = np.pad(each[:, group.covariates], [(0, 0), (group.on_response.size, 0)])
        loadings.append(pt.as_tensor(np.tile(on_truth, shape)))
    return shifted(layout.local(loadings))


def _message(data: Prepared, layout: Layout, parts: Sequence[Squares]) -> Message:
    gram = cross_products(parts, data.panel.n_subjects, 1 + layout.n_local)
    return layout.summed(data.units.weight[:, None, None] * gram)


def _shared_out(data: Prepared, by_component: Tensor) -> Tensor:
    """Equal parts for the subjects, whose weighted sum in each component is its whole."""
    component = data.units.component
    return (by_component / np.bincount(component, data.units.weight))[component]


class _Laplace:
    """Laplace's approximation over the groups' effects. ``given`` is the graph with those at
    ``levels``.
    """

    def __init__(self, graph: Graph, plan: Plan) -> None:
        data, response = graph.data, graph.response
        self._graph, self._layout = graph, Layout(data, graph.groups)
        self._tuning: dict[str, tuple[Tensor, Array]] = {}
        self._plan, self._is_normal, self._is_linear = (
            plan,
            plan.is_normal,
            plan.is_linear_in_groups,
        )
        if self._is_normal:
            value = data.response.on_all_rows(data.response.values)
            self._precision = data.response.used / response.normal_variance
        else:
            first_value, first_precision = map(
                data.response.on_all_rows, data.response.working_values()
            )
            value = self._tuned("value", first_value)
            self._precision = self._tuned("precision", first_precision)

        of_responses, of_records = self._least_squares(value)
        message = _message(data, self._layout, [*of_responses, *of_records])
        if not self._is_linear:
            offset = self._tuned("offset", np.zeros(self._layout.size))
            message = replace(message, pull=message.pull + offset)
        self.levels = Levels.given(self._layout, message)
        self.given = graph.given(self.levels.by_group)

        # The predictor's mean given the working responses, which the tilt follows.
        left, local = of_responses[0].values, self._layout.to_local(self.levels.effects)
        self._mean = value - left[:, 0] + pt.sum(left[:, 1:] * local[data.panel.subject], axis=1)
        tilt = None if self._is_normal else self._tuned("tilt", 0 * first_value)
        self.levels = replace(
            self.levels,
            is_exact=plan.of_groups == "exact",
            linear_in=(graph.fixed.coefficients, *graph.truth.coefficients),
            value=value,
            precision=self._precision,
            tilt=tilt,
        )

    def around(self, inner: CompleteData) -> CompleteData:
        """The whole likelihood, from that of the graph that is `given`."""
        graph, levels, data = self._graph, self.levels, self._graph.data
        common = exact = sum_by(levels.logp, self._layout.component)
        if levels.tilt is not None:
            if "mean" not in self._tuning:
                self._tuned("mean", np.zeros(data.panel.n_rows))
            moved = self._mean - self._tuning["mean"][0]
            common = exact + sum_by(levels.tilt * moved, data.units.component[data.panel.subject])
        of_records = _records_loglik(graph)
        pairs, latent = zip(graph.groups, levels.by_group, strict=True), {}
        for group, effects in pairs if self._plan.with_latent else ():
            latent[f"{group.name}_effect"] = effects[:, : group.on_response.size]
            if len(group.covariates):
                latent[f"{group.name}_exposure_effect"] = effects[:, group.on_response.size :]
        successor, retuned = inner.tuning.successor, self._retuned(inner)
        tuning = Tuning(
            inputs={**inner.tuning.inputs, **dict(self._tuning.values())},
            better=[*inner.tuning.better, *(retuned[name] for name in self._tuning)],
            changes_likelihood=True,
            successor=successor and (lambda: self.around(successor())),
            superseded=inner.tuning.superseded,
        )
        return replace(
            inner,
            loglik=inner.loglik + _shared_out(data, common)[:, None],
            tuning=tuning,
            latent=replace(inner.latent, named={**inner.latent.named, **latent}, held=None),
            readings=pt.sum(data.units.weight * of_records),
            levels=levels,
            sampled=inner.loglik + _shared_out(data, exact)[:, None],
        )

    def _tuned(self, name: str, first: Array) -> Tensor:
        self._tuning[name] = pt.tensor(dtype="float64", shape=first.shape), first
        return self._tuning[name][0]

    def _least_squares(self, value: Tensor) -> tuple[list[Squares], list[Squares]]:
        """The least-squares problems of the working responses and of the records, for their
        residuals and the local columns.
        """
        graph, layout, regression = self._graph, self._layout, self._graph.fixed.regression
        anchor, held = None, dict[int, tuple[Array, Tensor]]()
        if not self._is_linear:
            anchor = self._tuned("anchor", graph.data.recorded_variables)
            at = layout.by_group(self._tuned("effects", np.zeros(layout.size)))
            held = dict(graph.given(at).fixed.of_groups)
        tangent = Tangent.of(replace(graph, fixed=replace(graph.fixed, of_groups=held)), anchor)

        loadings, residual = [], value - tangent.predictor.centre
        for place, group in enumerate(graph.groups):
            design = group.on_response.as_own().design(regression, tangent.anchor[:, :, None])[
                :, :, 0
            ]
            if held:
                residual += pt.sum(
                    design * at_levels(held[place][1], regression.levels[:, place]), axis=1
                )
            on_truth = np.zeros((graph.data.panel.n_rows, len(group.covariates)))
            loadings.append(pt.concatenate([design, on_truth], axis=1)[:, None])
        columns, (moved, of_records) = (
            layout.local(loadings)[:, 0],
            _of_records(graph.truth, layout),
        )
        if moved is not None:
            columns += combine(tangent.slopes, graph.truth.variables(moved))
        both = pt.concatenate([residual[:, None], columns], axis=1)
        both = pt.specify_shape(both, (graph.data.panel.n_rows, 1 + layout.n_local))
        return tangent.folded.least_squares(both, self._precision), of_records

    def _retuned(self, inner: CompleteData) -> dict[str, Tensor]:
        """Better values of the tuning inputs, as graphs of standard normal noise."""
        graph, levels, retuned = self._graph, self.levels, {}
        weights: Tensor = 1.0
        if len(inner.owner):
            log_ratios = inner.loglik + sum_by(pt.sqr(inner.noise), inner.owner) / 2
            ratios = pt.exp(log_ratios - log_ratios.max(axis=1, keepdims=True))
            weights = disconnected_grad(ratios / ratios.sum(axis=1, keepdims=True))
        if not self._is_linear:
            total = pt.sum(graph.data.units.weight[:, None] * weights * inner.loglik)
            missed = pt.grad(total, levels.effects) - levels.message.score(
                self._layout, levels.effects
            )
            retuned["offset"] = self._tuning["offset"][0] + _DAMPING * missed
            retuned |= {"anchor": expected_variables(self.given.truth), "effects": levels.effects}
        if self._is_normal:
            return retuned

        def expected(values: Tensor) -> Tensor:
            return pt.sum(
                values * (weights[graph.data.panel.subject] if len(inner.owner) else 1), axis=1
            )

        assert inner.latent.responses is not None
        at, step = inner.latent.predictor.type(), _STEP * graph.data.response.unit
        score = pt.grad(inner.latent.responses.logp(at).sum(), at)
        low, middle, high = (
            expected(substituted([score], {at: inner.latent.predictor + move})[0])
            for move in (-step, 0.0, step)
        )
        precision = working_precision(graph, (high - low) / (2 * step))
        # The log-determinant's slope in each precision, times that precision's in the predictor.
        leverage = pt.grad(levels.log_root.sum(), self._precision)
        return retuned | {
            "value": expected(inner.latent.predictor)
            + middle / (precision + ~graph.data.response.used),
            "precision": precision,
            "tilt": leverage * (high - 2 * middle + low) / step**2,
            "mean": self._mean,
        }
