"""Draws of each subject's latent values given its data, independently of every other subject's.

`conditional` gives all subjects the same noise, which suits answers about one subject at a time.
A replicated study needs their joint law.
"""

from math import ceil

import numpy as np
from scipy.special import softmax

from bayes_me.integration.complete import CompleteData
from bayes_me.integration.conditional import tuning_at
from bayes_me.integration.draws import stretched
from bayes_me.parts.parameters.values import FittedValues
from bayes_me.types import Array

_SWEEPS = 6
#: Proposals come in batches, of which a trial at the centre takes the most.
_BATCH, _MOST_BATCHES = 32, 16
#: Resampling leans towards the proposals, by about one over their effective number. So many are
#: sought for all but the hardest tenth of the subjects, and with too few a subject's draw is rough.
_WANTED, _TOO_FEW = 32, 4


class OwnNoise:
    """The noise of a `CompleteData` given the data, by importance resampling for each subject.

    With ``is_exact``, standard normals have that law already.

    Attributes
    ----------
    tuning
        The values of the `Tuning.inputs` that the noise is for.
    n_poor
        The number of subjects whose draws are rough.
    """

    def __init__(
        self, complete: CompleteData, values: FittedValues, centre: Array, *, is_exact: bool
    ) -> None:
        self._owner, self._is_exact = complete.owner, is_exact or not len(complete.owner)
        self.tuning, self.n_poor = tuning_at(complete, values, centre, _SWEEPS), 0
        if self._is_exact:
            return
        self._loglik = values.function([complete.loglik], complete.noise, *complete.tuning.inputs)
        rng = np.random.default_rng(0)
        trial = np.hstack([self._proposed(centre, rng)[1] for _ in range(_MOST_BATCHES)])
        per_batch = 1 / np.sum(softmax(trial, axis=1) ** 2, axis=1) / _MOST_BATCHES
        self._n_batches = min(ceil(_WANTED / np.quantile(per_batch, 0.1)), _MOST_BATCHES)
        self.n_poor = int(np.sum(per_batch * self._n_batches < _TOO_FEW))

    def draw(self, point: Array, rng: np.random.Generator) -> Array:
        """One draw at this point, with shape (coordinates, 1)."""
        owner = self._owner
        if self._is_exact:
            return rng.normal(size=(len(owner), 1))
        # With Gumbel noise on the log-weights, the highest is a draw in proportion to the weights.
        kept, highest = np.zeros(len(owner)), np.full(owner.max() + 1, -np.inf)
        for _ in range(self._n_batches):
            noise, log_weights = self._proposed(point, rng)
            keys = log_weights + rng.gumbel(size=log_weights.shape)
            best = noise[np.arange(len(owner)), keys.argmax(axis=1)[owner]]
            kept = np.where((keys.max(axis=1) > highest)[owner], best, kept)
            highest = np.maximum(highest, keys.max(axis=1))
        return kept[:, None]

    def _proposed(self, point: Array, rng: np.random.Generator) -> tuple[Array, Array]:
        """A batch of noise, and its log-weights with shape (subjects, batch)."""
        draws = stretched(rng.normal(size=(len(self._owner), _BATCH // 2)), self._owner)
        loglik = self._loglik(point, draws.noise, *self.tuning)[0]
        return draws.noise, np.nan_to_num(loglik, nan=-1e300, neginf=-1e300) - draws.log_density
