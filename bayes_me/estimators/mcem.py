"""Maximum likelihood by Monte Carlo EM, for any model that supplies a `CompleteData`.

The E-step weighs draws of each subject's latent values by importance. Plain EM would crawl where
most of the information is missing, so two things speed it up. The latent values are expressed in
variables that are nearly ancillary, which leaves little information missing, and the M-step is a
Newton step on Louis's observed information, checked on the same draws. The sample grows once the
steps are no longer than their Monte Carlo error, until that error is below ``tol``.
"""

from collections.abc import Iterator
from math import ceil, log2

import numpy as np
import pandas as pd

from bayes_me.backend.space import Space
from bayes_me.data.prepared import Prepared
from bayes_me.estimators.estimate import Estimate, Likelihood
from bayes_me.estimators.information import Report, held_covariance, inverse_parts
from bayes_me.estimators.options import FEWEST_DRAWS, McemOptions
from bayes_me.exceptions import ConvergenceWarning, SpecificationError, counted
from bayes_me.integration.ascent import Ascent, Step
from bayes_me.integration.draws import BATCHES, Draws
from bayes_me.integration.marginal import Marginal, Slopes, weighed
from bayes_me.integration.target import Target, target_of
from bayes_me.progress import progress_counter
from bayes_me.types import Array

#: All draws are held in memory, so their numbers are limited to this many, 400 MB.
_MOST_NUMBERS = 50_000_000
#: With a closed form, the distance in standard errors from which one more Newton step is enough.
_CLOSE = 1e-4
_LOGLIK_ERROR = 0.1


def estimate(data: Prepared, options: McemOptions, seed: int, progress: bool) -> Estimate:
    is_paper, closed_form = options.se == "paper", options.integration == "auto"
    target = target_of(data, with_latent=is_paper, for_maximum=True, closed_form=closed_form)
    return fit_mcem(target, options, seed=seed, progress=progress)


def fit_mcem(target: Target, options: McemOptions, *, seed: int, progress: bool) -> Estimate:
    """Maximise the likelihood of ``target.complete``. Its model's priors play no part."""
    assert target.complete is not None
    space = Space(target.model, target.start)
    if not len(space.start):
        raise SpecificationError("Every parameter is fixed, so there is nothing to estimate.")
    marginal = Marginal(target.complete, space, np.random.default_rng(seed), options.cores)
    if options.se == "paper" and target.complete.held is None:
        raise SpecificationError(
            "se='paper' is for latent values behind a response that is not Gaussian. Leave it out."
        )
    integration = "exact" if marginal.is_exact else "monte-carlo"
    most = min(options.max_draws, _MOST_NUMBERS // max(len(target.complete.owner), 1))
    most = max(FEWEST_DRAWS, 2 ** int(log2(max(most, 1))))
    ascent = Ascent(marginal, FEWEST_DRAWS)
    steps: list[tuple[Step, int, float]] = []
    arrived = False
    with progress_counter("MCEM iterations", progress) as advance:
        while not arrived and len(steps) < options.max_iter:
            step = ascent.step()
            marginal, draws = ascent.marginal, ascent.draws
            error = _relative_error(step.slopes)
            steps.append((step, len(draws), error))
            advance()
            can_grow = error > options.tol and len(draws) < most and not marginal.is_exact
            if can_grow and (step.stuck or step.distance < 3 * error):
                growth = min(ceil(log2(1.2 * (error / options.tol) ** 1.5)), 2)
                ascent.draw(min(len(draws) << growth, most))
            elif step.stuck:
                break
            else:
                arrived = step.distance < (_CLOSE if marginal.is_exact else max(options.tol, error))
        curved, flat = inverse_parts(step.slopes.information)
        # The step that is left is taken, and is also counted as error.
        left = curved @ marginal.score(ascent.point, draws) if arrived else 0 * ascent.point
        point = ascent.point + left
        loglik, loglik_error = _final_loglik(marginal, point, draws, options.max_draws)

    report = Report(target, space, point, [s.point for s, _, _ in steps])
    slope = report.jacobian @ (curved + flat)
    if options.se == "paper":
        curved, flat = held_covariance(marginal, point, draws, curved + flat), 0 * flat
    uncertainty, warnings = report.uncertainty(curved, flat)
    mcse = np.hypot(_monte_carlo_error(step.slopes, slope), report.jacobian @ left)
    warnings += _convergence_warnings(arrived, len(steps), error, len(draws), options.tol)
    history = pd.DataFrame(
        [(n, s.weighed.loglik.sum(), s.distance, e) for s, n, e in steps],
        columns=["draws", "loglik", "distance", "monte_carlo_error"],
    )
    trace = pd.concat([history, pd.DataFrame(report.path, columns=report.names)], axis=1)
    return Estimate(
        blocks=target.blocks,
        values=report.values,
        uncertainty=uncertainty,
        iterations=len(steps),
        warnings=tuple(warnings),
        details={"integration": integration, "se": options.se}
        | ({} if marginal.is_exact else {"seed": seed, "draws": len(draws)})
        | marginal.statistics(point),
        influence=step.slopes.subject_scores @ slope.T,
        likelihood=Likelihood(
            loglik,
            loglik_error,
            report.readings_loglik,
            len(space.start),
            mcse * (not marginal.is_exact),
            trace.set_axis(pd.RangeIndex(1, len(steps) + 1, name="iteration")),
        ),
    )


def _monte_carlo_error(slopes: Slopes, response: Array) -> Array:
    """The root mean square error of estimates that move by ``response`` times the score."""
    variance = np.sum(response @ slopes.score_cov * response, axis=1)
    return np.sqrt(np.maximum(variance, 0) + (response @ slopes.score_bias) ** 2)


def _relative_error(slopes: Slopes) -> float:
    """The largest Monte Carlo error of a parameter, in its standard errors.

    Where a standardised standard error exceeds one, the fit warns that the data say little, and
    more digits would mean nothing. The error along such directions counts for a tenth.
    """
    firm, weak = inverse_parts(slopes.information, 1)
    return float(
        np.max(_monte_carlo_error(slopes, firm + weak / 10) / np.sqrt(np.diag(firm + weak)))
    )


def _final_loglik(
    marginal: Marginal, point: Array, draws: Draws, max_draws: int
) -> tuple[float, float]:
    """The log-likelihood and its Monte Carlo error, from fresh draws until that is small."""
    if marginal.is_exact:
        return float(marginal.weigh(point, draws).loglik.sum()), 0.0
    # Values are cheap next to the information, so up to 16 times the draws are affordable.
    size = min(max(len(draws), 64), max_draws)
    size = 2 ** int(log2(size))
    batches: list[Array] = []
    while True:
        ratios = marginal.log_ratios(point, marginal.draws(size))
        batches.append(np.column_stack([weighed(b).loglik for b in np.hsplit(ratios, BATCHES)]))
        found = weighed(np.hstack(batches))
        variance = found.weights.shape[1] * found.weights.var(axis=1, ddof=1).sum()
        if not variance > _LOGLIK_ERROR**2 or len(batches) == 16:
            # The log of an unbiased estimate is too low by half its variance.
            return float(found.loglik.sum() + variance / 2), float(np.sqrt(variance))


def _convergence_warnings(
    arrived: bool, iterations: int, error: float, n_draws: int, tol: float
) -> Iterator[Warning]:
    if not arrived:
        yield ConvergenceWarning(
            f"MCEM did not converge in {counted(iterations, 'iteration')}. Do not use these "
            "estimates. Raise max_iter. If that does not help, the likelihood may have no maximum: "
            "hold a variance with fixed=, simplify the model, or fit by NUTS."
        )
    elif error > tol:
        yield ConvergenceWarning(
            f"With {n_draws:,} draws a subject, the Monte Carlo error is still {error:.2g} "
            f"standard errors, and tol is {tol:g}. Raise max_draws or tol, or fit by NUTS."
        )
