"""The families of responses that are independent given their predictor.

All that the package knows of a family is in its entry here.
"""

from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd

from bayes_me.backend.runtime import pm, pt
from bayes_me.data.columns.frame import counts, numbers, rows_where
from bayes_me.exceptions import DataError
from bayes_me.layers.densities import (
    LEAST_DISPERSION,
    binomial_logp,
    negative_binomial_logp,
    normal_log_cdf,
    normal_logp,
    poisson_logp,
)
from bayes_me.layers.links import IDENTITY, LOG, LOGIT, PROBIT
from bayes_me.parameters import MOST_DEGREES
from bayes_me.parts.parameters.declarations import Declarations, unused_name
from bayes_me.parts.responses.base import FOR_CATEGORIES, Response
from bayes_me.parts.responses.binary import BinaryResponse, BinomialResponse
from bayes_me.parts.responses.independent import Extra, Family
from bayes_me.types import Array, Tensor

#: No Poisson is drawn with a larger mean, which a wide prior can give.
LARGEST_MEAN = 1e15
#: The starting value of a Student's t's degrees of freedom.
_FIRST_DEGREES = 8.0


def _drawable_mean(predictor: Tensor) -> Tensor:
    return pt.exp(pt.minimum(predictor, np.log(LARGEST_MEAN)))


def _draw_poisson(rng: np.random.Generator, mean: Array, *_: Array) -> Array:
    return rng.poisson(np.clip(mean, 0, LARGEST_MEAN))


def _draw_negative_binomial(
    rng: np.random.Generator, mean: Array, _: Array, dispersion: Array
) -> Array:
    return _draw_poisson(rng, _draw_gamma(rng, mean, _, dispersion))


def _negative_binomial_in_pymc(
    log_mean: Tensor, _: Array, dispersion: Tensor
) -> tuple[str, dict[str, Tensor]]:
    # PyMC draws with the chance alpha / (mu + alpha). Without the maximum, PyTensor merges the two
    # divisions, and for a tiny mean the chance is then rounded to above 1.
    alpha = pt.maximum(1 / (dispersion + LEAST_DISPERSION), 0)
    return "NegativeBinomial", {"mu": _drawable_mean(log_mean), "alpha": alpha}


def _student_logp(y: Tensor, centre: Tensor, _: Tensor, square: Tensor, df: Tensor) -> Tensor:
    """The log-density of centre + sqrt(square) x t, for Student's t on ``df`` degrees of
    freedom."""
    constant = pt.gammaln((df + 1) / 2) - pt.gammaln(df / 2) - pt.log(np.pi * df * square) / 2
    return constant - (df + 1) / 2 * pt.log1p(pt.sqr(y - centre) / (df * square))


def _declare_degrees(name: str, _: Response, declare: Declarations) -> None:
    """Declare degrees of freedom, under the prior of Juarez and Steel (2010).

    For a maximum their reciprocal is a square, so that normal residuals give an ordinary one.
    """
    if declare.is_stated(name):
        declare.values[name] = declare.stated(name, [_FIRST_DEGREES])
    elif declare.for_maximum:
        root = pm.Flat(variable := unused_name("tail_weight"))
        declare.start[variable] = np.array(_FIRST_DEGREES**-0.5)
        declare.values[name] = 1 / (pt.sqr(root) + 1 / MOST_DEGREES)
    else:
        declare.values[name] = declare.scalar(name, partial(pm.Gamma.dist, 2, 0.1))
        declare.start[name] = np.array(_FIRST_DEGREES)


def _gamma_logp(y: Tensor, log_mean: Tensor, _: Tensor, dispersion: Tensor) -> Tensor:
    """The log-density of a gamma variable whose variance is dispersion x mean^2."""
    shape, log_ratio = 1 / dispersion, pt.log(y) - log_mean
    return shape * (pt.log(shape) + log_ratio - pt.exp(log_ratio)) - pt.log(y) - pt.gammaln(shape)


def _draw_gamma(rng: np.random.Generator, mean: Array, _: Array, dispersion: Array) -> Array:
    shape = 1 / np.maximum(dispersion, 1e-12) + 0 * mean
    return mean * rng.gamma(shape, 1 / shape)


def _positive_numbers(column: pd.Series) -> Array:
    values = numbers(column)
    if (bad := values <= 0).any():
        raise DataError(
            f"A gamma response must be above zero, but {column.name!r} is not in "
            f"{rows_where(column, bad)}. If those are codes for no answer, set them to NaN. If "
            "they are real, choose another family."
        )
    return values


_BINOMIAL = Family(
    title="binomial (logit link)",
    link=LOGIT,
    equation="logit E({y} / {trials})",
    read=counts,
    is_discrete=True,
    logp=binomial_logp,
    draw=lambda rng, mean, trials: rng.binomial(np.asarray(trials, dtype=int), mean),
    in_pymc=lambda x, trials: ("Binomial", {"n": trials.astype(int), "logit_p": x}),
    variance=lambda mean, trials: mean * (1 - mean) / trials,
    shows_overdispersion=True,
)
_BERNOULLI = replace(
    _BINOMIAL,
    title="bernoulli (logit link)",
    equation="logit P({y} = {event})",
    in_pymc=lambda x, _: ("Bernoulli", {"logit_p": x}),
    shows_overdispersion=False,
    effect_priors=FOR_CATEGORIES,
)
_PROBIT = replace(
    _BERNOULLI,
    title="bernoulli (probit link)",
    link=PROBIT,
    equation="probit P({y} = {event})",
    logp=lambda y, x, _: normal_log_cdf((2 * y - 1) * x),
    in_pymc=lambda x, _: ("Bernoulli", {"logit_p": normal_log_cdf(x) - normal_log_cdf(-x)}),
)
POISSON = Family(
    title="poisson (log link)",
    link=LOG,
    equation="log E({y})",
    read=counts,
    is_discrete=True,
    logp=lambda y, x, _: poisson_logp(y, x),
    draw=_draw_poisson,
    in_pymc=lambda x, _: ("Poisson", {"mu": _drawable_mean(x)}),
    variance=lambda mean, _: mean,
    shows_overdispersion=True,
    checks_excess_variance=True,
)
_NEGATIVE_BINOMIAL = Family(
    title="negative binomial (log link)",
    link=LOG,
    equation="log E({y})",
    read=counts,
    is_discrete=True,
    logp=lambda y, x, _, dispersion: negative_binomial_logp(y, x, dispersion),
    draw=_draw_negative_binomial,
    in_pymc=_negative_binomial_in_pymc,
    variance=lambda mean, _, dispersion: mean + dispersion * mean**2,
    extras=(Extra.squared_scale("dispersion"),),
    extra_equation="var({y}) around that mean = mean + dispersion x mean^2",
    extends=POISSON,
)
_GAUSSIAN = Family(
    title="gaussian (identity link)",
    link=IDENTITY,
    equation="E({y})",
    read=numbers,
    is_discrete=False,
    logp=lambda y, x, _, variance: normal_logp(y, x, variance),
    draw=lambda rng, mean, _, variance: rng.normal(mean, np.sqrt(variance)),
    in_pymc=lambda x, _, variance: ("Normal", {"mu": x, "sigma": pt.sqrt(variance)}),
    variance=lambda mean, *_: np.ones_like(mean),
    extras=(Extra.squared_scale("var_residual"),),
    extra_equation="var({y}) around that mean = var_residual",
    is_normal=True,
)
_STUDENT_T = Family(
    title="Student's t (identity link)",
    link=IDENTITY,
    equation="centre of {y}",
    read=numbers,
    is_discrete=False,
    logp=_student_logp,
    draw=lambda rng, mean, _, square, df: mean + np.sqrt(square) * rng.standard_t(df + 0 * mean),
    in_pymc=lambda x, _, square, df: ("StudentT", {"nu": df, "mu": x, "sigma": pt.sqrt(square)}),
    variance=lambda mean, *_: np.ones_like(mean),
    extras=(
        Extra.squared_scale("var_residual"),
        Extra(
            "df_residual", _declare_degrees, lambda name, _: f"{name} ~ Gamma(2, 0.1)", "degrees"
        ),
    ),
    extra_equation="{y} = that centre + sqrt(var_residual) x t on df_residual degrees of freedom",
)
_GAMMA = Family(
    title="gamma (log link)",
    link=LOG,
    equation="log E({y})",
    read=_positive_numbers,
    is_discrete=False,
    logp=_gamma_logp,
    draw=_draw_gamma,
    in_pymc=lambda x, _, dispersion: (
        "Gamma",
        {"alpha": 1 / dispersion, "beta": pt.exp(-x) / dispersion},
    ),
    variance=lambda mean, *_: mean**2,
    extras=(Extra.squared_scale("dispersion"),),
    extra_equation="var({y}) around that mean = dispersion x mean^2",
)

#: The response families, by the value of ``family=``.
FAMILIES = {
    "bernoulli": BinaryResponse.kind(_BERNOULLI),
    "probit": BinaryResponse.kind(_PROBIT),
    "binomial": BinomialResponse.kind(_BINOMIAL),
    "poisson": POISSON.kind,
    "negative_binomial": _NEGATIVE_BINOMIAL.kind,
    "gaussian": _GAUSSIAN.kind,
    "student_t": _STUDENT_T.kind,
    "gamma": _GAMMA.kind,
}
