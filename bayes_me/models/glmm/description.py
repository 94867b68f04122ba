"""The printout of a GLMM."""

from collections.abc import Iterator
from typing import TYPE_CHECKING

from bayes_me.models.mixed.description import coefficient_prior, describe_mixed, linear_predictor
from bayes_me.models.mixed.outcome import GARP_PRIORS, INNOVATION_PRIORS
from bayes_me.parameters import COEFFICIENT_SD
from bayes_me.results.display import Page

if TYPE_CHECKING:
    from bayes_me.models.glmm.model import GLMM


def describe(model: "GLMM") -> Page:
    return describe_mixed(model, f"GLMM ({model.family})", _equations(model), _priors(model))


def _equations(model: "GLMM") -> Iterator[str]:
    name, outcome = model._data.response, model._outcome
    left = {
        "bernoulli": f"logit P({name} = {outcome.event})",
        "binomial": f"logit E({name} / {model.trials})",
        "gaussian": f"E({name})",
    }.get(model.family, f"log E({name})")
    yield f"{left} = {linear_predictor(model)}{' + u' * model._has_effects}"
    if model._chain is not None:
        garp, innovation = model._chain.blocks
        yield "u = sum of phi x the subject's earlier u + innovation"
        yield f"phi = {' + '.join(garp.names) or 0}"
        yield f"log var(innovation) = {' + '.join(innovation.names)}"
    elif model._has_effects:
        yield "u ~ Normal(0, var_subject), one for each subject"
    if "var_residual" in model._names:
        yield f"var({name}) around that mean = var_residual"
    elif "dispersion" in model._names:
        yield f"var({name}) around that mean = mean + dispersion x mean^2"


def _priors(model: "GLMM") -> Iterator[str]:
    stated, is_normal = {*model.priors, *model.fixed}, model.family == "gaussian"
    scaled = " / SD of the response" if is_normal else ""
    if model._outcome.link == "logit" and model._has_effects:
        scaled = " / sqrt(1 + 0.346 var(u))"
    yield from coefficient_prior(model, scaled)
    if model._chain is not None:
        garp, innovation = model._chain.blocks
        if set(garp.names) - stated:
            yield f"orthonormal garp coefficients ~ Normal(0, {GARP_PRIORS[model.family]:g})"
        if set(innovation.names) - stated:
            centre, sd = INNOVATION_PRIORS[model.family]
            around = f"{centre:g}{' + log residual variance' * is_normal}"
            yield f"orthonormal innovation coefficients ~ Normal(0, {sd:g}), around {around}"
    for name in ("var_subject", "var_residual", "dispersion"):
        if name in model._names and name not in stated:
            yield f"sqrt({name}){' / residual SD' * is_normal} ~ HalfNormal({COEFFICIENT_SD})"
