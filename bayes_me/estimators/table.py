"""The methods of ``model.fit``, and which models each takes."""

import importlib
from collections.abc import Mapping
from dataclasses import dataclass, fields, replace
from typing import Any

from bayes_me.backend.runtime import one_blas_thread
from bayes_me.data.prepared import Prepared
from bayes_me.estimators.checks import fit_warnings, refuse_size_priors
from bayes_me.estimators.estimate import Estimate, Posterior
from bayes_me.estimators.options import (
    ClimbOptions,
    CorrectedOptions,
    Gee2Options,
    GqlOptions,
    McemOptions,
    NutsOptions,
)
from bayes_me.exceptions import require_choice

Result = Posterior | Estimate


@dataclass(frozen=True)
class Estimator:
    """``module`` has ``estimate(data, options, seed, progress)``.

    It is imported on first use, as PyMC and nutpie take seconds and GQL and GEE2 need neither.
    ``kinds`` are those of the families that it takes, and ``title`` is what messages call it.
    """

    module: str
    options: type
    kinds: tuple[str, ...]
    title: str


ESTIMATORS = {
    "nuts": Estimator("nuts.fit", NutsOptions, ("independent", "thinned", "ordinal"), "NUTS"),
    "gql": Estimator("gql.setup", GqlOptions, ("thinned",), "GQL"),
    "mcem": Estimator("mcem", McemOptions, ("independent", "thinned"), "MCEM"),
    "corrected": Estimator(
        "corrected", CorrectedOptions, ("independent",), "The corrected likelihood"
    ),
    "calibration": Estimator(
        "calibration", ClimbOptions, ("independent", "thinned"), "Regression calibration"
    ),
    "gee2": Estimator("gee2.fit", Gee2Options, ("ordinal",), "GEE2"),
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
    settings = parse_options(method, options)
    if method != "nuts":
        refuse_size_priors(data, ESTIMATORS[method].title)
    module = importlib.import_module(f"{__package__}.{ESTIMATORS[method].module}")
    with one_blas_thread():
        result: Result = module.estimate(data, settings, seed, progress)
    return replace(result, warnings=tuple(fit_warnings(data, ESTIMATORS[method].title, result)))
