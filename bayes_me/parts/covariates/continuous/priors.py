"""The default priors of continuous errors, and of the truth behind them."""

from collections.abc import Callable, Iterator, Sequence

import numpy as np
from scipy.linalg import helmert

from bayes_me.backend.runtime import pm, pt
from bayes_me.data.formulas.design import least_squares
from bayes_me.layers.densities import normal_logp
from bayes_me.parameters import Block
from bayes_me.parts.covariates.continuous.base import ContinuousCovariate
from bayes_me.parts.covariates.continuous.law import (
    blank_root,
    correlation_names,
    error_blocks,
    truth_parts,
    truth_root,
    varying,
)
from bayes_me.parts.parameters.correlations import declare_correlations
from bayes_me.parts.parameters.declarations import (
    HALF_NORMAL,
    NORMAL,
    Declarations,
    ExternalTerms,
    unused_name,
)
from bayes_me.parts.parameters.defaults import RegressionPrior, deviation_line
from bayes_me.parts.parameters.factors import Form
from bayes_me.parts.parameters.survival import declare_survival
from bayes_me.parts.parameters.values import Values
from bayes_me.specification.errors import size_prior, stated_sizes
from bayes_me.types import Tensor


def declare_error_law(covariates: Sequence[ContinuousCovariate], declare: Declarations) -> None:
    """Declare and report the parameters of the continuous errors and of the truths' law."""
    values, parts = declare.values, truth_parts(covariates)
    for m in varying(covariates, "between"):
        declare.regression(_exposure_prior(m), start=m.best[~np.isnan(m.best)])
    for m in covariates:
        m.declare_line(declare)
    for part in parts:
        _declare_covariance(varying(covariates, part), part, declare)
    for m in covariates:
        if m.exposure.drift is not None:
            cause = "the truth varies little between visits, or few subjects have three"
            name = f"exposure_rho[{m.name}]"
            declare_survival(declare, name, m.exposure.drift.spacing, start=0.5, cause=cause)
    for index, m in enumerate(covariates):
        variance = _explained_variance(m, values)
        variance += sum(pt.sqr(truth_root(covariates, x, values)[index]).sum() for x in parts)
        signal = pt.sqr(m.line(values)[1]) * variance
        name, error_sd = f"error_var[{m.name}]", _error_sd(m, signal, declare)
        values[name], values.forms[f"root of {name}"] = pt.sqr(error_sd), error_sd
        reliability = (
            signal / (signal + values[name]) if m.size.reliability is None else m.size.reliability
        )
        values[f"reliability[{m.name}]"] = np.float64(1) if m.size.variance == 0 else reliability
        if m.size.has_correlation_prior:
            name = f"correlation[{m.name}]"
            values[name] = declare.with_prior(name, m.error.correlation, [m.size.correlation])
        observe_other_study(m, declare)
    declare.report(error_blocks(covariates))


def _exposure_prior(given: ContinuousCovariate) -> RegressionPrior:
    rows = ~np.isnan(given.best)
    design, best = given.exposure.design.values[rows], given.best[rows]
    return RegressionPrior(given.exposure_block, design, best.mean(), best.std())


def observe_other_study(given: ContinuousCovariate, declare: Declarations) -> None:
    """Add any other study's records to the likelihood.

    Only what is free of its own true values' distribution counts: the contrasts between a row's
    replicates, and their mean given the truth.
    """
    if given.external is None:
        return
    other, error_sd = given.of_other_study, declare.values.root(f"error_var[{given.name}]")
    readings = other.as_recorded
    counts, mean = np.sum(~np.isnan(readings), axis=1), np.nanmean(readings, axis=1)
    is_true, persistent = ~np.isnan(other.truth), other.persistent_share(declare.values)
    shift, slope = other.line(declare.values)
    expected = (shift + slope * np.nan_to_num(other.truth))[np.flatnonzero(is_true)]
    replicates = (row[~np.isnan(row)] for row in readings if other.size.correlation < 1)
    contrasts = np.concatenate([np.empty(0), *(helmert(len(x)) @ x for x in replicates)])
    observed = np.r_[mean[is_true], contrasts]
    centre = pt.concatenate([expected, np.zeros(len(contrasts))])
    fresh = 1 - persistent
    shares = pt.concatenate([persistent + fresh / counts[is_true], fresh + 0 * contrasts])
    variance = pt.sqr(error_sd) * shares
    if declare.for_maximum:
        logp = normal_logp(observed, centre, variance)
        declare.external.append(ExternalTerms(logp, np.ones(len(observed))))
    else:
        pm.Normal(unused_name("validation"), centre, pt.sqrt(variance), observed=observed)


def _explained_variance(given: ContinuousCovariate, values: Values) -> Tensor:
    """What the exposure terms give the variance of the true values that have a record. Each counts
    once, so neither empty rows nor the length of a subject's follow-up do."""
    is_counted = ~np.isnan(given.best) & (np.diff(given.unit, prepend=-1) != 0)
    weight = is_counted * (1.0 if given.weight is None else given.weight)
    share, mean = weight / weight.sum(), given.truth_mean(values)
    squares = pt.sqr(mean - pt.dot(share, mean))
    if given.exposure.blank_root is not None:
        squares += pt.sqr(blank_root([given], values)).sum(axis=(1, 2))
    return pt.dot(share, squares)


def _declare_covariance(
    members: Sequence[ContinuousCovariate], part: str, declare: Declarations
) -> None:
    if not members:
        return
    sds = []
    for m in members:
        rows = ~np.isnan(m.best)
        design, best = m.exposure.design.values[rows], m.best[rows]
        share = 0.3 if part in m.exposure.groups else 0.9 if m.per_subject else 0.6
        start = share * np.std(best - design @ least_squares(design, best))
        name = f"exposure_{part}[{m.name}]"
        sds.append(declare.deviation(name, unit=best.std(), start=start / best.std()))
    names = correlation_names(members, part)
    correlation = declare_correlations(declare, f"exposure_{part}", len(members), names, eta=2)
    root = pt.stack(sds)[:, None] * correlation
    for (i, j), name in names.items():
        # A variance that is fixed at zero has no correlation to speak of.
        size = pt.maximum(pt.abs(sds[i] * sds[j]), 1e-300)
        declare.values[name] = pt.clip(pt.sum(root[i] * root[j]) / size, -1, 1)
    declare.values.forms[f"root of exposure_{part}"] = root


def _error_sd(given: ContinuousCovariate, signal: Tensor, declare: Declarations) -> Tensor:
    """Declare the error's SD. ``signal`` is the variance that the truth gives the reading."""
    name, reliability = f"error_var[{given.name}]", given.size.reliability
    if given.size.variance is not None:
        return pt.as_tensor(np.sqrt(given.size.variance))
    argument, prior = size_prior(given.error) or ("", None)
    if argument == "sd":
        return declare.with_prior_on(Form.of_root(Block("error_sd", (given.name,)), name), prior)
    if argument == "variance":
        return pt.sqrt(declare.with_prior(name, prior))
    if argument == "reliability":
        reliability = declare.with_prior(f"reliability[{given.name}]", prior)
    if reliability is not None:
        return pt.sqrt(signal * (1 / reliability - 1))
    squares, freedom = given.error_squares()
    estimate = np.sqrt(squares.sum() / freedom.sum())
    return declare.deviation(name, unit=given.error_unit, start=estimate / given.error_unit)


def error_prior_lines(covariates: Sequence[ContinuousCovariate]) -> Iterator[str]:
    """The priors that `declare_error_law` states, as lines of a printout."""
    if modelled := varying(covariates, "between"):
        yield f"orthonormal exposure coefficients / reading SD ~ {NORMAL}"
        yield f"SDs of a true covariate / SD of its readings ~ {HALF_NORMAL}"
    if len(modelled) > 1:
        yield "correlations of the true covariates ~ LKJ(2)"
    for covariate in covariates:
        yield from covariate.prior_lines()


def error_priors_in_units(
    covariates: Sequence[ContinuousCovariate], is_open: Callable[[str], bool]
) -> Iterator[str]:
    """The default prior of each open parameter of the errors, as lines in the user's units."""
    for m in covariates:
        if not stated_sizes(m.error) and is_open(name := f"error_var[{m.name}]"):
            yield deviation_line(name, m.error_unit)
        yield from m.line_priors_in_units(is_open)
        if m.truth_parts:
            yield from (prior := _exposure_prior(m)).lines(is_open)
            names = (f"exposure_{part}[{m.name}]" for part in m.truth_parts)
            yield from (deviation_line(name, prior.unit) for name in filter(is_open, names))
