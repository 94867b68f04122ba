"""What a fit says of the truth behind the error-prone columns, and of their rates of error."""

from functools import partial

import numpy as np
import pandas as pd
import pytensor.tensor as pt

from bayes_me.data.formulas.design import find_patterns
from bayes_me.data.new_rows.timeline import timelines
from bayes_me.exceptions import SpecificationError
from bayes_me.integration.integrators import BySampling, BySummation
from bayes_me.integration.level_draws import graph_at
from bayes_me.integration.summation import Summation
from bayes_me.layers.linear import product
from bayes_me.model.mixture import Mixture
from bayes_me.model.prepared import Prepared
from bayes_me.model.variants import arrangement_of, with_added_rows
from bayes_me.parts.covariates.misclassified.states import state_table
from bayes_me.parts.covariates.together import AddedCovariates
from bayes_me.parts.misclassification.rates import misclassification
from bayes_me.parts.parameters.values import FittedValues
from bayes_me.results.parameters import CORE_COLUMNS, Parameters, Request
from bayes_me.results.post_fit import PostFit
from bayes_me.types import Array, Tensor


def true_values(fit: PostFit, request: Request) -> pd.DataFrame:
    data, integrator = fit.data, fit.integrator
    require_errors(data)
    tables = []
    if data.covariates.continuous:
        assert isinstance(integrator, BySampling)
        tables.append(_continuous(fit, integrator, request))
    if any(c.name in data.specification.errors for c in data.categorical_columns):
        tables.append(_categorical(fit, request))
    table = pd.concat([x.reset_index(drop=True) for x in tables], axis=1).set_axis(
        data.panel.frame.index
    )
    return table.iloc[reported_rows(data)]


def require_errors(data: Prepared) -> None:
    if not data.specification.errors:
        kind = "error-prone" if data.response.readings is None else "misclassified"
        raise SpecificationError(f"This model has no {kind} column. Give it errors=.")


def reported_rows(data: Prepared) -> Array:
    """The panel's rows that have true values, in the order of the user's table."""
    in_order = np.argsort(data.panel.positions)
    return in_order[~data.panel.is_blank[in_order]]


def _continuous(fit: PostFit, integrator: BySampling, request: Request) -> pd.DataFrame:
    data, rows, names = (
        fit.data,
        fit.data.fitted.rows(),
        [m.name for m in fit.data.covariates.continuous],
    )
    fit.warn_if_undetermined("the true values have no interval")
    found = np.empty((len(rows), len(names), len(CORE_COLUMNS)))
    added = AddedCovariates([m.unread(len(rows)) for m in data.covariates.continuous], len(rows))
    for timeline in timelines(data.panel, rows, stand_ins=False):
        graph = graph_at(
            with_added_rows(
                data, arrangement_of(data, timeline, rows), data.regression.levels, added
            ),
            fit.values,
        )
        conditional = integrator.conditional(graph, with_latent=True)
        subject = timeline.sequence[timeline.target].repeat(len(names))
        truth = conditional.latent["true_value"][timeline.target].reshape((len(subject), -1))
        sampled = fit.sample(partial(conditional.sample, truth, subject), request)
        table = fit.table(sampled.mean, sampled.draws, request.level)
        found[timeline.chosen] = table.reshape(-1, *found.shape[1:])
    for position, given in enumerate(
        data.covariates.continuous
    ):  # exactly, without the layer's floor
        exact = ~np.isnan(truth := given.known_truth)
        found[exact, position] = truth[exact, None] * [1, 0, 1, 1]
    columns = pd.MultiIndex.from_product([names, CORE_COLUMNS])
    return pd.DataFrame(found.reshape(len(rows), -1), data.panel.frame.index, columns)


def _by_column(data: Prepared, responses: list[Tensor], states: Tensor) -> Tensor:
    """The chances of every misclassified column's categories, with shape
    (rows, all columns' categories, any).

    The chances that it takes have shape (rows, categories or states, any).
    """
    pairs = zip(
        data.covariates.categorical, state_table(data.covariates.categorical).T, strict=True
    )
    of_covariates = [product(np.eye(c.n_levels)[:, codes], states) for c, codes in pairs]
    return pt.concatenate([*responses, *of_covariates], axis=1)


def _summed_chances(fit: PostFit, integrator: BySummation, request: Request) -> Array:
    summation = Summation(integrator.graph, integrator.n_nodes)
    states = summation.states_and_nodes().sum(axis=2, keepdims=True)
    chances = _by_column(fit.data, [summation.responses()[:, :, None]], states)[:, :, 0]
    return fit.complete.estimate_of(integrator.values.function([chances]), request.draws)


def _sampled_chances(fit: PostFit, integrator: BySampling, request: Request) -> Array:
    graph, outcome, n_rows = integrator.graph, fit.data.response, fit.data.panel.n_rows
    conditional = integrator.conditional(graph, with_latent=True)
    own, responses, states = graph.predictor(conditional.latent), [], None
    for of_truth in graph.response.true_chances(outcome.on_used_rows(own)):
        responses.append(of_truth.swapaxes(0, 1)[np.maximum(np.cumsum(outcome.used) - 1, 0)])
    if graph.categories.errors:
        assert isinstance(conditional.responses, Mixture)
        states = conditional.responses.chances(conditional.predictor) + 0 * own[:, None]
    width = sum(c.n_levels for c in fit.data.categorical_columns)
    chances = _by_column(fit.data, responses, states).reshape((n_rows * width, -1))
    sampler = partial(conditional.sample, chances, fit.data.panel.subject.repeat(width))
    return fit.sample(sampler, request).mean.reshape(n_rows, width)


def _categorical(fit: PostFit, request: Request) -> pd.DataFrame:
    data, integrator = fit.data, fit.integrator
    if isinstance(integrator, BySummation):
        mean = _summed_chances(fit, integrator, request)
    else:
        assert isinstance(integrator, BySampling)
        mean = _sampled_chances(fit, integrator, request)
    if (own := data.response.readings) is not None:
        # A row without a response has no design, and so says nothing of the response.
        mean[~data.response.used, : own.n_levels] = np.nan
    columns = [(c.name, level) for c in data.categorical_columns for level in c.levels]
    found = pd.DataFrame(mean, data.panel.frame.index, pd.MultiIndex.from_tuples(columns))
    return found[[c.name for c in data.categorical_columns if c.name in data.specification.errors]]


def misclassification_matrices(data: Prepared, parameters: Parameters) -> dict[str, pd.DataFrame]:
    values, tables = FittedValues(parameters.names), {}
    for readings in (c for c in data.categorical_columns if c.name in data.specification.errors):
        example, pattern = find_patterns(readings.rate_design.values)
        shares = np.bincount(pattern)[:, None, None] / len(pattern)
        average = pt.sum(shares * misclassification(readings, values).matrix(example), axis=0)
        labels = [pd.Index(readings.levels, name=name) for name in ("true", "observed")]
        mean = parameters.estimate_of(values.function([average]), Request.draws)
        tables[readings.name] = pd.DataFrame(mean, *labels)
    if not tables:
        raise SpecificationError("This fit has no misclassified column.")
    return tables
