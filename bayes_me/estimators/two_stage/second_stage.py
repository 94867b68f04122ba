"""Maximise the error-free likelihood on a design that an earlier stage has supplied.

The corrected likelihood and regression calibration both do that. With S the score of a subject, and
phi the first stage's parameters, a subject's influence on the estimates is::

    inv(information) (S + d total score / d phi . its influence on phi)

The sandwich is the sum of the squares of those. It holds whether or not the likelihood is right.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
import pymc as pm
from scipy.linalg import block_diag

from bayes_me.backend.space import Space
from bayes_me.estimators.estimate import Estimate, Used
from bayes_me.estimators.evidence import SecondStageOptimum
from bayes_me.estimators.mcem.maximise import Maximum, maximise
from bayes_me.estimators.options import LikelihoodOptions
from bayes_me.integration.complete import CompleteData
from bayes_me.integration.draws import Copies
from bayes_me.integration.groups import likelihood
from bayes_me.integration.marginal import Marginal
from bayes_me.integration.target import Target
from bayes_me.model.error_free import build_on_inputs
from bayes_me.model.prepared import Prepared
from bayes_me.model.priors import declare_parameters
from bayes_me.progress import progress_counter
from bayes_me.types import Array
from bayes_me.variance.crossed_groups import scores_of_levels
from bayes_me.variance.delta_method import DeltaMethod
from bayes_me.variance.information import inverse_parts
from bayes_me.variance.sandwich import Bread, plus_first_stage, sandwich
from bayes_me.variance.uncertainty import Uncertainty
from bayes_me.variance.units import UnitRows


@dataclass(frozen=True)
class Stages:
    """A first stage, and the likelihood that follows from it.

    Attributes
    ----------
    exact
        The `error_free` model at the first stage's estimates.
    design
        The function from the first stage's values to the two designs of `error_free`, on the rows
        of ``copies`` if there are any.
    copies
        The same model on copies of its subjects, and their weights.
    unreported
        The influence on any further inputs of ``design``, which follow the first stage's values and
        are zero at the estimates.
    weights
        The function from the inputs of ``design`` to the copies' weights.
    """

    first: Estimate
    exact: Prepared
    design: Callable[[Array], list[Array]]
    copies: tuple[Prepared, Copies] | None = None
    unreported: UnitRows | None = None
    weights: Callable[[Array], Array] | None = None


@dataclass(frozen=True)
class TwoStageFit:
    """The estimate of both stages, and how the second was maximised.

    ``response`` is the change in the second stage's estimates for a unit of its score.
    """

    estimate: Estimate
    maximum: Maximum
    response: Array
    monte_carlo_error: Array

    @property
    def standard_errors(self) -> Array:
        """The second stage's standard errors, with NaN for a parameter that has none."""
        each = np.eye(len(self.response), len(self.estimate.values))
        se = self.estimate.uncertainty.standard_errors(each)
        return np.where(se > 0, se, np.nan)


def fit_two_stage(
    stages: Stages, options: LikelihoodOptions, *, seed: int, progress: bool
) -> TwoStageFit:
    with pm.Model(model=None) as model:
        declared = declare_parameters(stages.exact, for_maximum=True)
    space, rng = Space(model, declared.start), np.random.default_rng(seed)

    def on_inputs(data: Prepared) -> CompleteData:
        return likelihood(build_on_inputs(data, declared.values))

    with progress_counter("Iterations", progress) as advance:
        marginal = Marginal(on_inputs(stages.exact), space, rng, options.cores)
        if stages.copies is None:
            found = maximise(marginal, options, advance)
        else:
            # A sum with negative weights may have no more than a local maximum, near the naive one.
            rough = replace(options, tol=max(options.tol, 0.5), max_iter=20)
            start = maximise(marginal, rough, advance).point
            data, copies = stages.copies
            marginal = Marginal(on_inputs(data), space, rng, options.cores, copies)
            found = maximise(marginal, options, advance, start)
        scores = _scores(stages, found)

    target = Target(
        model,
        tuple(declared.blocks),
        checks=declared.checks,
        complete=marginal.complete,
        of_mean=declared.of_mean,
    )
    report = DeltaMethod(target, space, found.point, [step.point for step, _, _ in found.steps])
    curved, flat = inverse_parts(found.slopes.information)
    influence = sandwich(scores.map(np.nan_to_num), Bread.of_likelihood(curved))
    second, warnings = report.uncertainty(influence.squares(), flat)
    influence = UnitRows.beside([influence @ report.jacobian.T, stages.first.influence])
    flat = block_diag(second.flat, stages.first.uncertainty.flat)
    on_limit = np.r_[second.on_limit, stages.first.uncertainty.on_limit]
    used = Used(len(np.unique(stages.exact.response.subject)), len(stages.exact.response.values))
    summed_over = None if stages.copies is None else stages.copies[1]
    estimate = Estimate(
        blocks=(*target.blocks, *stages.first.blocks),
        values=np.r_[report.values, stages.first.values],
        uncertainty=Uncertainty(influence.squares() + flat, flat, on_limit),
        iterations=len(found.steps),
        warnings=(*stages.first.warnings, *warnings, *found.precision_warnings(options.tol)),
        details=used._asdict()
        | ({} if marginal.is_exact else {"seed": seed, "draws": len(found.draws)}),
        influence=influence,
        used=used,
        probe=found.probe(target, report.jacobian, summed_over),
        evidence=SecondStageOptimum(found.marginal, found.point, found.draws, summed_over),
    )
    error = found.monte_carlo_error(report.jacobian)
    return TwoStageFit(estimate, found, report.jacobian @ curved, error)


def _scores(stages: Stages, found: Maximum) -> UnitRows:
    """The second stage's scores, with what each unit adds through the first stage."""
    by_subject, share = found.slopes.subject_scores, np.ones(1)
    if stages.copies is not None:
        data, copies = stages.copies
        by_subject = copies.by_subject(by_subject)
        share = copies.weight[np.unique(data.units.component, return_index=True)[1]]
    scores = _with_first_stage(stages, UnitRows.of(by_subject), found)
    return scores.with_groups(scores_of_levels(stages.exact, found.marginal, found.point, share))


def _with_first_stage(stages: Stages, scores: UnitRows, found: Maximum) -> UnitRows:
    """The scores after `plus_first_stage`, along the principal axes of that stage's estimates.

    The estimates themselves would serve badly as axes, as they may be highly correlated.
    """
    first, marginal = stages.first, found.marginal
    influence = first.influence.map(lambda rows: rows * ~first.uncertainty.undetermined)
    if stages.unreported is not None:
        influence = UnitRows.beside([influence, stages.unreported])
    values = np.r_[first.values, np.zeros(influence.n_columns - len(first.values))]
    se = np.linalg.norm(rows := influence.stacked, axis=0)
    if not se.any():
        return scores
    shares, sizes, axes = np.linalg.svd(rows / np.where(se > 0, se, 1), full_matrices=False)
    is_kept = sizes >= 1e-6  # a parameter may follow from the others
    at_estimates = marginal.given

    def total_score(shift: Array) -> Array:
        marginal.given = stages.design(values + shift)
        weights = None if stages.weights is None else stages.weights(values + shift)
        return marginal.score(found.point, found.draws, weights)

    axes = (sizes[:, None] * axes * se)[is_kept]
    scores = plus_first_stage(scores, influence.unstacked(shares[:, is_kept]), axes, total_score)
    marginal.given = at_estimates
    return scores
