"""The response of a subject whose responses are not known: its mean, and its linear predictor."""

from dataclasses import dataclass
from itertools import product as combinations

import numpy as np
import pytensor.tensor as pt

from bayes_me._types import Array, Tensor
from bayes_me.layers.families import INVERSE_LINKS, logistic_normal_mean
from bayes_me.layers.linear import inverse_root, product, transposed
from bayes_me.layers.transport import Predictor
from bayes_me.models.mixed.data import Regression
from bayes_me.models.mixed.stack import Stack, regression_at

#: A Gauss-Hermite rule for the true covariates has about this many nodes in all.
_NODES = 400


@dataclass(frozen=True)
class Spread:
    """By row, the law of what is latent, given the readings alone.

    Attributes
    ----------
    mean, cov
        (rows, p) and (rows, p, p) Of the true covariates.
    variance
        (rows,) Of the random effects, or None if there are none.
    """

    mean: Tensor
    cov: Tensor
    variance: Tensor | None

    @classmethod
    def of(cls, stack: Stack, rows: Array) -> "Spread":
        truth = stack.true_values()[0]
        loadings = pt.concatenate([truth.shared, truth.own], axis=2)[rows]
        variance = stack.effect_variance()
        cov = product(loadings, transposed(loadings))
        return cls(truth.mean[rows], cov, None if variance is None else variance[rows])


def average_mean(link: str, regression: Regression, coefficients: Tensor, spread: Spread) -> Tensor:
    """(rows,) E y, over the true covariates and the random effects."""
    polynomial, variance = regression.polynomial, spread.variance
    size, weights, truth = len(polynomial.scale), np.ones(1), spread.mean[:, :, None]
    if size and polynomial.is_linear:
        steps = np.column_stack([np.zeros(size), np.diag(polynomial.scale)])
        moved = regression_at(regression, coefficients, truth + steps)
        slopes = (moved[:, 1:] - moved[:, :1]) / polynomial.scale
        own = pt.sum(slopes[:, :, None] * spread.cov * slopes[:, None, :], axis=(1, 2))
        variance = own if variance is None else variance + own
    elif size:
        nodes, weights = _rule(size)
        cov = spread.cov + np.diag(1e-12 * polynomial.scale**2)
        truth = truth + product(product(cov, transposed(inverse_root(cov, size)[0])), nodes)
    centre = regression_at(regression, coefficients, truth)
    if variance is None or link == "identity":
        mean = INVERSE_LINKS[link](centre)
    elif link == "log":
        mean = pt.exp(centre + variance[:, None] / 2)
    else:
        flat = logistic_normal_mean(centre.ravel(), (variance[:, None] + 0 * centre).ravel())
        mean = flat.reshape(centre.shape)
    return pt.sum(mean * weights, axis=1)


def _rule(size: int) -> tuple[Array, Array]:
    nodes, weights = np.polynomial.hermite_e.hermegauss(int(np.clip(_NODES ** (1 / size), 3, 15)))
    grid = np.array(list(combinations(range(len(nodes)), repeat=size))).T
    return nodes[grid], np.prod(weights[grid] / weights.sum(), axis=0)


def unconditional(stack: Stack, noise: Tensor) -> tuple[Array, dict[str, Tensor]]:
    """The subject of each coordinate of standard normal ``noise``, and the latent values that it
    gives, by name. They are drawn given the readings alone."""
    truth, subject = stack.true_values()[0], stack.data.panel.subject
    n_shared = truth.n_shared + (stack.intercept_sd is not None)
    layout = Predictor(subject, None, None, None, stack.chain, n_shared, truth.n_own)
    parts = layout.split(noise)
    latent = {"true_value": truth.at(parts.shared[subject, : truth.n_shared], parts.own)}
    if stack.intercept_sd is not None:
        latent["subject_effect"] = stack.intercept_sd * parts.shared[:, -1]
    if stack.chain is not None:
        latent["row_effect"] = stack.chain.colour(parts.chain)
    return layout.owner, latent
