"""A model's printout: its data, equations, errors and priors."""

from collections.abc import Callable, Iterable, Iterator, Mapping
from itertools import chain
from typing import Any

import numpy as np

from bayes_me.data.columns.categories import MISSING
from bayes_me.data.panel.rows import Panel
from bayes_me.display import Page, Section
from bayes_me.exceptions import counted
from bayes_me.model.prepared import Prepared
from bayes_me.model.stated_priors import priors_by_parameter
from bayes_me.parts.covariates.continuous.priors import error_prior_lines, error_priors_in_units
from bayes_me.parts.covariates.together import Covariates
from bayes_me.parts.misclassification.description import rate_lines, rate_prior_lines
from bayes_me.parts.misclassification.readings import Readings
from bayes_me.parts.parameters.declarations import NORMAL
from bayes_me.parts.parameters.survival import describe_survival
from bayes_me.specification.model import EACH_ROW

MISCLASSIFICATION = "Misclassification, P[true, observed]"
#: The heading of a section that only repeats what the order of the rates' rows says.
POSITIVES = "Positive categories"
#: The heading of a section that only works out what the priors' rules come to.
IN_UNITS = "Default priors in your units, each by itself"


def describe(data: Prepared, title: str) -> Page:
    """The printout of a model, which each of its parts adds its own lines to."""
    specification, covariates = data.specification, data.covariates
    missing = {response.name: int((~response.used).sum()) for response in data.responses}
    missing |= {m.name: int(np.isnan(m.naive).sum()) for m in covariates.continuous}
    by_visit = (readings for readings in covariates.categorical if not readings.per_subject)
    missing |= {c.name: int(np.sum(c.best == MISSING)) for c in by_visit}
    misread = [x for x in data.categorical_columns if x.name in specification.errors]
    return sections(
        f"{title}: {specification.formula}",
        {
            "Data": chain(panel_lines(data.panel, missing), _sampling_lines(data)),
            "Equations": chain(_equations(data), _category_equations(data)),
            "Measurement error": chain(*(m.equations() for m in covariates.continuous)),
            MISCLASSIFICATION: chain(*map(rate_lines, misread)),
            POSITIVES: (f"{x.name} = {x.levels[1]}" for x in data.with_positive_category),
            "Priors (NUTS)": chain(_stated_priors(specification.priors), _default_priors(data)),
            IN_UNITS: _priors_in_units(data),
            "Fixed": (f"{name} = {value:g}" for name, value in specification.fixed.items()),
        },
    )


def sections(title: str, parts: Mapping[str, Iterable[str]]) -> Page:
    """A title, and each heading that has lines."""
    found = [Section(heading, list(lines)) for heading, lines in parts.items()]
    return Page(title, [section for section in found if section.lines])


def panel_lines(panel: Panel, missing: Mapping[str, int]) -> Iterator[str]:
    """Counts of subjects and rows, of the gaps in rows that are kept, and of rows that are not."""
    visits, rows = np.bincount(panel.subject), counted(panel.n_rows, "row")
    each = f"{visits.min()} to {visits.max()}" if np.ptp(visits) else visits[0]
    if panel.subject_labels.name == EACH_ROW:
        yield f"{rows}, with no subjects"
    else:
        yield f"{counted(panel.n_subjects, 'subject')}, {rows} ({each} each)"
    yield from (f"{name} is missing in {counted(n, 'row')}" for name, n in missing.items() if n)
    yield from map(str, panel.dropped)


def _sampling_lines(data: Prepared) -> Iterator[str]:
    if (name := data.specification.weights) is not None:
        yield f"subjects are weighted by {name}"
    if (name := data.specification.cluster) is not None:
        yield f"{counted(data.units.cluster.max() + 1, 'cluster')} of {name}, for a sandwich"


def _stated_priors(priors: Mapping[str, Any]) -> Iterator[str]:
    for name, prior in priors.items():
        from bayes_me.specification.priors import describe_prior

        yield f"{name} ~ {describe_prior(prior)}"


def _equations(data: Prepared) -> Iterator[str]:
    offset = filter(None, [data.specification.offset])
    coefficients = (f"b[{term}]" for term in data.terms)
    yield from data.response.equation([*offset, *coefficients, *data.effects.summands])
    for part in data.effects.parts:
        yield from part.equations()
    for response in data.responses:
        yield from response.extra_equations()


def _category_equations(data: Prepared) -> Iterator[str]:
    methods, columns = (
        "NUTS" + " and MCEM" * ("mcem" in data.response.methods),
        data.formulas.errors,
    )
    changing = (
        "row by row, given the other visits' readings" if data.is_rowwise else "Markov over visits"
    )
    for covariate in data.covariates.categorical:
        terms = columns.exposure[covariate.name].text
        terms += "".join(f" + true {name}" for name in columns.on_truth[covariate.name])
        over_time = "constant within a subject" if covariate.per_subject else changing
        yield f"{methods}: true {covariate.name} ~ multinomial logit({terms}), {over_time}"


def _has_default_prior(data: Prepared) -> Callable[[str], bool]:
    """A test of whether a parameter is neither fixed nor under a prior of the user's."""
    stated = {*priors_by_parameter(data), *data.specification.fixed}
    return lambda name: name not in stated


def _priors_in_units(data: Prepared) -> Iterator[str]:
    response, is_open = data.response, _has_default_prior(data)
    offset = data.regression.offset[response.used]
    scaled = data.effects.describe_inflation(response.link)
    yield from response.priors_in_units(data.design, offset, is_open, scaled)
    for part in data.effects.parts:
        yield from part.priors_in_units(response, is_open)
    yield from error_priors_in_units(data.covariates.continuous, is_open)


def _default_priors(data: Prepared) -> Iterator[str]:
    response, is_open = data.response, _has_default_prior(data)
    scaled = data.effects.describe_inflation(response.link)
    yield from response.coefficient_prior_lines(is_open, data.terms, scaled)
    for part in data.effects.parts:
        yield from part.prior_lines(response, is_open)
    for name in filter(is_open, (x for part in data.effects.parts for x in part.plain_variances)):
        yield f"sqrt({name}){response.deviation_prior}"
    for each in data.responses:
        yield from each.extra_prior_lines(is_open)
    survivals = data.effects.covariance.survivals | response.survivals
    yield from (describe_survival(name, x) for name, x in survivals.items() if is_open(name))
    yield from covariate_prior_lines(
        data.covariates, data.categorical_columns, has_controls=data.is_rowwise
    )


def covariate_prior_lines(
    covariates: Covariates, columns: Iterable[Readings], *, has_controls: bool
) -> Iterator[str]:
    """The priors of the true covariates' laws, and of the errors of these categorical columns."""
    yield from error_prior_lines(covariates.continuous)
    if covariates.categorical:
        yield f"standardised coefficients of the true covariates' model ~ {NORMAL}"
    if has_controls:
        yield f"coefficient of a term's control x SD of its column ~ {NORMAL}"
    for readings in columns:
        yield from rate_prior_lines(readings)
