"""The law of the responses with the true categories summed out, given all else that is latent."""

from dataclasses import dataclass

import numpy as np
import pytensor.tensor as pt
from pytensor.gradient import disconnected_grad

from bayes_me.data.panel.rows import subject_bounds
from bayes_me.layers.chain import chain_loglik, chain_paths
from bayes_me.layers.linear import sum_by
from bayes_me.parts.responses.law import ResponseLaw
from bayes_me.types import Array, Tensor


@dataclass(frozen=True)
class Mixture:
    """The responses' law, with the true categories summed out.

    It takes a (rows, draws) predictor as a `ResponseLaw` does, and adds a shift for each state.

    Attributes
    ----------
    shifts
        What each state adds to the predictor, with shape (rows, states, 1 or draws).
    moves
        The transition probabilities times the chance of each row's records, as `chain` takes them.
    """

    response: ResponseLaw
    shifts: Tensor
    moves: Tensor
    n_states: int

    def logp(self, predictor: Tensor) -> Tensor:
        """The log-density of the responses and the covariates' records, with shape
        (subjects, draws).
        """
        return self._summed(self.emission(predictor), predictor)

    def chances(self, predictor: Tensor) -> Tensor:
        """The chance of each state, given the responses and the covariates' records, with shape
        (rows, states, draws).
        """
        emission = self.emission(predictor)
        return pt.grad(self._summed(emission, predictor).sum(), emission).sum(axis=1)

    def states(self, predictor: Tensor, uniform: Tensor) -> Tensor:
        """A path of states, given the responses and the covariates' records, with shape
        (rows, draws).

        It is drawn from uniforms with shape (rows, 1 or draws).
        """
        paths = chain_paths(self.emission(predictor), self.moves, uniform, *self._rows)
        return disconnected_grad(pt.specify_shape(paths, predictor.type.shape))

    def at(self, predictor: Tensor, states: Tensor) -> Tensor:
        """The response's own predictor in these states, with shape (rows, draws)."""
        return predictor + in_states(self.shifts, states, self.n_states)

    def statistics(self, predictor: Tensor) -> dict[str, Tensor]:
        """The response's. They are totals over many rows, so one path of states will do."""
        uniform = np.random.default_rng(0).random((len(self.response.observed.used), 1))
        return self.response.statistics(self.at(predictor, self.states(predictor, uniform)))

    @property
    def _rows(self) -> tuple[Array, Array]:
        outcome = self.response.observed
        return subject_bounds(outcome.panel.subject), outcome.used.astype(np.int64)

    def _summed(self, emission: Tensor, predictor: Tensor) -> Tensor:
        loglik = chain_loglik(emission, self.moves, *self._rows)
        return pt.specify_shape(loglik, (None, predictor.type.shape[1]))

    def emission(self, predictor: Tensor) -> Tensor:
        """Each response's log-probability in each state, as `chain` takes it."""
        outcome, size = self.response.observed, self.n_states
        by_state = outcome.on_used_rows(predictor[:, None] + self.shifts)[:, None]
        n_used, n_draws = len(outcome.values), by_state.type.shape[3] or by_state.shape[3]
        predictors = [by_state]
        if self.response.is_linked:  # each state of a row, after each of the row before
            pairs = np.zeros((size, size, 1))
            predictors = [by_state + pairs, by_state.swapaxes(1, 2) + pairs]
        n_remembered = size if self.response.is_linked else 1
        width = n_remembered * size * n_draws
        logp = self.response.row_logp(*(x.reshape((n_used, width)) for x in predictors))
        if not outcome.used.all():
            logp = sum_by(logp, outcome.rows, len(outcome.used))
        return logp.reshape((len(outcome.used), n_remembered, size, n_draws))


class Unanswered:
    """The true categories given the covariates' records alone. ``moves`` is as in `chain`.

    Attributes
    ----------
    loglik
        The log-likelihood of those records, with shape (subjects, draws).
    """

    def __init__(self, moves: Tensor, subject: Array) -> None:
        self._moves, self._rows = moves, (subject_bounds(subject), np.zeros_like(subject))
        self._silence = pt.zeros_like(moves[:, :1])
        loglik = chain_loglik(self._silence, moves, *self._rows)
        self.loglik = pt.specify_shape(loglik, (None, moves.type.shape[3]))

    def chances(self) -> Tensor:
        """The chance of each state, given the covariates' records, with shape
        (rows, states, draws).
        """
        return pt.grad(self.loglik.sum(), self._silence)[:, 0]

    def states(self, uniform: Tensor) -> Tensor:
        """A path of states, with shape (rows, draws), drawn from as many uniforms."""
        silence = self._silence + pt.zeros_like(uniform)[:, None, None]
        return chain_paths(silence, self._moves, uniform, *self._rows)


def in_states(by_state: Tensor, states: Tensor, n_states: int) -> Tensor:
    """The value that each row has in its given state, with shape (rows, draws).

    ``by_state`` has shape (rows, states, 1 or draws), and ``states`` (rows, draws).
    """
    return pt.sum(by_state * pt.eq(states[:, None], np.arange(n_states)[:, None]), axis=1)
