"""The average change in the mean response as one covariate changes."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import pytensor.tensor as pt

from bayes_me.data.categorical import state_of, state_table
from bayes_me.data.design import build_design, find_patterns
from bayes_me.data.differential import without_differential_readings
from bayes_me.data.prepared import Prepared
from bayes_me.data.regression import Regression
from bayes_me.exceptions import SpecificationError
from bayes_me.integration.averaging import average_mean
from bayes_me.integration.given_readings import GivenReadings
from bayes_me.integration.level_draws import graph_at
from bayes_me.model.build import Graph
from bayes_me.model.values import FittedValues
from bayes_me.results.parameters import Derived, Request
from bayes_me.results.post_fit import PostFit
from bayes_me.specification.families import IDENTITY
from bayes_me.specification.formula import Terms
from bayes_me.specification.labels import plain_label
from bayes_me.types import Array, Tensor

#: A derivative is a difference over this share of the column's standard deviation.
STEP = 1e-4
_MOST_LEVELS = 12


@dataclass(frozen=True)
class Contrast:
    """The effect is (the mean at ``high`` - the mean at ``low``) / ``width``, row by row."""

    name: str
    low: pd.DataFrame
    high: pd.DataFrame
    width: Array | float = 1.0


def contrasts(terms: Terms, frame: pd.DataFrame, name: str) -> Iterator[Contrast]:
    """Each level against the first, or the change per unit of a number.

    A number that the formula cuts into steps has no slope, so it goes from quartile to quartile,
    or from end to end if no step lies between those.
    """
    column = frame[name]

    def at(value: Any) -> pd.DataFrame:
        return frame.assign(**{name: pd.Series(value, frame.index, column.dtype).array})

    levels = column.drop_duplicates().sort_values().tolist()
    is_number = column.dtype == float
    is_stepped = name in terms.stepped
    if not is_number or name in terms.categorical or (is_stepped and len(levels) <= _MOST_LEVELS):
        stem = f"C({name})" if name in terms.categorical else name
        for level in levels[1:]:
            yield Contrast(f"{stem}[T.{plain_label(level)}]", at(levels[0]), at(level))
    elif is_stepped:
        low, high = column.quantile([0.25, 0.75], interpolation="nearest")
        own = build_design(terms.free_of(set(terms.columns) - {name}), frame).values
        if np.array_equal(*(own[(column == end).argmax()] for end in (low, high))):
            low, high = levels[0], levels[-1]
        yield Contrast(f"{name}[{low:.4g}->{high:.4g}]", at(low), at(high))
    elif len(levels) == 2:
        yield Contrast(name, at(levels[0]), at(levels[1]), levels[1] - levels[0])
    elif len(levels) > 2:
        # A spline or a logarithm may have no value beyond the data.
        steps = STEP * column.std() * np.array([[-1], [1]])
        low, high = np.clip(column.to_numpy() + steps, levels[0], levels[-1])
        yield Contrast(name, at(low), at(high), high - low)


@dataclass(frozen=True)
class _Change:
    """The fitted responses' regression at two ends, ``width`` apart. Between them, their true
    continuous covariates move by twice ``shift``."""

    name: str
    width: Array | float
    ends: list[Regression]
    shift: Array | float = 0.0


def marginal_effects(fit: PostFit) -> Derived:
    """As a function of ``fit.parameters``. The law of the true covariates is held at its centre."""
    data, rows, values = fit.data, fit.data.outcome.rows, FittedValues(fit.parameters.names)
    graph = graph_at(data, values, with_covariates=False)
    law = GivenReadings.of(graph, rows, np.empty((len(rows), 0)))
    mean, cov, states = np.empty((len(rows), 0)), np.empty((len(rows), 0, 0)), law.states
    shifts = np.zeros((len(rows), data.regression.n_states, len(data.regression.polynomial.names)))
    if data.covariate_names:
        truth = GivenReadings.of(graph_at(without_differential_readings(data), fit.values), rows)
        parts = [
            truth.mean,
            truth.cov,
            truth.states,
            shifts if truth.shifts is None else truth.shifts,
        ]
        mean, cov, states, shifts = fit.values.function(parts)(fit.centre)
        if fit.is_calibrated and data.regression.polynomial.is_linear:  # see `PostFit.as_fitted`
            cov = 0 * cov
    law = replace(law, mean=mean, cov=cov, states=states, shifts=shifts)
    if not (changes := list(_changes(data))):
        raise SpecificationError("The formula has no covariate, so there is no effect.")
    effects = [_effect(graph, change, law) for change in changes]
    function = values.function([pt.concatenate(effects)])
    index = pd.Index([change.name for change in changes], name="term")
    if data.outcome.levels:
        index = pd.MultiIndex.from_product([index, data.outcome.levels], names=["term", "category"])
    most = None if data.family.link is IDENTITY else Request.draws
    return Derived(index, lambda point: function(point)[0], most_draws=most)


def _effect(graph: Graph, change: _Change, law: GivenReadings) -> Tensor:
    """(categories,) Each row counts once in each state, and equal ones are worked out once."""
    row, state = np.indices(law.states.shape).reshape(2, -1)
    ends = [end.take(row).in_states(state) for end in change.ends]
    keys = [x.swapaxes(0, 1) for end in ends for x in (end.designs, end.random)]
    pairs = law.in_states(row, state)
    keys += [ends[0].offset, pairs.mean, pairs.cov]
    keys += [] if law.variance is None else [row]
    example, kind = find_patterns(np.hstack([key.reshape(len(row), -1) for key in keys]))
    weight = graph.data.units.weight[graph.data.outcome.subject]
    shares = law.states * (weight / weight.sum() / change.width)[:, None]
    pairs, means = law.in_states(row[example], state[example]), []
    for sign, end in zip((-1, 1), ends, strict=True):
        truth, cov = map(pt.as_tensor, (pairs.mean + sign * change.shift, pairs.cov))
        moved = replace(pairs, mean=truth, cov=cov)
        means.append(average_mean(graph, end.take(example), moved))
    return pt.dot(np.bincount(kind, shares.ravel()), means[1] - means[0])


def _changes(data: Prepared) -> Iterator[_Change]:
    fitted, frame = data.regression.take(data.outcome.rows), data.panel.frame[data.outcome.used]
    polynomial, categories = fitted.polynomial, {c.name: c.levels for c in data.categorical}
    for name in data.design.terms.columns:
        if name in polynomial.names:
            shift = STEP * polynomial.scale * (np.array(polynomial.names) == name)
            yield _Change(name, 2 * shift.sum(), [fitted, fitted], shift)
        elif name in categories:
            table, is_it, at = state_table(data.categorical), np.array([*categories]) == name, []
            for code in range(len(categories[name])):
                states = state_of(data.categorical, np.where(is_it, code, table).T, len(table))
                at.append(replace(fitted, designs=fitted.designs[:, :, states]))
            for level, end in zip(categories[name][1:], at[1:], strict=True):
                yield _Change(f"{name}[T.{level}]", 1.0, [at[0], end])
        else:
            for change in contrasts(data.design.terms, frame, name):
                ends = [data.regression_for(x, fitted.offset) for x in (change.low, change.high)]
                yield _Change(change.name, change.width, ends)
