"""Declare a correlation matrix under the prior of Lewandowski, Kurowicka and Joe (2009)."""

from collections.abc import Mapping

import numpy as np

from bayes_me.backend.runtime import pm, pt
from bayes_me.parts.on_demand import linear
from bayes_me.parts.parameters.declarations import Declarations
from bayes_me.types import Tensor

Pair = tuple[int, int]


def declare_correlations(
    declare: Declarations, stem: str, size: int, names: Mapping[Pair, str], *, eta: float
) -> Tensor:
    """Declare the correlations that have these ``names``, and return their Cholesky factor.

    Those with the first variable may be fixed or have the user's prior. The others are LKJ(eta).
    """
    stated = {pair: declare.stated(x, [0.0]) for pair, x in names.items() if declare.is_stated(x)}
    root, shares = correlation_root(declare, stem, size, stated, eta=eta)
    if shares is None:
        return root
    free = [pair for pair in all_pairs(size) if pair not in stated]

    def inverse(given: Tensor) -> tuple[list[Tensor], Tensor]:
        entries = {pair: given[place] for place, pair in enumerate(free)} | stated
        found, log_slope = partial_shares(linear.with_correlations(entries, size), size, free)
        return [found], log_slope

    values = pt.stack([pt.sum(root[i] * root[j]) for i, j in free])
    declare.note([names[pair] for pair in free], values, [shares], inverse=inverse, title="LKJ")
    return root


def correlation_root(
    declare: Declarations, stem: str, size: int, stated: Mapping[Pair, Tensor], *, eta: float
) -> tuple[Tensor, Tensor | None]:
    """The Cholesky factor of an LKJ(eta) correlation matrix, from its partial correlations.

    ``stated`` has any correlations with the first variable that are settled, by (0, other). The
    second result is the variable that has the prior, if there is one: see `partial_shares`.
    """
    if size == 1:
        return pt.ones((1, 1)), None
    free, shares = [pair for pair in all_pairs(size) if pair not in stated], None
    columns, rows = np.transpose([*free, *stated])
    if not free:
        partial = rest = pt.zeros(0)
    elif declare.for_maximum:
        angle = pm.Flat(f"{stem}_angle", shape=len(free))
        partial, rest = pt.sin(angle), pt.cos(angle)
    else:
        shape = eta + (size - 2 - columns[: len(free)]) / 2
        shares = pm.Beta(f"{stem}_partial", shape, shape)
        partial, rest = 2 * shares - 1, 2 * pt.sqrt(shares * (1 - shares))
    if stated:
        settled = pt.stack(list(stated.values()))
        partial = pt.concatenate([partial, settled])
        rest = pt.concatenate([rest, pt.sqrt(1 - pt.sqr(settled))])
    entries = pt.eye(size)[rows, columns].set(partial)
    rests = pt.ones((size, size))[rows, columns].set(rest)
    left = [pt.ones(size)]
    for column in range(size - 1):
        left.append(left[-1] * rests[:, column])
    return entries * pt.stack(left, axis=1), shares


def all_pairs(size: int) -> list[Pair]:
    """Each pair of places, the earlier first, in the order of the sampler's variables."""
    return [(i, j) for j in range(size) for i in range(j)]


def partial_shares(correlation: Tensor, size: int, pairs: list[Pair]) -> tuple[Tensor, Tensor]:
    """The partial correlations of some pairs, each given the variables before its first, moved to
    between 0 and 1. The second result is the log-determinant of their slope in those pairs'
    correlations."""
    (earlier, later), root = np.transpose(pairs), linear.lower_root(correlation, size)
    explained = pt.dot(pt.sqr(root), np.triu(np.ones((size, size)), 1))
    left = pt.sqrt(1 - explained[later, earlier])
    # A correlation depends on no later partial one, so the Jacobian is triangular.
    log_slope = -pt.log(2 * left * root[earlier, earlier]).sum()
    return (1 + root[later, earlier] / left) / 2, log_slope
