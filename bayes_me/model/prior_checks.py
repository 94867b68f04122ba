"""What of the user's priors NUTS cannot honour."""

from collections.abc import Iterator
from math import inf

from bayes_me.exceptions import SpecificationWarning
from bayes_me.model.names import stated_blocks
from bayes_me.model.prepared import Prepared
from bayes_me.model.stated_priors import prior_keys
from bayes_me.parameters import LIMITS
from bayes_me.specification.errors import error_priors
from bayes_me.specification.support import Support, has_point_mass
from bayes_me.types import Tensor


def stated_priors(data: Prepared) -> Iterator[tuple[str, Tensor]]:
    """Each prior of ``priors=`` and ``errors=``, under the name that a message gives it."""
    yield from data.specification.priors.items()
    for covariate in data.covariates.continuous:
        yield from ((f"{x}[{covariate.name}]", y) for x, y in error_priors(covariate.error).items())
    for readings in data.categorical_columns:
        yield from ((f"{name}[{readings.name}]", x) for name, x in readings.priors.items())


def prior_warnings(data: Prepared) -> Iterator[Warning]:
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
