"""Hausman's test of a joint likelihood, against a referee: a method that assumes less.

This is the one check that costs a second fit, and ``fit(checks=False)`` skips it.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np

from bayes_me.diagnostics.at_optimum import measured_result
from bayes_me.diagnostics.finding import Advisor, Finding
from bayes_me.diagnostics.slope_doubts import DOUBT, critical_z, dropout_could_give, which_way
from bayes_me.diagnostics.terms import terms_of
from bayes_me.estimators.estimate import Result
from bayes_me.estimators.table import ESTIMATORS, quick_referee, require_method
from bayes_me.exceptions import (
    ConvergenceWarning,
    DataError,
    SpecificationError,
    SpecificationWarning,
)
from bayes_me.model.prepared import Prepared
from bayes_me.model.variants import with_marginal_responses

#: The corrected likelihood checks a fit only up to this many rows x the most visits x the states.
_MOST_REFEREED = 400_000
#: Hausman's difference of variances can be near zero by chance. So its root is taken as at least
#: this share of the estimating equations' standard error.
_LEAST_SHARE = 0.5


@dataclass(frozen=True)
class TermComparison:
    """A likelihood's estimate of one term, the ``other`` method's, and Hausman's z."""

    estimate: float
    se: float
    other: float
    other_se: float
    z: float


@dataclass(frozen=True)
class CrossCheck(Finding):
    """The comparison of each error-prone term with its estimate by the referee, ``method``."""

    method: str
    terms: Mapping[str, TermComparison]

    def details(self) -> dict[str, Any]:
        terms = {term: asdict(compared) for term, compared in self.terms.items()}
        return {"cross_check": {"method": self.method, "terms": terms}}

    def warnings(self, advisor: Advisor) -> Iterator[Warning]:
        data = advisor.data
        is_joint = (
            data.specification.likelihood == "joint" and data.covariates.has_changing_categories
        )
        for term, x in self.terms.items():
            if not abs(x.z) > critical_z(len(self.terms)):
                continue
            ratio, is_biased = x.estimate / x.other, advisor.bias_of(self.method) is not None
            # Attendance can move a time trend by any factor, but a covariate's own slope little.
            is_own_slope = bool(data.covariates.names) and ":" not in term
            if is_biased and (not is_own_slope or dropout_could_give(ratio)):
                continue
            advice = advisor.way_out(["likelihood='rowwise'"] * is_joint, self.method)
            yield SpecificationWarning(
                f"The slope of {term!r} {DOUBT}. This fit has {x.estimate:.3g}, and "
                f"{ESTIMATORS[self.method].name}, which assumes less, has {x.other:.3g} "
                f"(z = {x.z:.1f}). By that measure {which_way(ratio)}. {advice}"
            )


@dataclass(frozen=True)
class UncheckedChain(Finding):
    """A hidden Markov chain that no referee checked, because it ``was_skipped`` or none could."""

    was_skipped: bool

    def warnings(self, advisor: Advisor) -> Iterator[Warning]:
        reason = "no other method could check this fit"
        if self.was_skipped:
            reason = "with checks=False no other method was asked to check this fit"
        yield SpecificationWarning(
            f"The true categories follow a hidden Markov chain, and {reason}. On real data the "
            "chain can take up the response's serial correlation, and overstate its slope several "
            f"times. {advisor.way_out([])}"
        )


@dataclass(frozen=True)
class Referee:
    """A ``method`` that can check a joint likelihood, the model that it fits, and its terms."""

    method: str
    data: Prepared
    terms: Sequence[str]

    def check(self, result: Result) -> list[CrossCheck]:
        """Fit the referee and compare. There is no finding if it fails, or does not converge."""
        options = ESTIMATORS[self.method].options()
        try:
            other, _ = measured_result(self.data, self.method, options, seed=0, progress=False)
        except (DataError, SpecificationError):
            return []
        if any(isinstance(warning, ConvergenceWarning) for warning in other.warnings):
            return []
        return [CrossCheck(self.method, against_equations(result, other, self.terms))]


def referee_of(data: Prepared) -> Referee | None:
    """The referee of a model's joint likelihood, if a method takes it and has terms to compare.

    A term with a prior of its own is meant to differ. So is any fit whose error has one. A prior
    for all coefficients is usually a weak one, and leaves the check in place.
    """
    specification = data.specification
    method, refereed = _method_and_model(data)
    columns = data.covariates.names or list(specification.errors)
    affected = {term for column in columns for term in terms_of(data, column)}
    terms = [x for x in data.terms if x in affected and x not in specification.priors]
    if method is None or not terms:
        return None
    try:
        require_method(refereed, method)
    except (DataError, SpecificationError):
        return None
    return Referee(method, refereed, terms)


def _method_and_model(data: Prepared) -> tuple[str | None, Prepared]:
    """The method that checks a joint likelihood, and the model that it fits."""
    if (method := quick_referee(data)) is not None:
        return method, data
    size = data.panel.n_rows * np.bincount(data.panel.subject).max() * data.regression.n_states
    if not data.covariates.has_changing_categories or size > _MOST_REFEREED:
        return None, data
    return "corrected", with_marginal_responses(data)


def against_equations(
    result: Result, other: Result, terms: Sequence[str]
) -> dict[str, TermComparison]:
    """Compare a likelihood's estimate of each term with that of estimating equations."""
    found = {}
    for term in terms:
        (ours, se), (theirs, their_se) = result.estimate_of(term), other.estimate_of(term)
        if se > 0 and their_se > 0:
            of_difference = max(their_se**2 - se**2, (_LEAST_SHARE * max(se, their_se)) ** 2) ** 0.5
            found[term] = TermComparison(
                ours, se, theirs, their_se, (ours - theirs) / of_difference
            )
    return found


def check_unrefereed(data: Prepared, *, was_skipped: bool) -> Iterator[UncheckedChain]:
    """Find a hidden chain in a joint likelihood that has had no `CrossCheck`."""
    if (
        data.covariates.has_changing_categories
        and not data.is_rowwise
        and "mcem" in data.response.methods
    ):
        yield UncheckedChain(was_skipped)
