"""Joint draws of the truth behind every error-prone column."""

from numbers import Real

import numpy as np
import pandas as pd
import pytensor.tensor as pt
import xarray as xr

from bayes_me.integration.joint import given_all
from bayes_me.layers.ordinal_likelihood import draw_category
from bayes_me.parts.covariates.misclassified.states import state_table
from bayes_me.results.draws.thinned import Thinned
from bayes_me.results.inference_data import plain_labels
from bayes_me.results.post_fit import PostFit
from bayes_me.results.truths import reported_rows, require_errors
from bayes_me.types import Array


def true_draws(fit: PostFit, thinned: Thinned, seed: int) -> xr.DataArray:
    data, panel = fit.data, fit.data.panel
    require_errors(data)
    columns, keys = _columns(fit, thinned, np.random.default_rng([seed, 4])), {}
    for readings in (c for c in data.categorical_columns if c.name in columns):
        codes, labels = columns[readings.name], readings.levels
        if all(isinstance(label, Real) for label in labels):
            values = np.array(labels, dtype=float)[np.nan_to_num(codes).astype(int)]
            columns[readings.name] = np.where(np.isnan(codes), np.nan, values)
        else:
            key = ", ".join(f"{code}: {label}" for code, label in enumerate(labels))
            keys[f"categories[{readings.name}]"] = key
    rows = reported_rows(data)
    draws = np.stack([values[:, rows] for values in columns.values()], axis=2)
    index = pd.MultiIndex.from_product([panel.positions[rows], columns], names=["row", "covariate"])
    subject = plain_labels(panel.subject_labels)[panel.subject[rows]]
    found = thinned.labelled(draws, index, "true_value")
    return found.assign_coords(subject=("row", subject)).assign_attrs(keys)


def _columns(fit: PostFit, thinned: Thinned, rng: np.random.Generator) -> dict[str, Array]:
    """Each column's true values, or its true categories' codes, with shape (draws, rows)."""
    data, sampled = fit.data, _sampled(fit, thinned, rng)
    covariates, errors, found = data.covariates, data.specification.errors, {}
    for place, given in enumerate(covariates.continuous):
        known = given.known_truth  # exactly, without the layer's floor
        found[given.name] = np.where(np.isnan(known), sampled["true_value"][:, :, place], known)
    if (own := data.response.readings) is not None and own.name in errors:
        # Given the other latent values, the true responses are independent.
        chances = sampled["true_response"]
        codes = np.array([draw_category(rng, each) for each in chances])
        found[own.name] = np.where(np.isnan(chances[:, :, 0]), np.nan, codes)
    if covariates.categorical:
        state = sampled["true_state"][:, :, 0]
        table = state_table(covariates.categorical)[np.nan_to_num(state).astype(int)]
        for place, readings in enumerate(covariates.categorical):
            found[readings.name] = np.where(np.isnan(state), np.nan, table[:, :, place])
    return {name: values for name, values in found.items() if name in errors}


def _sampled(fit: PostFit, thinned: Thinned, rng: np.random.Generator) -> dict[str, Array]:
    """The true values, the true state and the chances of each true response, where the model has
    them, each with shape (draws, rows, any)."""
    data, graph, outcome = fit.data, fit.integrator.graph, fit.data.response
    joint, parts = given_all(fit.integrator, graph), {}
    if data.covariates.continuous:
        parts["true_value"] = joint.latent["true_value"], len(data.covariates.continuous)
    if data.covariates.categorical:
        parts["true_state"] = joint.latent["true_state"][:, None], 1
    if outcome.readings is not None and outcome.name in data.specification.errors:
        (chances,) = graph.response.true_chances(
            outcome.on_used_rows(graph.predictor(joint.latent))
        )
        on_rows = chances.swapaxes(0, 1)[np.maximum(np.cumsum(outcome.used) - 1, 0)]
        parts["true_response"] = on_rows, outcome.readings.n_levels
    tensors, widths = zip(*parts.values(), strict=True)
    subject = data.panel.subject.repeat(sum(widths))
    quantities = pt.concatenate(tensors, axis=1).reshape((len(subject), -1))
    draws = thinned.checked(joint.sample(quantities, subject, thinned.points(), rng))
    by_row = draws.reshape(len(draws), data.panel.n_rows, -1)
    found = dict(zip(parts, np.split(by_row, np.cumsum(widths)[:-1], axis=2), strict=True))
    if "true_response" in found:  # a row without a response has no design
        found["true_response"][:, ~outcome.used] = np.nan
    return found
