"""Declare the parameters of the error layer in the current PyMC model."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from itertools import combinations

import numpy as np
import pytensor.tensor as pt

from bayes_me._types import Array, Tensor
from bayes_me.layers.measurement import ErrorLaw, Records
from bayes_me.models.declarations import Declarations
from bayes_me.models.errors.names import calibration_block, exposure_block, varying
from bayes_me.models.errors.statements import ContinuousError, size_prior
from bayes_me.models.values import Values
from bayes_me.panel.design import least_squares
from bayes_me.panel.measurements import Measurements


def records_of(covariates: Sequence[Measurements], spread: Array | None = None) -> Records:
    width = max(m.readings.shape[1] for m in covariates)
    readings = [
        np.pad(m.readings, [(0, 0), (0, width - m.readings.shape[1])], constant_values=np.nan)
        for m in covariates
    ]
    is_read = np.array([m.assigned is None for m in covariates])
    scale = np.column_stack([m.scale for m in covariates])
    return Records(
        covariates[0].subject,
        np.stack(readings, axis=1),
        np.column_stack([m.truth for m in covariates]),
        correlation=is_read * np.array([m.correlation for m in covariates]),
        error_scale=np.where(is_read, scale, 1),
        truth_scale=np.where(is_read, 1, scale),
        spread=spread,
    )


def declare_law(
    covariates: Sequence[Measurements], errors: Mapping[str, ContinuousError], declare: Declarations
) -> ErrorLaw:
    means = [_mean(m, declare) for m in covariates]
    shifts, slopes = zip(*(_calibration(m, declare) for m in covariates), strict=True)
    roots = {part: _root(covariates, part, declare) for part in ("between", "within")}
    error_sds = []
    for index, m in enumerate(covariates):
        variance = pt.var(means[index]) + sum(pt.sqr(root[index]).sum() for root in roots.values())
        signal = pt.sqr(slopes[index]) * variance
        error_sds.append(_error_sd(m, errors[m.name], signal, declare))
        declare.values[f"error_var[{m.name}]"] = noise = pt.sqr(error_sds[-1])
        reliability = signal / (signal + noise) if m.reliability is None else m.reliability
        declare.values[f"reliability[{m.name}]"] = 1.0 if m.variance == 0 else reliability
    return _assembled(covariates, means, roots, error_sds, slopes, shifts)


def law_at(covariates: Sequence[Measurements], values: Values) -> ErrorLaw:
    """The law at a fit's parameters."""
    means, shifts, slopes = [], [], []
    for m in covariates:
        exposure = pt.sum(m.exposure.values * values.take(exposure_block(m).names), axis=1)
        means.append(exposure if m.assigned is None else pt.as_tensor(m.assigned))
        design, bias = np.zeros((len(m.subject), 0)), pt.ones(1)
        if m.calibration is not None:
            design, bias = m.calibration.design.values, values.take(calibration_block(m).names)
        shifts.append(pt.sum(design * bias[:-1], axis=1))
        slopes.append(bias[-1])
    roots = {part: _root_at(covariates, part, values) for part in ("between", "within")}
    for place, m in zip(np.eye(len(covariates)), covariates, strict=True):
        if m.unseen is not None:
            spread = pt.sqrt(pt.sqr(pt.dot(values.take(exposure_block(m).names), m.unseen)).sum())
            roots["between"] = pt.concatenate([roots["between"], place[:, None] * spread], axis=1)
    error_sds = [pt.sqrt(values[f"error_var[{m.name}]"]) for m in covariates]
    return _assembled(covariates, means, roots, error_sds, slopes, shifts)


def _root_at(covariates: Sequence[Measurements], part: str, values: Values) -> Tensor:
    members = varying(covariates, part)
    if not members:
        return pt.as_tensor(np.zeros((len(covariates), 0)))
    root = pt.eye(len(members))
    if len(members) > 1:
        for (i, first), (j, second) in combinations(enumerate(members), 2):
            correlation = values[f"exposure_{part}_corr[{first.name},{second.name}]"]
            root = root[[i, j], [j, i]].set(correlation)
        # Unlike Cholesky's, this root exists when a correlation is on its limit.
        scales, vectors = pt.linalg.eigh(root)
        root = pt.dot(vectors * pt.sqrt(pt.maximum(scales, 0)), vectors.T)
    sds = pt.sqrt(values.take(f"exposure_{part}[{m.name}]" for m in members))
    return _placed(covariates, members, sds[:, None] * root)


def _placed(
    covariates: Sequence[Measurements], members: list[Measurements], root: Tensor
) -> Tensor:
    placement = np.array([[m is member for member in members] for m in covariates], dtype=float)
    return pt.specify_shape(pt.dot(placement, root), placement.shape)


def _assembled(
    covariates: Sequence[Measurements],
    means: Sequence[Tensor],
    roots: dict[str, Tensor],
    error_sds: Sequence[Tensor],
    slopes: Sequence[Tensor],
    shifts: Sequence[Tensor],
) -> ErrorLaw:
    """A Berkson error is part of the truth's own variation."""
    for index, m in enumerate(covariates):
        persistent = 1 if m.per_subject else m.correlation
        for part, share in [("between", persistent), ("within", 1 - persistent)]:
            if m.assigned is not None and share > 0:
                column = np.sqrt(share) * np.eye(len(covariates))[:, [index]] * error_sds[index]
                roots[part] = pt.concatenate([roots[part], column], axis=1)
    return ErrorLaw(
        mean=pt.stack(means, axis=1),
        between_root=roots["between"],
        within_root=roots["within"],
        error_sd=pt.stack(error_sds),
        slope=pt.stack(slopes),
        shift=pt.stack(shifts, axis=1),
    )


def _mean(given: Measurements, declare: Declarations) -> Tensor:
    if given.assigned is not None:
        return pt.as_tensor(given.assigned)
    rows, design = ~np.isnan(given.best), given.exposure.values
    best = given.best[rows]
    coefficients = declare.regression(
        exposure_block(given), design[rows], level=best.mean(), unit=best.std(), start=best
    )
    return pt.dot(design, coefficients)


def _calibration(given: Measurements, declare: Declarations) -> tuple[Tensor, Tensor]:
    """The shift of each row's reading, and the slope."""
    if given.calibration is None:
        return pt.as_tensor(np.zeros(len(given.subject))), pt.as_tensor(np.float64(1))
    block, calibration = calibration_block(given), given.calibration
    known = zip(block.names, calibration.coefficients, calibration.known, strict=True)
    declare = replace(
        declare, fixed={**declare.fixed, **{n: v for n, v, is_known in known if is_known}}
    )
    design = np.column_stack([calibration.design.values, given.filled])
    fitted = design @ calibration.coefficients
    coefficients = declare.regression(
        block, design, level=fitted.mean(), unit=fitted.std(), start=fitted
    )
    return pt.dot(calibration.design.values, coefficients[:-1]), coefficients[-1]


def _root(covariates: Sequence[Measurements], part: str, declare: Declarations) -> Tensor:
    """(covariates, those that vary in this way) A root of S_a or of S_xi."""
    members = varying(covariates, part)
    if not members:
        return pt.as_tensor(np.zeros((len(covariates), 0)))
    sds = []
    for m in members:
        rows = ~np.isnan(m.best)
        design, best = m.exposure.values[rows], m.best[rows]
        start = np.std(best - design @ least_squares(design, best)) * (
            0.9 if m.per_subject else 0.6
        )
        name = f"exposure_{part}[{m.name}]"
        sds.append(declare.deviation(name, unit=best.std(), start=start / best.std()))
    root = pt.stack(sds)[:, None] * declare.correlation_root(f"exposure_{part}", len(members))
    for (i, first), (j, second) in combinations(enumerate(members), 2):
        # A variance that is fixed at zero has no correlation to speak of.
        size = pt.maximum(pt.abs(sds[i] * sds[j]), 1e-300)
        name = f"exposure_{part}_corr[{first.name},{second.name}]"
        declare.values[name] = pt.clip(pt.sum(root[i] * root[j]) / size, -1, 1)
    return _placed(covariates, members, root)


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
