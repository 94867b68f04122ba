"""Importance sampling of a subject's normal latent values, given its data."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pytensor.tensor as pt

from bayes_me.integration.complete import CompleteData
from bayes_me.integration.draws import (
    Draws,
    common_normals,
    no_draws,
    proposals,
    standard_normals,
    stretched,
)
from bayes_me.integration.marginal import weighed
from bayes_me.integration.plan import plan_of
from bayes_me.integration.subjects import complete_data
from bayes_me.layers.ordinal_likelihood import draw_category
from bayes_me.model.build import Graph
from bayes_me.parts.parameters.values import FittedValues
from bayes_me.types import Array, Tensor

#: The numbers of latent values that are proposed, and kept, for each point.
PROPOSED, KEPT = 32, 4
_SWEEPS, _TUNING_DRAWS = 6, 64
#: So many sets of proposals serve where one point needs a precise answer.
_PRECISE = 32
#: The effective number of proposals below which the draws lean towards the proposals.
_LEAST_EFFECTIVE = 4


@dataclass(frozen=True)
class Sampled:
    """The ``mean`` of some quantities, and their ``draws``, with shape (points x KEPT, quantities).

    ``n_poor`` counts the subjects whose draws are rough.
    """

    mean: Array
    draws: Array
    n_poor: int = 0

    @classmethod
    def of(cls, function: Callable[[Array], list[Array]], points: Array) -> "Sampled":
        """Quantities that follow from a point alone, with one draw for each."""
        draws = np.array([function(point)[0] for point in points])
        return cls(draws.mean(axis=0), draws)


def tuning_at(
    complete: CompleteData, values: FittedValues, centre: Array, sweeps: int
) -> list[Array]:
    """The values of `Tuning.inputs` that suit the point ``centre``. No seed enters."""
    tuning = [*complete.tuning.inputs.values()]
    if complete.tuning.better:
        retune = values.function(complete.tuning.better, complete.noise, *complete.tuning.inputs)
        noise = next(common_normals(complete.owner, 1, _TUNING_DRAWS, 0))
        for _ in range(sweeps):
            pairs = zip(retune(centre, noise, *tuning), tuning, strict=True)
            tuning = [np.where(np.isfinite(new), new, old) for new, old in pairs]
    return tuning


class Conditional:
    """Importance sampling, with proposals that are tuned at the point ``centre``.

    Attributes
    ----------
    latent
        With ``with_latent``, the graphs of the latent values by name, (..., draws).
    predictor, responses
        As in `LatentGraphs`.
    """

    def __init__(
        self,
        graph: Graph,
        values: FittedValues,
        centre: Array,
        with_latent: bool,
        by_thresholds: bool,
    ) -> None:
        plan = plan_of(graph, with_latent=with_latent)
        complete = complete_data(graph, plan)
        if by_thresholds and complete.tuning.successor is not None:
            complete = complete.tuning.successor()
        self._complete, self._values, self._centre = complete, values, centre
        self._inputs = [complete.noise, *complete.tuning.inputs]
        self._tuning = tuning_at(complete, values, centre, _SWEEPS)
        self._is_normal = plan.has_exact_proposals
        self.latent: Mapping[str, Tensor] = complete.latent.named
        self.predictor, self.responses = complete.latent.predictor, complete.latent.responses

    def sample(self, quantities: Tensor, subject: Array, points: Array, seed: int) -> Sampled:
        """Draw quantities that belong to these subjects, given the data.

        ``quantities`` has shape (quantities, draws). No other subject affects them.

        All subjects get the same random numbers, so the draws serve only for a summary of each
        quantity by itself. Those of `sample_jointly` may be combined.
        """
        owner = self._complete.owner
        function = self._values.function([self._complete.loglik, quantities], *self._inputs)
        if not len(owner):
            none = no_draws().noise
            return Sampled.of(lambda point: [function(point, none)[1][:, 0]], points)
        total, kept, effective = np.zeros(len(subject)), [], []
        offsets = np.random.default_rng([seed, 1]).random(len(points))
        # Behind normal responses the proposals are the law itself, and need no weights.
        sets = common_normals(owner, len(points), KEPT if self._is_normal else PROPOSED, seed)
        for point, normal, offset in zip(points, sets, offsets, strict=True):
            if self._is_normal:
                values = function(point, normal, *self._tuning)[1]
                total += values.mean(axis=1)
                kept.append(values)
                continue
            draws = stretched(normal[:, : PROPOSED // 2], owner)
            loglik, values = function(point, draws.noise, *self._tuning)
            weights = weighed(np.nan_to_num(loglik, nan=-1e300) - draws.log_density).weights
            effective.append(1 / np.sum(weights**2, axis=1))
            total += np.sum(weights[subject] * values, axis=1)
            marks = (np.arange(KEPT) + offset) / KEPT
            chosen = np.sum(weights.cumsum(axis=1)[:, None, :-1] < marks[:, None], axis=2)
            kept.append(np.take_along_axis(values, chosen[subject], axis=1))
        n_poor = int(np.sum(np.mean(effective, axis=0) < _LEAST_EFFECTIVE)) if effective else 0
        return Sampled(total / len(points), np.hstack(kept).T, n_poor)

    def sample_jointly(
        self, quantities: Tensor, subject: Array, points: Array, rng: np.random.Generator
    ) -> Sampled:
        """One draw of the quantities at each point, in which the subjects are independent.

        The arguments are as in `sample`. A subject's quantities all come from one proposal.
        """
        owner = self._complete.owner
        function = self._values.function([self._complete.loglik, quantities], *self._inputs)
        kept, effective = np.empty((len(points), len(subject))), []
        for place, point in enumerate(points):
            if self._is_normal or not len(owner):
                noise = rng.normal(size=(len(owner), 1))
                kept[place] = function(point, noise, *self._tuning)[1][:, 0]
                continue
            draws = stretched(standard_normals(owner, PROPOSED, rng)[:, : PROPOSED // 2], owner)
            loglik, values = function(point, draws.noise, *self._tuning)
            weights = weighed(np.nan_to_num(loglik, nan=-1e300) - draws.log_density).weights
            effective.append(1 / np.sum(weights**2, axis=1))
            kept[place] = values[np.arange(len(subject)), draw_category(rng, weights)[subject]]
        n_poor = int(np.sum(np.mean(effective, axis=0) < _LEAST_EFFECTIVE)) if effective else 0
        return Sampled(kept.mean(axis=0), kept, n_poor)

    def logliks(self, points: Sequence[Array] | Array, readings: Tensor) -> tuple[Array, Array]:
        """The marginal log-likelihood and the values of the graph ``readings``, each with shape
        (points, subjects).

        The same proposals serve every point, so their error changes little from one to the next.
        It is measured at the centre, and taken off.
        """
        owner, rng = self._complete.owner, np.random.default_rng(0)
        outputs = [self._complete.loglik, pt.as_tensor(readings)]
        function = self._values.function(outputs, *self._inputs)

        def at(point: Array, draws: Draws) -> tuple[Array, Array]:
            loglik, other = function(point, draws.noise, *self._tuning)
            return weighed(loglik - draws.log_density).loglik, other

        draws, error = no_draws(), np.zeros(1)
        if len(owner):
            draws = proposals(owner, 2 * PROPOSED, rng)
            precise = [at(self._centre, proposals(owner, 128, rng))[0] for _ in range(_PRECISE)]
            error = at(self._centre, draws)[0] - weighed(np.transpose(precise)).loglik
        joint, other = map(np.array, zip(*(at(point, draws) for point in points), strict=True))
        return joint - error, other
