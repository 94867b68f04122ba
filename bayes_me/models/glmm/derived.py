"""Quantities that follow from a GLMM's parameters."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import pytensor.tensor as pt

from bayes_me._types import Array, Tensor
from bayes_me.backend.band_ops import band_multiply
from bayes_me.backend.evaluate import plain_function, stable_function
from bayes_me.exceptions import SpecificationError
from bayes_me.layers.families import logistic_normal_mean
from bayes_me.models.glmm.covariance import ChainDesign
from bayes_me.models.glmm.stack import chain_of
from bayes_me.models.mixed.data import MixedData
from bayes_me.models.mixed.outcome import Outcome
from bayes_me.panel.design import find_patterns
from bayes_me.parameters import Block, Kind, names_of
from bayes_me.results.derived import Derived

#: The kind of each matrix's entries, on its diagonal and off it.
_KINDS: Mapping[str, tuple[Kind, Kind]] = {
    "T": ("plain", "plain"),
    "D": ("variance", "plain"),
    "Sigma": ("variance", "plain"),
    "correlation": ("plain", "correlation"),
}


class _Reported:
    """The vector of reported parameters as an input, and its parts by variable."""

    def __init__(self, blocks: Sequence[Block]) -> None:
        names = names_of(blocks)
        self.vector = pt.tensor(dtype="float64", shape=(len(names),))
        self._places = {b.variable: [names.index(name) for name in b.names] for b in blocks}

    def __getitem__(self, variable: str) -> Tensor:
        return self.vector[np.array(self._places.get(variable, []), dtype=int)]

    def root(self, designs: tuple[Array, Array], subject: Array) -> tuple[Any, Tensor]:
        chain = chain_of(designs, self["garp"], self["innovation"], subject)
        return chain, chain.root(subject)


def population_averaged(
    data: MixedData, outcome: Outcome, design: ChainDesign | None, blocks: Sequence[Block]
) -> Derived:
    """The coefficients that a model without random effects would converge to.

    They solve sum_rows x (E y - mean(x . b)) = 0, where E y averages over the random effects.
    """
    reported, subject = _Reported(blocks), data.panel.subject
    index = pd.Index(data.design.names, name="parameter")
    if outcome.link == "identity":
        identity = plain_function([reported.vector], [reported["coefficient"]])
        return Derived(index, lambda values: identity(values)[0])

    variance = reported["var_subject"].sum() + np.zeros(len(subject))
    if design is not None:
        variance += pt.sqr(reported.root(design.fitted(subject), subject)[1]).sum(axis=1)
    conditional = pt.dot(data.design.values, reported["coefficient"]) + data.offset
    moments = [conditional, data.on_used_rows(variance)]
    rows = plain_function([reported.vector], moments)
    centre, spread = pt.dvectors(2)
    is_logit = outcome.link == "logit"
    average = logistic_normal_mean(centre, spread) if is_logit else pt.exp(centre + spread / 2)
    averaged = plain_function([centre, spread], [average])
    mean = pt.sigmoid(centre) if is_logit else pt.exp(centre)
    inverse_link = stable_function([centre], [mean, pt.grad(mean.sum(), centre)])
    orthonormal, upper = np.linalg.qr(data.design.values)

    def solve(values: Array) -> Array:
        predictor, variances = rows(values)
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


def covariance_matrices(
    designs: tuple[Array, Array] | None, labels: pd.Index, blocks: Sequence[Block]
) -> Derived:
    """T, D, Sigma and the correlations for one subject's visits."""
    reported, size = _Reported(blocks), len(labels)
    if designs is not None:
        chain, root = reported.root(designs, np.zeros(size, dtype=int))
        innovation = pt.exp(chain.log_variance)
        unit_lower = band_multiply(chain.band / chain.band[0], np.eye(size))
    elif any(block.variable == "var_subject" for block in blocks):
        # The first effect is the intercept, and every later one equals the one before.
        innovation = reported["var_subject"].sum() * np.eye(size)[0]
        unit_lower = pt.as_tensor(np.eye(size) - np.eye(size, k=-1))
        root = np.ones((size, 1)) * pt.sqrt(innovation[0])
    else:
        raise SpecificationError("This model has no random effect. Give it a covariance=.")
    sigma = pt.dot(root, root.T)
    variances = pt.sqr(root).sum(axis=1)
    correlation = pt.switch(np.eye(size), 1, sigma / pt.sqrt(pt.outer(variances, variances)))
    outputs = [unit_lower, np.eye(size) * innovation, sigma, correlation]
    function = plain_function([reported.vector], outputs)
    kinds = [
        on if i == j else off for on, off in _KINDS.values() for i, j in np.ndindex(size, size)
    ]
    index = pd.MultiIndex.from_product([list(_KINDS), labels, labels])
    return Derived(index, lambda values: np.ravel(function(values)), kinds)
