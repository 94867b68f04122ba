"""The likelihood of a `Stack`, in variables that are nearly standard normal given the data."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
import pytensor.tensor as pt

from bayes_me._types import Array, Tensor
from bayes_me.layers.families import normal_logp
from bayes_me.layers.linear import sum_by
from bayes_me.layers.threshold import threshold_transport, with_logistic_noise
from bayes_me.layers.transport import Latent, Predictor, absorb, normal_marginal, transport
from bayes_me.models.mixed.stack import Stack
from bayes_me.target import CompleteData

#: The share of the way that a site moves in one sweep. A full move can oscillate.
_DAMPING = 0.6
_LEAST_PRECISION = 1e-4
#: Exact sites would leave no Monte Carlo error, so a check of that path gets weaker ones.
_BLUNTED = 0.7
#: From this mean innovation variance on, `threshold_transport` repays its cost.
_WALL_VARIANCE = 4.0


def complete_data(stack: Stack, *, closed_form: bool, with_latent: bool) -> CompleteData:
    """``with_latent`` keeps every latent value apart, rather than only their sum."""
    builder, response = _Builder(stack, with_latent), stack.response
    predictor, is_linear = builder.predictor, stack.data.polynomial.is_linear
    has_latent = len(predictor.owner) > 0
    if response.variance is None:
        if not has_latent:
            linear = predictor.centre[:, None]
            closed = builder.closed(response.logp(linear))
            return replace(closed, statistics=response.statistics(linear))
        return builder.with_tuned_sites()
    value, used = response.sites[0], stack.data.used
    if is_linear and ((closed_form and not with_latent) or not has_latent):
        return builder.closed(normal_marginal(predictor, value, response.variance, used)[:, None])
    precision = used * (1 if closed_form else _BLUNTED) / response.variance
    return replace(builder.with_sites(value, precision)[0], held=None)


class _Builder:
    """``predictor`` is the tangent of the stack's at true values ``anchor``, (rows, p)."""

    def __init__(self, stack: Stack, with_latent: bool) -> None:
        data, self._stack, self._noise = stack.data, stack, pt.dmatrix("noise")
        self._tuning: dict[Tensor, Array] = {}
        (truth, rows_alike), self._with_latent = stack.true_values(), with_latent
        best = np.reshape([m.by_subject for m in data.covariates], (-1, data.panel.n_rows)).T
        best = np.where(np.isnan(best), data.polynomial.centre, best)
        anchor = pt.as_tensor(0 * best + data.polynomial.centre)
        anchor = anchor if data.polynomial.is_linear else self._tuned(best)
        value = stack.regression(anchor[:, :, None])[:, 0]
        slopes = pt.grad(value.sum(), anchor, disconnected_inputs="ignore")
        shared = pt.sum(slopes[:, :, None] * truth.shared, axis=1)
        if stack.intercept_sd is not None:
            column = stack.intercept_sd * np.ones((data.panel.n_rows, 1))
            shared = pt.concatenate([shared, column], axis=1)
        self._truth, self._anchor, self._at_anchor, self._slopes = truth, anchor, value, slopes
        self.predictor = Predictor(
            subject=data.panel.subject,
            centre=value + pt.sum(slopes * (truth.mean - anchor), axis=1),
            shared=shared,
            own=pt.sum(slopes[:, :, None] * truth.own, axis=1),
            chain=stack.chain,
            n_shared=truth.n_shared + (stack.intercept_sd is not None),
            n_own=truth.n_own,
        )
        if data.polynomial.is_linear and not with_latent:
            self.predictor = self.predictor.folded(shared=rows_alike and data.has_steady_slopes)

    def closed(self, responses: Tensor) -> CompleteData:
        loglik, owner = responses + self._truth.logp[:, None], np.empty(0, dtype=int)
        return CompleteData(loglik, self._noise, owner, readings=self._truth.logp.sum())

    def with_sites(
        self, value: Tensor, precision: Tensor, noise: Latent | None = None
    ) -> tuple[CompleteData, Tensor]:
        """The likelihood through `transport`, and the draws of the linear predictor."""
        stack, predictor, anchor = self._stack, self.predictor, self._anchor
        latent, log_jacobian = transport(
            predictor, value, precision, noise or predictor.split(self._noise)
        )
        retuned, gap = [], 0
        if not stack.data.polynomial.is_linear:
            values = self._true_values(latent)
            tangent = pt.sum(self._slopes[:, :, None] * (values - anchor[:, :, None]), axis=1)
            gap = stack.regression(values) - self._at_anchor[:, None] - tangent
            latent = absorb(predictor, precision, latent, gap)
            retuned.append(_towards(anchor, values.mean(axis=2)))
        linear = predictor.at(latent) + gap
        complete = self._assemble(latent, stack.response.logp(linear) + log_jacobian[:, None])
        return replace(
            complete, retuned=retuned, statistics=stack.response.statistics(linear)
        ), linear

    def with_tuned_sites(self) -> CompleteData:
        """Sites are kept for a ``factor`` of one, so that they follow the scale of the effects."""
        stack, response = self._stack, self._stack.response
        pull = self._tuned(response.sites[0] * response.sites[1])
        weight = self._tuned(response.sites[1])
        value = response.factor * (pull / pt.maximum(weight, 1e-300))
        precision = weight / pt.sqr(response.factor)

        def by_sites(noise: Latent | None = None) -> CompleteData:
            complete, linear = self.with_sites(value, precision, noise)
            sites = map(_towards, (pull, weight), self._best_sites(linear))
            return replace(complete, retuned=[*complete.retuned, *sites])

        def by_thresholds() -> CompleteData:
            wider = with_logistic_noise(self.predictor)
            noise = wider.split(self._noise)
            latent, rest = threshold_transport(
                self.predictor, value, precision, response.signs, noise
            )
            retuned = by_sites(replace(noise, own=noise.own[:, :-1])).retuned
            return replace(self._assemble(latent, rest), owner=wider.owner, retuned=retuned)

        if response.signs is None or stack.chain is None or not stack.data.polynomial.is_linear:
            return by_sites()
        has_walls = pt.exp(stack.chain.log_variance).mean() > _WALL_VARIANCE
        return replace(by_sites(), successor=by_thresholds, superseded=has_walls)

    def _tuned(self, first: Array) -> Tensor:
        self._tuning[variable := pt.tensor(dtype="float64", shape=first.shape)] = first
        return variable

    def _true_values(self, latent: Latent) -> Tensor:
        shared = latent.shared[self.predictor.subject, : self._truth.n_shared]
        return self._truth.at(shared, latent.own)

    def _assemble(self, latent: Latent, rest: Tensor) -> CompleteData:
        complete = CompleteData(
            loglik=rest + self.predictor.logp(latent) + self._truth.logp[:, None],
            noise=self._noise,
            owner=self.predictor.owner,
            tuning=self._tuning,
            readings=self._truth.logp.sum(),
        )
        if not self._with_latent:
            return complete
        stack, values = self._stack, {}
        if stack.law is not None:
            values["true_value"] = self._true_values(latent)
        if stack.intercept_sd is not None:
            values["subject_effect"] = stack.intercept_sd * latent.shared[:, -1]
        if stack.chain is not None:
            values["row_effect"] = latent.chain
        return replace(complete, latent=values, held=self._held)

    def _held(self, values: Mapping[str, Tensor]) -> Tensor:
        stack, subject, logp = self._stack, self.predictor.subject, 0
        if stack.intercept_sd is not None:
            logp += normal_logp(values["subject_effect"], 0, pt.sqr(stack.intercept_sd))
        if stack.chain is not None:
            logp += sum_by(stack.chain.logp(values["row_effect"]), subject)
        return logp + stack.response.logp(stack.predictor(values))

    def _best_sites(self, predictor: Tensor) -> tuple[Tensor, Tensor]:
        """Precision x value, and precision, by regressing each row's score on its predictor.

        A normal site has the score precision (value - predictor), so this is the site that fits
        best where the draws are.
        """
        response, subject = self._stack.response, self.predictor.subject
        score, centre = pt.grad(response.logp(predictor).sum(), predictor), predictor.mean(axis=1)
        spread = predictor - centre[:, None]
        slope = pt.mean(spread * score, axis=1) / (pt.sqr(spread).mean(axis=1) + 1e-20)
        precision = self._stack.data.used * pt.maximum(-slope, _LEAST_PRECISION)
        # Where a subject's responses are linked, a slope can be positive. Keep the subject's total.
        raised, found = (sum_by(x, subject) for x in (precision, -slope))
        precision *= pt.clip(found / (raised + 1e-300), 0.01, 1)[subject]
        pull = precision * centre + score.mean(axis=1)
        return response.factor * pull, pt.sqr(response.factor) * precision


def _towards(old: Tensor, new: Tensor) -> Tensor:
    return old + _DAMPING * (new - old)
