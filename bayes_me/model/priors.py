"""Declare a model's parameters in the current ``pm.Model``, under their default priors."""

from collections.abc import Sequence

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.compile.mode import Mode

from bayes_me.backend.evaluate import plain_function
from bayes_me.exceptions import SpecificationError, listing
from bayes_me.model.checks import covariance_warnings
from bayes_me.model.names import response_blocks
from bayes_me.model.prepared import Prepared
from bayes_me.model.stated_priors import priors_by_parameter
from bayes_me.parameters import Block, names_of
from bayes_me.parts.covariates.continuous.admissible import require_admissible
from bayes_me.parts.covariates.continuous.priors import declare_error_law
from bayes_me.parts.covariates.together import Covariates
from bayes_me.parts.misclassification.priors import declare_all_rates
from bayes_me.parts.misclassification.readings import Readings
from bayes_me.parts.parameters.declarations import Declarations
from bayes_me.specification.priors import drawable
from bayes_me.types import Array, Tensor

#: Draws that are out of order are drawn again, in at most so many rounds.
_ATTEMPTS = 200


def declare_parameters(data: Prepared, *, for_maximum: bool = False) -> Declarations:
    """Have each part declare its parameters. `Declarations` explains ``for_maximum``."""
    _require_likelihood(data)
    specification, response, covariates = data.specification, data.response, data.covariates
    declare = Declarations(
        {} if for_maximum else priors_by_parameter(data), specification.fixed, for_maximum
    )
    data.effects.declare(response, declare)
    inflation = data.effects.inflation(response.link, declare.values)
    free = pm.modelcontext(None).free_RVs
    n_before = len(free)
    response.declare_mean(data.design, data.regression.offset[response.used], inflation, declare)
    declare.of_mean = tuple(variable.name for variable in free[n_before:])
    for each in data.responses:
        each.declare_extras(declare)
    for part in data.effects.parts:
        part.declare_after_response(declare)
    declare.report(response_blocks(data, as_reported=True))
    declare_errors(covariates, data.categorical_columns, response.unit, declare)
    return declare


def declare_errors(
    covariates: Covariates, columns: Sequence[Readings], unit: float, declare: Declarations
) -> None:
    """Declare the true covariates' laws, and the errors of those and of the categorical
    ``columns``. ``unit`` is the size of a typical effect on the response's predictor."""
    declare_error_law(covariates.continuous, declare)
    declare_all_rates(columns, declare)
    covariates.declare_categories(unit, declare)


def _require_likelihood(data: Prepared) -> None:
    """Refuse a model that has no joint likelihood, with a method that does take it."""
    require_admissible(data.with_stated_sizes)
    if curves := data.regression.polynomial.curves:
        method = next(x for x in ("corrected", "calibration", "gee2") if x in data.response.methods)
        raise SpecificationError(
            f"Term {listing(curve.text for curve in curves)} cannot be built from the true value "
            "by NUTS or MCEM, which take products and powers up to the third. For any smooth "
            f"function, fit by {method!r}."
        )
    if (categorical := data.covariates.categorical) and data.response.equals_predictor:
        raise SpecificationError(
            f"NUTS and MCEM sum out the true {listing(x.name for x in categorical)} row by "
            "row, so a Gaussian response needs a residual beside its serial effects. Add "
            "residual=True to the covariance, or fit by 'corrected'."
        )


def draw_prior(data: Prepared, count: int, seed: int) -> tuple[list[Block], Array]:
    """Every parameter of the likelihood, and (count, parameters) draws."""
    covariance_warnings(data)
    with pm.Model(model=None) as model:
        declared = declare_parameters(data)
    blocks = [*declared.blocks, *declared.nuisance]
    reported = pt.concatenate([model[block.variable].ravel() for block in blocks])
    function = plain_function(model.free_RVs, [reported])
    names, rng = names_of(blocks), np.random.default_rng(seed)
    found = np.empty((0, len(names)))
    for attempt in range(_ATTEMPTS):
        free = _draw_free(model.free_RVs, count, int(rng.integers(2**62)) if attempt else seed)
        points = np.array([function(*(x[place] for x in free))[0] for place in range(count)])
        for block in declared.decreasing:
            entries = points[:, [names.index(name) for name in block.names]]
            points = points[np.all(np.diff(entries) < 0, axis=1)]
        if len(found := np.vstack([found, points])) >= count:
            return blocks, found[:count]
    raise SpecificationError(
        f"The priors of {listing(names_of(declared.decreasing))} hardly ever leave them in "
        "decreasing order, so their draws cannot be found. Give each a prior of its own, with the "
        "centres in that order."
    )


def _draw_free(variables: Sequence[Tensor], count: int, seed: int) -> list[Array]:
    try:
        return list(pm.draw([*map(drawable, variables)], count, seed, mode=Mode("py", None)))
    except NotImplementedError:
        raise SpecificationError(
            "A flat prior has no draws. Give that parameter a proper one."
        ) from None
