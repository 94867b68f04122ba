"""A model's arguments: their names, and their form as plain values for a file.

The keys there are the constructors' arguments. ``kind`` and ``distribution`` name the classes.
"""

import inspect
from collections.abc import Callable, Mapping, Sequence
from difflib import get_close_matches
from functools import wraps
from typing import Any, TypeVar, cast

import numpy as np
import pandas as pd

from bayes_me.exceptions import SpecificationError, UnknownArgument, require_choice, unknown
from bayes_me.specification.covariances import Autoregressive, Cholesky, RandomIntercept
from bayes_me.specification.errors import SIZES, Berkson, Calibrated, Classical
from bayes_me.specification.misclassified import ACCURACIES, Misclassified

Constructor = TypeVar("Constructor", bound=Callable[..., None])

_INSTEAD = {
    "exposure": (
        "For person-time, pass its logarithm as offset='np.log(years)'. For the terms that a true "
        "covariate depends on, give exposure= to its error: Classical(exposure='1 + z', ...)."
    ),
    "groups group id": "The subjects' column is subject=. Other groups are terms: (1 | clinic).",
    "link": "The link follows from family=. For a binary response there is also family='probit'.",
    "corstr cov_struct correlation": "That is covariance= in GLMM, and association= in Ordinal.",
}


def require_argument(name: str, valid: Sequence[str], noun: str = "argument") -> None:
    if name not in valid:
        for names, instead in _INSTEAD.items():
            if name in names.split():
                raise UnknownArgument(f"A model has no {noun} {name!r}. {instead}")
        raise UnknownArgument(unknown(noun, name, valid))


def checks_arguments(constructor: Constructor) -> Constructor:
    valid = list(inspect.signature(constructor).parameters)[1:]

    @wraps(constructor)
    def checked(*positional: Any, **named: Any) -> None:
        for name in named:
            require_argument(name, valid)
        constructor(*positional, **named)

    return cast(Constructor, checked)


_ERRORS = {
    "classical": Classical,
    "calibrated": Calibrated,
    "berkson": Berkson,
    "misclassified": Misclassified,
}
_COVARIANCES = {
    "autoregressive": Autoregressive,
    "cholesky": Cholesky,
    "random_intercept": RandomIntercept,
    "none": type(None),
}


def plain_arguments(arguments: Mapping[str, Any]) -> dict[str, Any]:
    plain = dict(arguments)
    plain["errors"] = {name: _plain_object(x, _ERRORS) for name, x in plain["errors"].items()}
    plain["priors"] = {name: _plain(prior) for name, prior in plain["priors"].items()}
    plain["fixed"] = {name: float(value) for name, value in plain["fixed"].items()}
    if "covariance" in plain:
        plain["covariance"] = _plain_object(plain["covariance"], _COVARIANCES)
    return plain


def built_arguments(plain: Mapping[str, Any]) -> dict[str, Any]:
    arguments = dict(plain)
    errors = require_table(arguments.get("errors", {}), "errors")
    arguments["errors"] = {k: _built(v, _ERRORS, f"errors.{k}") for k, v in errors.items()}
    priors = require_table(arguments.get("priors", {}), "priors")
    arguments["priors"] = {
        name: _prior(require_table(x, f"priors.{name}")) for name, x in priors.items()
    }
    if "covariance" in arguments:
        arguments["covariance"] = _built(arguments["covariance"], _COVARIANCES, "covariance")
    return arguments


def with_validation(plain: Mapping[str, Any], change: Callable[[Any], Any]) -> dict[str, Any]:
    """A model's plain arguments, with ``change`` applied to each error's ``validation``.

    It converts, for example, between a table and its form in a file.
    """
    errors = dict(require_table(plain.get("errors", {}), "errors"))
    for name, error in errors.items():
        if isinstance(error, Mapping) and "validation" in error:
            errors[name] = {**error, "validation": change(error["validation"])}
    return {**plain, "errors": errors}


def _plain_object(value: Any, classes: Mapping[str, type]) -> dict[str, Any]:
    kind = next(name for name, each in classes.items() if isinstance(value, each))
    given = getattr(value, "__dict__", {})
    return {"kind": kind, **{name: _plain(x) for name, x in given.items() if x is not None}}


def _plain(value: Any) -> Any:
    if hasattr(value, "owner"):
        from bayes_me.specification.priors import specify_prior

        return specify_prior(value)
    return value.tolist() if isinstance(value, np.ndarray | np.generic) else value


def _built(given: Any, classes: Mapping[str, type], where: str) -> Any:
    arguments = dict(require_table({"kind": given} if isinstance(given, str) else given, where))
    labels = arguments.pop("labels", None) if arguments.get("kind") == "misclassified" else None
    kind = chosen_class(arguments, "kind", classes, where)
    for name in {*SIZES, *ACCURACIES, "correlation"} & set(arguments):
        if isinstance(arguments[name], Mapping):
            arguments[name] = _prior(arguments[name])
    if labels is not None:
        try:
            arguments["matrix"] = pd.DataFrame(arguments["matrix"], labels, labels)
        except (KeyError, TypeError, ValueError):
            raise SpecificationError(f"In {where}, labels must name each row of matrix.") from None
    return kind(**arguments)


def chosen_class(
    arguments: dict[str, Any],
    key: str,
    classes: Mapping[str, type],
    where: str,
    others: Sequence[str] = (),
) -> Any:
    """Take the class's name out of the arguments, and check the rest against that class."""
    noun = "key" if key == "model" else f"key of {where}"
    if key not in arguments:
        for name in arguments:
            if get_close_matches(name.lower(), [key], cutoff=0.7):
                require_choice(noun, name, [key])
        raise SpecificationError(f"{where} needs {key} = one of {', '.join(map(repr, classes))}.")
    require_choice(f"{key} in {where}" if key != "model" else key, arguments[key], list(classes))
    kind = classes[arguments.pop(key)]
    parameters = {} if kind is type(None) else dict(inspect.signature(kind).parameters)
    parameters.pop("data", None)
    labels = ["labels"] * (kind is Misclassified)
    for name in arguments:
        valid = [key, *parameters, *labels, *others]
        if key == "model":
            require_argument(name, valid, noun)
        require_choice(noun, name, valid)
    for name, parameter in parameters.items():
        if parameter.default is parameter.empty and name not in arguments:
            raise SpecificationError(f"{where} needs {name} = ...")
    return kind


def require_table(value: Any, where: str) -> Mapping[str, Any]:
    if not isinstance(value, Mapping):
        raise SpecificationError(f"{where} must be a table of keys and values, not {value!r}.")
    return value


def _prior(given: Mapping[str, Any]) -> Any:
    from bayes_me.specification.priors import build_prior

    return build_prior(given)
