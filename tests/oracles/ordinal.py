"""The ordinal model written out the long way, with no code from the package."""

from itertools import combinations, product

import numpy as np
from scipy.optimize import brentq
from scipy.special import expit, logsumexp


def bridge_density(b, f):
    return np.sin(f * np.pi) / (2 * np.pi * (np.cosh(f * b) + np.cos(f * np.pi)))


def bridge_grid(f):
    """A plain Riemann sum over the density, far finer than it needs to be."""
    b = np.linspace(-45 / f, 45 / f, 6001)
    return b, bridge_density(b, f) * (b[1] - b[0])


def _log_category(logits, y):
    """log P(Y = y) from logits (nodes, K), as log(e^a - e^b) - log(1 + e^a) - log(1 + e^b)."""
    if y == 0:
        return -np.logaddexp(0, logits[:, 0])
    if y == logits.shape[1]:
        return -np.logaddexp(0, -logits[:, -1])
    a, b = logits[:, y - 1], logits[:, y]
    return a + np.log1p(-np.exp(b - a)) - np.logaddexp(0, a) - np.logaddexp(0, b)


def _record(matrix, true, reading, validated):
    return (validated in (-1, true)) * (1.0 if reading < 0 else matrix[true, reading])


def enumerated_loglik(logits, matrices, transition, nodes, weights, observed):
    """One subject, summed over every path of true responses and states. Arrays are by row."""
    n_rows, _, n_cuts = logits.shape
    states = list(product(*(range(m.shape[-1]) for m in matrices[1:])))
    terms = []
    for path in product(range(len(states)), repeat=n_rows):
        for ys in product(range(n_cuts + 1), repeat=n_rows):
            factors, by_node = [], np.log(weights)
            for j, (h, y) in enumerate(zip(path, ys, strict=True)):
                factors.append(transition[j, path[j - 1] if j else 0, h])
                for v, true in enumerate([y, *states[h]]):
                    factors.append(_record(matrices[v][j], true, *observed[j, v]))
                by_node = by_node + _log_category(logits[j, h] + nodes[:, None], y)
            if min(factors) > 0:
                terms.append(np.log(factors).sum() + logsumexp(by_node))
    return logsumexp(terms)


def joint_survival(a, b, psi):
    def gap(p):
        return p * (1 - a - b + p) - psi * (a - p) * (b - p)

    return brentq(gap, max(0, a + b - 1), min(a, b), xtol=1e-15)


def _cells(first, second, psi):
    """P(Y = k, Y' = k') for k, k' >= 1."""
    survival = np.zeros((len(first) + 1, len(first) + 1))
    for k, t in np.ndindex(psi.shape):
        survival[k, t] = joint_survival(first[k], second[t], psi[k, t])
    return np.diff(np.diff(survival, axis=0), axis=1)


def _jacobian(function, theta, step=1e-5):
    units = step * np.eye(len(theta))
    return np.array([(function(theta + u) - function(theta - u)) / (2 * step) for u in units]).T


def gee2_terms(theta, n_cuts, design, log_psi):
    """Equations (3) and (4) of the paper, for one subject at one path of true covariates.

    ``design`` is (visits, terms), and ``log_psi(alpha, j, t)`` is (K, K). Returns the score as a
    function of the indicators I(Y = k) (visits, K), and the bread.
    """
    n_visits, n_mean = len(design), n_cuts + design.shape[1]
    pairs = list(combinations(range(n_visits), 2))

    def moments(theta):
        survival = expit(theta[:n_cuts] + (design @ theta[n_cuts:n_mean])[:, None])
        mu = -np.diff(survival, axis=1, append=0)
        psi = [np.exp(log_psi(theta[n_mean:], j, t)) for j, t in pairs]
        xi = [_cells(survival[j], survival[t], p) for (j, t), p in zip(pairs, psi, strict=True)]
        return np.r_[mu.ravel(), np.ravel(xi)]

    width, values, jacobian = n_visits * n_cuts, moments(theta), _jacobian(moments, theta)
    mu, xi = values[:width], values[width:].reshape(-1, n_cuts, n_cuts)
    v1, v2 = np.diag(mu) - np.outer(mu, mu), np.zeros((xi.size, xi.size))
    for index, (j, t) in enumerate(pairs):
        first, second = (slice(v * n_cuts, (v + 1) * n_cuts) for v in (j, t))
        v1[first, second] += xi[index]
        v1[second, first] += xi[index].T
        block, cells = slice(index * n_cuts**2, (index + 1) * n_cuts**2), xi[index].ravel()
        v2[block, block] = np.diag(cells) - np.outer(cells, cells)
    gain1 = jacobian[:width, :n_mean].T @ np.linalg.inv(v1)
    gain2 = jacobian[width:, n_mean:].T @ np.linalg.inv(v2)

    def score(y):
        products = np.ravel([np.outer(y[j], y[t]) for j, t in pairs])
        return np.r_[gain1 @ (y.ravel() - mu), gain2 @ (products - xi.ravel())]

    return score, np.vstack([gain1 @ jacobian[:width], gain2 @ jacobian[width:]])
