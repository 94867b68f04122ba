"""Responses whose true category may be misread."""

from abc import abstractmethod
from collections.abc import Callable, Mapping
from copy import copy
from dataclasses import replace
from typing import Any, Self

import numpy as np

from bayes_me.backend.runtime import pt
from bayes_me.data.columns.categories import MISSING, require_every_level
from bayes_me.data.panel.rows import Panel
from bayes_me.parts.misclassification.observed import categorical, exactly, rows_of
from bayes_me.parts.misclassification.rates import misclassification
from bayes_me.parts.misclassification.readings import in_stated_order, read_column
from bayes_me.parts.on_demand import ordinal_likelihood
from bayes_me.parts.parameters.values import Values
from bayes_me.parts.responses.base import Response
from bayes_me.parts.responses.law import ResponseLaw, ResponseRows
from bayes_me.specification.misclassified import Misclassified
from bayes_me.types import Array, Tensor

#: Keeps a logarithm finite where a validated category's probability underflows.
_LEAST = 1e-300


def read_categories(panel: Panel, name: str, error: Misclassified | None) -> dict[str, Any]:
    """The arguments of `Response.of` for a response that is read as categories."""
    readings = read_column(in_stated_order(panel, name, error), name, error, is_response=True)
    require_every_level(name, readings.levels, readings.best)
    used = readings.best != MISSING
    values = np.where(readings.reading != MISSING, readings.reading, readings.truth)[used]
    return {"used": used, "values": values, "readings": readings, "has_error": error is not None}


class MisreadLaw(ResponseLaw):
    """The base of any law of categories that may be misread::

        P(record) = sum over y of P(y) P(record | y)

    A subclass gives the true categories' `probabilities`. The means are those of the truth.
    """

    title = "Misclassified"

    def __init__(self, observed: Response, values: Values) -> None:
        super().__init__(observed)
        assert observed.readings is not None
        self.errors = misclassification(observed.readings, values)
        self.parameters = [self.errors.matrix(observed.rows)]

    @abstractmethod
    def probabilities(self, predictor: Tensor) -> Tensor:
        """The chance of each true category, along a new first axis."""

    @abstractmethod
    def draw_truth(self, rng: np.random.Generator, predictor: Array, *parameters: Array) -> Array:
        """New true categories, from one predictor and the ``parameters`` after the rates."""

    def row_logp(self, predictor: Tensor, as_earlier: Tensor | None = None) -> Tensor:
        return pt.log(self._with_records(predictor).sum(axis=0) + _LEAST)

    def true_chances(self, predictor: Tensor) -> list[Tensor]:
        joint = self._with_records(predictor)
        return [joint / (joint.sum(axis=0) + _LEAST)]

    def draw(self, rng: np.random.Generator, predictor: Array, *parameters: Array) -> Array:
        """New readings, and the truth where only that was recorded."""
        reading, truth = self.draw_records(rng, predictor, *parameters).T
        return np.where(self._is_read, reading, truth)

    def draw_records(self, rng: np.random.Generator, predictor: Array, *parameters: Array) -> Array:
        truth = self.draw_truth(rng, predictor, *parameters[1:])
        reading = ordinal_likelihood.draw_category(rng, parameters[0][np.arange(len(truth)), truth])
        return np.column_stack([reading, truth])

    def with_records(self, records: Tensor) -> Self:
        other = copy(self)
        other.errors = replace(self.errors, given=records)
        return other

    def observe(self, name: str, predictor: Tensor, rows: ResponseRows, is_latent: bool) -> Tensor:
        """Add each response as a draw from its true category's row of the matrix. That category is
        a variable, or is summed out except where it was validated."""
        chances, order = self.probabilities(predictor[:, None])[:, :, 0].T, rows.order
        if not self.observed.has_error:
            return categorical(name, chances, order, rows.dim, self.observed_values)
        known, size = self.errors.readings.truth[self.observed.used], self.errors.readings.n_levels
        validated = np.flatnonzero(known != MISSING)
        # A row without a reading has its validated category for a response.
        matrices = pt.where(self._is_read[:, None, None], self.parameters[0], np.eye(size))

        def observe_validated(chances: Tensor) -> Tensor:
            own = f"{name}_validated"
            return categorical(own, chances, order.of(validated), f"{own}_row", known[validated])

        if is_latent:
            truth = categorical(f"true_{name}", chances, order, rows.dim)
            as_read = rows_of(matrices, truth, len(known))
            if len(validated):
                observe_validated(exactly(truth[validated], size))
        else:
            if len(validated):
                chances = chances[validated].set(
                    exactly(observe_validated(chances[validated]), size)
                )
            as_read = pt.sum(chances[:, :, None] * matrices, axis=1)
        return categorical(name, as_read, order, rows.dim, self.observed_values)

    def recorded_moments(
        self, means: Array, centre: Mapping[str, float], estimate_of: Callable[[Tensor], Array]
    ) -> tuple[Array, Array]:
        """The moments of a category's position. A row without a reading has its validated truth."""
        truth = np.hstack([1 - means, means]) if means.shape[1] == 1 else means
        as_read = (truth[:, None] @ estimate_of(self.parameters[0]))[:, 0]
        chances = np.where(self._is_read[:, None], as_read, truth)
        positions = np.arange(chances.shape[1])
        mean = chances @ positions
        return mean, chances @ positions**2 - mean**2

    @property
    def _is_read(self) -> Array:
        return self.errors.readings.reading[self.observed.used] != MISSING

    def _with_records(self, predictor: Tensor) -> Tensor:
        evidence = self.errors.evidence(self.observed.rows)
        return self.probabilities(predictor) * evidence.T[:, :, None]
