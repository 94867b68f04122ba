"""Standardised means: the mean response with some covariates set, and the rest as they are."""

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from itertools import product
from math import prod
from typing import Any

import numpy as np
import pandas as pd
import pytensor.tensor as pt

from bayes_me.exceptions import SpecificationError, require_choice
from bayes_me.model.prepared import Prepared
from bayes_me.parameters import Names, listed
from bayes_me.results.parameters import Derived
from bayes_me.results.population import Population
from bayes_me.results.post_fit import PostFit
from bayes_me.results.settings import distinct_values, settable_columns, with_settings
from bayes_me.specification.model import as_dict
from bayes_me.types import Array

_MOST_VALUES, _MOST_CELLS = 50, 1000
#: So many draws of a posterior are averaged over all rows, where the rest use a sample of them.
_ANCHORS = 8

Grid = dict[str, list[Any]]
Cells = Sequence[Mapping[str, Any]]
Function = Callable[[Array], list[Array]]


def marginal_means(
    fit: PostFit,
    by: Names,
    at: Mapping[str, Any] | None,
    over: str | None,
    most_rows: int | None = None,
) -> Derived:
    """The marginal means on a grid of settings, as a function of ``fit.parameters``.

    For a figure, ``most_rows`` saves time.
    """
    return means_on(fit, grid_of(fit.data, by, at), over, most_rows)


def grid_of(data: Prepared, by: Names, at: Mapping[str, Any] | None) -> Grid:
    """The values of each column that is to be set."""
    at, grid = as_dict(at, "at"), {}
    for name in [*listed(by), *at]:
        require_choice("covariate of the model", name, settable_columns(data))
        grid[name] = _given(name, at[name]) if name in at else _all_values(data, name)
    if (n_cells := prod(map(len, grid.values()))) > _MOST_CELLS:
        raise SpecificationError(
            f"That makes {n_cells:,} means, and at most {_MOST_CELLS:,} are worked out at once. "
            "List fewer values in at=."
        )
    return grid


def _given(name: str, given: Any) -> list[Any]:
    values = list(given) if pd.api.types.is_list_like(given) else [given]
    if not values or not all(pd.api.types.is_scalar(x) and pd.notna(x) for x in values):
        raise SpecificationError(f"at= needs a value or a list for {name!r}, not {given!r}.")
    return list(dict.fromkeys(pd.Index(values).tolist()))


def _all_values(data: Prepared, name: str) -> list[Any]:
    values = distinct_values(data, name)
    if name in data.regression.polynomial.names or len(values) > _MOST_VALUES:
        raise SpecificationError(
            f"{name!r} is continuous. Choose its values, as in at={{{name!r}: [low, high]}}."
        )
    return values


def means_on(fit: PostFit, grid: Grid, over: str | None, most_rows: int | None = None) -> Derived:
    """The marginal mean at each combination of the grid's values, and of any categories."""
    data, population = fit.data, Population(fit, over, grid)
    if not data.response.link.is_identity and set(grid) & set(data.regression.polynomial.names):
        fit.warn_if_calibrated()
    cells = [dict(zip(grid, values, strict=True)) for values in product(*grid.values())]
    index = index_of(data, grid)
    if most_rows is None or np.count_nonzero(population.shares) <= most_rows:
        function = _averages(population, cells)
    else:
        function = _anchored(_averages(population, cells, most_rows), fit, population, cells)
    kinds = [data.response.link.mean_kind] * len(index)
    return Derived(index, lambda point: function(point)[0], kinds, population.most_draws)


def _averages(population: Population, cells: Cells, n_sampled: int | None = None) -> Function:
    """A function for each cell's mean response, over all rows or a sample of ``n_sampled``."""
    chosen = np.flatnonzero(population.shares)
    shares = population.shares[chosen]
    if n_sampled is not None:
        chosen = np.random.default_rng(0).choice(chosen, n_sampled, p=shares)
        shares = np.full(n_sampled, 1 / n_sampled)
    means = [population.average([(1, with_settings(population, x, chosen))], shares) for x in cells]
    return population.values.function([pt.concatenate(means)])


def _anchored(rough: Function, fit: PostFit, population: Population, cells: Cells) -> Function:
    """A sample of rows shows how a mean moves with the parameters, but its level would be off by
    more than its standard error. So that is set by all rows, at a few values of the parameters."""
    estimate_of = partial(fit.parameters.estimate_of, draws=_ANCHORS)
    exact = np.concatenate([estimate_of(_averages(population, [cell])) for cell in cells])
    found = estimate_of(rough)
    if fit.data.response.link.is_identity:
        return lambda point: [rough(point)[0] + exact - found]
    ratio = np.divide(exact, found, out=np.ones_like(found), where=found > 0)
    return lambda point: [rough(point)[0] * ratio]


def index_of(data: Prepared, grid: Mapping[str, Sequence[Any]]) -> pd.Index:
    """The labels of a table with a row for each of `means_on`."""
    return data.response.index_of_means([*grid.values()], [*grid], data.response.name)
