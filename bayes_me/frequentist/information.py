"""From the information on the working scale to standard errors in the user's units."""

from collections.abc import Sequence

import numpy as np
import pytensor.tensor as pt

from bayes_me._types import Array
from bayes_me.backend.evaluate import NumpyFunction, merged
from bayes_me.backend.space import Space
from bayes_me.frequentist.estimate import at_limit, limit_warnings, undetermined_warnings
from bayes_me.marginal.ascent import FLAT
from bayes_me.marginal.draws import Draws
from bayes_me.marginal.likelihood import Marginal, blocks
from bayes_me.parameters import names_of
from bayes_me.target import Target, weak_warnings

_STEP = 1e-5


def pseudo_inverse(information: Array) -> tuple[Array, Array]:
    """The inverse within the directions that have curvature, and the others as columns.

    Whoever reports the inverse must say which parameters move along those others.
    """
    if not np.isfinite(information).all():
        return np.zeros_like(information), np.eye(len(information))
    curvature, directions = np.linalg.eigh(information)
    curved = directions[:, curvature > FLAT]
    return curved / curvature[curvature > FLAT] @ curved.T, directions[:, curvature <= FLAT]


class Report:
    """The reported parameters at a point, and on the ``path`` that led to it."""

    def __init__(self, target: Target, space: Space, point: Array, path: Sequence[Array]) -> None:
        assert target.complete is not None
        self._target, self.names, size = target, names_of(target.blocks), len(point)
        reported = pt.concatenate([target.model[b.variable].ravel() for b in target.blocks])
        moves = _STEP * np.eye(size)
        points = np.vstack([point + moves, point - moves, point, *path])
        values, readings, *watched = space.evaluate(
            [reported, pt.as_tensor(target.complete.readings), *(w.values for w in target.watches)],
            points,
        )
        self.values, self.path = values[2 * size], values[2 * size + 1 :]
        self.readings_loglik = float(readings[2 * size])
        self.jacobian, *self._watched = (
            (x[:size] - x[size : 2 * size]).T / (2 * _STEP) for x in (values, *watched)
        )
        self._moves = np.ptp(values, axis=0) > 0

    def covariance(self, working: Array, flat: Array) -> tuple[Array, list[Warning]]:
        """In the user's units, with NaN and a warning for what the data leave open."""
        cov = self.jacobian @ working @ self.jacobian.T
        se = np.sqrt(np.maximum(np.diag(cov), 0))
        # Even at the largest curvature that counts as flat, these would outweigh the rest.
        along_flat = np.linalg.norm(self.jacobian @ flat, axis=1) / np.sqrt(FLAT)
        on_limit = self._moves & at_limit(self._target.blocks, self.values, se)
        lost = (along_flat > se) & ~on_limit
        cov[lost | on_limit, :] = cov[:, lost | on_limit] = np.nan
        names = np.array(self.names)
        spreads = [
            np.sqrt(np.abs(np.sum(slope @ working * slope, axis=1)))
            * ~np.isin(watch.names, names[lost])
            for watch, slope in zip(self._target.watches, self._watched, strict=True)
        ]
        return cov, [
            *undetermined_warnings(names[lost].tolist()),
            *limit_warnings(names[on_limit].tolist()),
            *weak_warnings(self._target.watches, spreads, "Wald intervals are unreliable there."),
        ]


def held_covariance(marginal: Marginal, point: Array, draws: Draws, louis: Array) -> Array:
    """The GLMM paper's eq. (11): inv(sum E S S'), for scores S with the latent values held.

    It ignores the missing information, so it is too small. Parameters that have no such score,
    those of the error layer, keep Louis's covariance.
    """
    complete, space = marginal.complete, marginal.space
    assert complete.held is not None
    inputs = [value.type() for value in complete.latent]
    *latent, terms = space.of([*complete.latent, complete.held(*inputs)])
    draw = NumpyFunction.of_graph(merged([space.point, complete.noise, *complete.tuning], latent))
    held = NumpyFunction.of_graph(merged([space.point, *inputs], [terms]))
    weights = marginal.weigh(point, draws).weights
    squares = np.zeros_like(louis)
    for block in blocks(draws):
        values = draw(point, draws.noise[:, block], *marginal.tuning)
        changes = [
            held(point + move, *values)[0] - held(point - move, *values)[0]
            for move in _STEP * np.eye(len(point))
        ]
        scores = np.reshape(changes, (len(point), -1)) / (2 * _STEP)
        squares += scores * weights[:, block].ravel() @ scores.T
    scored = np.diag(squares) > 0
    cov = louis * np.outer(~scored, ~scored)
    cov[np.ix_(scored, scored)] = pseudo_inverse(squares[np.ix_(scored, scored)])[0]
    return cov
