"""Fast forms of the two hot graphs in `ordinal_likelihood`, which define them.

The quadrature node is the last axis everywhere, so that the inner loops vectorise.
"""

import numpy as np

from bayes_me._types import Array
from bayes_me.backend.kernel_op import Kernel, jit

#: Conditional logits are held within this, so that no probability underflows (e^-400 = 2e-174).
_LOGIT_LIMIT = 400.0
_TINY = 1e-290
_HUGE = 1e290


@jit
def _emit(
    cotangent: Array, logits: Array, nodes: Array, evidence: Array
) -> tuple[Array, Array, Array, Array]:
    """The probability of each pattern's response record. An empty cotangent skips the gradient."""
    differentiate = len(cotangent) > 0
    n_patterns, n_states, n_cuts = logits.shape
    n_nodes = len(nodes)
    emission = np.zeros((n_patterns, n_states, n_nodes))
    d_logits = np.zeros((n_patterns, n_states, n_cuts))
    d_nodes = np.zeros(n_nodes)
    d_evidence = np.zeros((n_patterns, n_cuts + 1))
    # Row k of at_least is P(Y >= k), and row k of below is P(Y < k + 1).
    at_least, below = np.ones((n_cuts + 1, n_nodes)), np.ones((n_cuts + 1, n_nodes))
    node_odds, odds = np.empty(n_nodes), np.empty(n_nodes)
    widest = 0.0
    for q in range(n_nodes):
        node_odds[q] = np.exp(nodes[q])
        widest = max(widest, abs(nodes[q]))

    for u in range(n_patterns):
        for h in range(n_states):
            for k in range(n_cuts):
                logit = logits[u, h, k]
                if abs(logit) + widest < _LOGIT_LIMIT:  # one exponential then serves every node
                    factor = np.exp(logit)
                    for q in range(n_nodes):
                        odds[q] = factor * node_odds[q]
                else:
                    for q in range(n_nodes):
                        odds[q] = np.exp(min(max(logit + nodes[q], -_LOGIT_LIMIT), _LOGIT_LIMIT))
                for q in range(n_nodes):
                    below[k, q] = 1 / (1 + odds[q])
                    at_least[k + 1, q] = odds[q] * below[k, q]

            for y in range(n_cuts + 1):
                gap = -np.expm1(logits[u, h, y] - logits[u, h, y - 1]) if 0 < y < n_cuts else 1.0
                weight = gap * evidence[u, y]
                for q in range(n_nodes):
                    emission[u, h, q] += weight * at_least[y, q] * below[y, q]
                if differentiate:
                    total = 0.0
                    for q in range(n_nodes):
                        total += cotangent[u, h, q] * at_least[y, q] * below[y, q]
                    d_evidence[u, y] += gap * total

            for k in range(n_cuts if differentiate else 0):
                jump, total = evidence[u, k + 1] - evidence[u, k], 0.0
                for q in range(n_nodes):
                    slope = jump * cotangent[u, h, q] * at_least[k + 1, q] * below[k, q]
                    d_nodes[q] += slope
                    total += slope
                d_logits[u, h, k] = total
    return emission, d_logits, d_nodes, d_evidence


@jit
def _emission_value(logits: Array, nodes: Array, evidence: Array) -> Array:
    return _emit(np.empty((0, 0, 0)), logits, nodes, evidence)[0]


emission_kernel = Kernel(
    "emission",
    _emission_value,
    _emit,
    n_floats=3,
    ndim=3,
    shape=lambda logits, nodes, evidence: (logits[0], logits[1], nodes[0]),
)


@jit
def _forward_backward(
    cotangent: Array,
    emission: Array,
    transition: Array,
    weights: Array,
    pattern: Array,
    bounds: Array,
) -> tuple[Array, Array, Array, Array]:
    """The forward algorithm for each subject and node. An empty cotangent skips the gradient."""
    n_patterns, n_states, n_nodes = emission.shape
    n_subjects = len(bounds) - 1
    loglik = np.empty(n_subjects)
    d_emission = np.zeros((n_patterns, n_states, n_nodes))
    d_transition = np.zeros((n_patterns, n_states, n_states))
    d_weights = np.zeros(n_nodes)
    longest = 0
    for i in range(n_subjects):
        longest = max(longest, bounds[i + 1] - bounds[i])
    # filtered[j] is P(state | the rows before row j). Every subject starts from state 0.
    filtered = np.zeros((longest + 1, n_states, n_nodes))
    for q in range(n_nodes):
        filtered[0, 0, q] = 1.0
    predicted = np.empty((longest, n_states, n_nodes))
    inverse = np.empty((longest, n_nodes))
    product, log_scale = np.empty(n_nodes), np.empty(n_nodes)
    backward, onward = np.empty((n_states, n_nodes)), np.empty((n_states, n_nodes))

    for i in range(n_subjects):
        n_rows, rescaled = bounds[i + 1] - bounds[i], False
        for q in range(n_nodes):
            product[q], log_scale[q] = 1.0, 0.0
        for j in range(n_rows):
            u = pattern[bounds[i] + j]
            for q in range(n_nodes):
                inverse[j, q] = 0.0
            for h in range(n_states):
                for q in range(n_nodes):
                    predicted[j, h, q] = 0.0
                for g in range(n_states if j else 1):
                    move = transition[u, g, h]
                    for q in range(n_nodes):
                        predicted[j, h, q] += move * filtered[j, g, q]
                for q in range(n_nodes):
                    filtered[j + 1, h, q] = predicted[j, h, q] * emission[u, h, q]
                    inverse[j, q] += filtered[j + 1, h, q]
            for q in range(n_nodes):
                if product[q] * inverse[j, q] > _TINY:
                    product[q] *= inverse[j, q]
                else:  # logarithms are slow, so they wait until the product would underflow
                    log_scale[q] += np.log(product[q]) + np.log(inverse[j, q])
                    product[q], rescaled = 1.0, True
            for q in range(n_nodes):
                inverse[j, q] = 1 / max(inverse[j, q], _TINY)
            for h in range(n_states):
                for q in range(n_nodes):
                    filtered[j + 1, h, q] *= inverse[j, q]

        highest, likelihood = 0.0, 0.0
        if rescaled:
            highest = -_HUGE
            for q in range(n_nodes):
                log_scale[q] += np.log(product[q])
                highest = max(highest, log_scale[q])
            for q in range(n_nodes):
                product[q] = np.exp(log_scale[q] - highest)
        for q in range(n_nodes):
            likelihood += weights[q] * product[q]
        loglik[i] = highest + np.log(likelihood)
        if len(cotangent) == 0 or not likelihood > 0:
            continue

        for q in range(n_nodes):
            product[q] *= cotangent[i] / likelihood
            d_weights[q] += product[q]
        for h in range(n_states):
            for q in range(n_nodes):
                backward[h, q] = weights[q] * product[q]
        for j in range(n_rows - 1, -1, -1):
            u = pattern[bounds[i] + j]
            for h in range(n_states):
                for q in range(n_nodes):
                    # The bound matters only for a state whose probability has underflowed.
                    scaled = min(max(backward[h, q] * inverse[j, q], -_HUGE), _HUGE)
                    d_emission[u, h, q] += scaled * predicted[j, h, q]
                    onward[h, q] = scaled * emission[u, h, q]
                    backward[h, q] = 0.0
            for g in range(n_states if j else 1):
                for h in range(n_states):
                    move, total = transition[u, g, h], 0.0
                    for q in range(n_nodes):
                        total += filtered[j, g, q] * onward[h, q]
                        backward[g, q] += move * onward[h, q]
                    d_transition[u, g, h] += total
    return loglik, d_emission, d_transition, d_weights


@jit
def _chain_value(
    emission: Array, transition: Array, weights: Array, pattern: Array, bounds: Array
) -> Array:
    return _forward_backward(np.empty(0), emission, transition, weights, pattern, bounds)[0]


chain_kernel = Kernel(
    "chain",
    _chain_value,
    _forward_backward,
    n_floats=3,
    ndim=1,
    shape=lambda emission, transition, weights, pattern, bounds: (bounds[0] - 1,),
)
