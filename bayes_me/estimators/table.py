"""The methods of ``model.fit``, and which models each takes."""

import importlib
from collections.abc import Mapping
from dataclasses import dataclass, field, fields
from typing import Any, Literal

from bayes_me.backend.runtime import one_blas_thread
from bayes_me.estimators.estimate import Result
from bayes_me.estimators.options import (
    CorrectedOptions,
    Gee2Options,
    GqlOptions,
    LikelihoodOptions,
    McemOptions,
    NutsOptions,
)
from bayes_me.exceptions import (
    SpecificationError,
    listing,
    require_choice,
)
from bayes_me.model.prepared import Prepared
from bayes_me.parts.covariates.continuous.base import ErrorKind
from bayes_me.specification.errors import error_priors, size_prior

#: A kind of earlier record that may decide who leaves or misses a visit.
Cause = Literal["responses", "readings"]


@dataclass(frozen=True)
class Estimator:
    """One method of ``model.fit``: where its code is, what it takes, and what misleads it.

    Attributes
    ----------
    module
        The module that has its ``estimate(data, options, seed, progress)``. It is imported on first
        use, as PyMC and nutpie take seconds and GQL and GEE2 need neither.
    options
        The dataclass of its options.
    name
        What messages call it within a sentence.
    truth
        Whether its law of the true covariates is fitted together with the responses (``"joint"``),
        or to the ``"readings"`` alone. Without one it is not misled by real covariates.
    is_referee
        Whether it is also quick enough to check every fit that has a joint law.
    refuses
        The kinds of error that it cannot take, each with the reason.
    misled_by
        The earlier records that bias it, if they decide who leaves or misses a visit.
    """

    module: str
    options: type
    name: str
    truth: Literal["joint", "readings"] | None = None
    is_referee: bool = False
    refuses: Mapping[ErrorKind, str] = field(default_factory=dict)
    misled_by: tuple[Cause, ...] = ()

    @property
    def title(self) -> str:
        """What messages call the method at the start of a sentence."""
        return self.name[0].upper() + self.name[1:]

    def run(self, data: Prepared, options: Any, seed: int, progress: bool) -> Result:
        """The result before its checks, and before an `Estimate` is `finished`."""
        module = importlib.import_module(f"{__package__}.{self.module}")
        with one_blas_thread():
            result: Result = module.estimate(data, options, seed, progress)
        return result


_NO_BERKSON: dict[ErrorKind, str] = {"Berkson error": "it is no part of its reading"}
_ANY_RECORD: tuple[Cause, ...] = ("responses", "readings")
ESTIMATORS = {
    "nuts": Estimator("nuts.fit", NutsOptions, "NUTS", "joint"),
    "gql": Estimator(
        "gql.setup",
        GqlOptions,
        "GQL",
        is_referee=True,
        refuses={"misclassified covariate": "its moments are those of continuous errors"},
        misled_by=_ANY_RECORD,
    ),
    "mcem": Estimator("mcem.fit", McemOptions, "MCEM", "joint"),
    "corrected": Estimator(
        "two_stage.corrected",
        CorrectedOptions,
        "the corrected likelihood",
        refuses=_NO_BERKSON
        | {
            "misclassified response": "it corrects covariates alone",
            "misclassified covariate beside the random effects of": "it needs that term taken out "
            "of the formula, and the group given as cluster=",
        },
        # The errors of those who come back no longer average to zero.
        misled_by=("readings",),
    ),
    "calibration": Estimator(
        "two_stage.calibration",
        LikelihoodOptions,
        "regression calibration",
        "readings",
        refuses={
            "differential error": "it takes a reading to say nothing of the response",
            "misclassified covariate": "it predicts continuous true values alone",
            "misclassified response": "it corrects covariates alone",
        },
        # Its first stage does not see the responses, which tell of the truth of those who left.
        misled_by=("responses",),
    ),
    "gee2": Estimator(
        "gee2.fit",
        Gee2Options,
        "GEE2",
        is_referee=True,
        refuses=_NO_BERKSON,
        misled_by=_ANY_RECORD,
    ),
}


def methods_of(data: Prepared) -> list[str]:
    """The methods that the model's response allows."""
    return [name for name in ESTIMATORS if name in data.response.methods]


def _error_kinds(data: Prepared) -> dict[ErrorKind, list[str]]:
    """The names of the columns that have each kind of error in this model."""
    response = data.response.name
    found: dict[ErrorKind, list[str]] = {}
    for covariate in data.covariates.continuous:
        for kind in covariate.error_kinds:
            found.setdefault(kind, []).append(covariate.name)
    found |= {
        "differential error": data.formulas.errors.differential,
        "misclassified covariate": [readings.name for readings in data.covariates.categorical],
        "misclassified covariate beside the random effects of": [
            group.name for group in data.effects.random.groups if data.covariates.categorical
        ],
        "misclassified response": [response] * (response in data.specification.errors),
    }
    return {kind: names for kind, names in found.items() if names}


def methods_for_errors(data: Prepared) -> list[str]:
    """The methods that take this model, and each of its kinds of error."""
    kinds = _error_kinds(data).keys()
    return [method for method in methods_of(data) if not kinds & ESTIMATORS[method].refuses]


def require_method(data: Prepared, method: str) -> None:
    """Refuse a method that does not take this model and its errors."""
    require_choice("method", method, methods_of(data))
    estimator, kinds = ESTIMATORS[method], _error_kinds(data)
    for kind in (kind for kind in kinds if kind in estimator.refuses):
        raise SpecificationError(
            f"{estimator.title} cannot take the {kind} {'of ' * kind.endswith('error')}"
            f"{listing(kinds[kind])}: {estimator.refuses[kind]}. Fit by "
            f"{' or '.join(map(repr, methods_for_errors(data)))}."
        )
    if method != "nuts":
        _refuse_size_priors(data, estimator.title)


def _refuse_size_priors(data: Prepared, method: str) -> None:
    if stated := [m for m in data.covariates.continuous if error_priors(m.error)]:
        what = "size" if any(size_prior(m.error) for m in stated) else "correlation"
        raise SpecificationError(
            f"{method} takes no priors, but the error of {listing(m.name for m in stated)} has one "
            f"for its {what}. Give a number, or fit by NUTS."
        )
    if names := [readings.name for readings in data.categorical_columns if readings.priors]:
        raise SpecificationError(
            f"{method} takes no priors, but {listing(names)} has one for its sensitivity or "
            "specificity. Give numbers, or fit by NUTS."
        )


def parse_options(method: str, options: Mapping[str, Any]) -> Any:
    """A method's dataclass of options. Names that it does not have are refused."""
    kind = ESTIMATORS[method].options
    for name in options:
        require_choice(f"option of {method}", name, [option.name for option in fields(kind)])
    return kind(**options)


def quick_referee(data: Prepared) -> str | None:
    """The method, if any, that takes the model and is quick enough to check every fit of it."""
    return next((x for x in methods_for_errors(data) if ESTIMATORS[x].is_referee), None)
