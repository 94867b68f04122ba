"""Fast forms of the two hot graphs in `ordinal_likelihood`, which define them."""

import numpy as np
import pytensor.tensor as pt

from bayes_me.backend.kernel_op import Kernel, jit
from bayes_me.types import Array, Tensor

#: Conditional logits are held within this, so that no probability underflows (e^-400 = 2e-174).
_LOGIT_LIMIT = 400.0
_TINY = 1e-290
_HUGE = 1e290
_LANES = 128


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
    order: Array,
) -> tuple[Array, Array, Array, Array]:
    """The forward algorithm for each subject and node. An empty cotangent skips the gradient.

    ``order`` lists the subjects from most visits to fewest. A group of them advances together,
    one in each lane (the last axis), and ``active[j]`` of them have a row j.
    """
    n_patterns, n_states, n_nodes = emission.shape
    n_subjects, longest = len(order), bounds[order[0] + 1] - bounds[order[0]]
    loglik = np.empty(n_subjects)
    d_emission = np.zeros((n_patterns, n_states, n_nodes))
    d_transition = np.zeros((n_patterns, n_states, n_states))
    d_weights = np.zeros(n_nodes)

    active, kind = np.empty(longest, np.int64), np.empty((longest, _LANES), np.uint64)
    move = np.empty((longest, n_states, n_states, _LANES))
    d_move = np.empty((longest, n_states, n_states, _LANES))
    # filtered[q, j] is P(state | the rows before row j). Every subject starts from state 0.
    filtered = np.empty((n_nodes, longest + 1, n_states, _LANES))
    predicted = np.empty((n_nodes, longest, n_states, _LANES))
    emitted = np.empty((n_nodes, longest, n_states, _LANES))
    inverse = np.empty((n_nodes, longest, _LANES))
    product, log_scale = np.empty((n_nodes, _LANES)), np.empty((n_nodes, _LANES))
    backward, onward = np.empty((n_states, _LANES)), np.empty((n_states, _LANES))
    total = np.empty(_LANES)

    for begin in range(0, n_subjects, _LANES):
        n_lanes = min(_LANES, n_subjects - begin)
        n_rows = bounds[order[begin] + 1] - bounds[order[begin]]
        for s in range(n_lanes):
            first = bounds[order[begin + s]]
            for j in range(bounds[order[begin + s] + 1] - first):
                active[j], kind[j, s] = s + 1, pattern[first + j]
                for g in range(n_states if j else 1):
                    for h in range(n_states):
                        move[j, g, h, s], d_move[j, g, h, s] = transition[kind[j, s], g, h], 0.0

        rescaled = False
        for q in range(n_nodes):
            for s in range(n_lanes):
                product[q, s], log_scale[q, s], filtered[q, 0, 0, s] = 1.0, 0.0, 1.0
            for j in range(n_rows):
                n = active[j]
                for s in range(n):
                    total[s] = 0.0
                for h in range(n_states):
                    for s in range(n):
                        emitted[q, j, h, s] = emission[kind[j, s], h, q]
                    for s in range(n):
                        predicted[q, j, h, s] = move[j, 0, h, s] * filtered[q, j, 0, s]
                    for g in range(1, n_states if j else 1):
                        for s in range(n):
                            predicted[q, j, h, s] += move[j, g, h, s] * filtered[q, j, g, s]
                    for s in range(n):
                        total[s] += predicted[q, j, h, s] * emitted[q, j, h, s]
                underflows = 0
                for s in range(n):
                    inverse[q, j, s] = 1 / max(total[s], _TINY)
                    underflows += product[q, s] * total[s] < _TINY
                if underflows:  # logarithms are slow, so they wait until they are needed
                    rescaled = True
                    for s in range(n):
                        log_scale[q, s] += np.log(product[q, s]) + np.log(total[s])
                        product[q, s], total[s] = 1.0, 1.0
                for s in range(n):
                    product[q, s] *= total[s]
                for h in range(n_states if j + 1 < n_rows else 0):
                    for s in range(n):
                        joint = predicted[q, j, h, s] * emitted[q, j, h, s]
                        filtered[q, j + 1, h, s] = joint * inverse[q, j, s]

        for s in range(n_lanes):
            subject, highest, likelihood = order[begin + s], 0.0, 0.0
            if rescaled:
                highest = -_HUGE
                for q in range(n_nodes):
                    log_scale[q, s] += np.log(product[q, s])
                    highest = max(highest, log_scale[q, s])
                for q in range(n_nodes):
                    product[q, s] = np.exp(log_scale[q, s] - highest)
            for q in range(n_nodes):
                likelihood += weights[q] * product[q, s]
            loglik[subject] = highest + np.log(likelihood)
            total[s] = cotangent[subject] / likelihood if len(cotangent) and likelihood else 0.0
        if len(cotangent) == 0:
            continue

        for q in range(n_nodes):
            for s in range(n_lanes):
                d_weights[q] += product[q, s] * total[s]
            for h in range(n_states):
                for s in range(n_lanes):
                    backward[h, s] = weights[q] * product[q, s] * total[s]
            for j in range(n_rows - 1, -1, -1):
                n = active[j]
                for h in range(n_states):
                    for s in range(n):
                        # The bound matters only for a state whose probability has underflowed.
                        scaled = min(max(backward[h, s] * inverse[q, j, s], -_HUGE), _HUGE)
                        onward[h, s] = scaled * emitted[q, j, h, s]
                        backward[h, s] = scaled * predicted[q, j, h, s]
                    for s in range(n):
                        d_emission[kind[j, s], h, q] += backward[h, s]
                for g in range(n_states if j else 1):
                    for s in range(n):
                        backward[g, s] = 0.0
                    for h in range(n_states):
                        for s in range(n):
                            d_move[j, g, h, s] += filtered[q, j, g, s] * onward[h, s]
                            backward[g, s] += move[j, g, h, s] * onward[h, s]

        for j in range(n_rows):
            for g in range(n_states if j else 1):
                for h in range(n_states):
                    for s in range(active[j]):
                        d_transition[kind[j, s], g, h] += d_move[j, g, h, s]
    return loglik, d_emission, d_transition, d_weights


@jit
def _forward_value(
    emission: Array, transition: Array, weights: Array, pattern: Array, bounds: Array, order: Array
) -> Array:
    return _forward_backward(np.empty(0), emission, transition, weights, pattern, bounds, order)[0]


_forward = Kernel(
    "forward",
    _forward_value,
    _forward_backward,
    n_floats=3,
    ndim=1,
    shape=lambda *shapes: shapes[-1],
)


def forward_kernel(
    emission: Tensor, transition: Tensor, weights: Tensor, pattern: Tensor, bounds: Tensor
) -> Tensor:
    order = pt.argsort(bounds[:-1] - bounds[1:], kind="stable")
    return _forward(emission, transition, weights, pattern, bounds, order)
