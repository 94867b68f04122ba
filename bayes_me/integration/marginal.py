"""The marginal likelihood, its score and its observed information, from weighted draws."""

import os
from collections.abc import Iterable, Iterator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace
from functools import cached_property
from math import log2
from operator import is_not
from typing import Any

import numpy as np
import pytensor.tensor as pt

from bayes_me.backend.space import Space
from bayes_me.exceptions import SpecificationError
from bayes_me.integration.by_draws import ByDraws
from bayes_me.integration.complete import CompleteData
from bayes_me.integration.draws import BATCHES, Copies, Draws, no_draws, proposals, standard_normals
from bayes_me.types import Array, Tensor

#: Draws are evaluated in blocks of about this many numbers, to bound the memory.
_BLOCK, _NARROWEST = 250_000, 8
_TUNING_DRAWS = 32
#: NumPy gets through this many rows x draws x points in about the time that it takes to record and
#: compile a tape. A climb whose information has this many rows x points is sure to need more.
_WORTH_RECORDING, _LARGE = 8_000_000, 50_000


@dataclass(frozen=True)
class Weighed:
    """The E-step: each subject's ``loglik``, and the (subjects, draws) ``weights`` of its draws."""

    loglik: Array
    weights: Array


@dataclass(frozen=True)
class Slopes:
    """The derivatives of the log-likelihood at a point.

    Attributes
    ----------
    subject_scores
        (subjects, parameters)
    missing
        The information that would be gained if the noise were known.
    score_cov, score_bias
        The Monte Carlo error of ``score``.
    """

    score: Array
    information: Array
    subject_scores: Array
    score_cov: Array
    score_bias: Array
    missing: Array


class Marginal:
    """Evaluates a `CompleteData`, and keeps its ``tuning``.

    ``gradients`` are the graphs of the log-likelihood's, in the point and in the noise, with each
    subject and draw counted by its ``weights``. With ``copies``, each of them is a subject here.
    A subject's log-likelihood and its score come with its own weight, and with its copy's.
    """

    def __init__(
        self,
        complete: CompleteData,
        space: Space,
        rng: np.random.Generator,
        cores: int | None = None,
        copies: Copies | None = None,
    ) -> None:
        if not len(space.start):
            raise SpecificationError("Every parameter is fixed, so there is nothing to estimate.")
        self._copies, self._share = (
            copies,
            complete.weight * (1 if copies is None else copies.weight),
        )
        self.complete, self.space, self._rng = complete, space, rng
        self._cores = cores or min(os.cpu_count() or 1, 8)
        self.tuning, self.given = list(complete.tuning.values()), list(complete.given.values())
        loglik, weights = complete.loglik, complete.loglik.type()
        self.weights = weights
        self.gradients = space.gradients(pt.sum(loglik * weights), complete.noise)
        self._inputs = unweighted = [complete.noise, *complete.tuning, *complete.given]
        self._superseded = space.function([], [pt.as_tensor(complete.superseded)])
        self._score = ByDraws(space.program([weights, *unweighted], [loglik, self.gradients[0]]))
        # The groups' mode is dense algebra, which a tape would leave to NumPy, and repeat.
        self._can_record, self._work = complete.levels is None, 0
        self._weighed: tuple[Array, list[Any], Weighed] | None = None
        if complete.retuned:
            self._retune = space.function(unweighted, complete.retuned)
            self._tuning_noise = no_draws().noise
            if not self.is_exact:
                owner, place = self._coordinates()
                self._tuning_noise = standard_normals(owner, _TUNING_DRAWS, rng)[place]
        self._steps = np.full(len(space.start), 1e-5 if self.is_exact else 1e-7)

    @property
    def is_exact(self) -> bool:
        """Whether there is no Monte Carlo error."""
        return not len(self.complete.owner)

    @cached_property
    def _loglik(self) -> ByDraws:
        return ByDraws(self.space.program(self._inputs, [self.complete.loglik, pt.zeros(0)]))

    def is_superseded(self, points: Iterable[Array]) -> bool:
        return all(self._superseded(point)[0] for point in points)

    def successor(self) -> "Marginal":
        assert self.complete.successor is not None
        complete = replace(self.complete.successor(), given=self.complete.given)
        successor = Marginal(complete, self.space, self._rng, self._cores, self._copies)
        successor.tuning = self.tuning
        return successor

    def draws(self, n_draws: int) -> Draws:
        if self.is_exact:
            return no_draws()
        owner, place = self._coordinates()
        draws = proposals(owner, n_draws, self._rng)
        if self._copies is None:
            return draws
        return Draws(draws.noise[place], draws.log_density[self._copies.subject])

    def _coordinates(self) -> tuple[Array, Array | slice]:
        if self._copies is None:
            return self.complete.owner, slice(None)
        return self._copies.shared_coordinates(self.complete.owner)

    def retune(self, point: Array, sweeps: int) -> None:
        """Bring the draws closer to the law of the latent values given the data."""
        for _ in range(sweeps if self.tuning else 0):
            tuning = self._retune(point, self._tuning_noise, *self.tuning, *self.given)
            if all(np.isfinite(values).all() for values in tuning):
                self.tuning = tuning

    def log_ratios(self, point: Array, draws: Draws) -> Array:
        """(subjects, draws) The log importance ratios."""
        function, by_draw = self._score, [np.ones((1, 1)), draws.noise]
        if not (self.is_exact and self._score.is_recorded):  # then it outruns NumPy's value alone
            function, by_draw = self._loglik, [draws.noise]
        parts = self._over_blocks(function, point[None], by_draw, draws)
        return np.hstack([loglik[0] for _, loglik, _ in parts]) - draws.log_density

    def weigh(self, point: Array, draws: Draws) -> Weighed:
        """The last answer is kept, since a climb asks again where its trial step has landed."""
        question = [draws, *self.tuning, *self.given]
        is_known = self._weighed is not None and np.array_equal(point, self._weighed[0])
        if self._weighed is None or not is_known or any(map(is_not, question, self._weighed[1])):
            found = weighed(self.log_ratios(point, draws))
            self._weighed = (
                point.copy(),
                question,
                replace(found, loglik=self._share * found.loglik),
            )
        return self._weighed[2]

    def weigh_with(
        self, changes: Sequence[Mapping[Tensor, Array]], point: Array, draws: Draws
    ) -> list[Array]:
        """(subjects,) The log-likelihood, with each set of other values for some parts of its
        graph."""
        function = self.space.function([*self._inputs, *changes[0]], [self.complete.loglik])
        found = []
        for values in changes:
            inputs = *self.tuning, *self.given, *values.values()
            ratios = np.hstack(
                [function(point, draws.noise[:, b], *inputs)[0] for b in blocks(draws)]
            )
            found.append(self._share * weighed(ratios - draws.log_density).loglik)
        return found

    def evaluate(self, graphs: Sequence[Tensor], point: Array, draws: Draws) -> list[Array]:
        """Any graphs of the parameters, the noise and the tuning."""
        function = self.space.function(self._inputs, graphs)
        return function(point, draws.noise, *self.tuning, *self.given)

    def statistics(self, point: Array) -> dict[str, float]:
        """The expected totals of the model's statistics."""
        if not (graphs := self.complete.statistics):
            return {}
        draws = self.draws(_TUNING_DRAWS)
        values = np.array(self.evaluate([*graphs.values()], point, draws))
        values = values * self.weigh(point, draws).weights * self._share[:, None]
        return dict(zip(graphs, values.sum(axis=(1, 2)).tolist(), strict=True))

    def score(self, point: Array, draws: Draws, of_copies: Array | None = None) -> Array:
        """``of_copies`` has other weights for the copies."""
        share = self._share if of_copies is None else self.complete.weight * of_copies
        weights = self.weigh(point, draws).weights * share[:, None]
        parts = self._over_blocks(self._score, point[None], [weights, draws.noise], draws)
        return np.sum([score[0] for _, _, score in parts], axis=0)

    def slopes(self, point: Array, draws: Draws, weights: Array) -> Slopes:
        """Fisher's identity for the score, and Louis's for the information.

        With S the complete-data score of a subject, and E the weighted mean over its draws::

            score = sum E S          information = sum -E dS/dpoint - sum (E S S' - E S E S')

        The score is by automatic differentiation. Differences of it give dS/dpoint, and the same
        passes give S draw by draw.
        """
        size, n_batches = len(point), min(BATCHES, len(draws))
        score, complete, squares = np.zeros(size), np.zeros((size, size)), np.zeros((size, size))
        by_batch = np.zeros((len(weights), n_batches, size))
        batch = np.eye(n_batches)[np.arange(len(draws)) * n_batches // len(draws)]
        share = self._share[:, None]
        for block, gradient, hessian, each in self._differences(point, draws, share * weights):
            score += gradient
            complete -= hessian
            weighted = each * weights[:, block]
            squares += (share * weighted).reshape(size, -1) @ each.reshape(size, -1).T
            by_batch += (weighted @ batch[block]).transpose(1, 2, 0)
        scores = by_batch.sum(axis=1)
        missing = squares - (share * scores).T @ scores
        information = (complete + complete.T) / 2 - missing
        # A step in proportion to the standard error balances truncation against rounding.
        self._steps = (1e-3 if self.is_exact else 1e-5) / np.sqrt(1 + np.abs(np.diag(complete)))

        of_batches = weights @ batch
        errors = share[:, :, None] * (by_batch - of_batches[:, :, None] * scores[:, None])
        inflation = n_batches / max(n_batches - 1, 1)
        bias = -inflation * of_batches.ravel() @ errors.reshape(-1, size)
        errors = (errors if self._copies is None else self._copies.by_subject(errors)).reshape(
            -1, size
        )
        return Slopes(
            score,
            information,
            share * scores,
            score_cov=inflation * errors.T @ errors,
            score_bias=bias,
            missing=missing,
        )

    def _differences(
        self, point: Array, draws: Draws, weights: Array
    ) -> Iterator[tuple[slice, Array, Array, Array]]:
        """For each block: the weighted score, its Jacobian, and (parameters, subjects, draws)
        scores."""
        moves, size = np.diag(self._steps), len(point)
        points = np.array([*(point + moves), *(point - moves if self.is_exact else []), point])
        before = slice(size, -1) if self.is_exact else -1
        steps = self._steps[:, None] * (1 + self.is_exact)
        by_draw = [weights, draws.noise]
        for block, loglik, score in self._over_blocks(self._score, points, by_draw, draws):
            each = (loglik[:size] - loglik[before]) / steps[:, :, None]
            yield block, score[-1], (score[:size] - score[before]) / steps, each

    def _over_blocks(
        self, function: ByDraws, points: Array, by_draw: Sequence[Array], draws: Draws
    ) -> Iterator[tuple[slice, Array, Array]]:
        """Each block of draws with the function's outputs. Several blocks go to several threads."""
        others = [*self.tuning, *self.given]
        if self._can_record and self._is_worth_recording(len(points), draws):
            function.record(points[0], by_draw, others)
        # NumPy is slow on narrow blocks. A tape is not, and more of them keep more threads busy.
        slices = list(blocks(draws, _BLOCK // 4 if function.is_recorded else _BLOCK))

        def evaluate(block: slice) -> tuple[slice, Array, Array]:
            return block, *function(points, [x[:, block] for x in by_draw], others)

        if len(slices) == 1 or self._cores == 1:
            yield from map(evaluate, slices)
            return
        with ThreadPoolExecutor(self._cores) as pool:
            yield from pool.map(evaluate, slices)

    def _is_worth_recording(self, n_points: int, draws: Draws) -> bool:
        """Counts the work that is asked for. The answer depends on sizes alone, not on a clock, so
        that a seed repeats to the last digit."""
        if self.is_exact:
            return n_points > 1
        n_rows = max([len(draws.noise) // 2, *map(len, self.tuning)])
        self._work += n_rows * len(draws) * n_points
        if n_rows * n_points > _LARGE:
            self._work += _WORTH_RECORDING
        return self._work > _WORTH_RECORDING


def weighed(log_ratios: Array) -> Weighed:
    highest = log_ratios.max(axis=1, keepdims=True)
    highest[~np.isfinite(highest)] = 0
    with np.errstate(all="ignore"):
        ratios = np.exp(log_ratios - highest)
        total = ratios.sum(axis=1, keepdims=True)
        return Weighed((highest + np.log(total / ratios.shape[1]))[:, 0], ratios / total)


def blocks(draws: Draws, size: int = _BLOCK) -> Iterator[slice]:
    """Their widths are powers of two, as the number of draws is."""
    width = 2 ** int(log2(max(_NARROWEST, size // max(len(draws.noise), 1))))
    return (slice(first, first + width) for first in range(0, len(draws), width))
