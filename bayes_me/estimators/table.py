"""The methods of ``model.fit``, and which models each takes."""

import importlib
from collections.abc import Mapping
from dataclasses import dataclass, fields, replace
from typing import Any, Literal

from bayes_me.backend.runtime import one_blas_thread
from bayes_me.data.prepared import Prepared
from bayes_me.estimators.checks import fit_warnings, refuse_size_priors, terms_of
from bayes_me.estimators.clustering import with_units
from bayes_me.estimators.estimate import Estimate, Posterior
from bayes_me.estimators.misfit import against_equations, drift_warnings, misfit_warnings
from bayes_me.estimators.options import (
    ClimbOptions,
    CorrectedOptions,
    Gee2Options,
    GqlOptions,
    McemOptions,
    NutsOptions,
)
from bayes_me.exceptions import ConvergenceWarning, DataError, SpecificationError, require_choice

Result = Posterior | Estimate


@dataclass(frozen=True)
class Estimator:
    """``module`` has ``estimate(data, options, seed, progress)``.

    It is imported on first use, as PyMC and nutpie take seconds and GQL and GEE2 need neither.

    Attributes
    ----------
    kinds, title
        Those of the families that it takes, and what messages call it.
    truth
        Whether its law of the true covariates is fitted together with the responses (``"joint"``),
        or to the ``"readings"`` alone. Without one it is not misled by real covariates.
    is_referee
        Whether it is also quick enough to check every fit that has a joint law.
    allows_for_leverage
        Whether its sandwich over subjects is adjusted for small samples already.
    """

    module: str
    options: type
    kinds: tuple[str, ...]
    title: str
    truth: Literal["joint", "readings"] | None = None
    is_referee: bool = False
    allows_for_leverage: bool = False

    def run(self, data: Prepared, options: Any, seed: int, progress: bool) -> Result:
        module = importlib.import_module(f"{__package__}.{self.module}")
        with one_blas_thread():
            result: Result = module.estimate(data, options, seed, progress)
        if isinstance(result, Estimate) and result.details.get("se", "sandwich") == "sandwich":
            as_printed = result.details.get("variant") == "paper"
            return with_units(
                data, result, is_widened=self.allows_for_leverage, as_printed=as_printed
            )
        return result


_MIXED = ("independent", "thinned")
ESTIMATORS = {
    "nuts": Estimator("nuts.fit", NutsOptions, (*_MIXED, "ordinal"), "NUTS", "joint"),
    "gql": Estimator("gql.setup", GqlOptions, ("thinned",), "GQL", is_referee=True),
    "mcem": Estimator("mcem", McemOptions, _MIXED, "MCEM", "joint"),
    "corrected": Estimator(
        "corrected",
        CorrectedOptions,
        ("independent",),
        "The corrected likelihood",
        allows_for_leverage=True,
    ),
    "calibration": Estimator(
        "calibration",
        ClimbOptions,
        _MIXED,
        "Regression calibration",
        "readings",
        allows_for_leverage=True,
    ),
    "gee2": Estimator("gee2.fit", Gee2Options, ("ordinal",), "GEE2", is_referee=True),
}


def methods_of(data: Prepared) -> list[str]:
    return [name for name, estimator in ESTIMATORS.items() if data.family.kind in estimator.kinds]


def parse_options(method: str, options: Mapping[str, Any]) -> Any:
    """A method's dataclass of options. Names that it does not have are refused."""
    kind = ESTIMATORS[method].options
    for name in options:
        require_choice(f"option of {method}", name, [option.name for option in fields(kind)])
    return kind(**options)


def run_estimator(
    data: Prepared, method: str, options: Mapping[str, Any], seed: int, progress: bool
) -> Result:
    require_choice("method", method, methods_of(data))
    settings, estimator = parse_options(method, options), ESTIMATORS[method]
    if method != "nuts":
        refuse_size_priors(data, estimator.title)
    result = estimator.run(data, settings, seed, progress)
    if estimator.truth == "joint":
        result = replace(result, details={**result.details, **_cross_check(data, result)})
    warnings = [
        *fit_warnings(data, estimator.title, result),
        *misfit_warnings(data, result.details),
    ]
    if estimator.truth is not None:
        warnings += drift_warnings(data, sees_responses=estimator.truth == "joint")
    return replace(result, warnings=tuple(warnings))


def _cross_check(data: Prepared, result: Result) -> dict[str, Any]:
    """For ``fit.details``: the error-prone terms by the model's referee, if that applies.

    A term with a prior of the user's is meant to differ. So is any fit whose error has one.
    """
    specification = data.specification
    method = next((name for name in methods_of(data) if ESTIMATORS[name].is_referee), None)
    columns = data.covariate_names or list(specification.errors)
    affected = {term for column in columns for term in terms_of(data, column)}
    terms = [x for x in data.terms if x in affected and x not in specification.priors]
    if method is None or not terms:
        return {}
    referee = ESTIMATORS[method]
    try:
        refuse_size_priors(data, referee.title)
        other = referee.run(data, referee.options(), 0, False)
    except (DataError, SpecificationError):
        return {}
    assert isinstance(other, Estimate)
    if any(isinstance(warning, ConvergenceWarning) for warning in other.warnings):
        return {}
    return {"cross_check": {"method": method, "terms": against_equations(result, other, terms)}}
