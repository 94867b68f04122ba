"""A model as plain values, for a file, and the way back.

The keys are the constructors' arguments. ``model``, ``kind`` and ``distribution`` name the classes.
"""

import inspect
import os
import warnings
from collections.abc import Mapping, Sequence
from difflib import get_close_matches
from typing import Any

import numpy as np
import pandas as pd

from bayes_me.exceptions import BayesMeWarning, SpecificationError, emit, require_choice
from bayes_me.models.arguments import require_argument
from bayes_me.models.base import Model
from bayes_me.models.errors.statements import SIZES, Berkson, Calibrated, Classical
from bayes_me.models.glmm.covariance import Cholesky, RandomIntercept
from bayes_me.models.glmm.model import GLMM
from bayes_me.models.migration import changes_since_version_1
from bayes_me.models.misclassified import Misclassified
from bayes_me.models.ordinal.model import Ordinal
from bayes_me.models.poisson_ar.model import PoissonAR
from bayes_me.results.fit import Fit

MODELS = {"glmm": GLMM, "poisson_ar": PoissonAR, "ordinal": Ordinal}
_ERRORS = {
    "classical": Classical,
    "calibrated": Calibrated,
    "berkson": Berkson,
    "misclassified": Misclassified,
}
_COVARIANCES = {"cholesky": Cholesky, "random_intercept": RandomIntercept, "none": type(None)}


def load(path: str | os.PathLike[str]) -> Fit:
    """Open a fit that ``fit.save`` wrote.

    The file holds no code, and its formulas may call only the functions that any formula may.

    Raises
    ------
    DataError
        If the file is of another kind, damaged, or from a later version of this package.
    """
    from bayes_me.results.storage import read

    with warnings.catch_warnings(action="ignore", category=BayesMeWarning):  # the fit has them
        fit, version = read(path, build_model)
    if version == 1:
        for warning in changes_since_version_1(fit.model._data.formulas, fit.model._data.panel):
            fit._raised += (warning,)
            emit(warning)
    return fit


def specify(model: Model) -> dict[str, Any]:
    arguments = model._arguments
    arguments["errors"] = {k: _statement(v, _ERRORS) for k, v in arguments["errors"].items()}
    arguments["priors"] = {name: _plain(prior) for name, prior in model.priors.items()}
    arguments["fixed"] = {name: float(value) for name, value in model.fixed.items()}
    if "covariance" in arguments:
        arguments["covariance"] = _statement(arguments["covariance"], _COVARIANCES)
    return {"model": _name_of(model, MODELS), **arguments}


def build_model(specification: Mapping[str, Any], data: Any) -> Model:
    arguments = dict(specification)
    kind = _chosen(arguments, "model", MODELS, "The model")
    errors = require_table(arguments.get("errors", {}), "errors")
    arguments["errors"] = {k: _built(v, _ERRORS, f"errors.{k}") for k, v in errors.items()}
    priors = require_table(arguments.get("priors", {}), "priors")
    arguments["priors"] = {
        name: _prior(require_table(x, f"priors.{name}")) for name, x in priors.items()
    }
    if "covariance" in arguments:
        arguments["covariance"] = _built(arguments["covariance"], _COVARIANCES, "covariance")
    return kind(data=data, **arguments)


def check_keys(specification: Mapping[str, Any], others: Sequence[str]) -> None:
    """Refuse a key that is neither the model's nor among the ``others``."""
    _chosen(dict(specification), "model", MODELS, "The model", others)


def _name_of(value: Any, classes: Mapping[str, type]) -> str:
    return next(name for name, kind in classes.items() if isinstance(value, kind))


def _statement(statement: Any, classes: Mapping[str, type]) -> dict[str, Any]:
    given = {k: _plain(v) for k, v in getattr(statement, "__dict__", {}).items() if v is not None}
    if "_labels" in given:
        given["labels"] = given.pop("_labels")
    return {"kind": _name_of(statement, classes), **given}


def _plain(value: Any) -> Any:
    if hasattr(value, "owner"):
        from bayes_me.models.saved_priors import specify_prior

        return specify_prior(value)
    return value.tolist() if isinstance(value, np.ndarray | np.generic) else value


def _built(given: Any, classes: Mapping[str, type], where: str) -> Any:
    arguments = dict(require_table({"kind": given} if isinstance(given, str) else given, where))
    labels = arguments.pop("labels", None) if arguments.get("kind") == "misclassified" else None
    kind = _chosen(arguments, "kind", classes, where)
    for name in set(SIZES) & set(arguments):
        if isinstance(arguments[name], Mapping):
            arguments[name] = _prior(arguments[name])
    if labels is not None:
        try:
            arguments["matrix"] = pd.DataFrame(arguments["matrix"], labels, labels)
        except (KeyError, TypeError, ValueError):
            raise SpecificationError(f"In {where}, labels must name each row of matrix.") from None
    return kind(**arguments)


def _chosen(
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
    from bayes_me.models.saved_priors import build_prior

    return build_prior(given)
