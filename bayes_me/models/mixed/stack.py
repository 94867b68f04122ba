"""Stack the layers: true covariates, random effects, linear predictor and response."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property, reduce
from operator import mul

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from bayes_me._types import Array, Tensor
from bayes_me.layers.cholesky import Chain
from bayes_me.layers.families import normal_logp
from bayes_me.layers.linear import sum_by
from bayes_me.layers.measurement import ErrorLaw, TrueValues
from bayes_me.layers.transport import Predictor, absorb, normal_marginal, transport
from bayes_me.models.errors.law import records_of
from bayes_me.models.mixed.data import MixedData
from bayes_me.target import CompleteData

#: The share of the way that a site moves in one sweep. A full move can oscillate.
_DAMPING = 0.6
_LEAST_PRECISION = 1e-4
#: Exact sites would leave no Monte Carlo error, so a check of that path gets weaker ones.
_BLUNTED = 0.7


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
    """

    sites: tuple[Array, Array]
    variance: Tensor | None = None
    factor: Tensor = 1.0

    @abstractmethod
    def logp(self, predictor: Tensor) -> Tensor:
        """(subjects, draws), from (rows, draws)."""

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
            effect = self.intercept_sd * pm.Normal("subject_effect", shape=panel.n_subjects)
            predictor += effect[panel.subject]
        self.response.observe(predictor)

    def complete_data(self, *, closed_form: bool = True) -> CompleteData:
        """The same likelihood, in the variables of `transport`."""
        truth, response, used = self._truth, self.response, self.data.used
        is_linear, noise = self.data.polynomial.is_linear, pt.dmatrix("noise")
        tuning: dict[Tensor, Array] = {}

        def tuned(first: Array) -> Tensor:
            tuning[variable := pt.tensor(dtype="float64", shape=first.shape)] = first
            return variable

        best = np.reshape([m.filled for m in self.data.covariates], (-1, len(used))).T
        anchor = pt.as_tensor(0 * best + self.data.polynomial.centre) if is_linear else tuned(best)
        predictor, at_anchor, slopes = self._linearised(anchor)
        value, precision = response.sites
        if response.variance is not None:
            if is_linear and (closed_form or not len(predictor.owner)):
                loglik = truth.logp + normal_marginal(predictor, value, response.variance, used)
                return self._closed(loglik[:, None], noise)
            precision = used * (_BLUNTED if is_linear else 1) / response.variance
        elif not len(predictor.owner):
            return self._closed(response.logp(predictor.centre[:, None]), noise)
        else:
            pull, weight = tuned(value * precision), tuned(precision)
            value = response.factor * (pull / pt.maximum(weight, 1e-300))
            precision = weight / pt.sqr(response.factor)

        latent, log_jacobian = transport(predictor, value, precision, predictor.split(noise))
        values = truth.at(latent.shared[predictor.subject, : truth.n_shared], latent.own)
        retuned, gap = [], 0
        if not is_linear:
            tangent = pt.sum(slopes[:, :, None] * (values - anchor[:, :, None]), axis=1)
            gap = self.regression(values) - at_anchor[:, None] - tangent
            latent = absorb(predictor, precision, latent, gap)
            retuned.append(anchor + _DAMPING * (values.mean(axis=2) - anchor))
        linear = predictor.at(latent) + gap
        responses = response.logp(linear)
        if response.variance is None:
            found = _sites(linear, pt.grad(responses.sum(), linear), response.factor, used)
            retuned += [
                old + _DAMPING * (new - old) for old, new in zip((pull, weight), found, strict=True)
            ]
        intercept = 0 if self.intercept_sd is None else self.intercept_sd * latent.shared[:, -1]
        return CompleteData(
            loglik=responses + predictor.logp(latent) + (log_jacobian + truth.logp)[:, None],
            noise=noise,
            owner=predictor.owner,
            tuning=tuning,
            retuned=retuned,
            latent=[pt.as_tensor(0 if x is None else x) for x in (values, intercept, latent.chain)],
            held=self._held if response.variance is None else None,
            readings=truth.logp.sum(),
        )

    @cached_property
    def _truth(self) -> TrueValues:
        if self.law is not None:
            return records_of(self.data.covariates).condition(self.law)
        panel = self.data.panel
        none = pt.zeros((panel.n_rows, 0, 0))
        return TrueValues(pt.zeros(panel.n_subjects), none.sum(axis=2), none, none, 0, 0)

    def _closed(self, loglik: Tensor, noise: Tensor) -> CompleteData:
        return CompleteData(loglik, noise, np.empty(0, dtype=int), readings=self._truth.logp.sum())

    def _linearised(self, anchor: Tensor) -> tuple[Predictor, Tensor, Tensor]:
        """The predictor by its tangent at true values (rows, p), with its value and slopes there."""
        truth, value = self._truth, self.regression(anchor[:, :, None])[:, 0]
        slopes = pt.grad(value.sum(), anchor, disconnected_inputs="ignore")
        shared = pt.sum(slopes[:, :, None] * truth.shared, axis=1)
        if self.intercept_sd is not None:
            column = self.intercept_sd * np.ones((self.data.panel.n_rows, 1))
            shared = pt.concatenate([shared, column], axis=1)
        predictor = Predictor(
            subject=self.data.panel.subject,
            centre=value + pt.sum(slopes * (truth.mean - anchor), axis=1),
            shared=shared,
            own=pt.sum(slopes[:, :, None] * truth.own, axis=1),
            chain=self.chain,
            n_shared=truth.n_shared + (self.intercept_sd is not None),
            n_own=truth.n_own,
        )
        return predictor, value, slopes

    def _held(self, truth: Tensor, intercept: Tensor, chain: Tensor) -> Tensor:
        predictor, subject, logp = self.regression(truth), self.data.panel.subject, 0
        if self.intercept_sd is not None:
            predictor = predictor + intercept[subject]
            logp += normal_logp(intercept, 0, pt.sqr(self.intercept_sd))
        if self.chain is not None:
            predictor = predictor + chain
            logp += sum_by(self.chain.logp(chain), subject)
        return logp + self.response.logp(predictor)


def _sites(predictor: Tensor, score: Tensor, factor: Tensor, used: Array) -> tuple[Tensor, Tensor]:
    """Precision x value, and precision, from each row's regression of the score on the predictor.

    A normal site has the score precision (value - predictor), so this is the site that fits best
    where the draws are.
    """
    centre = predictor.mean(axis=1)
    spread = predictor - centre[:, None]
    slope = pt.mean(spread * score, axis=1) / (pt.sqr(spread).mean(axis=1) + 1e-20)
    precision = used * pt.maximum(-slope, _LEAST_PRECISION)
    return factor * (precision * centre + score.mean(axis=1)), pt.sqr(factor) * precision
