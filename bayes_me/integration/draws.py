"""Draws of noise that is roughly standard normal, for importance sampling by subject."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy.sparse import csr_array
from scipy.special import ndtri
from scipy.stats import qmc

from bayes_me.types import Array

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


@dataclass(frozen=True)
class Copies:
    """A likelihood may be a weighted sum over copies of each subject. Weights may be negative.

    Copies of one subject get the same draws, so that their Monte Carlo errors cancel.

    Attributes
    ----------
    subject, weight
        (copies,)
    """

    subject: Array
    weight: Array

    def by_subject(self, values: Array) -> Array:
        """The sums of (copies, ...) values."""
        each = np.arange(len(self.subject))
        summing = csr_array((np.ones(len(each)), (self.subject, each)))
        return (summing @ values.reshape(len(each), -1)).reshape(-1, *values.shape[1:])

    def shared_coordinates(self, owner: Array) -> tuple[Array, Array]:
        """The subject of each distinct coordinate, and which of them each of ``owner``'s is."""
        rank = ranks(owner)
        distinct, place = np.unique(
            self.subject[owner] * (rank.max() + 1) + rank, return_inverse=True
        )
        return distinct // (rank.max() + 1), place


def ranks(owner: Array) -> Array:
    """The position of each coordinate among its subject's."""
    order = np.argsort(owner, kind="stable")
    rank = np.empty_like(owner)
    rank[order] = np.arange(len(owner)) - np.searchsorted(owner[order], owner[order])
    return rank


def standard_normals(owner: Array, n_draws: int, rng: np.random.Generator) -> Array:
    """(coordinates, n_draws) Evenly spread, in opposite pairs, and independent between subjects.

    They are Sobol points with a random digital shift for each coordinate. ``n_draws`` is a power
    of two.
    """
    rank = ranks(owner)
    sobol = qmc.Sobol(int(rank.max()) + 1, bits=_BITS, seed=rng).random(n_draws // 2)
    half = _shifted_normals(sobol.T[rank], rng.integers(2**_BITS, size=(len(owner), 1)))
    return np.hstack([half, -half])


def proposals(owner: Array, n_draws: int, rng: np.random.Generator) -> Draws:
    normal = np.hstack([standard_normals(owner, n_draws // BATCHES, rng) for _ in range(BATCHES)])
    return stretched(normal, owner)


def stretched(normal: Array, owner: Array) -> Draws:
    """Normals with their tails stretched by a sinh, so that every weight has a finite variance.

    The stretch is less for a subject with more coordinates, where it would cost more.
    """
    stretch = 0.45 * np.bincount(owner)[owner, None] ** -0.25
    noise = np.sinh(stretch * normal) / stretch
    log_density = -(normal**2 + np.log(2 * np.pi) + np.log1p((stretch * noise) ** 2)) / 2
    by_subject = csr_array((np.ones(len(owner)), (owner, np.arange(len(owner)))))
    return Draws(noise, by_subject @ log_density)


def common_normals(owner: Array, n_sets: int, n_draws: int, seed: int) -> Iterator[Array]:
    """Sets of (coordinates, n_draws) that are the same for every subject, whoever else is there.

    They are opposite pairs of Sobol points, so each set is evenly spread, and so are all together.
    """
    rank, half = ranks(owner), n_draws // 2
    sobol = qmc.Sobol(size := int(rank.max(initial=0)) + 1, scramble=False, bits=_BITS)
    shift = np.random.default_rng(seed).integers(2**_BITS, size=(size, 1))
    for _ in range(n_sets):
        normal = _shifted_normals(sobol.random(half).T, shift)
        yield np.hstack([normal, -normal])[rank]


def _shifted_normals(points: Array, shift: Array) -> Array:
    return ndtri((((points * 2**_BITS).astype(np.int64) ^ shift) + 0.5) / 2**_BITS)
