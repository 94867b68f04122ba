"""The PyMC model that a user gets: each variable is drawn given those that came before it."""

from dataclasses import replace
from typing import Any, Literal

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from bayes_me.generative.latent_categories import latent_states, observe_readings
from bayes_me.generative.parameters import ModelParameters
from bayes_me.generative.response_design import given_response
from bayes_me.generative.summed_categories import observe_summed_records
from bayes_me.generative.truths import add_true_values, observe_other_studies
from bayes_me.integration.target import latent_axes
from bayes_me.integration.transport import Predictor, normal_marginal
from bayes_me.layers.cholesky import draw_serial
from bayes_me.layers.densities import normal_logp
from bayes_me.layers.measured import observe_records
from bayes_me.layers.variables import DataOrder, NumpyDraws, normal_effects
from bayes_me.model.build import Graph, build
from bayes_me.model.prepared import Prepared
from bayes_me.model.priors import declare_parameters
from bayes_me.model.truth import Truth
from bayes_me.parts.responses.law import ResponseRows
from bayes_me.types import Array, Tensor

Categories = Literal["summed", "latent"]


def parameters_of(data: Prepared) -> ModelParameters:
    """The parameters of a model under their priors, ready to be added to a PyMC model."""
    return ModelParameters(lambda: declare_parameters(data))


def generative_model(data: Prepared, categories: Categories, n_nodes: int | None = None) -> Any:
    """The model with its true ``categories`` summed out, or as variables.

    ``n_nodes`` is the size of the rule by which any bridge intercept is then summed out too.
    """
    coords, dims = latent_axes(data)
    order = DataOrder(data.panel.positions, data.panel.subject)
    with pm.Model(coords=coords | {"row": sorted(coords["row"])}, model=None) as model:
        values = (parameters := parameters_of(data)).add()
        observe_other_studies(data.covariates.continuous, data.categorical_columns, values)

        # 1. The effects, and the true covariates.
        graph = _given_groups(build(data, values), dims)
        latent = {}
        if graph.truth.law is not None:
            records, law, start = graph.truth.records, graph.truth.law, parameters.first_guess()
            covariates = data.covariates.continuous
            truth = add_true_values(covariates, records, law, start, order, dims["true_value"])
            latent["true_value"] = truth[:, :, None]
        if n_nodes is None:
            latent |= _subject_effects(graph, order, dims)

        # 2. The records. Any that depend on the response come after it.
        is_differential = bool(data.formulas.errors.differential)
        if not is_differential:
            _observe_continuous(graph, latent, order)
        response = _observe_responses(graph, latent, order, categories, n_nodes)
        if is_differential:
            _observe_continuous(given_response(graph, values, response), latent, order)
    return model


def _given_groups(graph: Graph, dims: dict[str, tuple[str, ...]]) -> Graph:
    """Add the groups' effects on the response and on the truths, and return the graph given those.

    The two kinds stay apart, so that each has an arrow only to what it moves.
    """
    on_response, on_truth = [], []
    for group in graph.groups:
        name, n_levels = f"{group.name}_effect", group.n_levels
        on_response.append(normal_effects(name, group.on_response.root, n_levels, dims[name]))
        name, has_any = f"{group.name}_exposure_effect", bool(len(group.covariates))
        on_truth.append(
            normal_effects(name, group.truth_root, n_levels, dims[name]) if has_any else None
        )
    truth = graph.truth.given(graph.groups, on_truth, with_unseen=False)
    return replace(replace(graph, truth=Truth(graph.data)).given(on_response), truth=truth)


def _subject_effects(
    graph: Graph, order: DataOrder, dims: dict[str, tuple[str, ...]]
) -> dict[str, Tensor]:
    """Add the subjects' effects, and return them as `Graph.predictor` takes them."""
    effects, found = graph.effects, {}
    if effects.of_subject is not None:
        n_subjects, name = graph.data.panel.n_subjects, "subject_effect"
        found[name] = effects.of_subject.variable(name, n_subjects, dims[name])[:, :, None]
    if effects.serial is not None and not graph.is_normal:
        name = "row_effect"
        found[name] = effects.serial.variable(name, order, dims[name])[:, None]
    return found


def _observe_continuous(graph: Graph, latent: dict[str, Tensor], order: DataOrder) -> None:
    if (law := graph.truth.law) is not None:
        truth = latent["true_value"][:, :, 0]
        observe_records("true_value_records", graph.truth.records, law, truth, order, "row")


def _observe_responses(
    graph: Graph,
    latent: dict[str, Tensor],
    order: DataOrder,
    categories: Categories,
    n_nodes: int | None,
) -> Tensor:
    """Add the responses and the records of any categories. The first are returned on their sorted
    rows."""
    data, response = graph.data, graph.data.response
    used = order.of(response.rows)
    rows = ResponseRows(used, "row" if response.used.all() else used.dim("response_row"))
    if categories == "summed" and (graph.categories.errors or response.allows_summation):
        return observe_summed_records(graph, latent, order, rows, n_nodes)
    if graph.effects.serial is not None and graph.is_normal:
        return _observe_without_serial(graph, graph.predictor(latent)[:, 0], rows)
    codes = list[Tensor]()
    if graph.categories.errors:
        standard = data.regression.polynomial.standardised(graph.variables_in(latent))
        codes, states = latent_states(graph.categories, standard, order, "row")
        latent = latent | {"true_state": states[:, None]}
    predictor = response.on_used_rows(graph.predictor(latent))[:, 0]
    values = graph.response.observe("response", predictor, rows, categories == "latent")
    observe_readings(given_response(graph, None, values).categories, codes, order, "row")
    return values


def _observe_without_serial(graph: Graph, predictor: Tensor, rows: ResponseRows) -> Tensor:
    """Observe normal responses with their serial effects integrated out, since there may be no
    residual.
    """
    outcome = graph.data.response
    serial, noise = graph.effects.serial, graph.response.normal_variance
    assert serial is not None
    assert noise is not None
    used, none = outcome.used, pt.zeros((len(outcome.used), 0))

    def logp(value: Tensor) -> Tensor:
        value = rows.order.sorted(value)

        def given(linear: Tensor) -> Tensor:
            each = normal_logp(value[:, None], linear[outcome.rows], noise[outcome.rows, None])
            return graph.response.by_subject(each)

        around = Predictor(outcome.panel.subject, predictor, none, none, serial, 0, 0)
        on_all_rows = pt.zeros(len(used))[outcome.rows].set(value)
        return rows.order.by_subject(
            normal_marginal(around, on_all_rows, used / noise, given)[:, 0]
        )

    def draw(
        rng: np.random.Generator, mean: Array, band: Array, logs: Array, noise: Array
    ) -> Array:
        around = draw_serial(mean, band, logs, rng, None)
        return rows.order.shown(rng.normal(around, np.sqrt(noise))[used])

    draws = NumpyDraws(draw, [predictor, serial.band, serial.log_variance, noise])
    return rows.observe("response", "ModifiedCholesky", outcome.values, logp, draws)
