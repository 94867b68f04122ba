"""The true categories of misclassified covariates as ``pm.Categorical`` variables.

A subject's categories are a Markov chain over its visits, and a variable cannot depend on itself.
So there is one for each covariate and visit, and one in all for a covariate that never changes.
"""

from collections.abc import Sequence

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from bayes_me.data.panel.rows import visit_numbers
from bayes_me.layers.variables import DataOrder, plain_name
from bayes_me.parts.covariates.misclassified.law import HiddenCategories
from bayes_me.parts.covariates.misclassified.states import state_table
from bayes_me.parts.misclassification.observed import categorical, observe_column
from bayes_me.parts.parameters.declarations import unused_name
from bayes_me.types import Tensor


def latent_states(
    categories: HiddenCategories, truth: Tensor, order: DataOrder, rows: str
) -> tuple[list[Tensor], Tensor]:
    """Add the true categories to the current model, and return each covariate's codes and the
    states, on the sorted rows.

    ``truth`` is as in `HiddenCategories`, and ``rows`` is the dimension of all rows.
    """
    columns = [each.readings for each in categories.errors]
    table, visit = state_table(tuple(columns)), visit_numbers(order.subject)
    moves = categories.without_records().moves(truth)[..., 0]
    stems = [f"true_{plain_name(readings.name)}" for readings in columns]
    states = pt.zeros(len(visit), dtype="int64")
    before, earlier = pt.zeros(np.sum(visit == 0), dtype="int64"), np.flatnonzero(visit == 0)
    for number in range(visit.max() + 1):
        at = np.flatnonzero(visit == number)
        before = before[np.searchsorted(earlier, at - bool(number))]
        # Each covariate is drawn given those before it, and a constant one only at first.
        chances, state = moves[at, before], 0
        for readings, codes, stem in zip(columns, table.T, stems, strict=True):
            if readings.per_subject and number:
                code = pt.as_tensor(codes)[before]
            else:
                shares = pt.dot(chances, np.eye(readings.n_levels)[codes])
                name = unused_name(f"{stem}_visit_{number + 1}")
                shares /= shares.sum(axis=1, keepdims=True)
                code = categorical(name, shares, order.of(at), f"{rows}_of_visit_{number + 1}")
            chances, state = chances * pt.eq(code[:, None], codes), state * readings.n_levels + code
        states, before, earlier = states[at].set(state), state, at

    found, state = [], 0
    for readings, codes, stem in zip(columns, table.T, stems, strict=True):
        shown = order.shown(pt.as_tensor(codes)[states])
        found.append(order.sorted(pm.Deterministic(unused_name(stem), shown, dims=rows)))
        state = state * readings.n_levels + found[-1]
    return found, pt.as_tensor(state)


def observe_readings(
    categories: HiddenCategories, codes: Sequence[Tensor], order: DataOrder, rows: str
) -> None:
    """Add each covariate's readings and validated categories, given its true ``codes``."""
    for errors, truth in zip(categories.errors, codes, strict=True):
        observe_column(errors, truth, order, rows)
