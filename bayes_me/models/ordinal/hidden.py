"""The ordinal likelihood at a fit's parameters, and what it says of the values that it sums out.

The likelihood is linear in each factor, so a factor times the log-likelihood's slope in it is the
probability, given a subject's records, of what that factor stands for.
"""

from dataclasses import dataclass

import numpy as np
import pytensor.tensor as pt

from bayes_me._types import Array, Tensor
from bayes_me.layers.bridge import bridge_nodes, bridge_rule
from bayes_me.layers.misclassification import misclassification_matrix
from bayes_me.layers.ordinal_kernels import chain_kernel, emission_kernel
from bayes_me.layers.ordinal_likelihood import record_evidence
from bayes_me.models.ordinal.data import OrdinalData
from bayes_me.models.ordinal.exposure import ExposureModel
from bayes_me.models.values import Values
from bayes_me.panel.design import find_patterns
from bayes_me.panel.readings import Readings


@dataclass(frozen=True)
class Rows:
    """A panel as the likelihood reads it.

    Attributes
    ----------
    design
        (rows, states, terms)
    records
        (rows, variables, 2) Each reading and validated truth.
    rate_designs, exposure
        (rows, any) What each variable's rates, and the transitions, depend on.
    """

    subject: Array
    design: Array
    records: Array
    rate_designs: tuple[Array, ...]
    exposure: Array

    @classmethod
    def fitted(cls, data: OrdinalData) -> "Rows":
        exposure = ExposureModel(data) if data.covariates else None
        return cls(
            data.panel.subject,
            data.design,
            np.transpose([[v.reading, v.truth] for v in data.variables], (2, 0, 1)),
            tuple(v.rate_design.values for v in data.variables),
            exposure.columns(data.panel, exposure.designs) if exposure else data.design[:, 0, :0],
        )

    @property
    def bounds(self) -> Array:
        return np.searchsorted(self.subject, np.arange(self.subject[-1] + 2))

    def patterns(self, *, with_records: bool) -> tuple[Array, Array]:
        """One example of each kind of row, and the kind of every row."""
        parts = [self.design, *self.rate_designs, self.exposure, *[self.records] * with_records]
        return find_patterns(np.hstack([part.reshape(len(part), -1) for part in parts]))


def marginal_logits(data: OrdinalData, design: Array, values: Values) -> Tensor:
    """(rows, states, K) Of P(Y >= k). Draws of a normal approximation may need sorting."""
    thresholds = -pt.sort(-values.take(data.thresholds.names))
    flat = design.reshape(design.shape[0] * design.shape[1], -1)
    effects = pt.dot(flat, values.take(data.terms)) if data.terms else np.zeros(len(flat))
    return effects.reshape((*design.shape[:2], 1)) + thresholds


def matrix_at(readings: Readings, design: Array, values: Values) -> Tensor:
    """(rows, levels, levels) An error that the fit has no parameter for does not occur."""
    size = readings.n_levels
    cells = np.eye(size**2, dtype=bool).reshape(-1, size, size)
    names = [[f"misclassification[{x}]" for x in readings.rate_labels(cell)] for cell in cells]
    free = np.array([labels[0] in values for labels in names])
    if not free.any():
        matrix = np.eye(size) if readings.matrix is None else readings.matrix
        return pt.as_tensor(np.tile(matrix, (len(design), 1, 1)))
    found = values.take(np.array(names)[free].ravel()).reshape((int(free.sum()), -1))
    placed = pt.dot(pt.dot(design, found.T), np.eye(size**2)[free]).reshape((-1, size, size))
    if readings.rates_vary:
        return misclassification_matrix(placed, free.reshape(size, size) | np.eye(size, dtype=bool))
    # Draws of a normal approximation may add to more than one.
    placed += np.eye(size) * pt.maximum(1 - placed.sum(axis=2, keepdims=True), 1e-9)
    return placed / placed.sum(axis=2, keepdims=True)


class Hidden:
    """Graphs over these rows. With ``shared``, equal rows share their work, and only the two
    log-likelihoods may be used.

    Attributes
    ----------
    loglik, readings
        (subjects,) Of all records, and of the covariates' alone.
    """

    def __init__(
        self, data: OrdinalData, rows: Rows, values: Values, n_nodes: int, *, shared: bool = False
    ) -> None:
        each = np.arange(len(rows.subject))
        example, pattern = rows.patterns(with_records=True) if shared else (each, each)
        self.attenuation, self.nodes, self.weights = 1.0, pt.zeros(1), np.ones(1)
        if "attenuation" in values:
            points, self.weights = bridge_rule(n_nodes)
            self.attenuation = values["attenuation"]
            self.nodes = bridge_nodes(points, self.attenuation)
        self.logits = marginal_logits(data, rows.design[example], values) / self.attenuation
        pairs = zip(data.variables, rows.rate_designs, strict=True)
        self.matrices = [matrix_at(v, design[example], values) for v, design in pairs]
        transition = pt.ones((len(example), 1, 1))
        if data.covariates:
            exposure = ExposureModel(data)
            coefficients = values.take(exposure.block.names)
            transition = exposure.transition(coefficients, rows.exposure[example])

        self._evidence, by_state = record_evidence(self.matrices, rows.records[example])
        self._moves = transition * by_state[:, None, :]
        self._emission = emission_kernel(self.logits, self.nodes, self._evidence)
        self._silence = pt.ones((len(example), rows.design.shape[1], 1))
        self.loglik = chain_kernel(self._emission, self._moves, self.weights, pattern, rows.bounds)
        self.readings = chain_kernel(self._silence, self._moves, np.ones(1), pattern, rows.bounds)

    def responses(self) -> Tensor:
        """(rows, levels) P(true response | all records)."""
        return _probability(self.loglik, self._evidence)

    def states_and_nodes(self) -> Tensor:
        """(rows, states, nodes) Given all records."""
        return _probability(self.loglik, self._emission)

    def states(self) -> Tensor:
        """(rows, states) Given the covariates' records."""
        return _probability(self.readings, self._silence)[:, :, 0]

    def transitions(self) -> Tensor:
        """(rows, states, states) P(state | previous, the covariates' records)."""
        pairs = _probability(self.readings, self._moves) + 1e-300
        return pairs / pairs.sum(axis=2, keepdims=True)


def _probability(loglik: Tensor, factor: Tensor) -> Tensor:
    return factor * pt.grad(loglik.sum(), factor)
