"""What ArviZ gets of the prior: its draws, its log-density, and the quantities it is stated for."""

from collections.abc import Sequence
from contextlib import suppress

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import xarray as xr

from bayes_me.backend.evaluate import stable_function
from bayes_me.backend.program import substituted
from bayes_me.exceptions import SpecificationError, require_count
from bayes_me.generative.model import parameters_of
from bayes_me.model.prepared import Prepared
from bayes_me.model.priors import draw_prior
from bayes_me.model.variants import as_sampled
from bayes_me.parameters import Block, names_of
from bayes_me.parts.parameters.values import FittedValues
from bayes_me.results.inference_data import labelled, parameter_groups, responses
from bayes_me.results.parameters import Drawn
from bayes_me.results.post_fit import PostFit
from bayes_me.types import Tensor


def prior_groups(data: Prepared, draws: int, seed: int) -> dict[str, xr.Dataset]:
    """The groups ``prior`` and ``prior_predictive``. The responses are drawn given the readings."""
    require_count("draws", draws, 2)
    require_count("seed", seed, 0)
    blocks, points = draw_prior(data, draws, seed)
    prior = Drawn(names_of(blocks), points[None])
    found = PostFit(data, prior).replicate(points, seed)
    return {
        "prior": with_forms(parameter_groups(blocks, prior.draws)[0], data, prior),
        "prior_predictive": responses(data.response, found[None]),
    }


def with_forms(group: xr.Dataset, data: Prepared, drawn: Drawn) -> xr.Dataset:
    """A group of parameters, with any free variables of ``pymc_model()`` that follow from those.

    PyMC would draw a variable from its prior if the group lacked it.
    """
    forms = []
    with suppress(SpecificationError):  # a saved prior may be only a description
        forms = [x.form for x in parameters_of(data).unknowns if x.form is not None]
    if not (forms := [form for form in forms if form.block.variable not in group]):
        return group
    values = FittedValues(drawn.names)
    vectors = [form.from_reported(values) for form in forms]
    graphs = [
        x[0] if form.block.labels is None else x for form, x in zip(forms, vectors, strict=True)
    ]
    return group.assign(_at_draws([form.block for form in forms], graphs, values, drawn))


def log_prior(data: Prepared, drawn: Drawn) -> xr.Dataset:
    """The prior's log-density at each draw, for each free parameter of ``pymc_model()``.

    A variable whose entries are independent and alike has a value for each, and any other has one.
    """
    parameters, values = parameters_of(as_sampled(data)), FittedValues(drawn.names)
    with pm.Model(model=None) as model:
        parameters.add()
    given = {}
    for unknown in parameters.unknowns:
        form, variable = unknown.form, model[unknown.block.variable]
        vector = values.take(unknown.names) if form is None else form.from_reported(values)
        given[variable] = vector if variable.ndim else vector[0]
    densities = [pm.logp(x, value, warn_rvs=False) for x, value in given.items()]
    blocks = [unknown.block for unknown in parameters.unknowns]
    return _at_draws(blocks, substituted(densities, given), values, drawn)


def _at_draws(
    blocks: Sequence[Block], graphs: Sequence[Tensor], values: FittedValues, drawn: Drawn
) -> xr.Dataset:
    """Each block's graph at all draws. It is a scalar, or a vector over the block's labels."""
    function = stable_function([values.vector], [*map(pt.as_tensor, graphs)])
    variables, coords = {}, {}
    for block, found in zip(blocks, zip(*map(function, drawn.flat), strict=True), strict=True):
        array = np.array(found)
        dims = [block.dim] * (array.ndim - 1)
        variables[block.variable] = dims, array.reshape(*drawn.draws.shape[:2], *array.shape[1:])
        coords[block.dim] = block.labels
    return labelled(variables, coords)
