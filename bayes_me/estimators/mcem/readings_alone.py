"""Fit the law of the true covariates to their records, without the responses."""

from dataclasses import replace

import pymc as pm

from bayes_me.backend.evaluate import plain_function
from bayes_me.estimators.estimate import Estimate
from bayes_me.estimators.mcem.fit import fit_mcem
from bayes_me.estimators.options import McemOptions
from bayes_me.integration.groups import readings_likelihood
from bayes_me.integration.target import Target
from bayes_me.model.build import group_effects
from bayes_me.model.prepared import Prepared
from bayes_me.model.truth import Truth
from bayes_me.parameters import names_of
from bayes_me.parts.covariates.continuous.admissible import require_admissible
from bayes_me.parts.covariates.continuous.priors import declare_error_law
from bayes_me.parts.parameters.declarations import Declarations


def from_readings(data: Prepared) -> Estimate:
    """The law of the continuous true covariates, by maximum likelihood from their records alone."""
    require_admissible(data.with_stated_sizes)
    declare = Declarations({}, data.specification.fixed, for_maximum=True)
    with pm.Model(model=None) as model:
        declare_error_law(data.covariates.continuous, declare)
    blocks = tuple(declare.blocks)
    if not model.free_RVs:
        values = plain_function([], [declare.values.take(names_of(blocks))])()[0]
        return Estimate.known(blocks, values, data.panel.n_subjects)
    groups = group_effects(data, declare.values, on_response=False)
    complete = readings_likelihood(Truth.of(data, declare.values), groups)
    target = Target(model, blocks, declare.start, complete=complete, external=declare.external)
    found = fit_mcem(data, target, McemOptions(), seed=0, progress=False)
    warnings = (type(w)(f"For the law of the true covariates: {w}") for w in found.warnings)
    return replace(found, warnings=tuple(warnings))
