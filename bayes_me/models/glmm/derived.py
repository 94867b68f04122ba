"""Quantities that follow from a GLMM's parameters."""

from collections.abc import Mapping

import numpy as np
import pandas as pd
import pytensor.tensor as pt

from bayes_me._types import Array
from bayes_me.backend.band_ops import band_multiply
from bayes_me.backend.evaluate import plain_function, stable_function
from bayes_me.exceptions import SpecificationError
from bayes_me.layers.cholesky import Chain
from bayes_me.layers.families import INVERSE_LINKS, logistic_normal_mean
from bayes_me.models.mixed.outcome import Outcome
from bayes_me.models.mixed.stack import Stack
from bayes_me.models.values import Values
from bayes_me.panel.design import find_patterns
from bayes_me.parameters import Kind
from bayes_me.results.derived import Derived

#: The kind of each matrix's entries, on its diagonal and off it.
_KINDS: Mapping[str, tuple[Kind, Kind]] = {
    "T": ("plain", "plain"),
    "D": ("variance", "plain"),
    "Sigma": ("variance", "plain"),
    "correlation": ("plain", "correlation"),
}


def population_averaged(stack: Stack, outcome: Outcome, values: Values) -> Derived:
    """The coefficients that a model without random effects would converge to.

    They solve sum_rows x (E y - mean(x . b)) = 0, where E y averages over the random effects.
    """
    data, variance = stack.data, stack.effect_variance()
    index = pd.Index(data.design.names, name="parameter")
    if outcome.link == "identity" or variance is None:
        identity = values.function([stack.coefficients])
        return Derived(index, lambda point: identity(point)[0])

    conditional = pt.dot(data.design.values, stack.coefficients) + data.offset
    rows = values.function([conditional, data.on_used_rows(variance)])
    centre, spread = pt.dvectors(2)
    is_logit = outcome.link == "logit"
    average = logistic_normal_mean(centre, spread) if is_logit else pt.exp(centre + spread / 2)
    averaged = plain_function([centre, spread], [average])
    mean = INVERSE_LINKS[outcome.link](centre)
    inverse_link = stable_function([centre], [mean, pt.grad(mean.sum(), centre)])
    orthonormal, upper = np.linalg.qr(data.design.values)

    def solve(parameters: Array) -> Array:
        predictor, variances = rows(parameters)
        example, pattern = find_patterns(np.column_stack([predictor, variances]))
        expected = averaged(predictor[example], variances[example])[0][pattern]
        guess = predictor / np.sqrt(1 + 0.35 * variances) if is_logit else np.log(expected)
        point = orthonormal.T @ (guess - data.offset)
        for _ in range(100):
            fitted, slope = inverse_link(orthonormal @ point + data.offset)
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


def covariance_matrices(chain: Chain | None, labels: pd.Index, values: Values) -> Derived:
    """T, D, Sigma and the correlations for one subject's visits."""
    size = len(labels)
    if chain is not None:
        root = chain.root(np.zeros(size, dtype=int))
        innovation = pt.exp(chain.log_variance)
        unit_lower = band_multiply(chain.band / chain.band[0], np.eye(size))
    elif "var_subject" in values:
        # The first effect is the intercept, and every later one equals the one before.
        innovation = values["var_subject"] * np.eye(size)[0]
        unit_lower = pt.as_tensor(np.eye(size) - np.eye(size, k=-1))
        root = np.ones((size, 1)) * pt.sqrt(innovation[0])
    else:
        raise SpecificationError("This model has no random effect. Give it a covariance=.")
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
