"""Refuse a model's unknown argument, and name ours for those that other software has."""

import inspect
from collections.abc import Callable, Sequence
from functools import wraps
from typing import Any, TypeVar, cast

from bayes_me.exceptions import UnknownArgument, unknown

Constructor = TypeVar("Constructor", bound=Callable[..., None])

_INSTEAD = {
    "exposure": (
        "For person-time, pass its logarithm as offset='np.log(years)'. For the terms that a true "
        "covariate depends on, give exposure= to its error: Classical(exposure='1 + z', ...)."
    ),
    "groups group id": "The grouping column is subject=.",
    "link": "The link follows from family=.",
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
