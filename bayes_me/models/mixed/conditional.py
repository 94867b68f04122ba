"""Integrate over a subject's latent values, given its data and a fit's parameters."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pytensor.tensor as pt

from bayes_me._types import Array, Tensor
from bayes_me.marginal.draws import Draws, common_normals, no_draws, proposals, stretched
from bayes_me.marginal.likelihood import weighed
from bayes_me.models.mixed.complete import complete_data
from bayes_me.models.mixed.stack import Stack
from bayes_me.models.values import Values

#: For each point, this many latent values are proposed, and this many kept.
PROPOSED, KEPT = 32, 4
_SWEEPS = 6
#: So many sets of proposals serve where one point needs a precise answer.
_PRECISE = 32


@dataclass(frozen=True)
class Sampled:
    """Of some quantities: their ``mean``, and (points x KEPT, quantities) ``draws``."""

    mean: Array
    draws: Array


class Conditional:
    """Importance sampling, with proposals that are tuned at the point ``centre``.

    Attributes
    ----------
    latent
        With ``with_latent``, the graphs of the latent values by name, (..., draws).
    efficiency
        (subjects,) The effective share of the proposals, in the last use.
    """

    def __init__(
        self, stack: Stack, values: Values, centre: Array, *, with_latent: bool, has_walls: bool
    ) -> None:
        complete = complete_data(stack, closed_form=True, with_latent=with_latent)
        if has_walls and complete.successor is not None:
            complete = complete.successor()
        self._complete, self._values, self._centre = complete, values, centre
        self._inputs, self._tuning = [complete.noise, *complete.tuning], [*complete.tuning.values()]
        self._is_normal = stack.response.variance is not None and stack.data.polynomial.is_linear
        self.latent: Mapping[str, Tensor] = complete.latent
        self.efficiency = np.ones(stack.data.panel.n_subjects)
        if complete.retuned:
            retune = values.function(complete.retuned, *self._inputs)
            noise = next(common_normals(complete.owner, 1, 2 * PROPOSED, 0))
            for _ in range(_SWEEPS):
                tuned = retune(centre, noise, *self._tuning)
                pairs = zip(tuned, self._tuning, strict=True)
                self._tuning = [np.where(np.isfinite(new), new, old) for new, old in pairs]

    def sample(self, graph: Tensor, subject: Array, points: Array, seed: int) -> Sampled:
        """Of (quantities, draws) that belong to these subjects. No other subject affects them."""
        owner = self._complete.owner
        function = self._values.function([self._complete.loglik, graph], *self._inputs)
        total, kept, shares = np.zeros(len(subject)), [], []
        offsets = np.random.default_rng([seed, 1]).random(len(points))
        # Behind normal responses the proposals are the law itself, and need no weights.
        sets = common_normals(owner, len(points), KEPT if self._is_normal else PROPOSED, seed)
        for point, normal, offset in zip(points, sets, offsets, strict=True):
            if self._is_normal:
                values = function(point, normal, *self._tuning)[1]
                total += values.mean(axis=1)
                kept.append(values)
                continue
            draws = stretched(normal, owner)
            loglik, values = function(point, draws.noise, *self._tuning)
            weights = weighed(np.nan_to_num(loglik, nan=-1e300) - draws.log_density).weights
            shares.append(1 / (PROPOSED * np.sum(weights**2, axis=1)))
            total += np.sum(weights[subject] * values, axis=1)
            marks = (np.arange(KEPT) + offset) / KEPT
            chosen = np.sum(weights.cumsum(axis=1)[:, None, :-1] < marks[:, None], axis=2)
            kept.append(np.take_along_axis(values, chosen[subject], axis=1))
        if shares:
            self.efficiency = np.mean(shares, axis=0)
        return Sampled(total / len(points), np.hstack(kept).T)

    def logliks(self, points: Sequence[Array] | Array, readings: Tensor) -> tuple[Array, Array]:
        """(points, subjects) The marginal log-likelihood, and the values of a graph like it.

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


def has_walls(stack: Stack, values: Values, centre: Array) -> bool:
    """Whether the effects are so large that binary responses truncate them."""
    if stack.response.signs is None or stack.chain is None:
        return False
    superseded = complete_data(stack, closed_form=True, with_latent=False).superseded
    return bool(values.function([superseded])(centre)[0])
