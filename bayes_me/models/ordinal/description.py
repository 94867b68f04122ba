"""The printout of an ordinal model."""

from collections.abc import Iterator
from typing import TYPE_CHECKING

import numpy as np

from bayes_me.exceptions import counted
from bayes_me.models.description import fixed_lines, panel_lines, sections, statement_lines
from bayes_me.models.ordinal.data import OrdinalData
from bayes_me.panel.categories import MISSING
from bayes_me.panel.readings import Readings
from bayes_me.parameters import COEFFICIENT_SD, Block
from bayes_me.results.display import Page

if TYPE_CHECKING:
    from bayes_me.models.ordinal.model import Ordinal


def describe(model: "Ordinal", data: OrdinalData, association: Block) -> Page:
    uncertain = [v for v in data.variables if v.name in model.errors]
    missing = {v.name: int(np.sum(v.best == MISSING)) for v in data.variables if not v.per_subject}
    return sections(
        f"Ordinal: {model.formula}",
        {
            "Data": panel_lines(data.panel, missing),
            "Equations": _equations(model, data, association),
            "Misclassification, P[true, observed]": (line for v in uncertain for line in _rates(v)),
            "Priors (NUTS)": _priors(model, data, association),
            "Fixed": fixed_lines(model.fixed),
        },
    )


def _equations(model: "Ordinal", data: OrdinalData, association: Block) -> Iterator[str]:
    name, levels = data.response.name, data.response.levels
    true = "true " if name in model.errors else ""
    effects = "".join(f" + b[{term}]" for term in data.terms)
    yield f"logit P({true}{name} >= k) = threshold[k]{effects}"
    yield f"categories of {name}: {' < '.join(map(str, levels))}"
    if association.names:
        yield f"GEE2: log global odds ratio of two visits = {' + '.join(association.names)}"
        yield "NUTS: given a bridge intercept u, the logit is (that logit) / attenuation + u"
    else:
        yield "a subject's responses are treated as independent"
    for covariate, design in zip(data.covariates, data.exposure, strict=True):
        over_time = "constant within a subject" if covariate.per_subject else "Markov over visits"
        yield f"NUTS: true {covariate.name} ~ multinomial logit({design.terms.text}), {over_time}"


def _rates(readings: Readings) -> Iterator[str]:
    validated = counted(int(readings.validated.sum()), "validated row")
    if readings.matrix is None:
        how = f"estimated from {validated}"
        if readings.rates_vary:
            how += f", multinomial logit({' + '.join(readings.rate_design.names)})"
    else:
        how = "known" if readings.concentration is None else "prior mean"
        how += f", with {validated}" if readings.validated.any() else ""
    if readings.per_subject:
        how += f"; {counted(int(np.sum(readings.reading != MISSING)), 'distinct reading')}"
    yield f"{readings.name}: {how}"
    if readings.matrix is not None:
        width = max(len(str(level)) for level in readings.levels)
        for level, row in zip(readings.levels, readings.matrix, strict=True):
            yield f"  {level!s:>{width}}  " + "  ".join(f"{rate:.3f}" for rate in row)


def _priors(model: "Ordinal", data: OrdinalData, association: Block) -> Iterator[str]:
    stated, normal = {*model.priors, *model.fixed}, f"Normal(0, {COEFFICIENT_SD})"
    yield from statement_lines(model.priors)
    if not stated & set(data.thresholds.names):
        yield "category probabilities at the mean covariates ~ Dirichlet(1)"
    elif set(data.thresholds.names) - stated:
        yield f"other thresholds, at the mean covariates ~ {normal}"
    if set(data.terms) - stated:
        yield f"b x SD of its column ~ {normal}"
    if association.names and "attenuation" not in stated:
        yield "attenuation ~ Beta(2, 1)"
    if data.covariates:
        yield f"standardised coefficients of the true covariates' model ~ {normal}"
    for readings in data.variables:
        if readings.concentration is not None:
            weights = ", ".join(f"{c:g}" for c in dict.fromkeys(readings.concentration))
            yield f"rows of the matrix of {readings.name} ~ Dirichlet({weights} x prior mean)"
        elif readings.rates_vary:
            yield f"standardised coefficients of the rates of {readings.name} ~ {normal}"
        elif readings.matrix is None:
            yield f"rows of the matrix of {readings.name} ~ Dirichlet(1)"
