"""The likelihood of an ordinal panel, with true categories and random intercept summed out."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from pymc.distributions.dist_math import check_parameters
from pytensor.gradient import disconnected_grad

from bayes_me.data.panel.rows import subject_bounds
from bayes_me.exceptions import SpecificationError
from bayes_me.layers.linear import subject_codes
from bayes_me.layers.misclassification import reading_likelihood
from bayes_me.layers.ordinal import category_probabilities
from bayes_me.layers.ordinal_kernels import emission_kernel, forward_kernel
from bayes_me.types import Array, Tensor


def MisclassifiedOrdinal(
    name: str,
    *,
    logits: Tensor,
    matrices: Sequence[Tensor],
    nodes: Tensor,
    weights: Tensor,
    subject: Array,
    observed: Array,
    transition: Tensor | None = None,
    pattern: Array | None = None,
    dims: tuple[str, str, str] | None = None,
    fused: bool = True,
) -> Tensor:
    """Add the records of an ordinal panel to the current ``pm.Model``, as an observed variable.

    A *state* is a combination of true categories of the misclassified covariates, in the order of
    ``numpy.ndindex``. There is one state if there are no such covariates. Subject i contributes::

        sum_q weight_q  sum_{states x_1..x_m}  prod_j  P(x_j | x_{j-1}) P(covariate records_j | x_j)
                                                   sum_y P(y | x_j, node_q) P(response record_j | y)

    The forward algorithm does the sum over states, so the cost is linear in the visits. The
    log-density has one value for each subject. Draws leave missing what ``observed`` has missing.

    Parameters
    ----------
    name
        The name of the variable in the model.
    logits
        The logit of P(Y >= k) at a random intercept of zero, decreasing in k, with shape
        (patterns, states, K).
    matrices
        P[true, observed] of the response and then of each misclassified covariate, each
        (levels, levels) or (patterns, levels, levels). An exact response has the identity.
    nodes, weights
        The values of the random intercept, and their probabilities, with shape (nodes,).
    subject
        Subject ids, with shape (rows,). A subject's rows are adjacent and in time order.
    observed
        The reading and the validated truth of each variable, with shape (rows, variables, 2). They
        are codes from 0, with -1 where there is none.
    transition
        The transition probabilities P(state | previous state), with shape
        (patterns, states, states). A subject's first row uses ``transition[:, 0]`` as the
        distribution of its state.
    pattern
        The pattern of each row, with shape (rows,), so that rows with equal covariates share their
        work. By default every row is its own pattern.
    dims
        The names of the three dimensions of ``observed`` in the model.
    fused
        Use the Numba kernels. Without them the graph is far slower, but has second derivatives and
        runs on every PyTensor backend.

    Returns
    -------
    tensor
        The records' random variable, in the shape of ``observed``.

    Examples
    --------
    Two subjects are seen twice, and their responses are misread at the rates P. The last row's true
    response is known. This gives each subject's log-likelihood:

    >>> import pymc as pm
    >>> P = np.array([[0.9, 0.1, 0.0], [0.1, 0.8, 0.1], [0.0, 0.1, 0.9]])
    >>> records = np.array([[[0, -1]], [[1, -1]], [[2, -1]], [[2, 2]]])
    >>> points, weights = bme.layers.bridge_rule(33)
    >>> attenuation = 0.7
    >>> with pm.Model():
    ...     y = bme.layers.MisclassifiedOrdinal(
    ...         "y",
    ...         logits=np.tile([0.7, -0.7], (4, 1, 1)) / attenuation,
    ...         matrices=[P],
    ...         nodes=bme.layers.bridge_nodes(points, attenuation),
    ...         weights=weights,
    ...         subject=np.array([1, 1, 2, 2]),
    ...         observed=records,
    ...     )
    >>> pm.logp(y, records).eval().round(2)
    array([-2.23, -1.88])
    """
    subject, observed = subject_codes(subject), np.asarray(observed)
    pattern = np.arange(len(subject)) if pattern is None else np.asarray(pattern)
    bounds = subject_bounds(subject)
    _check_arguments(subject, observed, pt.as_tensor(logits), matrices, transition)

    def by_pattern(square: Tensor) -> Tensor:
        square = pt.as_tensor(square).astype("float64")
        return pt.broadcast_to(square, (pattern.max() + 1, square.shape[-2], square.shape[-1]))

    squares = "".join(f",(p,l{v},l{v})" for v in range(len(matrices)))
    return pm.CustomDist(
        name,
        *(observed >= 0, bounds, pattern, logits, nodes, weights),
        *map(by_pattern, [np.ones((1, 1)) if transition is None else transition, *matrices]),
        logp=lambda value, recorded, *others: ordinal_loglik(value, *others, fused=fused),
        random=_draw_records,
        signature=f"(r,v,t),(n),(r),(p,h,k),(q),(q),(p,h,h){squares}->(r,v,t)",
        dtype="int64",
        class_name="MisclassifiedOrdinal",
        observed=observed,
        dims=dims,
    )


def _check_arguments(
    subject: Array, observed: Array, logits: Tensor, matrices: Sequence[Tensor], transition: Tensor
) -> None:
    if observed.shape != (len(subject), len(matrices), 2) or observed.dtype.kind != "i":
        raise SpecificationError(
            f"observed must be integers of shape {(len(subject), len(matrices), 2)} (rows, "
            f"matrices, reading and truth), not {observed.dtype} of shape {observed.shape}."
        )
    if transition is None and len(matrices) > 1:
        raise SpecificationError("Misclassified covariates need a transition= for their states.")
    levels = [pt.as_tensor(matrix).type.shape[-1] for matrix in matrices]
    if observed.min() < -1 or np.any(observed.max(axis=(0, 2)) >= [n or np.inf for n in levels]):
        raise SpecificationError("observed must hold codes from 0 to levels - 1, or -1 for none.")
    if logits.ndim != 3:
        raise SpecificationError("logits must have the shape (patterns, states, K).")


def emission_graph(logits: Tensor, nodes: Tensor, evidence: Tensor) -> Tensor:
    """The probability of each pattern's response record, with shape (patterns, states, nodes).

    It is sum_y P(y | state, node) evidence_y.
    """
    probabilities = category_probabilities(logits[:, :, None, :] + nodes[:, None])
    return pt.sum(probabilities * evidence[:, None, None, :], axis=-1)


def forward_graph(
    emission: Tensor, transition: Tensor, weights: Tensor, pattern: Tensor, bounds: Tensor
) -> Tensor:
    """The log-likelihood of each subject, whose rows run from one bound to the next."""

    def advance(
        emitted: Tensor, move: Tensor, restart: Tensor, filtered: Tensor, log_scale: Tensor
    ) -> tuple[Tensor, Tensor]:
        joint = pt.switch(restart, move[0][:, None], pt.dot(move.T, filtered)) * emitted
        scale = joint.sum(axis=0)
        return joint / scale, pt.switch(restart, 0, log_scale) + pt.log(scale)

    restarts = pt.zeros_like(pattern)[bounds[:-1]].set(1)
    _, log_scales = pytensor.scan(
        advance,
        sequences=[emission[pattern], transition[pattern], restarts],
        outputs_info=[pt.zeros_like(emission[0]), pt.zeros_like(emission[0, 0])],
        return_updates=False,
    )
    by_node = log_scales[bounds[1:] - 1]
    highest = disconnected_grad(by_node.max(axis=-1))
    return highest + pt.log(pt.dot(pt.exp(by_node - highest[:, None]), weights))


def record_evidence(matrices: Sequence[Tensor], records: Tensor) -> tuple[Tensor, Tensor]:
    """The probabilities of each row's records, given the truth.

    The response's record has one for each true category, and the covariates' records one for each
    state.
    """
    response, *covariates = (
        reading_likelihood(matrix, records[:, v, 0], records[:, v, 1])
        for v, matrix in enumerate(matrices)
    )
    by_state = pt.ones((records.shape[0], 1))
    for evidence in covariates:
        by_state = (by_state[:, :, None] * evidence[:, None, :]).reshape((records.shape[0], -1))
    return response, by_state


def ordinal_loglik(
    value: Tensor,
    bounds: Tensor,
    pattern: Tensor,
    logits: Tensor,
    nodes: Tensor,
    weights: Tensor,
    transition: Tensor,
    *matrices: Tensor,
    fused: bool,
) -> Tensor:
    """Each subject's log-likelihood of the records ``value``. See `MisclassifiedOrdinal`."""
    # Rows that share a pattern and a record share every factor, which is computed once.
    keys = pt.concatenate([pattern[:, None], value.reshape((value.shape[0], -1))], axis=1)
    _, example, kind = pt.unique(keys, return_index=True, return_inverse=True, axis=0)
    source, record = pattern[example], value[example]
    response, by_state = record_evidence([matrix[source] for matrix in matrices], record)

    # The kernels do not check bounds, so the shapes must be known to agree.
    logits = pt.specify_shape(logits, (None, by_state.shape[1], response.shape[1] - 1))
    transition = pt.specify_shape(transition, (None, by_state.shape[1], by_state.shape[1]))
    weights = pt.specify_shape(weights, nodes.shape[0])

    emit, forward = (emission_kernel, forward_kernel) if fused else (emission_graph, forward_graph)
    emission = emit(logits[source], nodes, response)
    loglik = forward(emission, transition[source] * by_state[:, None, :], weights, kind, bounds)
    ordered = pt.all(logits[..., 1:] <= logits[..., :-1])
    return check_parameters(loglik, ordered, msg="logits decrease in k")


def draw_category(rng: np.random.Generator, probabilities: Array) -> Array:
    uniform = rng.random((len(probabilities), 1))
    return np.sum(uniform > np.cumsum(probabilities, axis=1)[:, :-1], axis=1)


def draw_ordinal(rng: np.random.Generator, logits: Array) -> Array:
    return np.sum(logits > rng.logistic(size=(len(logits), 1)), axis=1)


def draw_states(rng: np.random.Generator, transition: Array, bounds: Array) -> Array:
    lengths, state = np.diff(bounds), np.zeros(len(transition), dtype=np.int64)
    for visit in range(lengths.max()):
        rows = bounds[:-1][lengths > visit] + visit
        state[rows] = draw_category(rng, transition[rows, state[rows - 1] if visit else 0])
    return state


def _draw_records(
    recorded: Array,
    bounds: Array,
    pattern: Array,
    logits: Array,
    nodes: Array,
    weights: Array,
    transition: Array,
    *matrices: Array,
    rng: np.random.Generator,
    size: Any,
) -> Array:
    state = draw_states(rng, transition[pattern], bounds)
    intercept = np.repeat(rng.choice(nodes, len(bounds) - 1, p=weights), np.diff(bounds))
    truths = [draw_ordinal(rng, logits[pattern, state] + intercept[:, None])]
    if len(matrices) > 1:
        truths += np.unravel_index(state, [matrix.shape[-1] for matrix in matrices[1:]])
    records = [
        [draw_category(rng, m[pattern, truth]), truth]
        for m, truth in zip(matrices, truths, strict=True)
    ]
    return np.where(recorded, np.transpose(records, (2, 0, 1)), -1)
