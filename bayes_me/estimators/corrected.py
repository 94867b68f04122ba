"""The corrected likelihood, which assumes nothing about the distribution of the true covariates.

Let l(X) be a subject's log-likelihood without errors, and L(k) its mean at W + sqrt(k) e, over
fresh errors e from their own law. The readings W are already the truth plus one such error, so the
truth is at k = -1. A parabola through k = 0, 1/2 and 1 extrapolates the objective to there::

    l* = 6 L(0) - 8 L(1/2) + 3 L(1)

If the response is normal and linear in the truth, l is quadratic and L is a line. Then a unit step
up and down each coordinate of e gives L(1) exactly, and l* is that of Nakamura (1990)::

    l* = 2 L(0) - L(1) = l(W) + tr(inv(V) cov(e beta)) / 2

Either way l* is a weighted sum of the error-free likelihood over copies of the subject.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.sparse import block_diag, csr_array, hstack

from bayes_me.data.error_checks import require_admissible
from bayes_me.data.error_free import copied, error_free
from bayes_me.data.measurements import Measurements
from bayes_me.data.prepared import Prepared
from bayes_me.estimators.clustering import by_unit
from bayes_me.estimators.error_sizes import at_values, estimate_errors
from bayes_me.estimators.estimate import Estimate
from bayes_me.estimators.options import CorrectedOptions
from bayes_me.estimators.two_stage import Stages, TwoStageFit, fit_two_stage
from bayes_me.estimators.validation import without_selection
from bayes_me.exceptions import ConvergenceWarning, SpecificationError, counted, listing
from bayes_me.integration.draws import Copies, ranks, standard_normals
from bayes_me.layers.predictor import mean_design
from bayes_me.parameters import names_of
from bayes_me.types import Array

_METHOD = "the corrected likelihood"
#: By k, the weight of L(k) in the value of its parabola at -1.
_EXTRAPOLATION = {0.5: -8.0, 1.0: 3.0}
#: Pairs of fresh errors by default. A normal response needs no inner integral, and can afford more.
_PAIRS, _PAIRS_IF_NORMAL = 4, 16
#: Beyond this many rows x copies, fresh errors stand in for the exact sum.
_MOST_EXACT = 20_000_000
#: In standard errors: with a larger Monte Carlo error, the default is tried again with more pairs.
_WANTED = 0.25
#: With a larger one still, which widens an interval by a tenth, the fit warns.
_ROUGH = 0.42


@dataclass(frozen=True)
class _Rule:
    """The copies of each subject. The first is that at the readings.

    Attributes
    ----------
    errors
        (rows, covariates, copies) What is added to the best records, at an error variance of one.
    weight
        (copies, subjects) A subject does not have the copies whose weight is zero.
    half
        (copies,) Fresh errors come in two independent halves, marked 1 and -1. Others have 0.
    """

    errors: Array
    weight: Array
    half: Array

    @property
    def copies(self) -> Copies:
        return Copies(np.nonzero(self.weight)[1], self.weight[self.weight != 0])


def estimate(data: Prepared, options: CorrectedOptions, seed: int, progress: bool) -> Estimate:
    _refuse_berkson(data)
    data, warnings = without_selection(data, _METHOD)
    used, dropped = data.rows_with_readings(_METHOD, "NUTS and MCEM")
    first = estimate_errors(data)
    require_admissible(_covariates_at(data, first, first.values))
    usual = _PAIRS_IF_NORMAL if data.family.is_normal else _PAIRS
    for pairs in [options.pairs] if options.pairs else [usual, 4 * usual]:
        rule = _rule(data, pairs, np.random.default_rng([seed, 1]))
        stages = _stages(data, used, first, rule)
        fit = fit_two_stage(stages, options, seed=seed, progress=progress)
        error = _monte_carlo_error(data, fit, rule)
        relative = error / fit.standard_errors
        if not (fit.climb.arrived and np.any(relative > _WANTED)):
            break

    found, names = fit.estimate, names_of(fit.estimate.blocks)
    details: dict[str, Any] = {"correction": "exact"}
    if rule.half.any():
        details = {"correction": "extrapolated", "pairs": pairs, "seed": seed}
    if error.any():
        details["mcse"] = dict(zip(names, error.tolist(), strict=False))
    rough = [name for name, x in zip(names, relative, strict=False) if x > _ROUGH]
    warnings += [*dropped, *found.warnings, *_convergence_warnings(fit, rough, pairs)]
    return replace(found, warnings=tuple(warnings), details=details | dict(found.details))


def _covariates_at(data: Prepared, first: Estimate, values: Array) -> list[Measurements]:
    return at_values(data.continuous, dict(zip(names_of(first.blocks), values, strict=True)))


def _stages(data: Prepared, used: Array, first: Estimate, rule: _Rule) -> Stages:
    """The copies stand one after another, with the readings themselves first."""
    panel = data.panel
    copy, rows = np.nonzero(rule.weight[:, panel.subject])
    to_design = mean_design(data.regression.take(rows))

    def design(values: Array) -> list[Array]:
        covariates = _covariates_at(data, first, values)
        best = np.reshape([m.filled for m in covariates], (-1, panel.n_rows)).T
        sd = np.array([(m.variance or 0) ** 0.5 / m.slope for m in covariates])
        variables = data.histories.variables(best[:, :, None] + sd[:, None] * rule.errors)
        return to_design(variables[rows, :, copy][:, :, None])

    at_estimates = design(first.values)
    exact = error_free(data, [x[: panel.n_rows] for x in at_estimates], used)
    stacked = copied(exact, rows, copy, at_estimates)
    return Stages(first, exact, design, (stacked, rule.copies))


def _refuse_berkson(data: Prepared) -> None:
    if assigned := [m.name for m in data.continuous if m.assigned is not None]:
        raise SpecificationError(
            f"The Berkson error of {listing(assigned)} is no part of its reading, so {_METHOD} "
            "cannot take it off. Fit by 'calibration', 'mcem' or 'nuts'."
        )


def _unit_errors(covariates: Sequence[Measurements], n_rows: int) -> tuple[csr_array, Array]:
    """The errors of the best records at a variance of one, covariate after covariate, as loadings
    on standard normal coordinates. The second result has the subject of each coordinate."""
    blocks, owners, rows = [csr_array((0, 0))], [np.empty(0, dtype=int)], np.arange(n_rows)
    for m in covariates:
        is_noisy = np.isnan(m.known_truth) & ~np.isnan(m.best) & (m.variance != 0)
        persistent, fresh = m.error_of_mean()
        of_subject = csr_array((persistent * is_noisy, (rows, m.subject)))
        of_truth = csr_array((np.sqrt(fresh) * is_noisy, (rows, m.unit)))
        blocks.append(hstack([of_subject, of_truth]))
        owners += [np.unique(m.subject), m.subject[np.diff(m.unit, prepend=-1) != 0]]
    loadings = csr_array(block_diag(blocks))
    matters = np.flatnonzero(abs(loadings).sum(axis=0))
    return loadings[:, matters], np.concatenate(owners)[matters]


def _rule(data: Prepared, pairs: int, rng: np.random.Generator) -> _Rule:
    n_rows = data.panel.n_rows
    loadings, owner = _unit_errors(data.continuous, n_rows)
    sizes = np.bincount(owner, minlength=data.panel.n_subjects)
    regression, component = data.regression, data.units.component
    is_quadratic = (
        data.family.is_normal
        and regression.polynomial.is_linear
        and not regression.random[1:].any()
    )
    # Groups link their subjects, and a step for each reading of a whole group would be too many.
    if not len(owner) or (
        is_quadratic and not data.random.groups and 2 * sizes.max() * n_rows <= _MOST_EXACT
    ):
        # L(1) = L(0) + the sum over coordinates of (l(up) + l(down)) / 2 - l(W).
        steps = 1.0 * (ranks(owner)[:, None] == np.arange(sizes.max()))
        noise = np.hstack([steps, -steps])
        weight = np.tile(-0.5 * (np.arange(sizes.max())[:, None] < sizes), (2, 1))
        half = np.zeros(len(weight))
    else:
        has_errors = np.bincount(component, sizes)[component] > 0
        fresh = np.hstack([standard_normals(owner, pairs, rng) for _ in range(2)])
        noise = np.hstack([np.sqrt(k) * fresh for k in _EXTRAPOLATION])
        weight = np.outer(
            np.repeat([*_EXTRAPOLATION.values()], 2 * pairs) / (2 * pairs), has_errors
        )
        half = np.tile(np.repeat([1, -1], pairs), len(_EXTRAPOLATION))
    errors = (loadings @ np.insert(noise, 0, 0, axis=1)).reshape(-1, n_rows, 1 + len(weight))
    return _Rule(errors.swapaxes(0, 1), np.vstack([1 - weight.sum(axis=0), weight]), np.r_[0, half])


def _monte_carlo_error(data: Prepared, fit: TwoStageFit, rule: _Rule) -> Array:
    """Each subject has its own fresh errors, so the sandwich over subjects already holds their
    variance. The difference between their two halves shows how much of it that is."""
    half = rule.half[np.nonzero(rule.weight)[0], None]
    differences = by_unit(data, rule.copies.by_subject(half * fit.climb.slopes.subject_scores))
    return np.hypot(np.linalg.norm(differences @ fit.response.T, axis=0), fit.monte_carlo_error)


def _convergence_warnings(fit: TwoStageFit, rough: Sequence[str], pairs: int) -> Iterator[Warning]:
    if not fit.climb.arrived:
        yield ConvergenceWarning(
            f"The corrected likelihood reached no maximum in "
            f"{counted(fit.estimate.iterations, 'iteration')} from the naive fit. Do not use "
            "these estimates. It has none where the error swamps what the slope is learnt from, "
            "such as the changes between near visits. Check the error's size. If it is right, "
            "simplify the terms or the covariance, or fit by NUTS and heed its warnings."
        )
    elif rough:
        yield ConvergenceWarning(
            f"With {pairs} pairs of fresh errors, the Monte Carlo error of {listing(rough)} is "
            f"over {_ROUGH} standard errors. The intervals allow for it, but another seed would "
            "move the estimates. Raise pairs."
        )
