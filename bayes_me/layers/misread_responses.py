"""Responses whose true category may be misread: a binary one, and an ordinal one."""

from abc import abstractmethod

import numpy as np
import pytensor.tensor as pt

from bayes_me.data.categories import MISSING
from bayes_me.data.outcome import Outcome
from bayes_me.layers.misclassification import Misclassification
from bayes_me.layers.ordinal import category_probabilities, cumulative_logits
from bayes_me.layers.ordinal_likelihood import draw_category, draw_ordinal
from bayes_me.layers.predictor import mean_and_slope
from bayes_me.layers.responses import Response
from bayes_me.specification.families import Family
from bayes_me.types import Array, Tensor

#: Keeps a logarithm finite where a validated category's probability underflows.
_LEAST = 1e-300


class MisreadResponse(Response):
    """P(record) = sum over y of P(y) P(record | y). Its means are those of the truth."""

    def __init__(self, outcome: Outcome, family: Family, errors: Misclassification) -> None:
        super().__init__(outcome, family)
        self.errors, self.parameters = errors, [errors.matrix(outcome.rows)]

    @abstractmethod
    def probabilities(self, predictor: Tensor) -> Tensor:
        """With a first axis for the true categories."""

    @abstractmethod
    def draw_truth(self, rng: np.random.Generator, predictor: Array, *parameters: Array) -> Array:
        """As `draw`, from the parameters after the rates."""

    def row_logp(self, predictor: Tensor, as_earlier: Tensor | None = None) -> Tensor:
        return pt.log(self._with_records(predictor).sum(axis=0) + _LEAST)

    def chances(self, predictor: Tensor) -> Tensor:
        """(categories, used rows, draws) Of the truth, given the row's record too."""
        joint = self._with_records(predictor)
        return joint / (joint.sum(axis=0) + _LEAST)

    def draw(self, rng: np.random.Generator, predictor: Array, *parameters: Array) -> Array:
        """The readings, and the truth where only that was recorded."""
        truth = self.draw_truth(rng, predictor, *parameters[1:])
        reading = draw_category(rng, parameters[0][np.arange(len(truth)), truth])
        return np.where(self.errors.readings.reading[self.outcome.used] == MISSING, truth, reading)

    def _with_records(self, predictor: Tensor) -> Tensor:
        return self.probabilities(predictor) * self.errors.evidence(self.outcome.rows).T[:, :, None]


class BinaryResponse(MisreadResponse):
    """Of any binary family."""

    def probabilities(self, predictor: Tensor) -> Tensor:
        one = np.float64(1)
        return pt.exp(pt.stack([self.family.logp(y * one, predictor, 0, one) for y in (0, 1)]))

    def draw_truth(self, rng: np.random.Generator, predictor: Array, *parameters: Array) -> Array:
        return rng.binomial(1, mean_and_slope(self.family.link)(predictor)[0])


class OrdinalResponse(MisreadResponse):
    """logit P(Y >= k) = (threshold_k + predictor) / attenuation.

    ``attenuation`` is that of a bridge intercept, and is one without it.
    """

    def __init__(
        self,
        outcome: Outcome,
        family: Family,
        thresholds: Tensor,
        errors: Misclassification,
        attenuation: Tensor,
    ) -> None:
        super().__init__(outcome, family, errors)
        self._thresholds, self._attenuation = thresholds, attenuation
        self.parameters = [*self.parameters, thresholds, pt.as_tensor(attenuation)]
        self.origin = thresholds.mean()

    def logits(self, predictor: Tensor) -> Tensor:
        return cumulative_logits(self._thresholds, predictor) / self._attenuation

    def mean(self, predictor: Tensor) -> Tensor:
        return category_probabilities(self.logits(predictor))

    def population_mean(self, predictor: Tensor, variance: Tensor | None) -> Tensor:
        """The bridge intercept is averaged out too."""
        logits = cumulative_logits(self._thresholds, predictor)
        if variance is None:
            return category_probabilities(logits)
        at_least = self.family.link.population_mean(logits, variance[..., None])
        end = pt.ones_like(at_least[..., :1])
        return pt.concatenate([end, at_least], -1) - pt.concatenate([at_least, 0 * end], -1)

    def probabilities(self, predictor: Tensor) -> Tensor:
        """`integration.summation` has a fused form of this, over all states and nodes at once."""
        return pt.moveaxis(self.mean(predictor), -1, 0)

    def draw_truth(self, rng: np.random.Generator, predictor: Array, *parameters: Array) -> Array:
        thresholds, attenuation = parameters
        return draw_ordinal(rng, (thresholds + predictor[:, None]) / attenuation)
