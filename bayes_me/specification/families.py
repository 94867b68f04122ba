"""The table of response families. All that the package knows of a family is in its entry."""

import re
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, Literal

import numpy as np
from scipy.special import logit, ndtri

from bayes_me.backend.runtime import pt
from bayes_me.exceptions import SpecificationError, require_choice
from bayes_me.parameters import Kind
from bayes_me.types import Array, Tensor

LOG_2PI = np.log(2 * np.pi)
#: Below this dispersion a negative binomial loses its digits, and is a Poisson for any purpose.
_LEAST_DISPERSION = 1e-6


def binomial_logp(successes: Tensor, logit: Tensor, trials: Tensor) -> Tensor:
    ways = pt.gammaln(trials + 1) - pt.gammaln(successes + 1) - pt.gammaln(trials - successes + 1)
    return ways + successes * logit - trials * pt.softplus(logit)


def poisson_logp(count: Tensor, log_mean: Tensor) -> Tensor:
    return count * log_mean - pt.exp(log_mean) - pt.gammaln(count + 1)


def negative_binomial_logp(count: Tensor, log_mean: Tensor, dispersion: Tensor) -> Tensor:
    """The variance is mean + dispersion mean^2."""
    dispersion = dispersion + _LEAST_DISPERSION
    size, logit = 1 / dispersion, log_mean + pt.log(dispersion)
    ways = pt.gammaln(count + size) - pt.gammaln(size) - pt.gammaln(count + 1)
    return ways + count * logit - (count + size) * pt.softplus(logit)


def normal_logp(value: Tensor, mean: Tensor, variance: Tensor) -> Tensor:
    return -(pt.sqr(value - mean) / variance + (pt.log(variance) + LOG_2PI)) / 2


def logistic_logp(value: Tensor) -> Tensor:
    return value - 2 * pt.softplus(value)


def normal_log_cdf(x: Tensor) -> Tensor:
    """Both branches are finite at any x, so the gradient is too."""
    log_tail = pt.log(pt.erfcx(pt.switch(x < 0, -x, x) / np.sqrt(2)) / 2) - pt.sqr(x) / 2
    return pt.switch(x < 0, log_tail, pt.log1p(-pt.exp(log_tail)))


def logistic_normal_mean(logit: Tensor, variance: Tensor) -> Tensor:
    """E expit(logit + u) for u ~ N(0, variance).

    A logistic variable is a normal one whose SD is twice a Kolmogorov variable, so this is a
    mixture of normal probabilities. The trapezoid rule over the logarithm of that SD is accurate
    to 1e-6 at any variance.
    """
    from scipy.stats import kstwobign

    roots = np.geomspace(0.3, 3.4, 15)
    weights = kstwobign.pdf(roots) * roots
    standard = logit[..., None] / pt.sqrt(2 * variance[..., None] + 8 * roots**2)
    return pt.sum(pt.erfc(-standard) * (weights / (2 * weights.sum())), axis=-1)


#: No Poisson is drawn with a larger mean, which a wide prior can give.
LARGEST_MEAN = 1e15


@dataclass(frozen=True)
class Noise:
    """The law of e, if an event means that predictor + e > 0.

    ``sd`` is that of a normal law that is at least as wide, from which e is proposed.
    """

    logp: Callable[[Tensor], Tensor]
    sd: float


@dataclass(frozen=True)
class Link:
    """How the mean follows from the linear predictor.

    Attributes
    ----------
    mean, population_mean
        Graphs: at a predictor, and averaged over a normal effect of a given variance.
    of_mean
        The link itself, on arrays, for starting values.
    attenuation
        A normal effect of variance v shrinks the coefficients by about sqrt(1 + this x v).
    """

    mean: Callable[[Tensor], Tensor]
    population_mean: Callable[[Tensor, Tensor], Tensor]
    of_mean: Callable[[Any], Any]
    mean_kind: Kind = "plain"
    coefficient_kind: Kind = "plain"
    attenuation: float = 0.0
    noise: Noise | None = None


@dataclass(frozen=True)
class Family:
    """The law of a response, given its linear predictor.

    Attributes
    ----------
    title
        What a fit's printout calls it.
    variance
        ``variance(mean, extra, trials)`` is the variance function of a generalised linear model,
        for the response per trial.
    equation, extra_equation
        For the printout: what the predictor equals, and what ``extra`` does.
    logp, draw
        ``logp(y, predictor, extra, trials)`` is a graph, and ``draw(rng, mean, extra, trials)``
        an array. The mean is that of one trial.
    in_pymc
        From ``(predictor, extra, trials)`` to the name and arguments of PyMC's own distribution.
        The plain model has that, so that users can do with it all that PyMC can.
    extra
        The name of any parameter besides the mean.
    kind
        Which response layer takes it. Those of `GLMM` are independent given the predictor.
    is_normal, is_poisson
        A normal response has a closed form, and a Poisson one is checked for excess variance.
    shows_overdispersion
        Whether a random effect is determined even with one response a subject.
    innovation_prior
        The mean and SD of the default prior of a log innovation variance, relative to the residual
        variance if the response is normal.
    garp_prior
        The SD of the default prior of a GARP.
    marginal
        If a subject's responses are linked, the family of `GLMM` that each follows by itself.
    """

    support: Literal["real", "count", "successes", "binary", "ordered"]
    link: Link
    equation: str
    logp: Callable[[Tensor, Tensor, Tensor, Tensor], Tensor]
    draw: Callable[[np.random.Generator, Array, Array, Array], Array]
    in_pymc: Callable[[Tensor, Tensor, Array], tuple[str, dict[str, Tensor]]]
    title: str
    variance: Callable[[Array, float, Array], Array]
    extra: str | None = None
    extra_equation: str = ""
    kind: Literal["independent", "thinned", "ordinal"] = "independent"
    is_normal: bool = False
    is_poisson: bool = False
    shows_overdispersion: bool = False
    innovation_prior: tuple[float, float] = (-1.0, 2.0)
    garp_prior: float = 1.0
    marginal: str | None = None

    @property
    def is_proportion(self) -> bool:
        return self.link.mean_kind == "probability"


def _draw_poisson(rng: np.random.Generator, mean: Array, *_: Array) -> Array:
    return rng.poisson(np.clip(mean, 0, LARGEST_MEAN))


def _draw_negative_binomial(
    rng: np.random.Generator, mean: Array, dispersion: Array, _: Array
) -> Array:
    size = 1 / np.maximum(dispersion, 1e-12) + 0 * mean
    return _draw_poisson(rng, mean * rng.gamma(size, 1 / size))


IDENTITY = Link(lambda x: pt.as_tensor(x), lambda x, _: x, lambda mean: mean)
_LOG = Link(lambda x: pt.exp(x), lambda x, v: pt.exp(x + v / 2), np.log, "rate", "log_rate_ratio")
_LOGIT = Link(
    lambda x: pt.sigmoid(x),
    logistic_normal_mean,
    logit,
    "probability",
    "log_odds_ratio",
    attenuation=(16 * np.sqrt(3) / (15 * np.pi)) ** 2,
    noise=Noise(logistic_logp, sd=2.0),
)
_BERNOULLI = Family(
    "binary",
    _LOGIT,
    "logit P({y} = {event})",
    logp=lambda y, x, _, trials: binomial_logp(y, x, trials),
    draw=lambda rng, mean, _, trials: rng.binomial(np.asarray(trials, dtype=int), mean),
    in_pymc=lambda x, _, trials: ("Binomial", {"n": trials.astype(int), "logit_p": x}),
    title="bernoulli (logit link)",
    variance=lambda mean, _, trials: mean * (1 - mean) / trials,
    # A binary response says little, and cannot rule out an explosive process by itself.
    innovation_prior=(0.0, 1.0),
    garp_prior=0.5,
)
_POISSON = Family(
    "count",
    _LOG,
    "log E({y})",
    logp=lambda y, x, *_: poisson_logp(y, x),
    draw=_draw_poisson,
    in_pymc=lambda x, *_: ("Poisson", {"mu": pt.exp(x)}),
    title="poisson (log link)",
    variance=lambda mean, *_: mean,
    is_poisson=True,
    shows_overdispersion=True,
)

FAMILIES = {
    "bernoulli": _BERNOULLI,
    "probit": replace(
        _BERNOULLI,
        link=Link(
            mean=lambda x: pt.erfc(-x / np.sqrt(2)) / 2,
            population_mean=lambda x, v: pt.erfc(-x / pt.sqrt(2 + 2 * v)) / 2,
            of_mean=ndtri,
            mean_kind="probability",
            attenuation=1.0,
            noise=Noise(lambda e: normal_logp(e, 0, np.float64(1)), sd=1.0),
        ),
        title="bernoulli (probit link)",
        equation="probit P({y} = {event})",
        logp=lambda y, x, *_: normal_log_cdf((2 * y - 1) * x),
        in_pymc=lambda x, *_: ("Bernoulli", {"logit_p": normal_log_cdf(x) - normal_log_cdf(-x)}),
    ),
    "binomial": Family(
        "successes",
        _LOGIT,
        "logit E({y} / {trials})",
        logp=_BERNOULLI.logp,
        draw=_BERNOULLI.draw,
        in_pymc=_BERNOULLI.in_pymc,
        title="binomial (logit link)",
        variance=_BERNOULLI.variance,
        shows_overdispersion=True,
    ),
    "poisson": _POISSON,
    "negative_binomial": Family(
        "count",
        _LOG,
        "log E({y})",
        logp=lambda y, x, dispersion, _: negative_binomial_logp(y, x, dispersion),
        draw=_draw_negative_binomial,
        in_pymc=lambda x, dispersion, _: (
            "NegativeBinomial",
            {"mu": pt.exp(x), "alpha": 1 / (dispersion + _LEAST_DISPERSION)},
        ),
        title="negative binomial (log link)",
        variance=lambda mean, dispersion, _: mean + dispersion * mean**2,
        extra="dispersion",
        extra_equation="var({y}) around that mean = mean + dispersion x mean^2",
    ),
    "gaussian": Family(
        "real",
        IDENTITY,
        "E({y})",
        logp=lambda y, x, variance, _: normal_logp(y, x, variance),
        draw=lambda rng, mean, variance, _: rng.normal(mean, np.sqrt(variance)),
        in_pymc=lambda x, variance, _: ("Normal", {"mu": x, "sigma": pt.sqrt(variance)}),
        title="gaussian (identity link)",
        variance=lambda mean, *_: np.ones_like(mean),
        extra="var_residual",
        extra_equation="var({y}) around that mean = var_residual",
        is_normal=True,
    ),
    # Each count of an autoregression is Poisson, and each cut of an ordinal scale is binary.
    "thinned": replace(
        _POISSON,
        kind="thinned",
        title="poisson, with binomial thinning between visits (log link)",
        marginal="poisson",
        equation="log mean",
        extra="rho",
        extra_equation="{y} = Binomial(last {y}, rho^gap) + Poisson(mean - rho^gap x last mean)",
    ),
    "ordinal": replace(
        _BERNOULLI, kind="ordinal", support="ordered", title="ordinal (cumulative logit link)"
    ),
}

#: What other software calls the families.
_OTHER_NAMES = {
    "normal linear identity continuous": "family='gaussian'",
    "binary logit logistic": "family='bernoulli'",
    "nb negbin negbinomial negativebinomial nbinom nbinom2": "family='negative_binomial'",
    "count counts": "family='poisson'",
    "lognormal": "family='gaussian', with log(y) left of ~",
    "cumulative ordinal ordered": "the model Ordinal",
}


def require_glmm_family(family: str) -> None:
    valid = [name for name, entry in FAMILIES.items() if entry.kind == "independent"]
    if isinstance(family, str) and family not in valid:
        spelt = re.sub(r"[^a-z0-9]", "", family.lower())
        for names, ours in _OTHER_NAMES.items():
            if spelt in names.split():
                raise SpecificationError(f"Unknown family {family!r}. Here that is {ours}.")
    require_choice("family", family, valid)
