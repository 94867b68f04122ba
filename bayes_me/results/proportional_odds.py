"""The test that each term of an ordinal model has the same odds ratio at every cut of the scale.

The model is fitted again by MCEM, with thresholds that may move apart or together with each
term (`Response.with_unequal_odds`). Wald's test then asks whether they do. That likelihood has the
model's errors, random effects and misread responses, and holds under dropout at random. Brant's
separate binary fits would have none of those.

The thresholds follow the terms as they were read, and not their true values. Given the truth, a
reading says nothing of the response, so under proportional odds it does not move them either.
"""

from collections.abc import Collection, Sequence
from dataclasses import replace
from itertools import chain

import pandas as pd

from bayes_me.data.formulas.design import Columns
from bayes_me.diagnostics.terms import terms_of
from bayes_me.estimators.estimate import Estimate
from bayes_me.estimators.table import ESTIMATORS
from bayes_me.exceptions import (
    ConvergenceWarning,
    SpecificationError,
    SpecificationWarning,
    emit,
    listing,
)
from bayes_me.model.prepared import Prepared
from bayes_me.parameters import kinds_of, names_of
from bayes_me.results.formula_terms import FormulaTerms
from bayes_me.results.joint_tests import zero_tests
from bayes_me.results.parameters import Approximated
from bayes_me.specification.errors import error_priors

#: The label of the test of all terms together. No term can have it.
_ALL = "all terms"


def proportional_odds_tests(data: Prepared, seed: int, progress: bool) -> pd.DataFrame:
    """A row for all terms together, and then one for each, as `joint_tests` has them."""
    terms = FormulaTerms(data).coefficients
    # A reading that depends on the response would tell of it, whatever the odds.
    untested = {x for name in data.formulas.errors.differential for x in terms_of(data, name)}
    tested = {term: names for term, names in terms.items() if not untested & set(names)}
    response, gaps = data.response.with_unequal_odds(_as_read(data, [*chain(*tested.values())]))
    _require_likelihood(data, tested)
    if left_out := [term for term in terms if term not in tested]:
        emit(
            SpecificationWarning(
                f"The test leaves out {listing(left_out)}, whose readings depend on the response."
            )
        )

    wider = replace(data, responses=(response, *data.responses[1:]))
    if not data.response.allows("random effects"):
        # A marginal model claims no law for a subject's responses together, so it needs a sandwich.
        cluster = data.specification.cluster or data.specification.subject
        wider = replace(wider, specification=replace(data.specification, cluster=cluster))
    estimator = ESTIMATORS["mcem"]
    found = estimator.run(wider, estimator.options(), seed, progress)
    assert isinstance(found, Estimate)
    found = replace(found, evidence=None).finished(wider)
    for warning in found.warnings:
        if isinstance(warning, ConvergenceWarning):
            emit(ConvergenceWarning(f"In the fit without proportional odds: {warning}"))

    names, kinds = names_of(found.blocks), kinds_of(found.blocks)
    parameters = Approximated(names, kinds, found.values, found.uncertainty, found.freedom)
    by_term = {term: [x for name in own for x in gaps[name]] for term, own in tested.items()}
    return zero_tests({_ALL: [*chain(*by_term.values())], **by_term}, parameters)


def _as_read(data: Prepared, names: Sequence[str]) -> Columns:
    """The named columns of the design on the rows with a response, at the covariates' readings."""
    design = data.design.at(data.covariates.frame_as_read()[data.response.used])
    return Columns(design[:, [data.design.names.index(name) for name in names]], tuple(names))


def _require_likelihood(data: Prepared, tested: Collection[str]) -> None:
    if not tested:
        raise SpecificationError("The formula has no term whose odds can be tested.")
    if curves := data.regression.polynomial.curves:
        raise SpecificationError(
            f"The test of proportional odds fits by MCEM, which cannot build "
            f"{listing(curve.text for curve in curves)} from the true value. Test a model that has "
            "powers up to the third in its place."
        )
    with_priors = [m.name for m in data.covariates.continuous if error_priors(m.error)]
    if with_priors := with_priors + [x.name for x in data.categorical_columns if x.priors]:
        raise SpecificationError(
            f"The test of proportional odds fits by MCEM, which takes no prior on the error of "
            f"{listing(with_priors)}. Test a model that states that error in numbers."
        )
