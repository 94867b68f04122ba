"""A model's graphs at the parameters of a fit, from which all later answers come."""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property

import numpy as np
import pandas as pd

from bayes_me.data.error_free import error_free, plain_regression
from bayes_me.data.prepared import Prepared
from bayes_me.data.rowwise import as_sampled
from bayes_me.data.to_predict import Targets
from bayes_me.estimators.calibration import calibrated_design
from bayes_me.estimators.completion import left_out
from bayes_me.exceptions import (
    ConvergenceWarning,
    IdentificationWarning,
    counted,
    emit,
    listing,
    require_count,
)
from bayes_me.integration.conditional import Sampled
from bayes_me.integration.integrators import Integrator, integrator_of
from bayes_me.layers.predictor import mean_design
from bayes_me.model.build import build
from bayes_me.model.values import FittedValues
from bayes_me.parameters import kinds_of, names_of
from bayes_me.results.parameters import Approximated, Parameters, Request, draws_table
from bayes_me.types import Array

#: A frequentist fit's estimate is taken at its own, with this many sets of latent values.
_PLUG_IN_SETS = 100


class PostFit:
    """``is_calibrated`` says that the response's parameters are those of regression calibration."""

    def __init__(self, data: Prepared, parameters: Parameters, is_calibrated: bool = False) -> None:
        self.data, self.parameters = data, parameters
        self.is_calibrated = is_calibrated and bool(data.continuous)

    def as_fitted(self, data: Prepared) -> Prepared:
        """The model that responses are predicted by. A calibrated fit's variances and intercept
        have taken up what the readings leave unknown, which must not be counted a second time."""
        if not self.is_calibrated:
            return data
        design = calibrated_design(data, self.parameters.names, np.arange(data.panel.n_rows))
        return error_free(data, design(self.parameters.centre), data.outcome.used)

    def targets_as_fitted(self, data: Prepared, targets: Targets) -> Targets:
        """The same for some of its rows."""
        if not self.is_calibrated:
            return targets
        if targets.truth is None:
            at = calibrated_design(data, self.parameters.names, targets.rows, targets.regression)
            design = at(self.parameters.centre)
        else:
            design = mean_design(targets.regression)(targets.truth[:, :, None])[0]
        regression = plain_regression(design, targets.regression.offset)
        return replace(targets, regression=regression, truth=None)

    @cached_property
    def complete(self) -> Parameters:
        """Every parameter of the joint likelihood. Most methods leave some out."""
        known = self.parameters
        found = left_out(self.data, dict(zip(known.names, known.centre.tolist(), strict=True)))
        if found is None:
            return known
        blocks, values, uncertainty = found
        return known.joined(Approximated(names_of(blocks), kinds_of(blocks), values, uncertainty))

    @cached_property
    def integrator(self) -> Integrator:
        """Its points have a value for each of `complete`."""
        values = FittedValues(self.complete.names)
        return integrator_of(build(self.data, values), values, self.complete.centre)

    def logliks(self, draws: int) -> tuple[Array, Array]:
        """`Integrator.logliks` of a posterior's draws, by the likelihood that they are from."""
        values, posterior = FittedValues(self.parameters.names), self.parameters
        integrator = integrator_of(build(as_sampled(self.data), values), values, posterior.centre)
        return integrator.logliks(posterior.sample(draws))

    def sample(self, sampler: Callable[[Array, int], Sampled], request: Request) -> Sampled:
        """Quantities that depend on the parameters and on latent values."""
        found = sampler(self.complete.sample(request.draws, request.seed), request.seed)
        if found.n_poor:
            emit(
                ConvergenceWarning(
                    f"The latent values of {counted(found.n_poor, 'subject')} are far from "
                    "normal, so their estimates are rough. NUTS with keep_latent=True draws them."
                )
            )
        if not isinstance(self.complete, Approximated):
            return found
        at_centre = sampler(np.tile(self.complete.centre, (_PLUG_IN_SETS, 1)), request.seed)
        return replace(found, mean=at_centre.mean)

    def replicate(self, points: Array, seed: int) -> Array:
        require_count("seed", seed, 0)
        self.warn_if_undetermined("the replicates leave out that uncertainty")
        integrator = self.integrator
        if self.is_calibrated:
            graph = build(self.as_fitted(self.data), integrator.values)
            integrator = integrator_of(graph, integrator.values, integrator.centre)
        return integrator.replicate(points, np.random.default_rng(seed))

    def warn_if_undetermined(self, consequence: str) -> None:
        if self._undetermined:
            emit(
                IdentificationWarning(
                    f"The fit has no standard error for {listing(self._undetermined)}, so "
                    f"{consequence}. Hold the value with fixed=, or fit by NUTS."
                )
            )

    def table(self, estimate: Array, draws: Array, level: float) -> Array:
        """(quantities, 4) The estimate, and the spread and interval of (draws, quantities)."""
        spread = draws_table(draws, pd.RangeIndex(len(estimate)), level).to_numpy()[:, 1:]
        return np.column_stack([estimate, spread + (np.nan if self._undetermined else 0)])

    @property
    def _undetermined(self) -> list[str]:
        """A correlation is undetermined when a variance vanishes, and then it has no effect."""
        names = np.array(self.complete.names)[self.complete.undetermined].tolist()
        return [name for name in names if not name.partition("[")[0].endswith("_corr")]
