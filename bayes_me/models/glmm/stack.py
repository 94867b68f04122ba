"""The parameters of a GLMM, their default priors, and the law of its response."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from bayes_me._types import Array, Tensor
from bayes_me.backend.evaluate import NumpyFunction, plain_function
from bayes_me.layers import families
from bayes_me.layers.cholesky import Chain, draw_chain
from bayes_me.layers.linear import sum_by
from bayes_me.layers.transport import Predictor, normal_marginal
from bayes_me.models.declarations import Declarations
from bayes_me.models.glmm.covariance import ChainDesign
from bayes_me.models.mixed.data import MixedData
from bayes_me.models.mixed.outcome import GARP_PRIORS, INNOVATION_PRIORS, Outcome, draw_responses
from bayes_me.models.mixed.stack import Response, Stack, poisson_statistics
from bayes_me.models.values import Values
from bayes_me.panel.design import least_squares
from bayes_me.panel.panel import Panel
from bayes_me.parameters import Block

#: A normal effect of variance v shrinks logistic coefficients by about sqrt(1 + this x v).
_ATTENUATION = (16 * np.sqrt(3) / (15 * np.pi)) ** 2
#: A Gaussian response with no residual gets one of this share of its innovation variance, so that
#: one formula serves both cases. Bias and rounding error are then both far below any digit shown.
_NO_RESIDUAL = 1e-8
_TRADES_OFF = "as when an effect on each row trades off against the noise of a binary response"


def chain_of(
    designs: tuple[Array, Array], garp: Tensor, innovation: Tensor, subject: Array
) -> Chain:
    by_lag, by_row = designs
    return Chain.of(pt.sum(by_lag * garp, axis=2), pt.sum(by_row * innovation, axis=1), subject)


def glmm_stack(
    data: MixedData,
    outcome: Outcome,
    design: ChainDesign | None,
    blocks: Mapping[str, Block],
    declare: Declarations,
) -> Stack:
    """``blocks`` says which parameters the model has."""
    subject, columns = data.panel.subject, data.design.values
    level, start = outcome.level(data.offset), outcome.first_guess(columns, data.offset)
    unit, coefficient_unit = 1.0, 1.0
    if outcome.family == "gaussian":
        unit = _size(start - columns @ least_squares(columns, start), start)
        coefficient_unit = _size(start - columns @ least_squares(columns, level + 0 * start), start)

    def deviation(name: str, start: float) -> Tensor | None:
        return declare.deviation(name, unit=unit, start=start) if name in blocks else None

    intercept_sd, chain, parameters = deviation("var_subject", 0.7), None, None
    if design is not None:
        parameters = _chain_parameters(design, outcome, subject, unit, declare)
        chain = chain_of(design.fitted(subject), *parameters, subject)
    # The data determine population-averaged effects however weakly they determine the variance.
    # Stating the prior for those keeps it off the variance, and straightens the sampler's ridge.
    factor = _attenuation(outcome, intercept_sd, design, parameters, subject)
    coefficients = declare.regression(
        blocks["coefficient"],
        columns,
        level=level,
        unit=coefficient_unit,
        start=start,
        factor=factor,
    )
    extra = deviation("dispersion" if outcome.link == "log" else "var_residual", 0.7)
    response = FamilyResponse(
        data, outcome, chain, None if extra is None else pt.sqr(extra), factor
    )
    return Stack(data, coefficients, None, intercept_sd, chain, response)


def glmm_stack_at(
    values: Values, data: MixedData, outcome: Outcome, design: ChainDesign | None, fitted: Panel
) -> Stack:
    """The same at a fit's parameters. ``data`` may have other rows than the ``fitted`` ones."""
    intercept_sd = pt.sqrt(values["var_subject"]) if "var_subject" in values else None
    panel, chain, parameters = data.panel, None, None
    if design is not None:
        parameters = [values.take(block.names) for block in design.blocks]
        if panel is fitted:
            designs = design.fitted(panel.subject)
        else:
            designs = design.at(panel.frame, panel.time, panel.subject)
        chain = chain_at(values, design, designs, panel.subject)
    factor = _attenuation(outcome, intercept_sd, design, parameters, fitted.subject)
    extra = next((values[name] for name in ("dispersion", "var_residual") if name in values), None)
    response = FamilyResponse(data, outcome, chain, extra, factor)
    return Stack(data, values.take(data.design.names), None, intercept_sd, chain, response)


def chain_at(
    values: Values, design: ChainDesign, designs: tuple[Array, Array], subject: Array
) -> Chain:
    garp, innovation = (values.take(block.names) for block in design.blocks)
    return chain_of(designs, garp, innovation, subject)


def _attenuation(
    outcome: Outcome,
    intercept_sd: Tensor | None,
    design: ChainDesign | None,
    parameters: Any,
    subject: Array,
) -> Tensor:
    """About how much larger conditional coefficients are than population-averaged ones."""
    if outcome.link != "logit":
        return 1.0
    variance = pt.zeros(1) + (0 if intercept_sd is None else pt.sqr(intercept_sd))
    if design is not None:
        average = design.average(subject)
        one = np.zeros(len(average[0]), dtype=int)
        variance = pt.sqr(chain_of(average, parameters[0], parameters[1], one).root(one)).sum(
            axis=1
        )
    return pt.exp(pt.log1p(_ATTENUATION * variance).mean() / 2)


def _size(residuals: Array, values: Any) -> float:
    return float(max(np.sqrt(np.mean(residuals**2)), 1e-9 * np.abs(values).max()))


def _chain_parameters(
    design: ChainDesign, outcome: Outcome, subject: Array, unit: float, declare: Declarations
) -> tuple[Tensor, Tensor]:
    garp_block, innovation_block = design.blocks
    garp = pt.zeros(0)
    if design.garp is not None:
        values = design.garp.values[design.garp.values.any(axis=1)]
        # One unit gives a row's GARPs a sum of squares of one, however many visits precede it.
        per_pair = np.sqrt((len(subject) - subject[-1] - 1) / len(values))
        sd = GARP_PRIORS[outcome.family]
        doubt = 0.3 / sd, "as when the effects are small or few subjects have such pairs of visits"
        garp = declare.regression(garp_block, values, unit=per_pair, sd=sd, doubt=doubt)
    centre, sd = INNOVATION_PRIORS[outcome.family]
    innovation = declare.regression(
        innovation_block,
        design.innovation.values,
        level=centre + 2 * np.log(unit),
        sd=sd,
        doubt=(
            0.5 / sd,
            _TRADES_OFF if outcome.link == "logit" else "as when a variance is near 0",
        ),
    )
    return garp, innovation


@cache
def _mean(link: str) -> NumpyFunction:
    return plain_function(
        [predictor := pt.dvector()], [families.INVERSE_LINKS[link](predictor) + 0]
    )


@dataclass
class FamilyResponse(Response):
    """``extra`` is the dispersion or the residual variance."""

    data: MixedData
    outcome: Outcome
    chain: Chain | None
    extra: Tensor
    factor: Tensor

    def __post_init__(self) -> None:
        value, precision = self.outcome.on_link_scale()
        self.parameter = 0.0 if self.extra is None else self.extra
        self.sites = self.data.on_all_rows(value), self.data.on_all_rows(precision)
        if self.outcome.link == "logit" and np.all(self.outcome.trials == 1):
            self.signs = self.data.on_all_rows(2 * self.outcome.values - 1)
        elif self.outcome.family == "negative_binomial":
            self.extra += families.LEAST_DISPERSION
        elif self.outcome.family == "gaussian":
            self.variance = np.zeros(len(self.data.used)) + (
                0 if self.extra is None else self.extra
            )
            if self.chain is not None:
                self.variance += _NO_RESIDUAL * pt.exp(self.chain.log_variance)

    def logp(self, predictor: Tensor) -> Tensor:
        data, family = self.data, self.outcome.family
        values, predictor = self.outcome.values[:, None], data.on_used_rows(predictor)
        if family == "gaussian":
            rows = families.normal_logp(
                values, predictor, data.on_used_rows(self.variance)[:, None]
            )
        elif family == "poisson":
            rows = families.poisson_logp(values, predictor)
        elif family == "negative_binomial":
            rows = families.negative_binomial_logp(values, predictor, self.extra)
        else:
            rows = families.binomial_logp(values, predictor, self.outcome.trials[:, None])
        return sum_by(rows, data.panel.subject[data.used], data.panel.n_subjects)

    def statistics(self, predictor: Tensor) -> dict[str, Tensor]:
        # An effect on every row already allows for any excess.
        if self.outcome.family != "poisson" or self.chain is not None:
            return {}
        return poisson_statistics(self.data, self.outcome.values, predictor)

    def draw(self, predictor: Array, parameter: Array, rng: np.random.Generator) -> Array:
        outcome = self.outcome
        return draw_responses(
            outcome.family, _mean(outcome.link)(predictor)[0], parameter, outcome.trials, rng
        )

    def observe(self, predictor: Tensor) -> None:
        data, outcome = self.data, self.outcome
        if self.chain is not None and self.variance is not None:
            return self._observe_without_chain(predictor, self.chain)
        if self.chain is not None:
            standard = pm.Normal("standardised_innovation_draws", shape=data.panel.n_rows)
            predictor += self.chain.colour(standard[:, None])[:, 0]
        predictor = data.on_used_rows(predictor)
        if outcome.family == "gaussian":
            pm.Normal("response", predictor, pt.sqrt(self.extra), observed=outcome.values)
        elif outcome.family == "poisson":
            pm.Poisson("response", pt.exp(predictor), observed=outcome.values)
        elif outcome.family == "negative_binomial":
            mean, size = pt.exp(predictor), 1 / self.extra
            pm.NegativeBinomial("response", mu=mean, alpha=size, observed=outcome.values)
        else:
            trials = outcome.trials.astype(int)
            pm.Binomial("response", trials, logit_p=predictor, observed=outcome.values)
        return None

    def _observe_without_chain(self, predictor: Tensor, chain: Chain) -> None:
        """Normal responses, with the chain integrated out."""
        used, subject = self.data.used, self.data.panel.subject
        none = pt.zeros((len(used), 0))

        def logp(
            value: Tensor, mean: Tensor, band: Tensor, logs: Tensor, noise: Tensor, _: Any
        ) -> Tensor:
            given = Predictor(subject, mean, none, none, Chain(band, logs), 0, 0)
            return normal_marginal(given, pt.zeros(len(used))[used].set(value), noise, used)

        def draw(
            mean: Array, band: Array, logs: Array, noise: Array, _: Any, rng: Any, size: Any
        ) -> Array:
            return rng.normal(draw_chain(mean, band, logs, rng, size), np.sqrt(noise))[used]

        pm.CustomDist(
            "response",
            *(predictor, chain.band, chain.log_variance, self.variance, self.outcome.values),
            logp=logp,
            random=draw,
            signature="(r),(k,r),(r),(r),(v)->(v)",
            class_name="ModifiedCholesky",
            observed=self.outcome.values,
        )
