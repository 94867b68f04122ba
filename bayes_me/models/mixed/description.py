"""The parts of a printout that the models with a linear predictor share."""

from collections.abc import Iterable, Iterator
from itertools import chain
from typing import TYPE_CHECKING

from bayes_me.models.description import fixed_lines, panel_lines, sections, statement_lines
from bayes_me.models.errors.names import error_lines, error_prior_lines
from bayes_me.parameters import COEFFICIENT_SD
from bayes_me.results.display import Page

if TYPE_CHECKING:
    from bayes_me.models.mixed.model import MixedModel


def describe_mixed(
    model: "MixedModel", title: str, equations: Iterable[str], priors: Iterable[str]
) -> Page:
    data = model._data
    missing = {data.response: int((~data.used).sum())}
    missing |= {m.name: int((m.naive != m.naive).sum()) for m in data.covariates}
    layer = data.covariates, model.errors
    return sections(
        f"{title}: {model.formula}",
        {
            "Data": panel_lines(data.panel, missing),
            "Equations": equations,
            "Measurement error": error_lines(*layer),
            "Priors (NUTS)": chain(
                statement_lines(model.priors), priors, error_prior_lines(*layer)
            ),
            "Fixed": fixed_lines(model.fixed),
        },
    )


def linear_predictor(model: "MixedModel") -> str:
    terms = [f"b[{name}]" for name in model._data.design.names]
    return " + ".join([model.offset, *terms] if model.offset else terms)


def coefficient_prior(model: "MixedModel", scaled: str = "") -> Iterator[str]:
    if set(model._data.design.names) - {*model.priors, *model.fixed}:
        yield f"orthonormal b{scaled} ~ Normal(0, {COEFFICIENT_SD}), around the overall mean"
