"""Stack the layers: true covariates, random effects, linear predictor and response."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import reduce
from operator import mul
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from bayes_me._types import Array, Tensor
from bayes_me.layers.cholesky import Chain
from bayes_me.layers.families import excess_variance
from bayes_me.layers.linear import sum_by
from bayes_me.layers.measurement import ErrorLaw, TrueValues
from bayes_me.models.errors.law import records_of
from bayes_me.models.mixed.data import MixedData, Regression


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
    parameter
        What `draw` needs besides the predictor.
    """

    sites: tuple[Array, Array]
    variance: Tensor | None = None
    factor: Tensor = 1.0
    signs: Any = None
    parameter: Tensor = 0.0

    @abstractmethod
    def logp(self, predictor: Tensor) -> Tensor:
        """(subjects, draws), from (rows, draws)."""

    def statistics(self, predictor: Tensor) -> dict[str, Tensor]:
        """(subjects, draws) Values whose expected totals a fit reports among its details."""
        return {}

    @abstractmethod
    def observe(self, predictor: Tensor) -> None:
        """Add the responses to the current ``pm.Model``."""

    @abstractmethod
    def draw(self, predictor: Array, parameter: Array, rng: np.random.Generator) -> Array:
        """New responses, from the predictor on the used rows."""

    def carried(self, mean: Tensor, predictor: Tensor, rows: Array) -> list[Tensor]:
        """The mean of these rows given their subjects' earlier responses, from the mean without
        them. If events carry over, the chance that one of `last_counts` does comes second."""
        return [mean]

    def last_counts(self, rows: Array) -> Array:
        return np.zeros(len(rows), dtype=int)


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
        data = self.data
        designs = data.on_all_rows(data.polynomial.coefficients, axis=1)
        polynomial = replace(data.polynomial, coefficients=designs)
        on_all_rows = Regression(polynomial, data.on_all_rows(data.offset))
        return regression_at(on_all_rows, self.coefficients, truth)

    def true_values(self) -> tuple[TrueValues, bool]:
        """Their law given the readings, and whether it loads alike on all rows of a subject."""
        if self.law is None:
            none = pt.zeros((self.data.panel.n_rows, 0, 0))
            logp = pt.zeros(self.data.panel.n_subjects)
            return TrueValues(logp, none.sum(axis=2), none, none, 0, 0), False
        records = records_of(self.data.covariates, self.data.spread)
        return records.condition(self.law), records.rows_alike

    def truth_in(self, latent: Mapping[str, Tensor]) -> Tensor:
        """(rows, p, draws) From the latent values by name."""
        return latent.get("true_value", pt.zeros((self.data.panel.n_rows, 0, 1)))

    def effects(self, latent: Mapping[str, Tensor]) -> Tensor:
        """(rows, draws) The sum of the random effects."""
        total = pt.zeros_like(self.truth_in(latent).sum(axis=1))
        if self.intercept_sd is not None:
            total = total + latent["subject_effect"][self.data.panel.subject]
        return total if self.chain is None else total + latent["row_effect"]

    def predictor(self, latent: Mapping[str, Tensor]) -> Tensor:
        return self.regression(self.truth_in(latent)) + self.effects(latent)

    def effect_variance(self) -> Tensor | None:
        """(rows,) Of the sum of the random effects, if there are any."""
        subject = self.data.panel.subject
        if self.chain is not None:
            return pt.sqr(self.chain.root(subject)).sum(axis=1)
        if self.intercept_sd is None:
            return None
        return pt.sqr(self.intercept_sd) + np.zeros(len(subject))

    def observe(self) -> None:
        """Add the latent values, in their plainest form, and the data to the current model."""
        panel = self.data.panel
        truth = pt.zeros((panel.n_rows, 0))
        if self.law is not None:
            truth = records_of(self.data.covariates, self.data.spread).observe(
                "true_value", self.law
            )
        predictor = self.regression(truth[:, :, None])[:, 0]
        if self.intercept_sd is not None:
            effect = self.intercept_sd * pm.Normal(
                "standardised_subject_effect", shape=panel.n_subjects
            )
            predictor += effect[panel.subject]
        self.response.observe(predictor)


def poisson_statistics(data: MixedData, counts: Array, predictor: Tensor) -> dict[str, Tensor]:
    """The mean over the rows of how far a count's variance exceeds a Poisson's."""
    rows = excess_variance(counts[:, None], data.on_used_rows(predictor)) / np.float64(len(counts))
    return {"excess_variance": sum_by(rows, data.panel.subject[data.used], data.panel.n_subjects)}


def regression_at(regression: Regression, coefficients: Tensor, truth: Tensor) -> Tensor:
    """(rows, draws) The offset and the fixed effects, at true values (rows, p, draws)."""
    polynomial, total = regression.polynomial, regression.offset[:, None]
    standard = (truth - polynomial.centre[:, None]) / polynomial.scale[:, None]
    for powers, design in zip(polynomial.powers, polynomial.coefficients, strict=True):
        factors = [standard[:, c] for c in np.repeat(np.arange(len(powers)), powers).tolist()]
        total = total + reduce(mul, factors, pt.sum(design * coefficients, axis=1, keepdims=True))
    return total
