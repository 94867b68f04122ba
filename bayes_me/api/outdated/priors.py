"""Faults of older saved fits that concern the user's priors."""

from collections.abc import Iterator

from bayes_me.api.model import Model
from bayes_me.results.fit import Fit


def faults(fit: Fit[Model]) -> Iterator[str]:
    # A chain that never met the edge of a prior's support had no divergence there, and is right.
    if fit.method != "nuts" or not fit.details.get("divergences"):
        return
    from bayes_me.model.prior_checks import stated_priors
    from bayes_me.specification.support import pymc_oversteps

    for name, prior in stated_priors(fit.model.prepared):
        if prior.owner is not None and pymc_oversteps(prior):
            yield f"let NUTS step outside the prior for {name!r}, where its draws diverged"
