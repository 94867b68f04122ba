"""Warnings that a fit which models the true covariates has corrected too little or too much."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

from scipy.special import ndtri

from bayes_me.data.error_checks import drift_z
from bayes_me.data.prepared import Prepared
from bayes_me.estimators.estimate import Estimate, Posterior
from bayes_me.exceptions import SpecificationWarning
from bayes_me.specification.errors import size_prior

#: Every such warning says this of the slope.
DOUBT = "may not be the one that exact values would give"
#: If the model is right, each kind of test speaks this rarely, over all of a fit's covariates.
_FALSE_ALARMS = 0.02
#: A finding is reported if it would move the slope by this many standard errors.
_MATERIAL = 0.5
#: Hausman's difference of variances can be near zero by chance. So its root is taken as at least
#: this share of the estimating equations' standard error.
_LEAST_SHARE = 0.5


def _limit(n_tests: int) -> float:
    return float(-ndtri(_FALSE_ALARMS / 2 / max(n_tests, 1)))


def misfit_warnings(data: Prepared, details: Mapping[str, Any]) -> Iterator[Warning]:
    """From the figures of `adequacy` and of `against_equations`."""
    checks = details.get("correction_checks", {})
    for name, figures in checks.items():
        yield from _check_warnings(data, name, figures, _limit(len(checks)))
    if compared := details.get("cross_check"):
        yield from _cross_check_warnings(data, compared["method"], compared["terms"])


def _corrected(data: Prepared) -> str:
    """How to ask for the corrected fit of this model."""
    errors, changes = data.specification.errors, []
    if any(size_prior(errors[m.name]) for m in data.continuous):
        changes.append("a number for each error's size")
    if any(m.assigned is not None for m in data.continuous):
        changes.append("the assigned values taken as exact")
    if any(readings.priors for readings in data.categorical):
        changes.append("numbers for the sensitivity and the specificity")
    if data.categorical and data.random.groups:
        changes.append("cluster= in place of the groups' random effects")
    if data.outcome.readings is not None and not data.outcome.levels:
        changes.append("the response taken as read (beside this fit with the same change)")
    if data.family.marginal and data.categorical:
        changes.append(f"the same terms in a GLMM of family={data.family.marginal!r}")
    return "fit('corrected')" + f" with {' and '.join(changes)}" * bool(changes)


def _which_way(ratio: float) -> str:
    if ratio <= 0:
        return "even its sign is in doubt"
    way = "too little" if ratio < 1 else "too much"
    return f"it corrects {way}, and the slope is roughly {ratio:.2f} times what it should be"


def _check_warnings(
    data: Prepared, name: str, figures: Mapping[str, float], limit: float
) -> Iterator[Warning]:
    def speaks(check: str) -> bool:
        if not abs(figures.get(f"{check}_z", 0)) > limit:
            return False
        ratio = figures[f"{check}_ratio"]
        return abs(figures["slope"] * (ratio - 1)) > _MATERIAL * figures["slope_se"] * abs(ratio)

    findings, remedies = [], [f"{_corrected(data)}, which assumes nothing of the truth"]
    if speaks("signal"):
        less = "less" if figures["signal_ratio"] < 1 else "more"
        findings.append(
            f"Its changes between visits hold {less} signal than the fit assumes (z = "
            f"{figures['signal_z']:.1f}). For that {_which_way(figures['signal_ratio'])}."
        )
    if speaks("between"):
        findings.append(
            f"Its effect between subjects differs from that within them (z = "
            f"{figures['between_z']:.1f}). For that {_which_way(figures['between_ratio'])}."
        )
        remedies.append(f"add the term subject_mean({name}) to estimate the two effects apart")
    if findings:
        yield SpecificationWarning(
            f"The slope of {name!r} {DOUBT}. {' '.join(findings)} Try {', or '.join(remedies)}."
        )


def against_equations(
    result: Posterior | Estimate, other: Estimate, terms: Sequence[str]
) -> dict[str, dict[str, float]]:
    """By term, a likelihood's estimate beside that of estimating equations, and Hausman's z."""
    figures = {}
    for term in terms:
        (ours, se), (theirs, their_se) = result.estimate_of(term), other.estimate_of(term)
        if se > 0 and their_se > 0:
            of_difference = max(their_se**2 - se**2, (_LEAST_SHARE * max(se, their_se)) ** 2) ** 0.5
            figures[term] = {"estimate": ours, "se": se, "other": theirs, "other_se": their_se}
            figures[term]["z"] = (ours - theirs) / of_difference
    return figures


def _cross_check_warnings(
    data: Prepared, method: str, terms: Mapping[str, Mapping[str, float]]
) -> Iterator[Warning]:
    title, other = method.upper(), f"fit({method!r})"
    if method == "corrected":
        title, other = "the corrected likelihood", _corrected(data)
    for term, x in terms.items():
        if abs(x["z"]) > _limit(len(terms)):
            is_joint = data.specification.likelihood == "joint" and data.has_changing_categories
            yield SpecificationWarning(
                f"The slope of {term!r} {DOUBT}. This fit has {x['estimate']:.3g}, and "
                f"{title}, which assumes less, has {x['other']:.3g} (z = {x['z']:.1f}). "
                f"By that measure {_which_way(x['estimate'] / x['other'])}. Try "
                + "likelihood='rowwise', or " * is_joint
                + f"{other}, unless who misses a visit depends on earlier responses."
            )


def unchecked_chain_warnings(data: Prepared) -> Iterator[Warning]:
    """For a likelihood that the corrected one has not checked."""
    is_chained = data.has_changing_categories and not data.is_rowwise
    if is_chained and not data.outcome.levels:
        yield SpecificationWarning(
            "The true categories follow a hidden Markov chain, and no other method could check "
            "this fit. On real data the chain can take up the response's serial correlation, and "
            f"overstate its slope several times. Confirm the result with {_corrected(data)}."
        )


def drift_warnings(data: Prepared, *, sees_responses: bool) -> Iterator[Warning]:
    """``sees_responses`` if the responses too inform the true values."""
    lagged = {x.inner.sources[0] for x in data.histories.terms if x.function != "subject_mean"}
    is_serial = data.family.kind == "thinned" or (data.serial and data.serial.links_rows)
    for given in data.continuous:
        if given.drift and sees_responses and not is_serial:
            yield SpecificationWarning(
                f"With drift=True and no serial covariance, the truth of {given.name!r} can take "
                "up any serial correlation of the response, and its slope then comes out too "
                "large, often several times. Add covariance=Cholesky(), or confirm the result with "
                f"{_corrected(data)}."
            )
        if given.name in lagged and not given.drift and (z := drift_z(given)) > _limit(1):
            yield SpecificationWarning(
                f"The readings of {given.name!r} drift: near visits are more alike than distant "
                f"ones (z = {z:.1f}). This fit assumes that they are not, so it misdivides the "
                f"effect between the current and the earlier values. Try {_corrected(data)}, or "
                "add drift=True to the error."
            )
