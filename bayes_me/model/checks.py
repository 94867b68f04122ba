"""Check ``priors=`` and ``fixed=`` against a model's parameters."""

from math import inf

from bayes_me.exceptions import (
    SpecificationError,
    is_number,
    listing,
    require_choice,
)
from bayes_me.model.names import RESERVED, open_names, parameter_names, stated_blocks
from bayes_me.model.prepared import Prepared
from bayes_me.model.stated_priors import prior_keys, priors_by_parameter
from bayes_me.parameters import LIMITS, names_of
from bayes_me.parts.misclassification.rates import rate_block


def check_priors_and_fixed(data: Prepared) -> None:
    fixed = data.specification.fixed
    reserved = RESERVED | {block.variable for block in stated_blocks(data) if block.labels is None}
    if taken := reserved & set(map(str, data.design.terms.parsed)):
        raise SpecificationError(f"A parameter is named {min(taken)!r}. Rename that column.")
    if any(name.endswith("|truth]") and value == 0 for name, value in fixed.items()):
        raise SpecificationError("With a slope of 0 the reading says nothing about the truth.")
    _require_names(data)
    priors = priors_by_parameter(data)
    closed = set(parameter_names(data)) - set(open_names(data))
    if refused := [name for name in (*priors, *fixed) if name in closed]:
        if refused[0].startswith("corr_"):
            raise SpecificationError(
                f"{listing(refused)} takes no prior or fixed value: only the correlations with a "
                "term's first effect do. For no correlation, put the effects in separate terms."
            )
        raise SpecificationError(
            f"{listing(refused)} follows from errors= or from other parameters, so it takes no "
            "prior or fixed value. State the error's size in errors=."
        )
    _check_ranges(data)
    data.effects.covariance.check_stated(priors)
    _require_determined_rates(data)
    data.response.check_fixed(fixed, has_row_effects=data.effects.serial is not None)
    for name in data.effects.covariance.plain_variances if data.response.equals_predictor else ():
        if fixed.get(name) == 0:
            raise SpecificationError(f"fixed[{name!r}] must be above 0 without residual=True.")


def _require_determined_rates(data: Prepared) -> None:
    stated = {*priors_by_parameter(data), *data.specification.fixed}
    for readings in (x for x in data.categorical_columns if x.rates_vary and not x.estimated):
        names = rate_block(readings, readings.errors_possible).names
        if unstated := [name for name in names if name not in stated]:
            raise SpecificationError(
                f"Nothing determines how the rates of {readings.name!r} depend on formula=. Give "
                "truth= (a validation column), or put each of these log odds of a wrong reading in "
                f"priors= or fixed=: {listing(unstated, 12)}."
            )


def refuse_weights(data: Prepared, what: str) -> None:
    if (name := data.specification.weights) is not None:
        raise SpecificationError(
            f"{what} takes no sampling weights: a weighted likelihood gives a posterior of the "
            "wrong width. Fit by a frequentist method, which then has sandwich errors. Or drop "
            f"weights={name!r}, and put what the sampling depended on in the formula."
        )


def _require_names(data: Prepared) -> None:
    """Refuse parameters that share a name, and a fixed value for anything but a parameter."""
    names, keys = parameter_names(data), prior_keys(data)
    if clashes := {name for name in names if names.count(name) > 1}:
        raise SpecificationError(f"Two parameters are named {min(clashes)!r}. Rename that column.")
    for name in data.specification.fixed:
        if name in keys and name not in names:
            squared = ", at the square of the SD" * keys[name].is_of_root
            raise SpecificationError(
                f"Only priors= takes {name!r}. In fixed=, hold "
                f"{listing(keys[name].names)}{squared}."
            )
        require_choice("parameter", name, names)


def _check_ranges(data: Prepared) -> None:
    fixed, blocks = data.specification.fixed, stated_blocks(data)
    bounds = {name: LIMITS[block.kind] for block in blocks for name in block.names}
    may_be_zero = [name for name in names_of(blocks, "variance") if "error_var" not in name]
    may_be_zero += data.survivals
    for name, value in fixed.items():
        low, high = bounds[name]
        if not (is_number(value) and (low < value < high or (value == 0 and name in may_be_zero))):
            within = f" {'of at least' if name in may_be_zero else 'above'} {low:g}" * (low > -inf)
            within += f" and below {high:g}" if high < inf else ""
            raise SpecificationError(f"fixed[{name!r}] must be a number{within}, not {value!r}.")
    keys = prior_keys(data)
    for key, prior in data.specification.priors.items():
        from bayes_me.specification.priors import check_prior

        check_prior(key, prior, bounds[keys[key].names[0]])


def covariance_warnings(data: Prepared) -> list[Warning]:
    """What of the stated covariance a posterior cannot follow. It may be refused instead."""
    return data.effects.covariance.posterior_warnings(data.specification.fixed)


def require_readings_first(data: Prepared, what: str) -> None:
    if names := data.formulas.errors.differential:
        raise SpecificationError(
            f"{what} scores the responses given the readings, but the reading of {listing(names)} "
            "depends on the response. Compare the estimates and their intervals instead."
            + " AIC can compare fits by MCEM that have the same errors=."
            * ("mcem" in data.response.methods)
        )
