"""Which random effects a model has: those stated, with the default, less what the data lack."""

from collections.abc import Sequence
from dataclasses import replace

from bayes_me.data.grouping import Levels, is_within
from bayes_me.data.measurements import Measurements
from bayes_me.exceptions import SpecificationError, SpecificationWarning, listing
from bayes_me.specification.covariances import (
    Association,
    Autoregressive,
    Cholesky,
    Covariance,
    RandomIntercept,
    SerialCovariance,
)
from bayes_me.specification.formula import Terms, effects_of
from bayes_me.specification.model import Specification
from bayes_me.specification.random_terms import RandomTerm


def check_random_terms(
    specification: Specification,
    random: Sequence[RandomTerm],
    terms: Terms,
    response: Sequence[str],
) -> None:
    """``terms`` are the formula's others, and ``response`` has the columns left of its ~."""
    if random and specification.family.kind == "ordinal":
        raise SpecificationError(
            f"Ordinal is a marginal model, and takes no random term such as {random[0]}. subject= "
            "allows for a subject's visits being alike, and under GEE2 cluster= allows for larger "
            "groups. For a binary response, use a GLMM."
        )
    for term in random:
        if taken := [key for key in term.keys if key in (*response, *specification.errors)]:
            raise SpecificationError(
                f"In {term}, {listing(taken)} is the response or has an error, so it cannot be a "
                "group. Right of the bar goes a column of ids."
            )
        effects = effects_of(term)
        if any(name in specification.errors for name in effects.sources):
            noisy = Terms.of(
                set(effects.parsed) - set(effects.without(specification.errors).parsed)
            )
            exact = noisy.free_of(specification.errors).columns
            if absent := [x for x in noisy.columns if x not in (*exact, *terms.columns)]:
                raise SpecificationError(
                    f"{term} has a slope on the true {listing(absent)}, which needs a mean slope "
                    "too. Add the same term outside the brackets."
                )


def require_subjects(specification: Specification, formulas: Sequence[Terms]) -> None:
    """Refuse the parts that link a subject's rows, if each row stands alone."""
    if specification.has_subjects:
        return
    parts = ["time="] * (specification.time is not None)
    if isinstance(specification.covariance, SerialCovariance):
        parts += [f"{type(specification.covariance).__name__}()"] * _links_rows(specification)
    parts += [history.name for terms in formulas for history in terms.histories]
    for error in specification.errors.values():
        parts += ["level='subject'"] * (getattr(error, "level", None) == "subject")
        parts += ["drift=True"] * bool(getattr(error, "drift", False))
        if not getattr(error, "replicates", None):  # it also links those of one row
            parts += ["correlation="] * bool(getattr(error, "correlation", 0))
    if parts:
        raise SpecificationError(
            f"{parts[0]} is about a subject's visits, but without subject= each row stands alone. "
            "Name the subjects' column, or leave that out."
        )


def _links_rows(specification: Specification) -> bool:
    return getattr(specification.covariance, "garp", "").strip() != "0"


def subject_effects(
    specification: Specification, stated: Sequence[RandomTerm], has_repeats: bool
) -> tuple[Covariance, list[RandomTerm], list[Warning]]:
    """The covariance and the subject's terms that are fitted, and a warning for what is not."""
    covariance, family = specification.covariance, specification.family
    intercept = [RandomTerm("1", (specification.subject,), True)]
    if not specification.has_subjects and family.kind == "independent":
        return covariance if isinstance(covariance, Cholesky) else None, [], []
    terms = list(stated) or intercept * isinstance(covariance, RandomIntercept)
    if has_repeats:
        return covariance, terms, []

    # With one response a subject, a random effect shows only as overdispersion.
    notes: list[Warning] = []
    if family.kind == "thinned":
        message = "No subject has two counts, so the model is fitted without 'rho'."
        notes.append(SpecificationWarning(message))
    if isinstance(covariance, Association):  # each method says so, since GEE2 may lose rows too
        return None, [], notes
    kept: Covariance = RandomIntercept() if family.shows_overdispersion and terms else None
    if isinstance(covariance, Cholesky) and (family.shows_overdispersion or family.is_normal):
        kept = Cholesky(garp="0", innovation=covariance.innovation)
    elif isinstance(covariance, Autoregressive) and family.shows_overdispersion:
        kept = RandomIntercept()
    kept_terms, dropped = intercept * isinstance(kept, RandomIntercept), []
    if isinstance(covariance, Cholesky) and kept != covariance:
        dropped += ["'garp'" + " and 'innovation'" * (not isinstance(kept, Cholesky))]
    dropped += ["'var_serial' and 'rho'"] * isinstance(covariance, Autoregressive)
    if terms and [term.effects for term in terms] != [term.effects for term in kept_terms]:
        dropped += map(str, stated) if stated else ["'var_subject'"]
    if dropped:
        notes.append(
            SpecificationWarning(
                f"No subject has two responses, so the model is fitted without "
                f"{' and '.join(dropped)}. Pass covariance={kept!r}"
                f"{', and no term for the subject,' * bool(stated)} to say so."
            )
        )
    return kept, kept_terms, notes


def with_group_intercepts(given: Measurements, groups: Sequence[Levels]) -> Measurements:
    """A modelled truth gets an intercept in each group. If it is constant within a subject, only
    groups that hold whole subjects can give it one."""
    names = [x.name for x in groups if is_within(given.unit, x.codes) and given.assigned is None]
    return replace(given, groups=tuple(names))
