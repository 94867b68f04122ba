"""What of the user's priors NUTS cannot honour."""

from collections.abc import Iterator
from math import inf

import numpy as np

from bayes_me.data.formulas.design import INTERCEPT, least_squares
from bayes_me.exceptions import SpecificationWarning
from bayes_me.model.names import stated_blocks
from bayes_me.model.prepared import Prepared
from bayes_me.model.stated_priors import prior_keys, priors_by_parameter
from bayes_me.parameters import LIMITS
from bayes_me.specification.errors import error_priors
from bayes_me.specification.priors import draws_of
from bayes_me.specification.support import Support, has_point_mass
from bayes_me.types import Tensor

#: So many draws of a normal prior reach about 3.5 SDs.
_DRAWS = 2000


def stated_priors(data: Prepared) -> Iterator[tuple[str, Tensor]]:
    """Each prior of ``priors=`` and ``errors=``, under the name that a message gives it."""
    yield from data.specification.priors.items()
    for covariate in data.covariates.continuous:
        yield from ((f"{x}[{covariate.name}]", y) for x, y in error_priors(covariate.error).items())
    for readings in data.categorical_columns:
        yield from ((f"{name}[{readings.name}]", x) for name, x in readings.priors.items())


def _intercept_warnings(data: Prepared) -> Iterator[Warning]:
    """Warn if a prior for all coefficients, which other software keeps off the intercept, is far
    from any intercept that the responses allow."""
    stated = priors_by_parameter(data).get(INTERCEPT)
    if stated is None or stated.key == INTERCEPT:
        return
    values = data.response.working_values()[0] - data.regression.offset[data.response.used]
    slopes = least_squares(data.design.values, values)
    # With the other coefficients as the data have them, and with those held at zero.
    low, high = sorted([slopes[data.design.names.index(INTERCEPT)], values.mean()])
    draws = draws_of(stated.distribution, _DRAWS, np.random.default_rng(0))
    if draws.max() < low or draws.min() > high:
        yield SpecificationWarning(
            f"The prior for {stated.key!r} includes the intercept, and leaves no room for the "
            f"{values.mean():.3g} or so that the responses need. That biases the other estimates. "
            f"Give {INTERCEPT!r} its own prior in priors=."
        )


def prior_warnings(data: Prepared) -> Iterator[Warning]:
    yield from _intercept_warnings(data)
    ranges = {name: LIMITS[block.kind] for block in stated_blocks(data) for name in block.names}
    ranges |= {key: ranges[meaning.names[0]] for key, meaning in prior_keys(data).items()}
    for name, prior in stated_priors(data):
        if has_point_mass(prior):
            yield SpecificationWarning(
                f"The prior for {name!r} puts a share of its probability on a single value, which "
                "NUTS never draws. The posterior is that of the rest of the prior. State that "
                "with pm.Truncated, and try the single value in a fit of its own."
            )
        low, high = ranges.get(name, (-inf, inf))
        if (low, high) != (-inf, inf) and (support := Support.of(prior)).misses(low, high):
            yield SpecificationWarning(
                f"{name!r} lies between {low:g} and {high:g}, but its prior lies between "
                f"{support.low:g} and {support.high:g}, so the fit means nothing. Choose a "
                "distribution on the parameter's range."
            )
