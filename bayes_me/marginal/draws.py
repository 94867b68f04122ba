"""Draws of noise that is roughly standard normal, for importance sampling by subject."""

from dataclasses import dataclass

import numpy as np
from scipy.sparse import csr_array
from scipy.special import ndtri
from scipy.stats import qmc

from bayes_me._types import Array

#: The draws come in this many independent batches, whose scatter gives the Monte Carlo error.
BATCHES = 4
_BITS = 30


@dataclass(frozen=True)
class Draws:
    """``noise`` is (coordinates, draws), and its ``log_density`` (subjects, draws)."""

    noise: Array
    log_density: Array

    def __len__(self) -> int:
        return self.noise.shape[1]


def no_draws() -> Draws:
    """For a likelihood that has a closed form."""
    return Draws(np.empty((0, 1)), np.zeros((1, 1)))


def standard_normals(owner: Array, n_draws: int, rng: np.random.Generator) -> Array:
    """(coordinates, n_draws) Evenly spread, in opposite pairs, and independent between subjects.

    They are Sobol points with a random digital shift for each coordinate. ``n_draws`` is a power
    of two.
    """
    order = np.argsort(owner, kind="stable")
    rank = np.empty_like(owner)
    rank[order] = np.arange(len(owner)) - np.searchsorted(owner[order], owner[order])
    sobol = qmc.Sobol(int(rank.max()) + 1, bits=_BITS, seed=rng).random(n_draws // 2)
    digits = (sobol.T * 2**_BITS).astype(np.int64)[rank]
    digits ^= rng.integers(2**_BITS, size=(len(owner), 1))
    half = ndtri((digits + 0.5) / 2**_BITS)
    return np.hstack([half, -half])


def proposals(owner: Array, n_draws: int, rng: np.random.Generator) -> Draws:
    """Normals with their tails stretched by a sinh, so that every weight has a finite variance.

    The stretch is less for a subject with more coordinates, where it would cost more.
    """
    normal = np.hstack([standard_normals(owner, n_draws // BATCHES, rng) for _ in range(BATCHES)])
    stretch = 0.45 * np.bincount(owner)[owner, None] ** -0.25
    noise = np.sinh(stretch * normal) / stretch
    log_density = -(normal**2 + np.log(2 * np.pi) + np.log1p((stretch * noise) ** 2)) / 2
    by_subject = csr_array((np.ones(len(owner)), (owner, np.arange(len(owner)))))
    return Draws(noise, by_subject @ log_density)
