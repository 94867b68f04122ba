"""The bridge random intercept of Wang and Louis (2003).

If b has the bridge distribution with attenuation 0 < f < 1, and logit P(Y >= k | b) = t_k / f + b,
then logit P(Y >= k) = t_k exactly. The coefficients of a model with this intercept are therefore
the population-averaged ones. The smaller f, the more alike a subject's responses are.
"""

import numpy as np
import pytensor.tensor as pt
from scipy.special import expit

from bayes_me.exceptions import require_count
from bayes_me.layers.ordinal import cumulative_probability
from bayes_me.types import Array, Tensor


def bridge_quantile(probability: Tensor, attenuation: Tensor) -> Tensor:
    """The quantile function of the bridge distribution of Wang and Louis (2003).

    ::

        b = log(sin(f pi u) / sin(f pi (1 - u))) / f

    Parameters
    ----------
    probability
        The probability u, between 0 and 1, of any shape.
    attenuation
        The attenuation f, between 0 and 1.

    Returns
    -------
    tensor
        The quantile b, elementwise.

    Examples
    --------
    >>> bme.layers.bridge_quantile([0.1, 0.5, 0.9], 0.5).eval().round(2)
    array([-3.69,  0.  ,  3.69])
    """
    probability = pt.as_tensor(probability, dtype="float64")
    return bridge_nodes(pt.log(probability) - pt.log1p(-probability), attenuation)


def bridge_nodes(points: Tensor, attenuation: Tensor) -> Tensor:
    """The bridge distribution's quantiles at u = expit(points).

    On that scale both tails keep their digits.

    Parameters
    ----------
    points
        The values of logit(u), such as the points of `bridge_rule`.
    attenuation
        The attenuation f, between 0 and 1.

    Returns
    -------
    tensor
        The values of the bridge intercept, elementwise.

    Examples
    --------
    The intercept averages out of a logistic model, and leaves a marginal logit of 1:

    >>> points, weights = bme.layers.bridge_rule(33)
    >>> intercepts = bme.layers.bridge_nodes(points, 0.5).eval()
    >>> mean = weights @ (1 / (1 + np.exp(-(1 / 0.5 + intercepts))))
    >>> print(f"{np.log(mean / (1 - mean)):.3f}")
    1.000
    """
    attenuation = pt.cast(attenuation, "float64")
    angle = np.float64(np.pi) * attenuation
    upper, lower = pt.sin(angle * pt.sigmoid(points)), pt.sin(angle * pt.sigmoid(-points))
    return (pt.log(upper) - pt.log(lower)) / attenuation


def bridge_points(nodes: Tensor, attenuation: Tensor) -> Tensor:
    """The logit of the bridge distribution's distribution function: the inverse of
    `bridge_nodes`."""
    angle = np.float64(np.pi) * attenuation

    def log_tail(x: Tensor) -> Tensor:
        return pt.log(pt.arctan2(pt.sin(angle), pt.exp(attenuation * x) + pt.cos(angle)))

    return log_tail(-nodes) - log_tail(nodes)


def bridge_logp(value: Tensor, attenuation: Tensor) -> Tensor:
    """The bridge distribution's log-density, log(sin(f pi) / (cosh(f b) + cos(f pi)) / (2 pi))."""
    angle, size = np.float64(np.pi) * attenuation, pt.abs(attenuation * value)
    rest = pt.log1p(pt.exp(-2 * size) + 2 * pt.cos(angle) * pt.exp(-size))
    return pt.log(pt.sin(angle) / np.pi) - size - rest


def bridge_rule(n_nodes: int) -> tuple[Array, Array]:
    """A quadrature rule for the bridge intercept b, which serves for any attenuation f.

    Its points and weights give E g(b) ~ sum(weights * g(bridge_nodes(points, f))). It is the
    trapezoid rule on a sinh scale for logit(u). The integrand is analytic there, so the error falls
    geometrically. More nodes make the grid both finer and wider.

    Parameters
    ----------
    n_nodes
        The number of nodes, at least 3. The smaller f, the more are needed.

    Returns
    -------
    points, weights
        NumPy arrays with shape (n_nodes,). The weights sum to one.

    Examples
    --------
    >>> points, weights = bme.layers.bridge_rule(5)
    >>> points.round(2)
    array([-6.71, -1.78,  0.  ,  1.78,  6.71])
    >>> weights.round(3)
    array([0.01 , 0.318, 0.343, 0.318, 0.01 ])
    """
    require_count("n_nodes", n_nodes, 3)
    steps = np.linspace(-1, 1, n_nodes) * np.arcsinh(6)
    points = 0.5 * np.sqrt(n_nodes) * np.sinh(steps)
    weights = np.cosh(steps) * expit(points) * expit(-points)
    return points, weights / weights.sum()


def bridge_log_odds_ratio(logits: Tensor, attenuation: Tensor) -> Tensor:
    """The global log odds ratio between two visits that both have the marginal ``logits``.

    It differs a little between pairs of cuts (k, k'). They are averaged with the usual weights of
    a 2 x 2 table, 1 / sum(1 / cell), as an estimate of one common odds ratio would weigh them.

    Parameters
    ----------
    logits
        The logits of P(Y >= k), with shape (K,).
    attenuation
        The attenuation f, between 0 and 1.

    Returns
    -------
    tensor
        One number, which is positive.

    Examples
    --------
    >>> print(f"{bme.layers.bridge_log_odds_ratio([0.7, -0.7], 0.7).eval():.2f}")
    1.33
    """
    points, weights = bridge_rule(201)
    conditional = pt.as_tensor(logits)[:, None] / attenuation + bridge_nodes(points, attenuation)
    above, below = cumulative_probability(conditional), cumulative_probability(-conditional)
    both, neither, only_first = (
        pt.dot(a * weights, b.T) for a, b in [(above, above), (below, below), (above, below)]
    )
    log_ratio = pt.log(both) + pt.log(neither) - pt.log(only_first) - pt.log(only_first.T)
    precision = 1 / (1 / both + 1 / neither + 1 / only_first + 1 / only_first.T)
    return pt.sum(precision * log_ratio) / pt.sum(precision)
