"""A model's printout: its data, equations, errors and priors."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from itertools import chain
from typing import Any

import numpy as np

from bayes_me.data.categorical import Readings
from bayes_me.data.categories import MISSING
from bayes_me.data.design import INTERCEPT
from bayes_me.data.grouping import SUBJECT
from bayes_me.data.measurements import Measurements
from bayes_me.data.panel import Panel
from bayes_me.data.positives import with_sensitivity
from bayes_me.data.prepared import Prepared
from bayes_me.data.serial import CholeskyDesign
from bayes_me.display import Page, Section
from bayes_me.exceptions import counted
from bayes_me.model.names import (
    correlation_names,
    extra_name,
    random_blocks,
    response_blocks,
    threshold_block,
    varying,
)
from bayes_me.model.spacings import describe_survival, survival_spacings
from bayes_me.parameters import COEFFICIENT_SD, names_of
from bayes_me.specification.errors import ContinuousError, size_prior, stated_sizes
from bayes_me.specification.model import EACH_ROW

_NORMAL = f"Normal(0, {COEFFICIENT_SD})"
#: The heading of a section that only repeats what the order of the rates' rows says.
POSITIVES = "Positive categories"


def describe(data: Prepared, title: str) -> Page:
    specification, errors = data.specification, data.specification.errors
    missing = {data.outcome.name: int((~data.outcome.used).sum())}
    missing |= {m.name: int(np.isnan(m.naive).sum()) for m in data.continuous}
    by_visit = (readings for readings in data.categorical if not readings.per_subject)
    missing |= {c.name: int(np.sum(c.best == MISSING)) for c in by_visit}
    misread = [readings for readings in data.categorical_columns if readings.name in errors]
    is_ordinal = bool(data.outcome.levels)
    return sections(
        f"{title}: {specification.formula}",
        {
            "Data": chain(panel_lines(data.panel, missing), _sampling_lines(data)),
            "Equations": chain(
                _ordinal_equations(data) if is_ordinal else _equations(data),
                _category_equations(data),
            ),
            "Measurement error": error_lines(data.continuous, errors),
            "Misclassification, P[true, observed]": chain(*map(_rates, misread)),
            POSITIVES: (f"{x.name} = {x.levels[1]}" for x in with_sensitivity(data)),
            "Priors (NUTS)": chain(
                _stated_priors(specification.priors),
                _ordinal_priors(data) if is_ordinal else _priors(data),
                error_prior_lines(data.continuous, errors),
                _category_priors(data),
            ),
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


def _unstated(data: Prepared, names: Iterable[str]) -> set[str]:
    return set(names) - {*data.specification.priors, *data.specification.fixed}


def _equations(data: Prepared) -> Iterator[str]:
    name, family, offset = data.outcome.name, data.family, data.specification.offset
    name = "true " * (name in data.specification.errors) + name
    left = family.equation.format(
        y=name, event=data.outcome.event, trials=data.specification.trials
    )
    terms = [*([offset] if offset else []), *(f"b[{term}]" for term in data.terms)]
    has_serial, groupings = data.serial is not None, data.random.groupings
    terms += [f"u_{x.name}" if has_serial or x.name != SUBJECT else "u" for x in groupings]
    yield f"{left} = {' + '.join(terms)}{' + u' * has_serial}"
    if isinstance(data.serial, CholeskyDesign):
        garp, innovation = data.serial.blocks
        yield "u = sum of phi x the subject's earlier u + innovation"
        yield f"phi = {' + '.join(garp.names) or 0}"
        yield f"log var(innovation) = {' + '.join(innovation.names)}"
    elif has_serial:
        yield "u ~ Normal(0, var_serial), one for each row, correlated as rho^(time apart)"
    for symbol, grouping in zip(terms[len(terms) - len(groupings) :], groupings, strict=True):
        each = f"each {grouping.name}" + f" ({len(grouping.labels):,})" * (grouping.name != SUBJECT)
        if grouping.names == (INTERCEPT,):
            yield f"{symbol} ~ Normal(0, var_{grouping.name}), one for {each}"
        else:
            effects = " + ".join("a" if x == INTERCEPT else f"a[{x}] {x}" for x in grouping.names)
            parameters = ", ".join(names_of(random_blocks(grouping)))
            yield f"{symbol} = {effects}, normal for {each}, with {parameters}"
    if extra_name(data):
        yield family.extra_equation.format(y=name)
    elif family.kind == "thinned":
        yield f"{name} ~ Poisson(mean)"


def _priors(data: Prepared) -> Iterator[str]:
    family, is_normal = data.family, data.family.is_normal
    scaled = " / SD of the response" * is_normal
    if family.link.attenuation and data.has_normal_effects:
        scaled = f" / sqrt(1 + {family.link.attenuation:.3g} var(u))"
    if _unstated(data, data.terms):
        yield f"orthonormal b{scaled} ~ {_NORMAL}, around the overall mean"
    if isinstance(data.serial, CholeskyDesign):
        garp, innovation = data.serial.blocks
        if _unstated(data, garp.names):
            yield f"orthonormal garp coefficients ~ Normal(0, {family.garp_prior:g})"
        if _unstated(data, innovation.names):
            centre, sd = family.innovation_prior
            around = f"{centre:g}{' + log residual variance' * is_normal}"
            yield f"orthonormal innovation coefficients ~ Normal(0, {sd:g}), around {around}"
    of_terms, half_normal = (
        set[str](),
        f"{' / residual SD' * is_normal} ~ HalfNormal({COEFFICIENT_SD})",
    )
    for grouping in (x for x in data.random.groupings if x.names != (INTERCEPT,)):
        of_terms |= (names := set(names_of(random_blocks(grouping))))
        if _unstated(data, names):
            yield f"SDs of the {grouping.name} effects, on standardised columns{half_normal}"
        if _unstated(data, correlation_names(grouping).values()):
            yield "their correlations ~ LKJ(1)"
    for name in names_of(response_blocks(data), "variance"):
        if name not in of_terms and _unstated(data, [name]):
            yield f"sqrt({name}){half_normal}"
    if _unstated(data, {"rho"} & set(names_of(response_blocks(data), "probability"))):
        yield describe_survival("rho", survival_spacings(data)["rho"])


def _ordinal_equations(data: Prepared) -> Iterator[str]:
    name, levels = data.outcome.name, data.outcome.levels
    true = "true " if name in data.specification.errors else ""
    effects = "".join(f" + b[{term}]" for term in data.terms)
    yield f"logit P({true}{name} >= k) = threshold[k]{effects}"
    yield f"categories of {name}: {' < '.join(map(str, levels))}"
    if data.association is not None:
        terms = data.association.block.names
        yield f"GEE2: log global odds ratio of two visits = {' + '.join(terms)}"
        yield "NUTS: given a bridge intercept u, the logit is (that logit) / attenuation + u"
    else:
        yield "a subject's responses are treated as independent"


def _category_equations(data: Prepared) -> Iterator[str]:
    methods, columns = "NUTS" + " and MCEM" * (not data.outcome.levels), data.error_columns
    for covariate in data.categorical:
        terms = columns.exposure[covariate.name].text
        terms += "".join(f" + true {name}" for name in columns.on_truth[covariate.name])
        changing = (
            "row by row, given the other visits' readings"
            if data.is_rowwise
            else "Markov over visits"
        )
        over_time = "constant within a subject" if covariate.per_subject else changing
        yield f"{methods}: true {covariate.name} ~ multinomial logit({terms}), {over_time}"


def _ordinal_priors(data: Prepared) -> Iterator[str]:
    thresholds = threshold_block(data).names
    if _unstated(data, thresholds) == set(thresholds):
        yield "category probabilities at the mean covariates ~ Dirichlet(1)"
    elif _unstated(data, thresholds):
        yield f"other thresholds, at the mean covariates ~ {_NORMAL}"
    if _unstated(data, data.terms):
        yield f"b x SD of its column ~ {_NORMAL}"
    if data.association is not None and _unstated(data, ["attenuation"]):
        yield "attenuation ~ Beta(2, 1)"


def _category_priors(data: Prepared) -> Iterator[str]:
    if data.categorical:
        yield f"standardised coefficients of the true covariates' model ~ {_NORMAL}"
    if data.is_rowwise:
        yield f"coefficient of a term's control x SD of its column ~ {_NORMAL}"
    for readings in data.categorical_columns:
        if readings.concentration is not None:
            weights = ", ".join(f"{c:g}" for c in dict.fromkeys(readings.concentration))
            yield f"rows of the matrix of {readings.name} ~ Dirichlet({weights} x prior mean)"
        elif readings.priors:
            yield from _stated_priors(
                {f"{k} of {readings.name}": x for k, x in readings.priors.items()}
            )
        elif readings.rates_vary and not readings.estimated:
            continue
        elif readings.rates_vary:
            yield f"standardised coefficients of the rates of {readings.name} ~ {_NORMAL}"
        elif readings.matrix is None:
            yield f"rows of the matrix of {readings.name} ~ Dirichlet(1)"


def _rates(readings: Readings) -> Iterator[str]:
    validated = counted(int(readings.validated.sum()), "validated row")
    if readings.external is not None:
        validated += f" and {len(readings.external):,} of another study"
    if readings.matrix is None:
        how = f"estimated from {validated}" if readings.estimated else "from priors= and fixed="
        if readings.rates_vary:
            how += f", multinomial logit({' + '.join(readings.rate_design.names)})"
    else:
        how = "known" if readings.are_rates_known else "prior mean"
        how += f", with {validated}" if readings.validation_counts().any() else ""
    if readings.per_subject:
        how += f"; {counted(int(np.sum(readings.reading != MISSING)), 'distinct reading')}"
    yield f"{readings.name}: {how}"
    if readings.matrix is not None:
        width = max(len(str(level)) for level in readings.levels)
        for level, row in zip(readings.levels, readings.matrix, strict=True):
            yield f"  {level!s:>{width}}  " + "  ".join(f"{rate:.3f}" for rate in row)


def error_lines(
    covariates: Sequence[Measurements], errors: Mapping[str, ContinuousError]
) -> Iterator[str]:
    for m in covariates:
        counts = [counted(int(np.sum(~np.isnan(m.readings))), "reading")] * (m.assigned is None)
        if validated := int(np.sum(~np.isnan(m.truth))):
            counts.append(counted(validated, "exact value"))
        yield f"{m.name}: {errors[m.name]!r}" + "".join(f", {count}" for count in counts)
        if m.assigned is not None:
            yield f"  true {m.name} = assigned {m.name} + error"
            continue
        parts = "".join(f"{name} effect + " for name in m.groups)
        parts += "subject effect" + " + visit effect" * (not m.per_subject)
        parts += ", correlated as exposure_rho^gap" * (m.drift is not None)
        yield f"  true {m.name} = exposure({' + '.join(m.exposure.names)}) + {parts}"
        if m.calibration is None:
            yield f"  reading = true {m.name} + error"
        else:
            terms = " + ".join(m.calibration.design.names)
            yield f"  reading = calibration({terms} + true {m.name}) + error"


def error_prior_lines(
    covariates: Sequence[Measurements], errors: Mapping[str, ContinuousError]
) -> Iterator[str]:
    if modelled := varying(covariates, "between"):
        yield f"orthonormal exposure coefficients / reading SD ~ Normal(0, {COEFFICIENT_SD})"
        yield f"SDs of a true covariate / SD of its readings ~ HalfNormal({COEFFICIENT_SD})"
    if len(modelled) > 1:
        yield "correlations of the true covariates ~ LKJ(2)"
    for m in covariates:
        if m.drift is not None:
            yield describe_survival(f"exposure_rho[{m.name}]", m.drift.spacing)
        if m.calibration is not None and not m.calibration.known.all():
            yield f"calibration of {m.name}: as the exposure coefficients"
        if not stated_sizes(errors[m.name]):
            yield f"error SD of {m.name} / SD of its readings ~ HalfNormal({COEFFICIENT_SD})"
        elif prior := size_prior(errors[m.name]):
            from bayes_me.specification.priors import describe_prior

            yield f"{prior[0]} of {m.name} ~ {describe_prior(prior[1])}"
