"""Declare a model's parameters in the current ``pm.Model``, under their default priors."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.compile.mode import Mode

from bayes_me.backend.evaluate import plain_function
from bayes_me.data.design import residual_size
from bayes_me.data.error_checks import require_admissible
from bayes_me.data.prepared import Prepared
from bayes_me.exceptions import SpecificationError, listing
from bayes_me.model.category_priors import declare_categories
from bayes_me.model.checks import check_bridge
from bayes_me.model.declarations import Declarations
from bayes_me.model.effect_priors import declare_effects
from bayes_me.model.effects import inflation
from bayes_me.model.error_priors import declare_error_law
from bayes_me.model.names import coefficient_block, extra_name, response_blocks
from bayes_me.model.ordinal_priors import declare_ordinal
from bayes_me.model.starts import first_guess, overall_level
from bayes_me.model.survival import declare_survival
from bayes_me.parameters import Block
from bayes_me.specification.priors import drawable
from bayes_me.types import Array

#: The free variable behind a regression's coefficients, as `Declarations` names it.
STANDARD_COEFFICIENTS = "standardised_coefficient"


def declare_parameters(data: Prepared, *, for_maximum: bool = False) -> Declarations:
    """See `Declarations` for ``for_maximum``."""
    specification = data.specification
    require_admissible(data.with_stated_sizes)
    if curves := data.regression.polynomial.curves:
        method = "'corrected'" if data.family.kind == "independent" else "'calibration'"
        raise SpecificationError(
            f"Term {listing(curve.text for curve in curves)} cannot be built from the true value "
            "by NUTS or MCEM, which take products and powers up to the third. For any smooth "
            f"function, fit by {method}."
        )
    if data.categorical and data.family.is_normal and extra_name(data) is None:
        raise SpecificationError(
            f"NUTS and MCEM sum out the true {listing(x.name for x in data.categorical)} row by "
            "row, so a Gaussian response needs a residual beside its serial effects. Add "
            "residual=True to the covariance, or fit by 'corrected'."
        )
    priors = {} if for_maximum else specification.priors
    declare = Declarations(priors, specification.fixed, for_maximum)
    if data.outcome.levels:
        declare.report(declare_ordinal(data, declare))
    else:
        _declare_regression(data, declare)
        declare.report(response_blocks(data))
    declare_error_law(data.continuous, specification.errors, declare)
    declare_categories(data, declare)
    return declare


def _declare_regression(data: Prepared, declare: Declarations) -> None:
    columns, level, start = data.design.values, overall_level(data), first_guess(data)
    unit, of_response = data.predictor_unit, 1.0
    if data.family.is_normal:
        of_response = residual_size(columns, start, level + 0 * start)
    declare_effects(data, unit, declare)
    # The data determine population-averaged effects however weakly they determine the variance.
    # Stating the prior for those keeps it off the variance, and straightens the sampler's ridge.
    block, factor = coefficient_block(data), inflation(data, declare.values)
    declare.regression(block, columns, level=level, unit=of_response, start=start, factor=factor)
    if (extra := extra_name(data)) == "rho":
        cause = "few subjects have two counts"
        declare_survival(declare, "rho", data.spacing, start=0.15, cause=cause)
    elif extra is not None:
        declare.deviation(extra, unit=unit, start=0.7)


def draw_prior(data: Prepared, count: int, seed: int) -> tuple[list[Block], Array]:
    """Every parameter of the likelihood, and (count, parameters) draws."""
    check_bridge(data)
    with pm.Model() as model:
        declared = declare_parameters(data)
    blocks = [*declared.blocks, *declared.nuisance]
    reported = pt.concatenate([model[block.variable].ravel() for block in blocks])
    function = plain_function(model.free_RVs, [reported])
    try:
        draws = pm.draw([*map(drawable, model.free_RVs)], count, seed, mode=Mode("py", None))
    except NotImplementedError:
        raise SpecificationError(
            "A flat prior has no draws. Give that parameter a proper one."
        ) from None
    return blocks, np.array([function(*values)[0] for values in zip(*draws, strict=True)])
