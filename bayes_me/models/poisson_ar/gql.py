"""State the count model as a problem for GQL, and read its fitted moments."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from scipy.linalg import solve_triangular

from bayes_me._types import Array
from bayes_me.exceptions import DataError, SpecificationError, SpecificationWarning, listing
from bayes_me.frequentist.gql.fit import System
from bayes_me.frequentist.gql.problem import ErrorTerm, Problem
from bayes_me.models.mixed.data import MixedData
from bayes_me.models.mixed.outcome import Outcome
from bayes_me.panel.design import least_squares, require_full_rank
from bayes_me.panel.measurements import Measurements, mean_by
from bayes_me.panel.panel import dropped_rows, typical_gap
from bayes_me.parameters import Block


def gql_problem(
    data: MixedData, outcome: Outcome, coefficients: Block, fixed: Mapping[str, float]
) -> tuple[Problem, list[Warning]]:
    """The problem, and warnings about the rows that GQL cannot use."""
    _refuse_what_has_no_moments(data)
    rows, warnings = _complete_rows(data)
    among_used, panel, polynomial = rows[data.used], data.panel, data.polynomial
    recorded = data.design.values[among_used]
    if warnings:
        require_full_rank(
            recorded, data.design.names, "Without the rows that lack a reading, the formula"
        )
    upper = np.linalg.qr(recorded / np.sqrt(len(recorded)), mode="r")
    to_user = solve_triangular(upper, np.eye(len(upper)))
    design = working = recorded @ to_user
    errors = []
    for c, given in enumerate(data.covariates):
        (monomial,) = np.flatnonzero(polynomial.powers[:, c])
        slopes = polynomial.coefficients[monomial, among_used] @ to_user / polynomial.scale[c]
        errors.append(_error_term(given, rows, slopes / given.slope, fixed))
        if given.assigned is None:
            exposure, best = given.exposure.values[rows], given.best[rows]
            working = working + slopes * (exposure @ least_squares(exposure, best) - best)[:, None]
        else:
            # A validated value holds the subject's persistent error, and so is no instrument.
            shift = slopes * (given.assigned - given.best)[rows, None]
            design, working = design + shift, working + shift

    subject, counts, offset = (
        panel.subject[rows],
        outcome.values[among_used],
        data.offset[among_used],
    )
    unit = typical_gap(subject, panel.time[rows])
    blocks = [coefficients, Block("var_subject", kind="variance")]
    if len(np.unique(subject)) < len(subject):
        blocks.append(Block("rho", kind="probability"))
    elif data.has_repeats:
        message = "No subject has two rows that GQL can use, so it leaves out 'rho'."
        warnings.append(SpecificationWarning(message))
    blocks.append(Block("error_var", tuple(m.name for m in data.covariates), "variance"))
    problem = Problem(
        subject=subject,
        n_subjects=panel.n_subjects,
        time=panel.time[rows] / unit,
        unit_gap=unit,
        counts=counts,
        offset=offset,
        design=design,
        working=working,
        errors=tuple(errors),
        to_user=to_user,
        start=_start(design, counts, offset),
        blocks=tuple(block for block in blocks if block.names),
        fixed={name: value for name, value in fixed.items() if not name.startswith("error_var[")},
    )
    return problem, warnings


def _start(design: Array, counts: Array, offset: Array) -> Array:
    """Two steps towards a Poisson regression on the readings."""
    predictor = np.log((counts + counts.mean()) / 2)
    for _ in range(2):
        root = np.exp(predictor / 2)
        working = root * (predictor - offset - 1) + counts / root
        beta = least_squares(design * root[:, None], working)
        predictor = np.clip(design @ beta + offset, -20, 40)
    return beta


def _refuse_what_has_no_moments(data: MixedData) -> None:
    polynomial = data.polynomial
    if not polynomial.is_linear:
        curved = polynomial.coefficients[polynomial.powers.sum(axis=1) > 1].any(axis=(0, 1))
        raise SpecificationError(
            "GQL and fitted_by_time() need the counts' moments, which cannot be corrected for term "
            f"{listing(np.array(data.design.names)[curved].tolist())}, which is not linear in the "
            "true covariates. NUTS and MCEM can fit it."
        )
    for given in data.covariates:
        if given.calibration is not None and not given.calibration.known.all():
            raise SpecificationError(
                f"GQL and fitted_by_time() need a known calibration of {given.name!r}. Give its "
                "intercept=, slope= and coefficients=. Only NUTS and MCEM estimate them."
            )


def _complete_rows(data: MixedData) -> tuple[Array, list[Warning]]:
    rows = data.used
    warnings: list[Warning] = []
    for given in data.covariates:
        if (lost := rows & np.isnan(given.best)).any():
            reason = f"{given.name!r} is missing, which GQL cannot use, though NUTS and MCEM can"
            warnings.append(dropped_rows(data.panel.frame, lost, reason))
            rows = rows & ~lost
    if not rows.any():
        raise DataError("No row has a count and every reading, as GQL needs. Fit by NUTS or MCEM.")
    return rows, warnings


def _error_term(
    given: Measurements, rows: Array, slopes: Array, fixed: Mapping[str, float]
) -> ErrorTerm:
    """The error of `Measurements.best`: none where the truth is known, else a mean of readings'."""
    persistent, fresh = given.error_of_mean()
    noisy = np.isnan(given.known_truth) | (given.assigned is not None)
    persistent, fresh = persistent * noisy, fresh * noisy
    printed = given.correlation * (persistent**2 + fresh)
    if given.per_subject:
        persistent, fresh = np.sqrt(persistent**2 + fresh), 0 * fresh
        printed = persistent**2
    variance = fixed.get(f"error_var[{given.name}]", given.variance)
    squares = freedom = None
    if given.reliability is not None:
        spread = (1 - given.reliability) * (
            given.slope * (given.unbiased - np.nanmean(given.unbiased))
        ) ** 2
        squares, freedom = (
            np.bincount(given.subject, x) for x in (np.nansum(spread, 1), np.sum(spread >= 0, 1))
        )
    elif variance is None:
        squares, freedom = given.error_squares()
    if squares is not None and freedom is not None:
        variance = squares.sum() / freedom.sum()
    is_berkson = given.assigned is not None
    return ErrorTerm(
        slopes,
        persistent[rows],
        fresh[rows],
        printed[rows],
        is_berkson,
        variance or 0.0,
        squares,
        freedom,
    )


def fitted_by_time(
    data: MixedData, outcome: Outcome, coefficients: Block, values: Mapping[str, float], time: Any
) -> pd.DataFrame:
    """The counts' mean and SD at each time, beside those that the parameters imply."""
    problem, _ = gql_problem(data, outcome, coefficients, {})
    system = System(problem, "consistent")
    system.variances = np.array([values[f"error_var[{m.name}]"] for m in data.covariates])
    beta = np.linalg.solve(problem.to_user, [values[name] for name in coefficients.names])
    survival = values.get("rho", 0.0) ** problem.unit_gap
    mean, square, variance, _ = system.rows(np.r_[beta, values["var_subject"], survival, 1])
    rows = _complete_rows(data)[0]
    clock, group = np.unique(data.panel.time[rows], return_index=True, return_inverse=True)[1:]
    counts = pd.Series(problem.counts).groupby(group)
    fitted = mean_by(mean, group)
    table = {
        "rows": counts.size(),
        "mean": counts.mean(),
        "sd": counts.std(),
        "fitted_mean": fitted,
        "fitted_sd": np.sqrt(mean_by(variance + square, group) - fitted**2),
        "fitted_sd_given_covariates": mean_by(np.sqrt(variance), group),
    }
    labels = pd.Index(data.panel.time[rows][clock].astype(int) + 1, name="visit")
    if time is not None:
        labels = pd.Index(data.source[time].iloc[data.panel.positions[rows][clock]])
    return pd.DataFrame(table).set_axis(labels)
