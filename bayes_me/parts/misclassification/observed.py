"""A categorical column's records as observed variables of a PyMC model."""

from __future__ import annotations

import numpy as np

from bayes_me.backend.runtime import pm, pt
from bayes_me.data.columns.categories import MISSING
from bayes_me.parts.misclassification.rates import Misclassification
from bayes_me.parts.on_demand import variables
from bayes_me.parts.parameters.declarations import unused_name
from bayes_me.types import Array, Tensor

#: PyMC starts each true category at its likeliest, whatever was recorded. A record that is then
#: impossible gets this chance, so that a chain can start, and leaves at its first step.
_IMPOSSIBLE = 1e-300


def categorical(
    name: str,
    chances: Tensor,
    order: variables.DataOrder,
    dim: str,
    observed: Array | None = None,
) -> Tensor:
    """Add a category for each of some rows to the current model, in the data's order.

    The (rows, categories) ``chances``, any ``observed`` codes and the result are on the sorted
    rows.
    """
    found = pm.Categorical(
        name,
        p=order.shown(chances),
        observed=None if observed is None else order.shown(observed),
        shape=len(order.positions),
        dims=order.dim(dim),
    )
    return order.sorted(found)


def rows_of(matrices: Tensor, truth: Tensor, n_rows: int) -> Tensor:
    """Each row's chances of its readings, from the (rows, levels, levels) matrices."""
    return matrices[np.arange(n_rows), truth] + _IMPOSSIBLE


def exactly(truth: Tensor, n_levels: int) -> Tensor:
    """The chances of a record that is never wrong, with shape (rows, levels)."""
    return pt.as_tensor(np.eye(n_levels) + _IMPOSSIBLE)[truth]


def observe_column(
    errors: Misclassification, truth: Tensor, order: variables.DataOrder, dim: str
) -> None:
    """Add a covariate's readings and any validated categories, given each sorted row's ``truth``.

    ``dim`` is the dimension of all rows.
    """
    readings = errors.readings
    stem = variables.plain_name(readings.name)

    def observe(kind: str, rows: Array, chances: Tensor, codes: Array) -> None:
        name = unused_name(f"{stem}_{kind}")
        own = dim if len(rows) == len(codes) else f"{name}_row"
        categorical(name, chances, order.of(rows), own, codes[rows])

    if len(rows := np.flatnonzero(readings.reading != MISSING)):
        chances = rows_of(errors.matrix(rows), truth[rows], len(rows))
        observe("reading", rows, chances, readings.reading)
    if len(rows := np.flatnonzero(readings.truth != MISSING)):
        observe("validated", rows, exactly(truth[rows], readings.n_levels), readings.truth)
