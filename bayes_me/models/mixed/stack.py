"""Stack the layers: true covariates, random effects, linear predictor and response."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import reduce
from operator import mul
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from bayes_me._types import Array, Tensor
from bayes_me.layers.cholesky import Chain
from bayes_me.layers.measurement import ErrorLaw
from bayes_me.models.errors.law import records_of
from bayes_me.models.mixed.data import MixedData


class Response(ABC):
    """The law of the responses, given their linear predictor on all rows.

    Attributes
    ----------
    sites
        (rows,) A value and a precision for each row: a first normal stand-in for its likelihood.
    variance
        (rows,) If the responses are normal, their variance. They are then the sites' values.
    factor
        Grows with the random effects as the coefficients do, and the sites with it.
    signs
        (rows,) If the responses are binary, 1 for an event, -1 for none and 0 for no response.
    """

    sites: tuple[Array, Array]
    variance: Tensor | None = None
    factor: Tensor = 1.0
    signs: Any = None

    @abstractmethod
    def logp(self, predictor: Tensor) -> Tensor:
        """(subjects, draws), from (rows, draws)."""

    def statistics(self, predictor: Tensor) -> dict[str, Tensor]:
        """(subjects, draws) Values whose expected totals a fit reports among its details."""
        return {}

    @abstractmethod
    def observe(self, predictor: Tensor) -> None:
        """Add the responses to the current ``pm.Model``."""


@dataclass(frozen=True)
class Stack:
    """A model's declared parameters. ``law``, ``intercept_sd`` and ``chain`` may be absent."""

    data: MixedData
    coefficients: Tensor
    law: ErrorLaw | None
    intercept_sd: Tensor | None
    chain: Chain | None
    response: Response

    def regression(self, truth: Tensor) -> Tensor:
        """(rows, draws) The offset and the fixed effects, at true values (rows, p, draws)."""
        polynomial, data = self.data.polynomial, self.data
        standard = (truth - polynomial.centre[:, None]) / polynomial.scale[:, None]
        total = data.on_all_rows(data.offset)[:, None]
        designs = data.on_all_rows(polynomial.coefficients, axis=1)
        for powers, design in zip(polynomial.powers, designs, strict=True):
            factors = [standard[:, c] for c in np.repeat(np.arange(len(powers)), powers).tolist()]
            effect = pt.sum(design * self.coefficients, axis=1, keepdims=True)
            total = total + reduce(mul, factors, effect)
        return total

    def observe(self) -> None:
        """Add the latent values, in their plainest form, and the data to the current model."""
        panel = self.data.panel
        truth = pt.zeros((panel.n_rows, 0))
        if self.law is not None:
            truth = records_of(self.data.covariates).observe("true_value", self.law)
        predictor = self.regression(truth[:, :, None])[:, 0]
        if self.intercept_sd is not None:
            effect = self.intercept_sd * pm.Normal(
                "standardised_subject_effect", shape=panel.n_subjects
            )
            predictor += effect[panel.subject]
        self.response.observe(predictor)
