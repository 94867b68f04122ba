"""The mean response of a subject whose responses are not known."""

from dataclasses import dataclass
from itertools import product as combinations

import numpy as np
import pytensor.tensor as pt

from bayes_me.data.polynomial import Polynomial
from bayes_me.data.regression import Regression
from bayes_me.integration.summation import Summation
from bayes_me.integration.transport import Predictor
from bayes_me.layers.linear import inverse_root, product, transposed
from bayes_me.model.build import Graph
from bayes_me.types import Array, Tensor

#: A Gauss-Hermite rule for the true covariates has about this many nodes in all.
_NODES = 400


@dataclass(frozen=True)
class GivenReadings:
    """By row, the law of what is latent, given the readings alone.

    Attributes
    ----------
    mean, cov
        (rows, v) and (rows, v, v) Of `Truth.variables`.
    states
        (rows, states) The probabilities of the true categories.
    variance
        (rows,) Of the serial effects, or None if there are none.
    """

    mean: Tensor
    cov: Tensor
    states: Tensor
    variance: Tensor | None

    @classmethod
    def of(cls, graph: Graph, rows: Array, truth: Array | None = None) -> "GivenReadings":
        """With ``truth`` the covariates are known, and have one state."""
        variance = graph.effects.serial_variance()
        variance, states = None if variance is None else variance[rows], np.ones((len(rows), 1))
        if truth is not None:
            exact = np.zeros((*truth.shape, truth.shape[1]))
            return cls(pt.as_tensor(truth), pt.as_tensor(exact), states, variance)
        if graph.categories.errors:
            states = Summation(graph).states()[rows]
        return cls(*graph.truth.moments(rows), states, variance)


def average_mean(graph: Graph, regression: Regression, law: GivenReadings) -> Tensor:
    """(rows, categories) E y of the regression's rows, over true covariates and random effects."""
    fixed, scale = graph.fixed.of(regression), regression.polynomial.scale
    size, weights, truth = len(scale), np.ones(1), law.mean[:, :, None]
    if size and not graph.is_linear:
        truth, weights = normal_nodes(regression.polynomial, law.mean, law.cov)
    variance = graph.effects.variance(regression, truth, law.variance)
    variance = None if variance is None else variance[:, None]
    if size and graph.is_linear:
        # The truth then only adds to the normal variance of the predictor.
        moved = fixed.at(truth + np.column_stack([np.zeros(size), np.diag(scale)]))
        slopes = (moved[:, :, 1:] - moved[:, :, :1]) / scale
        added = pt.sum(product(slopes, law.cov) * slopes, axis=2, keepdims=True)
        variance = added if variance is None else variance + added
    means = graph.response.population_mean(fixed.at(truth), variance)
    return pt.sum(means * (law.states[:, :, None] * weights)[..., None], axis=(1, 2))


def normal_nodes(polynomial: Polynomial, mean: Tensor, cov: Tensor) -> tuple[Tensor, Array]:
    """(rows, variables, nodes) and weights, to average over each row's normal variables."""
    size, cov = len(polynomial.scale), cov + np.diag(1e-12 * polynomial.scale**2)
    nodes, weights = _rule(size)
    root = product(cov, transposed(inverse_root(cov, size)[0]))
    return mean[:, :, None] + product(root, nodes), weights


def _rule(size: int) -> tuple[Array, Array]:
    nodes, weights = np.polynomial.hermite_e.hermegauss(int(np.clip(_NODES ** (1 / size), 3, 15)))
    grid = np.array(list(combinations(range(len(nodes)), repeat=size))).T
    return nodes[grid], np.prod(weights[grid] / weights.sum(), axis=0)


def unconditional(graph: Graph, noise: Tensor) -> tuple[Array, dict[str, Tensor]]:
    """The subject of each coordinate of standard normal ``noise``, and the normal latent values
    that it gives, by name. They are drawn given the readings alone."""
    truth, effects, subject = graph.truth.given_records, graph.effects, graph.data.panel.subject
    n_shared = truth.n_shared + effects.n_shared
    layout = Predictor(subject, None, None, None, effects.serial, n_shared, truth.n_own)
    parts = layout.split(noise)
    serial = None if effects.serial is None else effects.serial.colour(parts.serial)
    latent = effects.named(parts.shared[:, truth.n_shared :], serial)
    latent["true_value"] = truth.at(
        parts.shared[subject, : truth.n_shared], truth.coloured(parts.own)
    )
    return layout.owner, latent
