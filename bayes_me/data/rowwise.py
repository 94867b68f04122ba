"""A model as NUTS and MCEM fit it by default: each row mixed over its own true categories.

A hidden Markov chain is free to follow the responses, and on real data it takes up their serial
correlation. Here a row's true categories are independent of the other rows', given the readings::

    P(state_j | the other visits' readings) = multinomial logit(z_j, their shares, the neighbours')

The product of these over a subject's rows is Besag's pseudo-likelihood. Unlike a Markov chain,
it follows both a subject's lasting level and short spells.

A pseudo-likelihood may condition only on what was seen: summed over a hidden category that the
rows share, it is not consistent. So a covariate that changes and one that is constant within a
subject depend on each other's readings, and not on each other's truth.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from bayes_me.data.categorical import Readings, filled_codes, state_table
from bayes_me.data.categories import MISSING
from bayes_me.data.controls import Controls, weighted_projection
from bayes_me.data.design import Design, least_squares
from bayes_me.data.outcome import Outcome
from bayes_me.data.panel import Panel
from bayes_me.data.prepared import Prepared
from bayes_me.data.transitions import TransitionDesign
from bayes_me.parameters import Block
from bayes_me.types import Array

_MOST_CORRELATED = 0.95


def as_sampled(data: Prepared) -> Prepared:
    """The data themselves, unless the model is fitted row by row."""
    if not data.is_rowwise:
        return data
    chain, exposure = data.transitions, []
    assert chain is not None
    is_unequal = data.panel.has_unequal_follow_up and not data.specification.former_rules
    pairs = zip(data.categorical, chain.exposure, strict=True)
    marks = {x.name: _centred_marks(x, design, is_unequal) for x, design in pairs}
    for design, readings in zip(chain.exposure, data.categorical, strict=True):
        if not readings.per_subject:
            design = _with_other_visits(design, data.panel, readings, marks[readings.name])
        for other in (x for x in data.categorical if x.per_subject != readings.per_subject):
            design = _with_other_level(design, data.panel, other, marks[other.name])
        exposure.append(design)
    transitions = TransitionDesign(
        data.panel, data.categorical, exposure, chain.continuous, chain.on_truth, is_markov=False
    )
    return replace(data, transitions=transitions, controls=_controls(data))


class _Marks(NamedTuple):
    """(rows, levels - 1) Whether a row shows each category but the first, and (rows, 1) whether it
    shows any. The first is centred, so that a missing reading says nothing."""

    centred: pd.DataFrame
    is_read: Array


def _centred_marks(readings: Readings, design: Design, is_unequal: bool) -> _Marks:
    """If follow-up ``is_unequal``, the centre is what the ``design`` predicts for the row. With one
    centre, the share of a category that grows more common would tell how long a subject stayed.
    """
    # Which rows are validated may depend on their responses, so a reading comes before a truth.
    codes = np.where(readings.reading != MISSING, readings.reading, readings.truth)
    is_read, marks = codes != MISSING, np.eye(readings.n_levels)[codes, 1:]
    centre = marks[is_read].mean(axis=0)
    if not readings.per_subject and is_unequal:
        slopes = [least_squares(design.values[is_read], x) for x in marks[is_read].T]
        centre = design.values @ np.transpose(slopes)
    return _Marks(pd.DataFrame((marks - centre) * is_read[:, None]), is_read[:, None])


def _with_other_visits(design: Design, panel: Panel, readings: Readings, marks: _Marks) -> Design:
    """For each category but the first: its share among the subject's other readings, and its count
    at the two neighbouring visits."""
    centred, is_read = marks
    by_subject = centred.groupby(panel.subject)
    # One more reading, of the overall shares, draws the share of a few visits towards those.
    count = np.bincount(panel.subject, is_read[:, 0])[panel.subject, None] - is_read + 1
    shares = (by_subject.transform("sum") - centred) / count
    neighbours = by_subject.shift(1, fill_value=0) + by_subject.shift(-1, fill_value=0)
    names = [f"{x} {level}" for x in ("share of", "beside") for level in readings.levels[1:]]
    values = np.hstack([design.values, shares, neighbours])
    return replace(design, values=values, names=(*design.names, *names))


def _with_other_level(design: Design, panel: Panel, other: Readings, marks: _Marks) -> Design:
    """With the shares of another covariate's categories among all of the subject's readings."""
    centred, is_read = marks
    count = np.bincount(panel.subject, is_read[:, 0])[panel.subject, None] + 1
    shares = centred.groupby(panel.subject).transform("sum") / count
    names = [f"share of {other.name}={level}" for level in other.levels[1:]]
    return replace(design, values=np.hstack([design.values, shares]), names=(*design.names, *names))


def _controls(data: Prepared) -> Controls:
    """One for each term that depends on a covariate which changes between visits."""
    designs, table = data.regression.at(data.recorded_variables), state_table(data.categorical)
    is_constant = [readings.per_subject for readings in data.categorical]
    n_constant = len(np.unique(table[:, is_constant], axis=0)) if any(is_constant) else 1
    by_constants = designs.reshape(len(designs), n_constant, -1, designs.shape[2])
    varies = np.ptp(by_constants, axis=2).any(axis=(0, 1))

    evidence, surrogates = zip(*(_own_record(data.panel, c) for c in data.categorical), strict=True)
    unbiased = np.einsum("rs,rst->rt", _by_state(surrogates, table), designs)
    instruments = np.column_stack([np.ones(len(designs)), data.scaling.apply(unbiased)])
    is_correlated = data.association is not None or data.has_normal_effects
    correlation = _correlation(data.outcome) if is_correlated else 0.0
    return Controls(
        block=Block("control", tuple(np.array(data.terms)[varies].tolist())),
        design=designs[:, :, varies],
        evidence=_by_state(evidence, table),
        instruments=instruments,
        projection=weighted_projection(
            instruments, data.panel.subject, data.outcome.used, correlation
        ),
        scale=data.scaling.scale[varies],
    )


def _own_record(panel: Panel, readings: Readings) -> tuple[Array, Array]:
    """(rows, levels) The chance of a row's record by true category, and its unbiased surrogate.

    Rough rates will do, as any function of the readings is a valid control. A covariate that is
    constant within a subject needs none, and is taken as read.
    """
    unit, rates = np.eye(readings.n_levels), readings.rates
    if readings.per_subject:
        return (unit[filled_codes(panel, readings)],) * 2
    is_known, is_read = ((x != MISSING)[:, None] for x in (readings.truth, readings.reading))
    surrogates = np.where(is_known, unit[readings.truth], np.linalg.pinv(rates)[readings.reading])
    overall = surrogates[(is_known | is_read)[:, 0]].mean(axis=0)
    evidence = np.where(is_read, rates.T[readings.reading] + 1e-12, 1)
    return (
        np.where(is_known, unit[readings.truth], evidence),
        np.where(is_known | is_read, surrogates, overall),
    )


def _by_state(by_covariate: Sequence[Array], table: Array) -> Array:
    """(rows, states) The product of each covariate's (rows, levels) values."""
    return np.prod([x[:, codes] for x, codes in zip(by_covariate, table.T, strict=True)], axis=0)


def _correlation(outcome: Outcome) -> float:
    """Of the ranks of two of a subject's responses."""
    ranks = pd.Series(outcome.values).rank().to_numpy() - (len(outcome.values) + 1) / 2
    totals, sizes = (np.bincount(outcome.subject, x)[outcome.subject] for x in (ranks, None))
    correlation = ranks @ (totals - ranks) / max(ranks**2 @ (sizes - 1), 1e-300)
    return float(np.clip(correlation, 0, _MOST_CORRELATED))
