"""The default priors of continuous errors, and of the truth behind them."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from itertools import combinations

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from scipy.linalg import helmert

from bayes_me.data.design import least_squares
from bayes_me.data.measurements import Measurements
from bayes_me.model.covariates import blank_root, calibration_line, truth_mean, truth_root
from bayes_me.model.declarations import Declarations, ExternalTerms, unused_name
from bayes_me.model.names import (
    calibration_block,
    error_blocks,
    exposure_block,
    truth_parts,
    varying,
)
from bayes_me.model.survival import declare_survival
from bayes_me.model.values import Values
from bayes_me.specification.errors import ContinuousError, size_prior
from bayes_me.specification.families import normal_logp
from bayes_me.types import Tensor


def declare_error_law(
    covariates: Sequence[Measurements], errors: Mapping[str, ContinuousError], declare: Declarations
) -> None:
    values, parts = declare.values, truth_parts(covariates)
    for m in varying(covariates, "between"):
        rows = ~np.isnan(m.best)
        design, best = m.exposure.values[rows], m.best[rows]
        declare.regression(
            exposure_block(m), design, level=best.mean(), unit=best.std(), start=best
        )
    for m in covariates:
        _declare_calibration(m, declare)
    for part in parts:
        _declare_covariance(varying(covariates, part), part, declare)
    for m in covariates:
        if m.drift is not None:
            cause = "the truth varies little between visits, or few subjects have three"
            name = f"exposure_rho[{m.name}]"
            declare_survival(declare, name, m.drift.spacing, start=0.5, cause=cause)
    for index, m in enumerate(covariates):
        variance = _explained_variance(m, values)
        variance += sum(pt.sqr(truth_root(covariates, x, values)[index]).sum() for x in parts)
        signal = pt.sqr(calibration_line(m, values)[1]) * variance
        name, error_sd = f"error_var[{m.name}]", _error_sd(m, errors[m.name], signal, declare)
        values[name], values.forms[f"root of {name}"] = pt.sqr(error_sd), error_sd
        reliability = signal / (signal + values[name]) if m.reliability is None else m.reliability
        values[f"reliability[{m.name}]"] = np.float64(1) if m.variance == 0 else reliability
        if m.external is not None:
            _observe_other_study(m.of_other_study, error_sd, declare)
    declare.report(error_blocks(covariates))


def _observe_other_study(other: Measurements, error_sd: Tensor, declare: Declarations) -> None:
    """Only what is free of its own true values' distribution counts: the contrasts between a row's
    replicates, and their mean given the truth."""
    readings = other.readings if other.assigned is None else other.assigned[:, None]
    counts, mean = np.sum(~np.isnan(readings), axis=1), np.nanmean(readings, axis=1)
    is_true, fresh = ~np.isnan(other.truth), 1 - other.correlation
    shift, slope = calibration_line(other, declare.values)
    expected = (shift + slope * np.nan_to_num(other.truth))[np.flatnonzero(is_true)]
    replicates = (row[~np.isnan(row)] for row in readings if fresh)
    contrasts = np.concatenate([np.empty(0), *(helmert(len(x)) @ x for x in replicates)])
    observed = np.r_[mean[is_true], contrasts]
    centre = pt.concatenate([expected, np.zeros(len(contrasts))])
    shares = np.r_[other.correlation + fresh / counts[is_true], np.full(len(contrasts), fresh)]
    variance = pt.sqr(error_sd) * shares
    if declare.for_maximum:
        logp = normal_logp(observed, centre, variance)
        declare.external.append(ExternalTerms(logp, np.ones(len(observed))))
    else:
        pm.Normal(unused_name("validation"), centre, pt.sqrt(variance), observed=observed)


def _explained_variance(given: Measurements, values: Values) -> Tensor:
    """What the exposure terms give the variance of the true values that have a record. Each counts
    once, so neither empty rows nor the length of a subject's follow-up do."""
    is_counted = ~np.isnan(given.best) & (np.diff(given.unit, prepend=-1) != 0)
    weight = is_counted * (1.0 if given.weight is None else given.weight)
    share, mean = weight / weight.sum(), truth_mean(given, values)
    squares = pt.sqr(mean - pt.dot(share, mean))
    if given.blank_root is not None:
        squares += pt.sqr(blank_root([given], values)).sum(axis=(1, 2))
    return pt.dot(share, squares)


def _declare_calibration(given: Measurements, declare: Declarations) -> None:
    if given.calibration is None:
        return
    block, calibration = calibration_block(given), given.calibration
    known = zip(block.names, calibration.coefficients, calibration.known, strict=True)
    held = {name: value for name, value, is_known in known if is_known}
    declare = replace(declare, fixed={**declare.fixed, **held})
    design = np.column_stack([calibration.design.values, given.filled])
    fitted = design @ calibration.coefficients
    declare.regression(block, design, level=fitted.mean(), unit=fitted.std(), start=fitted)


def _declare_covariance(members: Sequence[Measurements], part: str, declare: Declarations) -> None:
    if not members:
        return
    sds = []
    for m in members:
        rows = ~np.isnan(m.best)
        design, best = m.exposure.values[rows], m.best[rows]
        share = 0.3 if part in m.groups else 0.9 if m.per_subject else 0.6
        start = share * np.std(best - design @ least_squares(design, best))
        name = f"exposure_{part}[{m.name}]"
        sds.append(declare.deviation(name, unit=best.std(), start=start / best.std()))
    root = pt.stack(sds)[:, None] * declare.correlation_root(f"exposure_{part}", len(members))
    for (i, first), (j, second) in combinations(enumerate(members), 2):
        # A variance that is fixed at zero has no correlation to speak of.
        size = pt.maximum(pt.abs(sds[i] * sds[j]), 1e-300)
        name = f"exposure_{part}_corr[{first.name},{second.name}]"
        declare.values[name] = pt.clip(pt.sum(root[i] * root[j]) / size, -1, 1)
    declare.values.forms[f"root of exposure_{part}"] = root


def _error_sd(
    given: Measurements, error: ContinuousError, signal: Tensor, declare: Declarations
) -> Tensor:
    """``signal`` is the variance that the truth gives the reading."""
    name, reliability = f"error_var[{given.name}]", given.reliability
    if given.variance is not None:
        return pt.as_tensor(np.sqrt(given.variance))
    if prior := size_prior(error):
        value = declare.with_prior(f"error_{prior[0]}", prior[1])
        if prior[0] != "reliability":
            return value if prior[0] == "sd" else pt.sqrt(value)
        reliability = value
    if reliability is not None:
        return pt.sqrt(signal * (1 / reliability - 1))
    squares, freedom = given.error_squares()
    estimate = np.sqrt(squares.sum() / freedom.sum())
    unit = np.nanstd(given.naive if given.assigned is None else np.r_[given.truth, given.assigned])
    return declare.deviation(name, unit=float(unit), start=estimate / unit)
