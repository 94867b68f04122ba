"""What follows from a GLMM's random effects: averaged coefficients, and their covariance."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import pytensor.tensor as pt

from bayes_me.backend.band_ops import band_multiply
from bayes_me.backend.evaluate import plain_function
from bayes_me.data.design import find_patterns
from bayes_me.data.new_rows import new_visits
from bayes_me.data.prepared import Prepared
from bayes_me.exceptions import SpecificationError
from bayes_me.layers.predictor import linear_predictor, mean_and_slope
from bayes_me.model.build import build, normal_effects
from bayes_me.model.values import FittedValues
from bayes_me.parameters import Kind
from bayes_me.results.parameters import Derived
from bayes_me.specification.families import IDENTITY
from bayes_me.types import Array

#: The kind of each matrix's entries, on its diagonal and off it.
_KINDS: Mapping[str, tuple[Kind, Kind]] = {
    "T": ("plain", "plain"),
    "D": ("variance", "plain"),
    "Sigma": ("variance", "plain"),
    "correlation": ("plain", "correlation"),
}


def population_averaged(data: Prepared, names: Sequence[str]) -> Derived:
    """The coefficients that a model without random effects would converge to.

    They solve sum_rows x (E y - mean(x . b)) = 0, where E y averages over the random effects.
    """
    if data.family.kind != "independent":
        raise SpecificationError(
            "population_averaged() is for a GLMM. This model's effects need no averaging."
        )
    values, outcome, link = FittedValues(names), data.outcome, data.family.link
    graph = build(data, values, with_covariates=False)
    variance, offset = graph.effects.variance(), data.regression.offset[outcome.used]
    index = pd.Index(data.design.names, name="parameter")
    if link is IDENTITY or variance is None:
        identity = values.function([graph.fixed.coefficients])
        return Derived(index, lambda point: identity(point)[0])

    conditional = linear_predictor(data.design.values, graph.fixed.coefficients) + offset
    rows = values.function([conditional, outcome.on_used_rows(variance)])
    centre, of_effects = pt.dvectors(2)
    averaged = plain_function([centre, of_effects], [link.population_mean(centre, of_effects)])
    orthonormal, upper = np.linalg.qr(data.design.values)

    def solve(parameters: Array) -> Array:
        predictor, variances = rows(parameters)
        example, pattern = find_patterns(np.column_stack([predictor, variances]))
        expected = averaged(predictor[example], variances[example])[0][pattern]
        guess = predictor / np.sqrt(1 + link.attenuation * variances)
        # A proportion may round to 0 or 1, where its link is infinite.
        guess = guess if data.family.is_proportion else link.of_mean(expected)
        point = orthonormal.T @ (guess - offset)
        for _ in range(100):
            fitted, slope = mean_and_slope(link)(orthonormal @ point + offset)
            information = orthonormal.T * (outcome.trials * slope) @ orthonormal
            score = orthonormal.T @ (outcome.trials * (expected - fitted))
            if not np.isfinite(information).all():
                break
            step = np.linalg.lstsq(information, score)[0]
            length = np.abs(orthonormal @ step).max()
            point += step / max(length, 1)
            if length < 1e-7:
                return np.linalg.solve(upper, point)
        return np.full(len(point), np.nan)

    return Derived(index, solve, most_draws=1000)


def covariance_matrices(data: Prepared, names: Sequence[str], visits: Any) -> Derived:
    """T, D, Sigma and the correlations for one subject's visits."""
    if data.family.kind != "independent":
        raise SpecificationError("Only a GLMM has the matrices T, D and Sigma.")
    values, columns = FittedValues(names), [] if data.serial is None else data.serial.columns
    frame, clock = new_visits(visits, columns, data.specification.time, data.source, data.panel)
    size, labels, one = len(frame), frame.index, np.zeros(len(frame), dtype=int)
    design = None if data.serial is None else data.serial.at(frame, clock, one)
    effects = normal_effects(data.covariance, design, one, values)
    if effects.serial is not None:
        innovation, band = pt.exp(effects.serial.log_variance), effects.serial.band
        unit_lower = band_multiply(band / band[0], np.eye(size))
    elif effects.of_subject is not None:
        # The first effect is the intercept, and every later one equals the one before.
        innovation = values["var_subject"] * np.eye(size)[0]
        unit_lower = pt.as_tensor(np.eye(size) - np.eye(size, k=-1))
    else:
        raise SpecificationError("This model has no random effect. Give it a covariance=.")
    root = pt.concatenate(effects.roots(), axis=1)
    sigma = pt.dot(root, root.T)
    variances = pt.sqr(root).sum(axis=1)
    correlation = pt.switch(np.eye(size), 1, sigma / pt.sqrt(pt.outer(variances, variances)))
    outputs = [unit_lower, np.eye(size) * innovation, sigma, correlation]
    function = values.function(outputs)
    kinds = [
        on if i == j else off for on, off in _KINDS.values() for i, j in np.ndindex(size, size)
    ]
    index = pd.MultiIndex.from_product([list(_KINDS), labels, labels])
    return Derived(index, lambda point: np.ravel(function(point)), kinds)
