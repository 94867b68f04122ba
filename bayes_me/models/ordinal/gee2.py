"""State the ordinal model as a problem for GEE2."""

from collections.abc import Mapping
from math import prod

import numpy as np
from scipy.linalg import block_diag

from bayes_me._types import Array
from bayes_me.exceptions import DataError, SpecificationWarning
from bayes_me.frequentist.gee2.problem import Problem
from bayes_me.frequentist.selection import schedule_terms
from bayes_me.models.ordinal.association import association_design, no_repeats_warning
from bayes_me.models.ordinal.data import OrdinalData, known_codes, observed_design
from bayes_me.panel.categories import MISSING, require_every_level
from bayes_me.panel.design import INTERCEPT, Scaling, require_full_rank
from bayes_me.panel.formula import Terms
from bayes_me.panel.panel import dropped_rows


def gee2_problem(
    data: OrdinalData, structure: str, pair_terms: Terms, fixed: Mapping[str, float]
) -> tuple[Problem, list[Warning]]:
    """The problem, and warnings about what GEE2 cannot use."""
    used, warnings = _complete_rows(data)
    association = association_design(data, structure, pair_terms, used)
    if structure != "independence" and not association.block.names:
        warnings.append(no_repeats_warning())
    for readings in data.variables:
        if readings.concentration is not None:
            instead = (
                f"estimates the rates of {readings.name!r} from the validated rows alone, without "
                "matrix= and concentration="
                if readings.estimated
                else f"treats the matrix of {readings.name!r} as known. Its standard errors leave "
                "out the uncertainty that concentration= states"
            )
            warnings.append(SpecificationWarning(f"GEE2 takes no priors, so it {instead}."))

    n_cuts, n_terms = data.n_cuts, len(data.terms)
    mean_scaling = Scaling(
        np.r_[np.zeros(n_cuts), data.scaling.centre], np.r_[np.ones(n_cuts), data.scaling.scale]
    )
    by_pair, pair_to_user = association.by_pair, np.empty((0, 0))
    if by_pair.size:
        scaling = Scaling.of(by_pair, centred=pair_terms.has_intercept)
        by_pair, pair_to_user = scaling.apply(by_pair), scaling.to_user_units(1)
    to_user = block_diag(
        mean_scaling.to_user_units(n_cuts), pair_to_user, np.eye(association.by_cuts.shape[-1])
    )
    subject_states = prod(c.n_levels for c in data.covariates if c.per_subject)
    shape = data.panel.n_rows, subject_states, data.design.shape[1] // subject_states, n_terms
    logits, beta = data.starting_values(fixed)
    problem = Problem(
        subject=data.panel.subject,
        used=used,
        schedule=schedule_terms(data.panel),
        response=data.response,
        covariates=data.covariates,
        design=data.scaling.apply(data.design).reshape(shape),
        by_pair=by_pair,
        by_cuts=association.by_cuts,
        blocks=(data.thresholds, data.coefficients, association.block),
        to_user=to_user,
        start=np.r_[logits, beta * data.scaling.scale, np.zeros(len(association.block.names))],
        fixed=fixed,
    )
    return problem, warnings


def _complete_rows(data: OrdinalData) -> tuple[Array, list[Warning]]:
    """Estimating equations cannot integrate a missing reading out, so its row is left out."""
    used = data.has_response
    warnings: list[Warning] = []
    for covariate in data.covariates:
        lost = used & (known_codes(data.panel, covariate) == MISSING)
        if lost.any():
            reason = f"{covariate.name!r} is missing, which GEE2 cannot use, though NUTS can"
            warnings.append(dropped_rows(data.panel.frame, lost, reason))
            used = used & ~lost
    if not used.any():
        raise DataError("No row has a response and every reading, as GEE2 needs. Fit by NUTS.")
    if warnings:
        require_every_level(data.response.name, data.response.levels, data.response.best[used])
        recorded = observed_design(data.design, data.panel, data.covariates)[used]
        require_full_rank(
            np.column_stack([np.ones(len(recorded)), recorded]),
            (INTERCEPT, *data.terms),
            "Without the rows that lack a reading, the formula",
        )
    return used, warnings
