"""A model's graphs at the parameters of a fit, from which all later answers come."""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property, lru_cache

import numpy as np
import pandas as pd

from bayes_me.estimators.remaining_parameters import left_out
from bayes_me.estimators.two_stage.calibration import calibrated_design
from bayes_me.exceptions import (
    ConvergenceWarning,
    IdentificationWarning,
    SpecificationWarning,
    counted,
    emit,
    listing,
    require_count,
)
from bayes_me.integration.conditional import Sampled
from bayes_me.integration.integrators import Integrator, integrator_of
from bayes_me.integration.level_draws import LevelDraws, graph_at
from bayes_me.layers.predictor import mean_design
from bayes_me.model.error_free import error_free
from bayes_me.model.prepared import Prepared
from bayes_me.model.to_predict import Targets
from bayes_me.model.variants import as_sampled, without_differential_readings
from bayes_me.parameters import kinds_of, names_of
from bayes_me.parts.parameters.values import FittedValues
from bayes_me.results.parameters import Approximated, Parameters, Request, draws_table
from bayes_me.types import Array

#: A frequentist fit's estimate is taken at its own, with this many sets of latent values.
_PLUG_IN_SETS = 100


class PostFit:
    """A fit's data and parameters, from which its predictions and other answers are computed.

    ``is_calibrated`` says that the response's parameters are those of regression calibration.
    """

    def __init__(self, data: Prepared, parameters: Parameters, is_calibrated: bool = False) -> None:
        self.data, self.parameters = data, parameters
        self.is_calibrated = is_calibrated and bool(data.covariates.continuous)
        # The groups' effects cost a pass over all rows for each draw, so the last ones are kept.
        self.points = lru_cache(2)(self._points)

    def as_fitted(self, data: Prepared) -> Prepared:
        """The model that responses are predicted by. A calibrated fit's variances and intercept
        have taken up what the readings leave unknown, which must not be counted a second time."""
        if not self.is_calibrated:
            return data
        names, point = self._calibration
        design = calibrated_design(data, names, np.arange(data.panel.n_rows))
        return error_free(data, design(point))

    def targets_as_fitted(self, data: Prepared, targets: Targets) -> Targets:
        """The targets that responses are predicted at: with calibrated designs, if the fit used
        those.

        This does for some rows what `as_fitted` does for the model.
        """
        if not self.is_calibrated:
            return targets
        if targets.truth is None:
            names, point = self._calibration
            designs = calibrated_design(data, names, targets.rows, targets.regression)(point)
        else:
            designs = mean_design(targets.regression)(targets.truth[:, :, None])
        return replace(targets, regression=targets.regression.taken_as_exact(*designs), truth=None)

    @cached_property
    def _calibration(self) -> tuple[list[str], Array]:
        """The names and the values that a calibrated design is worked out at."""
        names, centre = self.parameters.names, self.parameters.centre
        levels = LevelDraws.given_readings(self.data, names, on_response=False)
        return [*names, *levels.names], np.r_[centre, levels.mean(centre)]

    @cached_property
    def complete(self) -> Parameters:
        """Every parameter of the joint likelihood. Most methods leave some out."""
        known = self.parameters
        centre = dict(zip(known.names, known.centre.tolist(), strict=True))
        for blocks, values, uncertainty in left_out(self.data, centre):
            known = known.joined(
                Approximated(names_of(blocks), kinds_of(blocks), values, uncertainty)
            )
        return known

    @cached_property
    def _levels(self) -> list[LevelDraws]:
        """Together they draw the effects of any groups, given all the data."""
        if not self.data.effects.random.groups:
            return []
        names, centre = self.complete.names, self.complete.centre
        found = [LevelDraws.given_all(self.as_fitted(self.data), names, centre)]
        if self.is_calibrated:
            found.append(LevelDraws.given_readings(self.data, names, on_response=False))
        return found

    @cached_property
    def values(self) -> FittedValues:
        """The values that make up a *point*: every parameter (`PostFit.complete`), and then the
        effects of any groups beyond the subject.
        """
        return FittedValues(
            [*self.complete.names, *(x for each in self._levels for x in each.names)]
        )

    def _points(self, count: int, seed: int = 0, *, at_centre: bool = False) -> Array:
        """Points with the parameters drawn, or else at their centre, with shape
        (at most count, values).
        """
        complete = self.complete
        points = np.tile(complete.centre, (count, 1)) if at_centre else complete.sample(count, seed)
        return np.hstack([points, *(each.sample(points, seed) for each in self._levels)])

    @cached_property
    def centre(self) -> Array:
        """A typical point."""
        centre = self.complete.centre
        return np.concatenate([centre, *(each.mean(centre) for each in self._levels)])

    @cached_property
    def integrator(self) -> Integrator:
        return integrator_of(graph_at(self.data, self.values), self.values, self.centre)

    def logliks(self, draws: int) -> tuple[Array, Array]:
        """`Integrator.logliks` of a posterior's draws, by the likelihood that they are from."""
        data, posterior = as_sampled(self.data), self.parameters
        names, effects, typical = self._sampled_levels(draws)
        values, centre = FittedValues([*posterior.names, *names]), np.r_[posterior.centre, typical]
        points = np.hstack([posterior.sample(draws), effects])
        return integrator_of(graph_at(data, values), values, centre).logliks(points)

    def _sampled_levels(self, draws: int) -> tuple[list[str], Array, Array]:
        """The names, the draws and a typical value of the groups' effects in `logliks`."""
        data, posterior = as_sampled(self.data), self.parameters
        points = posterior.sample(draws)
        if not data.effects.random.groups:
            return [], np.empty((len(points), 0)), np.empty(0)
        levels = LevelDraws.given_all(data, posterior.names, posterior.centre)
        return levels.names, levels.sample(points, 0), levels.mean(posterior.centre)

    def sample(self, sampler: Callable[[Array, int], Sampled], request: Request) -> Sampled:
        """Quantities that depend on the parameters and on latent values."""
        found = sampler(self.points(request.draws, request.seed), request.seed)
        _warn_if_rough(found.n_poor, "estimates")
        if not isinstance(self.complete, Approximated):
            return found
        at_centre = sampler(self.points(_PLUG_IN_SETS, request.seed, at_centre=True), request.seed)
        return replace(found, mean=at_centre.mean)

    def replicates(self, draws: int, seed: int) -> Array:
        """Replicated responses, each from one draw of the parameters, with shape
        (draws, responses).
        """
        return self.replicate(self.complete.sample(draws), seed)

    def replicate(self, points: Array, seed: int) -> Array:
        """New responses at points of `PostFit.complete`.

        Subjects and groups alike get new effects on the response.
        """
        require_count("seed", seed, 0)
        self.warn_if_undetermined("the replicates leave out that uncertainty")
        data = self.as_fitted(without_differential_readings(self.data))
        if data.effects.random.groups or self.is_calibrated or data.formulas.errors.differential:
            levels = LevelDraws.given_readings(data, self.complete.names, on_response=True)
            values = FittedValues([*self.complete.names, *levels.names])
            points = np.hstack([points, levels.sample(points, seed, in_pairs=False)])
            integrator = integrator_of(graph_at(data, values), values, points[0])
        else:
            integrator = self.integrator
        return integrator.replicate(points, np.random.default_rng(seed))

    def replicate_known(self, points: Array, seed: int) -> Array:
        """New responses of the fitted subjects in their own groups, at points of
        `PostFit.complete`.
        """
        require_count("seed", seed, 0)
        self.warn_if_undetermined("the replicates leave out that uncertainty")
        effects = (each.sample(points, seed, in_pairs=False) for each in self._levels)
        integrator = self.integrator
        if self.is_calibrated:
            graph = graph_at(self.as_fitted(self.data), self.values)
            integrator = integrator_of(graph, self.values, self.centre)
        found, n_poor = integrator.replicate_known(
            np.hstack([points, *effects]), np.random.default_rng(seed)
        )
        _warn_if_rough(n_poor, "replicates")
        return found

    def replicate_as_scored(self, draws: int, seed: int) -> Array:
        """Responses of new subjects in the fitted ones' groups, with shape (draws, responses).

        They are at the very parameters and groups' effects of `logliks`, which can so weigh them.
        """
        points = np.hstack([self.complete.sample(draws), self._sampled_levels(draws)[1]])
        return self.integrator.replicate(points, np.random.default_rng(seed))

    def warn_if_undetermined(self, consequence: str) -> None:
        if self._undetermined:
            emit(
                IdentificationWarning(
                    f"The fit has no standard error for {listing(self._undetermined)}, so "
                    f"{consequence}. Hold the value with fixed=, or fit by NUTS."
                )
            )

    def warn_if_calibrated(self) -> None:
        """Warn that a calibrated fit's predictions from true values may be off.

        This is for answers that depend on the intercept's or the variances' size.
        """
        if self.is_calibrated:
            emit(
                SpecificationWarning(
                    "Regression calibration's intercept and variances include what the readings "
                    "leave unknown, so its predictions from true values are too wide, and may be "
                    "off. Fit by NUTS or MCEM for those."
                )
            )

    def table(self, estimate: Array, draws: Array, level: float) -> Array:
        """The estimate, with the spread and interval of its draws, with shape (quantities, 4).

        ``draws`` has shape (draws, quantities).
        """
        spread = draws_table(draws, pd.RangeIndex(len(estimate)), level).to_numpy()[:, 1:]
        return np.column_stack([estimate, spread + (np.nan if self._undetermined else 0)])

    @property
    def _undetermined(self) -> list[str]:
        """A correlation is undetermined when a variance vanishes, and then it has no effect."""
        names = np.array(self.complete.names)[self.complete.undetermined].tolist()
        stems = {name: name.partition("[")[0] for name in names}
        return [
            name for name, x in stems.items() if not (x.endswith("_corr") or x.startswith("corr_"))
        ]


def _warn_if_rough(n_poor: int, what: str) -> None:
    if n_poor:
        emit(
            ConvergenceWarning(
                f"The latent values of {counted(n_poor, 'subject')} are far from normal, so "
                f"their {what} are rough. NUTS with keep_latent=True draws them."
            )
        )
